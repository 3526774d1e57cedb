import numpy as np

from calib.diagnostics.series import (
    Band,
    EstimatedSeries,
    ObservedSeries,
    SeriesLayout,
    series_panel,
)

X = np.arange(4.0)
VALUES = np.array([1.0, 4, 2, 3])
BANDS = [Band(VALUES - 1, VALUES + 1)]


def kinds(panel):
    return [mark.kind for mark in panel.marks]


def test_a_series_with_a_gap_is_not_joined_across_it():
    whole, broken = (
        series_panel(SeriesLayout("y", X), [EstimatedSeries(VALUES, "mean", BANDS, where=where)])
        for where in (X > 0, X != 1)
    )

    assert kinds(whole) == ["band", "line"] and kinds(broken) == ["ranges", "points"]
    assert list(broken.marks[1].y) == [1, 2, 3]


def test_estimates_of_categories_stand_either_side_of_their_place():
    estimates = [EstimatedSeries(VALUES, name, BANDS, colour) for colour, name in enumerate("ab")]

    marks = series_panel(SeriesLayout("y", X, ordered=False), estimates).marks

    assert (marks[1].x < X).all() and np.allclose(marks[1].x + marks[3].x, 2 * X)
    assert [mark.colour for mark in marks] == [0, 0, 1, 1]


def test_data_without_a_value_stay_out_of_the_legend():
    data = [
        ObservedSeries(VALUES),
        ObservedSeries(VALUES, "none", where=X < 0),
        ObservedSeries(X * np.nan, "nan"),
    ]

    assert [mark.label for mark in series_panel(SeriesLayout("y", X), [], data).marks] == [
        "observed"
    ]
