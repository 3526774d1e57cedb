"""The prior as the sampler sees it: normal scores, and the mass that constraints leave."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from calib.arrays import Floats
from calib.errors import listed
from calib.priors.scores import to_points
from calib.priors.space import Space
from calib.priors.univariate import Distribution
from calib.problem.problem import Problem

_EDGE = 2.0**-53
_TAIL = 5.0
"""Beyond this score a probability near 1 loses digits, and the tail's own is used."""
_REACH = 7.9
"""The largest score whose probability a float can tell from 1."""
_FAR_REACH = 37.0
"""The largest score whose tail has a probability that a float can tell from 0."""
_MASS_ERROR = 0.003
_MOST_MASS_DRAWS = 4_000_000


def points_at(space: Space, scores: Floats) -> Floats:
    """Like `to_points`, but it follows an independent prior far into an unbounded tail."""
    from scipy.special import ndtr

    points = to_points(space, scores)
    for column, side, inverse in _open_tails(space):
        depth = side * scores[:, column]
        if (far := depth > _TAIL).any():
            with np.errstate(all="ignore"):
                points[far, column] = inverse(ndtr(-np.minimum(depth[far], _FAR_REACH)))
    return points


def cells_at(space: Space, scores: Floats) -> Floats:
    """The scores, with an integer's or a choice's moved to the middle of its interval."""
    from scipy.special import ndtr, ndtri

    cells = scores.copy()
    for column in np.flatnonzero(space.discrete & ~space.dependent):
        prior = space.priors[column]
        values = prior.quantile(np.clip(ndtr(scores[:, column]), _EDGE, 1 - _EDGE))
        middles = (prior.cumulative(values) + prior.cumulative(values - 1)) / 2
        cells[:, column] = ndtri(np.clip(middles, _EDGE, 1 - _EDGE))
    return cells


def beyond_reach(space: Space, scores: Floats, weights: Floats) -> str | None:
    """A sentence if draws are so far in a prior's tail that they can go no farther."""
    reach = {side: np.full(len(space), _REACH) for side in (-1, 1)}
    for column, side, _ in _open_tails(space):
        reach[side][column] = _FAR_REACH - 1
    beyond = np.flatnonzero(weights @ ((scores > reach[1]) | (-scores > reach[-1])) > 0.01)
    if not len(beyond):
        return None
    return (
        f"The data put {listed(space.names[each] for each in beyond)} farther into the prior's "
        "tail, or closer to its bound, than can be computed. Check the units, and move or widen "
        "the prior, or give it `log: true`."
    )


def log_penalty(problem: Problem, points: Floats) -> Floats:
    """The logarithm of the factor by which a penalty multiplies the prior."""
    if problem.penalty is None or not len(points):
        return np.zeros(len(points))
    squares = np.square(problem.penalty_terms(points)).sum(axis=1)
    return np.where(np.isfinite(squares), -0.5 * squares, -np.inf)


@dataclass(frozen=True)
class Mass:
    """The share of the prior that constraints and penalties leave."""

    log: float
    error: float
    """The standard error of `log`."""


def prior_mass(problem: Problem, rng: np.random.Generator, batch: int) -> Mass:
    """By draws from the prior, which need no simulation."""
    space = problem.space
    if not (space.constraints or space.derived or problem.penalty):
        return Mass(0.0, 0.0)
    drawn, first, second, error = 0, -np.inf, -np.inf, np.inf
    while error > _MASS_ERROR and drawn * max(1, len(space) / 8) < _MOST_MASS_DRAWS:
        count = min(batch, max(drawn, 10_000))
        points = space.from_unit(rng.random((count, len(space))))
        logs = log_penalty(problem, points[space.allowed(points)])
        drawn += count
        first = np.logaddexp.reduce(logs, initial=first)
        second = np.logaddexp.reduce(2 * logs, initial=second)
        if first > -np.inf:
            error = math.sqrt(max(math.exp(second - 2 * first) - 1 / drawn, 0))
    return Mass(float(first - math.log(drawn)), error)


def _open_tails(space: Space) -> list[tuple[int, int, Callable[[Floats], Floats]]]:
    """Columns, sides (-1 or 1), and the value beyond which a given probability lies."""
    tails: list[tuple[int, int, Callable[[Floats], Floats]]] = []
    for column, prior in enumerate(space.priors):
        if isinstance(prior, Distribution) and not (space.dependent[column] or prior.discrete):
            source = prior.source
            tails.append((column, -1, prior.quantile))
            if math.isinf(prior.high):
                tails.append((column, 1, source.isf if hasattr(source, "isf") else source.iccdf))
    return tails
