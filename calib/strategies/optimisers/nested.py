"""An optimiser as a setting of another."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import PlainSerializer, PlainValidator

from calib import catalog
from calib.errors import InputError, suggest
from calib.settings import parse
from calib.strategies.optimisers.base import Optimiser

_NAMES = ("least_squares", "lbfgsb", "cg", "adam", "nelder_mead", "best_of")


def _read(given: Any) -> Optimiser:
    if isinstance(given, Optimiser):
        _name(given)
        return given
    if not isinstance(given, str | Mapping):
        raise ValueError(f"give an optimiser's name or its settings, not {given!r}")
    settings = {"name": given} if isinstance(given, str) else dict(given)
    name = str(settings.pop("name", _NAMES[0]))
    if name not in _NAMES:
        raise ValueError(f"{name!r} cannot be used here. {suggest(name, _NAMES)}")
    try:
        optimiser: Optimiser = parse(catalog.class_of("strategy", name), settings, name)
    except InputError as error:
        raise ValueError(str(error)) from None
    return optimiser


def _name(optimiser: Optimiser) -> str:
    for name in _NAMES:
        if type(optimiser) is catalog.class_of("strategy", name):
            return name
    raise ValueError(f"{type(optimiser).__name__} cannot be used here")


def _write(optimiser: Optimiser) -> dict[str, Any]:
    return {"name": _name(optimiser), **optimiser.model_dump(mode="json")}


Nested = Annotated[Optimiser, PlainValidator(_read), PlainSerializer(_write)]
"""A name such as `lbfgsb`, or settings such as `{name: lbfgsb, starts: 2}`."""


def with_starts_of(outer: Optimiser, inner: Optimiser) -> Optimiser:
    """The inner optimiser, with the outer's starts and restarts where it has only the defaults."""
    shared = {
        key: getattr(outer, key)
        for key, field in Optimiser.model_fields.items()
        if getattr(inner, key) == field.default
    }
    return inner.model_copy(update=shared)
