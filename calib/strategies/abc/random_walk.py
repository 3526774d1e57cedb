"""A Gaussian random walk whose step in each parameter is the user's, and never adapts."""

from collections.abc import Iterator, Mapping

import numpy as np

from calib.arrays import Bools, Floats
from calib.errors import listed, suggest
from calib.inference.budget import remaining_budget
from calib.inference.particles import Particles
from calib.priors.scores import to_scores
from calib.priors.space import Space
from calib.problem.search import Search
from calib.strategies.abc.batches import evaluate_all
from calib.strategies.abc.metropolis import LogKernel

Scales = float | Mapping[str, float]


def scales_of(space: Space, given: Scales) -> Floats:
    """One for each free parameter, or NaN. A vector's name stands for its elements."""
    if not isinstance(given, Mapping):
        return np.full(len(space), given)
    whole = [given.get(each.vector.name if each.vector else "", np.nan) for each in space.free]
    return np.array([given.get(*pair) for pair in zip(space.names, whole, strict=True)])


def fault_in(space: Space, given: Scales) -> str | None:
    known = [*space.all_names, *(each.vector.name for each in space.parameters if each.vector)]
    for name in sorted(given.keys() - known) if isinstance(given, Mapping) else ():
        return f"proposal_sd names {name!r}, which is no parameter. {suggest(name, space.names)}"
    lacking = [space.names[each] for each in np.flatnonzero(np.isnan(scales_of(space, given)))]
    return f"proposal_sd has no scale for {listed(lacking)}" if lacking else None


class RandomWalk:
    def __init__(self, search: Search, scales: Floats) -> None:
        self._search, self._scales = search, scales

    def can_step(self, limit: int) -> bool:
        return bool(remaining_budget(self._search, limit))

    def walk(
        self, walkers: Particles, log_kernel: LogKernel, steps: int, limit: int
    ) -> Iterator[Bools]:
        """As `Mover.walk`. A whole number's step is rounded, which keeps it symmetric."""
        search, space, held = self._search, self._search.problem.space, walkers.simulations
        for _ in range(steps):
            if not (left := remaining_budget(search, limit)):
                return
            strides = search.rng.standard_normal(held.points.shape) * self._scales
            points = held.points + np.where(space.discrete, np.rint(strides), strides)
            needed = space.log_prior(held.points) + log_kernel(held.distances)
            with np.errstate(all="ignore"):
                needed -= space.log_prior(points) + search.rng.standard_exponential(len(points))
            # No simulation can rescue a proposal that needs a kernel above 1.
            rows, moved = np.flatnonzero(needed < 0)[:left], np.zeros(len(points), dtype=bool)
            if len(rows):
                found = evaluate_all(search, points[rows])
                rows = rows[: len(found)]
                moved[rows] = accepted = log_kernel(found.distances) > needed[rows]
                held.fill(rows[accepted], found[accepted])
                held.points[moved] = found.points[accepted]
                walkers.scores[moved] = to_scores(space, held.points[moved])
            yield moved
