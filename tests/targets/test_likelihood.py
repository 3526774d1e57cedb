"""Each family against scipy.stats."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import calib
from calib.config.planner import make_plan
from calib.problem.search import Evaluations

COVARIANCE = [[1, 0.6, 0], [0.6, 2, -0.5], [0, -0.5, 0.5]]
# The observed values, their details, and their distribution for outputs m and a scale s.
FAMILIES = {
    "normal": ([1.5, -2, 0], {"se": "s"}, lambda m, s: stats.norm(m, s)),
    "lognormal": ([1.5, 0.2, 30], {"log_sd": "s"}, lambda m, s: stats.lognorm(s, scale=m)),
    "student_t": ([1.5, -2, 0], {"se": "s"}, lambda m, s: stats.t(4, m, s)),
    "poisson": ([0, 3, 800], {}, lambda m, s: stats.poisson(m)),
    "negative_binomial": (
        [0, 3, 800],
        {"dispersion": "s"},
        lambda m, s: stats.nbinom(s, s / (s + m)),
    ),
    "binomial": ([0, 7, 40], {"n": 40}, lambda m, s: stats.binom(40, m)),
    "beta_binomial": (
        [0, 7, 40],
        {"n": 40, "dispersion": "s"},
        lambda m, s: stats.betabinom(40, m * s, (1 - m) * s),
    ),
}


def problem_of(targets, **more):
    config = {"model": lambda p: p, "parameters": {"s": (0, 100)}, "strategy": "random"}
    return make_plan({**config, "targets": targets, **more}).main.problem({}, {})


def of_family(name, scale="s", **more):
    values, details, _ = FAMILIES[name]
    details = {key: scale if each == "s" else each for key, each in details.items()}
    return problem_of({"y": {"value": values, "likelihood": name, **details, **more}})


def log_likelihood(problem, outputs, scale=1.0):
    points, expected = np.array([[scale]]), problem.expected(np.array([outputs], dtype=float))
    found = Evaluations(np.zeros(1), points, expected, problem.score(points, expected))
    return problem.log_likelihood(found)[0]


def density(name, outputs, scale):
    distribution = FAMILIES[name][2](np.array(outputs), scale)
    return getattr(distribution, "logpmf", None) or distribution.logpdf


@pytest.mark.parametrize("name", FAMILIES)
def test_densities_are_normalised_and_residuals_square_to_the_deviance(name):
    fitted, known = of_family(name), of_family(name, 2.5)

    @given(st.lists(st.floats(1e-4, 0.9999), min_size=3, max_size=3), st.floats(0.05, 90))
    def check(outputs, scale):
        outputs = np.array(outputs) * (1 if "n" in FAMILIES[name][1] else 2000)
        for problem, at in ((fitted, scale), (known, 2.5)):
            exact = density(name, outputs, at)(FAMILIES[name][0]).sum()
            assert log_likelihood(problem, outputs, scale) == pytest.approx(exact, 1e-9, 1e-8)
            given = np.array([[scale]]), problem.expected(outputs[None])
            squares = np.square(problem.residuals(*given)).sum()
            assert squares == pytest.approx(problem.score(*given)[0], rel=1e-9)

    check()


@pytest.mark.parametrize("name", FAMILIES)
def test_draws_follow_the_distribution(name):
    problem, outputs, count = of_family(name), np.array([0.1, 0.5, 0.8]), 20_000
    expected = problem.expected(np.tile(outputs, (count, 1)))
    drawn = problem.observe(np.full((count, 1), 1.5), expected, np.random.default_rng(1))

    exact = FAMILIES[name][2](outputs, 1.5)
    for level in exact.ppf(np.array([[0.1], [0.5], [0.9]])):
        assert (drawn <= level).mean(axis=0) == pytest.approx(exact.cdf(level), abs=0.012)


def test_a_multinomial_is_one_group_of_counts():
    counts, shares = [5, 0, 20], [0.2, 0.1, 0.7]
    problem = problem_of({"stage": {"value": counts, "likelihood": "multinomial"}})
    expected = problem.expected(np.tile(shares, (4000, 1)))
    drawn = problem.observe(np.ones((4000, 1)), expected, np.random.default_rng(1))

    exact = stats.multinomial(25, shares)
    assert log_likelihood(problem, shares) == pytest.approx(exact.logpmf(counts))
    assert (drawn.sum(axis=1) == 25).all()
    assert np.cov(drawn.T) == pytest.approx(exact.cov(), abs=0.3)
    assert log_likelihood(problem, [0.2, 0.1, 0.3]) == -np.inf


def test_a_multinomial_with_a_gap_is_conditional_on_the_rest():
    problem = problem_of({"stage": {"value": [5, None, 20], "likelihood": "multinomial"}})
    assert log_likelihood(problem, [0.1, 0.3]) == pytest.approx(stats.binom(25, 0.25).logpmf(5))


def test_correlated_errors_and_their_margin_when_one_is_left_out():
    values, outputs = np.array([1.0, 2, 3]), np.array([0.5, 2.5, 2])
    targets = {"y": {"value": values, "covariance": COVARIANCE, "discrepancy": 0.5}}
    total = np.array(COVARIANCE) + 0.25 * np.eye(3)
    problem, part = problem_of(targets), problem_of(targets, fit=["y[1]", "y[2]"])
    drawn = problem.observe(np.ones((9000, 1)), np.zeros((9000, 3)), np.random.default_rng(1))

    whole = stats.multivariate_normal(outputs, total).logpdf(values)
    margin = stats.multivariate_normal(outputs[1:], total[1:, 1:]).logpdf(values[1:])
    assert log_likelihood(problem, outputs) == pytest.approx(whole)
    assert log_likelihood(part, outputs[1:]) == pytest.approx(margin)
    assert np.cov(drawn.T) == pytest.approx(total, abs=0.1)


def test_intervals_weights_and_discrepancy():
    problem = problem_of(
        {
            "a": {"value": 1, "low": -0.959964, "high": 2.959964, "weight": 0.5},
            "b": {"value": 2, "low": 1, "high": 4, "likelihood": "lognormal"},
            "c": {"value": 3, "se": 3, "discrepancy": 4},
            "d": {"value": 3, "se": 2, "df": 7, "likelihood": "student_t"},
            "unused": {"value": 3, "weight": 0},
        }
    )
    exact = stats.norm(0, 1).logpdf(1) / 2 + stats.lognorm(np.log(2) / 1.959964).logpdf(2)
    exact += stats.norm(0, 5).logpdf(3) + stats.t(7, 0, 2).logpdf(3)
    assert log_likelihood(problem, [0, 1, 0, 0, np.nan]) == pytest.approx(exact)
    assert "weight" in problem.likelihood.undrawable


@pytest.mark.parametrize(
    ("target", "output", "variance"),
    [
        ({"value": 100, "likelihood": "poisson", "discrepancy": 20}, 100, 100 + 400),
        ({"value": 500, "n": 1000, "likelihood": "binomial", "discrepancy": 0.05}, 0.5, 250 + 2500),
    ],
)
def test_a_discrepancy_adds_its_variance_to_a_count(target, output, variance):
    problem = problem_of({"y": target})
    expected = problem.expected(np.full((20_000, 1), output, dtype=float))
    drawn = problem.observe(np.ones((20_000, 1)), expected, np.random.default_rng(1))
    assert drawn.var() == pytest.approx(variance, rel=0.04)


def test_rounding_error_is_no_failure_but_a_wrong_scale_is():
    targets = {
        "all": {"value": 10, "n": 10, "likelihood": "binomial"},
        "none": {"value": 0, "likelihood": "poisson"},
        "some": {"value": 0, "n": 5, "dispersion": 2, "likelihood": "beta_binomial"},
    }
    problem = problem_of(targets)
    assert log_likelihood(problem, [1 + 3e-16, -1e-12, -1e-17]) == pytest.approx(0, abs=1e-9)
    assert -np.inf < log_likelihood(problem, [0, 0, 1]) < -1000
    with pytest.raises(calib.InputError, match=r"'all'.*binomial.*probability from 0 to 1"):
        calib.calibrate(
            lambda p: {"all": 10, "none": 0, "some": 0}, {"a": (0, 1)}, targets, strategy="random"
        )


@pytest.mark.parametrize(
    ("name", "limit"), [("negative_binomial", "poisson"), ("beta_binomial", "binomial")]
)
def test_a_vast_dispersion_gives_the_plain_family(name, limit):
    outputs = [0.01, 0.2, 0.9]
    exact = density(limit, outputs, None)(FAMILIES[name][0]).sum()
    assert log_likelihood(of_family(name, 1e13), outputs) == pytest.approx(exact, abs=1e-5)
    assert log_likelihood(of_family(name), outputs, 1e13) == pytest.approx(exact, abs=1e-5)
