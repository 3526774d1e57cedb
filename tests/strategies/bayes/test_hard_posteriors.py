"""Ridges, modes and many parameters, and a verdict that follows the truth."""

import numpy as np
import pytest
from scipy import stats

import calib
from benchmarks import bayes_exact
from benchmarks.bayes_exact import draws_of, fit, fit_density
from calib.stats.weighted import weighted_mean, weighted_sd

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]

CASES = {
    "sick_sicker": bayes_exact.SICK_SICKER,
    "boarding_school": bayes_exact.BOARDING_SCHOOL,
    "linear": bayes_exact.linear(14),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_known_answers(case):
    mean, sd, evidence = case.errors(case.fit(seed=1, budget=2000))
    assert mean < 0.12 and sd < 10 and evidence < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dimension", "seed"),
    [(3, 1), *(pytest.param(5, seed, marks=pytest.mark.slow) for seed in (1, 2, 3, 4))],
)
def test_a_lesser_mode_keeps_its_mass(dimension, seed):
    """In five dimensions, tempering loses it without the mode search."""
    result = bayes_exact.two_modes(dimension).fit(seed=seed, budget=5000)

    assert result.summary["converged"]
    assert bayes_exact.lesser_mass(result) == pytest.approx(0.05, abs=0.012)


@pytest.mark.slow
def test_a_funnel_that_no_polynomial_follows():
    def log_likelihood(points):
        return stats.norm.logpdf(points[:, 1], 0, np.exp(points[:, 0]))

    means = []
    for seed in (1, 2, 3):
        result = fit_density(log_likelihood, {"v": (-4, 0), "x": (-6, 6)}, budget=2500, seed=seed)
        points, weights = draws_of(result)
        means.append(weighted_mean(points, weights)[0])
        standardised = points[:, 1] / np.exp(points[:, 0])

        assert result.summary["converged"] and result.summary["metrics"]["effective_draws"] > 1000
        assert weighted_sd(standardised, weights) == pytest.approx(1, abs=0.07)
    # One seed's mean has a standard error of 0.025, so this allows four of the average's.
    assert np.mean(means) == pytest.approx(-2, abs=0.1 / np.sqrt(3))


@pytest.mark.parametrize("budget", [40, 120, 300])
@pytest.mark.parametrize("seed", [1, 2])
def test_a_wrong_answer_from_a_small_budget_is_never_converged(failed_codes, budget, seed):
    case = bayes_exact.linear(6)
    result = case.fit(seed=seed, budget=budget)

    if result.summary["converged"]:
        assert np.less(case.errors(result), [0.3, 25, 0.3]).all()
    else:
        # Draws that have not reached the posterior may be far from the targets too.
        failed = failed_codes(result.summary) - {"far_targets"}
        assert failed and failed <= {"effective_size", "pareto_k", "rounds_agree"}
    assert not result.summary["converged"] or budget > 100


@pytest.mark.slow
def test_noise_that_swamps_the_errors_is_named_as_the_fault():
    def model(params, rng):
        return {"y": rng.normal(params["a"], 1, 5)}

    targets = {"y": {"value": [0.0] * 5, "se": 0.05}}
    summary = calib.calibrate(
        model, {"a": (-3, 3)}, targets, strategy="bayes", budget=500, workers=0
    ).summary

    assert not summary["converged"] and "noise makes the weights uneven" in summary["reason"]


def test_data_beyond_the_reach_of_a_prior_are_named(failed_codes):
    priors = {"a": stats.multivariate_normal([0, 0], [[1, 0.1], [0.1, 1]])}
    targets = {"y": {"value": [12, 0], "se": 0.1}}
    summary = fit(lambda points: points, priors, targets, budget=600).summary

    assert not summary["converged"] and failed_codes(summary) == {"prior_tail", "far_targets"}
