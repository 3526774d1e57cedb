"""What one stage fits."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from calib.arrays import Floats, Ints
from calib.priors.space import Space
from calib.problem.model import Batch, Model, Penalty
from calib.problem.structure import Structure
from calib.targets.distances import Distance, make_distance
from calib.targets.likelihood.building import build_likelihood
from calib.targets.likelihood.whole import Likelihood
from calib.targets.targets import Targets


class _Scored(Protocol):
    @property
    def points(self) -> Floats: ...
    @property
    def outputs(self) -> Floats: ...
    @property
    def distances(self) -> Floats: ...


@dataclass(frozen=True, eq=False)
class Problem:
    """A model, its parameters, the targets and a distance."""

    model: Model
    space: Space
    targets: Targets
    distance: Distance
    penalty: Penalty | None = None
    structure: Structure | None = None
    given_distance: Distance | None = None
    """Under a stated likelihood, `distance` is its deviance, and this is any that the user named.
    No pilot has been run for it."""
    pilot: int | None = None
    repeats: int = 1
    """An evaluation is the mean of this many runs."""

    def batch(self, points: Floats, seeds: Ints, size: int | None = None, block: int = 1) -> Batch:
        space = self.space
        return Batch(space.all_names, space.complete(points), seeds, size, block, self.repeats)

    @cached_property
    def likelihood(self) -> Likelihood:
        """The stated one, or else what any standard errors imply."""
        return self.distance.likelihood or build_likelihood(self.targets)

    def expected(self, outputs: Floats) -> Floats:
        """The model's own outputs, on the scale of the observed values."""
        return self.distance.likelihood.expected(outputs) if self.distance.likelihood else outputs

    def log_likelihood(self, found: _Scored) -> Floats:
        """Normalised, and without any penalty. Minus infinity where there is no result."""
        known, likelihood = np.isfinite(found.distances), self.likelihood
        points, deviances = found.points[known], np.full(len(known), np.nan)
        if likelihood.function:
            deviances[known] = found.distances[known] - self.penalised(
                points, np.zeros(len(points))
            )
        else:
            deviances[known] = likelihood.deviance(found.outputs[known], self._values(points))
        return np.where(np.isnan(deviances), -np.inf, likelihood.ceiling - deviances / 2)

    def observe(self, points: Floats, outputs: Floats, rng: np.random.Generator) -> Floats:
        """New observations of these simulations, with the likelihood's noise."""
        return self.likelihood.draw(rng, outputs, self._values(points))

    def with_observed(self, values: Floats) -> "Problem | None":
        """The problem, had `values` been observed; None if a distance could not take them.

        Intervals move with their targets, and a scale learned from a pilot is kept.
        """
        old = self.targets
        low, high = values + (old.low - old.values), values + (old.high - old.values)
        targets = replace(old, values=values, low=low, high=high)
        moved: dict[str, Any] = {}
        for key in ("distance", "given_distance"):
            if (distance := getattr(self, key)) is None:
                continue
            if distance.name == "relative" and not (distance.function or distance.groups):
                if (values[targets.weights > 0] == 0).any():
                    return None
                distance = make_distance("relative", targets)
            likelihood = distance.likelihood and distance.likelihood.with_targets(targets)
            moved[key] = replace(distance, targets=targets, likelihood=likelihood)
        return replace(self, targets=targets, **moved)

    def residuals(self, points: Floats, outputs: Floats) -> Floats:
        """The distance's residuals, then any penalty terms."""
        own = self.distance.residuals(outputs, self._values(points))
        return np.hstack([own, self.penalty_terms(points)])

    def penalty_terms(self, points: Floats) -> Floats:
        """Axes: point, term. There are no terms without a penalty."""
        if self.penalty is None:
            return np.empty((len(points), 0))
        return self.penalty(self.batch(points, np.zeros(len(points), dtype=np.int64)))

    def score(self, points: Floats, outputs: Floats) -> Floats:
        """The distance plus any penalty, and infinity for a failed simulation."""
        return self.penalised(points, self.distance(outputs, self._values(points)))

    def _values(self, points: Floats) -> Floats | None:
        """Every parameter, if the likelihood needs any."""
        stated = self.distance.likelihood
        return (
            self.space.complete(points)
            if stated and (stated.function or stated.is_fitted)
            else None
        )

    def penalised(self, points: Floats, scores: Floats) -> Floats:
        if self.penalty is not None:
            scores = scores + np.square(self.penalty_terms(points), order="C").sum(axis=1)
        return np.where(np.isfinite(scores), scores, np.inf)
