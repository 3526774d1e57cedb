"""Derivatives by finite differences, for functions that take many points at once.

A model is costly and runs in parallel, so all the points of one Jacobian go in one call. A model
may also fail, or have bounds, and then the difference is taken on the side that works.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from calib.arrays import Bools, Floats, Ints

BatchFunction = Callable[[Floats], Floats]
"""Maps points (axes: point, input) to values (axes: point, output). A failed point has no finite
value.
"""


@dataclass(frozen=True, eq=False)
class FiniteDifferences:
    """A function's values at two ends along each input's axis. One end may be the centre itself."""

    centre: Floats
    """The values at the point itself."""
    offsets: Floats
    """How far each end lies from the centre, with its sign. Axes: end, input."""
    ends: Floats
    """The values there, or the centre's at an end that failed. Axes: end, input, output."""
    sources: Ints
    """Which point each end is, counted over the function's calls, or -1 for the centre."""
    failed_side: Floats
    """For each input, the side on which the function failed (1 or -1), or else 0."""

    @property
    def measured(self) -> Bools:
        """Whether each input has two distinct ends, and so a slope."""
        return np.asarray(self.offsets[0] != self.offsets[1])

    @property
    def jacobian(self) -> Floats:
        """The slopes from end to end, or 0 where none was measured. Axes: output, input."""
        return _slopes(self.ends[0] - self.ends[1], self.offsets[0] - self.offsets[1])

    @property
    def steepest(self) -> Floats:
        """The larger absolute slope from the centre to either end. Axes: output, input.

        Unlike a central difference, this does not vanish at a turning point.
        """
        first, second = (_slopes(self.ends[end] - self.centre, self.offsets[end]) for end in (0, 1))
        return np.asarray(np.maximum(np.abs(first), np.abs(second)))


def jacobian(
    function: BatchFunction,
    point: Floats,
    steps: Floats | float,
    *,
    centre: Floats | None = None,
    low: Floats | float = -np.inf,
    high: Floats | float = np.inf,
    central: bool = False,
) -> Floats:
    """Estimate a Jacobian (axes: output, input). The arguments are those of `finite_differences`.

    >>> jacobian(np.square, np.array([1.0, 3.0]), 0.5, central=True).tolist()
    [[2.0, 0.0], [0.0, 6.0]]
    """
    return finite_differences(
        function, point, steps, centre=centre, low=low, high=high, central=central
    ).jacobian


def finite_differences(
    function: BatchFunction,
    point: Floats,
    steps: Floats | float,
    *,
    centre: Floats | None = None,
    low: Floats | float = -np.inf,
    high: Floats | float = np.inf,
    central: bool = False,
) -> FiniteDifferences:
    """Evaluate a function a step away from a point, along each axis.

    A one-sided step goes upwards, unless the bounds allow a longer one downwards. If the function
    fails there, a second call tries the other side.

    Args:
        function: The function to differentiate.
        point: Where to differentiate it.
        steps: The length of each input's step. A bound shortens it.
        centre: The function's values at `point`. If absent, they are part of the first call.
        low: The lower bounds of the inputs.
        high: Their upper bounds.
        central: Whether to step to both sides, which doubles the cost and squares the error.
    """
    count = len(point)
    up, down = np.minimum(steps, high - point), np.maximum(np.negative(steps), low - point)
    offsets = np.where(up >= -down, [up, down], [down, up])
    tried = np.array([np.full(count, True), np.full(count, central)])

    moves = np.vstack([np.diag(each) for each in (offsets if central else offsets[:1])])
    if centre is None:
        values = function(np.vstack([point + moves, point]))
        centre = values[-1]
    else:
        values = function(point + moves)
    ends, sources = np.tile(centre, (2, count, 1)).astype(float), np.full((2, count), -1)
    ends[tried], sources[tried] = values[: len(moves)], np.arange(len(moves))

    retry = ~np.isfinite(ends[0]).any(axis=1) & ~tried[1]
    if retry.any():
        ends[1, retry] = function(point + np.diag(offsets[1])[retry])
        tried[1, retry], sources[1, retry] = True, len(values) + np.arange(retry.sum())

    failed = tried & ~np.isfinite(ends).any(axis=2)
    ends[failed], sources[failed] = centre, -1
    failed_side = np.sign(np.where(failed[1], offsets[1], np.where(failed[0], offsets[0], 0.0)))
    offsets = np.where(sources >= 0, offsets, 0.0)
    return FiniteDifferences(centre, offsets, ends, sources, failed_side)


def hessian(function: Callable[[Floats], Floats], size: int) -> Floats:
    """Estimate a scalar function's Hessian at the origin, by central differences of unit length.

    It steps along each axis, and along one diagonal of each pair of axes.

    >>> hessian(lambda x: x[:, 0] ** 2 + 3 * x[:, 0] * x[:, 1], 2).tolist()
    [[2.0, 3.0], [3.0, 0.0]]
    """
    axes = np.eye(size)
    if not size:
        return axes
    centre = function(np.zeros((1, size)))[0]

    def second_differences(directions: Floats) -> Floats:
        both_sides = function(np.vstack([directions, -directions])).reshape(2, -1)
        return np.asarray(both_sides.sum(axis=0) - 2 * centre)

    diagonal = second_differences(axes)
    matrix = np.diag(diagonal)
    for row in range(1, size):
        mixed = (second_differences(axes[row] + axes[:row]) - diagonal[row] - diagonal[:row]) / 2
        matrix[row, :row] = matrix[:row, row] = mixed
    return matrix


def trust_region_step(slope: Floats, curvatures: Floats, radius: float) -> Floats:
    """The highest point of a concave quadratic within a radius of 0, by bisecting the damping.

    The quadratic is given along its principal axes.

    >>> trust_region_step(np.array([3.0, 0.0]), np.array([1.0, 1.0]), 2.0).round(3).tolist()
    [2.0, 0.0]
    """
    damping = max(math.sqrt(slope @ slope) / radius, 1e-100)
    low, high = 1e-12 * damping, damping
    for _ in range(20):
        damping = math.sqrt(low * high)
        too_long = np.square(slope / (curvatures + damping)).sum() > radius**2
        low, high = (damping, high) if too_long else (low, damping)
    return slope / (curvatures + high)


def _slopes(changes: Floats, lengths: Floats) -> Floats:
    """Divide each input's changes (axes: input, output) by its step, and transpose them."""
    return np.divide(changes.T, lengths, out=np.zeros(changes.T.shape), where=lengths != 0)
