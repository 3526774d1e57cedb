"""Weighted ridge regression (Hoerl and Kennard 1970, Technometrics), with cross-validation.

Both functions choose a penalty for each response, and predict each row from the other rows, which
scikit-learn's `RidgeCV` does not give. Overfitting then cannot narrow the residuals.
"""

from typing import NamedTuple

import numpy as np

from calib.arrays import Floats, Ints
from calib.stats.weighted import effective_sample_size

_PENALTIES_IN_DRAWS = (1e-6, 1.0, 10.0, 100.0, 1000.0, 1e12)
"""The penalties for `ridge_leave_one_out`. The last leaves the penalised features out."""
_PENALTIES_IN_VARIANCES = 10.0 ** np.arange(-5, 2.5, 0.5)
"""The penalties for `ridge_k_fold`, whose features have a variance of about 1."""
_MOST_LEVERAGE = 0.99


class Predictions(NamedTuple):
    """What a cross-validated regression predicts."""

    held_out: Floats
    """Each row's responses, predicted without that row. Axes: row, response."""
    new: Floats
    """The responses at the new point."""


def ridge_leave_one_out(
    features: Floats, responses: Floats, weights: Floats, new: Floats, unpenalised: int
) -> Predictions:
    """Cross-validate by leaving out one row at a time, which the hat matrix gives at no cost.

    Args:
        features: Axes: row, feature. An intercept is added.
        responses: Axes: row, response.
        weights: One for each row. They sum to 1.
        new: The features of the point at which to predict.
        unpenalised: How many of the first features get no penalty.
    """
    design = np.column_stack([np.ones(len(features)), features])
    gram = (design.T * weights) @ design
    penalised = np.arange(design.shape[1]) > unpenalised
    best = Predictions(np.zeros(responses.shape), np.zeros(responses.shape[1]))
    least = np.full(responses.shape[1], np.inf)
    for penalty in _PENALTIES_IN_DRAWS if penalised.any() else (0.0,):
        ridge = np.where(penalised, penalty / effective_sample_size(weights), 0) + 1e-12
        solved = np.linalg.solve(gram + np.diag(ridge), design.T * weights)
        coefficients = solved @ responses
        leverages = np.minimum(np.einsum("nf,fn->n", design, solved), _MOST_LEVERAGE)
        residuals = (responses - design @ coefficients) / (1 - leverages)[:, None]
        errors = weights @ np.square(residuals)
        better = errors < least
        least[better] = errors[better]
        best.held_out[:, better] = (responses - residuals)[:, better]
        best.new[better] = (np.append(1, new) @ coefficients)[better]
    return best


def ridge_k_fold(
    features: Floats, responses: Floats, weights: Floats, new: Floats, folds: Ints, count: int
) -> Predictions:
    """Cross-validate by folds, and predict the new point by the mean of the folds' regressions.

    The arguments are as for `ridge_leave_one_out`, but the weights need not sum to 1. `folds`
    gives each row's fold, of which there are `count`.
    """
    level, centre = np.average(responses, 0, weights), np.average(features, 0, weights)
    design, roots = features - centre, np.sqrt(weights)[:, None]
    scaled, scaled_responses = design * roots, (responses - level) * roots
    gram, products = scaled.T @ scaled, scaled.T @ scaled_responses
    penalties = weights.sum() * _PENALTIES_IN_VARIANCES[:, None, None]
    # Axes: penalty, row, response. The last row is the new point.
    predicted = np.zeros((len(penalties), len(features) + 1, responses.shape[1]))
    for fold in range(count):
        held = np.flatnonzero(folds == fold)
        eigenvalues, axes = np.linalg.eigh(gram - scaled[held].T @ scaled[held])
        along = axes.T @ (products - scaled[held].T @ scaled_responses[held])
        slopes = along / (eigenvalues[:, None] + penalties)
        predicted[:, held] = design[held] @ axes @ slopes
        predicted[:, -1] += (new - centre) @ axes @ slopes / count
    errors = np.einsum("r,prw->pw", weights, np.square(predicted[:, :-1] + level - responses))
    best = predicted[errors.argmin(axis=0), :, np.arange(responses.shape[1])].T + level
    return Predictions(best[:-1], best[-1])
