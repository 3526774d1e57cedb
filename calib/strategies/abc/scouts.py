"""Follows up close simulations that lie far from the particles, as a small mode's would.

A mode with few particles can die out by chance while the tolerance falls. Draws around its last
traces bring it back, and the weights allow for them as for any other proposal.
"""

import math
from collections import Counter

import numpy as np

from calib.arrays import Floats, Ints
from calib.inference.particles import Particles
from calib.stats.mixture import NARROWEST, Mixture
from calib.stats.weighted import weighted_quantile

_REMOTE = 2.5
"""A stray is this many times as far from the particles as most equally close simulations."""
_MOST_SCOUTS = 3
_PATIENCE = 3
"""Generations without a closer simulation before a place is left alone."""
_SCALES = np.array([1.5, 0.5, 0.15])
_SHARE = 0.2


class Scouts:
    def __init__(self) -> None:
        self._visits: Counter[int] = Counter()
        """By the evaluation at the centre."""
        self._latest: list[Particles] = []
        self._closing_in: list[Particles] = []

    def added_to(self, proposal: Mixture, pool: Particles) -> Mixture:
        """The proposal, with components around the closest strays. The pool is closest first."""
        radii = np.sqrt(proposal.squared_distances(pool.scores).min(axis=0))
        strays = _strays(pool, radii)
        root, dimension = proposal.local_root, pool.scores.shape[1]
        inverse, before = np.linalg.inv(root), self._latest
        self._latest, self._closing_in = [], []
        means, scales = [], []
        for _ in range(4 * _MOST_SCOUTS):
            if not len(strays) or len(self._latest) == _MOST_SCOUTS:
                break
            row, lead = strays[0], pool[strays[:1]]
            gaps = np.linalg.norm((pool.scores - lead.scores) @ inverse.T, axis=1)
            strays, reach = strays[gaps[strays] > radii[row] / 2], radii[row] / 2
            evaluation = int(lead.simulations.index[0])
            self._visits[evaluation] += 1
            if self._visits[evaluation] > _PATIENCE:
                continue
            self._latest.append(lead)
            if any(
                np.linalg.norm((each.scores - lead.scores) @ inverse.T) < reach
                and lead.distances[0] < each.distances[0] / 2
                for each in before
            ):
                self._closing_in.append(lead)
            # The closest simulations of the neighbourhood show how wide the mode still is.
            near = gaps[gaps < reach][: dimension + 3]
            spread = near.max() if len(near) > 2 else reach / 2
            means += [lead.scores[0]] * len(_SCALES)
            scales += list(_SCALES * max(spread / math.sqrt(dimension), NARROWEST))
        if not means:
            return proposal
        sizes = np.array(scales)[:, None, None]
        return Mixture(
            np.append((1 - _SHARE) * proposal.shares, np.full(len(means), _SHARE / len(means))),
            np.concatenate([proposal.means, means]),
            np.concatenate([proposal.roots, sizes * root]),
            np.concatenate([proposal.inverse_roots, inverse / sizes]),
        )

    def unfinished(self, pool: Particles, epsilon: float) -> Particles | None:
        """A stray whose neighbours were still improving fast, none of them yet within `epsilon`."""
        from scipy.special import ndtr

        inside = pool.within(epsilon).scores
        for lead in self._closing_in:
            # Scores stretch the tail towards a bound, which quantiles show to be close by.
            views = inside - lead.scores, ndtr(inside) - ndtr(lead.scores)
            gaps = np.linalg.norm(views, axis=2)
            if lead.distances[0] > epsilon and (gaps.min(axis=1) > gaps.max(axis=1) / 2).all():
                return lead
        return None


def _strays(pool: Particles, radii: Floats) -> Ints:
    """Their rows, closest first."""
    usual, start = np.full(len(pool), np.inf), 0
    while start < len(pool):
        end = start + max(40, start // 2)
        rows = slice(max(min(start, len(pool) - 40), 0), end)
        usual[start:end] = weighted_quantile(radii[rows], pool[rows].weights, 0.8)
        start = end
    return np.flatnonzero(radii > _REMOTE * np.maximum(usual, math.sqrt(pool.scores.shape[1])))
