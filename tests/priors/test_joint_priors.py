"""Vectors and joint priors as maps from unit coordinates, against closed forms and brute force."""

import itertools
import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from scipy.stats import qmc

from calib.config.planner import make_plan
from calib.errors import InputError

COVARIANCE = np.array([[1.0, 0.8, -0.3], [0.8, 4.0, 0.5], [-0.3, 0.5, 0.7]])
MEAN = np.array([1.0, -2.0, 0.0])


def space(constraints=(), free=None, **parameters):
    config = {"model": {"command": ["true"]}, "targets": {"y": 0}, "strategy": "random"}
    given = {"parameters": parameters, "constraints": list(constraints), "free": free}
    return make_plan(config | given).main.problem({}, {}).space


def cube(one, count=4096):
    return qmc.Sobol(len(one), rng=1).random(count)


def draws(one, count=4096):
    """Every parameter at evenly spread draws, none of which may be refused."""
    points = one.from_unit(cube(one, count))
    assert one.allowed(points).all()
    return one.complete(points)


def gap(values, cdf):
    return stats.kstest(values, cdf).statistic


@pytest.mark.parametrize(
    ("declared", "expected"),
    [
        ({"low": [0, 1], "high": 3}, [stats.uniform(0, 3), stats.uniform(1, 2)]),
        ({"prior": "gamma(2)", "size": 2}, [stats.gamma(2)] * 2),
        (stats.gamma([1, 5], scale=2), [stats.gamma(1, scale=2), stats.gamma(5, scale=2)]),
        ({"prior": "norm([0, 3], 2)"}, [stats.norm(0, 2), stats.norm(3, 2)]),
        (stats.Normal(mu=[0, 3], sigma=2), [stats.norm(0, 2), stats.norm(3, 2)]),
        ([stats.expon(), stats.poisson(3)], [stats.expon(), stats.poisson(3)]),
        ({"prior": "normal", "mean": [0, 3], "sd": 2}, [stats.norm(0, 2), stats.norm(3, 2)]),
        (
            {"index": ["a", "b"], "low": 0, "high": {"b": 5, "a": 1}},
            [stats.uniform(0, 1), stats.uniform(0, 5)],
        ),
    ],
)
def test_each_element_has_its_own_prior(declared, expected):
    unit = np.random.default_rng(0).random((50, 2))
    wanted = np.column_stack([each.ppf(unit[:, at]) for at, each in enumerate(expected)])

    np.testing.assert_allclose(space(x=declared).from_unit(unit), wanted, rtol=1e-9)


@pytest.mark.parametrize(
    "prior",
    [
        stats.dirichlet([0.5, 2, 7, 1]),
        stats.multivariate_normal(MEAN, COVARIANCE),
        stats.multivariate_t(MEAN, COVARIANCE, df=4),
        stats.gaussian_kde(np.random.default_rng(0).gamma(2, size=(2, 20))),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_the_map_has_the_jacobian_of_scipys_density(prior):
    one = space(x=prior)
    unit = 0.02 + 0.96 * cube(one, 16)
    points = one.from_unit(unit)
    values = one.complete(points)
    steps = 1e-6 * np.eye(len(one))
    slopes = [(one.from_unit(unit + step) - one.from_unit(unit - step)) / 2e-6 for step in steps]
    by_row = "multivariate" in type(prior).__name__
    expected = prior.logpdf(values if by_row else values.T)

    np.testing.assert_allclose(-np.linalg.slogdet(np.stack(slopes, 1))[1], expected, atol=1e-5)
    np.testing.assert_allclose(one.log_prior(points), expected, atol=1e-9)
    np.testing.assert_allclose(one.to_unit(points), unit, atol=1e-9)


@settings(max_examples=25)
@given(st.lists(st.floats(0.01, 500), min_size=2, max_size=8), st.integers(0, 99))
def test_shares_are_positive_and_sum_to_one_even_in_the_corners(alpha, seed):
    one = space(x=stats.dirichlet(alpha))
    unit = np.random.default_rng(seed).choice([0, 1e-9, 0.3, 0.9, 1], (40, len(one)))
    points = one.from_unit(unit)

    assert one.allowed(points).all() and (one.complete(points) > 0).all()
    np.testing.assert_allclose(one.complete(points).sum(axis=1), 1, atol=1e-14)


def test_held_members_condition_the_free_ones():
    shares = draws(space(x=stats.dirichlet([2, 3, 4]), **{"x[1]": 0.4}))
    normal = {"prior": stats.multivariate_normal(MEAN, COVARIANCE), "start": [3, -2, 0]}
    second = draws(space(x=normal, free=["x[1]", "x[2]"]))[:, 1]
    between = draws(
        space(x={"low": 0, "high": 1, "size": 4, "ordered": "increasing"}, **{"x[1]": 0.8})
    )

    assert gap(shares[:, 2] / 0.6, stats.beta(4, 2).cdf) < 0.01
    assert gap(second, stats.norm(-2 + 0.8 * 2, np.sqrt(4 - 0.64)).cdf) < 0.01
    assert gap((between[:, 2] - 0.8) / 0.2, stats.beta(1, 2).cdf) < 0.01


def test_bounds_cut_a_joint_prior_as_a_whole():
    prior = stats.multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]])
    drawn = space(x={"prior": prior, "low": [0, None]}).sample(np.random.default_rng(0), 20_000)

    assert drawn.mean(axis=0) == pytest.approx(np.sqrt(2 / np.pi) * np.array([1, 0.9]), abs=0.02)


@pytest.mark.parametrize("order", ["increasing", "decreasing"])
def test_identical_priors_in_order_are_order_statistics(order):
    values = draws(space(x={"prior": "gamma(0.5)", "size": 30, "ordered": order}))
    levels = stats.gamma(0.5).cdf(values if order == "increasing" else values[:, ::-1])

    assert max(gap(levels[:, k], stats.beta(k + 1, 30 - k).cdf) for k in range(30)) < 0.02


@pytest.mark.parametrize(
    "rules",
    [
        ["a < b < c < d < e < f"],
        ["f > e", "e >= d", "d > c and b <= c", "a < b"],
    ],
)
def test_a_chain_of_unlike_priors_is_their_exact_restriction(rules):
    """For exponential priors in order, the gaps are exponential in the sums of later rates."""
    rates = np.array([0.2, 5.0, 1.0, 3.0, 0.5, 9.0])
    one = space(rules, **{n: stats.expon(0, 1 / r) for n, r in zip("abcdef", rates, strict=True)})
    unit = cube(one, 512)
    later = np.cumsum(rates[::-1])[::-1]
    points = one.from_unit(unit)
    gaps = np.diff(points, axis=1, prepend=0)

    np.testing.assert_allclose(-np.expm1(-gaps * later), unit, atol=2e-4)
    expected = stats.expon.logpdf(gaps, scale=1 / later).sum(axis=1)
    np.testing.assert_allclose(one.log_prior(points), expected, atol=2e-3)
    np.testing.assert_allclose(one.to_unit(points), unit, atol=1e-9)


def test_priors_that_contradict_their_order_still_meet():
    values = draws(space(["a < b"], a=stats.norm(7, 1), b=stats.norm(0, 1)))

    assert gap(np.diff(values)[:, 0], stats.truncnorm(7 / 2**0.5, np.inf, -7, 2**0.5).cdf) < 0.01


@pytest.mark.parametrize("sign", ["<", "<="])
def test_integers_in_order_match_enumeration(sign):
    priors = dict(zip("abc", [stats.binom(9, p) for p in (0.8, 0.5, 0.2)], strict=True))
    sets = np.array(list(itertools.product(range(10), repeat=3)))
    masses = np.prod([each.pmf(sets[:, at]) for at, each in enumerate(priors.values())], axis=0)
    masses *= (np.diff(sets) >= (sign == "<")).all(axis=1)
    one = space([f"a {sign} b {sign} c"], **priors)
    values = draws(one)
    counts = np.bincount((values @ [100, 10, 1]).astype(int), minlength=1000)

    np.testing.assert_allclose(counts / len(values), masses / masses.sum(), atol=0.003)
    np.testing.assert_allclose(np.exp(one.log_prior(sets * 1.0)), masses / masses.sum(), atol=1e-9)
    np.testing.assert_array_equal(one.from_unit(one.to_unit(values)), values)


def test_an_order_that_branches_keeps_every_constraint():
    rules = ["a < b < c < d < e", "b < z"]
    drawn = space(rules, **dict.fromkeys("abcdez", (0, 1))).sample(np.random.default_rng(0), 20_000)
    # z is equally likely to stand in each of the four places above b.
    assert drawn[:, -1].mean() == pytest.approx(np.mean([3, 4, 5, 6]) / 7, abs=0.006)
    assert drawn[:, 0].mean() == pytest.approx(1 / 7, abs=0.004)


@settings(max_examples=25)
@given(st.lists(st.floats(-3, 3), min_size=2, max_size=7), st.booleans(), st.integers(0, 99))
def test_any_unit_point_is_in_order_and_within_bounds(lows, log, seed):
    bent = np.exp if log else np.asarray
    declared = {"low": bent(lows), "high": bent(np.add(lows, 7)), "log": log}
    one = space(x=declared | {"ordered": "increasing"})
    unit = np.random.default_rng(seed).choice([0, 1e-9, 0.3, 0.9, 1], (40, len(one)))

    assert one.allowed(np.vstack([one.start, one.from_unit(unit)])).all()


def test_a_constraint_that_many_draws_meet_leaves_the_map_alone():
    one = space(["a < b < c"], **dict.fromkeys("abc", (0, 1)))

    np.testing.assert_array_equal(one.from_unit(unit := cube(one, 16)), unit)


def test_elements_are_named_in_expressions_as_in_tables():
    rate = {"low": 0, "high": 1, "index": ["0-14", "working age", "65+", "all"]}
    one = space(["rate['0-14'] < rate[65+]"], rate=rate, twice="2 * rate[working age] + rate[all]")
    drawn = one.columns(one.sample(np.random.default_rng(0), 50))

    assert (drawn["rate[0-14]"] < drawn["rate[65+]"]).all()
    assert np.array_equal(drawn["twice"], 2 * drawn["rate[working age]"] + drawn["rate[all]"])


def test_until_ends_the_drawing_early():
    one = space(["abs(a - b) < 0.0001"], a=(0, 1), b=(0, 1))
    deadline = time.monotonic() + 0.1
    some = one.sample(np.random.default_rng(0), 10**6, until=lambda: time.monotonic() > deadline)

    assert 0 < len(some) < 10**6 and one.allowed(some).all()


def test_the_restricted_density_is_normalised():
    one = space(x={"low": 0, "high": 1, "size": 12, "ordered": "increasing"})

    assert one.log_prior(one.start[None])[0] == pytest.approx(special.gammaln(13), abs=1e-3)


@pytest.mark.parametrize(
    ("declared", "message"),
    [
        ({"x": {"low": [0, 0], "high": [1, 2, 3]}}, "high has 3 elements, but the vector has 2"),
        ({"x": {"prior": "dirichlet([1, 1])", "index": list("abc")}}, "prior has 2 elements"),
        ({"x": {"low": 0, "high": 1, "index": ["a", "a"]}}, "must all be different"),
        ({"x": {"low": 0, "high": {"a": 1, "c": 2}, "index": ["a", "b"]}}, "labels a, c"),
        ({"x": {"low": 0, "high": 1, "ordered": "increasing"}}, "needs a size or an index"),
        ({"x": {"low": [0, 2], "high": 1}}, r"parameters.x\[1\]: low .2. must be below"),
        ({"x": {"low": [2, 0], "high": [3, 1], "ordered": "increasing"}}, "meets the constraints"),
        ({"x": {"low": 0, "high": 3, "start": [2, 1], "ordered": "increasing"}}, "starts at 2"),
        ({"x": {"size": 2}}, r"x\[0\]: give low and high"),
        ({"x": {"prior": "dirichlet([1, 0])"}}, "wrong arguments"),
        ({"x": {"prior": "dirichlet([1, 1])", "start": [0.2, 0.3]}}, "sum to 0.5"),
        ({"x": {"prior": "dirichlet([1, 1])", "integer": True}}, "takes no integer"),
        ({"x": stats.dirichlet([1, 1, 1]), "free": ["x[0]"]}, "Free two or more of x"),
        ({"x": stats.dirichlet([1, 1, 1]), "x[0]": (0, 1)}, "only be given a fixed value"),
        ({"x": stats.dirichlet([1, 1, 1, 1]), "x[0]": 0.7, "x[1]": 0.6}, "sum to 1.3"),
        ({"x": stats.multivariate_normal([0, 0], np.ones((2, 2)), True)}, "singular"),
        ({"x": stats.norm(np.zeros((2, 2)))}, "one axis"),
        ({"x": {"low": 0, "high": 1, "index": ["old"]}, "x[odl]": 1}, r"Did you mean 'x\[old\]'"),
        ({"x": {"low": 0, "high": 1, "size": 2}, "y[0]": "2 * x"}, "whole vector"),
    ],
)
def test_a_bad_vector_is_named(declared, message):
    with pytest.raises(InputError, match=message):
        space(**declared)
