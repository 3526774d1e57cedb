"""The chance that a run gives outputs, by kernel logistic regression."""

from dataclasses import dataclass

import numpy as np

from calib.arrays import Bools, Floats
from calib.strategies.surrogates.kernel import Kernel

_MOST_RUNS, _MOST_CENTRES = 2000, 80
_SCALES = (1.0, 4.0)
"""Of the usual inverse length: for one smooth edge, and for patches."""
_PENALTIES = 10.0 ** np.arange(0, -10, -1.5)
"""The slightest gives an edge that is sharp even within a narrow posterior."""
_FOLDS, _STEPS = 4, 12
_PATTERN = 0.85
"""Failures follow a pattern if it leaves less than this share of the log loss."""
_SUREST = 7.0
"""The most that one run can add to that loss."""


@dataclass(frozen=True, eq=False)
class Success:
    kernel: Kernel
    centres: Floats
    weights: Floats

    def log_chance(self, inputs: Floats) -> Floats:
        odds = self.kernel.between(self.kernel.place(inputs), self.centres) @ self.weights
        return np.asarray(-np.logaddexp(0, -odds))


def learn_success(
    first: Kernel, inputs: Floats, succeeded: Bools, pattern: float = _PATTERN
) -> Success | None:
    """None if the failures are too few, or seem to come at random."""
    rows = np.linspace(0, len(succeeded) - 1, min(len(succeeded), _MOST_RUNS)).astype(int)
    # The folds then share the failures evenly.
    rows = rows[np.argsort(succeeded[rows], kind="stable")]
    inputs, succeeded, folds = inputs[:, rows], succeeded[rows], np.arange(len(rows)) % _FOLDS
    if np.count_nonzero(~succeeded) < 2 or not succeeded.any():
        return None
    share, found = succeeded.mean(), None
    least = -pattern * (share * np.log(share) + (1 - share) * np.log1p(-share))
    for kernel in map(first.scaled, _SCALES):
        places = kernel.place(inputs)
        centres = places[:: -(-len(places) // _MOST_CENTRES)]
        values, vectors = np.linalg.eigh(kernel.between(centres, centres))
        whiten = vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9])
        features = kernel.between(places, centres) @ whiten
        weights, odds = np.zeros((_FOLDS, whiten.shape[1])), np.empty(len(rows))
        for penalty in _PENALTIES:
            for fold in range(_FOLDS):
                held = folds == fold
                weights[fold] = _fit(features[~held], succeeded[~held], penalty, weights[fold])
                odds[held] = features[held] @ weights[fold]
            losses = np.logaddexp(0, np.where(succeeded, -odds, odds))
            if (loss := np.minimum(losses, _SUREST).mean()) < least:
                whole = _fit(features, succeeded, penalty, weights.mean(axis=0))
                least, found = loss, Success(kernel, centres, whiten @ whole)
    return found


def _fit(features: Floats, succeeded: Bools, penalty: float, weights: Floats) -> Floats:
    """By Newton's method, from these weights."""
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
