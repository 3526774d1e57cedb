"""Reads a column as calendar dates, however they are spelled.

A date such as 03/04/24 has a *reading* under each order of day, month and year. A column must keep
to one order, so each cell can rule some out.
"""

import datetime
import re
import unicodedata
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from calib.tables.grid import MISSING, CellGrid, Column, distinct, shown

_ORDERS = ("dmy", "mdy", "ymd")
_EVIDENCE_ROWS = 10_000
"""Other columns are searched this far down for evidence of the file's order."""
_SERIALS = (10_000, 80_000)
"""A spreadsheet's day numbers for 1927 to 2119. A smaller one may be a year, or a study's day."""
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for spelling in (name, name[:3])
} | {"sept": 9}

_TIME = re.compile(
    r"(?:t|,? +|(?<=\d{4}):)\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?"
    r" ?(?:[ap]m)? ?(?:z|utc|gmt)?(?:[+-]\d\d:?(?:\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)")
_DIGITS = re.compile(r"(\d{1,4}) ?([-/. ]) ?(\d\d?) ?\2 ?(\d{1,4})\.?")
_EAST_ASIAN = re.compile(r"(\d{4}) ?[年년] ?(\d\d?) ?[月월] ?(\d\d?) ?[日일]")
_GAP = r"[-/., ]*"
_DAY = r"(?P<d>\d\d?)(?:st|nd|rd|th)?"
_NAMED = [
    re.compile(pattern)
    for pattern in (
        rf"{_DAY}(?: of)?{_GAP}(?P<m>[a-z]+){_GAP}(?P<y>\d\d|\d{{4}})",
        rf"(?P<m>[a-z]+){_GAP}{_DAY}[-/., ]+(?P<y>\d\d|\d{{4}})",
        rf"(?P<y>\d{{4}}){_GAP}(?P<m>[a-z]+){_GAP}{_DAY}",
    )
]


def _date(year: str, month: str | int, day: str) -> datetime.date | None:
    """Return the date, or None if there is no such day or its century is unclear."""
    number = int(year)
    if len(year) == 2 and not 50 <= number < 70:  # in between, either century is plausible
        number += 2000 if number < 50 else 1900
    elif len(year) != 4:
        return None
    try:
        return datetime.date(number, int(month), int(day)) if len(day) <= 2 else None
    except ValueError:
        return None


def readings(cell: str) -> dict[str, datetime.date]:
    """Return the cell's date under each order of day, month and year that it allows.

    >>> {order: str(day) for order, day in readings("03/04/2024").items()}
    {'dmy': '2024-04-03', 'mdy': '2024-03-04'}
    """
    if len(cell) > 80:
        return {}
    cell = _TIME.sub("", _WEEKDAY.sub("", unicodedata.normalize("NFKC", cell).lower()))
    day = None
    if parts := _COMPACT.fullmatch(cell) or _EAST_ASIAN.fullmatch(cell):
        day = _date(*parts.groups())
    elif parts := _DIGITS.fullmatch(cell):
        first, _, second, third = parts.groups()
        if len(first) < 4:
            days = (
                _date(third, second, first),
                _date(third, first, second),
                _date(first, second, third),
            )
            return {order: each for order, each in zip(_ORDERS, days, strict=True) if each}
        day = _date(first, second, third)
    else:
        for pattern in _NAMED:
            if (parts := pattern.fullmatch(cell)) and parts["m"] in _MONTHS:
                day = _date(parts["y"], _MONTHS[parts["m"]], parts["d"])
    return dict.fromkeys(_ORDERS, day) if day else {}


def _proven_orders(column: Column) -> set[str]:
    """Return the orders that a column's first rows allow, or all if it does not hold dates."""
    orders = set(_ORDERS)
    for cell in () if column.is_numeric else column.text[:_EVIDENCE_ROWS].unique().to_pylist():
        if cell.lower() not in MISSING:
            orders &= set(readings(cell))
            if not orders:
                return set(_ORDERS)
    return orders


@dataclass
class DateReader:
    """Reads a grid's columns as dates.

    If a column does not show whether the day or the month comes first, the other columns decide.
    """

    grid: CellGrid

    @cached_property
    def _orders_of_file(self) -> set[str]:
        return set(_ORDERS).intersection(*map(_proven_orders, self.grid.columns))

    def read(self, column: Column) -> NDArray[np.datetime64]:
        """Return the midnight of each cell's date, or NaT where it is missing."""
        cells, codes = distinct(column.text)
        positions = np.unique(codes, return_index=True)[1].tolist()
        options: dict[int, dict[str, datetime.date]] = {}  # by position of first appearance
        orders = set(_ORDERS)
        witness = 0  # the last cell that ruled an order out
        for cell, position in zip(cells, positions, strict=True):
            if cell.lower() in MISSING:
                continue
            found = options[position] = readings(cell) or self._serial(column, position)
            if orders.isdisjoint(found):
                raise self.grid.error(
                    column,
                    position,
                    f"{shown(cell)} and {shown(column.cell(witness))} in row "
                    f"{self.grid.rows[witness]} put day and month in different orders. "
                    "Write dates as year-month-day, like 2024-03-31.",
                )
            if not orders <= found.keys():
                orders, witness = orders & found.keys(), position
        order = self._choose(column, options, orders)
        days = [options[each][order] if each in options else None for each in positions]
        return np.array(days, dtype="datetime64[D]").astype("datetime64[us]")[codes]

    def _choose(
        self, column: Column, options: dict[int, dict[str, datetime.date]], orders: set[str]
    ) -> str:
        """Choose among the orders that every cell allows, or refuse a date that stays ambiguous."""

        def ambiguous() -> list[int]:
            return [
                at for at, found in options.items() if len({found[each] for each in orders}) > 1
            ]

        def span(order: str) -> datetime.timedelta:
            days = [found[order] for found in options.values()]
            return max(days) - min(days)

        # Read year first, 09/11/24 and 16/11/24 would be years apart, with a day that never moves.
        if "ymd" in orders and ambiguous() and span("ymd") > min(map(span, orders)):
            orders = orders - {"ymd"}
        if ambiguous():
            orders = orders & self._orders_of_file or orders
        if "dmy" in orders and all(re.match(r"\d+\.", column.cell(at)) for at in ambiguous()):
            return "dmy"  # wherever dates are written with points, the day comes first
        for position in ambiguous():
            meanings = " or ".join(sorted({str(options[position][each]) for each in orders}))
            raise self.grid.error(
                column,
                position,
                f"{shown(column.cell(position))} is ambiguous: it could be {meanings}, and the "
                "rest of the table does not settle it. Write dates as year-month-day.",
            )
        return min(orders)

    def _serial(self, column: Column, position: int) -> dict[str, datetime.date]:
        """Read a cell as a spreadsheet's count of days, which needs the workbook's day zero."""
        cell = column.cell(position)
        problem = "is not a date. Write it as year-month-day, like 2024-03-31."
        if re.fullmatch(r"\d{5}(?:[.,]\d+)?", cell) and _SERIALS[0] <= int(cell[:5]) <= _SERIALS[1]:
            if self.grid.epoch:
                return dict.fromkeys(_ORDERS, self.grid.epoch + datetime.timedelta(int(cell[:5])))
            problem = (
                "looks like a date's serial number, but programs count from different days. "
                "Format the column as dates, like 2024-03-31, and save it again."
            )
        raise self.grid.error(column, position, f"{shown(cell)} {problem}")
