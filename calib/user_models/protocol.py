"""Encodes and decodes the values that pass to and from a resident program.

docs/reference/protocol.md defines the format, and worker.R is its other side. Each value begins
with its kind and a count, as little-endian 32-bit integers.
"""

import numbers
import struct
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from calib.targets.keyed.labels import texts
from calib.targets.outputs import AxisLabels, Cells, ForeignTable, Labelled, Pairs

NOTHING, NUMBERS, TEXTS, LOGICALS, DATES, LIST, NAMED, TABLE, ARRAY, ERROR = range(10)
_HEAD = struct.Struct("<ii")


class ProgramError(str):
    """An error that the program reported, in its own words."""


def encode(value: Any) -> bytes:
    """Encode a value. An object of an unknown type is sent as its text.

    >>> decode(encode({"rate": 0.1, "by": ["a", "é"]}))
    [('rate', 0.1), ('by', ['a', 'é'])]
    """
    if isinstance(value, bool | np.bool_):
        return _HEAD.pack(LOGICALS, 1) + struct.pack("<d", value)
    if isinstance(value, numbers.Real):
        return _HEAD.pack(NUMBERS, 1) + struct.pack("<d", value)
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return _HEAD.pack(NOTHING, 0)
    if hasattr(value, "columns"):
        return _named(TABLE, columns_of(value))
    if hasattr(value, "iloc"):
        return _array(_cells(value), value.index)
    if hasattr(value, "items"):
        return _named(NAMED, list(value.items()))
    if not isinstance(value, list | tuple | range | np.ndarray):
        return _texts([str(value)])
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.empty(0, dtype=object)
    if array.dtype.kind in "biuf" and array.ndim < 2:
        kind = LOGICALS if array.dtype.kind == "b" else NUMBERS
        return _HEAD.pack(kind, array.size) + array.astype("<f8").tobytes()
    if array.dtype.kind in "biuf":
        return _array(array, None)
    if array.dtype.kind == "M":
        return _HEAD.pack(DATES, array.size) + np.asarray(_days(array), "<f8").tobytes()
    if array.dtype.kind == "m":
        return encode(array / np.timedelta64(1, "D"))
    if all(isinstance(each, str) for each in value):
        return _texts([*map(str, value)])
    return _HEAD.pack(LIST, len(value)) + b"".join(map(encode, value))


def columns_of(table: Any) -> list[tuple[str, Any]]:
    """List a data frame's columns, after any index that does more than count its rows.

    An index without a name that can name the rows comes as a column without a name.
    """
    table = table if hasattr(table, "iloc") else table.to_pandas()
    index = table.index
    if index.nlevels == 1 and index.name is None:
        labels = texts(index)
        if labels == [str(number) for number in range(len(labels))]:
            table = table.reset_index(drop=True)
        elif all(labels) and len(set(labels)) == len(labels):
            return [("", labels), *columns_of(table.reset_index(drop=True))]
        else:
            # Whole numbers that repeat are left over from joining tables.
            table = table.reset_index(drop=index.dtype.kind in "iu", allow_duplicates=True)
    else:
        table = table.reset_index(allow_duplicates=True)
    return [(str(name), _cells(column)) for name, column in table.items()]


def _cells(column: Any) -> Any:
    """Give a Series' values as an array. Among objects, each kind of gap becomes None."""
    values = column.to_numpy()
    if values.dtype.kind != "O":
        return values
    gaps = column.isna().to_numpy()
    kinds = set(map(type, values[~gaps]))
    values = values.copy()
    values[gaps] = None
    if kinds and all(issubclass(kind, float | int) and kind is not bool for kind in kinds):
        return values.astype(float)
    return values


def _days(moments: Any) -> Any:
    """Count the days since 1970, with fractions only if several moments lie on one day."""
    dates = moments.astype("M8[D]")
    kept = moments if len(np.unique(dates)) < len(np.unique(moments)) else dates
    return (kept - np.datetime64(0, "D")) / np.timedelta64(1, "D")


def _texts(words: Sequence[str]) -> bytes:
    """Encode strings as UTF-8, with a zero byte after each."""
    joined = "".join(word.replace("\0", "") + "\0" for word in words).encode(errors="replace")
    return _HEAD.pack(TEXTS, len(joined)) + joined


def _named(kind: int, pairs: list[tuple[Any, Any]]) -> bytes:
    names = _texts([str(name) for name, _ in pairs])
    return _HEAD.pack(kind, len(pairs)) + names + b"".join(encode(each) for _, each in pairs)


def _array(values: Any, labels: Any) -> bytes:
    """Encode an array: its shape, its axes' names and labels, and its values by column."""
    axes = _texts([""] * values.ndim) + b"".join(
        encode(None) if labels is None else _texts(texts(labels)) for _ in range(values.ndim)
    )
    flat = encode(values.ravel(order="F"))
    return _HEAD.pack(ARRAY, values.ndim) + encode(values.shape) + axes + flat


def decode(message: bytes) -> Any:
    """Decode a message into the forms that `calib.targets.outputs` reads."""
    return _Reader(message).value()


class _Reader:
    """Reads one value after another from a message."""

    def __init__(self, message: bytes) -> None:
        self._message, self._at = message, 0

    def value(self, as_vector: bool = False) -> Any:
        """Read the next value.

        R has no scalars, so one number or word is a scalar unless `as_vector`.
        """
        kind, count = _HEAD.unpack_from(self._message, self._at)
        self._at += _HEAD.size
        if kind in (NUMBERS, LOGICALS, DATES):
            values = np.frombuffer(self._message, "<f8", count, self._at)
            self._at += values.nbytes
            if kind == DATES:
                return Cells(np.floor(values).astype("M8[D]"), None)
            return values if as_vector or count != 1 else float(values[0])
        if kind in (TEXTS, ERROR):
            self._at += count
            words = _words(self._message[self._at - count : self._at])
            if kind == ERROR:
                return ProgramError("".join(words))
            if as_vector:
                return Cells(list(words), None)
            return words[0] if len(words) == 1 else list(words)
        if kind == LIST:
            return [self.value() for _ in range(count)]
        if kind in (NAMED, TABLE):
            names = self.value(as_vector=True).labels
            pairs = Pairs((name, self.value(as_vector=kind == TABLE)) for name in names)
            return pairs if kind == NAMED else _table(pairs)
        if kind == ARRAY:
            shape, names = (
                self.value(as_vector=True).astype(int).tolist(),
                self.value(as_vector=True).labels,
            )
            axes = [self.value(as_vector=True) for _ in range(count)]
            return _labelled(self.value(as_vector=True), shape, names, axes)
        if kind != NOTHING:
            raise ValueError(f"{kind} is not a kind of value")
        return None


@lru_cache(maxsize=32)
def _words(joined: bytes) -> tuple[str, ...]:
    """Split texts. A key column recurs in every call, and the same strings compare fastest."""
    return tuple(joined.decode(errors="replace").split("\0")[:-1])


def _labels(column: Any) -> Any:
    return column.labels if isinstance(column, Cells) else column


def _table(columns: Pairs) -> ForeignTable:
    """Make a table of columns. A first column without a name holds the names of the rows."""
    if columns and not columns[0][0]:
        return ForeignTable(Pairs(columns[1:]), _labels(columns[0][1]))
    return ForeignTable(columns)


def _labelled(values: Any, shape: list[int], names: list[str], axes: list[Any]) -> Any:
    """Shape an array's values, and attach the labels of those axes that have any."""
    if isinstance(values, Cells):
        return values
    array = values.reshape(shape, order="F")
    keys = tuple(
        AxisLabels(name, axis, _labels(labels))
        for axis, (name, labels) in enumerate(zip(names, axes, strict=True))
        if labels is not None
    )
    return Labelled(array, keys) if keys else array
