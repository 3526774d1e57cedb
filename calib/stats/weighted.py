"""Summaries of a weighted sample. Draws run along axis 0, and weights need not sum to 1."""

import math

import numpy as np
from numpy.typing import ArrayLike

from calib.arrays import Floats

_SORTED_AT_ONCE = 1_000_000
"""The most values that one call to sort takes, which bounds the memory for quantiles."""
# Lets a cumulative weight that is short of a probability by rounding alone reach it.
_ROUNDING = 1e-10


_FEWEST_IN_A_TAIL = 5
"""A Pareto distribution is not fitted to fewer distinct weights than these."""


def weighted_quantile(values: Floats, weights: Floats, probabilities: ArrayLike) -> Floats:
    """The smallest values whose cumulative weight reaches each probability.

    Nothing is interpolated, so integers stay integers. The probabilities' axes come first.

    >>> weighted_quantile(np.array([3.0, 1.0, 2.0]), np.array([8.0, 1.0, 1.0]), [0.05, 0.5])
    array([1., 3.])
    """
    levels = np.asarray(probabilities, dtype=float)
    values, shares = _with_weight(values, weights)
    columns = values.reshape(len(values), -1).T
    reach = levels.ravel() - _ROUNDING
    if shares.min() == shares.max():
        ranks = np.clip(np.ceil(reach * len(shares)).astype(np.int64) - 1, 0, len(shares) - 1)
    else:
        ranks = None
    found = np.empty((levels.size, len(columns)))
    width = max(1, _SORTED_AT_ONCE // len(values))
    for first in range(0, len(columns), width):
        block = np.ascontiguousarray(columns[first : first + width])
        if ranks is not None:
            found[:, first : first + width] = np.sort(block, axis=1)[:, ranks].T
            continue
        order = np.argsort(block, axis=1)
        cumulative, rows = np.cumsum(shares[order], axis=1), np.arange(len(block))
        for row, level in enumerate(reach):
            below = (cumulative[:, :-1] < level).sum(axis=1)
            found[row, first : first + width] = block[rows, order[rows, below]]
    return found.reshape(levels.shape + values.shape[1:])


def weighted_mean(values: Floats, weights: Floats) -> Floats:
    """The mean of each column. A draw without weight may have missing values."""
    values, shares = _with_weight(values, weights)
    return np.asarray(np.einsum("d,d...->...", shares, values))


def weighted_sd(values: Floats, weights: Floats) -> Floats:
    """The standard deviation of the weighted sample itself, with no correction for its size."""
    values, shares = _with_weight(values, weights)
    # Measured from one draw, a constant column has a spread of exactly 0.
    deviations = values - values[0]
    deviations = deviations - weighted_mean(deviations, shares)
    return np.asarray(np.sqrt(weighted_mean(deviations * deviations, shares)))


def weighted_covariance(values: Floats, weights: Floats) -> Floats:
    """The covariance of the columns, with no correction for the sample's size."""
    values, shares = _with_weight(values, weights)
    deviations = values - values[0]
    deviations = (deviations - weighted_mean(deviations, shares)) * np.sqrt(shares)[:, None]
    return np.asarray(deviations.T @ deviations)


def effective_sample_size(weights: Floats, points: Floats | None = None) -> float:
    """The number of equally weighted draws that would be as precise as these (Kish 1965).

    With `points`, equal rows are taken for copies of one draw, which has their total weight.

    >>> effective_sample_size(np.ones(4), np.array([[1.0], [1.0], [2.0], [2.0]]))
    2.0
    """
    if not len(weights):
        return 0.0
    shares = weights / weights.max()
    if points is not None and points.shape[1]:
        rows = np.ascontiguousarray(points).view(f"V{points.itemsize * points.shape[1]}").ravel()
        if len(np.unique(points[:, 0])) < len(points):
            shares = np.bincount(np.unique(rows, return_inverse=True)[1], shares)
    return float(shares.sum() ** 2 / np.square(shares).sum())


def _with_weight(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    counted = weights > 0
    if not counted.all():
        values, weights = values[counted], weights[counted]
    return values, weights / weights.sum()


def normalised(log_weights: Floats) -> Floats:
    """Turn log weights into weights that sum to 1. At least one must be finite."""
    weights = np.exp(log_weights - log_weights.max())
    return np.asarray(weights / weights.sum())


def running_effective_size(log_weights: Floats) -> Floats:
    """The effective sample size of the first draw, of the first two, and so on."""
    first = np.logaddexp.accumulate(log_weights)
    return np.asarray(np.exp(2 * first - np.logaddexp.accumulate(2 * log_weights)))


def pareto_shape(heaviest: Floats) -> float:
    """Pareto k̂, the shape of the tail of importance weights (Vehtari et al. 2024, JMLR).

    The generalised Pareto distribution is fitted as by Zhang and Stephens (2009, Technometrics).

    Args:
        heaviest: The largest weights in falling order. The last is where the tail begins.

    Returns:
        The shape, or NaN if too few of the weights differ.
    """
    excess = (heaviest[:-1] - heaviest[-1])[::-1]
    excess = excess[excess > 1e-12 * heaviest[0]]
    if (count := len(excess)) < _FEWEST_IN_A_TAIL:
        return math.nan
    # The profile likelihood is averaged over a grid of the paper's parameter θ.
    steps = np.arange(1, 31 + int(math.sqrt(count)))
    quartile = excess[int(count / 4 + 0.5) - 1]
    thetas = 1 / excess[-1] + (1 - np.sqrt(len(steps) / (steps - 0.5))) / (3 * quartile)
    thetas = thetas[thetas != 0]
    shapes = np.log1p(-thetas[:, None] * excess).mean(axis=1)
    theta = thetas @ normalised(count * (np.log(-thetas / shapes) - shapes - 1))
    shape = np.log1p(-theta * excess).mean()
    # Vehtari et al. shrink the estimate towards 0.5, with the weight of ten draws.
    return float((count * shape + 5) / (count + 10))
