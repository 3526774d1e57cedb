"""Simulations with their normal scores, and what a sequential sampler aims at."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from calib.inference.particles import Particles
from calib.problem.problem import Problem
from calib.problem.search import Search
from calib.stats.mixture import NARROWEST
from calib.stats.weighted import weighted_covariance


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

    def step_below(self, epsilon: float) -> float:
        """The next of the tolerances, which one generation must not pass."""
        return next((each for each in self.tolerances if each < epsilon), self.goal)


@dataclass(frozen=True)
class Generation:
    simulations: int
    """Used so far."""
    epsilon: float
    acceptance: float
    size: float
    moved: bool = False


class Generations(list[Generation]):
    """The generations so far. Given a search, it traces each as it is noted."""

    def __init__(self, search: Search | None) -> None:
        self._search = search

    def note(self, generation: Generation) -> None:
        self.append(generation)
        if self._search:
            figures = {"epsilon": generation.epsilon, "acceptance": generation.acceptance}
            self._search.trace(len(self), figures | {"effective_sample_size": generation.size})


def below(epsilon: float) -> float:
    """The largest distance that a tolerance accepts: less than it, or 0 for an exact match."""
    return float(np.nextafter(epsilon, 0))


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
    if len(np.unique(population.scores[:, 0])) <= 2 * len(spreads):
        return False
    if spreads.min() < 1000 * NARROWEST or 0 < distances.max() <= rounding:
        return True
    return bool(np.linalg.eigvalsh(covariance / np.outer(spreads, spreads))[0] < 1e-11)
