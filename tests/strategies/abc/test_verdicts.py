"""Whether `converged` tells a posterior from the work of its tolerance."""

import numpy as np
import pytest
from scipy import stats

import calib
from benchmarks.abc_models import MODELS
from benchmarks.sbibm import TASKS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")

every_method = pytest.mark.parametrize("strategy", ["rejection", "smc", "mcmc", "imabc"])


def exact(params):
    return {"y": params["mu"]}


def noisy(params, rng):
    return {"y": rng.normal(params["mu"], 0.5)}


def fit(model, prior=(-5, 5), targets=None, declared=True, **settings):
    function = calib.Function(model, vectorized=True, noisy=declared)
    options = {"strategy": "rejection", "budget": 2000, "seed": 1, "workers": 0, **settings}
    return calib.calibrate(function, {"mu": prior}, targets or {"y": 1.0}, **options)


def spread(result, name="mu"):
    return float(np.cov(result.posterior[name], aweights=result.posterior["weight"]) ** 0.5)


@every_method
@pytest.mark.parametrize(
    "settings", [{}, {"declared": False}, {"fresh": 0}, {"adjust": "linear"}], ids=str
)
def test_a_model_without_noise_has_no_posterior(failed_codes, strategy, settings):
    summary = fit(exact, strategy=strategy, **settings).summary

    # Without fresh runs, a lack of noise shows only once the draws have collapsed to a point.
    unseen = "fresh" in settings and strategy != "smc"
    assert not summary["converged"]
    assert ("tolerance_width" if unseen else "uncertainty_stated") in failed_codes(summary)
    assert "no noise" in summary["reason"] and "`likelihood`" in summary["reason"]


def test_exact_matches_of_a_rounded_output_are_no_posterior_either(failed_codes):
    summary = fit(lambda params: {"y": np.round(params["mu"])}, strategy="smc").summary
    assert not summary["converged"] and "uncertainty_stated" in failed_codes(summary)


def test_a_given_tolerance_stands_for_the_uncertainty_unless_adjusted_away():
    given = fit(exact, epsilon=1)

    assert given.summary["converged"]
    assert spread(given) == pytest.approx(1 / np.sqrt(3), rel=0.1)
    assert not fit(exact, epsilon=1, adjust="linear").summary["converged"]


@pytest.mark.parametrize("epsilon", [0.2, 2, 6])
def test_the_divergence_is_the_mutual_information(epsilon):
    result = fit(noisy, (-12, 12), epsilon=epsilon, budget=100_000)
    # An accepted draw is a uniform miss plus normal noise.
    grid = np.linspace(-10, 10, 4001)
    density = np.diff(stats.norm.cdf([grid - epsilon, grid + epsilon], scale=0.5), axis=0)[0]
    information = stats.entropy(density) + np.log(grid[1] - grid[0]) - stats.norm(0, 0.5).entropy()

    assert result.summary["metrics"]["tolerance_divergence"] == pytest.approx(information, abs=0.25)
    assert result.summary["converged"] == (epsilon < 0.5)


def test_a_wide_tolerance_may_be_trusted_if_it_was_chosen():
    assert "trust_tolerance" in fit(noisy, epsilon=2).summary["reason"]
    summary = fit(noisy, epsilon=2, trust_tolerance=True).summary
    assert summary["converged"] and "model's own error" in " ".join(summary["warnings"])
    with pytest.raises(calib.InputError, match="needs an epsilon"):
        fit(noisy, trust_tolerance=True)


@pytest.mark.parametrize(("strategy", "right"), [("rejection", False), ("smc", True)])
def test_a_tolerance_just_beneath_a_tie_is_still_wide(strategy, right):
    task = MODELS["outbreak"].task
    result = task.fit(np.array([6.0]), strategy=strategy, budget=10_000, seed=1)

    assert (spread(result, "parameter_1") < 1.3) == right == result.summary["converged"]


@pytest.mark.parametrize("adjust", ["none", "linear"])
def test_a_precise_target_is_not_lost_among_noisy_ones(adjust):
    def crowded(params, rng):
        return {"y": rng.normal(params["mu"], 0.02), "z": rng.normal(0, 3, (len(params["mu"]), 50))}

    result = fit(crowded, (-1, 1), {"y": 0.3, "z": [0.0] * 50}, adjust=adjust, budget=1000)

    assert spread(result) > 5 * 0.02
    assert not result.summary["converged"]


@pytest.mark.parametrize("adjust", ["none", "linear", "nonlinear"])
def test_no_adjustment_passes_for_a_posterior_that_lies_in_the_noise_itself(adjust):
    observed = TASKS["slcp"].simulate(np.array([[1, -1, 1.5, 0.5, 2]]), np.random.default_rng(0))
    result = TASKS["slcp"].fit(observed[0], strategy="smc", adjust=adjust, budget=10_000, seed=1)

    assert not result.summary["converged"]


@pytest.mark.parametrize(("budget", "enough"), [(5000, False), (60_000, True)])
def test_ten_parameters_need_more_draws_than_one(failed_codes, budget, enough):
    settings = {"strategy": "rejection", "adjust": "linear", "budget": budget, "seed": 1}
    summary = TASKS["gaussian_linear"].fit(np.full(10, 0.2), **settings).summary

    assert summary["converged"] == enough
    assert ("joint_size" in failed_codes(summary)) != enough
