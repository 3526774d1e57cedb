"""Draws rows of a weighted sample, so that fewer or equally weighted ones stand for it."""

import numpy as np

from calib.arrays import Floats, Ints


def systematic_resample(weights: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Systematic resampling (Kitagawa 1996, Journal of Computational and Graphical Statistics).

    Returns:
        `count` rows in ascending order. Each comes up its expected number of times, rounded.
    """
    cumulative = np.cumsum(weights)
    marks = (rng.random() + np.arange(count)) / count * cumulative[-1]
    positions = np.searchsorted(cumulative, marks, side="right")
    return np.asarray(np.minimum(positions, np.flatnonzero(weights)[-1]), dtype=np.int64)


def resample(rng: np.random.Generator, weights: Floats, count: int) -> Ints:
    """A systematic resample in random order, so that any part of it is a fair sample too."""
    return rng.permutation(systematic_resample(weights, count, rng))


def thin(rng: np.random.Generator, weights: Floats, count: float) -> tuple[Ints, Floats]:
    """Keep about `count` rows, and none twice (Fearnhead and Clifford 2003, JRSS B).

    Rows above a threshold are kept for certain, and the others in proportion to their weights.

    Returns:
        The rows, and the probability that each had of being kept. Divide their weights by it.

    >>> thin(np.random.default_rng(0), np.array([9.0, 1, 1, 1, 1]), 3)[1]
    array([1. , 0.5, 0.5])
    """
    # For each weight in rising order: the places that remain if all heavier rows are kept.
    places = count - np.arange(len(weights))[::-1]
    thresholds = np.cumsum(np.sort(weights))[places > 0] / places[places > 0]
    threshold = max(float(thresholds.min()), np.finfo(float).tiny)
    probabilities = np.minimum(weights, threshold) / threshold
    order = rng.permutation(len(weights))
    ticks = np.floor(np.append(0, np.cumsum(probabilities[order])) + rng.random())
    rows = np.sort(order[np.diff(ticks) > 0])
    return rows, probabilities[rows]
