"""`align` with a shift and a stretch."""

import random

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import calib
from calib.targets.keyed.timing import TimeCourse, read_off
from calib.targets.targets import Timing

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("undrawn")]
DAYS, WEEKS = np.arange(121), np.arange(7, 99, 7)
BOTH, RANGES = {"shift": "lag", "stretch": "s"}, {"lag": (-15, 15), "s": (0.6, 1.6)}


def wave(days):
    return np.exp(-(((days - 40) / 9) ** 2))


def model(params):
    assert not {"lag", "s"} & {*params}
    return pd.DataFrame({"day": DAYS, "cases": params.get("size", 100) * wave(DAYS)})


def seen(lag, s=1):
    return pd.DataFrame({"day": WEEKS, "cases": 100 * wave((WEEKS - lag) / s)})


def fit(model, parameters, targets, align, strategy="golden", **options):
    options = {"workers": 0, "align": align, "strategy": strategy, **options}
    return calib.calibrate(model, parameters, targets, **options)


@given(
    st.lists(st.floats(0, 100), min_size=2, max_size=9),
    st.floats(-12, 12),
    st.floats(0.3, 3),
    st.sampled_from(["interpolate", "sum", "mean"]),
)
def test_against_a_fine_grid(values, shift, stretch, align):
    times, ends = 2010 + 2.0 * np.arange(len(values)), np.array([2009.0, 2014, 2019, 2024])
    starts = ends - 5 * (align != "interpolate")
    course = TimeCourse((), tuple(times), (), tuple(starts), tuple(ends), align, Timing(), "")
    found = read_off(course, np.array([values]), np.array([[shift]]), np.array([[stretch]]))[0][0]
    fine = 2010 + (ends[:, None] - 5 * (np.arange(4000) + 0.5) / 4000 - 2010 - shift) / stretch
    held = np.array(values)[np.minimum(np.searchsorted(times, fine), len(values) - 1)]
    expected = {
        "interpolate": np.interp(ends, 2010 + shift + stretch * (times - 2010), values),
        "mean": held.mean(axis=1),
        "sum": (held * (fine > 2008)).mean(axis=1) * 5 / stretch / 2,
    }

    assert found == pytest.approx(expected[align], abs=0.6) and (found >= 0).all()


@pytest.mark.slow
def test_golden_finds_the_shift_and_refits_the_rest():
    result = fit(model, RANGES | {"size": (10, 300)}, seen(-6.5, 1.25), BOTH)

    assert result.summary["converged"] and not result.summary["warnings"]
    assert result.best == pytest.approx({"lag": -6.5, "s": 1.25, "size": 100}, rel=0.02)


@pytest.mark.parametrize("align", [{"method": "sum"}, {"cases": "sum"}])
def test_a_whole_shift_sums_whole_days(align):
    weeks = pd.date_range("2024-01-07", periods=12, freq="7D")
    counts = [100 * wave(np.arange(7 * week, 7 * week + 7) - 4).sum() for week in range(12)]
    targets = pd.DataFrame({"date": weeks, "cases": counts})

    def dated(params):
        return {"cases": pd.Series(100 * wave(DAYS), pd.date_range("2024-01-01", periods=121))}

    lag = {"lag": {"low": -30, "high": 15, "integer": True}}
    result = fit(dated, lag, targets, {"shift": "lag", **align})

    assert result.best == {"lag": 4}
    assert result.fit["simulated"].tolist() == pytest.approx(counts, abs=1e-5)


def test_series_have_timings_of_their_own_and_groups_share_them():
    def two(params):
        rows = [(d, r, k * wave(d), wave(d)) for d in DAYS for r, k in (("north", 1), ("south", 3))]
        return pd.DataFrame(rows, columns=["day", "region", "cases", "deaths"])

    rows = [
        (d, r, k * wave(d - 2), wave(d - 11))
        for d in WEEKS
        for r, k in (("north", 1), ("south", 3))
    ]
    targets = pd.DataFrame(rows, columns=["day", "region", "cases", "deaths"])
    align = {"shift": "lag", "deaths": {"shift": "later"}}
    result = fit(two, {"lag": (-5, 15), "later": (-5, 15)}, targets, align, "least_squares")

    assert result.best == pytest.approx({"lag": 2, "later": 11}, abs=1e-4)


def test_an_array_counts_its_positions():
    targets = {"cases": list(wave(np.arange(80) - 5))}
    for bare in (lambda params: wave(DAYS), lambda params: {"cases": wave(DAYS)}):
        assert fit(bare, {"lag": (-9, 9)}, targets, {"shift": "lag"}).best["lag"] == pytest.approx(
            5
        )


@pytest.mark.parametrize(
    "draw",
    [None, lambda rng: rng.random(), lambda rng: np.random.rand(), lambda _: random.random()],
)
def test_a_new_timing_needs_no_simulation_unless_its_seed_counts(draw):
    calls = []

    def counted(params, rng):
        calls.append(params["size"])
        return model({"size": params["size"] + (draw(rng) if draw else 0)})

    parameters = RANGES | {"size": (50, 150)}
    result = fit(counted, parameters, seen(3), BOTH, "grid", points=3, budget=27)

    # One more call checks the seed.
    assert len(result.evaluations) == 27 and len(calls) == (27 if draw else 3) + 1


@pytest.mark.slow
def test_workers_a_resume_and_a_prediction_agree(tmp_path):
    def noisy(params, rng):
        return model({"size": params["size"] + rng.normal()})

    given = noisy, RANGES | {"size": (10, 300)}, seen(4, 0.9), BOTH, "least_squares"
    one, two = fit(*given, budget=40, out=tmp_path), fit(*given, budget=40, workers=2)
    pd.testing.assert_frame_equal(one.evaluations, two.evaluations, check_exact=True)
    longer = calib.resume(tmp_path, noisy, budget=300)
    means = calib.predict(longer, noisy, draws=20, workers=0).summary.set_index("output")["mean"]

    assert means[longer.fit["name"]].tolist() == pytest.approx(longer.fit["observed"], abs=1.5)


@pytest.mark.slow
def test_targets_beyond_an_output_that_has_not_died_down_are_pointed_out():
    def short(params):
        return model(params)[:48]

    warnings = fit(short, RANGES, seen(0), BOTH).summary["warnings"]

    assert any("targets of cases beyond the model's output" in each for each in warnings)


@pytest.mark.parametrize(
    ("align", "message"),
    [
        ({"shift": "lagg"}, "no parameter 'lagg'. Did you mean 'lag'"),
        ({"stretch": "lag"}, "stretch must be above 0"),
        ({"shfit": "lag"}, "align.shfit: expected exact"),
        ({"cases": {"shfit": "lag"}}, "Did you mean 'shift'"),
    ],
)
def test_mistakes_are_named(align, message):
    with pytest.raises(calib.InputError, match=message):
        fit(model, RANGES, seen(0), align)


def test_a_target_beyond_an_output_that_has_died_down_is_no_concern():
    course = TimeCourse((), (0, 1, 2), (), (9,), (9,), "interpolate", Timing(), "")
    outputs = np.array([[0, 100, 1.0], [0, 100, 10]])

    assert read_off(course, outputs, np.zeros((2, 1)), np.ones((2, 1)))[1].tolist() == [0, 1]
