"""Mixtures of normal distributions over scores, from which proposals are made."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.stats.mixture import NARROWEST, Mixture, student_freedom


@dataclass(frozen=True, eq=False)
class Normals:
    """Index it with a mask or positions to take some components."""

    shares: Floats
    means: Floats
    roots: Floats
    """Square roots of the covariances. Axes: component, row, column."""

    @classmethod
    def one(cls, mean: Floats, root: Floats) -> "Normals":
        return cls(np.ones(1), mean[None], root[None])

    @classmethod
    def blend(cls, parts: Sequence[tuple[float, "Normals"]]) -> "Normals":
        """Several mixtures as one, each with its share."""
        shares = np.concatenate([share * part.shares for share, part in parts])
        means = np.concatenate([part.means for _, part in parts])
        return cls(shares / shares.sum(), means, np.concatenate([part.roots for _, part in parts]))

    def __len__(self) -> int:
        return len(self.shares)

    def __getitem__(self, rows: Bools | Ints | list[int]) -> "Normals":
        shares = self.shares[rows]
        return Normals(shares / shares.sum(), self.means[rows], self.roots[rows])

    @cached_property
    def inverse_roots(self) -> Floats:
        return np.asarray(np.linalg.inv(self.roots))

    def standardised(self, scores: Floats) -> Floats:
        """Scores in each component's own coordinates. Axes: component, parameter, point."""
        return np.asarray(self.inverse_roots @ (scores.T - self.means[:, :, None]))

    def memberships(self, standardised: Floats) -> tuple[Floats, Floats]:
        """Each component's share of each point, and the points' log densities less a constant."""
        heights = np.log(self.shares) - np.linalg.slogdet(self.roots)[1]
        logs = heights[:, None] - 0.5 * np.einsum("kdn,kdn->kn", standardised, standardised)
        top = logs.max(axis=0)
        # The floor avoids subnormal numbers, which are very slow.
        parts = np.exp(np.maximum(logs - top, -60))
        totals = parts.sum(axis=0)
        return parts / totals, top + np.log(totals)

    def log_density(self, scores: Floats) -> Floats:
        """Less a constant that depends only on the dimension."""
        return self.memberships(self.standardised(scores))[1]

    def merged(self) -> "Normals":
        """One component with the same mean and covariance."""
        mean = self.shares @ self.means
        parts = np.concatenate([self.roots, (self.means - mean)[:, :, None]], axis=2)
        stacked = np.concatenate(list((parts * np.sqrt(self.shares)[:, None, None]).mT))
        return Normals.one(mean, bounded(np.asarray(np.linalg.qr(stacked, mode="r")).T))

    def flattened(self) -> "Normals":
        """With more equal shares, so that a small mode gets enough draws to be measured."""
        shares = np.sqrt(self.shares)
        return Normals(shares / shares.sum(), self.means, self.roots)

    def widened(self, factor: float) -> "Normals":
        """Wider by this factor where the data inform, and by less where the prior does."""
        axes, spreads, _ = np.linalg.svd(self.roots)
        spreads = np.minimum(factor * spreads, np.maximum(spreads, 1) * factor**0.25)
        return Normals(self.shares, self.means, axes * spreads[:, None, :])

    def proposal(self, prior_share: float) -> Mixture:
        """Student distributions of about the same spread, and the prior."""
        axes, spreads, _ = np.linalg.svd(self.roots)
        shrink = math.sqrt(1 - 1 / student_freedom(self.means.shape[1]))
        spreads = np.maximum(shrink * spreads, NARROWEST)[:, None, :]
        return Mixture(self.shares, self.means, axes * spreads, (axes / spreads).mT, prior_share)


def bounded(roots: Floats, widest: float = 3.0) -> Floats:
    """Roots that are neither lost in rounding error nor far wider than the prior."""
    axes, spreads, _ = np.linalg.svd(roots)
    return np.asarray(axes * np.clip(spreads, NARROWEST, widest)[..., None, :])
