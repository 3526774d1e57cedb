"""Carries a mixture of normal distributions to a weighted sample, by expectation-maximisation."""

import numpy as np

from calib.arrays import Floats
from calib.stats.mixture import split_mixture
from calib.stats.weighted import effective_sample_size
from calib.strategies.bayes.normals import Normals, bounded

_MOST_COMPONENTS = 32
_LEAST_SHARE = 1e-7
_LEAST_GAIN = 0.06
"""What a split must add to the mean log density of a component's points."""
_LEAST_LOSS = 0.12
"""What removing a component must take off it, before the others have moved to fill the gap."""


def moved(mixture: Normals, scores: Floats, weights: Floats, steps: int) -> Normals:
    """A component with few effective points keeps much of its shape, and so cannot collapse."""
    dimension = scores.shape[1]
    for _ in range(steps):
        standard = mixture.standardised(scores)
        held = mixture.memberships(standard)[0] * weights
        masses = held.sum(axis=1)
        held /= masses[:, None]
        sizes = 1 / np.square(held).sum(axis=1)
        pace = (sizes / (sizes + 2 * dimension))[:, None, None]
        shifts = pace * (standard @ held[:, :, None])
        standard -= shifts
        spreads = (standard * held[:, None, :]) @ standard.mT
        spreads = pace * spreads + (1 - pace) * np.eye(dimension)
        means = mixture.means + (mixture.roots @ shifts)[:, :, 0]
        roots = bounded(mixture.roots @ np.linalg.cholesky(spreads))
        mixture = Normals(masses, means, roots)[masses > _LEAST_SHARE * masses.max()]
    return mixture


def pruned(mixture: Normals, scores: Floats, weights: Floats) -> Normals:
    """Without components whose points the others explain. A small separate mode stays."""
    responsibilities = mixture.memberships(mixture.standardised(scores))[0]
    kept = np.arange(len(mixture))
    while len(kept) > 1:
        masses = np.clip(responsibilities @ weights, 1e-300, 1 - 1e-9)
        losses = np.log1p(-masses) - np.log1p(-np.minimum(responsibilities, 1 - 1e-9)) @ weights
        # Neighbours must move to fill a gap before many more can go.
        done = (losses / masses).min() > _LEAST_LOSS or len(kept) <= len(mixture) / 2
        if done and len(kept) <= _MOST_COMPONENTS:
            break
        rest = np.arange(len(kept)) != (losses / masses).argmin()
        kept, responsibilities = (
            kept[rest],
            responsibilities[rest] / responsibilities[rest].sum(axis=0),
        )
    return mixture[kept]


def split(rng: np.random.Generator, mixture: Normals, scores: Floats, weights: Floats) -> Normals:
    """With two components in place of each one whose points they explain better."""
    standard = mixture.standardised(scores)
    held = mixture.memberships(standard)[0] * weights
    dimension = scores.shape[1]
    coefficients = (dimension + 1) * (dimension + 2) / 2
    parts, room = [], _MOST_COMPONENTS - len(mixture)
    for place in np.argsort(-mixture.shares).tolist():
        part, own = mixture[[place]], held[place]
        rows = own > 0.02 * (own @ own) / own.sum()
        size = effective_sample_size(own[rows])
        if room > 0 and size > max(2 * coefficients, 8 * dimension):
            pieces, gain = split_mixture(
                rng, standard[place][:, rows].T, own[rows] / own[rows].sum()
            )
            if gain > _LEAST_GAIN + coefficients / size:
                root = mixture.roots[place]
                means = mixture.means[place] + pieces.means @ root.T
                part = Normals(pieces.shares, means, bounded(root @ pieces.roots))
                room -= len(part) - 1
        parts.append((float(mixture.shares[place]), part))
    return Normals.blend(parts)
