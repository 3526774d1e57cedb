"""Mode-recovery proposals, which keep a small mode from dying out as the tolerance falls.

A mode with few particles can lose them all by chance. What remains of it are *outliers*: runs that
came close to the targets, yet lie far from the other particles. Components around those bring the
mode back, and the weights allow for them as for any proposal. This is calib's own addition.
"""

import math
from collections import Counter

import numpy as np

from calib.arrays import Floats, Ints
from calib.inference.particles import Particles
from calib.stats.mixture import NARROWEST, Mixture
from calib.stats.weighted import weighted_quantile

_REMOTE = 2.5
"""An outlier is this many times as far from the proposal as most equally close runs are."""
_MOST_LEADS = 3
"""The most outliers that one generation follows up."""
_PATIENCE = 3
"""An outlier is left alone after this many generations without a closer run beside it."""
_SCALES = np.array([1.5, 0.5, 0.15])
"""The widths of the components around an outlier, over the spread of its neighbours."""
_SHARE = 0.2
"""The share of a proposal that goes to those components."""
_FEWEST_COMPARED = 40
"""An outlier is compared with at least this many runs of like distance."""


class ModeRecovery:
    """Remembers the *leads*, which are the outliers that it follows, from one generation on."""

    def __init__(self) -> None:
        self._visits: Counter[int] = Counter()
        """How often each outlier has been followed up, by its row in the ledger."""
        self._leads: list[Particles] = []
        self._improving: list[Particles] = []
        """The leads that have at least halved the distance of an earlier one beside them."""

    def added_to(self, proposal: Mixture, pool: Particles) -> Mixture:
        """The proposal, with components around the closest outliers. The pool is closest first."""
        radii = np.sqrt(proposal.squared_distances(pool.scores).min(axis=0))
        outliers, root = _outliers(pool, radii), proposal.pooled_root
        inverse, earlier = np.linalg.inv(root), self._leads
        self._leads, self._improving = [], []
        means, scales = [], []
        for _ in range(4 * _MOST_LEADS):
            if not len(outliers) or len(self._leads) == _MOST_LEADS:
                break
            lead, reach = pool[outliers[:1]], radii[outliers[0]] / 2
            gaps = np.linalg.norm((pool.scores - lead.scores) @ inverse.T, axis=1)
            outliers = outliers[gaps[outliers] > reach]
            self._visits[index := int(lead.runs.index[0])] += 1
            if self._visits[index] > _PATIENCE:
                continue
            self._leads.append(lead)
            if any(
                np.linalg.norm((each.scores - lead.scores) @ inverse.T) < reach
                and lead.distances[0] < each.distances[0] / 2
                for each in earlier
            ):
                self._improving.append(lead)
            # The closest simulations of the neighbourhood show how wide the mode still is.
            near = gaps[gaps < reach][: proposal.dimension + 3]
            spread = near.max() if len(near) > 2 else reach / 2
            means.append(lead.scores[0])
            scales.append(_SCALES * max(spread / math.sqrt(proposal.dimension), NARROWEST))
        if not means or proposal.is_prior:
            return proposal
        sizes = np.concatenate(scales)
        recovery = Mixture(
            shares=np.full(len(sizes), 1 / len(sizes)),
            means=np.repeat(means, len(_SCALES), axis=0),
            roots=sizes[:, None, None] * root,
        )
        return Mixture.blend([(1 - _SHARE, proposal), (_SHARE, recovery.heavy_tailed())])

    def unfinished(self, pool: Particles, epsilon: float) -> Particles | None:
        """A lead that was still improving fast, and has no neighbour within `epsilon` yet."""
        from scipy.special import ndtr

        inside = pool.within(epsilon).scores
        for lead in self._improving:
            # Scores stretch the tail towards a bound, which quantiles show to be close by.
            views = inside - lead.scores, ndtr(inside) - ndtr(lead.scores)
            gaps = np.linalg.norm(views, axis=2)
            if lead.distances[0] > epsilon and (gaps.min(axis=1) > gaps.max(axis=1) / 2).all():
                return lead
        return None


def _outliers(pool: Particles, radii: Floats) -> Ints:
    """The rows that lie far beyond the 80th percentile of runs of like distance, closest first."""
    usual, start = np.full(len(pool), np.inf), 0
    while start < len(pool):
        end = start + max(_FEWEST_COMPARED, start // 2)
        rows = slice(max(min(start, len(pool) - _FEWEST_COMPARED), 0), end)
        usual[start:end] = weighted_quantile(radii[rows], pool[rows].weights, 0.8)
        start = end
    return np.flatnonzero(radii > _REMOTE * np.maximum(usual, math.sqrt(pool.scores.shape[1])))
