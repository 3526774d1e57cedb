"""What one stage fits."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from calib.arrays import Floats
from calib.problem.distances import Distance
from calib.problem.model import Batch, Model
from calib.problem.space import Space
from calib.problem.targets import Targets

Penalty = Callable[[Batch], Floats]
"""Gives terms (axes: parameter set, term) whose squares are added to the distance."""


@dataclass(frozen=True, eq=False)
class Problem:
    """A model, its parameters, the targets and a distance."""

    model: Model
    space: Space
    targets: Targets
    distance: Distance
    penalty: Penalty | None = None
    structure: object = None
    """What is special to the model and known to some strategy, such as the order of its curves."""

    def penalty_terms(self, points: Floats) -> Floats:
        """Axes: point, term. There are no terms without a penalty."""
        if self.penalty is None:
            return np.empty((len(points), 0))
        seeds = np.zeros(len(points), dtype=np.int64)
        return self.penalty(Batch(self.space.all_names, self.space.complete(points), seeds))

    def score(self, points: Floats, outputs: Floats) -> Floats:
        """The distance plus any penalty, and infinity for a failed simulation."""
        return self.penalised(points, self.distance(outputs))

    def penalised(self, points: Floats, scores: Floats) -> Floats:
        if self.penalty is not None:
            scores = scores + np.square(self.penalty_terms(points), order="C").sum(axis=1)
        return np.where(np.isfinite(scores), scores, np.inf)
