"""Names for the elements of vectors and time series, in model outputs and targets alike."""

import dataclasses
import datetime
import numbers
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from calib.arrays import Floats


def flatten(
    named: Any, rows: int | None = None, strict: bool = False
) -> tuple[tuple[str, ...], Floats]:
    """The names and numbers in a mapping of scalars, arrays, Series and further mappings.

    With `rows`, the first axis of each array counts simulations, and so does the result's.
    Anything that is not a number is left out, or with `strict` is a ValueError.

    >>> names, values = flatten({"peak": 3, "cases": [1, 2], "by": {"male": 0.5}, "note": "x"})
    >>> names, values.tolist()
    (('peak', 'cases[0]', 'cases[1]', 'by[male]'), [3.0, 1.0, 2.0, 0.5])
    """
    names: list[str] = []
    blocks = [np.empty((rows or 1, 0))]
    for key, value in named.items():
        for block_names, block in _blocks(_label(key), value, rows, strict):
            names += block_names
            blocks.append(block)
    values = np.concatenate(blocks, axis=1)
    return tuple(names), values if rows else values[0]


def as_mapping(value: Any) -> Any:
    """Something with `items`, if the value's parts have names; otherwise None."""
    if hasattr(value, "items"):
        return value
    if hasattr(value, "_asdict"):
        return value._asdict()
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if names := getattr(getattr(value, "dtype", None), "names", None):
        return {name: value[name] for name in names}
    return None


def _blocks(
    name: str, value: Any, rows: int | None, strict: bool
) -> Iterator[tuple[tuple[str, ...], Floats]]:
    # In a batch, a Series runs over the simulations.
    is_column = rows and hasattr(value, "iloc") and value.ndim == 1
    if not is_column and (parts := as_mapping(value)) is not None:
        for key, inner in parts.items():
            yield from _blocks(f"{name}[{_label(key)}]", inner, rows, strict)
        return
    array = _numbers(value)
    if array is None:
        if strict:
            raise ValueError(f"{name}: expected numbers, but found {value!r:.60}")
        return
    # A literal is a constant output, but a NumPy scalar is more likely a sum over the wrong axes.
    if rows and array.ndim == 0 and (rows == 1 or not isinstance(value, np.generic)):
        array = np.full(rows, array)
    if rows and array.shape[:1] != (rows,):
        raise ValueError(
            f"output {name!r} has shape {array.shape}, but its first axis must have one entry "
            f"for each of the {rows} parameter sets"
        )
    shape = array.shape[1:] if rows else array.shape
    yield _element_names(name, shape), array.reshape(rows or 1, -1)


def _numbers(value: Any) -> Floats | None:
    try:
        array = np.asarray(value)
        if np.ma.is_masked(value):
            return np.asarray(value.astype(float).filled(np.nan))
        if array.dtype.kind in "biuf" or (
            array.dtype.kind == "O"
            and all(each is None or _is_real(each) for each in array.ravel())
        ):
            return array.astype(float, copy=False)
    except ValueError:
        pass
    return None


def _is_real(value: Any) -> bool:
    return isinstance(value, numbers.Number) and not isinstance(value, complex)


@lru_cache(maxsize=256)
def _element_names(name: str, shape: tuple[int, ...]) -> tuple[str, ...]:
    if not shape:
        return (name,)
    return tuple(f"{name}[{','.join(map(str, place))}]" for place in np.ndindex(shape))


def _label(key: Any) -> str:
    if isinstance(key, datetime.datetime) and key.time() == datetime.time():
        return key.date().isoformat()
    if isinstance(key, float) and key.is_integer():
        return str(int(key))
    return ",".join(map(_label, key)) if isinstance(key, tuple) else str(key)
