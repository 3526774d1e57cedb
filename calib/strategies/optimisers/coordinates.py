"""Coordinates in which every parameter has about the same range, and every limit is a bound."""

from typing import NamedTuple

import numpy as np

from calib.arrays import Bools, Floats
from calib.priors.space import Space

_LARGEST_EXPONENT = 700.0
"""The exponential of a larger number would overflow."""
_SECTIONS = np.linspace(0, 1, 17)
_SECTION_ROUNDS = 13
"""Each round finds a constraint's edge to 4 more bits, so 13 reach the 52 of double precision."""
_INTERIOR_DRAWS = 128


class _TiedParameter(NamedTuple):
    """A share or an ordered value, whose limits depend on the parameters before it."""

    column: int
    earlier: Bools
    """The tied parameters that come before it."""
    unit: float


class Coordinates:
    """Measures each parameter in units of the middle 80% of its prior, in logarithms if it asks.

    A share or an ordered value is measured between the limits that those before it leave. Its
    limits are then plain bounds, along which a method can slide.
    """

    def __init__(self, space: Space, rng: np.random.Generator) -> None:
        self.space = space
        self.log = space.log & (space.low >= 0) & ~(space.discrete & (space.low < 1))
        deciles = np.array([prior.quantile(np.array([0.1, 0.9])) for prior in space.priors]).T
        self.scale: Floats = _or_one(np.diff(self._to_log_scale(deciles), axis=0)[0])
        self.low = self._to_log_scale(space.low) / self.scale
        self.high = self._to_log_scale(space.high) / self.scale
        self.tied = space.constraint_transform.tied
        """Which parameters are shares or ordered values."""
        self._constrained = space.constrained
        self._interior = space.start[None]
        if self._constrained.any():
            self._interior = self._interior_points(rng)
        self._tied_in_order: list[_TiedParameter] = []
        self.lead_with(None)

    def lead_with(self, first: int | None) -> None:
        """Measure this parameter before those that it is tied to, so that none of them moves it."""
        transform, earlier = self.space.constraint_transform, np.zeros(len(self.space), dtype=bool)
        self._tied_in_order = []
        for column in sorted(np.flatnonzero(self.tied).tolist(), key=lambda each: each != first):
            places = transform.place(self._interior, column, earlier)[0]
            unit = float(_or_one(np.diff(np.quantile(places, [0.1, 0.9])))[0])
            self.low[column], self.high[column] = np.array(transform.span(column, earlier)) / unit
            self._tied_in_order.append(_TiedParameter(column, earlier.copy(), unit))
            earlier[column] = True

    def of(self, points: Floats) -> Floats:
        """Return the coordinates of one point, or of several."""
        places = self._to_log_scale(points) / self.scale
        for column, earlier, unit in self._tied_in_order:
            place = self.space.constraint_transform.place(np.atleast_2d(points), column, earlier)[0]
            places[..., column] = place.reshape(points.shape[:-1]) / unit
        return places

    def moved(self, point: Floats, moves: Floats) -> Floats:
        """Return the points at these moves from `point`, kept within the bounds."""
        change = moves * self.scale
        with np.errstate(over="ignore"):
            factor = np.exp(np.clip(change, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
            points = np.where(self.log, point * factor, point + change)
        points = self.space.snap(np.clip(points, self.space.low, self.space.high))
        return self._move_tied(point, points, moves, self._tied_in_order)

    def with_value(self, point: Floats, column: int, value: float) -> Floats:
        """Give the leading parameter a new value. Those that are tied to it move to suit."""
        points = point[None].copy()
        points[0, column] = value
        others = [each for each in self._tied_in_order if each.column != column]
        return np.asarray(self._move_tied(point, points, np.zeros(points.shape), others)[0])

    def projected(self, points: Floats, held: int | None = None) -> Floats:
        """Draw each point that breaks a constraint back to the edge, towards an interior point.

        The loss then varies along the edge, so that a search slides there instead of sticking.
        The parameter in column `held` is never moved.
        """
        if not self._constrained.any():
            return points
        points, movable = points.copy(), self._constrained & (np.arange(len(self.space)) != held)
        for row in np.flatnonzero(~self.space.allowed(points)):
            anchors = np.where(movable, self._interior, points[row])
            inner, outer = anchors[self.space.allowed(anchors).argmax()], points[row].copy()
            for _ in range(_SECTION_ROUNDS):
                line = self.space.snap(inner + _SECTIONS[:-1, None] * (outer - inner))
                allowed = np.flatnonzero(self.space.allowed(line))
                if not len(allowed):
                    break
                last = allowed[-1]
                points[row] = line[last]
                inner, outer = inner + _SECTIONS[[last, last + 1], None] * (outer - inner)
        return points

    def _move_tied(
        self, point: Floats, points: Floats, moves: Floats, tied: list[_TiedParameter]
    ) -> Floats:
        """Set each tied parameter of `points` in turn, by its move between its new limits."""
        transform = self.space.constraint_transform
        for column, earlier, unit in tied:
            place = transform.place(point[None], column, earlier)[0] + moves[:, column] * unit
            value = transform.value(points, column, earlier, place)
            # A value that nothing has moved keeps its last digits.
            before = transform.limits(point[None], column, earlier)
            after = transform.limits(points, column, earlier)
            unmoved = np.equal(before, after).all(axis=0) & (moves[:, column] == 0)
            points[:, column] = np.where(unmoved, point[column], value)
        return points

    def _to_log_scale(self, points: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.log, np.log(points), points)

    def _interior_points(self, rng: np.random.Generator) -> Floats:
        """Draw points to project towards. Their median comes first, as it is the most central."""
        draws = self.space.sample(rng, _INTERIOR_DRAWS)
        return np.vstack([self.space.snap(np.median(draws, axis=0, keepdims=True)), draws])


def _or_one(spread: Floats) -> Floats:
    """Replace each spread that cannot serve as a unit with 1."""
    return np.where(np.isfinite(spread) & (spread > 0), spread, 1.0)
