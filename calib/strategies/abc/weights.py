"""Arithmetic on weighted samples."""

from typing import Any, TypeVar

import numpy as np

from calib.arrays import Floats, Ints
from calib.inference.particles import Accepted
from calib.problem.search import Posterior

FEWEST_DRAWS = 30
"""Below this effective sample size a posterior does not count as converged."""
LIKE_THE_PRIOR = "Most simulations were kept, so this is little more than the prior."

P = TypeVar("P", bound=Posterior)


def merged(posterior: P) -> tuple[P, Ints]:
    """One row per simulation, with the weights of its copies added; and each old row's new one."""
    totals = posterior.outputs.sum(axis=1, where=np.isfinite(posterior.outputs))
    keys = np.column_stack([posterior.points, posterior.distances, totals])
    _, first, rows = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    # NumPy 2.0.0 gives these an extra axis.
    rows = rows.ravel()
    if len(first) == len(keys):
        return posterior, np.arange(len(keys))
    weights = np.bincount(rows, posterior.weights).astype(float)
    points, outputs = posterior.points[first], posterior.outputs[first]
    kept: dict[str, Any] = (
        {"index": posterior.index[first]} if isinstance(posterior, Accepted) else {}
    )
    return type(posterior)(points, weights, outputs, posterior.distances[first], **kept), rows


def rows_to_keep(distances: Floats, sizes: Floats, wanted: float) -> int:
    """How many sorted distances give the effective size `wanted`, without splitting a tie.

    `sizes` is the running effective size. Where the last draws would cost a much wider tolerance,
    such as a whole tier of worse counts, as few as half will do.

    >>> rows_to_keep(np.array([0.0, 0, 0, 1, 1, 1, 1, 1]), np.arange(1.0, 9), 4)
    3
    """
    ends = np.flatnonzero(np.append(distances[1:] > distances[:-1], True))
    enough = np.flatnonzero(sizes[ends] >= wanted * (1 - 1e-9))
    ends = ends[: enough[0] + 1] if len(enough) else ends
    ends = ends[(sizes[ends] >= wanted / 2) | (ends == ends[-1])]
    worth = np.minimum(sizes[ends], wanted) / (distances[ends] - distances[0] + 1e-300) ** 0.25
    worth[-1] *= 1.05
    return int(ends[worth.argmax()]) + 1
