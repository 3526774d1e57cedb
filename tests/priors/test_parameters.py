import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from calib.config.components import dump
from calib.config.parameters.declarations import Declaration
from calib.errors import InputError
from calib.priors.expressions import Expression
from calib.priors.space import Space
from calib.settings import parse


def space(constraints=(), **declared):
    parameters = [parse(Declaration, each).build(name, None) for name, each in declared.items()]
    return Space(parameters, constraints=[Expression(text) for text in constraints])


CONTINUOUS = [
    ((2, 5), stats.uniform(2, 3)),
    (stats.uniform(2, 3), stats.uniform(2, 3)),
    ({"low": 1e-12, "high": 1e9, "log": True}, stats.loguniform(1e-12, 1e9)),
    ({"prior": "gamma(2, scale=0.5)"}, stats.gamma(2, scale=0.5)),
    ({"prior": "norm(1, 2)", "low": 0}, stats.truncnorm(-0.5, np.inf, 1, 2)),
    (stats.Normal(mu=1, sigma=2), stats.norm(1, 2)),
]
DISCRETE = [
    ({"low": 1, "high": 4, "integer": True}, stats.randint(1, 5)),
    (range(-2, 3), stats.randint(-2, 3)),
    (stats.poisson(3), stats.poisson(3)),
    ({"prior": "randint(0, 10)", "low": 2, "high": 4}, stats.randint(2, 5)),
]


@pytest.mark.parametrize(("declared", "expected"), CONTINUOUS + DISCRETE)
def test_priors_agree_with_scipy(declared, expected):
    one = space(x=declared)
    unit = np.random.default_rng(0).random((200, 1))
    points = one.from_unit(unit)
    density = expected.logpmf if one.discrete[0] else expected.logpdf

    np.testing.assert_allclose(points, expected.ppf(unit), rtol=1e-9)
    np.testing.assert_allclose(one.log_prior(points), density(points[:, 0]), atol=1e-9)
    np.testing.assert_allclose(one.from_unit(one.to_unit(points)), points, rtol=1e-9)
    assert one.allowed(one.from_unit(np.array([[0.0], [1.0]]))).all()


@pytest.mark.parametrize("prior", [stats.gamma(np.float64(2), scale=0.5), stats.binom(5, 0.3)])
def test_a_scipy_prior_survives_being_written_to_a_config(prior):
    unit = np.linspace(0.05, 0.95, 9)[:, None]
    again = space(x=dump(parse(Declaration, prior)))

    np.testing.assert_array_equal(again.from_unit(unit), prior.ppf(unit))


@given(st.integers(0, 1000))
def test_draws_meet_constraints_and_derivations_in_any_order(seed):
    one = space(
        ["a < b", "kind != 'no' or d > 0.5"],
        d="c / 2",
        c="a + b",
        a=(0, 1),
        b=(0, 1),
        kind=["yes", "no"],
    )
    drawn = one.columns(one.sample(np.random.default_rng(seed), 50))

    assert (drawn["a"] < drawn["b"]).all() and np.array_equal(
        drawn["d"], (drawn["a"] + drawn["b"]) / 2
    )
    assert (drawn["d"][drawn["kind"] == "no"] > 0.5).all()


def test_constrained_draws_follow_the_conditional_prior():
    drawn = space(["a < b"], a=(0, 1), b=(0, 1)).sample(np.random.default_rng(1), 5000)

    assert stats.kstest(drawn[:, 0], stats.beta(1, 2).cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("declared", "message"),
    [
        ({"x": (2, 1)}, "parameters.x: low .2. must be below high"),
        ({"x": {"low": 1, "hihg": 2}}, "Did you mean 'high'"),
        ({"x": {"low": 1}}, "both low and high"),
        ({"x": {"low": 0, "high": 1, "log": True}}, "low above 0"),
        ({"x": {"low": 0.5, "high": 3, "integer": True}}, "whole numbers"),
        ({"x": {"low": 0, "high": 1, "start": 2}}, "start must be from 0 to 1"),
        ({"x": {"low": 0, "high": 1, "value": 2}}, "only one of"),
        ({"x": {"prior": "gama(2)"}}, "Did you mean 'gamma'"),
        ({"x": {"prior": "gamma()"}}, "gamma takes a, loc, scale"),
        ({"x": {"prior": "norm(0, -1)"}}, "invalid arguments"),
        ({"x": {"prior": "norm(__import__('os'))"}}, "cannot read the prior"),
        ({"x": stats.multivariate_normal([0, 0])}, "one variable"),
        ({"x": [1, 2, 3]}, "choices or one fixed value"),
        ({"x": {"choices": ["a", "a"]}}, "all different"),
        ({"x": "y + 1", "y": "x"}, "derived from each other"),
        ({"beta": (0, 1), "y": "2 * bta"}, "Did you mean 'beta'"),
        ({"x": (0, 1), "constraints": ["x + 1"]}, "must be a comparison"),
        ({"x": (0, 1), "constraints": ["x > 2"]}, "meets the constraints: x > 2"),
    ],
)
def test_a_bad_declaration_is_named(declared, message):
    with pytest.raises(InputError, match=message):
        space(**declared).sample(np.random.default_rng(0), 1)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').system('true')",
        "x.real",
        "[x for x in y]",
        "lambda: 1",
        "open('f')",
        "x(",
        "(" * 500,
        "exp(x, x)",
    ],
)
def test_an_expression_is_never_run_as_python(text):
    with pytest.raises(InputError):
        Expression(text)


def test_a_tower_of_powers_overflows_at_once():
    assert Expression("9 ** 9 ** 9 ** 9")({}) == np.inf


FORMULAS = st.recursive(
    st.sampled_from(["a", "b", "2.0", "0.5"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner)
        | st.builds("(({} > 0) + ({} > 0) - (a < b))".format, inner, inner)
        | st.builds("max({}, -{})".format, inner, inner)
        | st.builds("({} if a < {} <= b else 3.0)".format, inner, inner)
    ),
    max_leaves=8,
)


@given(FORMULAS, st.floats(-9, 9), st.floats(-9, 9))
def test_expressions_mean_what_python_means(text, a, b):
    assert Expression(text)({"a": a, "b": b}) == eval(text)
