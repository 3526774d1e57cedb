"""The linear regression with normal errors from which each network starts."""

import numpy as np

from calib.arrays import Bools, Floats

_LEAST_VARIANCE = 0.01
"""In units of an output's noise. A member's own runs may all have had the same count."""
_SPARE_RUNS = 2
"""Imagined ones without correlations, so that the covariance always has an inverse."""


def regress(inputs: Floats, values: Floats, used: Bools, weights: Floats) -> tuple[Floats, Floats]:
    """The slopes, with the intercepts last; and the triangular matrix that whitens the errors.

    Slopes and correlations shrink by their standard errors, so that most that are 0 come out so.
    """
    count, size = weights.sum(), inputs.shape[1]
    centre, level = (np.average(each, 0, weights) for each in (inputs, values))
    design, aims = (
        (each - mean) * np.sqrt(weights)[:, None]
        for each, mean in ((inputs, centre), (values, level))
    )
    variances, axes = np.linalg.eigh(design.T @ design)
    halves = (axes / np.sqrt(variances + 1e-6)) @ axes.T
    scores = halves @ design.T @ aims
    misses = aims - design @ halves @ scores
    covariance = misses.T @ misses / max(count - size - 1, count / 4)
    apart = np.diag(np.where(used, covariance.diagonal() + _LEAST_VARIANCE, 1))
    root = np.linalg.cholesky(covariance + (apart - covariance) * min(_SPARE_RUNS / count, 1))
    slopes = halves @ _shrunk(np.linalg.solve(root, scores.T)).T @ root.T
    errors = root.diagonal()[:, None] / np.sqrt(count)
    root = np.tril(errors * _shrunk(root / errors), -1) + np.diag(root.diagonal())
    return np.vstack([slopes, level - centre @ slopes]), np.linalg.inv(root)


def _shrunk(scores: Floats) -> Floats:
    """Breiman's garrote, for estimates in units of their standard errors."""
    return np.asarray(scores * np.maximum(1 - 1 / (scores**2 + 1e-300), 0))
