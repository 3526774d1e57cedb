"""Carries a mixture of normal distributions from one round to the next.

Matching a mixture to weighted points leaves it with their sampling error. Here its moments are
also estimated from the same points, and only the difference is corrected. That control variate
takes the error to 0 as the fit becomes exact, so a few points per coefficient are enough.
"""

from dataclasses import dataclass

import numpy as np

from calib.arrays import Floats
from calib.problem.weighted import effective_sample_size
from calib.strategies.abc.mixture import split_mixture
from calib.strategies.abc.weights import normalised
from calib.strategies.bayes.normals import Normals, bounded

_MOST_COMPONENTS = 48
_MOST_STEPS = 25
_CLOSE = 0.015
"""A divergence, in nats, that costs too few draws to be worth more components."""
_LEAST_GAIN = 0.004
"""What a new component must take off the divergence."""
_LEAST_SHARE = 1e-4
_DOUBT = 0.5
"""The share of its sampling variance by which a correction is shrunk."""


@dataclass(frozen=True, eq=False)
class Target:
    """The points to fit."""

    scores: Floats
    weights: Floats
    """They sum to 1. An impossible point has 0, and so tells where not to go."""
    log_volumes: Floats
    """How much of the space each point stands for."""
    confined: bool = False
    """Whether constraints refuse so many draws that the mixture must keep within them."""

    def divergence(self, log_densities: Floats) -> float:
        """Kullback and Leibler's, of a mixture with these densities, over these points alone."""
        held = self.weights > 0
        logs = log_densities + self.log_volumes
        total = 0 if self.confined else logs.max() + np.log(np.exp(logs - logs.max()).sum())
        return float(self.weights[held] @ (np.log(self.weights[held]) - logs[held]) + total)


def refitted(
    rng: np.random.Generator, mixture: Normals, target: Target, offers: list[Normals]
) -> Normals:
    """The mixture moved to the target, with those offered components and splits that help."""
    for offer in offers:
        mixture = _with_offer(mixture, offer, target)
    mixture, divergence = _polished(mixture, target)
    for _ in range(2):
        if divergence < _CLOSE and not target.confined:
            break
        grown = _with_offer(mixture, _where_most_lacking(mixture, target), target)
        if len(grown := _split(rng, grown, target)) == len(mixture):
            break
        grown, less = _polished(grown, target)
        if less > divergence - _LEAST_GAIN:
            break
        mixture, divergence = grown, less
    return mixture


def _polished(mixture: Normals, target: Target) -> tuple[Normals, float]:
    best, least, pace = mixture, np.inf, 1.0
    for _ in range(_MOST_STEPS):
        standard = mixture.standardised(target.scores)
        belonging, log_densities = mixture.memberships(standard)
        divergence = target.divergence(log_densities)
        if divergence < least:
            gain, best, least = least - divergence, mixture, divergence
            if gain < (1e-3 if target.confined else 1e-4 + 0.005 * divergence):
                break
            own = normalised(log_densities + target.log_volumes)
            step = _correction(mixture, standard, belonging, target, own)
        elif (pace := pace / 2) < 0.2:
            break
        mixture = step.applied(best, pace)
    return best, least


@dataclass(frozen=True, eq=False)
class _Step:
    """A change of each component, in its own coordinates."""

    shares: Floats
    shifts: Floats
    axes: Floats
    log_variances: Floats

    def applied(self, mixture: Normals, pace: float) -> Normals:
        shares = mixture.shares + pace * (self.shares - mixture.shares)
        means = mixture.means + pace * np.einsum("kij,kj->ki", mixture.roots, self.shifts)
        roots = mixture.roots @ (self.axes * np.exp(pace / 2 * self.log_variances)[:, None, :])
        return Normals(shares, means, bounded(roots))[shares > _LEAST_SHARE]


def _correction(
    mixture: Normals, standard: Floats, belonging: Floats, target: Target, own: Floats
) -> _Step:
    """The target's moments against the mixture's `own`, less what chance would explain."""
    dimension = standard.shape[1]
    identity = np.eye(dimension)
    masses, wanted, mean, covariance = _moments(standard, belonging * target.weights)
    if target.confined:
        shares, gaps, own_covariance = masses, wanted, identity
    else:
        own_masses, had, own_mean, own_covariance = _moments(standard, belonging * own)
        shares = mixture.shares * np.minimum(masses / own_masses, 10)
        gaps, mean = wanted - had, mean - own_mean
    # The sampling variance of one standardised moment.
    chance = np.square(gaps).sum(axis=1)
    shifts = mean * _beyond_chance(np.square(mean).sum(axis=1), dimension * chance)[:, None]
    # With few points, some directions look thin by chance.
    floor = (0.05 + dimension * chance)[:, None, None] * identity
    inverse = np.linalg.inv(np.linalg.cholesky(own_covariance + floor))
    ratios, axes = np.linalg.eigh(inverse @ (covariance + floor) @ inverse.mT)
    logs = np.log(np.maximum(ratios, 1e-3))
    chance = chance / (1 + floor[:, 0, 0]) ** 2
    scale = logs.mean(axis=1, keepdims=True)
    shape = logs - scale
    scale *= _beyond_chance(scale[:, 0] ** 2, 2 * chance / dimension)[:, None]
    overall = _beyond_chance(np.square(shape).sum(axis=1), (dimension**2 + dimension - 2) * chance)
    # One thin direction stands out from a random matrix's spectrum (Marchenko and Pastur 1967).
    shape *= np.maximum(overall[:, None], _beyond_chance(shape**2, 8 * dimension * chance[:, None]))
    return _Step(shares / shares.sum(), shifts, axes, np.clip(scale + shape, -3, 1))


def _moments(standard: Floats, held: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """By component: its weight, its points' shares of that, their mean and their covariance."""
    masses = held.sum(axis=1)
    shares = held / masses[:, None]
    means = (standard @ shares[:, :, None])[:, :, 0]
    centred = standard - means[:, :, None]
    return masses, shares, means, (centred * shares[:, None, :]) @ centred.mT


def _beyond_chance(square: Floats, variance: Floats) -> Floats:
    """The factor by which James and Stein would shrink an estimate."""
    return np.asarray(np.maximum(0, 1 - _DOUBT * variance / (square + 1e-300)))


def _with_offer(mixture: Normals, offer: Normals, target: Target) -> Normals:
    """With one more component at its best share, if that explains points that nothing else does."""
    if len(mixture) >= _MOST_COMPONENTS + 16:
        return mixture
    old, new = mixture.log_density(target.scores), offer.log_density(target.scores)
    share = 0.5
    for _ in range(8):
        offered = np.log(share) + new
        both = np.logaddexp(np.log1p(-share) + old, offered)
        share = float(np.clip(target.weights @ np.exp(offered - both), 1e-9, 1 - 1e-9))
    both = np.logaddexp(np.log1p(-share) + old, np.log(share) + new)
    if share < _LEAST_SHARE or target.divergence(both) > target.divergence(old) - _LEAST_GAIN:
        return mixture
    blend = Normals.blend([(1 - share, mixture), (share, offer)])
    return blend[blend.shares > _LEAST_SHARE]


def _where_most_lacking(mixture: Normals, target: Target) -> Normals:
    """A component on the point whose weight is least explained (Raftery and Bao 2010)."""
    belonging, log_densities = mixture.memberships(mixture.standardised(target.scores))
    row = (target.weights - normalised(log_densities + target.log_volumes)).argmax()
    return Normals.one(target.scores[row], mixture.roots[belonging[:, row].argmax()])


def _split(rng: np.random.Generator, mixture: Normals, target: Target) -> Normals:
    """Each component whose points are better told by several, replaced by those."""
    standard = mixture.standardised(target.scores)
    held = mixture.memberships(standard)[0] * target.weights
    dimension = standard.shape[1]
    coefficients = (dimension + 1) * (dimension + 2) / 2
    parts, room = [], _MOST_COMPONENTS - len(mixture)
    for place in np.argsort(-mixture.shares).tolist():
        part, weights = mixture[[place]], held[place]
        rows = weights > 0.02 * (weights @ weights) / weights.sum()
        size = effective_sample_size(weights[rows])
        if room > 0 and size > max(2 * coefficients, 8 * dimension):
            weights = weights[rows] / weights[rows].sum()
            pieces, gain = split_mixture(rng, standard[place][:, rows].T, weights)
            if gain > (len(pieces.shares) - 1) * coefficients / size:
                root = mixture.roots[place]
                means = mixture.means[place] + pieces.means @ root.T
                part = Normals(pieces.shares, means, bounded(root @ pieces.roots))
                room -= len(part) - 1
        parts.append((float(mixture.shares[place]), part))
    return Normals.blend(parts)
