"""A transform of ordered values and shares to a box, in which a search needs no constraints.

It is like the stick-breaking and ordered transforms of Stan, but allows for bounds too.
"""

from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np

from calib.arrays import Bools, Floats, Ints

_TINY = float(np.finfo(float).tiny)


class ConstraintTransform:
    """Maps one column after another, each within the limits that the columns before it leave.

    A column's *place* is its fraction of the way between its two limits, or its offset from its
    only finite one. Any places within `span` give values that are in order and within their totals.

    Args:
        low: Each column's lower bound.
        high: Each column's upper bound.
        log: Which columns are mapped on a log scale.
        pairs: Pairs of columns, of which the first must be the lower.
        totals: Sets of columns, each with an upper limit on their sum.
    """

    def __init__(
        self,
        low: Floats,
        high: Floats,
        log: Bools,
        pairs: Iterable[tuple[int, int]] = (),
        totals: Sequence[tuple[Ints, float]] = (),
    ) -> None:
        self._given = low, high, log, tuple(pairs), tuple(totals)
        self._totals = {int(each): total for total in totals for each in total[0]}
        involved = np.unique(np.array(self._given[3], dtype=np.int64))
        self.tied: Bools = np.isin(np.arange(len(low)), [*involved, *self._totals])
        self._position = dict(zip(involved.tolist(), range(len(involved)), strict=True))
        self._involved = involved
        below = np.eye(len(involved), dtype=bool)
        for lower, upper in self._given[3]:
            below[self._position[lower], self._position[upper]] = True
        # This is the transitive closure, by Warshall's algorithm.
        for middle in range(len(involved)):
            below |= below[:, [middle]] & below[middle]
        self._steps = below.astype(float) @ below.astype(float) - 1
        """The most steps from one column up to another, or -1 if it is not below that one."""
        self.low, self.high = low.astype(float), high.astype(float)
        for column in involved:
            every = np.ones(len(low), dtype=bool)
            self.low[column] = self._nearest(low[None], column, every, -1)[0]
            self.high[column] = self._nearest(high[None], column, every, 1)[0]
        for column, (_, total) in self._totals.items():
            self.high[column] = min(self.high[column], total)
        self.log: Bools = log & (self.low >= 0) & ~np.isin(np.arange(len(low)), [*self._totals])

    def reordered(self, order: Sequence[int]) -> Self:
        """The transform of these columns alone, in this order."""
        low, high, log, pairs, totals = self._given
        new = {old: place for place, old in enumerate(order)}
        rows = list(order)
        return type(self)(
            low[rows],
            high[rows],
            log[rows],
            [(new[one], new[other]) for one, other in pairs if one in new and other in new],
            [
                (np.array([new[each] for each in columns if each in new], dtype=np.int64), total)
                for columns, total in totals
            ],
        )

    def limits(self, values: Floats, column: int, known: Bools) -> tuple[Floats, Floats]:
        """The least and most that a column can be in each row, given the `known` columns."""
        low, high = (np.full(len(values), bound[column]) for bound in (self.low, self.high))
        if column in self._position:
            low = np.maximum(low, self._nearest(values, column, known, -1))
            high = np.minimum(high, self._nearest(values, column, known, 1))
        if column in self._totals:
            columns, total = self._totals[column]
            high = np.minimum(high, total - values[:, columns[known[columns]]].sum(axis=1))
        return low, np.maximum(high, low)

    def span(self, column: int, known: Bools) -> tuple[float, float]:
        """The ends of a column's place: (0, 1), or with infinity where it has no limit."""
        low, high = self._to_log_scale(
            column, *self.limits(np.ones((1, len(known))), column, known)
        )
        if np.isfinite(low[0]):
            return 0.0, 1.0 if np.isfinite(high[0]) else np.inf
        return -np.inf, 0.0 if np.isfinite(high[0]) else np.inf

    def place(self, values: Floats, column: int, known: Bools) -> tuple[Floats, Floats]:
        """A column's place in each row, and the logarithm of its slope against the value."""
        value = values[:, column]
        low, high, scaled = self._to_log_scale(column, *self.limits(values, column, known), value)
        origin, width = _origin_and_width(low, high)
        with np.errstate(divide="ignore", invalid="ignore"):
            place = np.where(width > 0, (scaled - origin) / width, 0.5)
            return place, -np.log(width) - (scaled if self.log[column] else 0)

    def value(self, values: Floats, column: int, known: Bools, place: Floats) -> Floats:
        """The inverse of `place`."""
        low, high = self.limits(values, column, known)
        origin, width = _origin_and_width(*self._to_log_scale(column, low, high))
        with np.errstate(over="ignore"):
            value = np.exp(origin + place * width) if self.log[column] else origin + place * width
        return np.clip(value, low, high)

    def _to_log_scale(self, column: int, *arrays: Floats) -> list[Floats]:
        if not self.log[column]:
            return list(arrays)
        with np.errstate(divide="ignore"):
            return [np.log(np.where(each > 1e3 * _TINY, each, 0)) for each in arrays]

    def _nearest(self, values: Floats, column: int, known: Bools, side: int) -> Floats:
        """The upper (`side` 1) or lower (-1) limit that the known columns set on this one.

        It leaves a distinct float for each column that a strict inequality puts between them.
        """
        position = self._position[column]
        steps = self._steps[position] if side > 0 else self._steps[:, position]
        beyond = (steps >= 0) & known[self._involved]
        others = side * values[:, self._involved[beyond]]
        spacing = np.spacing(np.abs(np.where(np.isfinite(others), others, 0)))
        return np.asarray(side * (others - 4 * steps[beyond] * spacing).min(axis=1, initial=np.inf))


def _origin_and_width(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    origin = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high, 0))
    with np.errstate(invalid="ignore"):
        return origin, np.where(np.isfinite(high - low), high - low, 1)
