"""Independent priors that are restricted to rising values, and drawn without any refusal."""

import graphlib
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from calib.arrays import Floats
from calib.priors.univariate import Prior

_KNOTS = 16_384
"""About how many points the integrals over the reals are computed at."""
_MOST_INTEGERS = 200_000
"""An order among more integers than these is left to be enforced by refusal."""
_TAIL = 1e-15
_LEAST_RESOLVED = 1e-11
"""A cumulative probability this near to 0 or 1 has few digits left."""

Pairs = Mapping[tuple[int, int], bool]
"""Pairs of columns, of which the first must be the lower. The value says if they must differ."""


class OrderedBlock:
    """Implements `Block`. The priors may differ, but all are integers or none is.

    Sorting independent draws would be right only for identical priors. Here each value has its
    own prior, weighted by the chance that all later ones lie above it in order. Those chances are
    integrated from the last value backwards, on knots at the priors' quantiles.
    """

    def __init__(self, priors: Sequence[Prior], strict: Sequence[bool], knots: Floats) -> None:
        self._priors, self._knots, self._whole = priors, knots, priors[0].discrete
        self._gaps = [0, *map(int, strict)]
        self._tails: list[Floats] = []
        """For each value: the chance that it is above a knot, and later ones follow in order."""
        self.log_share = 0.0
        """The log of the share of independent draws that would be in order."""
        later = np.ones(len(knots) - 1)
        masses = {
            id(prior): np.maximum(np.diff(prior.cumulative(knots - 0.5 * self._whole)), 0)
            for prior in {id(each): each for each in priors}.values()
        }
        for prior, gap in zip(priors[::-1], self._gaps[::-1], strict=True):
            tail = np.append(np.cumsum((masses[id(prior)] * later)[::-1])[::-1], 0)
            if not tail[0] > 0:
                self.log_share = -math.inf
                return
            self.log_share += math.log(tail[0])
            self._tails.insert(0, tail := tail / tail[0])
            later = tail[gap : len(tail) - 1 + gap] if self._whole else (tail[:-1] + tail[1:]) / 2

    def from_unit(self, unit: Floats) -> Floats:
        points = np.empty(unit.shape)
        for column, (prior, tail) in enumerate(zip(self._priors, self._tails, strict=True)):
            floor, reach = self._lower_limit(points, column)
            value = np.interp(-reach * (1 - unit[:, column]), -tail, self._knots)
            value = np.floor(value + 0.5) if self._whole else value
            points[:, column] = np.clip(np.maximum(value, floor), prior.low, prior.high)
        # At the corners of the cube, values crowd against an upper bound.
        for column in range(unit.shape[1] - 1, 0, -1):
            ceiling = self._beside(points[:, column], column, -1)
            points[:, column - 1] = np.minimum(points[:, column - 1], ceiling)
        return points

    def to_unit(self, points: Floats) -> Floats:
        unit = np.empty(points.shape)
        for column, tail in enumerate(self._tails):
            reach = np.maximum(self._lower_limit(points, column)[1], np.finfo(float).tiny)
            unit[:, column] = 1 - np.interp(points[:, column], self._knots, tail) / reach
        return np.clip(unit, 0, 1)

    def log_density(self, points: Floats) -> Floats:
        pairs = zip(self._priors, points.T, strict=True)
        return np.asarray(
            sum(prior.log_density(values) for prior, values in pairs) - self.log_share
        )

    @property
    def centre(self) -> Floats:
        """About each value's median. Medians of ordered values are in order too."""
        draws = self.from_unit(np.random.default_rng(0).random((1001, len(self._priors))))
        return np.asarray(np.median(draws, axis=0))

    def _lower_limit(self, points: Floats, column: int) -> tuple[Floats, Floats]:
        """A column's lower limit, which the value before it sets, and the probability above it."""
        if not column:
            return np.full(len(points), -np.inf), np.ones(len(points))
        floor = self._beside(points[:, column - 1], column, 1)
        return floor, np.interp(floor - 0.5 * self._whole, self._knots, self._tails[column])

    def _beside(self, values: Floats, column: int, side: int) -> Floats:
        """The nearest values above (1) or below (-1) these that the order allows."""
        if self._whole:
            return values + side * self._gaps[column]
        return np.nextafter(values, side * np.inf)


def ordered_block(priors: Sequence[Prior], strict: Sequence[bool]) -> OrderedBlock | None:
    """The ordered prior, or None if the order is impossible, or too unlikely to compute."""
    from scipy.special import ndtr

    distinct = list({id(each): each for each in priors}.values())
    if priors[0].discrete:
        ends = np.array([each.quantile(np.array([_TAIL, 1 - _TAIL])) for each in distinct])
        if not np.ptp(ends) < _MOST_INTEGERS:
            return None
        knots = np.arange(ends.min() - 0.5, ends.max() + 1)
    else:
        count = max(_KNOTS // (2 * len(distinct)), 128)
        levels = np.append(np.linspace(0, 1, count)[1:-1], ndtr(np.linspace(-8, 8, count)))
        knots = np.concatenate(
            [[each.low, *each.quantile(levels), each.high] for each in distinct], dtype=float
        )
        knots = np.unique(knots[np.isfinite(knots)])
    block = OrderedBlock(priors, strict, knots)
    if math.isinf(block.log_share):
        return None
    for prior, value in zip(priors, block.centre, strict=True):
        under, upto = prior.cumulative(np.array([value - prior.discrete, value]))
        if upto < _LEAST_RESOLVED or under > 1 - _LEAST_RESOLVED:
            return None
    return block


def paths(pairs: Pairs) -> Iterator[list[int]]:
    """Split the pairs into rising paths that share no column, longest first. A cycle gives none."""
    left = sorted(pairs)
    while left:
        lower: dict[int, list[int]] = {}
        for one, other in left:
            lower.setdefault(other, []).append(one)
        longest: dict[int, list[int]] = {}
        try:
            for column in graphlib.TopologicalSorter(lower).static_order():
                before = [longest[each] for each in lower.get(column, [])]
                longest[column] = [*max(before, key=len, default=[]), column]
        except graphlib.CycleError:
            return
        yield (path := max(longest.values(), key=len))
        left = [pair for pair in left if not set(pair) & set(path)]
