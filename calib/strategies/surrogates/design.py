"""Chooses the runs of a wave from draws of where they are wanted."""

import numpy as np

from calib.arrays import Floats
from calib.strategies.surrogates.emulation import Emulation

_CANDIDATES_PER_RUN = 8
_MOST_CHOSEN = 100


def informative(
    rng: np.random.Generator, emulation: Emulation, points: Floats, count: int
) -> Floats:
    """`count` of these points, each in turn the one that the emulator would then know least."""
    points = rng.permutation(np.unique(points, axis=0))
    if count < 1:
        return points[:0]
    if len(points) <= count:
        return np.resize(points, (count, points.shape[1]))
    chosen = min(count, _MOST_CHOSEN)
    rest, points = points[: count - chosen], points[count - chosen :]
    points = points[: _CANDIDATES_PER_RUN * chosen]
    inputs, covariance = emulation.inputs(points), 1e-12 * np.eye(len(points))
    noise = 1e-12
    for each in emulation.groups:
        own = each.process.covariance(inputs)
        weight = len(each.columns) / max(own.diagonal().mean() + each.process.noise, 1e-300)
        covariance += weight * own
        noise += weight * each.process.noise
    left, factors, rows = covariance.diagonal().copy(), np.zeros((chosen, len(points))), []
    for turn in range(chosen):
        rows.append(row := int(left.argmax()))
        column = covariance[row] - factors[:turn, row] @ factors[:turn]
        factors[turn] = column / np.sqrt(max(left[row], 1e-9 * covariance[row, row], 0) + noise)
        left -= factors[turn] ** 2
        left[row] = -np.inf
    return np.vstack([points[rows], rest])
