"""Weighted regressions on the accepted outputs, judged by leaving each draw out."""

from dataclasses import dataclass

import numpy as np

from calib.arrays import Floats
from calib.problem.problem import Problem
from calib.problem.search import Posterior
from calib.stats.resampling import resample
from calib.stats.weighted import effective_sample_size

_DRAWS_PER_FEATURE = 5
_MOST_DIRECTIONS = 200
_PENALTIES = (1e-6, 1.0, 10.0, 100.0, 1000.0, 1e12)
"""In draws. The last leaves the penalised features out."""


@dataclass(frozen=True, eq=False)
class Fitted:
    """Axes: draw, response."""

    at_targets: Floats
    left_out: Floats
    """Each draw's prediction from the others, so that overfitting cannot narrow the residuals."""


def output_features(problem: Problem, posterior: Posterior) -> Floats:
    """The outputs' leading principal components, with unit variance. Row 0 is the targets'."""
    weights = posterior.weights
    standard = np.vstack([problem.targets.values, posterior.outputs])
    # A user's distance may accept a simulation that lacks some values.
    standard[:, (problem.targets.weights == 0) | ~np.isfinite(standard).all(axis=0)] = 0
    mean, span = weights @ standard[1:], np.ptp(standard[1:], axis=0)
    # In place, since the outputs of a posterior may be most of a study's memory.
    standard -= mean
    spread = np.sqrt(np.einsum("d,dt,dt->t", weights, standard[1:], standard[1:]))
    varies = (span > 1e-12 * np.abs(mean)) & (spread > 0)
    most = min(int(effective_sample_size(weights) / _DRAWS_PER_FEATURE), _MOST_DIRECTIONS)
    if not varies.any() or not most:
        return np.empty((len(weights) + 1, 0))
    standard = standard if varies.all() else standard[:, varies]
    standard /= spread[varies]
    scaled = standard[1:] * np.sqrt(weights)[:, None]
    wide = scaled.shape[1] > len(scaled)
    variances, directions = _leading(scaled @ scaled.T if wide else scaled.T @ scaled, most)
    kept = np.flatnonzero(variances > 1e-10 * variances[-1])[::-1][:most]
    directions = directions[:, kept] / np.sqrt(variances[kept])
    if wide:
        directions = scaled.T @ directions / np.sqrt(variances[kept])
    return np.asarray(standard @ directions)


def _leading(gram: Floats, count: int) -> tuple[Floats, Floats]:
    """Ascending eigenvalues, among them the `count` largest, and their vectors."""
    if len(gram) <= _MOST_DIRECTIONS:
        return np.linalg.eigh(gram)
    from scipy.linalg import eigh

    # All of them would take several times the matrix's memory.
    values, vectors = eigh(
        gram.T, overwrite_a=True, subset_by_index=[len(gram) - count, len(gram) - 1]
    )
    return values, vectors


def curved_features(features: Floats, weights: Floats) -> Floats:
    """Squares of the features, and Gaussian bumps around some of the draws."""
    count = int(min(effective_sample_size(weights) / (2 * _DRAWS_PER_FEATURE), 60))
    centres = features[1:][resample(np.random.default_rng(0), weights, count)]
    gaps = np.square(features).sum(axis=1)[:, None] - 2 * features @ centres.T
    gaps += np.square(centres).sum(axis=1)
    curved = np.hstack([np.square(features[:, :count]), np.exp(-gaps / (2 * features.shape[1]))])
    curved -= weights @ curved[1:]
    return np.asarray(curved / np.sqrt(weights @ np.square(curved[1:]) + 1e-12))


def regress(
    responses: Floats, weights: Floats, plain: Floats, penalised: Floats | None = None
) -> Fitted:
    """Ridge regression, with the penalty that predicts each response best.

    Row 0 of the features is where to predict, and the other rows are the draws'.
    """
    blocks = [np.ones((len(plain), 1)), plain, plain[:, :0] if penalised is None else penalised]
    design = np.hstack(blocks)
    gram = (design[1:].T * weights) @ design[1:]
    shrunk = np.arange(design.shape[1]) > plain.shape[1]
    at_targets, left_out = np.zeros(responses.shape[1]), np.zeros(responses.shape)
    least = np.full(responses.shape[1], np.inf)
    for penalty in _PENALTIES if shrunk.any() else (0.0,):
        ridge = shrunk * penalty / effective_sample_size(weights) + 1e-12
        solved = np.linalg.solve(gram + np.diag(ridge), design[1:].T * weights)
        coefficients = solved @ responses
        leverages = np.minimum(np.einsum("nf,fn->n", design[1:], solved), 0.99)
        residuals = (responses - design[1:] @ coefficients) / (1 - leverages)[:, None]
        errors = weights @ np.square(residuals)
        better = errors < least
        least[better], at_targets[better] = errors[better], (design[0] @ coefficients)[better]
        left_out[:, better] = (responses - residuals)[:, better]
    return Fitted(at_targets, left_out)
