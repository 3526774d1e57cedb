"""The Metropolis-Hastings step of Marjoram et al. (2003), for many walkers at once."""

import math
from collections import deque
from collections.abc import Callable, Iterator

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.inference.budget import remaining_budget
from calib.inference.particles import Particles
from calib.inference.proposals import queue_length
from calib.priors.scores import to_points
from calib.problem.search import Evaluations, Search
from calib.stats.mixture import Mixture, log_prior
from calib.strategies.abc.batches import evaluate_all

LogKernel = Callable[[Floats], Floats]
"""The log of the weight, at most 1, that a simulation gets for its distance."""

# A random walk's steps, as multiples of the one that is best for a normal posterior.
_STEP_SIZES = np.array([0.03, 0.1, 0.2, 0.4, 0.7, 1.0])
_JUMP = len(_STEP_SIZES)
_FEW_WALKERS = 4
_BUSY = 8
"""So many walkers for each worker keep them busy by themselves."""


class Mover:
    """Proposes a Gaussian random walk of one of several sizes, or a jump to a mixture's draw.

    Jumps carry walkers between modes. `tune` favours the kinds that have gone furthest per
    simulation (Fearnhead and Taylor 2013).
    """

    def __init__(self, search: Search, mixture: Mixture) -> None:
        self._search = search
        self._chances = np.array([0.03, 0.05, 0.07, 0.1, 0.15, 0.2, 0.4])
        self._travelled, self._cost = np.zeros(_JUMP + 1), np.zeros(_JUMP + 1)
        self._jumps: deque[tuple[Mixture, Floats, Callable[[], Evaluations], slice]] = deque()
        """Steps whose runs are queued: a proposal, its draws, and where their results will be."""
        self._until_walk = 0
        self.spent = 0
        """The simulations that steps have dealt with."""
        self.shape_like(mixture)

    def can_step(self, limit: int) -> bool:
        return bool(self._jumps or remaining_budget(self._search, limit))

    def shape_like(self, mixture: Mixture) -> None:
        self.mixture, root = mixture, mixture.local_root
        self._root, self._inverse_root = root * 2.38 / math.sqrt(len(root)), np.linalg.inv(root)

    def tune(self) -> None:
        gains = self._travelled / (self._cost + 5)
        if gains.any():
            chances = (gains / gains.max()) ** 3
            chances = 0.85 * chances / chances.sum() + 0.01
            chances[_JUMP] += 0.08
            self._chances = chances / chances.sum()
        self._travelled /= 2
        self._cost /= 2

    def walk(
        self, walkers: Particles, log_kernel: LogKernel, steps: int, limit: int
    ) -> Iterator[Bools]:
        """Move the walkers in place until `search.used` is `limit`; each step gives who moved."""
        search, rng, count = self._search, self._search.rng, len(walkers)
        if count < _BUSY * search.parallel and search.parallel > 1:
            while (steps := steps - 1) >= 0 and self.can_step(limit):
                yield self._queued_step(walkers, log_kernel, limit)
            return
        # Axes: step, walker. A vector is where a jump lands, or what a walk adds.
        kinds = rng.choice(_JUMP + 1, (steps, count), p=self._chances)
        jumps, log_uniforms = kinds == _JUMP, -rng.standard_exponential(kinds.shape)
        vectors = rng.standard_normal((steps, count, len(self._root))) @ self._root.T
        vectors *= np.append(_STEP_SIZES, 0)[kinds, None]
        vectors[jumps] = self.mixture.sample(rng, int(jumps.sum()))
        log_uniforms[jumps] += self.mixture.log_density(vectors[jumps])
        # A jump does not depend on the walker, so a few walkers can still simulate in batches.
        ahead = None
        if count < _FEW_WALKERS and jumps.any() and remaining_budget(search, limit) > kinds.size:
            ahead = self._simulate(vectors[jumps], kinds[jumps])
        places = np.cumsum(jumps).reshape(jumps.shape) - 1
        standing = log_prior(walkers.scores) + log_kernel(walkers.distances)
        densities = self.mixture.log_density(walkers.scores)
        for step, jumping in enumerate(jumps):
            if not (left := remaining_budget(search, limit)):
                return
            scores = np.where(jumping[:, None], vectors[step], walkers.scores + vectors[step])
            needed = log_uniforms[step] + standing - log_prior(scores) - jumping * densities
            # No simulation can rescue a proposal that needs a kernel above 1.
            hopeful, trials = needed < 0, []
            if ahead is not None and len(rows := np.flatnonzero(hopeful & jumping)):
                hopeful[rows] = False
                trials.append((rows, ahead[places[step, rows]]))
            if len(rows := np.flatnonzero(hopeful)[:left]):
                found = self._simulate(scores[rows], kinds[step, rows])
                trials.append((rows[: len(found)], found))
            moved = np.zeros(count, dtype=bool)
            for rows, found in trials:
                if (accepted := log_kernel(found.distances) > needed[rows]).any():
                    taken = rows[accepted]
                    self._take(walkers, taken, scores[taken], found[accepted], kinds[step, taken])
                    moved[taken], densities[taken] = True, self.mixture.log_density(scores[taken])
                    standing = log_prior(walkers.scores) + log_kernel(walkers.distances)
            yield moved

    def _queued_step(self, walkers: Particles, log_kernel: LogKernel, limit: int) -> Bools:
        """Jumps do not depend on the walkers, so they fill the workers between the walk's steps."""
        search, count = self._search, len(walkers)
        standing = log_prior(walkers.scores) + log_kernel(walkers.distances)
        needed = standing - search.rng.standard_exponential(count)
        if self._jumps and (self._until_walk > 0 or not remaining_budget(search, limit)):
            mixture, scores, results, part = self._jumps.popleft()
            needed += mixture.log_density(scores) - mixture.log_density(walkers.scores)
            needed -= log_prior(scores)
            kinds, found = np.full(count, _JUMP), results()[part]
            rows, self._until_walk = np.arange(len(found)), self._until_walk - 1
        else:
            chances = self._chances[:_JUMP]
            kinds = search.rng.choice(_JUMP, count, p=chances / chances.sum())
            strides = search.rng.standard_normal(walkers.scores.shape) @ self._root.T
            scores = walkers.scores + strides * _STEP_SIZES[kinds, None]
            needed -= log_prior(scores)
            rows = np.flatnonzero(needed < 0)[: remaining_budget(search, limit)]
            results = search.submit(to_points(search.problem.space, scores[rows]))
            self._until_walk = len(self._jumps)
            self._queue_jumps(count, limit)
            found = results()
        rows = rows[: len(found)]
        self._count(kinds[rows])
        moved = np.zeros(count, dtype=bool)
        moved[rows] = accepted = log_kernel(found.distances) > needed[rows]
        self._take(walkers, rows[accepted], scores[moved], found[accepted], kinds[moved])
        return moved

    def _queue_jumps(self, count: int, limit: int) -> None:
        search = self._search
        steps = min(
            math.ceil(queue_length(search) / count), remaining_budget(search, limit) // count
        )
        scores = self.mixture.sample(search.rng, steps * count)
        results = search.submit(to_points(search.problem.space, scores))
        for start in range(0, len(scores), count):
            part = slice(start, start + count)
            self._jumps.append((self.mixture, scores[part], results, part))

    def _count(self, kinds: Ints) -> None:
        self._cost += np.bincount(kinds, minlength=_JUMP + 1)
        self.spent += len(kinds)

    def _simulate(self, scores: Floats, kinds: Ints) -> Evaluations:
        found = evaluate_all(self._search, to_points(self._search.problem.space, scores))
        self._count(kinds[: len(found)])
        return found

    def _take(
        self, walkers: Particles, rows: Ints, scores: Floats, found: Evaluations, kinds: Ints
    ) -> None:
        strides = np.square((scores - walkers.scores[rows]) @ self._inverse_root.T).mean(axis=1)
        # One leap between far modes must not outweigh all the other evidence.
        self._travelled += np.bincount(kinds, np.minimum(strides, 4), _JUMP + 1)
        held, walkers.scores[rows] = walkers.simulations, scores
        held.index[rows], held.points[rows] = found.index, found.points
        held.outputs[rows], held.distances[rows] = found.outputs, found.distances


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
