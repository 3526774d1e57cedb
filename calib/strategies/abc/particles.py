"""Simulations with their normal scores, and what a sequential sampler aims at."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.problem.search import Evaluations, Posterior
from calib.strategies.abc.weights import effective_size, normalised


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
        return effective_size(self.weights) if len(self) else 0.0

    def within(self, tolerance: float) -> "Particles":
        return self[self.distances <= tolerance]

    def posterior(self) -> Posterior:
        """In the order of simulation."""
        ordered = self[np.argsort(self.simulations.index, kind="stable")]
        found = ordered.simulations
        return Posterior(found.points, ordered.weights, found.outputs, found.distances)

    @staticmethod
    def join(parts: Sequence["Particles"]) -> "Particles":
        return Particles(
            np.concatenate([part.scores for part in parts]),
            Evaluations.join([part.simulations for part in parts]),
            np.concatenate([part.log_weights for part in parts]),
        )


@dataclass(frozen=True)
class Aim:
    """Where a sequential sampler is going."""

    samples: int
    """The effective sample size wanted."""
    limit: int
    """The value of `search.used` at which to stop."""
    tolerances: tuple[float, ...] = ()
    """Largest distances to accept, in turn. The last is the goal."""
    min_acceptance: float = 0.0
    close_enough: Callable[[Particles], bool] | None = None
    """Ends the descent at a population for which it holds."""

    @property
    def goal(self) -> float:
        return self.tolerances[-1] if self.tolerances else -np.inf


@dataclass(frozen=True)
class Generation:
    simulations: int
    """Used so far."""
    epsilon: float
    acceptance: float
    size: float
    moved: bool = False


def below(epsilon: float) -> float:
    """The largest distance that a tolerance accepts: less than it, or 0 for an exact match."""
    return float(np.nextafter(epsilon, 0))


def has_stalled(generations: Sequence[Generation]) -> bool:
    """Whether the tolerance is closing in on a floor that it cannot pass."""
    if len(generations) < 8:
        return False
    recent = [each.epsilon for each in generations[-8:]]
    falling = len(set(recent)) == len(recent)
    return falling and recent[0] - recent[-1] < 1e-6 * recent[-1]
