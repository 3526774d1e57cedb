import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from calib import InputError, risk

A, B = 2 / 7, 1 / 3


def close(expected):
    return pytest.approx(expected, abs=6e-7)


def test_dichotomous_examples():
    constant = risk.dichotomous_constant(0.2, 3)
    assert constant == close(0.285714)
    assert risk.adjusted_rate(0.01, [constant], [[3, 1]]) == pytest.approx(
        [0.0214286, 0.0071429], 1e-5
    )
    assert risk.dichotomous_constant(0.5, 2) == close(0.333333)


def test_categorical_example():
    assert risk.categorical_constant([0.2, 0.3, 0.5], [4, 2, 1]) == close(0.473684)
    by_stratum = risk.categorical_constant([[0.2, 0.8], [0.5, 0.5]], [[3, 1], [2, 1]])
    assert by_stratum == close([A, B])


def test_a_protective_factor_joins_the_union():
    protective = risk.dichotomous_constant(0.4, 0.5)
    assert protective == close(-0.25)
    assert risk.union(protective, A) == close(0.107143)


@pytest.mark.parametrize("exposure", [stats.norm(130, 15), stats.Normal(mu=130, sigma=15)])
@pytest.mark.parametrize(("floor", "expected"), [(True, 0.555531), (False, 0.547583)])
def test_continuous_example(exposure, floor, expected):
    curve = risk.LogLinear(1.5, tmred=(110, 120), scale=10, floor=floor)
    assert risk.continuous_constant(exposure, curve) == close(expected)


def test_independent_and_nested_examples():
    assert risk.union(A, B) == close(0.523810)
    joint, shares = [[3, 1, 1], [2, 2, 1]], [0.2, 0.3, 0.5]
    assert risk.exact_constant(joint, shares) == close(0.565217)
    assert risk.adjusted_rate(0.01, [A, B], joint) @ shares == pytest.approx(0.0109524, 1e-5)


def test_rate_to_probability():
    assert risk.to_probability(0.5, 30) == pytest.approx(0.0410959, abs=1e-7)
    assert risk.to_probability(0.5, 30, "exponential") == pytest.approx(0.0402629, abs=1e-7)
    with pytest.warns(UserWarning, match="clipped"):
        assert risk.to_probability(20, 30) == 1


@pytest.mark.parametrize(
    ("share", "relative_risk", "published", "computed"),
    [
        (0.274, 1.6, 14.1, 14.12),
        (0.317, 1.9, 22.2, 22.2),
        (0.4, 1.6, 19.4, 19.35),
        (0.132, 1.9, 10.6, 10.62),
    ],
)
def test_published_fractions_for_dementia(share, relative_risk, published, computed):
    """Livingston et al., Lancet 2020;396:413–446, table 1."""
    percent = 100 * risk.dichotomous_constant(share, relative_risk)
    assert (round(percent, 1), round(percent, 2)) == (published, computed)


def test_no_risks_and_zero_rates():
    assert (risk.union(), risk.adjusted_rate(0.01), risk.exact_constant([])) == (0, 0.01, 0)
    assert risk.adjusted_rate([0, 0.02], [[np.nan, 0.5]], [3]).tolist() == [0, 0.03]
    assert risk.exact_constant([[2, 3]], rates=[0, 0]) == 0


def test_a_tabulated_curve_against_quadrature():
    curve, exposure = risk.Tabulated([30, 0, 10], [8, 1, 2], tmred=(5, 15)), stats.gamma(3, scale=5)
    assert curve([-5, 5, 20, 99]).tolist() == [1, 1, 2.5, 4]
    assert risk.Tabulated([0, 10], [1, 2], tmred=10, floor=False)(5) == 0.75
    mean = integrate.quad(lambda x: curve(x) * exposure.pdf(x), 0, 300, points=[10, 30])[0]
    assert risk.continuous_constant(exposure, curve) == pytest.approx(1 - 1 / mean, abs=1e-9)
    assert risk.continuous_constant([0, 30], curve, weights=[2, 1]) == pytest.approx(0.5)


@given(st.floats(-6, 6), st.floats(-3, 3))
def test_the_integral_holds_at_any_scale(power, slope):
    sd = 10.0**power
    curve = risk.LogLinear(math.exp(slope), tmred=50 * sd, scale=sd, floor=False)
    constant = risk.continuous_constant(stats.norm(50 * sd, sd), curve)
    assert 1 / (1 - constant) == pytest.approx(math.exp(slope**2 / 2))


@given(st.integers(0, 9999), st.integers(1, 4), st.integers(1, 50))
def test_the_exact_constant_preserves_the_mean_rate(seed, risks, people):
    rng = np.random.default_rng(seed)
    relative_risks = np.exp(rng.normal(size=(risks, people)) + rng.normal(size=people))
    weights, rates = rng.random(people), rng.random(people) * (rng.random(people) < 0.8)
    constant = risk.exact_constant(pd.DataFrame(relative_risks.T), weights, rates)
    adjusted = risk.adjusted_rate(rates, [constant], list(relative_risks))
    assert adjusted @ weights == pytest.approx(rates @ weights)
    assert not adjusted[rates == 0].any()


@given(st.lists(st.tuples(st.floats(0, 1), st.floats(0.1, 10)), min_size=1, max_size=4))
def test_the_union_is_exact_for_independent_exposures(risks):
    cells = np.indices([2] * len(risks)).reshape(len(risks), -1)
    pairs = list(zip(cells, risks, strict=True))
    weights = np.prod([np.where(has, share, 1 - share) for has, (share, _) in pairs], axis=0)
    exact = risk.exact_constant([np.where(has, size, 1) for has, (_, size) in pairs], weights)
    joined = risk.union(*(risk.dichotomous_constant(*each) for each in risks))
    assert joined == pytest.approx(exact, abs=1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: risk.union(0.2, 1), "below 1"),
        (lambda: risk.adjusted_rate(0.1, [np.nan]), "finite"),
        (lambda: risk.adjusted_rate(-0.1), "0 or more"),
        (lambda: risk.dichotomous_constant(1.1, 2), "from 0 to 1"),
        (lambda: risk.dichotomous_constant(0.1, -2), "0 or more"),
        (lambda: risk.dichotomous_constant(1, 0), "mean relative risk"),
        (lambda: risk.categorical_constant([0.5, 0.4], [2, 1]), "sum to 0.9"),
        (lambda: risk.exact_constant(np.ones((5, 2))), "risks or people"),
        (lambda: risk.exact_constant([3, 1, 1]), "array for each risk"),
        (lambda: risk.continuous_constant(stats.lognorm(1), risk.LogLinear(2, 0)), "no usable"),
        (lambda: risk.continuous_constant(stats.poisson(3), risk.LogLinear(2, 0)), "continuous"),
    ],
)
def test_bad_numbers_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
