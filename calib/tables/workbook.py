"""Loads a table's cells from an xlsx workbook. openpyxl is slow to import, so it loads late."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from decimal import Decimal
from itertools import islice
from typing import Any

import numpy as np

from calib import limits
from calib.errors import InputError, listed
from calib.tables.grid import CellGrid, Column, spell
from calib.tables.headers import (
    ColumnRequest,
    HeaderRow,
    find_header,
    has_number,
    refuse_data_above,
    refuse_late_header,
    tidy,
)

_SHEET_ROWS = 1_048_576
_USE_CSV = "Save the table alone as CSV, which may be much larger."
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_MERGED = re.compile(rb"""mergeCell ref=["']([A-Z]{1,3}\d+:[A-Z]{1,3}\d+)""")
_NEVER_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")
_LITERAL_FORMAT = re.compile(r'"[^"]*"|[\\_*].')


@dataclass(frozen=True)
class _CandidateSheet:
    """A visible sheet, with its first rows and the likeliest header among them."""

    sheet: Any
    head: list[list[str]]
    header: HeaderRow


def read_workbook(data: bytes, name: str, request: ColumnRequest) -> CellGrid:
    """Load the cells of the one visible sheet that has the required columns."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            size = sum(member.file_size for member in archive.infolist())
            limits.check(name, size, limits.WORKBOOK_BYTES, "bytes after expansion", _USE_CSV)
            with closing(_open(data, values=True)) as book:
                chosen = _choose(book, name, request)
                return _read(chosen, data, archive, book=book, name=name, request=request)
    except (InputError, MemoryError, ImportError):
        raise
    except Exception as error:  # a damaged workbook makes openpyxl raise almost anything
        raise InputError(
            f"{name} is damaged or is not an xlsx workbook ({error}). Save it again as xlsx or CSV."
        ) from error


def _open(data: bytes, *, values: bool) -> Any:
    """Open a workbook for streaming. Its formulas give their saved `values`, or their text."""
    import openpyxl

    return openpyxl.load_workbook(
        io.BytesIO(data), read_only=True, data_only=values, keep_links=False
    )


def _rows(sheet: Any, name: str) -> Iterator[Any]:
    sheet.reset_dimensions()  # some programs record a wrong size, which would cut the table short
    cells = 0
    for number, row in enumerate(sheet.iter_rows(), 1):
        cells += len(row)
        limits.check(name, cells, limits.WORKBOOK_CELLS, "cells in a sheet", _USE_CSV)
        limits.check(name, number, _SHEET_ROWS, "rows in a sheet", _USE_CSV)
        yield row


def _choose(book: Any, name: str, request: ColumnRequest) -> _CandidateSheet:
    """Choose the sheet with the best header, and refuse a workbook in which several would do."""
    candidates = []
    for sheet in book.worksheets:
        if sheet.sheet_state == "visible":
            rows = islice(_rows(sheet, name), limits.TITLE_ROWS + 2)
            head = [[spell(cell.value) for cell in row] for row in rows]
            if header := find_header(head[: limits.TITLE_ROWS + 1], request):
                candidates.append(_CandidateSheet(sheet, head, header))
    if not any(each.header.complete and each.header.width > 1 for each in candidates):
        for sheet in book.worksheets:
            if sheet.sheet_state == "visible":
                cells = ([spell(cell.value) for cell in row] for row in _rows(sheet, name))
                refuse_late_header(name, cells, request)
    if not candidates:
        raise InputError(f"{name} is empty. It needs a header row and data below it.")
    if not request.required:
        # With no names to go by, a sheet without numbers is one of notes.
        candidates = [each for each in candidates if any(map(has_number, each.head))] or candidates
    complete = [repr(each.sheet.title) for each in candidates if each.header.complete]
    if len(complete) > 1:
        raise InputError(
            f"{name} has several sheets that could be the table: {listed(complete)}. "
            "Hide or delete all but one, or save the right one as CSV."
        )
    return max(candidates, key=lambda each: each.header.merit)


def _read(
    chosen: _CandidateSheet,
    data: bytes,
    archive: zipfile.ZipFile,
    *,
    book: Any,
    name: str,
    request: ColumnRequest,
) -> CellGrid:
    """Load a sheet's cells, and mark merged cells and uncalculated formulas as faults."""
    # openpyxl's streaming mode reports neither merged cells nor whether a sheet has formulas.
    markup = archive.read(chosen.sheet._worksheet_path)
    limits.check(name, markup.count(b"<c "), limits.WORKBOOK_CELLS, "cells in a sheet", _USE_CSV)
    position = chosen.header.position
    if chosen.header.complete:
        refuse_data_above(name, chosen.head, position)

    # Programs that write formulas without calculating them store nothing, or zero.
    uncalculated = any(
        _NEVER_CALCULATED.search(archive.read(member))
        for member in archive.namelist()
        if member.endswith("workbook.xml")
    )
    rows: list[list[object]] = []
    faults: dict[tuple[int, int], str] = {}  # by row number and column position
    formulas = _formulas(data, chosen.sheet.title, name) if _FORMULA.search(markup) else {}
    for number, row in enumerate(_rows(chosen.sheet, name), 1):
        values = [_value(cell) for cell in row]
        for index, formula in formulas.get(number, {}).items():
            cell = row[index]
            if (cell.value is None and cell.data_type != "str") or (
                uncalculated and cell.value == 0
            ):
                values[index] = formula
                faults[number, index] = (
                    f"the formula {formula} has no saved result. Open the workbook in a "
                    "spreadsheet program, recalculate and save it, or type the value."
                )
        while values and values[-1] is None:
            values.pop()
        rows.append(values)
    while not rows[-1]:
        rows.pop()

    header, body = [tidy(each) for each in chosen.head[position]], rows[position + 1 :]
    if any(number == position + 1 for number, _ in faults):
        raise InputError(f"{name}, row {position + 1}: {next(iter(faults.values()))}")
    numbers = [number for number, row in enumerate(body, position + 2) if row]
    body = [row for row in body if row]
    # A workbook stores a text once, however many cells hold it.
    size = sum(len(cell) for row in body for cell in row if isinstance(cell, str))
    limits.check(name, size, limits.TABLE_BYTES, "bytes after expansion", _USE_CSV)
    count = max(len(header), max(map(len, body), default=0))
    limits.check(name, count * len(body), limits.WORKBOOK_CELLS, "cells in a sheet", _USE_CSV)
    columns = [
        Column.from_values(
            header[i] if i < len(header) else "", [row[i] if i < len(row) else None for row in body]
        )
        for i in range(count)
    ]
    faults |= _merged_cells(markup, name, len(rows), count)
    for (number, index), fault in faults.items():
        if index < count:
            columns[index].faults[number] = fault
    grid = CellGrid(name, columns, np.array(numbers, dtype=np.int64), epoch=book.epoch.date())
    if request.others and chosen.header.complete:
        _refuse_unnamed(grid)
    return grid


def _value(cell: Any) -> object:
    value = cell.value
    percent = type(value) in (int, float) and "%" in cell.number_format
    if percent and "%" in _LITERAL_FORMAT.sub("", cell.number_format):
        # It is kept as the sheet shows it, since 10.4% could be meant as 0.104 or as 10.4.
        return _Percent(f"{Decimal(repr(value)).scaleb(2):f}")
    return value


class _Percent(Decimal):
    """A number in percent format, which is written with its sign."""

    def __str__(self) -> str:
        return f"{self:f}%"


def _formulas(data: bytes, title: str, name: str) -> dict[int, dict[int, str]]:
    """Return every formula of a sheet, by row number and column position."""
    found: dict[int, dict[int, str]] = {}
    with closing(_open(data, values=False)) as book:
        for number, row in enumerate(_rows(book[title], name), 1):
            for index, cell in enumerate(row):
                if cell.data_type == "f":
                    found.setdefault(number, {})[index] = str(
                        getattr(cell.value, "text", cell.value)
                    )
    return found


def _merged_cells(markup: bytes, name: str, rows: int, columns: int) -> dict[tuple[int, int], str]:
    """Return a fault for each cell that a merged one covers: it seems filled, but holds nothing."""
    from openpyxl.utils import range_boundaries

    faults = {}
    area = 0
    for reference in map(bytes.decode, _MERGED.findall(markup)):
        left, top, right, bottom = range_boundaries(reference)
        down, across = range(top, min(bottom, rows) + 1), range(left - 1, min(right, columns))
        area += len(down) * len(across)
        limits.check(name, area, limits.WORKBOOK_CELLS, "merged cells", _USE_CSV)
        fault = f"the cells {reference} are merged. Unmerge them and fill in each one."
        faults.update({(i, j): fault for i in down for j in across if (i, j) != (top, left - 1)})
    return faults


def _refuse_unnamed(grid: CellGrid) -> None:
    """Refuse values that have no header, when the caller has asked for every column."""
    from openpyxl.utils import get_column_letter

    named = False
    for index, column in enumerate(grid.columns, 1):
        if named and not column.header and not column.empty.all():
            raise InputError(
                f"{grid.name}, row {grid.rows[column.empty.argmin()]}: column "
                f"{get_column_letter(index)} has a value but no header. Name it or delete it."
            )
        named = named or bool(column.header)
