"""The resample-move sampler of Drovandi and Pettitt (2011, Biometrics).

It keeps the closest particles, copies them, and moves the copies apart by Metropolis steps. It
costs more simulations than importance weights do, but works where those collapse.
"""

import math
from collections.abc import Iterator

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.inference.budget import remaining_budget
from calib.inference.particles import Particles
from calib.problem.search import Search
from calib.stats.mixture import Mixture
from calib.stats.mixture_fitting import fit_mixture
from calib.stats.resampling import resample
from calib.strategies.abc.moves import AdaptiveMove, LogKernel, log_kernel
from calib.strategies.abc.sequential.schedule import (
    Ending,
    Generation,
    Generations,
    ToleranceSchedule,
    cannot_shrink,
    rounding_error,
)
from calib.strategies.abc.tolerance import beneath_plateau, rows_to_keep

_SURVIVING_SHARE = 0.4
"""The share of the particles that lie within each new tolerance."""
_FEWEST_FAMILIES = 20
"""Ancestry is followed back until there are fewer families, whose variance would be too noisy."""
_MOST_ANCESTORS = 30
_FEWEST_FOR_A_SHAPE = 6
"""With fewer distinct particles, the proposal keeps its shape. Copies would never spread again."""
_MOST_STEPS, _STEPS_PER_TUNING = 2000, 4
_MOST_UNMOVED = 0.2
"""A generation goes on while more than this share of the particles have not moved."""
_GENERATION_SHARE = 1 / 40
"""After that, it ends on this share of the budget, or when the particles have decorrelated."""
_DECORRELATED = 0.5
_LAST_GENERATIONS = 4
"""The cost of this many generations is kept back, for moving the final copies apart."""


class ResampleMoveSampler:
    """Carries `count` equally weighted particles on from a weighted `start`."""

    def __init__(
        self, search: Search, start: Particles, count: int, generations: Generations
    ) -> None:
        self.search, self.generations = search, generations
        self.epsilon, self.particles = float(start.distances.max()), start
        self._move = AdaptiveMove(search, self._fitted_proposal())
        self._ancestors: list[Ints] = []
        """For each resampling so far, the row then that each particle descends from."""
        self._resample(start.weights, count)
        self._has_moved = False
        self._cost = 0.0
        """The simulations that the latest generation took to move most of the particles."""

    def advance(self, schedule: ToleranceSchedule) -> Ending:
        """Run generations until there is a reason to stop."""
        while self._move.can_step(schedule.limit):
            arrived = self.epsilon <= schedule.goal or bool(
                schedule.close_enough and schedule.close_enough(self.particles)
            )
            at_floor = self._has_moved and (
                not self.particles.distances.any()
                or cannot_shrink(self.particles, rounding_error(self.search.problem))
            )
            if (arrived or at_floor) and self.effective_size >= len(self.particles) / 2:
                return "reached" if arrived else "floor"
            if self._has_moved and self.generations[-1].acceptance < schedule.min_acceptance:
                return "acceptance"
            left = remaining_budget(self.search, schedule.limit)
            affordable = left > _LAST_GENERATIONS * self._cost
            if self._has_moved and affordable and not (arrived or at_floor):
                self._lower_tolerance(schedule)
            if not self._move_apart(schedule):
                break
        return "reached" if self.epsilon <= schedule.goal else "limit"

    @property
    def effective_size(self) -> float:
        """The effective sample size, allowing for relatives that are still alike.

        It compares the variance of family totals with that of particles, as in Olsson and Douc
        (2019, Bernoulli).
        """
        scores = self.particles.scores
        spread = scores.std(axis=0)
        if not (spread > 0).all():
            return 1.0
        standard = (scores - scores.mean(axis=0)) / spread
        copies = np.unique(self.particles.runs.index, return_counts=True)[1]
        inflation = float(copies @ copies) / len(scores)
        for ancestors in reversed(self._ancestors):
            totals = np.array([np.bincount(ancestors, column) for column in standard.T])
            inflation = max(inflation, float(np.square(totals).sum() / standard.size))
            if np.count_nonzero(np.bincount(ancestors)) < _FEWEST_FAMILIES:
                break
        return len(scores) / inflation

    def _fitted_proposal(self) -> Mixture:
        particles = self.particles
        return fit_mixture(self.search.rng, particles.scores, particles.weights).heavy_tailed()

    def _lower_tolerance(self, schedule: ToleranceSchedule) -> None:
        distances = np.sort(self.particles.distances)
        counts = np.arange(1.0, len(distances) + 1)
        rows = rows_to_keep(distances, counts, max(_SURVIVING_SHARE * len(distances), 2))
        if rows == len(distances):
            # Most particles tie at the tolerance, so it goes beneath the tie.
            rows = max(int(np.searchsorted(distances, distances[-1])), 1)
        epsilon = float(distances[rows - 1])
        firsts = np.unique(self.particles.runs.index, return_index=True)[1]
        distinct = self.particles[firsts].within(epsilon)
        if (beneath := beneath_plateau(distinct.scores, distinct.distances)) is not None:
            epsilon = beneath
        self.epsilon = max(epsilon, schedule.next_below(self.epsilon))
        inside = self.particles.distances <= self.epsilon
        self._resample(inside.astype(float), max(schedule.samples, 2))

    def _resample(self, weights: Floats, count: int) -> None:
        rows = resample(self.search.rng, weights, count)
        self.particles = self.particles[rows].reweighted(np.zeros(count))
        self._ancestors = [*(each[rows] for each in self._ancestors[-_MOST_ANCESTORS:]), rows]

    def _move_apart(self, schedule: ToleranceSchedule) -> bool:
        """Step until the particles have left where they were, and say whether any was simulated."""
        search, particles, move = self.search, self.particles, self._move
        if len(np.unique(particles.runs.index)) >= min(_FEWEST_FOR_A_SHAPE, len(particles)):
            move.shape_like(self._fitted_proposal())
        before, unmoved = particles.scores.copy(), np.ones(len(particles), dtype=bool)
        first, spent_before, accepted, self._cost = search.used, move.spent, 0, 0
        for moved in self._steps(log_kernel("uniform", self.epsilon), schedule.limit):
            accepted += int(np.count_nonzero(moved))
            unmoved &= ~moved
            if unmoved.mean() > _MOST_UNMOVED:
                continue
            self._cost = self._cost or search.used - first
            spent_enough = search.used - first > _GENERATION_SHARE * schedule.limit
            if spent_enough or _correlation(before, particles.scores) < _DECORRELATED:
                break
        # With several workers, `search.used` also counts jumps that are still queued.
        spent = search.used - first if search.parallel == 1 else move.spent - spent_before
        self._cost, self._has_moved = self._cost or spent, True
        if spent:
            size, acceptance = self.effective_size, accepted / spent
            self.generations.record(
                Generation(search.used, self.epsilon, acceptance, size, moved=True)
            )
        return spent > 0

    def _steps(self, kernel: LogKernel, limit: int) -> Iterator[Bools]:
        for _ in range(_MOST_STEPS // _STEPS_PER_TUNING):
            yield from self._move.walk(self.particles, kernel, _STEPS_PER_TUNING, limit)
            if not self._move.can_step(limit):
                return
            self._move.tune()


def _correlation(before: Floats, after: Floats) -> float:
    """The correlation of particles with where they were, averaged over the parameters."""
    variances = before.var(axis=0) + after.var(axis=0) + math.ulp(0)
    return float(1 - (np.square(after - before).mean(axis=0) / variances).mean())
