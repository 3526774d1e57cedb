"""The targets that belong to one output and share their key columns."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from calib.arrays import Floats
from calib.targets.keyed.labels import is_age, is_time, marks_repeats, on_a_line
from calib.targets.targets import Alignment, Row, Timing


class Axis(NamedTuple):
    """The key of numbers or dates along which a series runs."""

    column: int
    places: Floats
    """Each row's value of that key."""
    dated: bool


@dataclass(frozen=True, eq=False)
class TargetSeries:
    """The rows of targets that belong to one output."""

    rows: tuple[Row, ...]

    @property
    def name(self) -> str:
        return self.rows[0].series

    @property
    def is_keyed(self) -> bool:
        """Whether its rows have named keys, and are not known by their names alone."""
        return self.rows[0].columns is not None

    @property
    def columns(self) -> tuple[str, ...]:
        return self.rows[0].columns or ("",) * len(self.rows[0].labels)

    @property
    def align(self) -> Alignment:
        return self.rows[0].align

    @property
    def timing(self) -> Timing | None:
        return self.rows[0].timing

    def labels(self, column: int) -> list[str]:
        """Each row's label in one key column."""
        return [row.labels[column] for row in self.rows]

    @cached_property
    def shape(self) -> tuple[int, ...] | None:
        """For a plain list or array of targets, its shape."""
        labels = [self.labels(column) for column in range(len(self.columns))]
        if self.is_keyed or not all(text.isdecimal() for each in labels for text in each):
            return None
        shape = tuple(max(map(int, each)) + 1 for each in labels)
        return shape if shape and math.prod(shape) == len(self.rows) else None

    @cached_property
    def line(self) -> Axis | None:
        """The series' axis: its time, or else its age, or else another key of numbers."""
        lines = [
            Axis(column, *found)
            for column in range(len(self.columns))
            if (found := on_a_line(self.labels(column)))
        ]

        def merit(line: Axis) -> tuple[bool, bool, bool, bool, int]:
            name, count = self.columns[line.column], len(set(line.places.tolist()))
            is_own = not marks_repeats(name)
            return is_own, count > 1, line.dated or is_time(name), is_age(name), count

        return max(lines, key=merit, default=None)

    def pooled(self, marks: Callable[[str], bool] = marks_repeats) -> "TargetSeries":
        """The same rows without the keys that mark repeats. Several may then share their labels."""
        kept = [place for place, name in enumerate(self.columns) if not marks(name)]
        if len(kept) == len(self.columns):
            return self
        columns = tuple(self.columns[place] for place in kept)
        return TargetSeries(
            tuple(
                row._replace(labels=tuple(row.labels[place] for place in kept), columns=columns)
                for row in self.rows
            )
        )

    def groups(self, along: int) -> dict[tuple[str, ...], list[int]]:
        """The rows' positions, by their labels in the other columns."""
        found: dict[tuple[str, ...], list[int]] = {}
        for place, row in enumerate(self.rows):
            found.setdefault(row.labels[:along] + row.labels[along + 1 :], []).append(place)
        return found


def series_of(rows: Iterable[Row]) -> list[TargetSeries]:
    """Group rows into series, in the order in which each first appears."""
    found: dict[tuple[object, ...], list[Row]] = {}
    for row in rows:
        found.setdefault((row.series, row.columns, len(row.labels), row.inline), []).append(row)
    return [TargetSeries(tuple(each)) for each in found.values()]
