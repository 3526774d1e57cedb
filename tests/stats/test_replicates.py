import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from calib.stats.replicates import Replicates


@given(st.integers(0, 999), st.integers(1, 30))
def test_the_variance_is_that_within_the_groups_of_a_one_way_analysis(seed, count):
    rng = np.random.default_rng(seed)
    points = rng.integers(3, size=(count, 2)).astype(float)
    values = np.where(rng.random((count, 3)) < 0.2, np.nan, rng.normal(size=(count, 3)))
    by_point = pd.DataFrame(values).groupby([points[:, 0], points[:, 1]])
    freedom = (by_point.count() - 1).clip(lower=0)
    expected = (by_point.var().fillna(0) * freedom).sum() / freedom.sum().clip(lower=1)

    replicates = Replicates.at_points(points, values)
    first, second = replicates.pairs

    assert replicates.variance == pytest.approx(expected.to_numpy())
    assert (points[first] == points[second]).all() and len(first) == count - by_point.ngroups


def test_rounding_error_is_no_noise_and_without_a_repeat_nothing_is_known():
    values = np.array([[0.1 + 0.2, 5.0], [0.3, 5.0]])

    assert Replicates.in_blocks(values, 2).varies is False
    assert not Replicates.in_blocks(values, 2).sd.any()
    assert Replicates.in_blocks(values, 1).varies is None
    assert Replicates.at_points(values[:0], values[:0]).varies is None
    assert Replicates.paired(values, values + 1e-6).varies is True


def test_draws_of_the_noise_have_the_variance_of_one_run():
    first, second = np.random.default_rng(0).normal(np.arange(20_000)[:, None], 3, (2, 20_000, 1))

    assert Replicates.paired(first, second).noise_draws.std() == pytest.approx(3, rel=0.02)
