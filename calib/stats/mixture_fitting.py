"""Fits normal mixtures to weighted samples, by expectation-maximisation (EM).

The method is that of Dempster, Laird and Rubin (1977, JRSS B). scikit-learn's `GaussianMixture`
takes no weights, and so cannot serve. `fit_mixture` starts from nothing. `update_mixture`,
`prune_components` and `split_components` carry an existing mixture to a new sample, so that it
keeps the modes that it has found.
"""

import math

import numpy as np

from calib.arrays import Floats
from calib.stats.mixture import NARROWEST, Mixture, bounded
from calib.stats.resampling import resample
from calib.stats.weighted import effective_sample_size, weighted_covariance, weighted_mean

_COMPONENT_COUNTS = (2, 4, 8, 16)
"""The numbers of components that a new fit tries, after one."""
_MOST_COMPONENTS = 32
"""The most components that splitting may lead to."""
_MOST_POINTS = 2000
"""A larger sample is resampled to this size, or to 100 points for each parameter."""
_MOST_STEPS = 15
_CONVERGED = 1e-3
"""EM stops when a step adds less than this to the mean log density."""
_LEAST_SHARE = 1e-7
"""An update drops a component with less than this share of the largest one's weight."""
_LEAST_GAIN = 0.06
"""What a split must add to the mean log density of a component's points."""
_LEAST_LOSS = 0.12
"""A component stays if its removal would take this much from its points' mean log density."""


def fit_mixture(rng: np.random.Generator, scores: Floats, weights: Floats | None = None) -> Mixture:
    """The normal mixture that the Bayesian information criterion (BIC) prefers.

    The weights sum to 1, and are equal by default. Fewer than three points give the prior.
    """
    scores, weights = fitting_sample(rng, scores, weights)
    dimension, size = scores.shape[1], effective_sample_size(weights)
    if len(scores) < 3:
        return Mixture.prior(dimension)
    mean, covariance = weighted_mean(scores, weights), weighted_covariance(scores, weights)
    # With few particles, some directions look thin by chance, and would never widen again.
    shrinkage = min(1.0, (dimension / size) ** 2)
    covariance = (1 - shrinkage) * covariance + shrinkage * np.diag(np.diag(covariance))
    best = _from_moments(np.ones(1), mean[None], covariance[None])
    penalty = (dimension + 1) * (dimension + 2) / 4 * math.log(max(size, 2)) / size
    highest = weights @ _expect(best, scores)[1] - penalty
    for count in _COMPONENT_COUNTS:
        # Each component needs some points, and two larger fits without a gain end the search.
        if size < 4 * count * (dimension + 2) or count > 4 * len(best):
            break
        mixture, fit = _run_em(scores, weights, _seed_clusters(rng, scores, weights, count))
        if (criterion := fit - penalty * len(mixture)) > highest:
            best, highest = mixture, criterion
    return best


def update_mixture(mixture: Mixture, scores: Floats, weights: Floats, steps: int) -> Mixture:
    """Take damped EM steps from an existing mixture.

    A component with few effective points keeps much of its shape, and so cannot collapse. Each
    moves in its own coordinates, which keeps the digits of a very thin one.
    """
    dimension = scores.shape[1]
    for _ in range(steps):
        standard = mixture.standardised(scores)
        held = mixture.responsibilities(standard)[0] * weights
        masses = held.sum(axis=1)
        held /= masses[:, None]
        sizes = 1 / np.square(held).sum(axis=1)
        rate = (sizes / (sizes + 2 * dimension))[:, None, None]
        shifts = rate * (standard @ held[:, :, None])
        standard -= shifts
        covariances = (standard * held[:, None, :]) @ standard.mT
        covariances = rate * covariances + (1 - rate) * np.eye(dimension)
        means = mixture.means + (mixture.roots @ shifts)[:, :, 0]
        roots = bounded(mixture.roots @ np.linalg.cholesky(covariances))
        mixture = Mixture(masses, means, roots)[masses > _LEAST_SHARE * masses.max()]
    return mixture


def prune_components(mixture: Mixture, scores: Floats, weights: Floats) -> Mixture:
    """Drop the components whose points the others explain. A small separate mode stays."""
    responsibilities = _expect(mixture, scores)[0]
    kept = np.arange(len(mixture))
    while len(kept) > 1:
        masses = np.clip(responsibilities @ weights, 1e-300, 1 - 1e-9)
        losses = np.log1p(-masses) - np.log1p(-np.minimum(responsibilities, 1 - 1e-9)) @ weights
        losses /= masses
        # At most half go at once, since the rest must first move to fill the gaps.
        done = losses.min() > _LEAST_LOSS or len(kept) <= len(mixture) / 2
        if done and len(kept) <= _MOST_COMPONENTS:
            break
        rest = np.arange(len(kept)) != losses.argmin()
        kept = kept[rest]
        responsibilities = responsibilities[rest] / responsibilities[rest].sum(axis=0)
    return mixture[kept]


def split_components(
    rng: np.random.Generator, mixture: Mixture, scores: Floats, weights: Floats
) -> Mixture:
    """Put two components in place of each one whose points they explain better."""
    standard = mixture.standardised(scores)
    held = mixture.responsibilities(standard)[0] * weights
    dimension = scores.shape[1]
    coefficients = (dimension + 1) * (dimension + 2) / 2
    parts, vacancies = [], _MOST_COMPONENTS - len(mixture)
    for component in np.argsort(-mixture.shares).tolist():
        part, own = mixture[[component]], held[component]
        # Points with under 2% of a typical weight would only slow the fit.
        rows = own > 0.02 * (own @ own) / own.sum()
        size = effective_sample_size(own[rows])
        if vacancies > 0 and size > max(2 * coefficients, 8 * dimension):
            points = standard[component][:, rows].T
            halves, gain = _fit_two(rng, points, own[rows] / own[rows].sum())
            # The second term is what Akaike's criterion expects from chance.
            if gain > _LEAST_GAIN + coefficients / size:
                root = mixture.roots[component]
                means = mixture.means[component] + halves.means @ root.T
                part = Mixture(halves.shares, means, bounded(root @ halves.roots))
                vacancies -= len(part) - 1
        parts.append((float(mixture.shares[component]), part))
    return Mixture.blend(parts)


def fitting_sample(
    rng: np.random.Generator, scores: Floats, weights: Floats | None
) -> tuple[Floats, Floats]:
    """Few enough points to fit quickly, with weights truncated as by Ionides (2008, JCGS)."""
    if weights is None:
        weights = np.full(len(scores), 1 / len(scores))
    weights = np.minimum(weights, weights.mean() * math.sqrt(len(weights)))
    most = max(_MOST_POINTS, 100 * scores.shape[1])
    if len(scores) > most:
        weights = np.bincount(resample(rng, weights, most), minlength=len(scores)).astype(float)
    kept = weights > 0
    return scores[kept], weights[kept] / weights.sum()


def _fit_two(rng: np.random.Generator, scores: Floats, weights: Floats) -> tuple[Mixture, float]:
    """Two components for these points, and the mean log density that they gain on one."""
    mean, covariance = weighted_mean(scores, weights), weighted_covariance(scores, weights)
    whole = _from_moments(np.ones(1), mean[None], covariance[None])
    standard = (scores - mean) @ whole.inverse_roots[0].T
    squares = np.square(standard).sum(axis=1)
    # A bend or a second mode shows as skewness, or as low kurtosis, along some direction.
    skews = np.concatenate([(standard.T * (weights * each)) @ standard for each in standard.T])
    most_skewed = np.linalg.svd(skews, full_matrices=False)[2][0]
    flattest = np.linalg.eigh((standard.T * (weights * squares)) @ standard)[1][:, 0]
    starts = [_seed_clusters(rng, standard, weights, 2)]
    for side in (standard @ most_skewed > 0, standard @ flattest > 0):
        starts.append(np.array([side, ~side], dtype=float))
    tried = [_run_em(scores, weights, start, steps=2) for start in starts]
    mixture = max(tried, key=lambda each: each[1])[0]
    mixture, fit = _run_em(scores, weights, _expect(mixture, scores)[0])
    return mixture, fit - float(weights @ _expect(whole, scores)[1])


def _run_em(
    scores: Floats, weights: Floats, responsibilities: Floats, steps: int = _MOST_STEPS
) -> tuple[Mixture, float]:
    """The mixture that these first responsibilities lead to, and its mean log density."""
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
        responsibilities, log_densities = _expect(mixture, scores)
        before, fit = fit, float(weights @ log_densities)
        if fit - before < _CONVERGED:
            break
    return mixture, fit


def _expect(mixture: Mixture, scores: Floats) -> tuple[Floats, Floats]:
    return mixture.responsibilities(mixture.standardised(scores))


def _seed_clusters(rng: np.random.Generator, scores: Floats, weights: Floats, count: int) -> Floats:
    """First responsibilities, around the centres of k-means++ (Arthur and Vassilvitskii 2007)."""
    squared_distances: list[Floats] = []
    chances = weights
    while len(squared_distances) < count and chances.any():
        centre = scores[resample(rng, chances, 1)]
        squared_distances.append(np.square(scores - centre).sum(axis=1))
        chances = weights * np.min(squared_distances, axis=0)
    nearest = np.argmin(squared_distances, axis=0)
    return np.asarray(nearest == np.arange(len(squared_distances))[:, None], dtype=float)


def _from_moments(shares: Floats, means: Floats, covariances: Floats) -> Mixture:
    jitter = 1e-13 * np.einsum("kdd->kd", covariances) + NARROWEST**2
    roots = np.linalg.cholesky(covariances + jitter[:, :, None] * np.eye(means.shape[1]))
    return Mixture(shares / shares.sum(), means, roots)


def fit_normal(draws: Floats) -> Mixture | None:
    """The normal distribution with these draws' moments, or None if they are too few or flat."""
    if len(draws) < 2 * draws.shape[1] or not np.isfinite(draws).all():
        return None
    mean = draws.mean(axis=0)
    root = np.asarray(np.linalg.qr(draws - mean, mode="r")).T / math.sqrt(len(draws))
    return Mixture.normal(mean, root) if np.abs(root.diagonal()).min() > 1e-12 else None
