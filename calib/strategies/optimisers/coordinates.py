"""Coordinates in which every parameter has about the same range."""

import numpy as np

from calib.arrays import Bools, Floats
from calib.priors.space import Space

_SECTIONS = np.linspace(0, 1, 17)
_LARGEST_EXPONENT = 700.0


class Coordinates:
    """Logarithms where a parameter asks for them, in units of the middle 80% of its prior.

    A share or an ordered value is measured within the room that those before it leave. Its limits
    are then plain bounds, along which a method can slide.
    """

    def __init__(self, space: Space, rng: np.random.Generator) -> None:
        self.space = space
        self.log = space.log & (space.low >= 0) & ~(space.discrete & (space.low < 1))
        ends = np.array([prior.quantile(np.array([0.1, 0.9])) for prior in space.priors]).T
        self.scale: Floats = _positive(np.diff(self._bent(ends), axis=0)[0])
        self.low, self.high = (self._bent(each) / self.scale for each in (space.low, space.high))
        self._ruled = space.ruled
        self._anchors = self._well_inside(rng) if self._ruled.any() else space.start[None]
        self.tied = space.room.tied
        self.lead_with(None)

    def lead_with(self, first: int | None) -> None:
        """Measure this parameter before those that it is tied to, so that none of them moves it."""
        room, known = self.space.room, np.zeros(len(self.space), dtype=bool)
        self._turns: list[tuple[int, Bools, float]] = []
        """Each tied parameter, those that come before it, and its unit."""
        for column in sorted(np.flatnonzero(self.tied).tolist(), key=lambda each: each != first):
            places = room.place(self._anchors, column, known)[0]
            unit = float(_positive(np.diff(np.quantile(places, [0.1, 0.9])))[0])
            self.low[column], self.high[column] = np.array(room.span(column, known)) / unit
            self._turns.append((column, known.copy(), unit))
            known[column] = True

    def of(self, points: Floats) -> Floats:
        places = self._bent(points) / self.scale
        for column, known, unit in self._turns:
            place = self.space.room.place(np.atleast_2d(points), column, known)[0]
            places[..., column] = place.reshape(points.shape[:-1]) / unit
        return places

    def moved(self, point: Floats, moves: Floats) -> Floats:
        """The points at these moves from `point`, kept within the bounds."""
        change = moves * self.scale
        with np.errstate(over="ignore"):
            factor = np.exp(np.clip(change, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
            points = np.where(self.log, point * factor, point + change)
        points = self.space.snap(np.clip(points, self.space.low, self.space.high))
        return self._refitted(point, points, moves, self._turns)

    def with_value(self, point: Floats, column: int, value: float) -> Floats:
        """The point with a new value of the leading parameter, for which the others make room."""
        points = point[None].copy()
        points[0, column] = value
        turns = [turn for turn in self._turns if turn[0] != column]
        return np.asarray(self._refitted(point, points, np.zeros(points.shape), turns)[0])

    def _refitted(
        self, point: Floats, points: Floats, moves: Floats, turns: list[tuple[int, Bools, float]]
    ) -> Floats:
        room = self.space.room
        for column, known, unit in turns:
            place = room.place(point[None], column, known)[0] + moves[:, column] * unit
            value = room.value(points, column, known, place)
            # What nothing has moved keeps its last digits.
            before, after = (room.limits(each, column, known) for each in (point[None], points))
            still = np.equal(before, after).all(axis=0) & (moves[:, column] == 0)
            points[:, column] = np.where(still, point[column], value)
        return points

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


def _positive(spread: Floats) -> Floats:
    return np.where(np.isfinite(spread) & (spread > 0), spread, 1.0)
