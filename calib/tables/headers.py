"""Finds a table within its file: the header row, the wanted columns and the rows of data.

Titles may stand above the header, and empty rows, notes and totals around the data.
"""

import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pyarrow.compute as pc

from calib import limits
from calib.errors import InputError, listed, suggest
from calib.tables.grid import SPACES, CellGrid, shown
from calib.tables.writing import unguard

KINDS = ("text", "label", "number", "number or name", "integer", "count", "date", "auto")

_GAP = re.compile(r"[\s_\-\u2010-\u2015\u2212]+")
_NUMBER = re.compile(r"[+-]?[.,]?\d[\d.,]*(?:[eE][+-]?\d+)?")

logger = logging.getLogger(__name__)
_CREDIT = re.compile(r"(?:data )?(?:sources?|notes?|footnotes?) ?:", re.IGNORECASE)
NOTE = re.compile(rf"[#*]+(?: |$)|[†‡]|```|{_CREDIT.pattern}", re.IGNORECASE)
"""This matches the start of a row that is marked as a note, and is skipped."""
_TOTAL = re.compile(
    r"(?:grand |sub-?)?(?:totals?|totale|totaal|sum|summe|gesamt|insgesamt)(?:\W.*)?", re.IGNORECASE
)


_TOTAL_ROUNDING = 0.01
"""A total may differ by this share from the sum of its parts, which may have been rounded."""


SEARCHED_ROWS = 1000
"""A header that is missing from a table's top is sought this far down, to say where it is."""


class MissingColumnError(InputError):
    """A table lacks a column that is required."""


def tidy(header: str) -> str:
    """Return a header as its author meant it: trimmed, and with its accents composed."""
    return unguard(unicodedata.normalize("NFC", header.strip(SPACES)))


def key(header: str) -> str:
    """Return what is left of a header when case and the spelling of gaps are ignored.

    >>> key(" Age  From"), key("age-from")
    ('age_from', 'age_from')
    """
    return _GAP.sub("_", unicodedata.normalize("NFKC", tidy(header)).casefold())


def width(row: Sequence[str]) -> int:
    """Count a row's cells up to the last that holds anything."""
    count = len(row)
    while count and not row[count - 1].strip(SPACES):
        count -= 1
    return count


@dataclass(frozen=True)
class ColumnRequest:
    """The columns that a caller wants. The fields are the arguments of `read_table`."""

    required: Mapping[str, str]
    optional: Mapping[str, str]
    others: str | None
    aliases: Mapping[str, Sequence[str]]
    blanks: Collection[str]

    def __post_init__(self) -> None:
        for kind in (*self.kinds.values(), self.others or "auto"):
            if kind not in KINDS:
                raise ValueError(f"{kind!r} is not a kind of column. {suggest(kind, KINDS)}")

    @cached_property
    def kinds(self) -> dict[str, str]:
        """The kind of each wanted column. Required columns come first, and their kind wins."""
        return {**self.required, **self.optional, **self.required}

    @cached_property
    def keys(self) -> dict[str, list[str]]:
        """Each wanted name's accepted headers, the preferred first."""
        accepted = {}
        for name in self.kinds:
            aliases = self.aliases.get(name, ())
            spellings = [name, aliases] if isinstance(aliases, str) else [name, *aliases]
            accepted[name] = [key(each) for each in spellings]
        return accepted

    def must_be_filled(self, name: str) -> bool:
        """Say whether an empty cell in this column is an error."""
        return name in self.required and name not in self.blanks

    def names_in(self, row: Sequence[str]) -> set[str]:
        """Return the wanted names that a row holds."""
        present = {key(cell) for cell in row if cell}
        return {name for name, keys in self.keys.items() if not present.isdisjoint(keys)}


@dataclass(frozen=True)
class HeaderRow:
    """The row of a file that is most like the header."""

    position: int
    complete: bool
    """Whether it has every required column."""
    matches: int
    """The number of wanted columns that it has."""
    width: int

    @property
    def merit(self) -> tuple[bool, int, int]:
        """A key by which the best of several candidates sorts last."""
        return self.complete, self.matches, self.width


def find_header(rows: Sequence[Sequence[str]], request: ColumnRequest) -> HeaderRow | None:
    """Find the first row with every required name, or else the row that comes nearest.

    The result is None if all rows are empty.
    """
    best = None
    for position, row in enumerate(rows if request.kinds else ()):
        names = request.names_in(row)
        complete = names >= set(request.required)
        if len(names) > (best.matches if best else 0) or (complete and request.required):
            best = HeaderRow(position, complete, len(names), width(row))
            if best.complete:
                break
    if best:
        return best
    # With no name to go by, titles are the rows that are narrower than most.
    widths = [width(row) for row in rows]
    counts = Counter(each for each in widths if each)
    if not counts:
        return None
    usual = max(counts, key=lambda each: (counts[each], each))
    position = next(i for i, each in enumerate(widths) if each >= min(usual, 2))
    after_gap = [i for i in range(position + 1, len(rows)) if widths[i] and not widths[i - 1]]
    if widths[position] < usual and after_gap and max(widths[: after_gap[0]]) < usual:
        position = after_gap[0]
    return HeaderRow(position, not request.required, 0, widths[position])


def has_number(row: Sequence[str]) -> bool:
    """Whether a row holds a number, as one of data does and one of titles does not."""
    return any(_NUMBER.fullmatch(cell.strip(SPACES)) for cell in row)


def refuse_late_header(name: str, rows: Iterable[Sequence[str]], request: ColumnRequest) -> None:
    """Refuse a table whose header stands below more rows of titles than are allowed."""
    for position, row in enumerate(islice(rows, SEARCHED_ROWS)):
        if request.required:
            is_header = not has_number(row) and request.names_in(row) >= set(request.required)
        else:
            is_header = width(row) > 1
        if is_header and position > limits.TITLE_ROWS:
            raise limits.OversizedInputError(
                f"{name}, row {position + 1}: the header has {position:,} rows of titles above it, "
                f"and the limit is {limits.TITLE_ROWS} rows. Delete some."
            )
        if is_header or (not request.required and has_number(row)):
            return


def refuse_data_above(name: str, rows: Sequence[Sequence[str]], position: int) -> None:
    """Refuse to skip a row that is just like the data: a sort may have put it above the header."""
    if position == 0:
        return

    def shape(row: Sequence[str]) -> list[bool]:
        return [bool(_NUMBER.fullmatch(cell.strip(SPACES))) for cell in row[: width(row)]]

    above = shape(rows[position - 1])
    below = shape(rows[position + 1]) if position + 1 < len(rows) else above
    if any(above) and above == below and not rows[position - 1][0].rstrip().endswith(":"):
        raise InputError(
            f"{name}, row {position}: this looks like data, but the header is below it. Move the "
            "header to the top, or, if this row is a title, put an empty row after it."
        )


def match(name: str, headers: Sequence[str], request: ColumnRequest) -> dict[str, int]:
    """Return the position of each column that is to be read, by its name in the result."""
    by_key: dict[str, list[int]] = {}
    for position, header in enumerate(headers):
        if header:
            by_key.setdefault(key(header), []).append(position)
    own_keys = Counter(keys[0] for keys in request.keys.values())
    found: dict[str, int] = {}
    taken: set[int] = set()
    # Own names come first, so that no alias takes a column from the name that it bears.
    for rank in range(max(map(len, request.keys.values()), default=0)):
        for wanted, keys in request.keys.items():
            if wanted in found or rank >= len(keys):
                continue
            positions = [each for each in by_key.get(keys[rank], ()) if each not in taken]
            if rank == 0 and own_keys[keys[0]] > 1:  # the caller tells R from r
                positions = [each for each in positions if headers[each] == wanted]
            if len(positions) > 1:
                raise _duplicate(name, headers, *positions[:2])
            if positions:
                found[wanted] = positions[0]
                taken.add(positions[0])

    spare = [i for i, header in enumerate(headers) if header and i not in taken]
    _check_absent(name, headers, [headers[i] for i in spare], request, found)
    found = {wanted: found[wanted] for wanted in request.kinds if wanted in found}
    for position in spare if request.others else ():
        if headers[position] in found:
            raise _duplicate(name, headers, found[headers[position]], position)
        found[headers[position]] = position
    return found


def _duplicate(name: str, headers: Sequence[str], first: int, second: int) -> InputError:
    return InputError(
        f"{name}: columns {first + 1} and {second + 1} have the same name, "
        f"{shown(headers[first])} and {shown(headers[second])}. Rename or delete one."
    )


def _check_absent(
    name: str,
    headers: Sequence[str],
    spare: Sequence[str],
    request: ColumnRequest,
    found: Collection[str],
) -> None:
    """Refuse a missing required column, and warn of a header that may misspell an optional one."""
    absent = [wanted for wanted in request.kinds if wanted not in found]
    by_key = {key(header): header for header in spare} if absent else {}
    if missing := [wanted for wanted in absent if wanted in request.required]:
        wanted = key(missing[0])
        nearest = get_close_matches(wanted, by_key, n=1, cutoff=0.5)
        nearest += [each for each in by_key if wanted in each.split("_")]
        fix = (
            f"The nearest header is {shown(by_key[nearest[0]])}: rename it, or add"
            if nearest
            else "Add"
        )
        raise MissingColumnError(
            f"{name} has no column {listed(map(repr, missing))}. {fix} a column {missing[0]!r}. "
            f"The headers are: {listed((shown(each) for each in headers if each), 20) or 'none'}."
        )
    for wanted in () if request.others else absent:
        for near in get_close_matches(key(wanted), by_key, n=1, cutoff=0.8):
            logger.warning(
                "%s: the column %r is ignored. If it means %r, rename it.",
                name,
                by_key[near],
                wanted,
            )


def data_rows(grid: CellGrid) -> CellGrid:
    """Drop the empty rows and the marked notes, and refuse a last row that looks like a note."""
    # A sheet's table need not start in its first column.
    columns = [each for each in grid.columns if each.header or not each.empty.all()]
    first, *rest = columns
    lone = np.ones(len(grid.rows), dtype=bool)  # nothing beyond the first column
    for column in rest:
        lone &= column.empty
        if not lone.any():
            break
    if not rest and first.is_numeric:
        lone[:] = False  # NaN in a lone column of numbers is a missing value, not an empty row
    skipped = lone & first.empty if lone.any() else lone.copy()
    if rest:
        for position in np.flatnonzero(lone & ~skipped):
            skipped[position] = bool(NOTE.match(first.cell(position)))
    kept = np.flatnonzero(~skipped)
    if not len(kept):
        raise InputError(f"{grid.name} has a header but no data. Add at least one row.")

    last = kept[-1]
    words = first.cell(last)
    stands_out = bool(rest) and lone[last] and not lone[kept].all()
    if (rest and _CREDIT.match(words)) or (
        stands_out and (words.count(" ") > 1 or skipped[last - 1])
    ):
        raise grid.error(
            first,
            last,
            f"{shown(words)} looks like a note, not data. Delete the row, or fill in its cells.",
        )
    if len(kept) == len(skipped):
        return grid
    return replace(grid, columns=[each.take(kept) for each in grid.columns], rows=grid.rows[kept])


def refuse_totals(grid: CellGrid, values: Mapping[str, Any], name_column: int | None) -> None:
    """Refuse a first or last row that is called a total and holds the sum of the others.

    The column of names is exempt: a target may well be a total, and callers check names.
    """
    if len(grid.rows) < 3:
        return
    for position in (len(grid.rows) - 1, 0):
        for index, column in enumerate(grid.columns[:3]):
            word = column.cell(position)
            if index == name_column or not _TOTAL.fullmatch(word):
                continue
            if pc.sum(pc.equal(column.text, word)).as_py() > 1:
                continue  # a category, like the others in its column
            for name, numbers in values.items():
                if isinstance(numbers, np.ndarray) and numbers.dtype.kind in "if":
                    total = float(numbers[position])
                    others = float(np.nansum(np.delete(numbers, position), dtype=float))
                    if total and abs(total - others) <= _TOTAL_ROUNDING * abs(total):
                        raise grid.error(
                            column,
                            position,
                            f"{shown(word)} is a totals row: its {name!r} is the sum of the other "
                            "rows. Delete it, or, if it is data, give it another label.",
                        )
