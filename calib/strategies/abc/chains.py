"""Markov chains that step together, adapt during the burn-in, and remember where they were."""

import math
from typing import Any

import numpy as np

from calib.arrays import Floats, Ints
from calib.inference.particles import Accepted, Particles
from calib.problem.search import Evaluations, Search
from calib.stats.mixture import fit_proposal
from calib.stats.resampling import resample
from calib.stats.weighted import effective_sample_size, normalised
from calib.strategies.abc.metropolis import LogKernel, Mover
from calib.strategies.abc.random_walk import RandomWalk

_BLOCK = 50
"""Steps whose random numbers are drawn together."""
_MOST_IDLE_BLOCKS = 20
_MOST_CELLS = 2_000_000


class _Record:
    """Evenly spaced steps of an array. When full, it drops every other one."""

    def __init__(self, every: int, most: float) -> None:
        self.every, self._most = every, max(most, 8)
        self.rows: list[tuple[Any, ...]] = []

    def offer(self, step: int, *arrays: Floats | Ints) -> None:
        if step % self.every == 0:
            self.rows.append(tuple(each.copy() for each in arrays))
            if len(self.rows) > self._most:
                self.rows, self.every = self.rows[1::2], 2 * self.every

    def stacked(self, position: int) -> Floats:
        """Axes: chain, step, and those of the array."""
        return np.stack([row[position] for row in self.rows], axis=1)


class Chains:
    def __init__(
        self,
        search: Search,
        pilot: Particles,
        kernel: LogKernel,
        count: int,
        burn_in: int,
        thin: int | None,
        most_draws: int,
        scales: Floats | None = None,
    ) -> None:
        self._search, self._kernel = search, kernel
        self.count, self.burn_in, self.steps = count, burn_in, 0
        log_kernels = kernel(pilot.distances)
        self.pilot = Particles(pilot.scores, pilot.simulations, pilot.log_weights + log_kernels)
        """The pilot's own estimate of the posterior."""
        weights = self.pilot.weights
        if effective_sample_size(weights) < min(pilot.size, 10 * (pilot.scores.shape[1] + 1)):
            # The pilot stopped short of the kernel. Starting apart keeps R-hat meaningful.
            weights = pilot.weights
        self._guide = (pilot.scores, weights)
        self._mover = (
            Mover(search, fit_proposal(search.rng, *self._guide))
            if scales is None
            else RandomWalk(search, scales)
        )
        possible = np.where(np.isfinite(log_kernels), np.log(weights + 1e-300), -np.inf)
        self._walkers = pilot[resample(search.rng, normalised(possible), count)]
        longest = _MOST_CELLS / (count * pilot.scores.shape[1])
        self.warming, self.path = _Record(1, min(longest, 1000)), _Record(1, longest)
        """Points during and after the burn-in."""
        self._warm_scores = _Record(1, max(4000 / count, 16))
        self._draws = _Record(thin or 1, math.inf if thin else 2 * most_draws / count)
        self._accepted = self._proposed = 0
        self.history: list[tuple[int, float]] = []
        """The acceptance rate of each block of steps."""

    @property
    def acceptance(self) -> float:
        """After the burn-in, if that has ended."""
        return self._accepted / max(self._proposed, 1)

    def advance(self, limit: int, steps: int | None) -> None:
        search, idle = self._search, 0
        while self._mover.can_step(limit) and self.steps != steps and idle < _MOST_IDLE_BLOCKS:
            end = self.burn_in if self.steps < self.burn_in else steps or math.inf
            block = int(min(_BLOCK, end - self.steps))
            used, first, accepted = search.used, self.steps, 0
            for moved in self._mover.walk(self._walkers, self._kernel, block, limit):
                accepted += int(np.count_nonzero(moved))
                self._note_step()
            if first == self.burn_in:
                self._accepted = self._proposed = 0
            proposed = (self.steps - first) * self.count
            self._accepted, self._proposed = self._accepted + accepted, self._proposed + proposed
            self.history.append((self.steps, accepted / max(proposed, 1)))
            idle = 0 if search.used > used or accepted else idle + 1
            if self.steps <= self.burn_in:
                self._adapt()

    def posterior(self, count: int | None) -> Accepted:
        """The recorded draws, thinned evenly to about `count`."""
        if not self._draws.rows:
            found: Evaluations = self._walkers.simulations
            held = found.points, found.outputs, found.distances, found.index
            arrays: list[Any] = [each.copy() for each in held]
            length = 1
        else:
            recorded = len(self._draws.rows)
            length = (
                min(recorded, math.ceil((count or math.inf) / self.count)) if count else recorded
            )
            steps = np.linspace(recorded - 1, 0, length, endpoint=length == recorded)
            rows = [self._draws.rows[step] for step in np.rint(steps[::-1]).astype(int)]
            stacks = [np.stack(each, axis=1) for each in zip(*rows, strict=True)]
            arrays = [each.reshape(-1, *each.shape[2:]) for each in stacks]
        total, chains = self.count * length, np.repeat(np.arange(self.count), length)
        points, outputs, distances, index = arrays
        return Accepted(points, np.full(total, 1 / total), outputs, distances, chains, index=index)

    def _note_step(self) -> None:
        self.steps += 1
        found, after = self._walkers.simulations, self.steps - self.burn_in
        if after <= 0:
            self.warming.offer(self.steps, found.points)
            self._warm_scores.offer(self.steps, self._walkers.scores)
        else:
            self.path.offer(after, found.points, self._walkers.scores)
            self._draws.offer(after, found.points, found.outputs, found.distances, found.index)

    def _adapt(self) -> None:
        """Shape the proposals like the pilot's particles and the chains' later steps together."""
        if isinstance(self._mover, RandomWalk):
            return
        self._mover.tune()
        blocks = len(self.history)
        if blocks & (blocks - 1) and self.steps < self.burn_in:
            return
        visited = self._warm_scores.stacked(0)
        visited = visited[:, visited.shape[1] // 2 :].reshape(-1, visited.shape[2])
        scores, counts = np.unique(visited, axis=0, return_counts=True)
        # Successive states are alike, so they count for less than the pilot's particles.
        weights = counts / counts.sum() * effective_sample_size(counts.astype(float)) / 2
        guide, guide_weights = self._guide
        weights = np.concatenate([weights, guide_weights * effective_sample_size(guide_weights)])
        scores = np.concatenate([scores, guide])
        self._mover.shape_like(fit_proposal(self._search.rng, scores, weights / weights.sum()))
