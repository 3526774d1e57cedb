"""A table's cells before they are given a meaning, whatever format they came from."""

import datetime
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from calib.arrays import Bools, Ints
from calib.errors import InputError

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
Cells: TypeAlias = Any  # a pyarrow array; pyarrow has no type annotations

TEXT = pa.large_string()
# These are white space, and the invisible characters that pasting and old exports leave.
SPACES = " \t\r\n\v\f\0\x1a\xa0\u2002\u2003\u2007\u2009\u200b\u200e\u200f\u202f\u2060\u3000\ufeff"
MISSING = frozenset({"", ".", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null"})
"""The spellings of a missing value, in lower case."""


def source_name(source: Source) -> str:
    """Return what messages call a table."""
    return "the DataFrame" if isinstance(source, pd.DataFrame) else str(source)


def cell_error(source: Source, row: int, column: str, problem: str) -> InputError:
    """Make an error about one cell. `row` is a label from the index that `read_table` returns.

    >>> print(cell_error("targets.csv", 3, "weight", "-1 is negative. Give 0 or more."))
    targets.csv, row 3, column 'weight': -1 is negative. Give 0 or more.
    """
    return InputError(f"{source_name(source)}, row {row}, column {column!r}: {problem}")


def shown(cell: str) -> str:
    """Quote a cell for a message, and cut it short if it is long."""
    return repr(cell if len(cell) <= 60 else cell[:57] + "...")


def spell(value: object) -> str:
    """Write a stored value as text that reads back exactly.

    >>> [spell(each) for each in (16.0, 0.1, None, datetime.datetime(2024, 3, 4))]
    ['16', '0.1', '', '2024-03-04']
    """
    if isinstance(value, str):
        return value
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else repr(float(value)).removesuffix(".0")
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return str(value)


def distinct(cells: Cells) -> tuple[list[Any], Ints]:
    """Return the distinct values in order of appearance, and each cell's position among them."""
    encoded = pc.dictionary_encode(cells, null_encoding="encode")
    return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()


def flags(booleans: Cells) -> Bools:
    """Convert a pyarrow mask to a NumPy one."""
    return np.asarray(booleans.to_numpy(zero_copy_only=False), dtype=bool)


@dataclass
class Column:
    """The cells under one header. They are either strings without nulls, or all stored numbers."""

    header: str
    cells: Cells
    # These mark the strings that the source stored as numbers or dates, which no locale affects.
    stored_numbers: Bools | None = None
    stored_dates: Bools | None = None
    # This says what is wrong with a cell, by row number. It matters only if the column is read.
    faults: dict[int, str] = field(default_factory=dict)

    @classmethod
    def from_values(cls, header: str, values: Sequence[object]) -> "Column":
        """Make a column from Python values of any mix of types."""
        numeric = (int, float, Decimal, np.integer, np.floating)
        return cls(
            header,
            pa.array([spell(value) for value in values], TEXT),
            np.array(
                [isinstance(value, numeric) and not isinstance(value, bool) for value in values],
                dtype=bool,
            ),
            np.array([isinstance(value, datetime.date) for value in values], dtype=bool),
        )

    @property
    def is_numeric(self) -> bool:
        """Whether the source stored the whole column as numbers."""
        return bool(self.cells.type != TEXT)

    @cached_property
    def text(self) -> Cells:
        """Every cell as trimmed text."""
        if self.is_numeric:
            values, codes = distinct(self.cells)
            return pa.array([spell(value) for value in values], TEXT).take(codes)
        return pc.utf8_trim(self.cells, SPACES)

    @cached_property
    def empty(self) -> Bools:
        """Which cells hold nothing."""
        if self.is_numeric:
            return flags(self.cells.is_null(nan_is_null=True))
        return np.asarray(pc.binary_length(self.text).to_numpy() == 0)

    def cell(self, position: int | np.integer[Any]) -> str:
        """Return one cell as trimmed text."""
        return spell(self.cells[int(position)].as_py()).strip(SPACES)

    def take(self, positions: Ints) -> "Column":
        """Return the column with only the cells at these positions."""
        numbers, dates = (
            None if mask is None else mask[positions]
            for mask in (self.stored_numbers, self.stored_dates)
        )
        return Column(self.header, self.cells.take(positions), numbers, dates, self.faults)


@dataclass
class CellGrid:
    """The columns below a header row."""

    name: str
    """What messages call the table."""
    columns: list[Column]
    rows: Ints
    """The source's own number for each row."""
    delimiter: str | None = None
    """The delimiter, if the source is a text file."""
    epoch: datetime.date | None = None
    """The day zero of serial dates, if the source is a workbook."""

    def error(self, column: Column, position: int | np.integer[Any], problem: str) -> InputError:
        """Make an error that names the cell at this position of a column."""
        return cell_error(self.name, int(self.rows[position]), column.header, problem)
