"""Checks single values of an inputs file."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from calib.arrays import Floats
from calib.errors import InputError, suggest
from calib.tables.dates import readings


@dataclass(frozen=True)
class Fields:
    """Each method takes a key, for its messages, and what the file gives for that key."""

    source: str
    regions: tuple[str, ...]
    ages: tuple[str, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.regions), len(self.ages)

    def error(self, key: str, problem: str) -> InputError:
        return InputError(f"{self.source}: {key} {problem}.")

    def numbers(self, key: str, given: Any, most: float | None = None) -> Floats:
        """An array of any shape, from 0 to `most`."""
        try:
            values = np.array(given, dtype=float)
        except (TypeError, ValueError, OverflowError):
            raise self.error(
                key, f"must be numbers like 0.25, in rows of equal length, but is {given!r:.80}"
            ) from None
        wrong = ~np.isfinite(values) | (values < 0) | (values > (most or np.inf))
        if wrong.any():
            place = tuple(np.argwhere(wrong)[0])
            allowed = f"from 0 to {most:g}" if most else "a number, 0 or more"
            where = "".join(f"[{position}]" for position in place)
            raise self.error(key + where, f"must be {allowed}, but is {values[place]:g}")
        return values

    def shaped(
        self, key: str, given: Any, forms: Mapping[Any, str], most: float | None = None
    ) -> Floats:
        """An array with one of the shapes in `forms`, whose values describe them."""
        values = self.numbers(key, given, most)
        if values.shape not in forms:
            options = " or ".join(f"{text} {shape or ''}".strip() for shape, text in forms.items())
            raise self.error(key, f"has shape {values.shape}, but must be {options}")
        return values

    def cells(self, key: str, given: Any, most: float | None = None) -> Floats:
        """Axes: region, age."""
        forms = {(): "one number", self.shape[1:]: "[age]", self.shape: "[region][age]"}
        return np.array(np.broadcast_to(self.shaped(key, given, forms, most), self.shape))

    def count(self, key: str, given: Any, most: int, least: int = 1) -> int:
        number = float(self.shaped(key, given, {(): "one number"}))
        if number % 1 or not least <= number <= most:
            raise self.error(
                key, f"must be a whole number from {least} to {most}, but is {number:g}"
            )
        return int(number)

    def date(self, key: str, given: Any) -> datetime.date:
        meanings = set(readings(str(given).strip()).values())
        if len(meanings) != 1:
            raise self.error(key, f"must be a date like 2024-03-31, but is {given!r:.40}")
        return meanings.pop()

    def mapping(self, key: str, given: Any, known: Sequence[str]) -> Mapping[str, Any]:
        if not isinstance(given, Mapping):
            raise self.error(key, f"must hold some of the keys {', '.join(known)}")
        for name in given:
            if name not in known:
                advice = suggest(str(name), known)
                raise InputError(f"{self.source}: {key} has the unknown key {name!r}. {advice}")
        return given
