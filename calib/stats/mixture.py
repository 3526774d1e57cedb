"""A proposal distribution fitted to weighted particles."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calib.arrays import Floats
from calib.problem.proposal_record import ProposalRecord
from calib.stats.resampling import resample
from calib.stats.weighted import effective_sample_size, weighted_covariance, weighted_mean

_COMPONENTS = (2, 4, 8, 16)
_MOST_POINTS = 2000
_FITTING_STEPS = 15
_PRIOR_SHARE = 0.03
_WIDE_SHARE = 0.2
_POWERS = (1.0, 0.8, 0.62, 0.47, 0.35)
NARROWEST = 1e-12
"""In normal scores. Rounding error takes over below it."""


@dataclass(frozen=True, eq=False)
class Mixture:
    """Student distributions over normal scores, and the prior, which bounds every weight."""

    shares: Floats
    means: Floats
    roots: Floats
    """Square roots of the scale matrices. Axes: component, row, column."""
    inverse_roots: Floats
    prior_share: float = _PRIOR_SHARE

    @classmethod
    def prior(cls, dimension: int) -> "Mixture":
        identity = np.eye(dimension)[None]
        return cls(np.ones(1), np.zeros((1, dimension)), identity, identity, prior_share=1.0)

    @property
    def _freedom(self) -> int:
        return student_freedom(len(self.means[0]))

    @property
    def local_root(self) -> Floats:
        """A square root of the mean covariance within components."""
        stacked = np.concatenate(list((self.roots * np.sqrt(self.shares)[:, None, None]).mT))
        return np.asarray(np.linalg.qr(stacked, mode="r")).T

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        scores = rng.standard_normal((count, self.means.shape[1]))
        if self.prior_share == 1:
            return scores
        edges = np.cumsum(self.shares) * (1 - self.prior_share)
        chosen = np.searchsorted(edges, rng.random(count))
        stretch = np.sqrt(self._freedom / rng.chisquare(self._freedom, count))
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

    def as_draws(self) -> ProposalRecord:
        if self.prior_share == 1:
            return ProposalRecord()
        return ProposalRecord(
            (1 - self.prior_share) * self.shares, self.means, self.roots, self._freedom
        )

    def blended(self, other: "Mixture", share: float = 0.5) -> "Mixture":
        """With this share of the draws from the other."""
        shares = np.append((1 - share) * self.shares, share * other.shares)
        pairs = zip(
            (self.means, self.roots, self.inverse_roots),
            (other.means, other.roots, other.inverse_roots),
            strict=True,
        )
        means, roots, inverse_roots = map(np.concatenate, pairs)
        return Mixture(shares, means, roots, inverse_roots)

    def squared_distances(self, scores: Floats) -> Floats:
        """Mahalanobis distances, squared. Axes: component, point."""
        standard = self.inverse_roots @ (scores.T - self.means[:, :, None])
        return np.asarray(np.einsum("kdn,kdn->kn", standard, standard))

    def tempered(self, power: float, shrink: float = 1.0) -> "Mixture":
        """Each component to this power, times the prior to the rest of 1.

        That widens and shifts it towards the prior, in the directions that the data inform.
        """
        axes, spreads, _ = np.linalg.svd(self.roots)
        variances = 1 / (power + (1 - power) * spreads**2)
        along = power * variances * np.einsum("kij,ki->kj", axes, self.means)
        spreads = (shrink * spreads * np.sqrt(variances))[:, None, :]
        means = np.einsum("kij,kj->ki", axes, along)
        return replace(self, means=means, roots=axes * spreads, inverse_roots=(axes / spreads).mT)

    @cached_property
    def _log_volumes(self) -> Floats:
        return np.asarray(np.linalg.slogdet(self.roots)[1])

    def _log_components(self, squares: Floats) -> Floats:
        dimension, freedom = self.means.shape[1], self._freedom
        constant = math.lgamma((freedom + dimension) / 2) - math.lgamma(freedom / 2)
        constant -= dimension / 2 * math.log(freedom * math.pi)
        decay = (freedom + dimension) / 2 * np.log1p(squares / freedom)
        return np.asarray((constant - self._log_volumes)[:, None] - decay)

    def _combine(self, log_components: Floats, log_priors: Floats) -> Floats:
        top = np.maximum(log_components.max(axis=0), log_priors)
        fitted = (1 - self.prior_share) * (self.shares @ np.exp(log_components - top))
        return np.asarray(top + np.log(fitted + self.prior_share * np.exp(log_priors - top)))


def student_freedom(dimension: int) -> int:
    # Heavy tails waste more draws the more dimensions there are.
    return 4 + 2 * dimension


def split_mixture(
    rng: np.random.Generator, scores: Floats, weights: Floats
) -> tuple[Mixture, float]:
    """Two normal components for these points, and the mean log density that they gain on one."""
    mean, covariance = weighted_mean(scores, weights), weighted_covariance(scores, weights)
    whole = _from_moments(np.ones(1), mean[None], covariance[None])
    standard = (scores - mean) @ whole.inverse_roots[0].T
    squares = np.square(standard).sum(axis=1)
    # A bend or a second mode shows as skewness, or as unusual kurtosis, along some direction.
    skews = np.concatenate([(standard.T * (weights * each)) @ standard for each in standard.T])
    bends = np.linalg.svd(skews, full_matrices=False)[2]
    flattest = np.linalg.eigh((standard.T * (weights * squares)) @ standard)[1][:, 0]
    starts = [_first_clusters(rng, standard, weights, 2)]
    for side in (standard @ bends[0] > 0, standard @ flattest > 0):
        starts.append(np.array([side, ~side], dtype=float))
    tried = [_maximise(scores, weights, start, 2) for start in starts]
    mixture = max(tried, key=lambda each: each[1])[0]
    mixture, fit = _maximise(scores, weights, _memberships(mixture, scores)[0])
    return mixture, fit - float(weights @ _memberships(whole, scores)[1])


def fit_mixture(rng: np.random.Generator, scores: Floats, weights: Floats) -> Mixture:
    """Fit by expectation-maximisation, with the number of components that BIC prefers."""
    scores, weights = _thinned(rng, scores, weights)
    dimension, size = scores.shape[1], effective_sample_size(weights)
    if len(scores) < 3:
        return Mixture.prior(dimension)
    mean, covariance = weighted_mean(scores, weights), weighted_covariance(scores, weights)
    # With few particles, some directions look thin by chance, and would never widen again.
    shrinkage = min(1.0, (dimension / size) ** 2)
    covariance = (1 - shrinkage) * covariance + shrinkage * np.diag(np.diag(covariance))
    best = _from_moments(np.ones(1), mean[None], covariance[None])
    bic_penalty = (dimension + 1) * (dimension + 2) / 4 * math.log(max(size, 2)) / size
    highest = weights @ _memberships(best, scores)[1] - bic_penalty
    for count in _COMPONENTS:
        if size < 4 * count * (dimension + 2) or count > 4 * len(best.shares):
            break
        mixture, fit = _maximise(scores, weights, _first_clusters(rng, scores, weights, count))
        if (score := fit - bic_penalty * len(mixture.shares)) > highest:
            best, highest = mixture, score
    return best


def fit_proposal(rng: np.random.Generator, scores: Floats, weights: Floats) -> Mixture:
    """The mixture, tempered and reweighted to give the most precision per simulation.

    That means a small posterior mean of prior / proposal, above all in the tails. Under noise the
    best proposal is wider than the posterior, since simulations there are seldom accepted.
    """
    scores, weights = _thinned(rng, scores, weights)
    fitted = fit_mixture(rng, scores, weights)
    if fitted.prior_share == 1:
        return fitted
    dimension, log_priors = scores.shape[1], log_prior(scores)
    # Particles lie closer to a mixture fitted to them than new ones will.
    optimism = 1 + (dimension + 2) * len(fitted.shares) / effective_sample_size(weights)
    optimism = min(optimism, 2.0)
    remoteness = fitted.squared_distances(scores).min(axis=0) / dimension
    log_stakes = np.log(weights) + 2 * np.log1p(remoteness) + log_priors
    # A Student distribution has more variance than its scale says.
    shrink = math.sqrt(1 - 2 / fitted._freedom)
    best, least = fitted, np.inf
    for power in _POWERS:
        mixture = fitted.tempered(power, shrink)
        components = mixture._log_components(optimism * mixture.squared_distances(scores))
        for _ in range(2):
            density = mixture._combine(components, log_priors)
            terms = log_stakes - density
            cost = terms.max() + math.log(np.exp(terms - terms.max()).sum())
            if cost < least:
                best, least = mixture, cost
            need = np.exp(components - density) @ np.exp(terms - cost)
            shares = mixture.shares * np.sqrt(need)
            mixture = replace(mixture, shares=shares / shares.sum())
    # A mode that holds few particles by chance gets the draws to recover.
    shares = 0.8 * best.shares + 0.2 / len(best.shares)
    # Tails that no particle has shown yet are found by wider copies of the components.
    wider = best.tempered((1 + 1.5 / math.sqrt(dimension)) ** -2)
    return Mixture(
        np.concatenate([(1 - _WIDE_SHARE) * shares, _WIDE_SHARE * shares]),
        np.concatenate([best.means, wider.means]),
        np.concatenate([best.roots, wider.roots]),
        np.concatenate([best.inverse_roots, wider.inverse_roots]),
    )


def _maximise(
    scores: Floats, weights: Floats, responsibilities: Floats, steps: int = _FITTING_STEPS
) -> tuple[Mixture, float]:
    """The mixture that these first memberships lead to, and its mean log density."""
    dimension, size, fit = scores.shape[1], effective_sample_size(weights), -np.inf
    for _ in range(steps):
        held = responsibilities * weights
        held = held[held.sum(axis=1) > 1e-3 / size]
        shares = held.sum(axis=1)
        held /= shares[:, None]
        means = held @ scores
        centred = scores.T - means[:, :, None]
        covariances = (centred * held[:, None, :]) @ centred.mT
        # A component with few particles borrows its shape from the others.
        pooled = np.einsum("k,kij->ij", shares, covariances)
        shrinkages = (((dimension + 2) / (shares * size + dimension + 2)) ** 2)[:, None, None]
        mixture = _from_moments(shares, means, (1 - shrinkages) * covariances + shrinkages * pooled)
        responsibilities, densities = _memberships(mixture, scores)
        before, fit = fit, float(weights @ densities)
        if fit - before < 1e-3:
            break
    return mixture, fit


def _memberships(mixture: Mixture, scores: Floats) -> tuple[Floats, Floats]:
    """Under normal components: each one's share of each point, and the points' log densities."""
    logs = (np.log(mixture.shares) - mixture._log_volumes)[:, None]
    logs = logs - mixture.squared_distances(scores) / 2
    top = logs.max(axis=0)
    shares = np.exp(logs - top)
    totals = shares.sum(axis=0)
    return shares / totals, top + np.log(totals)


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


def log_prior(scores: Floats) -> Floats:
    """The prior's log density, before any constraint."""
    squares = np.einsum("ij,ij->i", scores, scores)
    return np.asarray(-0.5 * (squares + scores.shape[1] * math.log(2 * math.pi)))
