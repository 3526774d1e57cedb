"""The centred coordinates of a hierarchy, for Markov moves.

In normal scores a hierarchy is non-centred. That suits groups with little data, but where the data
fix a group's value, its score must change with every step of a hyperparameter. In centred
coordinates each child has its own value, on a scale without bounds, and the other parameters keep
their scores. A sampler that moves in both by turns mixes well in either case (Yu and Meng 2011,
Journal of Computational and Graphical Statistics).
"""

import numpy as np

from calib.arrays import Floats
from calib.priors.scores import to_points
from calib.priors.space import Space
from calib.stats.mixture import log_prior

_TINY = 1e-300


def can_centre(space: Space) -> bool:
    """Whether some priors name parameters, and all of those are continuous."""
    return bool(space.conditional.any() and not space.discrete[space.conditional].any())


class CentredCoordinates:
    """Maps scores to centred coordinates, which the prior's margins standardise, and back."""

    def __init__(self, space: Space) -> None:
        self._space, self._children = space, np.flatnonzero(space.conditional)
        self._low, self._high = space.low[self._children], space.high[self._children]
        self._has_low, self._has_high = np.isfinite(self._low), np.isfinite(self._high)
        levels = np.array([0.16, 0.5, 0.84])
        margins = np.column_stack([space.priors[at].quantile(levels) for at in self._children])
        below, self._middle, above = self._unbounded(margins)
        self._spread = np.where(above > below, (above - below) / 2, 1)

    def coordinates(self, scores: Floats) -> Floats:
        """The centred coordinates at these scores."""
        centred, values = scores.copy(), to_points(self._space, scores)[:, self._children]
        centred[:, self._children] = (self._unbounded(values) - self._middle) / self._spread
        return centred

    def scores(self, centred: Floats) -> tuple[Floats, Floats]:
        """The scores at these coordinates, and the log of this map's Jacobian but for a constant.

        That is minus infinity where the point is not allowed.
        """
        space, children = self._space, self._children
        assert space.hierarchy
        points = to_points(space, centred)
        points[:, children], log_slopes = self._bounded(
            self._middle + self._spread * centred[:, children]
        )
        allowed, logs = space.allowed(points), np.full(len(points), -np.inf)
        scores, points = centred.copy(), points[allowed]
        own = space.child_scores(points)[:, children]
        scores[np.ix_(allowed, children)] = own
        densities = space.hierarchy.log_density(space.complete(points))
        logs[allowed] = densities - log_prior(own) + log_slopes[allowed]
        # Far in a tail a score cannot be turned back into its value, so no move may go there.
        returned = to_points(space, scores[allowed])[:, children]
        exact = np.isclose(returned, points[:, children], rtol=1e-6, atol=1e-9 * self._spread)
        logs[np.flatnonzero(allowed)[~exact.all(axis=1)]] = -np.inf
        return scores, np.where(np.isfinite(logs), logs, -np.inf)

    def _unbounded(self, values: Floats) -> Floats:
        """The values themselves, or the logarithm or logit of their distance from any bounds."""
        above = np.log(np.where(self._has_low, np.maximum(values - self._low, _TINY), 1))
        below = np.log(np.where(self._has_high, np.maximum(self._high - values, _TINY), 1))
        return np.where(self._has_low | self._has_high, above - below, values)

    def _bounded(self, free: Floats) -> tuple[Floats, Floats]:
        """The inverse of `_unbounded`, and each row's sum of the logs of its slopes."""
        from scipy.special import expit, log_expit

        kinds = [self._has_low & self._has_high, self._has_low, self._has_high]
        with np.errstate(all="ignore"):
            between = self._low + (self._high - self._low) * expit(free)
            values = [between, self._low + np.exp(free), self._high - np.exp(-free)]
        slopes = np.select(kinds, [log_expit(free) + log_expit(-free), free, -free], 0)
        return np.select(kinds, values, free), slopes.sum(axis=1)
