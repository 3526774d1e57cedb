"""Whether one regression can serve all the accepted draws, and whether it did."""

import numpy as np

from calib.arrays import Floats, Ints
from calib.targets.distances import Distance

_FLANKS = (5, 10, 20, 40)
"""Draws on each side of a gap, whose spacing says how many the gap should have held."""
_BY_CHANCE = 0.01
_WIDE_GAP = 0.5
"""In standard deviations of the wider side. A narrower gap shows only where proposals were few."""
_LIGHTEST = 0.01
"""A lighter group is most often a tail that the sampler took a closer look at."""
_MOST_AXES = 3
_NEIGHBOURS = 5
_MOST_JUDGED = 1000
_MOST_FEATURES = 20
_LEFT_BY_TRIMMING = 0.75
"""Of normal noise's mean square, without the largest tenth: 0.62 for one target, 0.74 for two."""
_TOO_WIDE = 2.5
"""The variance, over the most that it should be, from draws that are twice as wide as is right."""


def separate_modes(scores: Floats, weights: Floats) -> list[Ints]:
    """The rows of each group that an empty gap parts from the rest.

    Gaps are sought along each parameter and the leading principal axes.

    >>> scores = np.random.default_rng(0).normal(np.repeat([0, 20], [70, 30]))[:, None]
    >>> [len(rows) for rows in separate_modes(scores, np.full(100, 0.01))]
    [70, 30]
    """
    standard = (scores - scores.mean(axis=0)) / (scores.std(axis=0) + 1e-300)
    axes = np.linalg.eigh(standard.T @ standard)[1][:, ::-1][:, :_MOST_AXES]
    least, sides = np.log(_BY_CHANCE / len(scores)), None
    for values in np.hstack([standard, standard @ axes]).T:
        line = np.unique(values)
        for count in (each for each in _FLANKS if len(line) >= 2 * each + 2):
            left, right = line[count : -count - 1], line[count + 1 : -count]
            flank = np.maximum(left - line[: -2 * count - 1], line[2 * count + 1 :] - right)
            # Within one mode, a gap is no emptier than the thinner of its flanks.
            chances = count * np.log(flank / (flank + right - left))
            if chances[gap := chances.argmin()] >= least:
                continue
            above = values > left[gap]
            if min(weights[above].sum(), weights[~above].sum()) < _LIGHTEST:
                continue
            if right[gap] - left[gap] > _WIDE_GAP * max(values[above].std(), values[~above].std()):
                least, sides = chances[gap], above
    if sides is None:
        return [np.arange(len(scores))]
    halves = np.flatnonzero(~sides), np.flatnonzero(sides)
    return [half[rows] for half in halves for rows in separate_modes(scores[half], weights[half])]


def wider_than_noise(distance: Distance, fresh: Floats, noise: Floats) -> bool:
    """Whether simulations at adjusted draws scatter far more than the right posterior's would.

    Those have at most twice the noise's variance: once from the draws, and once their own. That
    holds for the targets together and for each, which noisier ones may drown in the distance.
    """
    from scipy.special import fdtri

    residuals = distance.residuals(fresh)
    squares = np.square(residuals - np.median(residuals, axis=0))
    repeats = np.square(distance.residuals(distance.targets.values + noise)).mean(axis=0)

    def too_wide(squares: Floats, repeats: Floats) -> bool:
        # Rare, large outcomes may be among the fresh simulations and not among the fewer repeats.
        kept = np.sort(squares, axis=0)[: len(squares) - len(squares) // 10]
        chance = fdtri(len(fresh) - 1, len(noise), 1 - _BY_CHANCE / len(repeats))
        limits = 2 * repeats * max(chance, _TOO_WIDE) * _LEFT_BY_TRIMMING
        return bool(((limits > 0) & (limits < kept.mean(axis=0))).any())

    together = too_wide(squares.sum(axis=1, keepdims=True), repeats.sum(keepdims=True))
    return together or too_wide(squares, repeats)


def left_unexplained(scores: Floats, features: Floats) -> float:
    """The share of the outputs' variance that the draws still give away, in the worst direction.

    Once adjusted, a draw should say nothing of how its simulation missed. Its outputs are predicted
    from those of the nearest other draws.
    """
    from scipy.spatial import KDTree

    step = len(scores) // _MOST_JUDGED + 1
    scores, features = scores[::step], features[::step, :_MOST_FEATURES]
    if len(scores) <= 4 * _NEIGHBOURS:
        return 0.0
    scores = scores / (scores.std(axis=0) + 1e-300)
    centred, largest = np.linalg.qr(features - features.mean(axis=0))[0], 0.0
    # Among many parameters nothing is near, so each is also tried alone.
    for view in (scores, *scores.T[:, :, None]):
        nearest = KDTree(view).query(view, _NEIGHBOURS + 1)[1]
        others = nearest != np.arange(len(view))[:, None]
        guesses = (centred[nearest] * others[:, :, None]).sum(axis=1) / others.sum(axis=1)[:, None]
        shared = guesses.T @ centred
        largest = max(largest, float(np.linalg.eigvalsh(shared + shared.T)[-1] / 2))
    return largest
