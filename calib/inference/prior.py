"""What constraints and penalties do to the prior, and whether its tails can be reached."""

import math
from dataclasses import dataclass

import numpy as np

from calib.arrays import Floats
from calib.errors import listed
from calib.priors.scores import out_of_reach
from calib.priors.space import Space
from calib.problem.checks import Check
from calib.problem.problem import Problem

_MASS_ERROR = 0.003
"""The standard error of the log mass at which drawing stops."""
_MOST_MASS_DRAWS = 4_000_000
"""The most draws for up to eight parameters. More parameters get fewer, in proportion."""
_MOST_OUT_OF_REACH = 0.01
"""The share of a posterior that may lie at the limit of what can be computed."""


def log_penalty(problem: Problem, points: Floats) -> Floats:
    """The logarithm of the factor by which a penalty multiplies the prior."""
    if problem.penalty is None or not len(points):
        return np.zeros(len(points))
    squares = np.square(problem.penalty_terms(points)).sum(axis=1)
    return np.where(np.isfinite(squares), -0.5 * squares, -np.inf)


@dataclass(frozen=True)
class PriorMass:
    """The share of the prior that constraints and penalties leave: its normalising constant."""

    log: float
    error: float
    """The standard error of `log`."""


def prior_mass(problem: Problem, rng: np.random.Generator, batch: int) -> PriorMass:
    """Estimate the mass by simple Monte Carlo, `batch` draws at a time. It needs no simulation."""
    space = problem.space
    if not (space.restricted or problem.penalty):
        return PriorMass(0.0, 0.0)
    drawn, log_sum, log_squares, error = 0, -np.inf, -np.inf, np.inf
    while error > _MASS_ERROR and drawn * max(1, len(space) / 8) < _MOST_MASS_DRAWS:
        count = min(batch, max(drawn, 10_000))
        points = space.from_unit(rng.random((count, len(space))))
        logs = log_penalty(problem, points[space.allowed(points)])
        drawn += count
        log_sum = np.logaddexp.reduce(logs, initial=log_sum)
        log_squares = np.logaddexp.reduce(2 * logs, initial=log_squares)
        if log_sum > -np.inf:
            error = math.sqrt(max(math.exp(log_squares - 2 * log_sum) - 1 / drawn, 0))
    return PriorMass(float(log_sum - math.log(drawn)), error)


def check_prior_tail(space: Space, scores: Floats, weights: Floats | None = None) -> Check:
    """Check that a posterior does not press against the farthest scores that can be computed."""
    shares = np.average(out_of_reach(space, scores), axis=0, weights=weights)
    names = [space.names[column] for column in np.flatnonzero(shares > _MOST_OUT_OF_REACH)]
    return Check.either(
        "prior_tail",
        not names,
        if_passed="The posterior lies where the prior's quantiles can be computed.",
        if_failed=f"The data put {listed(names)} farther into the prior's tail, or closer to its "
        "bound, than can be computed.",
        value=float(shares.max()),
        limit=_MOST_OUT_OF_REACH,
        remedy="Check the units, and move or widen the prior, or give it `log: true`.",
    )
