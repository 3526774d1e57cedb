import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from calib.stats.resampling import thin
from calib.stats.weighted import pareto_shape, running_effective_size


@given(st.lists(st.floats(-30, 30), min_size=1, max_size=30))
def test_running_effective_size_is_kishs(logs):
    weights = np.exp(logs)
    expected = np.cumsum(weights) ** 2 / np.cumsum(weights**2)
    assert running_effective_size(np.array(logs)) == pytest.approx(expected)


@pytest.mark.parametrize("shape", [0.0, 0.5, 1.0])
def test_the_shape_of_a_pareto_tail(shape):
    weights = stats.genpareto(shape).rvs(20_000, random_state=0)
    assert pareto_shape(np.sort(weights)[::-1][:2000]) == pytest.approx(shape, abs=0.1)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 49))
def test_thinning_keeps_the_total_weight_and_repeats_no_row(seed, count):
    rng = np.random.default_rng(seed)
    weights = rng.lognormal(0, 2, 50)
    rows, probabilities = thin(rng, weights, count)

    assert len(set(rows)) == len(rows) == count
    assert (weights[rows] / probabilities).sum() == pytest.approx(weights.sum())
