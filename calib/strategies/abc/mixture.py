"""A proposal distribution fitted to weighted particles."""

import math
from dataclasses import dataclass, replace

import numpy as np

from calib.arrays import Floats
from calib.strategies.abc.scores import log_prior
from calib.strategies.abc.weights import effective_size, moments, resample

_MOST_COMPONENTS = 12
_MOST_POINTS = 2000
_FITTING_STEPS = 10
_PRIOR_SHARE = 0.03
_WIDENINGS = (1.0, 1.2, 1.45, 1.75)
NARROWEST = 1e-12
"""In normal scores. Rounding error takes over below it."""


@dataclass(frozen=True, eq=False)
class Mixture:
    """Student distributions over normal scores, and the prior, which bounds every weight."""

    shares: Floats
    means: Floats
    roots: Floats
    """Cholesky factors of the scale matrices. Axes: component, row, column."""
    inverse_roots: Floats
    prior_share: float = _PRIOR_SHARE
    widening: float = 1.0

    @classmethod
    def prior(cls, dimension: int) -> "Mixture":
        identity = np.eye(dimension)[None]
        return cls(np.ones(1), np.zeros((1, dimension)), identity, identity, prior_share=1.0)

    @property
    def _freedom(self) -> int:
        # Heavy tails waste more draws the more dimensions there are.
        return 4 + 2 * self.means.shape[1]

    @property
    def local_root(self) -> Floats:
        """A square root of the mean covariance within components."""
        stacked = np.concatenate(list((self.roots * np.sqrt(self.shares)[:, None, None]).mT))
        return np.asarray(np.linalg.qr(stacked, mode="r").T)

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        scores = rng.standard_normal((count, self.means.shape[1]))
        if self.prior_share == 1:
            return scores
        edges = np.cumsum(self.shares) * (1 - self.prior_share)
        chosen = np.searchsorted(edges, rng.random(count))
        stretch = self.widening * np.sqrt(self._freedom / rng.chisquare(self._freedom, count))
        for component, (mean, root) in enumerate(zip(self.means, self.roots, strict=True)):
            rows = np.flatnonzero(chosen == component)
            scores[rows] = mean + (scores[rows] * stretch[rows, None]) @ root.T
        return scores

    def log_density(self, scores: Floats) -> Floats:
        if self.prior_share == 1:
            return log_prior(scores)
        parts = [
            self._combine(self._log_components(self.squared_distances(part)), log_prior(part))
            for part in np.split(scores, range(4096, len(scores), 4096))
        ]
        return np.concatenate(parts)

    def squared_distances(self, scores: Floats) -> Floats:
        """Mahalanobis distances, squared. Axes: component, point."""
        standard = self.inverse_roots @ (scores.T - self.means[:, :, None])
        return np.asarray(np.einsum("kdn,kdn->kn", standard, standard))

    @property
    def _log_volumes(self) -> Floats:
        return np.asarray(np.log(np.einsum("kdd->kd", self.roots)).sum(axis=1))

    def _log_components(self, squares: Floats) -> Floats:
        dimension, freedom = self.means.shape[1], self._freedom
        constant = math.lgamma((freedom + dimension) / 2) - math.lgamma(freedom / 2)
        constant -= dimension / 2 * math.log(freedom * math.pi * self.widening**2)
        decay = (freedom + dimension) / 2 * np.log1p(squares / (freedom * self.widening**2))
        return np.asarray((constant - self._log_volumes)[:, None] - decay)

    def _combine(self, log_components: Floats, log_priors: Floats) -> Floats:
        top = np.maximum(log_components.max(axis=0), log_priors)
        fitted = (1 - self.prior_share) * (self.shares @ np.exp(log_components - top))
        return np.asarray(top + np.log(fitted + self.prior_share * np.exp(log_priors - top)))


def fit_mixture(rng: np.random.Generator, scores: Floats, weights: Floats) -> Mixture:
    """Fit by expectation-maximisation, with as many components as the particles can support."""
    scores, weights = _thinned(rng, scores, weights)
    dimension, size = scores.shape[1], effective_size(weights)
    if len(scores) < 3:
        return Mixture.prior(dimension)
    mean, covariance = moments(scores, weights)
    # With few particles, some directions look thin by chance, and would never widen again.
    doubt = min(1.0, (dimension / size) ** 2)
    covariance = (1 - doubt) * covariance + doubt * np.diag(np.diag(covariance))
    count = int(min(size / (10 + 2 * (dimension + 1) * (dimension + 2)), _MOST_COMPONENTS))
    count = max(count, 2 if size >= 12 * (dimension + 1) and dimension <= 12 else 1)
    if count == 1:
        return _from_moments(np.ones(1), mean[None], covariance[None])
    belonging = _first_clusters(rng, scores, weights, count)
    for _ in range(_FITTING_STEPS):
        held = belonging * weights
        held = held[held.sum(axis=1) > 1e-3 / size]
        shares = held.sum(axis=1)
        held /= shares[:, None]
        means = held @ scores
        centred = scores.T - means[:, :, None]
        covariances = (centred * held[:, None, :]) @ centred.mT
        pooled = np.tensordot(shares, covariances, 1) + 1e-6 * covariance
        doubts = (((dimension + 2) / (shares * size + dimension + 2)) ** 2)[:, None, None]
        mixture = _from_moments(shares, means, (1 - doubts) * covariances + doubts * pooled)
        logs = (np.log(shares) - mixture._log_volumes)[:, None]
        logs = logs - mixture.squared_distances(scores) / 2
        belonging = np.exp(logs - logs.max(axis=0))
        belonging /= belonging.sum(axis=0)
    return mixture


def fit_proposal(rng: np.random.Generator, scores: Floats, weights: Floats) -> Mixture:
    """The mixture, widened and reweighted to give the most effective draws per simulation.

    That means the smallest posterior mean of prior / proposal. Under noise the best proposal is
    wider than the posterior, since the tails are seldom accepted.
    """
    scores, weights = _thinned(rng, scores, weights)
    fitted = fit_mixture(rng, scores, weights)
    if fitted.prior_share == 1:
        return fitted
    squares, log_priors = fitted.squared_distances(scores), log_prior(scores)
    # Particles lie closer to a mixture fitted to them than new ones will.
    optimism = 1 + (scores.shape[1] + 2) * len(fitted.shares) / effective_size(weights)
    squares *= min(optimism, 2.0)
    best, least = fitted, np.inf
    for widening in _WIDENINGS:
        mixture = replace(fitted, widening=widening)
        components = mixture._log_components(squares)
        for _ in range(2):
            density = mixture._combine(components, log_priors)
            terms = np.log(weights) + log_priors - density
            cost = terms.max() + math.log(np.exp(terms - terms.max()).sum())
            if cost < least:
                best, least = mixture, cost
            need = np.exp(components - density) @ np.exp(terms - cost)
            shares = mixture.shares * np.sqrt(need)
            mixture = replace(mixture, shares=shares / shares.sum())
    # A mode that holds few particles by chance gets the draws to recover.
    return replace(best, shares=0.8 * best.shares + 0.2 / len(best.shares))


def _thinned(rng: np.random.Generator, scores: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Few enough particles to fit quickly, none of which outweighs the rest."""
    weights = np.minimum(weights, weights.mean() * math.sqrt(len(weights)))
    most = max(_MOST_POINTS, 100 * scores.shape[1])
    if len(scores) > most:
        weights = np.bincount(resample(rng, weights, most), minlength=len(scores)).astype(float)
    kept = weights > 0
    return scores[kept], weights[kept] / weights.sum()


def _first_clusters(
    rng: np.random.Generator, scores: Floats, weights: Floats, count: int
) -> Floats:
    """Memberships around centres seeded as in k-means++. Axes: cluster, point."""
    gaps: list[Floats] = []
    chances = weights
    while len(gaps) < count and chances.any():
        gaps.append(np.square(scores - scores[resample(rng, chances, 1)]).sum(axis=1))
        chances = weights * np.min(gaps, axis=0)
    return np.asarray(np.argmin(gaps, axis=0) == np.arange(len(gaps))[:, None], dtype=float)


def _from_moments(shares: Floats, means: Floats, covariances: Floats) -> Mixture:
    floor = 1e-13 * np.einsum("kdd->kd", covariances) + NARROWEST**2
    roots = np.linalg.cholesky(covariances + floor[:, :, None] * np.eye(means.shape[1]))
    return Mixture(shares / shares.sum(), means, roots, np.linalg.inv(roots))
