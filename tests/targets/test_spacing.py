"""The periods that the spacing of a table's times implies."""

import numpy as np
import pytest

from calib.targets.spacing import daily_or_weekly, regular_step


@pytest.mark.parametrize(
    ("days", "column", "weekday", "ends", "length", "guessed"),
    [
        ([0, 1, 8], "day", None, [0, 1, 8], 1, False),
        ([3], "date", 0, [3], 1, False),
        ([3], "week_ending", 0, [3], 7, False),
        ([3, 10], "week_starting", 0, [9, 16], 7, False),
        ([0, 7], "date", 5, [0, 7], 7, False),
        ([0, 7], "date", 0, [6, 13], 7, True),
        ([2, 16, 30], "week", 0, [2, 16, 30], 7, True),
        ([2, 9, 16, 24], "day", None, [2, 9, 16, 24], 7, True),
    ],
)
def test_days_and_weeks(days, column, weekday, ends, length, guessed):
    periods = daily_or_weekly(np.array(days), column, weekday)

    assert (periods.ends.tolist(), periods.length, periods.guessed) == (ends, length, guessed)


@pytest.mark.parametrize(
    ("gaps", "step"), [([14, 14], 14), ([7, 7, 21], 7), ([7, 14, 14], None), ([7, 7, 8], None)]
)
def test_a_regular_step(gaps, step):
    assert regular_step(np.array(gaps, dtype=float), 0.0) == step
