"""Whether the importance weights can be trusted."""

import math

import numpy as np

from calib.inference.noise import SMALLER_NOISE
from calib.problem.checks import Check
from calib.strategies.bayes.estimate import Estimate

_FEWEST_DRAWS, _DRAWS_PER_PARAMETER = 100, 5
"""With 100 effective draws, a mean is known to 0.1 standard deviations."""
_HEAVY_DRAW = 0.01
"""If no draw has this share of the weight, the shape of the tail cannot matter."""
_MOST_SHORTFALL = 0.25
"""The most by which the two estimates of the log evidence may differ."""


def heavy_tail(draws: int) -> float:
    """The Pareto k̂ above which so many draws give unreliable estimates (Vehtari et al. 2024, JMLR).

    >>> heavy_tail(100), heavy_tail(10_000)
    (0.5, 0.7)
    """
    return min(1 - 1 / math.log10(max(draws, 10)), 0.7)


def draws_needed(dimension: int) -> int:
    """The fewest effective draws with which a posterior of so many parameters has converged."""
    return max(_FEWEST_DRAWS, _DRAWS_PER_PARAMETER * dimension)


def check_weights(found: Estimate, dimension: int, power: float, noisy: bool) -> list[Check]:
    """Check the weights' effective size, their tail, and the agreement of the rounds.

    `power` is that of the last proposal. `noisy` says whether noise explains uneven weights.
    """
    remedy = "Raise the budget: a resumed study goes on from here."
    if noisy:
        remedy = f"The model's noise makes the weights uneven: raise the budget, {SMALLER_NOISE}."
    size, needed = found.effective_size, draws_needed(dimension)
    worth = f"the draws are worth only {size:,.0f} of the {needed} that are needed"
    too_few = f"The posterior may be too narrow or miss a mode, as {worth}."
    if 0 < power < 1:
        too_few = f"The search had not yet closed in on the posterior, and {worth}."
    enough = Check.either(
        "effective_size",
        size >= needed,
        if_passed=f"The draws are worth {size:,.0f} independent ones.",
        if_failed=too_few,
        value=size,
        limit=needed,
        remedy=remedy,
        more_runs_help=True,
    )
    if not enough.passed:
        # The other checks mean nothing on so few draws.
        return [enough]
    limit = heavy_tail(int(np.count_nonzero(found.weights)))
    tail = Check.either(
        "pareto_k",
        not (found.pareto_k > limit and found.heaviest[0] > _HEAVY_DRAW),
        if_passed="The weights have a light tail, or none of them is large enough to matter.",
        if_failed=f"A few draws carry too much weight (Pareto k̂ is {found.pareto_k:.2f}, above "
        f"{limit:.2f}), so a tail or a mode has not been explored.",
        value=found.pareto_k if math.isfinite(found.pareto_k) else None,
        limit=limit,
        remedy=remedy,
        more_runs_help=True,
    )
    gap = abs(found.shortfall)
    agreement = Check.either(
        "rounds_agree",
        gap <= _MOST_SHORTFALL,
        if_passed="Two ways of weighting the rounds give about the same evidence.",
        if_failed="The rounds disagree, as two ways of weighting them give log evidences "
        f"{gap:.2g} "
        "apart, so a part of the posterior was found late or by luck.",
        value=gap,
        limit=_MOST_SHORTFALL,
        remedy=remedy,
        more_runs_help=True,
    )
    return [enough, tail, agreement]
