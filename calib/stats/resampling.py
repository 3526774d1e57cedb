"""Resampling of weighted samples."""

import numpy as np

from calib.arrays import Floats, Ints


def systematic_resample(weights: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Ascending positions of `count` draws. Each comes up its expected number of times, rounded."""
    cumulative = np.cumsum(weights)
    marks = (rng.random() + np.arange(count)) / count * cumulative[-1]
    positions = np.searchsorted(cumulative, marks, side="right")
    return np.asarray(np.minimum(positions, np.flatnonzero(weights)[-1]), dtype=np.int64)


def resample(rng: np.random.Generator, weights: Floats, count: int) -> Ints:
    """Rows drawn in proportion to their weights, with as few repeats as possible, shuffled."""
    return rng.permutation(systematic_resample(weights, count, rng))


def thin(rng: np.random.Generator, worth: Floats, count: float) -> tuple[Ints, Floats]:
    """About `count` rows, none twice, and the chance that each had (Fearnhead and Clifford 2003).

    >>> thin(np.random.default_rng(0), np.array([9.0, 1, 1, 1, 1]), 3)[1]
    array([1. , 0.5, 0.5])
    """
    rising = np.sort(worth)
    room = count - np.arange(len(worth))[::-1]
    levels = np.cumsum(rising)[room > 0] / room[room > 0]
    level = max(float(levels.min()), np.finfo(float).tiny)
    chances = np.minimum(worth, level) / level
    order = rng.permutation(len(worth))
    ticks = np.floor(np.append(0, np.cumsum(chances[order])) + rng.random())
    rows = np.sort(order[np.diff(ticks) > 0])
    return rows, chances[rows]
