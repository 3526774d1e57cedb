"""The Markov moves of ABC, which `mcmc` and the resample-move sampler of `smc` share.

Each step simulates a candidate once, and takes a kernel of its distance for the likelihood. That
is the algorithm of Marjoram, Molitor, Plagnol and Tavaré (2003, PNAS), for many walkers at once.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.inference.budget import remaining_budget
from calib.inference.metropolis import metropolis_step
from calib.inference.particles import Particles
from calib.inference.proposals import evaluate_in_batches, queue_length
from calib.priors.scores import to_points, to_scores
from calib.problem.search import Evaluations, Search
from calib.stats.mixture import Mixture, log_prior

LogKernel = Callable[[Floats], Floats]
"""Takes distances, and gives the log of the weight, at most 1, that each simulation gets."""

_OPTIMAL_SCALE = 2.38
"""Over the root of the dimension, this is the best step for a normal target, in its standard
deviations (Roberts, Gelman and Gilks 1997, Annals of Applied Probability).
"""
_STEP_SIZES = np.array([0.03, 0.1, 0.2, 0.4, 0.7, 1.0])
"""The random walk's steps, as multiples of that. A kind of proposal is a position here."""
_JUMP = len(_STEP_SIZES)
"""The kind of an independent draw from the mixture."""
_FIRST_CHANCES = (0.03, 0.05, 0.07, 0.1, 0.15, 0.2, 0.4)
_FEW_WALKERS = 4
"""With fewer walkers, the jumps of many steps are simulated in one batch."""
_WALKERS_PER_WORKER = 8
"""So many walkers for each worker keep the workers busy, with no queue of jumps."""
_LONGEST_COUNTED = 4
"""The most squared distance that one move is credited with. One leap between far modes must not
outweigh all the other evidence.
"""


def log_kernel(name: str, width: float) -> LogKernel:
    """The Gaussian, uniform or Epanechnikov kernel.

    >>> log_kernel("gaussian", 0.5)(np.array([1.0])).tolist()
    [-2.0]
    """

    def gaussian(distances: Floats) -> Floats:
        return np.asarray(-0.5 * np.square(np.minimum(distances / width, 1e150)))

    def uniform(distances: Floats) -> Floats:
        return np.where(distances <= width, 0.0, -np.inf)

    def epanechnikov(distances: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log1p(-np.square(np.minimum(distances / width, 1)))

    return {"gaussian": gaussian, "uniform": uniform, "epanechnikov": epanechnikov}[name]


def _scored(scores: Floats, runs: Evaluations, kernel: LogKernel) -> Particles:
    """Candidates for as many of these scores as were simulated."""
    return Particles.unweighted(scores[: len(runs)], runs, kernel(runs.distances))


@dataclass(frozen=True, eq=False)
class _QueuedJump:
    """One step of jumps, whose runs have been submitted as a part of a larger batch."""

    mixture: Mixture
    scores: Floats
    results: Callable[[], Evaluations]
    rows: slice


class AdaptiveMove:
    """Proposes a Gaussian random walk of one of several sizes, or a jump to a mixture's draw.

    Jumps carry walkers between modes. `tune` favours the kinds of proposal with the largest squared
    distance moved per simulation, as in Fearnhead and Taylor (2013, Bayesian Analysis).
    """

    def __init__(self, search: Search, mixture: Mixture) -> None:
        self._search = search
        self._chances = np.array(_FIRST_CHANCES)
        self._travelled, self._cost = np.zeros(_JUMP + 1), np.zeros(_JUMP + 1)
        self._jumps: deque[_QueuedJump] = deque()
        self._jumps_before_walk = 0
        self.spent = 0
        """The number of simulations that steps have used, without those still queued."""
        self.shape_like(mixture)

    def can_step(self, limit: int) -> bool:
        """Whether any run is queued, or more may be made before `search.used` reaches `limit`."""
        return bool(self._jumps or remaining_budget(self._search, limit))

    def shape_like(self, mixture: Mixture) -> None:
        """Jump to this mixture's draws, and walk with the covariance of its components."""
        self.mixture, root = mixture, mixture.pooled_root
        self._root = root * _OPTIMAL_SCALE / math.sqrt(len(root))
        self._inverse_root = np.linalg.inv(root)

    def tune(self) -> None:
        """Set each kind's chance by its record, and then halve the weight of that record."""
        gains = self._travelled / (self._cost + 5)
        if gains.any():
            chances = (gains / gains.max()) ** 3
            # Every kind is still tried now and then, and jumps more often, lest a mode be lost.
            chances = 0.85 * chances / chances.sum() + 0.01
            chances[_JUMP] += 0.08
            self._chances = chances / chances.sum()
        self._travelled /= 2
        self._cost /= 2

    def walk(
        self, walkers: Particles, kernel: LogKernel, steps: int, limit: int
    ) -> Iterator[Bools]:
        """Move the walkers in place, and yield which moved after each step.

        There are fewer steps if `search.used` reaches `limit`.
        """
        parallel = self._search.parallel
        if parallel == 1 or len(walkers) >= _WALKERS_PER_WORKER * parallel:
            yield from self._walk_in_turn(walkers, kernel, steps, limit)
            return
        # Jumps do not depend on the walkers, so they fill the workers between the walk's steps.
        for _ in range(steps):
            if self._jumps and (
                self._jumps_before_walk or not remaining_budget(self._search, limit)
            ):
                yield self._take_queued_jump(walkers, kernel)
            elif self.can_step(limit):
                yield self._walk_and_queue(walkers, kernel, limit)

    def _walk_in_turn(
        self, walkers: Particles, kernel: LogKernel, steps: int, limit: int
    ) -> Iterator[Bools]:
        search, rng, count = self._search, self._search.rng, len(walkers)
        # All the steps' proposals are drawn at once, for speed. Axes: step, walker.
        kinds = rng.choice(_JUMP + 1, (steps, count), p=self._chances)
        jumps = kinds == _JUMP
        # A vector is where a jump lands, or what a walk adds.
        vectors = rng.standard_normal((steps, count, len(self._root))) @ self._root.T
        vectors *= np.append(_STEP_SIZES, 0)[kinds, None]
        vectors[jumps] = self.mixture.sample(rng, int(jumps.sum()))
        log_there = np.zeros(kinds.shape)
        log_there[jumps] = self.mixture.log_density(vectors[jumps])
        log_here = self.mixture.log_density(walkers.scores)
        ahead, places = None, np.cumsum(jumps).reshape(jumps.shape) - 1
        if count < _FEW_WALKERS and jumps.any() and remaining_budget(search, limit) > kinds.size:
            ahead = self._simulate(vectors[jumps], kinds[jumps], kernel)

        def evaluate(step: int, scores: Floats, rows: Ints) -> Particles:
            if ahead is None:
                rows = rows[: remaining_budget(search, limit)]
                return self._simulate(scores[rows], kinds[step, rows], kernel)
            candidates, jumping = walkers[rows], jumps[step, rows]
            candidates.log_likelihoods[:] = -np.inf
            candidates.move(np.flatnonzero(jumping), ahead[places[step, rows[jumping]]])
            walked = self._simulate(scores[rows[~jumping]], kinds[step, rows[~jumping]], kernel)
            candidates.move(np.flatnonzero(~jumping)[: len(walked)], walked)
            return candidates

        for step, jumping in enumerate(jumps):
            if not remaining_budget(search, limit):
                return
            scores = np.where(jumping[:, None], vectors[step], walkers.scores + vectors[step])
            log_hastings = np.where(jumping, log_here - log_there[step], 0)
            moved = self._step(
                walkers, scores, kinds[step], log_hastings, partial(evaluate, step, scores)
            )
            if moved.any():
                log_here[moved] = self.mixture.log_density(scores[moved])
            yield moved

    def _take_queued_jump(self, walkers: Particles, kernel: LogKernel) -> Bools:
        jump, kinds = self._jumps.popleft(), np.full(len(walkers), _JUMP)
        self._jumps_before_walk = max(self._jumps_before_walk - 1, 0)
        candidates = _scored(jump.scores, jump.results()[jump.rows], kernel)
        self._count(kinds[: len(candidates)])

        def evaluate(rows: Ints) -> Particles:
            return candidates[rows[rows < len(candidates)]]

        density = jump.mixture.log_density
        log_hastings = density(walkers.scores) - density(jump.scores)
        return self._step(walkers, jump.scores, kinds, log_hastings, evaluate)

    def _walk_and_queue(self, walkers: Particles, kernel: LogKernel, limit: int) -> Bools:
        """Take a step of the random walk, and queue jumps behind its runs."""
        search, count, chances = self._search, len(walkers), self._chances[:_JUMP]
        kinds = search.rng.choice(_JUMP, count, p=chances / chances.sum())
        strides = search.rng.standard_normal(walkers.scores.shape) @ self._root.T
        scores = walkers.scores + strides * _STEP_SIZES[kinds, None]

        def evaluate(rows: Ints) -> Particles:
            rows = rows[: remaining_budget(search, limit)]
            results = search.submit(to_points(search.problem.space, scores[rows]))
            self._jumps_before_walk = len(self._jumps)
            self._queue_jumps(count, limit)
            candidates = _scored(scores[rows], results(), kernel)
            self._count(kinds[rows[: len(candidates)]])
            return candidates

        return self._step(walkers, scores, kinds, np.zeros(count), evaluate)

    def _queue_jumps(self, count: int, limit: int) -> None:
        search = self._search
        affordable = remaining_budget(search, limit) // count
        steps = min(math.ceil(queue_length(search) / count), affordable)
        scores = self.mixture.sample(search.rng, steps * count)
        results = search.submit(to_points(search.problem.space, scores))
        for start in range(0, len(scores), count):
            rows = slice(start, start + count)
            self._jumps.append(_QueuedJump(self.mixture, scores[rows], results, rows))

    def _step(
        self,
        walkers: Particles,
        scores: Floats,
        kinds: Ints,
        log_hastings: Floats,
        evaluate: Callable[[Ints], Particles],
    ) -> Bools:
        """Accept or reject the candidates at `scores`, and credit each kind with its distance."""
        strides = scores - walkers.scores
        log_ratios = log_prior(scores) - log_prior(walkers.scores) + log_hastings
        moved = metropolis_step(self._search.rng, walkers, log_ratios, evaluate, ceiling=0)
        if moved.any():
            squares = np.square(strides[moved] @ self._inverse_root.T).mean(axis=1)
            credits = np.minimum(squares, _LONGEST_COUNTED)
            self._travelled += np.bincount(kinds[moved], credits, _JUMP + 1)
        return moved

    def _simulate(self, scores: Floats, kinds: Ints, kernel: LogKernel) -> Particles:
        if not len(scores):
            return Particles.empty(self._search)
        runs = evaluate_in_batches(self._search, to_points(self._search.problem.space, scores))
        self._count(kinds[: len(runs)])
        return _scored(scores, runs, kernel)

    def _count(self, kinds: Ints) -> None:
        self._cost += np.bincount(kinds, minlength=_JUMP + 1)
        self.spent += len(kinds)


class FixedRandomWalk:
    """A Gaussian random walk in the parameters' own units, whose steps the user has chosen."""

    def __init__(self, search: Search, scales: Floats) -> None:
        self._search, self._scales = search, scales

    def can_step(self, limit: int) -> bool:
        """As for `AdaptiveMove`."""
        return bool(remaining_budget(self._search, limit))

    def walk(
        self, walkers: Particles, kernel: LogKernel, steps: int, limit: int
    ) -> Iterator[Bools]:
        """As for `AdaptiveMove`. An integer's step is rounded, which keeps it symmetric."""
        search, space, here = self._search, self._search.problem.space, walkers.runs.points

        def evaluate(points: Floats, rows: Ints) -> Particles:
            if not len(rows):
                return Particles.empty(search)
            runs = evaluate_in_batches(search, points[rows[: remaining_budget(search, limit)]])
            return _scored(to_scores(space, runs.points), runs, kernel)

        for _ in range(steps):
            if not self.can_step(limit):
                return
            strides = search.rng.standard_normal(here.shape) * self._scales
            points = here + np.where(space.discrete, np.rint(strides), strides)
            with np.errstate(all="ignore"):
                log_ratios = space.log_prior(points) - space.log_prior(here)
            candidates = partial(evaluate, points)
            yield metropolis_step(search.rng, walkers, log_ratios, candidates, ceiling=0)
