"""The probability that a run gives outputs, by kernel logistic regression.

The kernel is approximated by Nyström's method (Williams and Seeger 2001, NeurIPS). Its length and
the penalty are chosen by cross-validation.
"""

from dataclasses import dataclass

import numpy as np

from calib.arrays import Bools, Floats
from calib.inference.surrogate.gaussian_process import MaternKernel

_MOST_RUNS, _MOST_CENTRES = 2000, 80
_SCALES = (1.0, 4.0)
"""Multiples of the usual inverse length scale: one for a smooth edge, and one for patches."""
_PENALTIES = 10.0 ** np.arange(0, -10, -1.5)
"""The slightest gives an edge that is sharp even within a narrow posterior."""
_FOLDS, _STEPS = 4, 12
_PATTERN = 0.85
"""Failures follow a pattern if the classifier leaves less than this share of the log loss."""
_SUREST = 7.0
"""The most that one run can add to the log loss, so that no single surprise decides."""


@dataclass(frozen=True, eq=False)
class SuccessClassifier:
    """A fitted classifier, whose log odds are a weighted sum of kernels at the `centres`."""

    kernel: MaternKernel
    centres: Floats
    weights: Floats

    def log_chance(self, inputs: Floats) -> Floats:
        """The log probability of success, at inputs in the two forms of `InputScaling`."""
        odds = self.kernel.covariance(self.kernel.embed(inputs), self.centres) @ self.weights
        return np.asarray(-np.logaddexp(0, -odds))


def fit_success(
    first: MaternKernel, inputs: Floats, succeeded: Bools, pattern: float = _PATTERN
) -> SuccessClassifier | None:
    """Fit a classifier, or give None if the failures are too few or seem to come at random."""
    rows = np.linspace(0, len(succeeded) - 1, min(len(succeeded), _MOST_RUNS)).astype(int)
    # The folds then share the failures evenly.
    rows = rows[np.argsort(succeeded[rows], kind="stable")]
    inputs, succeeded, folds = inputs[:, rows], succeeded[rows], np.arange(len(rows)) % _FOLDS
    if np.count_nonzero(~succeeded) < 2 or not succeeded.any():
        return None
    share, found = succeeded.mean(), None
    least = -pattern * (share * np.log(share) + (1 - share) * np.log1p(-share))
    for kernel in map(first.scaled, _SCALES):
        coordinates = kernel.embed(inputs)
        centres = coordinates[:: -(-len(coordinates) // _MOST_CENTRES)]
        values, vectors = np.linalg.eigh(kernel.covariance(centres, centres))
        whiten = vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9])
        features = kernel.covariance(coordinates, centres) @ whiten
        weights, odds = np.zeros((_FOLDS, whiten.shape[1])), np.empty(len(rows))
        for penalty in _PENALTIES:
            for fold in range(_FOLDS):
                held = folds == fold
                weights[fold] = fit_logistic(
                    features[~held], succeeded[~held], penalty, weights[fold]
                )
                odds[held] = features[held] @ weights[fold]
            losses = np.logaddexp(0, np.where(succeeded, -odds, odds))
            if (loss := np.minimum(losses, _SUREST).mean()) < least:
                whole = fit_logistic(features, succeeded, penalty, weights.mean(axis=0))
                least, found = loss, SuccessClassifier(kernel, centres, whiten @ whole)
    return found


def fit_logistic(features: Floats, succeeded: Bools, penalty: float, weights: Floats) -> Floats:
    """Fit a ridge logistic regression by damped Newton steps, starting from these weights.

    Each classifier takes some sixty small fits, for which scikit-learn's solver is three times as
    slow.
    """
    from scipy.special import expit

    signs = np.where(succeeded, -1, 1)

    def cost(tried: Floats) -> float:
        return float(
            np.logaddexp(0, signs * (features @ tried)).sum() + penalty * tried @ tried / 2
        )

    now = cost(weights)
    for _ in range(_STEPS):
        chances = expit(features @ weights)
        curvature = (features.T * (chances * (1 - chances))) @ features
        slope = features.T @ (chances - succeeded) + penalty * weights
        step = np.linalg.solve(curvature + penalty * np.eye(len(weights)), slope)
        tries = (weights - step / 2**halvings for halvings in range(20))
        weights = next((each for each in tries if cost(each) < now), weights)
        before, now = now, cost(weights)
        if before - now < 1e-3 * now:
            break
    return weights
