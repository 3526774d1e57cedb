"""Coordinates in which every parameter has about the same range."""

import numpy as np

from calib.arrays import Floats
from calib.problem.space import Space

_SECTIONS = np.linspace(0, 1, 17)
_LARGEST_EXPONENT = 700.0


class Coordinates:
    """Logarithms where a parameter asks for them, in units of the middle 80% of its prior."""

    def __init__(self, space: Space, rng: np.random.Generator) -> None:
        self.space = space
        self.log = space.log & (space.low >= 0) & ~(space.discrete & (space.low < 1))
        ends = space.from_unit(np.repeat([[0.1], [0.9]], len(space), axis=1))
        spread = np.diff(self._bent(ends), axis=0)[0]
        self.scale: Floats = np.where(np.isfinite(spread) & (spread > 0), spread, 1.0)
        self.low, self.high = self.of(space.low), self.of(space.high)
        rules = [*space.constraints, *(each.expression for each in space.derived)]
        named = {name for rule in rules if rule for name in rule.names}
        self._ruled = np.array([name in named for name in space.names], dtype=bool)
        self._anchors = self._well_inside(rng) if self._ruled.any() else space.start[None]

    def of(self, points: Floats) -> Floats:
        return self._bent(points) / self.scale

    def moved(self, point: Floats, moves: Floats) -> Floats:
        """The points at these moves from `point`, kept within the bounds."""
        change = moves * self.scale
        with np.errstate(over="ignore"):
            factor = np.exp(np.clip(change, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
            points = np.where(self.log, point * factor, point + change)
        return self.space.snap(np.clip(points, self.space.low, self.space.high))

    def permitted(self, points: Floats, held: int | None = None) -> Floats:
        """The points, with any that breaks a constraint drawn back to the constraint's edge.

        The loss then varies along the edge, so a search slides there instead of sticking.
        """
        if not self._ruled.any():
            return points
        points, movable = points.copy(), self._ruled & (np.arange(len(self.space)) != held)
        for row in np.flatnonzero(~self.space.allowed(points)):
            anchors = np.where(movable, self._anchors, points[row])
            inner, outer = anchors[self.space.allowed(anchors).argmax()], points[row].copy()
            for _ in range(13):
                line = self.space.snap(inner + _SECTIONS[:-1, None] * (outer - inner))
                if not len(allowed := np.flatnonzero(self.space.allowed(line))):
                    break
                last = allowed[-1]
                edge = line[last]
                inner, outer = inner + _SECTIONS[[last, last + 1], None] * (outer - inner)
                points[row] = edge
        return points

    def _bent(self, points: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.log, np.log(points), points)

    def _well_inside(self, rng: np.random.Generator) -> Floats:
        """Points to draw back towards, the most central first."""
        draws = self.space.sample(rng, 128)
        return np.vstack([self.space.snap(np.median(draws, axis=0, keepdims=True)), draws])
