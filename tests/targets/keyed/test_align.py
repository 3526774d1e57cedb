import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import calib

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

DAILY = pd.DataFrame({"day": np.arange(43), "y": np.arange(43) ** 2.0})
DATED = pd.Series(np.arange(500) ** 2.0, pd.date_range("2023-12-01", periods=500), name="y")


def over(first, last):
    return DAILY["y"][first : last + 1].sum()


@pytest.mark.parametrize("how", ["sum", "mean"])
@pytest.mark.parametrize("step", ["W-SAT", "ME", "QE", "YE"])
def test_periods_agree_with_pandas(simulated, how, step):
    # The first and last periods are partial. The first one's empty row gives the second its start.
    periods = DATED.resample(step).agg(how)[:-1]
    expected = periods[1:]
    targets = pd.DataFrame({"date": periods.index, "y": [np.nan, *expected]})

    for output in (DATED, DATED[::-1].rename_axis("date").reset_index()):
        assert list(simulated(output, targets, align=how).values()) == pytest.approx(list(expected))


def test_a_gap_or_a_missing_row_does_not_lengthen_the_next_period(simulated, said):
    targets = pd.DataFrame({"day": [7, 14, 21, 28, 35], "y": [1, 1, np.nan, 1, 1]})
    expected = {f"y[{day}]": over(day - 6, day) for day in (7, 14, 28, 35)}

    assert simulated(DAILY, targets, align="sum") == expected
    assert simulated(DAILY, targets.dropna(), align={"Y": "sum"}) == expected
    assert "have no row" in said(DAILY, targets.dropna(), align="sum")
    fitted = simulated(DAILY, targets, align="sum", config={"fit": ["y[14]", "y[35]"]})
    assert fitted == {name: expected[name] for name in ("y[14]", "y[35]")}


def test_uneven_periods_run_from_one_row_to_the_next(simulated, said):
    targets = {"y": pd.Series(0, [5, 8, 20])}

    assert list(simulated(DAILY, targets, align="sum").values()) == [
        over(0, 5),
        over(6, 8),
        over(9, 20),
    ]
    assert "unevenly" in said(DAILY, targets, align="sum")


@pytest.mark.slow
@settings(max_examples=20)
@given(st.lists(st.integers(0, 1000), min_size=1, max_size=5, unique=True), st.integers(0, 99))
def test_interpolation_agrees_with_numpy_in_each_group(places, seed):
    at = np.array(places) / 100

    def events(rng):
        return np.sort([0, 10, *rng.uniform(0, 10, rng.integers(20))])

    def model(params, rng):
        times = events(rng)
        both = [
            pd.DataFrame({"time": times, "sex": s, "y": k * times**2})
            for s, k in zip("fm", (1, -1), strict=True)
        ]
        return pd.concat(both)

    targets = pd.DataFrame({"time": at, "sex": "m", "y": 0})
    options = {
        "strategy": "random",
        "budget": 3,
        "workers": 0,
        "seed": seed,
        "align": "interpolate",
    }
    for row in calib.calibrate(model, {"x": (0, 1)}, targets, **options).evaluations.to_dict(
        "records"
    ):
        times = events(np.random.default_rng(row["seed"]))
        assert [row[f"y[{each:g}, m]"] for each in at] == pytest.approx(
            np.interp(at, times, -(times**2)), abs=1e-4
        )


def test_each_series_has_its_own_alignment_and_the_fine_values_are_kept(fit):
    targets = [pd.DataFrame({"day": [7, 14], "y": 0, "z": 0}), {"peak": 0}]
    result = fit({"table": DAILY.assign(z=DAILY["y"]), "peak": 2}, targets, align={"y": "sum"})

    assert list(result.fit["simulated"]) == [over(1, 7), over(8, 14), 49, 196, 2]
    assert set(result.evaluations["y unaligned[7]"]) == {49}


@pytest.mark.parametrize(
    ("targets", "align", "message"),
    [
        ({"y": {3: 0, 10: 0}}, "sum", r"y\[3\].*whole of the period"),
        ({"y": {38: 0, 45: 0}}, "mean", r"y\[45\].*whole of the period"),
        ({"y": {43.5: 0}}, "interpolate", "each side"),
        ({"y": [1, 2]}, "sum", "no target has a time"),
        ({"y": {7: 0}}, {"yy": "sum"}, "Did you mean 'y'"),
        ({"y": {7: 0}}, "total", "align"),
    ],
)
def test_what_cannot_be_aligned_is_refused(fit, targets, align, message):
    with pytest.raises(calib.InputError, match=message):
        fit(DAILY, targets, align=align)


def test_rows_that_name_the_start_of_their_period_are_pointed_out(said):
    def table(column, dates):
        return pd.DataFrame({column: dates, "y": 0})

    assert "one period out" in said(
        DATED, table("month", ["2024-02-01", "2024-03-01"]), align="sum"
    )
    weeks = ["2024-02-05", "2024-02-12"]
    assert "one period out" in said(DATED, table("Week starting", weeks), align="sum")
    assert "period" not in said(DATED, table("Week ending", weeks), align="sum")
