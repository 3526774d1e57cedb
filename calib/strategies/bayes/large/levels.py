"""One level of a hierarchy, or one random walk, as a function that can be differentiated.

Normal scores are a level's non-centred form. That suits chains while the data say little about each
element, and is a thin curved ridge once they say much, where the centred form would suit
(Papaspiliopoulos, Roberts and Sköld 2007, Statistical Science). So the chains move in coordinates
between the two. Those are standardised by the mean and the spread that the scores would have, given
the parents, if the likelihood were normal. That is a change of variables, and so exact.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from calib.arrays import Floats, Ints
from calib.priors.hierarchy import LocationScaleGroup
from calib.stats.splines import KNOTS, Splines

_STEP = 1e-6
"""The relative length of a finite difference."""


@dataclass(frozen=True, eq=False)
class Centring:
    """A normal approximation of the likelihood of a level's values.

    It is in units of a typical scale, around a typical location, and along some principal `axes`.
    """

    location: Floats
    scale: Floats
    axes: Floats | None
    """They are the elements themselves if the elements have scales of their own."""
    precisions: Floats
    pulls: Floats
    """The log-likelihood's slopes at the typical location."""

    def rotated(self, values: Floats) -> Floats:
        return values if self.axes is None else values @ self.axes

    def unrotated(self, values: Floats) -> Floats:
        return values if self.axes is None else values @ self.axes.T

    def given(self, location: Floats, scale: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The relative scale, and the scores' precision, pull and mean along each axis."""
        ratio = (scale if self.axes is None else scale[:, :1]) / self.scale
        pulls = self.pulls - self.precisions * self.rotated((location - self.location) / self.scale)
        totals = 1 + self.precisions * ratio**2
        return ratio, totals, pulls, ratio * pulls / totals

    def standardised(self, positions: Floats) -> Floats:
        """Coordinates along the axes, which equal the scores if the parents are typical."""
        totals = 1 + self.precisions
        return np.asarray((self.rotated(positions) - self.pulls / totals) * np.sqrt(totals))


@dataclass(frozen=True, eq=False)
class Level:
    """A group of a location-scale family, with what it takes to differentiate it."""

    group: LocationScaleGroup
    variates: Splines | None
    """The standardised variate at each score, unless that is the score itself."""
    batches: list[Ints]
    """Sets of parents of which no element reads two, so that they can be differenced at once."""

    @classmethod
    def of(cls, group: LocationScaleGroup) -> "Level":
        from scipy.special import ndtr

        quantiles, variates = group.standard.quantile(ndtr(KNOTS)), None
        if not np.allclose(quantiles, KNOTS, atol=1e-3):
            variates = Splines(np.tile(quantiles[:, None], len(group.columns)))
        batches: list[list[int]] = []
        for parent in np.flatnonzero(group.parents.any(axis=0)).tolist():
            children = group.parents[group.parents[:, parent]]
            free = next((each for each in batches if not children[:, each].any()), None)
            if free is None:
                batches.append([parent])
            else:
                free.append(parent)
        return cls(group, variates, [np.array(each) for each in batches])

    def fill(
        self, scores: Floats, values: Floats, centring: Centring | None
    ) -> tuple[Floats | float, Callable[[Floats, Floats], None]]:
        """Turn the level's coordinates into scores, and put its values beside its parents'.

        Both are done in place. It gives the log of the Jacobian, and the step of the chain rule.
        That step takes the gradients by the values and by the coordinates, and brings both up to
        date in place, with the slopes of the prior and of the Jacobian.
        """
        group, own, log_jacobian = self.group, scores[:, self.group.columns], 0.0
        location, scale = group.location_and_scale(values)
        if centring:
            ratio, totals, pulls, means = centring.given(*self._as_arrays(own, location, scale))
            roots = np.sqrt(totals)
            offsets = centring.standardised(own) / roots
            scores[:, group.columns] = own = centring.unrotated(means + offsets)
            log_jacobian = np.log(np.sqrt(1 + centring.precisions) / roots).sum(axis=1)
        variates, slopes = self.variates(own) if self.variates else (own, 1.0)
        steps = scale * variates
        found = location + (steps.cumsum(axis=1) if group.is_walk else steps)
        values[:, group.columns] = found = np.exp(found) if group.is_log else found

        def pull_back(by_values: Floats, by_positions: Floats) -> None:
            by_location = by_values[:, group.columns]
            by_location = by_location * found if group.is_log else by_location
            by_steps = by_location
            if group.is_walk:
                by_steps = by_location[:, ::-1].cumsum(axis=1)[:, ::-1]
            by_own, by_scale = by_steps * (scale * slopes) - own, by_steps * variates
            if centring:
                by_axes, precisions = centring.rotated(by_own), centring.precisions
                by_own = centring.unrotated(by_axes * np.sqrt(1 + precisions) / roots)
                shrinking = precisions * ratio / totals
                by_ratio = (
                    by_axes * (pulls / totals - shrinking * (2 * means + offsets)) - shrinking
                )
                # A common scale changes alike in every element, so only the sum over them matters.
                by_scale += by_ratio / centring.scale
                if not group.is_walk:
                    by_location = (
                        by_location - centring.unrotated(by_axes * shrinking) / centring.scale
                    )
            by_positions[:, group.columns] = by_own
            for parents in self.batches:
                held = values[:, parents]
                lengths = _STEP * np.abs(held) + 1e-12
                values[:, parents] = held + lengths
                new_location, new_scale = group.location_and_scale(values)
                changes = by_location * (new_location - location) + by_scale * (new_scale - scale)
                values[:, parents] = held
                by_values[:, parents] += changes @ group.parents[:, parents] / lengths

        return log_jacobian, pull_back

    def positions(self, scores: Floats, values: Floats, centring: Centring) -> Floats:
        """The level's coordinates at these scores, which `fill` would turn back into them."""
        own, totals = scores[:, self.group.columns], 1 + centring.precisions
        given = centring.given(*self._as_arrays(own, *self.group.location_and_scale(values)))
        offsets = (centring.rotated(own) - given[3]) * np.sqrt(given[1] / totals)
        return centring.unrotated(offsets + centring.pulls / totals)

    def centring_for(self, scores: Floats, values: Floats, gradients: Floats) -> Centring | None:
        """Fit one to draws, from the log density's gradients by the scores. None if none helps."""
        own, slopes = scores[:, self.group.columns], gradients[:, self.group.columns]
        locations, scales = self._as_arrays(own, *self.group.location_and_scale(values))
        if abs(self.group.standard.quantile(np.array([0.5]))[0]) > 1e-9 or not (scales > 0).all():
            return None
        (count, size), axes = own.shape, None
        location, scale = np.median(locations, axis=0), np.median(scales, axis=0)
        if size > 1 and (scales == scales[:, :1]).all():
            totals, axes = np.linalg.eigh(np.cov(slopes.T))
            # Sampling alone spreads the eigenvalues this far above the prior's 1.
            scale, chance = scale[:1], (1 + math.sqrt(size / count)) ** 2
        else:
            totals, chance = slopes.var(axis=0), 1 + 3 * math.sqrt(2 / count)
        ratios = scales / scale
        precisions = np.maximum(totals - chance, 0) / np.square(ratios).mean(axis=0)
        if not precisions.any():
            return None
        found = Centring(location, scale, axes, precisions, np.zeros(size))
        places = found.rotated((locations - location) / scale + ratios * own)
        pulls = found.rotated((slopes + own) / ratios) + precisions * places
        return Centring(location, scale, axes, precisions, np.median(pulls, axis=0))

    def _as_arrays(self, own: Floats, location: Floats, scale: Floats) -> tuple[Floats, Floats]:
        """Each element's location and scale. A walk's elements count as its steps, around 0."""
        location = np.zeros(own.shape) + (0 if self.group.is_walk else location)
        return location, np.broadcast_to(scale, own.shape)
