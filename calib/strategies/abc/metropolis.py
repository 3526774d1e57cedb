"""The Metropolis-Hastings step of Marjoram et al. (2003), for many walkers at once."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.problem.search import Search
from calib.strategies.abc.mixture import Mixture
from calib.strategies.abc.particles import Particles
from calib.strategies.abc.scores import log_prior, to_points

LogKernel = Callable[[Floats], Floats]
"""The log of the weight, at most 1, that a simulation gets for its distance."""

# A random walk's steps, as multiples of the one that is best for a normal posterior.
_STEP_SIZES = np.array([0.03, 0.1, 0.2, 0.4, 0.7, 1.0])
_JUMP = len(_STEP_SIZES)


@dataclass(frozen=True, eq=False)
class Proposals:
    """Random numbers for steps to come. The first axis is the step, the second the walker."""

    kinds: Ints
    vectors: Floats
    """Where a jump lands, or what a walk adds."""
    jump_densities: Floats
    log_uniforms: Floats


class Mover:
    """Proposes a Gaussian random walk of one of several sizes, or a jump to a mixture's draw.

    Jumps carry walkers between modes. `tune` favours the kinds that have gone furthest per
    simulation (Fearnhead and Taylor 2013).
    """

    def __init__(self, search: Search, mixture: Mixture) -> None:
        self._search = search
        self._chances = np.array([0.03, 0.05, 0.07, 0.1, 0.15, 0.2, 0.4])
        self._travelled, self._cost = np.zeros(_JUMP + 1), np.zeros(_JUMP + 1)
        self.shape_like(mixture)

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

    def propose(self, steps: int, walkers: int) -> Proposals:
        rng, count = self._search.rng, steps * walkers
        kinds = rng.choice(_JUMP + 1, count, p=self._chances)
        jumps = kinds == _JUMP
        vectors = rng.standard_normal((count, len(self._root))) @ self._root.T
        vectors *= np.append(_STEP_SIZES, 0)[kinds, None]
        vectors[jumps] = self.mixture.sample(rng, np.count_nonzero(jumps))
        densities = np.zeros(count)
        densities[jumps] = self.mixture.log_density(vectors[jumps])
        shape = (steps, walkers)
        return Proposals(
            kinds.reshape(shape),
            vectors.reshape((*shape, -1)),
            densities.reshape(shape),
            -rng.standard_exponential(shape),
        )

    def step(
        self, walkers: Particles, log_kernel: LogKernel, proposals: Proposals, step: int, most: int
    ) -> Bools:
        """Move the walkers in place, with at most `most` simulations, and say which moved."""
        search, kinds = self._search, proposals.kinds[step]
        jumps, vectors = kinds == _JUMP, proposals.vectors[step]
        scores = np.where(jumps[:, None], vectors, walkers.scores + vectors)
        log_ratios = log_prior(scores) - log_prior(walkers.scores)
        if jumps.any():
            back = self.mixture.log_density(walkers.scores[jumps])
            log_ratios[jumps] += back - proposals.jump_densities[step, jumps]
        needed = proposals.log_uniforms[step] + log_kernel(walkers.distances) - log_ratios
        # No simulation can rescue a proposal that needs a kernel above 1.
        hopeful = np.flatnonzero(needed < 0)[:most]
        moved = np.zeros(len(walkers), dtype=bool)
        for start in range(0, len(hopeful), search.batch_limit):
            rows = hopeful[start : start + search.batch_limit]
            found = search.evaluate(to_points(search.problem.space, scores[rows]))
            rows = rows[: len(found)]
            self._cost += np.bincount(kinds[rows], minlength=_JUMP + 1)
            accepted = np.flatnonzero(log_kernel(found.distances) > needed[rows])
            if not len(accepted):
                continue
            rows, held = rows[accepted], walkers.simulations
            strides = np.square((scores[rows] - walkers.scores[rows]) @ self._inverse_root.T)
            # One leap between far modes must not outweigh all the other evidence.
            strides = np.minimum(strides.mean(axis=1), 4)
            self._travelled += np.bincount(kinds[rows], strides, _JUMP + 1)
            moved[rows], walkers.scores[rows] = True, scores[rows]
            held.index[rows], held.points[rows] = found.index[accepted], found.points[accepted]
            held.outputs[rows] = found.outputs[accepted]
            held.distances[rows] = found.distances[accepted]
        return moved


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
