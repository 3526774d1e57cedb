"""Joins the arguments of a call from Python with its `config`, and refuses a setting given twice.

Two forms of a setting agree if one only says more than the other, as `{"name": "smc", "samples":
200}` does beside "smc".
"""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from calib import limits
from calib.errors import InputError

_NAMING_KEYS = ("name", "function", "uri")
"""A setting's short form is the value of one of these keys."""


def with_config(
    arguments: Mapping[str, Any], config: Any, defaults: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Add the keys of `config` to the arguments. One that is None or at its default gives way."""
    if not isinstance(config, Mapping | None):
        raise InputError(
            f"config must be a dict of a config's keys, but is {config!r:.80}. To run a file, use "
            "calib --config FILE."
        )
    limits.check_nested("config", config, limits.ARGUMENT_VALUES)
    joined = dict(arguments)
    for key, value in (config or {}).items():
        own = arguments.get(key)
        default = (defaults or {}).get(key)
        if own is None or (_says(own, default) and _says(default, own)):
            joined[key] = value
        else:
            joined[key] = _fuller(key, own, value, "in `config`")
    return joined


def with_workers(backend: Any, workers: int | None, *, stored: bool = False) -> Any:
    """Give a backend's settings this number of workers. That of a `stored` backend gives way."""
    if workers is None:
        return backend
    settings = backend if isinstance(backend, Mapping) else {"name": backend}
    if not stored and settings.get("workers") is not None:
        _fuller("workers", workers, settings["workers"], "in `backend`")
    return {**settings, "workers": workers}


def _fuller(key: str, argument: Any, other: Any, place: str) -> Any:
    """Choose the form of a setting that says all that the other does."""
    if other is None or _says(argument, other):
        return argument
    if _says(other, argument):
        return other
    raise InputError(
        f"{key} is given twice: as an argument, {argument!r:.60}, and {place}, {other!r:.60}. "
        "Keep one."
    )


def _says(full: Any, part: Any) -> bool:
    """Whether one form of a setting says all that another does."""
    if full is part:
        return True
    if isinstance(full, Mapping) and isinstance(part, Mapping):
        return all(key in full and _says(full[key], each) for key, each in part.items())
    if isinstance(full, list | tuple) and isinstance(part, list | tuple):
        return len(full) == len(part) and all(map(_says, full, part))
    if part is True and isinstance(full, str | Mapping):
        # `tracking=True` leaves open where to.
        return not _says(full, "off")
    if isinstance(full, Mapping) and isinstance(part, list | tuple):
        # A pair is short for a prior's bounds.
        return _says([full.get("low"), full.get("high")], part)
    if isinstance(full, Mapping):
        return any(_says(full[key], part) for key in _NAMING_KEYS if key in full)
    if isinstance(full, list | tuple):
        return _says(full, [part])
    if isinstance(full, PathLike) or isinstance(part, PathLike):
        are_paths = isinstance(full, str | PathLike) and isinstance(part, str | PathLike)
        return are_paths and Path(full) == Path(part)
    if hasattr(full, "equals") or hasattr(part, "equals"):
        return type(full) is type(part) and bool(full.equals(part))
    same = full == part
    # An array compares cell by cell, and so gives no plain truth value.
    return isinstance(same, bool | np.bool_) and bool(same)
