"""What one stage fits."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Protocol

import numpy as np

from calib.arrays import Floats, Ints
from calib.priors.space import Space
from calib.problem.model import Batch, Model, Penalty
from calib.problem.structure import Structure
from calib.targets.distances import Distance, make_distance
from calib.targets.likelihood.building import build_likelihood
from calib.targets.likelihood.likelihood import Likelihood
from calib.targets.targets import Targets

Noise = Literal["real", "sampling"]
"""What a model's noise means: the data share it, or it comes only from simulating few people."""


class _Scored(Protocol):
    """What `log_likelihood` reads of `Evaluations` or of a `Posterior`."""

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
    """Any distance that the user named beside a stated likelihood, whose deviance is then
    `distance`. No pilot has been run for it.
    """
    pilot: int | None = None
    """The number of prior draws from which the user wants `given_distance` to learn its scale."""
    repeats: int = 1
    """An evaluation is the mean of this many runs."""
    noise: Noise | None = None
    """What the model's noise means, if the study says."""

    def batch(self, points: Floats, seeds: Ints, size: int | None = None, block: int = 1) -> Batch:
        """Complete points of the free parameters into a batch that the model can run."""
        space = self.space
        return Batch(space.all_names, space.complete(points), seeds, size, block, self.repeats)

    @cached_property
    def likelihood(self) -> Likelihood:
        """The stated likelihood, or else the one that any standard errors imply."""
        return self.distance.likelihood or build_likelihood(self.targets)

    def expected(self, outputs: Floats) -> Floats:
        """Convert the model's own outputs to the scale of the observed values."""
        return self.distance.likelihood.expected(outputs) if self.distance.likelihood else outputs

    def log_likelihood(self, found: _Scored) -> Floats:
        """Return normalised log-likelihoods, without any penalty. A failed run gets -inf."""
        known, likelihood = np.isfinite(found.distances), self.likelihood
        points, deviances = found.points[known], np.full(len(known), np.nan)
        if likelihood.function:
            # A user's function may read outputs that were not kept, so its stored value must serve.
            penalties = self.penalised(points, np.zeros(len(points)))
            deviances[known] = found.distances[known] - penalties
        else:
            deviances[known] = likelihood.deviance(found.outputs[known], self._values(points))
        return np.where(np.isnan(deviances), -np.inf, likelihood.ceiling - deviances / 2)

    def observe(self, points: Floats, outputs: Floats, rng: np.random.Generator) -> Floats:
        """Draw new observations of these simulations, with the likelihood's noise."""
        return self.likelihood.draw(rng, outputs, self._values(points))

    def with_observed(self, values: Floats) -> "Problem | None":
        """Return the problem as if `values` had been observed, or None if its distance cannot.

        Intervals move with their targets, and a scale that was learned from a pilot is kept.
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
        """Return the distance's residuals, and then any penalty terms. Axes: point, term."""
        own = self.distance.residuals(outputs, self._values(points))
        return np.hstack([own, self.penalty_terms(points)])

    def penalty_terms(self, points: Floats) -> Floats:
        """Return the terms whose squares make up the penalty, if any. Axes: point, term."""
        if self.penalty is None:
            return np.empty((len(points), 0))
        return self.penalty(self.batch(points, np.zeros(len(points), dtype=np.int64)))

    def score(self, points: Floats, outputs: Floats) -> Floats:
        """Return the distance plus any penalty, or infinity for a failed simulation."""
        return self.penalised(points, self.distance(outputs, self._values(points)))

    def _values(self, points: Floats) -> Floats | None:
        """Return every parameter's value, if the likelihood reads any."""
        stated = self.distance.likelihood
        if stated and (stated.function or stated.is_fitted):
            return self.space.complete(points)
        return None

    def penalised(self, points: Floats, scores: Floats) -> Floats:
        """Add any penalty to these distances. A result that is not finite becomes infinity."""
        if self.penalty is not None:
            scores = scores + np.square(self.penalty_terms(points), order="C").sum(axis=1)
        return np.where(np.isfinite(scores), scores, np.inf)
