"""Reads a column as numbers, whichever decimal mark and thousands separator it uses.

A cell such as 1,234 has a *reading* under each decimal mark. A cell with only one, such as 1,5,
proves the mark for its column, and is evidence for the rest of the file.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from calib.arrays import Bools, Floats, Ints
from calib.errors import InputError
from calib.tables.grid import MISSING, TEXT, CellGrid, Cells, Column, distinct, flags, shown

_EVIDENCE_ROWS = 10_000
"""Other columns are searched this far down for evidence of the file's decimal mark."""
_EXACT_INTEGERS = 2**53
_PERCENT_HEADER = re.compile(r"%|(?<![a-z])(?:per ?cent(?:age)?s?|pct)(?![a-z])", re.IGNORECASE)
_INFINITY = re.compile(r"[+-]?inf(?:inity)?", re.IGNORECASE)
_COMMON_BLANKS = pa.array(["", "NA", "NaN", "nan"], TEXT)
_PLAIN_SIGNS = str.maketrans(
    {chr(code): chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}  # full-width ASCII
    | dict.fromkeys("\xa0\u2009\u202f", " ")
    | {"−": "-", "–": "-", "’": "'"}
)


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    """Return a pattern for numbers with this decimal mark and this thousands separator."""
    grouped = (
        rf"[1-9]\d{{0,2}}(?P<gap>[{thousands} '])\d{{3}}(?:(?P=gap)\d{{3}})*"
        rf"|[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"  # lakhs and crores
    )
    ungrouped = rf"(?:\d+(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?"
    return re.compile(rf"[+-]?(?:{ungrouped}|(?:{grouped})(?:[{decimal}]\d*)?)", re.ASCII)


# Both of these are keyed by the decimal mark.
_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


class NotNumbersError(InputError):
    """A column holds something that is no number under any reading."""


def readings(cell: str) -> dict[str, str]:
    """Return the cell in Python's spelling, for each decimal mark under which it is a number.

    >>> readings("1,234"), readings("1,5"), readings("1,2,3")
    ({'.': '1234', ',': '1.234'}, {',': '1.5'}, {})
    """
    cell = cell if cell.isascii() else cell.translate(_PLAIN_SIGNS)
    return {
        mark: cell.translate(_TO_PYTHON[mark])
        for mark, grammar in _GRAMMARS.items()
        if grammar.fullmatch(cell)
    }


def _proven_marks(column: Column) -> set[str]:
    """Return the decimal marks that a column's first rows prove, if they are all numbers."""
    if column.is_numeric:
        return set()
    cells = column.text[:_EVIDENCE_ROWS]
    if column.stored_numbers is not None:
        cells = cells.filter(~column.stored_numbers[:_EVIDENCE_ROWS])
    marks: set[str] = set()
    for cell in cells.unique().to_pylist():
        found = readings(cell.removesuffix("%").rstrip())
        if not found and cell.lower() not in MISSING:
            return set()
        if len(found) == 1:
            marks.update(found)
    return marks


@dataclass
class NumberReader:
    """Reads a grid's columns as numbers.

    If a column does not prove its own decimal mark, the other columns decide.
    """

    grid: CellGrid
    numeric: Sequence[Column]
    """The columns that the caller reads as numbers."""
    unread: Sequence[Column]
    """The columns that the caller does not read, whose evidence is weaker."""

    def read(self, column: Column, kind: str) -> Floats | Ints:
        """Return floats with NaN for missing cells, or int64 for an integer column without any."""
        if kind == "integer" and (exact := _plain_integers(column)) is not None:
            return exact
        values = _plain_floats(column)
        if values is None:
            values = self._parse(column, kind)
        if kind != "auto" and (infinite := np.isinf(values)).any():
            cell = shown(column.cell(int(infinite.argmax())))
            raise self.grid.error(
                column, infinite.argmax(), f"{cell} is not finite. Give a number."
            )
        return self._whole(column, values) if kind == "integer" else values

    def _whole(self, column: Column, values: Floats) -> Floats | Ints:
        missing = np.isnan(values)
        for wrong, problem in (
            ((values != np.rint(values)) & ~missing, "is not a whole number. Correct or round it."),
            (np.abs(values) >= _EXACT_INTEGERS, "has too many digits to be exact. Use fewer."),
        ):
            if wrong.any():
                position = int(wrong.argmax())
                raise self.grid.error(column, position, f"{shown(column.cell(position))} {problem}")
        return values if missing.any() else values.astype(np.int64)

    def _parse(self, column: Column, kind: str) -> Floats:
        """Read a column that the quick ways could not, by parsing each distinct spelling."""
        values = np.full(len(column.cells), np.nan)
        typed = np.arange(len(values))
        percent = bool(_PERCENT_HEADER.search(column.header))
        if column.stored_numbers is not None:
            stored = column.stored_numbers & ~column.empty
            if not percent:
                stored &= ~flags(pc.ends_with(column.text, "%"))
            values[stored] = pc.utf8_rtrim(column.text.filter(stored), "%").cast(pa.float64())
            typed = typed[~stored]
        cells, codes = distinct(column.text.take(typed))
        positions = typed[np.unique(codes, return_index=True)[1]].tolist()
        words = {cell.lower() for cell in cells} - MISSING
        if kind != "auto" and words and words <= {"true", "false"} and len(typed) == len(values):
            truth = {"true": 1.0, "false": 0.0}
            return np.array([truth.get(cell.lower(), math.nan) for cell in cells])[codes]

        options = []
        for cell, position in zip(cells, positions, strict=True):
            found = readings(cell.removesuffix("%").rstrip() if percent else cell)
            if not found and cell.lower() in MISSING:
                found = dict.fromkeys(_GRAMMARS, "nan")
            elif not found and _INFINITY.fullmatch(cell):
                found = dict.fromkeys(_GRAMMARS, cell)
            elif not found:
                raise NotNumbersError(*self.grid.error(column, position, _not_a_number(cell)).args)
            options.append(found)
        if percent:
            self._refuse_some_percents(column, ~np.isnan(values), cells, positions)
        mark = self._decimal_mark(column, kind, options, positions)
        values[typed] = np.array([float(each[mark]) for each in options])[codes]
        return values

    def _refuse_some_percents(
        self, column: Column, stored: Bools, cells: Sequence[str], positions: Sequence[int]
    ) -> None:
        """Refuse a column in which only some cells have a percent sign, as its unit is unclear."""
        filled = [
            p for cell, p in zip(cells, positions, strict=True) if cell.lower() not in MISSING
        ]
        filled = np.union1d(filled, np.flatnonzero(stored)).astype(int).tolist()
        signed = flags(pc.ends_with(column.text, "%"))[filled]
        if signed.any() and not signed.all():
            position = filled[signed.argmax()]
            raise self.grid.error(column, position, _not_a_number(column.cell(position)))

    def _decimal_mark(
        self, column: Column, kind: str, options: Sequence[dict[str, str]], positions: Sequence[int]
    ) -> str:
        """Find a column's decimal mark from its cells' readings, or refuse an ambiguous cell."""
        proofs: dict[str, int] = {}
        ambiguous = []
        for found, position in zip(options, positions, strict=True):
            if len(found) == 1:
                proofs.setdefault(next(iter(found)), position)
            elif found["."] != found[","]:
                ambiguous.append((found, position))
        if len(proofs) > 1:
            earlier, later = sorted(proofs.values())
            raise self.grid.error(
                column,
                later,
                f"{shown(column.cell(later))} and {shown(column.cell(earlier))} in row "
                f"{self.grid.rows[earlier]} use different decimal marks. Write all like 1234.5.",
            )
        if proofs or not ambiguous:
            return next(iter(proofs), ".")
        if mark := self._mark_of_file(column, kind, [found for found, _ in ambiguous]):
            return mark
        found, position = next((each for each in ambiguous if "." in each[0][","]), ambiguous[0])
        whole, fraction = sorted(found.values(), key=len)
        raise self.grid.error(
            column,
            position,
            f"{shown(column.cell(position))} is ambiguous: it could be {whole} or {fraction}, and "
            f"the rest of the table does not settle it. Write {whole}, without a thousands "
            f"separator, or {fraction}0, with a fourth decimal.",
        )

    @cached_property
    def _evidence(self) -> tuple[set[str], set[str]]:
        """The marks that the numeric columns prove, and those that the unread columns do."""
        return (
            {mark for column in self.numeric for mark in _proven_marks(column)},
            {mark for column in self.unread for mark in _proven_marks(column)},
        )

    def _mark_of_file(
        self, column: Column, kind: str, ambiguous: Sequence[dict[str, str]]
    ) -> str | None:
        """Return the decimal mark for numbers such as 1,234 or 1.234, if the file shows it."""
        delimiter = self.grid.delimiter
        # Spreadsheets separate cells with semicolons where the decimal mark is a comma.
        usual, unusual = (",", ".") if delimiter == ";" else (".", ",")
        only_points = all("." in found["."] for found in ambiguous)
        from_read, from_unread = self._evidence
        if from_read == {","} and only_points and delimiter not in (";", "\t"):
            return None  # two people may have edited the file, each in their own locale
        if len(from_read) == 1:
            return next(iter(from_read))
        # An unread column may only look numeric, as the list 1,2 does, so it overturns nothing.
        if not from_read and from_unread in ({"."}, {usual}):
            return next(iter(from_unread))
        if kind == "integer" and not from_read:
            fits = {
                mark: all(float(each[mark]).is_integer() for each in ambiguous) for mark in ".,"
            }
            if fits[usual] and not fits[unusual]:
                return usual
        if self.grid.epoch and column.stored_numbers is not None and column.stored_numbers.any():
            return None  # had the spreadsheet seen a decimal, it would have stored a number
        if only_points and (
            delimiter == "," or (usual == "." and "," not in from_read | from_unread)
        ):
            return "."
        return None


def _plain_integers(column: Column) -> Ints | None:
    """Read a column of nothing but plain integers exactly, even beyond a float's digits."""
    cells = column.cells
    if column.is_numeric:
        if cells.null_count or not pa.types.is_integer(cells.type):
            return None
    elif _holds(cells, "x") or _holds(cells, "X"):  # pyarrow would read hexadecimal
        return None
    try:
        return np.array(cells.cast(pa.int64()))
    except pa.ArrowInvalid:
        return None


def _plain_floats(column: Column) -> Floats | None:
    """Read a column at pyarrow's speed, if it has no separators and leaves no doubt."""
    if column.is_numeric:
        return np.array(column.cells.cast(pa.float64(), safe=False), dtype=float)
    cells = column.text
    blank = pc.is_in(cells, _COMMON_BLANKS)
    if blank.true_count:
        cells = pc.if_else(blank, pa.scalar(None, TEXT), cells)
    marks = [mark for mark in ".," if _holds(cells, mark)]
    if len(marks) > 1:
        return None
    if marks:
        typed = cells if column.stored_numbers is None else cells.filter(~column.stored_numbers)
        marked = typed.filter(pc.match_substring(typed, marks[0]))
        if len(marked) and not any(len(readings(each)) == 1 for each in marked[:50].to_pylist()):
            return None
    try:
        plain = pc.replace_substring(cells, ",", ".") if marks == [","] else cells
        values = np.array(plain.cast(pa.float64()), dtype=float)
    except pa.ArrowInvalid:
        return None
    return values if np.isnan(values).sum() == cells.null_count else None


def _holds(cells: Cells, character: str) -> bool:
    """Say whether a character is anywhere in the cells' storage, which is quicker than by cell."""
    storage = cells.buffers()[2]
    return storage is not None and bool((np.frombuffer(storage, np.uint8) == ord(character)).any())


def _not_a_number(cell: str) -> str:
    """Say why a cell is no number, and how to mend it."""
    if cell.endswith(("%", "％")) and (found := readings(cell[:-1].rstrip())):
        number = float(next(iter(found.values())))
        return (
            f"{shown(cell)} has a percent sign, so it could mean {number:g} or {number / 100:g}. "
            "Write the one that the model uses, as a plain number with no sign or percent format."
        )
    if not cell.strip("-–—"):
        return f"{shown(cell)} could mean zero or no value. Write 0, or leave the cell empty."
    return (
        f"{shown(cell)} is not a number. Write one like 1234.5, without units, or delete the row "
        "if it is a note, a total or a second header."
    )
