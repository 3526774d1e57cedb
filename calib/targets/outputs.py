"""Takes a model's result apart into *leaves*: arrays, each with the labels that came with it.

A result may nest dicts, tables, Series and arrays, from Python or from another program.
"""

import dataclasses
import numbers
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from calib import limits
from calib.arrays import Floats
from calib.targets.keyed.labels import label, texts


class Pairs(list[tuple[Any, Any]]):
    """Values by name, as another program gave them, so that a name may stand twice."""

    def items(self) -> "Pairs":
        return self


class Cells(NamedTuple):
    """A column that was read from text, and may serve as keys or as numbers."""

    labels: Any
    numbers: Floats | None


class ForeignTable(NamedTuple):
    """Columns of one length, as another program gave them."""

    columns: Pairs
    rows: Sequence[str] | None = None
    """The rows' own names, if they are more than a count."""


class AxisLabels(NamedTuple):
    """Labels along one axis of an array, or along none for a label of the whole."""

    name: str
    axis: int | None
    labels: Any


class Labelled(NamedTuple):
    """An array with keys, as another program gave it."""

    values: Any
    keys: tuple[AxisLabels, ...]


@dataclass(slots=True, eq=False)
class Leaf:
    """One scalar, array or column. For a batch of simulations, it describes one of them."""

    path: tuple[Any, ...]
    """The names under which it was found, from the outermost."""
    shape: tuple[int, ...]
    values: Floats | None
    """Axes: simulation, element. It is None if the cells are not numbers."""
    cells: Any = None
    """The cells as they were given, which may serve as the keys of their neighbours."""
    index: Any = None
    """The labels that name the elements: a pandas index, or a dict's keys."""
    keys: tuple[AxisLabels, ...] = ()
    """Further labels, such as xarray's coordinates."""
    in_table: bool = False
    title: Any = None
    """The name that a Series or a DataArray has of its own."""

    @property
    def name(self) -> str:
        """Its path as a name, such as cases[male]."""
        first, *inner = map(label, self.path or ("",))
        return first + "".join(f"[{each}]" for each in inner)

    @property
    def element_names(self) -> Sequence[str]:
        """The name of each of its numbers.

        >>> [list(each.element_names) for each in leaves({"a": [1, 2], "by": {"male": 0.5}})]
        [['a[0]', 'a[1]'], ['by[male]']]
        """
        name = self.name
        if self.index is None:
            return _by_position(name, self.shape)
        return [f"{name}[{label(each)}]" if self.path else label(each) for each in self.index]

    @property
    def is_vector(self) -> bool:
        """Whether it has at most one axis longer than 1, as a matrix times a vector does in R."""
        return sum(size > 1 for size in self.shape) < 2

    @property
    def is_counted(self) -> bool:
        """Whether its index is pandas' default one, which only counts the elements."""
        return isinstance(self.index, range)

    def levels(self) -> list[tuple[str, list[str]]]:
        """Each level of the index: its name, if it has one, and its labels."""
        if self.index is None:
            return []
        keys = list(self.index)
        depths = {len(each) if isinstance(each, tuple) else 0 for each in keys}
        columns = list(zip(*keys, strict=True)) if len(depths) == 1 and 0 not in depths else [keys]
        names = list(getattr(self.index, "names", ()))
        names = names if len(names) == len(columns) else [None] * len(columns)
        return [
            ("" if name is None else str(name), texts(column))
            for name, column in zip(names, columns, strict=True)
        ]


def leaves(result: Any, rows: int | None = None) -> list[Leaf]:
    """The parts of a result. With `rows`, the first axis of each array counts simulations.

    Raises:
        OversizedInputError: If it has too many values for one simulation, or is nested too deeply.
    """
    parts, count = [], 0
    for leaf in _leaves((), result, rows):
        parts.append(leaf)
        count += 1 if leaf.values is None else max(leaf.values.shape[1], 1)
        _check_count(leaf.path, count)
    return parts


def check_size(value: Any, rows: int | None, path: tuple[Any, ...] = ()) -> None:
    """Refuse an array or a list that has too many numbers for each of its `rows` simulations."""
    _check_count(path, _count_numbers(path, value) / (rows or 1))


def _check_count(path: tuple[Any, ...], count: float) -> None:
    if count > limits.OUTPUT_VALUES:
        name = f"With {Leaf(path, (), None).name or 'its array'}, the set of outputs or targets"
        fix = "Keep only what the study needs: every value becomes a column of the ledger."
        limits.check(name, count, limits.OUTPUT_VALUES, "values for one run", fix)


def _count_numbers(path: tuple[Any, ...], value: Any) -> int:
    """Count an array's numbers before it is converted. Lists are judged by their first members."""
    count = 1
    for _ in range(limits.DEPTH):
        if not (isinstance(value, list | tuple | range) and value) or isinstance(value, Cells):
            # An array of objects may hold numbers too.
            kinds = "biufO" if isinstance(value, np.ndarray) else "biuf"
            if getattr(getattr(value, "dtype", None), "kind", "U") in kinds:
                return count * int(getattr(value, "size", 1))
            return count if isinstance(value, float | int) else 0
        count, value = count * len(value), value[0]
    raise limits.too_deep(f"The output {label(path[0])}" if path else "The output")


def has_names(value: Any) -> bool:
    """Whether the value's parts have names, as a bare list's or array's do not."""
    return (
        isinstance(value, ForeignTable | Labelled)
        or as_mapping(value) is not None
        or _are_records(value)
        or _is_foreign_table(value)
    )


def as_mapping(value: Any) -> Any:
    """Something with `items`, if the value's parts have names, or else None."""
    if hasattr(value, "items"):
        return value
    if hasattr(value, "_asdict"):
        return value._asdict()
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if names := getattr(getattr(value, "dtype", None), "names", None):
        return {name: value[name] for name in names}
    return None


def _leaves(path: tuple[Any, ...], value: Any, rows: int | None) -> Iterator[Leaf]:
    if len(path) > limits.DEPTH:
        raise limits.too_deep(f"The output {label(path[0])}")
    if isinstance(value, float | int) or (type(value) is np.ndarray and not value.dtype.names):
        yield _leaf(path, value, rows)
    elif isinstance(value, Labelled):
        yield _labelled(path, value, rows)
    elif isinstance(value, ForeignTable):
        keys = () if value.rows is None or rows else (AxisLabels("", 0, value.rows),)
        yield from _columns(path, value.columns, rows, None, keys)
    elif hasattr(value, "iloc"):
        yield from _pandas(path, value, rows)
    elif hasattr(value, "coords") and not hasattr(value, "items"):
        yield _labelled(path, Labelled(value.values, _coordinates(value)), rows, value.name)
    elif isinstance(value, Cells) or (parts := as_mapping(value)) is None:
        if not rows and _are_records(value):
            _check_count(path, len(value))
            yield from _leaves(path, _from_records(value), rows)
        elif _is_foreign_table(value):
            yield from _leaves(path, value.to_pandas(), rows)
        else:
            yield _leaf(path, value, rows)
    else:
        yield from _entries(path, list(parts.items()), rows)


def _entries(path: tuple[Any, ...], pairs: list[Any], rows: int | None) -> Iterator[Leaf]:
    if path and pairs and not rows and all(isinstance(each, float | int) for _, each in pairs):
        keys, values = zip(*pairs, strict=True)
        yield Leaf(path, (len(keys),), np.array([values], dtype=float), values, keys)
        return
    for key, inner in pairs:
        yield from _leaves((*path, key), inner, rows)


def _pandas(path: tuple[Any, ...], value: Any, rows: int | None) -> Iterator[Leaf]:
    index = value.index
    if rows:
        # In a batch, the index runs over the simulations.
        index = None
    elif getattr(index, "start", 1) == 0 and index.step == 1 and index.name is None:
        index = range(len(index)) if value.ndim == 1 else None
    if value.ndim == 2:
        yield from _columns(path, _held_columns(value), rows, index)
    elif not rows and value.dtype == object and _is_mixed(value.dropna(), not path):
        yield from _entries(path, list(value.items()), rows)
    else:
        leaf = _leaf(path, _held(value), rows)
        leaf.index, leaf.title = index, value.name
        yield leaf


def _is_mixed(cells: Iterable[Any], at_top: bool) -> bool:
    """Whether a Series is used as a dict: to hold arrays, or a whole result with some text."""
    return any(not np.isscalar(each) or (at_top and isinstance(each, str)) for each in cells)


def _held(series: Any) -> Any:
    """What a Series holds, without a copy, and with any time zone."""
    return series.values if isinstance(series.dtype, np.dtype) else series.array


def _held_columns(frame: Any) -> Iterable[tuple[Any, Any]]:
    # Wrapping each column in a Series would cost more than all the rest of a call.
    if not hasattr(type(frame), "_iter_column_arrays"):
        return [(name, _held(each)) for name, each in frame.items()]
    return [
        (name, np.asarray(each) if isinstance(each.dtype, np.dtype) else each)
        for name, each in zip(frame.columns.tolist(), frame._iter_column_arrays(), strict=True)
    ]


def _columns(
    path: tuple[Any, ...],
    columns: Iterable[tuple[Any, Any]],
    rows: int | None,
    index: Any,
    keys: tuple[AxisLabels, ...] = (),
) -> Iterator[Leaf]:
    for name, column in columns:
        leaf = _leaf((*path, name), column, rows)
        leaf.index, leaf.keys, leaf.in_table = index, keys, True
        yield leaf


def _labelled(path: tuple[Any, ...], array: Labelled, rows: int | None, title: Any = None) -> Leaf:
    leaf = _leaf(path, array.values, rows)
    leaf.keys, leaf.title = array.keys, title
    if rows:
        leaf.keys = tuple(
            key._replace(axis=key.axis and key.axis - 1) for key in array.keys if key.axis != 0
        )
    return leaf


def _coordinates(array: Any) -> tuple[AxisLabels, ...]:
    return tuple(
        AxisLabels(
            str(name), array.dims.index(each.dims[0]) if each.dims else None, each.values.ravel()
        )
        for name, each in array.coords.variables.items()
        # A stacked dimension's levels are coordinates too.
        if each.ndim < 2 and not (each.size and isinstance(each.values.flat[0], tuple))
    )


def _are_records(value: Any) -> bool:
    return (
        type(value) in (list, tuple)
        and bool(value)
        and all(isinstance(each, Mapping | Pairs) for each in value)
    )


def _from_records(records: Sequence[Any]) -> ForeignTable:
    """A table from a list of rows. A row may leave out what it lacks, as R's jsonlite does."""
    rows = [dict(each.items()) for each in records]
    names = dict.fromkeys(name for row in rows for name in row)
    return ForeignTable(Pairs((name, [row.get(name) for row in rows]) for name in names))


def _is_foreign_table(value: Any) -> bool:
    """Whether it is a table of Polars or Arrow."""
    return hasattr(value, "to_pandas") and hasattr(value, "schema")


def _leaf(path: tuple[Any, ...], value: Any, rows: int | None) -> Leaf:
    if not isinstance(value, float):
        check_size(value, rows, path)
    cells, array = value if isinstance(value, Cells) else (value, _numbers(value))
    if array is None:
        sized = hasattr(cells, "__len__") and not isinstance(cells, str | bytes)
        shape = getattr(cells, "shape", (len(cells),) if sized else ())
        return Leaf(path, shape[1:] if rows else shape, None, cells)
    if not rows:
        return Leaf(path, array.shape, array.reshape(1, -1), cells)
    # A literal is a constant output, but a NumPy scalar is more likely a sum over the wrong axes.
    if array.ndim == 0 and (rows == 1 or not isinstance(value, np.generic)):
        array = np.full(rows, array)
    leaf = Leaf(path, array.shape[1:], None)
    if array.shape[:1] != (rows,):
        raise ValueError(
            f"output {leaf.name!r} has shape {array.shape}, but its first axis must have one "
            f"entry for each of the {rows} parameter sets"
        )
    leaf.values = array.reshape(rows, -1)
    # Keys are the same for every simulation, so they may be given once for each.
    leaf.cells = array[0] if array.ndim == 2 and (array == array[0]).all() else None
    return leaf


def _numbers(value: Any) -> Floats | None:
    """The value as floats, with NaN for what is missing; None if it holds no number."""
    if hasattr(value, "isna") and hasattr(value, "dtype"):
        if value.dtype.kind in "biuf":
            return np.asarray(value.to_numpy(dtype=float, na_value=np.nan))
        if value.dtype.name != "category" and value.dtype != object:
            return None
    try:
        array = np.asarray(value)
    except ValueError:
        return None
    if isinstance(value, np.ma.MaskedArray):
        return (
            np.asarray(np.ma.filled(value.astype(float), np.nan))
            if array.dtype.kind in "biuf"
            else None
        )
    if array.dtype.kind in "biuf":
        return array.astype(float, copy=False)
    if array.dtype.kind == "U" and isinstance(value, list | tuple):
        array = np.array(value, dtype=object)
    if array.dtype.kind != "O":
        return None
    cells = array.ravel().tolist()
    real = {
        kind
        for kind in set(map(type, cells))
        if issubclass(kind, numbers.Number | np.bool_) and not issubclass(kind, complex)
    }
    if not real and not all(each is None or type(each).__name__ == "NAType" for each in cells):
        return None
    found = [each if type(each) in real else np.nan for each in cells]
    return np.array(found, dtype=float).reshape(array.shape)


@lru_cache(maxsize=256)
def _by_position(name: str, shape: tuple[int, ...]) -> tuple[str, ...]:
    if not shape:
        return (name,)
    return tuple(f"{name}[{','.join(map(str, place))}]" for place in np.ndindex(shape))
