"""Priors of several parameters together, as maps from independent uniform coordinates.

Each map is that of Rosenblatt (1952, Annals of Mathematical Statistics): a coordinate is one
parameter's quantile, given those before it.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from calib.arrays import Floats

_TINY = float(np.finfo(float).tiny)
_ALMOST_ONE = 1 - 2.0**-53


class Block(Protocol):
    """The distribution of some free parameters. Arrays have the axes point and parameter."""

    def from_unit(self, unit: Floats) -> Floats:
        """The points at these coordinates, each of which is between 0 and 1."""

    def to_unit(self, points: Floats) -> Floats:
        """The inverse of `from_unit`."""

    def log_density(self, points: Floats) -> Floats:
        """The log density of each point."""


class Joint(Protocol):
    """A prior that several parameters share. Each knows its own place in it."""

    def given(self, free: Sequence[int], held: Mapping[int, float]) -> Block:
        """The distribution of the `free` places when others are `held`, whatever the rest are."""


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """The Dirichlet distribution of shares of a `total`, drawn by stick-breaking.

    As a `Block` it has one column fewer, since the last share is what the others leave.
    """

    concentrations: Floats
    total: float = 1.0

    def given(self, free: Sequence[int], held: Mapping[int, float]) -> Block:
        rest = np.delete(self.concentrations, [*free, *held]).sum()
        return Dirichlet(np.append(self.concentrations[list(free)], rest), 1 - sum(held.values()))

    @property
    def _shapes(self) -> tuple[Floats, Floats]:
        """Each share's fraction of what the earlier ones leave has this beta distribution."""
        return self.concentrations[:-1], np.cumsum(self.concentrations[:0:-1])[::-1]

    def from_unit(self, unit: Floats) -> Floats:
        from scipy.special import betaincinv

        fractions = np.clip(betaincinv(*self._shapes, unit), 0, _ALMOST_ONE)
        left = np.cumprod(np.column_stack([np.ones(len(unit)), 1 - fractions[:, :-1]]), axis=1)
        return np.asarray(np.maximum(self.total * left * fractions, _TINY))

    def to_unit(self, points: Floats) -> Floats:
        from scipy.special import betainc

        before = np.column_stack([np.zeros(len(points)), np.cumsum(points[:, :-1], axis=1)])
        left = np.maximum(self.total - before, np.maximum(points, _TINY))
        return np.asarray(betainc(*self._shapes, np.maximum(points, 0) / left))

    def log_density(self, points: Floats) -> Floats:
        from scipy.special import gammaln, xlogy

        alpha, last = self.concentrations, np.maximum(self.total - points.sum(axis=1), _TINY)
        shares = np.column_stack([points, last]) / self.total
        constant = gammaln(alpha.sum()) - gammaln(alpha).sum()
        constant -= points.shape[1] * math.log(self.total)
        return np.asarray(constant + xlogy(alpha - 1, shares).sum(axis=1))


@dataclass(frozen=True, eq=False)
class Elliptical:
    """A multivariate normal distribution, or Student's if its degrees of `freedom` are finite."""

    centre: Floats
    shape: Floats
    """The scale matrix, which for a normal distribution is the covariance."""
    freedom: float = math.inf

    def given(self, free: Sequence[int], held: Mapping[int, float]) -> Block:
        order, count = [*held, *free], len(held)
        factor = np.linalg.cholesky(self.shape[np.ix_(order, order)])
        offsets = np.array(list(held.values())) - self.centre[list(held)]
        scores = np.linalg.solve(factor[:count, :count], offsets)
        rest = factor[count:, count:] * self._widening(scores @ scores, count)
        centre = self.centre[list(free)] + factor[count:, :count] @ scores
        return Elliptical(centre, rest @ rest.T, self.freedom + count)

    def from_unit(self, unit: Floats) -> Floats:
        from scipy.special import ndtri, stdtrit

        if math.isinf(self.freedom):
            scores = ndtri(unit)
        else:
            scores = stdtrit(self.freedom + np.arange(unit.shape[1]), unit)
            for column in range(1, unit.shape[1]):
                scores[:, column] *= self._widening((scores[:, :column] ** 2).sum(axis=1), column)
        # Unlike a matrix product, this gives a row the same digits in a batch of any size.
        return np.asarray(self.centre + np.einsum("nj,ij->ni", scores, self._factor))

    def to_unit(self, points: Floats) -> Floats:
        from scipy.special import ndtr, stdtr

        scores, before = self._scores(points), np.arange(points.shape[1])
        if math.isinf(self.freedom):
            return np.asarray(ndtr(scores))
        squares = np.cumsum(scores**2, axis=1) - scores**2
        return np.asarray(stdtr(self.freedom + before, scores / self._widening(squares, before)))

    def log_density(self, points: Floats) -> Floats:
        count, freedom = points.shape[1], self.freedom
        squares, scale = (self._scores(points) ** 2).sum(axis=1), np.log(np.diag(self._factor))
        if math.isinf(freedom):
            return np.asarray(-(squares + count * math.log(2 * math.pi)) / 2 - scale.sum())
        constant = math.lgamma((freedom + count) / 2) - math.lgamma(freedom / 2)
        constant -= count / 2 * math.log(freedom * math.pi) + scale.sum()
        return np.asarray(constant - (freedom + count) / 2 * np.log1p(squares / freedom))

    @property
    def _factor(self) -> Floats:
        return np.asarray(np.linalg.cholesky(self.shape), dtype=float)

    def _scores(self, points: Floats) -> Floats:
        return np.asarray(np.linalg.solve(self._factor, (points - self.centre).T).T, dtype=float)

    def _widening(self, squares: Any, count: Any) -> Any:
        """Under Student's distribution, `count` known scores that are large widen the others."""
        if math.isinf(self.freedom):
            return 1.0
        return np.sqrt((self.freedom + squares) / (self.freedom + count))
