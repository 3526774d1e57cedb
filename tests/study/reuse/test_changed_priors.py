"""Reused runs vouch only for where they went, and teach an emulator from beyond its priors."""

import numpy as np
import pytest
from scipy import stats

import calib

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("undrawn")]

MODEL = calib.Function(lambda p: {"y": p["a"] ** 2, "z": p["b"], "w": 2 * p["b"]}, noisy=False)
TARGETS = {"y": {"value": 4.0, "se": 0.2}, "z": {"value": 0.0, "se": 0.1}}
WIDE = {"a": (-5, 5), "b": (-1, 1)}
"""Under these priors the posterior has two equal modes, at a = ±2."""


def fit(priors, **settings):
    settings = {"likelihood": "normal", "workers": 0} | settings
    return calib.calibrate(MODEL, priors, TARGETS, **settings)


def negative_share(result):
    return result.posterior["weight"] @ (result.posterior["a"] < 0)


@pytest.fixture(scope="module")
def narrow():
    return fit({"a": stats.norm(2, 0.5), "b": (-1, 1)}, budget=2000)


@pytest.fixture(scope="module", params=["study", "table"])
def earlier(request, narrow):
    return narrow if request.param == "study" else narrow.evaluations[["a", "b", "y", "z"]]


@pytest.mark.parametrize("strategy", ["bayes", "smc", "rejection"])
@pytest.mark.parametrize("budget", [0, 30])
def test_few_new_runs_do_not_converge_under_a_much_wider_prior(earlier, strategy, budget):
    assert not fit(WIDE, strategy=strategy, budget=budget, reuse=earlier).summary["converged"]


@pytest.mark.parametrize(("strategy", "budget"), [("bayes", 700), ("smc", 3000)])
def test_enough_new_runs_find_the_other_mode(earlier, strategy, budget):
    result = fit(WIDE, strategy=strategy, budget=budget, reuse=earlier)

    assert result.summary["converged"] and negative_share(result) == pytest.approx(0.5, abs=0.1)


def test_runs_from_narrower_bounds_count_beside_new_ones():
    earlier = fit({"a": (0, 5), "b": (-1, 1)}, budget=1000)
    fresh, result = fit(WIDE, budget=2000), fit(WIDE, budget=1000, reuse=earlier)
    evidence = [each.summary["metrics"]["log_evidence"] for each in (fresh, result)]

    assert result.summary["converged"] and negative_share(result) == pytest.approx(0.5, abs=0.1)
    assert evidence[0] == pytest.approx(evidence[1], abs=0.2)


def test_a_slightly_wider_prior_needs_no_new_runs(narrow):
    result = fit({"a": stats.norm(2, 0.6), "b": (-1, 1)}, budget=0, reuse=narrow)

    assert result.summary["converged"]


@pytest.fixture(scope="module")
def spread():
    return fit(WIDE, strategy="lhs", budget=150)


def test_an_emulator_learns_from_runs_outside_its_priors(spread, tmp_path):
    priors = {"a": (1.97, 2.03), "b": (-0.1, 0.1)}
    alone = fit(priors, strategy="emulator", budget=0, reuse=spread, out=tmp_path)
    confirmed = calib.resume(tmp_path, MODEL, budget=8, workers=0)
    exact = stats.truncnorm(-1, 1, scale=0.1).std()

    assert not alone.summary["best_was_run"] and confirmed.summary["converged"]
    for result in (alone, confirmed):
        assert result.posterior["b"].std() == pytest.approx(exact, rel=0.06)
        assert 1.97 <= result.best["a"] <= 2.03


def test_outside_runs_bring_the_outputs_that_a_function_reads(spread):
    def likelihood(simulated, observed, params):
        return stats.norm.logpdf([4, 0], [simulated["y"], simulated["w"]], 0.2).sum()

    priors = {"a": (1.7, 2.3), "b": (-0.4, 0.4)}
    result = fit(priors, likelihood=likelihood, strategy="emulator", budget=0, reuse=spread)

    assert np.std(result.posterior[["a", "b"]], axis=0).tolist() == pytest.approx(
        [0.05, 0.1], rel=0.1
    )


def test_the_best_set_never_lies_outside_the_priors(spread):
    priors = {"a": (2.5, 3.5), "b": (-1, 1)}
    result = calib.calibrate(
        MODEL, priors, {"y": 4, "z": 0}, strategy="emulator", budget=12, reuse=spread, workers=0
    )

    assert result.best["a"] == pytest.approx(2.5, abs=0.05) and result.best["a"] >= 2.5
