"""The test of two weighted samples, against samples whose laws are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from calib.stats.two_sample import Sample, clearest_difference, kolmogorov_distance

ORDERED = np.zeros(2, dtype=bool)


def even(values, further_variance=0.0):
    return Sample(values, np.full(len(values), 1 / len(values)), further_variance)


def importance_sample(rng, count):
    """A standard normal in two dimensions, by weights on a wider and shifted proposal."""
    values = rng.normal(0.5, 1.8, (count, 2))
    weights = (stats.norm.pdf(values) / stats.norm.pdf(values, 0.5, 1.8)).prod(axis=1)
    return Sample(values, weights / weights.sum())


def test_samples_of_one_law_differ_no_more_often_than_the_level_allows():
    rng = np.random.default_rng(1)
    pairs = ((importance_sample(rng, 300), even(rng.normal(size=(80, 2)))) for _ in range(150))

    assert sum(bool(clearest_difference(*pair, ORDERED, 0.05)) for pair in pairs) <= 8


@pytest.mark.parametrize(
    ("change", "kinds"),
    [
        (lambda x: x + np.array([0.3, 0]), {"location", "mass"}),
        (lambda x: x * [1.4, 1], {"spread"}),
        (lambda x: x @ np.linalg.cholesky([[1, 0.4], [0.4, 1]]).T, {"dependence"}),
        (lambda x: x + 30 * (np.arange(len(x)) < 100)[:, None] * [1, 0], {"mass"}),
    ],
    ids=["mean", "spread", "correlation", "a small mode"],
)
def test_each_kind_of_difference_is_found(change, kinds):
    first, second = np.random.default_rng(2).normal(size=(2, 2000, 2))
    found = clearest_difference(even(first), even(change(second)), ORDERED, 1e-3)

    assert found.kind in kinds and found.columns[0] == 0


def test_the_share_of_a_choice_is_tested():
    first, second = (even(np.repeat([0.0, 1, 2], n)[:, None]) for n in ([200] * 3, [150, 300, 150]))
    found = clearest_difference(first, second, np.array([True]), 1e-3)

    assert found.threshold == 1 and found.means == pytest.approx((1 / 3, 1 / 2))


def test_a_negligible_difference_and_one_within_a_stated_error_are_let_pass():
    values = np.random.default_rng(3).normal(size=(40_000, 2))

    assert not clearest_difference(even(values), even(values + 0.07), ORDERED, 1e-3)
    assert not clearest_difference(even(values), even(values + 0.3, 0.15**2), ORDERED, 1e-3)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@given(*[st.lists(st.integers(-5, 5), min_size=1, max_size=20)] * 2)
def test_the_distance_is_that_of_kolmogorov_and_smirnov(first, second):
    samples = (even(np.array(each, dtype=float)[:, None]) for each in (first, second))
    expected = stats.ks_2samp(first, second, method="asymp").statistic

    assert kolmogorov_distance(*samples, np.array([False])) == pytest.approx(expected)
