"""What a sequential sampler aims at, when it must stop, and the record of its generations."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from calib.inference.particles import Particles
from calib.problem.problem import Problem
from calib.problem.search import Search
from calib.stats.mixture import NARROWEST
from calib.stats.weighted import weighted_covariance

Ending = Literal["limit", "reached", "acceptance", "floor", "collapse"]
"""Why a sampler stopped. At the `floor`, the tolerance cannot fall further. After a `collapse`, the
importance weights are too uneven to go on with.
"""


@dataclass(frozen=True)
class ToleranceSchedule:
    """Where a sequential sampler is going."""

    samples: int
    """The effective sample size wanted."""
    limit: int
    """The value of `search.used` at which to stop."""
    tolerances: tuple[float, ...] = ()
    """The largest distances to accept, in turn. Without any, the sampler chooses its own."""
    min_acceptance: float = 0.0
    close_enough: Callable[[Particles], bool] | None = None
    """The sampler stops at the first population for which this holds."""

    @property
    def goal(self) -> float:
        """The last of the tolerances, or minus infinity if there is none."""
        return self.tolerances[-1] if self.tolerances else -np.inf

    def next_below(self, epsilon: float) -> float:
        """The next of the tolerances, which one generation must not pass."""
        return next((each for each in self.tolerances if each < epsilon), self.goal)


@dataclass(frozen=True)
class Generation:
    """The figures of one generation, for the trace and the report."""

    simulations: int
    """How many had been used by its end."""
    epsilon: float
    acceptance: float
    effective_size: float
    moved: bool = False
    """Whether it came of resampling and moves."""


class Generations(list[Generation]):
    """The generations so far. Given a search, it traces each one as it is recorded."""

    def __init__(self, search: Search | None) -> None:
        self._search = search

    def record(self, generation: Generation) -> None:
        """Add a generation."""
        self.append(generation)
        if self._search:
            figures = {
                "epsilon": generation.epsilon,
                "acceptance": generation.acceptance,
                "effective_sample_size": generation.effective_size,
            }
            self._search.trace(len(self), figures)


def rounding_error(problem: Problem) -> float:
    """The distance of outputs that match the targets to ten digits."""
    distance = problem.distance(problem.targets.values[None] * (1 + 1e-10))[0]
    return float(np.nan_to_num(distance, posinf=0))


def cannot_shrink(population: Particles, rounding: float) -> bool:
    """Whether the particles, or their distances, differ by little more than rounding error."""
    if len(population) < 10:
        return False
    distances = population.distances
    # Equal distances are a tier of counts, below which there may be another.
    flat = 0 < np.ptp(distances) < 1e-7 * abs(distances.max())
    if flat and len(np.unique(distances)) > len(distances) / 2:
        return True
    covariance = weighted_covariance(population.scores, population.weights)
    spreads = np.sqrt(np.diag(covariance))
    # Copies of a few particles have a singular covariance whatever the posterior.
    if len(np.unique(population.scores[:, 0])) <= 2 * len(spreads):
        return False
    if spreads.min() < 1000 * NARROWEST or 0 < distances.max() <= rounding:
        return True
    return bool(np.linalg.eigvalsh(covariance / np.outer(spreads, spreads))[0] < 1e-11)
