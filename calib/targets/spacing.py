"""Infers the period that each row of a table covers, from the spacing of its times.

Rows may have been left out, so a gap that is a whole number of periods is no irregularity. Targets
may have a period of any length, which `regular_step` finds. Surveillance counts are known to be
daily or weekly, so `daily_or_weekly` can read even fortnightly rows as weeks with gaps between.
"""

import re
from typing import NamedTuple

import numpy as np

from calib.arrays import Bools, Floats, Ints

WEEK = 7
SATURDAY = 5
"""Saturday's number, when Monday is 0. It ends CDC's epidemiological week."""
_REGULAR_SHARE = 2 / 3
"""If this share of gaps is alike, and the others are multiples, then rows have been left out."""
_START_WORDS = re.compile("start|begin|commenc|from")


class ReportingPeriods(NamedTuple):
    """The days or weeks that a table's rows cover."""

    ends: Ints
    """The last day of each row's period."""
    length: int
    """The number of days in a period."""
    guessed: bool = False
    """Whether nothing showed which day of its week a row names."""


def names_a_start(column: str) -> bool:
    """Say whether a column's name, in lower case, suggests that its times begin their periods."""
    return bool(_START_WORDS.search(column))


def are_multiples(gaps: Floats | Ints, step: float, tolerance: float = 0.0) -> Bools:
    """Say which gaps are a whole number of steps, to within `tolerance` for each step."""
    return np.asarray(np.abs(gaps - np.rint(gaps / step) * step) <= tolerance * gaps / step)


def regular_step(gaps: Floats, tolerance: float) -> float | None:
    """Return the length of a period, or None if these gaps between rows are uneven.

    >>> regular_step(np.array([7.0, 7.0, 14.0]), 0.0), regular_step(np.array([7.0, 7.0, 9.0]), 0.0)
    (7.0, None)
    """
    step = float(gaps.min())
    mostly_alike = (gaps <= step + tolerance).mean() >= _REGULAR_SHARE
    return step if mostly_alike and are_multiples(gaps, step, tolerance).all() else None


def daily_or_weekly(days: Ints, column: str, first_weekday: int | None) -> ReportingPeriods:
    """Decide whether rows are days or weeks, and find the last day of each.

    Most gaps decide, so that one slip among weekly dates cannot turn the counts into daily ones.
    The caller should refuse weekly rows that are not all whole weeks apart.

    Args:
        days: The rows' distinct times in order, as day numbers.
        column: The name of their column, such as `date` or `week_ending`.
        first_weekday: The weekday of day 0, with Monday as 0, if it is known.

    >>> daily_or_weekly(np.array([0, 7, 21]), "week_starting", None).ends.tolist()
    [6, 13, 27]
    """
    if "week" in column and names_a_start(column):
        return ReportingPeriods(days + WEEK - 1, WEEK)
    if "week" in column and "end" in column:
        return ReportingPeriods(days, WEEK)
    gaps = np.diff(days)
    if 2 * are_multiples(gaps, WEEK).sum() <= len(gaps):
        return ReportingPeriods(days, 1)
    if first_weekday is not None and (first_weekday + days[0]) % WEEK == SATURDAY:
        return ReportingPeriods(days, WEEK)
    # A week that ended on day 0 would lie almost wholly before the start.
    return ReportingPeriods(days + WEEK - 1 if days[0] == 0 else days, WEEK, guessed=True)
