"""Resample and move (Drovandi and Pettitt 2011), which works where importance weights collapse."""

import math
from collections.abc import Iterator

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.inference.budget import remaining_budget
from calib.inference.particles import Particles
from calib.problem.search import Search
from calib.stats.mixture import fit_mixture
from calib.stats.resampling import resample
from calib.strategies.abc.importance import Ending
from calib.strategies.abc.metropolis import LogKernel, Mover, log_kernel
from calib.strategies.abc.particles import (
    Aim,
    Generation,
    Generations,
    cannot_shrink,
    rounding_error,
)
from calib.strategies.abc.plateaus import beneath_plateau
from calib.strategies.abc.weights import rows_to_keep

_SURVIVING_SHARE = 0.4
_FEWEST_FAMILIES = 20
_FEWEST_FOR_A_SHAPE = 6
_MOST_STEPS = 2000
_SIMULATIONS_PER_GENERATION = 1 / 40
"""At most, as a share of the budget, unless that leaves copies unmoved."""


class MoveSampler:
    """Keeps the closest particles, copies them, and moves the copies apart by Metropolis steps."""

    def __init__(
        self, search: Search, start: Particles, count: int, generations: Generations
    ) -> None:
        self.search, self.generations = search, generations
        self.epsilon = float(start.distances.max())
        self._mover = Mover(search, fit_mixture(search.rng, start.scores, start.weights))
        self._ancestors: list[Ints] = []
        """For each resampling so far, the row then that each particle descends from."""
        self.particles = start
        self._resample(start.weights, count)
        self._settled = False
        self._cost = 0.0
        """Simulations that the latest generation took to move most particles."""

    def advance(self, aim: Aim) -> Ending:
        while self._mover.can_step(aim.limit):
            arrived = self.epsilon <= aim.goal or bool(
                aim.close_enough and aim.close_enough(self.particles)
            )
            floor = self._settled and (
                not self.particles.distances.any()
                or cannot_shrink(self.particles, rounding_error(self.search.problem))
            )
            if (arrived or floor) and self.size >= 0.5 * len(self.particles):
                return "reached" if arrived else "floor"
            if self._settled and self.generations[-1].acceptance < aim.min_acceptance:
                return "acceptance"
            # The last of the budget goes to moving the copies apart.
            affordable = remaining_budget(self.search, aim.limit) > 4 * self._cost
            if self._settled and affordable and not (arrived or floor):
                self._lower_tolerance(aim)
            if not self._move(aim):
                break
        return "reached" if self.epsilon <= aim.goal else "limit"

    @property
    def size(self) -> float:
        """The effective sample size, allowing for relatives that are still alike.

        It compares the variance of family totals with that of particles (Olsson and Douc 2019).
        """
        scores = self.particles.scores
        spread = scores.std(axis=0)
        if not (spread > 0).all():
            return 1.0
        standard = (scores - scores.mean(axis=0)) / spread
        copies = np.unique(self.particles.simulations.index, return_counts=True)[1]
        inflation = float(copies @ copies) / len(scores)
        for ancestors in reversed(self._ancestors):
            families = np.count_nonzero(np.bincount(ancestors))
            totals = np.array([np.bincount(ancestors, column) for column in standard.T])
            inflation = max(inflation, float(np.square(totals).sum() / standard.size))
            if families < _FEWEST_FAMILIES:
                break
        return len(scores) / inflation

    def _lower_tolerance(self, aim: Aim) -> None:
        distances = np.sort(self.particles.distances)
        counts = np.arange(1.0, len(distances) + 1)
        rows = rows_to_keep(distances, counts, max(_SURVIVING_SHARE * len(distances), 2))
        if rows == len(distances):
            rows = max(int(np.searchsorted(distances, distances[-1])), 1)
        epsilon = float(distances[rows - 1])
        firsts = np.unique(self.particles.simulations.index, return_index=True)[1]
        distinct = self.particles[firsts].within(epsilon)
        if (beneath := beneath_plateau(distinct.scores, distinct.distances)) is not None:
            epsilon = beneath
        self.epsilon = max(epsilon, aim.step_below(self.epsilon))
        inside = self.particles.distances <= self.epsilon
        self._resample(inside.astype(float), max(aim.samples, 2))

    def _resample(self, weights: Floats, count: int) -> None:
        rows = resample(self.search.rng, weights, count)
        chosen = self.particles[rows]
        self.particles = Particles(chosen.scores, chosen.simulations, np.zeros(count))
        self._ancestors = [*(each[rows] for each in self._ancestors[-30:]), rows]

    def _move(self, aim: Aim) -> bool:
        """Step until the particles have left where they were, and say whether any was simulated."""
        search, particles, mover = self.search, self.particles, self._mover
        # Copies of the few that lay beneath a tie have no shape, and would never spread again.
        if len(np.unique(particles.simulations.index)) >= min(_FEWEST_FOR_A_SHAPE, len(particles)):
            mover.shape_like(fit_mixture(search.rng, particles.scores, particles.weights))
        kernel, before = log_kernel("uniform", self.epsilon), particles.scores.copy()
        first, accepted, dealt = search.used, 0, mover.spent
        unmoved = np.ones(len(particles), dtype=bool)
        self._cost = 0
        for moved in self._steps(kernel, aim.limit):
            accepted += int(np.count_nonzero(moved))
            unmoved &= ~moved
            spent = search.used - first
            if unmoved.mean() > 0.2:
                continue
            self._cost = self._cost or spent
            enough = spent > _SIMULATIONS_PER_GENERATION * aim.limit
            if enough or _likeness(before, particles.scores) < 0.5:
                break
        spent = search.used - first if search.parallel == 1 else mover.spent - dealt
        self._cost, self._settled = self._cost or spent, True
        if spent:
            self.generations.note(
                Generation(search.used, self.epsilon, accepted / spent, self.size, moved=True)
            )
        return spent > 0

    def _steps(self, kernel: LogKernel, limit: int) -> Iterator[Bools]:
        for _ in range(_MOST_STEPS // 4):
            yield from self._mover.walk(self.particles, kernel, 4, limit)
            if not self._mover.can_step(limit):
                return
            self._mover.tune()


def _likeness(before: Floats, after: Floats) -> float:
    """The correlation of particles with where they were, averaged over parameters."""
    variances = before.var(axis=0) + after.var(axis=0) + math.ulp(0)
    return float(1 - (np.square(after - before).mean(axis=0) / variances).mean())
