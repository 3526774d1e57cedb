"""Weighted particles."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.problem.search import Evaluations, Posterior
from calib.stats.weighted import effective_sample_size, normalised


@dataclass(frozen=True, eq=False, kw_only=True)
class Accepted(Posterior):
    """A posterior whose draws are simulations that were accepted."""

    index: Ints


@dataclass(frozen=True, eq=False)
class Particles:
    scores: Floats
    simulations: Evaluations
    log_weights: Floats

    def __len__(self) -> int:
        return len(self.scores)

    def __getitem__(self, rows: slice | Bools | Ints) -> "Particles":
        return Particles(self.scores[rows], self.simulations[rows], self.log_weights[rows])

    @property
    def distances(self) -> Floats:
        return self.simulations.distances

    @property
    def weights(self) -> Floats:
        return normalised(self.log_weights)

    @property
    def size(self) -> float:
        """The effective sample size."""
        return effective_sample_size(self.weights) if len(self) else 0.0

    def within(self, tolerance: float) -> "Particles":
        return self[self.distances <= tolerance]

    def posterior(self) -> Accepted:
        """In the order of simulation."""
        ordered = self[np.argsort(self.simulations.index, kind="stable")]
        found = ordered.simulations
        return Accepted(
            found.points, ordered.weights, found.outputs, found.distances, index=found.index
        )

    @staticmethod
    def join(parts: Sequence["Particles"]) -> "Particles":
        return Particles(
            np.concatenate([part.scores for part in parts]),
            Evaluations.join([part.simulations for part in parts]),
            np.concatenate([part.log_weights for part in parts]),
        )
