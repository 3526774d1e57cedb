"""Tell data from the empty rows, notes and totals around it."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow.compute as pc

from calib.errors import InputError
from calib.tables.grid import Grid, shown

_CREDIT = re.compile(r"(?:data )?(?:sources?|notes?|footnotes?) ?:", re.IGNORECASE)
NOTE = re.compile(rf"[#*]+(?: |$)|[†‡]|```|{_CREDIT.pattern}", re.IGNORECASE)
_TOTAL = re.compile(
    r"(?:grand |sub-?)?(?:totals?|totale|totaal|sum|summe|gesamt|insgesamt)(?:\W.*)?", re.IGNORECASE
)


def data_rows(grid: Grid) -> Grid:
    """The grid without its empty rows and the notes that are marked as such."""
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


def refuse_totals(grid: Grid, values: Mapping[str, Any], name_column: int | None) -> None:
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
                    if total and abs(total - others) <= 0.01 * abs(total):  # parts may be rounded
                        raise grid.error(
                            column,
                            position,
                            f"{shown(word)} is a totals row: its {name!r} is the sum of the other "
                            "rows. Delete it, or, if it is data, give it another label.",
                        )
