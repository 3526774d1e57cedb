"""Fit checks with the observation noise."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import calib
from benchmarks.harness import run_words

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

YEARS = np.arange(40.0)


def level(params):
    return {"y": params["mu"][:, None] + 0 * YEARS}


def fit(targets, **settings):
    model = calib.Function(level, vectorized=True, noisy=False)
    options = {"strategy": "bayes", "budget": 1500, "seed": 1, "workers": 0}
    return calib.calibrate(model, {"mu": (1, 60)}, {"y": targets}, **options, **settings)


def scattered(sd):
    return np.random.default_rng(2).normal(30, sd, len(YEARS))


def test_a_bare_standard_error_gives_the_normal_predictive_interval(tmp_path):
    observed = scattered(2)
    result = fit({"value": list(observed), "se": 2}, out=tmp_path / "o", config={"report": False})
    table = pd.read_csv(tmp_path / "o" / "fit_intervals.csv")
    exact = stats.norm(observed.mean(), 2 * np.sqrt(1 + 1 / len(YEARS))).interval(0.9)

    assert table[["q05", "q95"]].mean().tolist() == pytest.approx(exact, abs=0.05)
    assert table["outside"].any()
    assert not result.summary["warnings"]


def test_counts_get_the_negative_binomial_predictive_interval(tmp_path):
    # With these data, no count's cumulative probability is close to 5% or to 95%.
    observed = np.random.default_rng(0).poisson(4, len(YEARS))
    targets = {"value": observed.tolist(), "likelihood": "poisson"}
    fit(targets, out=tmp_path / "o", config={"report": False})
    table = pd.read_csv(tmp_path / "o" / "fit_intervals.csv")
    exact = stats.nbinom(observed.sum() + 1, len(YEARS) / (len(YEARS) + 1)).interval(0.9)

    assert table[["q05", "q95"]].median().tolist() == list(exact)


@pytest.mark.parametrize(
    "observed",
    [scattered(4.5), scattered(2) + (YEARS - 20) / 3, scattered(2) + 10 * (YEARS == 7)],
    ids=["understated errors", "a missing trend", "an outlier"],
)
def test_a_wrong_model_gets_an_alarm(observed):
    summary = fit({"value": list(observed), "se": 2}).summary

    assert summary["metrics"]["misfit_targets"] > 0
    assert "may not suit these data" in " ".join(summary["warnings"])


def by_hand(simulated, observed, params):
    return -np.square(np.subtract(simulated["y"], observed["y"])).sum() / 8


@pytest.mark.parametrize(
    ("details", "settings", "cause"),
    [
        ({}, {"likelihood": by_hand}, "by_hand"),
        ({"se": 2, "weight": 0.5, "likelihood": "normal"}, {}, "has a weight"),
    ],
)
def test_noise_that_cannot_be_drawn_is_left_out_and_named(details, settings, cause):
    summary = fit({"value": list(scattered(2)), **details}, **settings).summary
    (said,) = (each for each in summary["headlines"] if "leaves out the observation noise" in each)

    assert cause in said
    assert not summary["warnings"]


@pytest.mark.slow
@pytest.mark.parametrize("experiment", ["sick_sicker", "boarding_school"])
def test_the_shipped_exact_posteriors_get_no_alarm(experiment, tmp_path):
    summary = run_words(f"experiment={experiment}", "budget=3000", f"out={tmp_path}/o").summary

    assert summary["converged"]
    assert summary["metrics"]["targets_outside_interval"] <= 7
    assert not summary["warnings"]
