"""Mixtures of normal or Student distributions, from which every sampler makes its proposals.

They are distributions over normal scores: coordinates in which the prior is the standard normal
distribution (see `priors/scores.py`). Arrays of scores have the axes (point, parameter).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calib.arrays import Bools, Floats, Ints

NARROWEST = 1e-12
"""The least standard deviation of a component. Rounding error takes over below it."""
PRIOR_SHARE = 0.03
"""The usual share of a proposal that is the prior. No weight can then exceed its inverse."""
_POINTS_AT_ONCE = 4096
"""Densities are computed in blocks of this many points, so that memory stays level."""
_LEAST_LOG_RESPONSIBILITY = -60
"""This floor avoids subnormal numbers, with which arithmetic is very slow."""


def log_prior(scores: Floats) -> Floats:
    """The standard normal log density, which is the prior's before any constraint."""
    squares = np.einsum("ij,ij->i", scores, scores)
    return np.asarray(-0.5 * (squares + scores.shape[1] * math.log(2 * math.pi)))


def student_freedom(dimension: int) -> int:
    """Degrees of freedom for a proposal. Heavy tails waste more draws in more dimensions."""
    return 4 + 2 * dimension


def bounded(roots: Floats, widest: float = 3.0) -> Floats:
    """Covariance roots that are neither lost in rounding error nor far wider than the prior."""
    axes, spreads, _ = np.linalg.svd(roots)
    return np.asarray(axes * np.clip(spreads, NARROWEST, widest)[..., None, :])


@dataclass(frozen=True, eq=False)
class Mixture:
    """Normal or Student components, and a share of the prior.

    With some of the prior it is a defensive mixture (Hesterberg 1995, Technometrics), under which
    importance weights are bounded. Index it with a mask or positions to take some components.

    >>> mixture = Mixture.normal(np.zeros(1), np.eye(1))
    >>> np.exp(mixture.log_density(np.zeros((1, 1)))).round(4)
    array([0.3989])
    """

    shares: Floats
    """Each component's share of what the prior leaves. They sum to 1."""
    means: Floats
    """Axes: component, parameter."""
    roots: Floats
    """Square roots R of the scale matrices R Rᵀ. Axes: component, row, column."""
    freedom: float = math.inf
    """The components' degrees of freedom. They are normal if it is infinite."""
    prior_share: float = 0.0

    @classmethod
    def prior(cls, dimension: int) -> "Mixture":
        """The prior alone."""
        return cls(np.ones(1), np.zeros((1, dimension)), np.eye(dimension)[None], prior_share=1.0)

    @staticmethod
    def normal(mean: Floats, root: Floats) -> "Mixture":
        """A single normal distribution."""
        return Mixture(np.ones(1), mean[None], root[None])

    @staticmethod
    def blend(parts: Sequence[tuple[float, "Mixture"]]) -> "Mixture":
        """Several mixtures as one, in proportion to their weights.

        All but the prior must have the same degrees of freedom.
        """
        fitted = [(weight, part) for weight, part in parts if not part.is_prior]
        if not fitted:
            return parts[0][1]
        shares = np.concatenate(
            [weight * (1 - part.prior_share) * part.shares for weight, part in fitted]
        )
        from_prior = sum(weight * part.prior_share for weight, part in parts)
        return Mixture(
            shares=shares / shares.sum(),
            means=np.concatenate([part.means for _, part in fitted]),
            roots=np.concatenate([part.roots for _, part in fitted]),
            freedom=fitted[0][1].freedom,
            prior_share=from_prior / sum(weight for weight, _ in parts),
        )

    def __len__(self) -> int:
        return len(self.shares)

    def __getitem__(self, rows: Bools | Ints | list[int]) -> "Mixture":
        shares = self.shares[rows] / self.shares[rows].sum()
        return replace(self, shares=shares, means=self.means[rows], roots=self.roots[rows])

    @property
    def dimension(self) -> int:
        """The number of parameters."""
        return int(self.means.shape[1])

    @property
    def is_prior(self) -> bool:
        """Whether every draw comes from the prior."""
        return self.prior_share == 1

    @cached_property
    def inverse_roots(self) -> Floats:
        """The inverse of each of the `roots`."""
        return np.asarray(np.linalg.inv(self.roots))

    @cached_property
    def log_determinants(self) -> Floats:
        """The log determinant of each of the `roots`."""
        return np.asarray(np.linalg.slogdet(self.roots)[1])

    @property
    def pooled_root(self) -> Floats:
        """A square root of the mean scale matrix, which is the spread within a mode."""
        return _root_of_sum(self.roots, self.shares)

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        """Independent draws."""
        scores = rng.standard_normal((count, self.dimension))
        if self.is_prior:
            return scores
        # A draw beyond the last edge is the prior's, and stays as it is.
        edges = np.cumsum(self.shares) * (1 - self.prior_share)
        chosen = np.searchsorted(edges, rng.random(count))
        stretch = np.ones(count)
        if math.isfinite(self.freedom):
            stretch = np.sqrt(self.freedom / rng.chisquare(self.freedom, count))
        for component, (mean, root) in enumerate(zip(self.means, self.roots, strict=True)):
            rows = np.flatnonzero(chosen == component)
            scores[rows] = mean + (scores[rows] * stretch[rows, None]) @ root.T
        return scores

    def log_density(self, scores: Floats) -> Floats:
        """The normalised log density at each point."""
        if self.is_prior:
            return log_prior(scores)
        if len(scores) > _POINTS_AT_ONCE:
            blocks = np.split(scores, range(_POINTS_AT_ONCE, len(scores), _POINTS_AT_ONCE))
            return np.concatenate([self.log_density(block) for block in blocks])
        logs = _softmax(self.log_terms(self.squared_distances(scores)))[1]
        if not self.prior_share:
            return logs
        from_prior = math.log(self.prior_share) + log_prior(scores)
        return np.asarray(np.logaddexp(math.log1p(-self.prior_share) + logs, from_prior))

    def standardised(self, scores: Floats) -> Floats:
        """Scores in each component's own coordinates. Axes: component, parameter, point."""
        return np.asarray(self.inverse_roots @ (scores.T - self.means[:, :, None]))

    def squared_distances(self, scores: Floats) -> Floats:
        """Squared Mahalanobis distances. Axes: component, point."""
        standard = self.standardised(scores)
        return np.asarray(np.einsum("kdn,kdn->kn", standard, standard))

    def responsibilities(self, standardised: Floats) -> tuple[Floats, Floats]:
        """The expectation step, which leaves out the prior's share.

        Args:
            standardised: The points, as `standardised` gives them.

        Returns:
            Each component's share of each point, with the axes (component, point); and the points'
            log densities, but for a constant that depends only on the dimension and `freedom`.
        """
        squares = np.einsum("kdn,kdn->kn", standardised, standardised)
        return _softmax(self._log_heights[:, None] - self._decay(squares))

    def log_terms(self, squares: Floats) -> Floats:
        """The log of each component's share times its density, at these `squared_distances`."""
        dimension, freedom = self.dimension, self.freedom
        constant = -dimension / 2 * math.log(2 * math.pi)
        if math.isfinite(freedom):
            constant = math.lgamma((freedom + dimension) / 2) - math.lgamma(freedom / 2)
            constant -= dimension / 2 * math.log(freedom * math.pi)
        return np.asarray((constant + self._log_heights)[:, None] - self._decay(squares))

    def moment_matched(self) -> "Mixture":
        """One normal distribution with the mean and covariance of these normal components."""
        mean = self.shares @ self.means
        parts = np.concatenate([self.roots, (self.means - mean)[:, :, None]], axis=2)
        return Mixture.normal(mean, bounded(_root_of_sum(parts, self.shares)))

    def flattened(self) -> "Mixture":
        """The mixture with more equal shares, so that a small mode gets enough draws."""
        shares = np.sqrt(self.shares)
        return replace(self, shares=shares / shares.sum())

    def widened(self, steps: float = 1.0) -> "Mixture":
        """Wider components, by so many steps that each keep a good overlap with the last.

        A direction that the data do not inform is widened less, as the prior bounds it.
        """
        factor = (1 + 2 / math.sqrt(self.dimension)) ** steps
        axes, spreads, _ = np.linalg.svd(self.roots)
        spreads = np.minimum(factor * spreads, np.maximum(spreads, 1) * factor**0.25)
        return replace(self, roots=axes * spreads[:, None, :])

    def tempered(self, power: float) -> "Mixture":
        """Raise each normal component to this power, times the prior to the rest of 1.

        That widens it and shifts it towards the prior, in the directions that the data inform.
        """
        axes, spreads, _ = np.linalg.svd(self.roots)
        variances = 1 / (power + (1 - power) * spreads**2)
        along = power * variances * np.einsum("kij,ki->kj", axes, self.means)
        roots = axes * (spreads * np.sqrt(variances))[:, None, :]
        return replace(self, means=np.einsum("kij,kj->ki", axes, along), roots=roots)

    def heavy_tailed(self, prior_share: float = PRIOR_SHARE, shrink: bool = False) -> "Mixture":
        """A safe proposal: Student components in place of normal ones, and some of the prior.

        A Student distribution has more variance than its scale says. `shrink` takes out about half
        of the excess.
        """
        if self.is_prior:
            return self
        freedom = student_freedom(self.dimension)
        roots = self.roots * math.sqrt(1 - 1 / freedom) if shrink else self.roots
        return Mixture(self.shares, self.means, roots, freedom, prior_share)

    @cached_property
    def _log_heights(self) -> Floats:
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(self.shares) - self.log_determinants)

    def _decay(self, squares: Floats) -> Floats:
        """How far the log density falls from a component's mean to these squared distances."""
        if math.isinf(self.freedom):
            return squares / 2
        return np.asarray((self.freedom + self.dimension) / 2 * np.log1p(squares / self.freedom))


def _softmax(logs: Floats) -> tuple[Floats, Floats]:
    """Each row's share of its column's sum, and the log of that sum."""
    top = logs.max(axis=0)
    terms = np.exp(np.maximum(logs - top, _LEAST_LOG_RESPONSIBILITY))
    totals = terms.sum(axis=0)
    return terms / totals, top + np.log(totals)


def _root_of_sum(roots: Floats, weights: Floats) -> Floats:
    """A square root of the weighted sum of each R Rᵀ, by QR so that thin directions survive."""
    stacked = np.concatenate(list((roots * np.sqrt(weights)[:, None, None]).mT))
    return np.asarray(np.linalg.qr(stacked, mode="r")).T
