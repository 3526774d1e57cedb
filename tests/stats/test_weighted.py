import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from calib.stats.chains import chain_effective_sizes
from calib.stats.resampling import systematic_resample
from calib.stats.weighted import (
    effective_sample_size,
    weighted_covariance,
    weighted_mean,
    weighted_quantile,
    weighted_sd,
)

counts = st.lists(st.integers(0, 5), min_size=1, max_size=30).filter(any).map(np.array)
LEVELS = [0, 1 / 16, 0.25, 0.5, 15 / 16, 1]


@given(counts, st.sampled_from([1e-200, 0.1, 1e200]))
def test_a_weight_acts_like_that_many_copies(counts, scale):
    values = np.random.default_rng(len(counts)).normal(size=(len(counts), 3)).round(1)
    copies, weights = np.repeat(values, counts, axis=0), counts * scale
    expected = np.quantile(copies, LEVELS, axis=0, method="inverted_cdf")
    assert np.array_equal(weighted_quantile(values, weights, LEVELS), expected)
    assert np.array_equal(weighted_quantile(copies, np.ones(len(copies)), LEVELS), expected)
    assert np.allclose(weighted_mean(values, weights), copies.mean(axis=0))
    assert np.allclose(weighted_sd(values, weights), copies.std(axis=0))
    assert np.allclose(weighted_covariance(values, weights), np.cov(copies.T, ddof=0))
    assert effective_sample_size(weights) == pytest.approx(counts.sum() ** 2 / (counts**2).sum())


def test_quantiles_keep_the_other_axes_of_a_wide_sample():
    rng = np.random.default_rng(0)
    values, weights = rng.normal(size=(300, 2, 2000)), rng.random(300)
    expected = np.quantile(values, 0.3, axis=0, weights=weights, method="inverted_cdf")
    assert np.array_equal(weighted_quantile(values, weights, 0.3), expected)


def test_a_draw_without_weight_may_be_missing():
    values, weights = np.array([np.nan, 0.1, 0.1, 0.1]), np.array([0.0, 1, 1, 1])
    assert weighted_quantile(values, weights, 1) == 0.1
    assert weighted_sd(values, weights) == 0


@given(counts)
def test_copies_of_a_point_count_as_one_draw(counts):
    points = np.column_stack([np.zeros(len(counts)), np.arange(len(counts))])
    copies = np.repeat(points, counts, axis=0)
    assert effective_sample_size(np.ones(len(copies)), copies) == pytest.approx(
        effective_sample_size(counts.astype(float))
    )


@given(counts, st.integers(1, 100))
def test_resampling_rounds_the_expected_counts(counts, size):
    picked = systematic_resample(counts.astype(float), size, np.random.default_rng(size))
    found = np.bincount(picked, minlength=len(counts))
    assert np.abs(found - size * counts / counts.sum()).max() < 1


@pytest.mark.parametrize("correlation", [0, 0.5, 0.9])
def test_chains_match_the_closed_form_for_an_autoregression(correlation):
    series = lfilter([1], [1, -correlation], np.random.default_rng(1).normal(size=(20_000, 4)), 0)
    interleaved = np.tile(np.arange(4), 20_000)
    (size,) = chain_effective_sizes(np.exp(series).reshape(-1, 1), interleaved)
    assert size == pytest.approx(80_000 * (1 - correlation) / (1 + correlation), rel=0.1)


def test_chains_that_disagree_count_for_little():
    chains = np.repeat(np.arange(4), [500, 500, 501, 600])
    noise = np.random.default_rng(2).normal(size=len(chains))
    apart, stuck, constant = chain_effective_sizes(
        np.column_stack([noise + 10 * chains, chains, 0 * noise]), chains
    )
    assert apart < 10 and stuck < 10 and np.isnan(constant)
