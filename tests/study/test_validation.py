"""Targets that `fit` leaves out are predicted."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import calib
from calib.diagnostics.validation import interval_scores

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("undrawn")]

TARGETS = {
    "early": {"value": 20, "n": 100, "likelihood": "binomial"},
    "late": {"value": [9, 12, 40], "n": 50, "likelihood": "binomial"},
}


def model(params):
    return {"early": params["p"], "late": [params["p"]] * 3}


def fit(strategy, budget, model=model, targets=TARGETS, priors=None, names="early", **options):
    options = {"strategy": strategy, "budget": budget, "workers": 0} | options
    return calib.calibrate(
        model, priors or {"p": (0, 1)}, targets, config={"fit": names}, **options
    )


@pytest.mark.parametrize(("strategy", "budget"), [("bayes", 1000), ("smc", 5000)])
def test_intervals_are_the_posterior_predictive_and_stand_apart(strategy, budget, tmp_path):
    result = fit(strategy, budget, out=tmp_path)
    exact, metrics = stats.betabinom(50, 21, 81).ppf([0.025, 0.975]), result.summary["metrics"]

    for table in (calib.load(tmp_path).validation, calib.predict(result).validation):
        assert table[["low", "high"]].to_numpy() == pytest.approx(np.tile(exact, (3, 1)), abs=1)
        assert table["inside"].tolist() == [True, True, False]
    assert (
        metrics["validation_coverage"] == pytest.approx(2 / 3)
        and metrics["validation_targets"] == 3
    )
    assert result.fit["name"].tolist() == ["early"] and result.summary["converged"]


def test_one_best_set_has_only_the_observations_noise():
    table = fit("least_squares", 100).validation

    assert (
        table.loc[0, ["low", "high"]].tolist() == stats.binom(50, 0.2).ppf([0.025, 0.975]).tolist()
    )


def test_reused_runs_and_summed_series_are_validated():
    def daily(params):
        return {
            "size": params["p"],
            "cases": pd.Series(params["p"], pd.Index(range(1, 15), name="day")),
        }

    targets = [{"size": 0.5}, pd.DataFrame({"day": [7, 14], "cases": [3.0, 4.5]})]
    options = {"model": daily, "targets": targets, "names": "size", "align": {"cases": "sum"}}
    result = fit("lhs", 0, reuse=fit("least_squares", 50, **options), **options)

    assert result.validation["median"].tolist() == pytest.approx([3.5, 3.5])
    assert "missed by 0.75 on average" in " ".join(result.summary["headlines"])


@given(st.floats(-4, 4))
def test_the_score_is_the_weighted_sum_over_intervals(observed):
    replicates = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)[:, None]
    total = abs(observed) / 2
    for alpha in (0.02, 0.05, *np.arange(1, 10) / 10):
        end = stats.norm.isf(alpha / 2)
        total += alpha / 2 * (2 * end + 2 / alpha * max(abs(observed) - end, 0))

    assert interval_scores(np.array([observed]), replicates) == pytest.approx(
        total / 11.5, abs=1e-3
    )


def test_a_count_that_is_left_out_is_drawn_with_its_fitted_fellows():
    def shares(params):
        return {"y": params["p"], "cause": [params["p"], 0.5 - params["p"], 0.5]}

    targets = {
        "y": {"value": 0.2, "se": 0.001},
        "cause": {"value": [20, 30, 50], "likelihood": "multinomial"},
    }
    table = fit("bayes", 500, shares, targets, {"p": (0, 0.5)}, "y").validation

    assert table["mean"].tolist() == pytest.approx([20, 30, 50], abs=0.5)
    assert table["high"][2] == pytest.approx(60, abs=1)
