"""A likelihood function that gives no logarithm, or a huge negative one."""

import numpy as np
import pytest
from scipy import stats

import calib

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def fit(of_probability, **settings):
    def likelihood(simulated, observed, params):
        return of_probability(simulated["p"])

    settings = {"likelihood": likelihood, "budget": 400, "workers": 0} | settings
    return calib.calibrate(lambda params: {"p": params["a"]}, {"a": (0, 1)}, {"p": 0.3}, **settings)


@pytest.mark.parametrize("strategy", ["bayes", "lhs"])
@pytest.mark.parametrize(
    "function",
    [
        lambda p: stats.binom.pmf(30, 100, p),
        lambda p: stats.norm.pdf(0.3, p, 0.02),
        lambda p: (p - 0.3) ** 2,
    ],
)
def test_a_function_that_is_bounded_by_zero_fails(function, strategy, failed_codes):
    assert "log_likelihood" in failed_codes(fit(function, strategy=strategy).summary)


def test_a_function_that_is_never_negative_gets_a_warning():
    summary = fit(lambda p: 50 + 10 * (p - 0.3) ** 2).summary

    assert any("log-likelihood" in each for each in summary["warnings"])


@pytest.mark.parametrize(
    "function", [lambda p: stats.norm.logpdf(0.3, p, 0.02), lambda p: 0 if p < 0.5 else -np.inf]
)
def test_a_logarithm_passes(function):
    summary = fit(function, budget=600).summary

    assert summary["converged"] and not any("logarithm" in each for each in summary["warnings"])


@pytest.mark.parametrize("forbidden", [-1e300, -1e30, -999_999])
def test_a_huge_negative_value_acts_as_a_likelihood_of_zero(forbidden):
    result = fit(lambda p: forbidden if p > 0.3 else stats.norm.logpdf(0.3, p, 0.05), budget=800)
    mean = result.posterior["weight"] @ result.posterior["a"]

    assert mean == pytest.approx(0.3 - 0.05 * np.sqrt(2 / np.pi), abs=0.005)
