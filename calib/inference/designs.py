"""Latin hypercube designs over the priors (McKay, Beckman and Conover 1979, Technometrics).

calib adds constraints: it draws a larger hypercube, and keeps the points that are allowed.
"""

import math
from collections.abc import Iterator

import numpy as np

from calib.arrays import Floats
from calib.inference.budget import until_stopped
from calib.priors.space import Space, Until
from calib.problem.search import Search

_LARGEST_HYPERCUBE = 10_000_000
"""If constraints call for more points than this, independent draws take over, to save memory."""


def latin_hypercube(
    space: Space, rng: np.random.Generator, count: int, until: Until = None
) -> Floats:
    """Draw a Latin hypercube of `count` allowed points, or fewer if `until` ends the drawing."""
    return np.concatenate([np.empty((0, len(space))), *_hypercube(space, rng, count, until)])


def hypercube_batches(search: Search, count: int) -> Iterator[Floats]:
    """Yield a Latin hypercube in batches to simulate. It ends early if the search stops."""
    for points in _hypercube(search.problem.space, search.rng, count, until_stopped(search)):
        yield from in_batches(points, search)


def _hypercube(
    space: Space, rng: np.random.Generator, count: int, until: Until
) -> Iterator[Floats]:
    from scipy.stats import qmc

    drawn = count
    while drawn < _LARGEST_HYPERCUBE:
        points = space.from_unit(qmc.LatinHypercube(len(space), rng=rng).random(drawn))
        points = points[space.allowed(points)]
        if len(points) >= count or (until and until()):
            yield points[:count]
            return
        # Aim 5% above what the allowed share suggests, but grow at most tenfold at a time.
        drawn = math.ceil(1.05 * drawn * count / max(len(points), count / 10))
    yield from space.draws(rng, count, until=until)


def in_batches(points: Floats, search: Search) -> Iterator[Floats]:
    """Split points into batches that the search can take at once."""
    for start in range(0, len(points), search.batch_limit):
        yield points[start : start + search.batch_limit]
