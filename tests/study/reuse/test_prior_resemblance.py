"""Each family of tests catches a kind of sample that the other four let pass."""

import numpy as np
import pytest
from scipy import stats

from calib.priors.parameters import Parameter
from calib.priors.space import Space
from calib.priors.univariate import Uniform
from calib.study.reuse.prior_resemblance import resembles_prior

SQUARE = Space([Parameter(name, Uniform(0, 1)) for name in "ab"])


def uniform(count, seed=1):
    return np.random.default_rng(seed).random((count, 2))


def skewed():
    points = uniform(3000)
    points[:, 0] += 0.3 * points[:, 0] * (1 - points[:, 0])
    return points


def cut_off():
    return uniform(3000) * [0.99, 1]


def narrowed():
    points = uniform(3000)
    points[:, 0] = stats.beta(1.23, 1.23).ppf(points[:, 0])
    points[:2, 0] = 0, 1
    return points


def correlated():
    scores = stats.norm.ppf(uniform(3000))
    scores[:, 1] = 0.12 * scores[:, 0] + np.sqrt(1 - 0.12**2) * scores[:, 1]
    return stats.norm.cdf(scores)


def clustered():
    points = uniform(3000)
    points[:20] = 0.3 + 1e-4 * points[:20]
    return points


@pytest.mark.parametrize("sample", [skewed, cut_off, narrowed, correlated, clustered])
def test_a_slight_departure_from_the_prior_is_caught(sample):
    assert not resembles_prior(SQUARE, sample())


def test_true_draws_pass_if_there_are_enough_to_tell():
    assert all(resembles_prior(SQUARE, uniform(3000, seed)) for seed in range(1, 6))
    assert not resembles_prior(SQUARE, uniform(50))
