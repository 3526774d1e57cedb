"""Reads a table from any source into checked, typed columns."""

import os
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from calib import limits
from calib.errors import InputError
from calib.tables.dates import DateReader
from calib.tables.delimited import read_delimited
from calib.tables.expansion import check_expansion, check_parquet
from calib.tables.files import read_bytes
from calib.tables.grid import (
    MISSING,
    TEXT,
    CellGrid,
    Cells,
    Column,
    Source,
    distinct,
    shown,
    source_name,
    spell,
)
from calib.tables.headers import ColumnRequest, data_rows, match, refuse_totals, tidy
from calib.tables.numbers import NotNumbersError, NumberReader
from calib.tables.workbook import read_workbook
from calib.tables.writing import unguard

_SPREADSHEET_ERRORS = frozenset(
    {"#DIV/0!", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!", "#SPILL!", "#CALC!"}
)
_NAME = re.compile(r"[^\W\d][\w.]*(?:\[[^\[\]]+\])?")
"""This matches a parameter's name, which a column of the kind "number or name" may hold."""
_NO_NAMES = MISSING | {"inf", "infinity", "true", "false"}
_WHOLE_WITH_POINT = re.compile(r"(-?\d+)[.,]0{1,2}")


def read_table(
    source: Source,
    columns: Mapping[str, str],
    *,
    optional: Mapping[str, str] | None = None,
    others: str | None = None,
    aliases: Mapping[str, Sequence[str]] | None = None,
    blanks: Collection[str] = (),
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx or Parquet file, or check a DataFrame.

    Args:
        source: The file's path, or a DataFrame.
        columns: The required columns, each with its kind: "text" (trimmed), "label" (also
            in lower case), "number" (finite), "integer", "count", "date" or "number or name".
            A count may be a fraction, but an ambiguous 1,234 among whole counts is whole.
            Headers match whatever their case and gaps; the result has the spelling given here.
        optional: Columns that may be absent, and then are absent from the result.
        others: A kind for all remaining columns, or "auto" for numbers where every cell is
            one and text elsewhere. None drops them.
        aliases: Other accepted headers for a name, the preferred first.
        blanks: Required columns whose cells may be empty, as those of all others may.
            An empty cell is NaN, NaT or "", and makes an integer column one of floats.

    Returns:
        At least one row, indexed by the source's own row numbers, for `cell_error`.

    Raises:
        InputError: The table is missing, too large, wrong or ambiguous.

    >>> frame = pd.DataFrame({"Name ": ["peak", "size"], "VALUE": ["1,234.5", "7"]})
    >>> read_table(frame, {"name": "text", "value": "number"}).to_dict("index")
    {1: {'name': 'peak', 'value': 1234.5}, 2: {'name': 'size', 'value': 7.0}}
    """
    request = ColumnRequest(
        required=columns,
        optional=optional or {},
        others=others,
        aliases=aliases or {},
        blanks=blanks,
    )
    grid = _load(source, request)
    positions = match(grid.name, [column.header for column in grid.columns], request)
    if not any(column.header for column in grid.columns):
        raise InputError(f"{grid.name} is empty. It needs a header row and data below it.")
    grid = data_rows(grid)

    kinds = {name: request.kinds.get(name, others or "auto") for name in positions}
    if "count" not in kinds.values():
        return _typed_frame(grid, request, positions, kinds)

    def with_counts_as(kind: str) -> pd.DataFrame:
        resolved = {name: kind if each == "count" else each for name, each in kinds.items()}
        return _typed_frame(grid, request, positions, resolved)

    try:
        return with_counts_as("number")
    except InputError:
        with suppress(InputError):
            return with_counts_as("integer")
        raise


def _typed_frame(
    grid: CellGrid, request: ColumnRequest, positions: Mapping[str, int], kinds: Mapping[str, str]
) -> pd.DataFrame:
    """Convert the columns at `positions` to their kinds, and refuse any faulty cell."""
    read = set(positions.values())
    numeric = [name for name, kind in kinds.items() if kind in ("number", "integer", "auto")]
    mixed = [name for name, kind in kinds.items() if kind == "number or name"]
    named = {name: _split_names(grid.columns[positions[name]]) for name in mixed}
    numbers = NumberReader(
        grid,
        numeric=[grid.columns[positions[name]] for name in numeric]
        + [rest for _, rest in named.values()],
        unread=[column for i, column in enumerate(grid.columns) if i not in read],
    )
    dates = DateReader(grid)
    values = {}
    for name, position in positions.items():
        column = grid.columns[position]
        _refuse_faults(grid, column)
        kind, column = ("number", named[name][1]) if name in named else (kinds[name], column)
        values[name] = _convert(grid, column, kind, numbers, dates)
    refuse_totals(grid, values, positions.get("name"))
    for name, (names, _) in named.items():
        if names:
            values[name] = values[name].astype(object)
            values[name][[*names]] = [*names.values()]
    for name in filter(request.must_be_filled, positions):
        _refuse_blanks(grid, grid.columns[positions[name]], values[name])
    return pd.DataFrame(values, index=pd.Index(grid.rows), copy=False)


def _load(source: Source, request: ColumnRequest) -> CellGrid:
    """Load a source's cells. A file's first bytes tell its format better than its name does."""
    name = source_name(source)
    if isinstance(source, pd.DataFrame):
        return read_frame(source, name)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A table is a file's path or a DataFrame, not {type(source).__name__}.")
    data = read_bytes(source, limits.TABLE_BYTES)
    if data.startswith(b"PK\x03\x04"):
        return read_workbook(data, name, request)
    if data.startswith(b"PAR1") and (data.endswith(b"PAR1") or name.lower().endswith(".parquet")):
        return read_parquet(data, name)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{name} is an old xls workbook or has a password. Save it as plain xlsx or CSV."
        )
    return read_delimited(data, name, request)


def _split_names(column: Column) -> tuple[dict[int, str], Column]:
    """Return the cells that could name a parameter, by position, and the other cells."""
    if column.is_numeric:
        return {}, column
    cells = column.text.to_pylist()
    found = {each for each in set(cells) if _NAME.fullmatch(each) and each.lower() not in _NO_NAMES}
    names = {place: cell for place, cell in enumerate(cells) if cell in found}
    rest = pa.array(["" if cell in found else cell for cell in cells], TEXT)
    return names, replace(column, cells=rest) if names else column


def _convert(
    grid: CellGrid, column: Column, kind: str, numbers: NumberReader, dates: DateReader
) -> Any:
    """Convert a column to its kind. An "auto" column is text unless every cell is a number."""
    if kind == "date":
        return dates.read(column)
    if kind not in ("text", "label"):
        try:
            return numbers.read(column, kind)
        except NotNumbersError as error:
            if kind != "auto":
                raise InputError(*error.args) from None
    return _read_text_column(grid, column, kind)


def _read_text_column(grid: CellGrid, column: Column, kind: str) -> Any:
    """Read a column as text, and refuse cells that a spreadsheet has made into dates or errors."""
    dated = column.stored_dates
    if (
        grid.epoch
        and kind != "auto"
        and dated is not None
        and 0 < dated.sum() < (~column.empty).sum()
    ):
        raise grid.error(
            column,
            dated.argmax(),
            f"the cell is the date {column.cell(int(dated.argmax()))} in a column of text. "
            "Spreadsheets turn 5-17 into a date: format the column as text and type it again.",
        )
    cells, codes = distinct(column.text)
    for cell in sorted(_SPREADSHEET_ERRORS.intersection(cells), key=cells.index):
        position = (codes == cells.index(cell)).argmax()
        raise grid.error(column, position, f"{cell} is a spreadsheet's error. Type the value.")
    words = [unguard(unicodedata.normalize("NFC", cell)) for cell in cells]
    if kind == "label":
        words = [_label(word) for word in words]
    return pa.array(words, TEXT).take(codes).to_pandas().array


def _label(word: str) -> str:
    """Fold a label's case and gaps, and write a whole number such as 16.0 as 16."""
    whole = _WHOLE_WITH_POINT.fullmatch(word)
    return whole[1] if whole else " ".join(unicodedata.normalize("NFKC", word).lower().split())


def _refuse_faults(grid: CellGrid, column: Column) -> None:
    if column.faults:
        for position in np.flatnonzero(np.isin(grid.rows, list(column.faults))):
            raise grid.error(column, position, column.faults[int(grid.rows[position])])


def _refuse_blanks(grid: CellGrid, column: Column, values: Any) -> None:
    blank = pd.isna(values) if isinstance(values, np.ndarray) else column.empty
    if blank.any():
        cell = column.cell(int(blank.argmax()))
        found = f"{shown(cell)} means no value" if cell else "the cell is empty"
        raise grid.error(
            column, blank.argmax(), f"{found}, but one is needed. Fill it in or delete the row."
        )


def read_frame(frame: pd.DataFrame, name: str) -> CellGrid:
    """Load a DataFrame's cells. A named index counts as a column."""
    limits.check_shape(name, *frame.shape)
    series = [
        (label, frame.index.get_level_values(level))
        for level, label in enumerate(frame.index.names)
        if label is not None and label not in frame.columns
    ]
    columns, size = [], 0
    for label, values in [*series, *frame.items()]:
        header = tidy(spell(label))
        size += _repeated_text(values)
        check_expansion(name, size)
        try:
            if _needs_python(values):
                columns.append(Column.from_values(header, values.tolist()))
            else:
                columns.append(_arrow_column(header, pa.array(values, from_pandas=True)))
        except UnicodeError:
            raise InputError(
                f"{name}, column {header!r}: some text is not valid Unicode."
            ) from None
        except pa.ArrowException:
            columns.append(Column.from_values(header, values.tolist()))
    return CellGrid(name, columns, np.arange(len(frame)) + 1)


def _repeated_text(values: pd.Series) -> int:
    """Count the characters of a column that may hold one long text in many cells."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        counts = values.value_counts()
        return sum(len(str(text)) * count for text, count in counts.items())
    if values.dtype == object:
        return sum(len(cell) for cell in values.tolist() if isinstance(cell, str))
    return 0


def _needs_python(values: pd.Series) -> bool:
    """Say whether pyarrow would coerce a mix of types, or give a type's storage for its meaning."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return _needs_python(values.dtype.categories)
    if isinstance(values.dtype, pd.PeriodDtype | pd.IntervalDtype):
        return True
    return bool(values.dtype == object and pd.api.types.infer_dtype(values) != "string")


def read_parquet(data: bytes, name: str) -> CellGrid:
    """Load a Parquet file's cells."""
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(data), pre_buffer=False)
        check_parquet(data, file.metadata, name)
        table = file.read(use_threads=False)
        table.validate(full=True)
        columns = [
            _arrow_column(tidy(header), cells)
            for header, cells in zip(table.column_names, table.columns, strict=True)
            if not header.startswith("__index_level_")
        ]
    except (pa.ArrowException, OSError, UnicodeError, OverflowError) as error:
        raise InputError(f"{name} is a damaged Parquet file ({error}). Write it again.") from None
    return CellGrid(name, columns, np.arange(table.num_rows) + 1)


def _arrow_column(header: str, cells: Cells) -> Column:
    """Make a column from a pyarrow array of any type."""
    if isinstance(cells, pa.ChunkedArray):
        cells = cells.combine_chunks()
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    kind = cells.type
    if pa.types.is_integer(kind):
        return Column(header, cells)
    if pa.types.is_floating(kind):
        return Column(header, cells.cast(pa.float64()))
    if kind in (pa.string(), TEXT):
        return Column(header, cells.cast(TEXT).fill_null(""))
    if pa.types.is_temporal(kind) or pa.types.is_boolean(kind):
        values, codes = distinct(cells)
        return Column.from_values(header, values).take(codes)
    return Column.from_values(header, cells.to_pylist())
