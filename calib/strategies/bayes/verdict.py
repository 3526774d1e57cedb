"""Whether importance weights can be trusted, whichever sampler made them."""

import math
from dataclasses import dataclass

import numpy as np

from calib.arrays import Floats
from calib.inference.noise import SMALLER_NOISE
from calib.inference.surrogate.loop import MORE_RUNS
from calib.problem.checks import Check, failed
from calib.problem.findings import Findings, Mark, Panel
from calib.stats.weighted import effective_sample_size, pareto_shape
from calib.strategies.bayes.mode_search import Coverage, ModeSearch
from calib.strategies.bayes.outlook import Outlook
from calib.strategies.bayes.particles import LikelihoodParticles

_FEWEST_DRAWS, _DRAWS_PER_PARAMETER = 100, 5
"""With 100 effective draws, a mean is known to 0.1 standard deviations."""
_FEWEST_BY_CHAINS = 400
"""The diagnostics of Markov chains need so many (Vehtari et al. 2021, Bayesian Analysis)."""
_HEAVY_DRAW = 0.01
"""If no draw has this share of the weight, the shape of the tail cannot matter."""


_SLIGHT = 5.0
"""A summit whose log mass is this much below the posterior's may be the end of a funnel's neck."""


@dataclass(frozen=True, eq=False)
class WeightedSample:
    """Particles' posterior weights, and what they are worth."""

    weights: Floats
    effective_size: float
    pareto_k: float
    heaviest: Floats
    """The largest weights, in falling order."""

    @classmethod
    def of(cls, particles: LikelihoodParticles, size: float | None = None) -> "WeightedSample":
        """Some particle must have a likelihood above 0. By default their `size` is Kish's."""
        weights, count = particles.tempered_weights(), np.count_nonzero(particles.possible)
        # The tail's length is that of Pareto smoothed importance sampling.
        heaviest = np.sort(weights)[::-1][: math.ceil(min(count / 5, 3 * math.sqrt(count))) + 1]
        size = effective_sample_size(weights) if size is None else size
        return cls(weights, size, pareto_shape(heaviest), heaviest)

    @property
    def heavy_tail(self) -> float:
        """The Pareto k̂ above which the estimates are unreliable (Vehtari et al. 2024, JMLR)."""
        return min(1 - 1 / math.log10(max(int(np.count_nonzero(self.weights)), 10)), 0.7)

    @property
    def description(self) -> str:
        """Sentences for the report."""
        text = (
            f"They are worth {self.effective_size:,.0f} independent ones, and the heaviest holds "
            f"{100 * self.heaviest[0]:.2g}% of the weight."
        )
        if math.isfinite(self.pareto_k):
            text += (
                f" Pareto k̂, the shape of the weights' tail, is {self.pareto_k:.2f}. Above "
                f"{self.heavy_tail:.2f} it is a fault, unless even the heaviest draws count "
                "for little."
            )
        return text

    @property
    def panel(self) -> Panel:
        """A plot of the largest weights."""
        points = Mark("points", np.arange(1, len(self.heaviest) + 1), 100 * self.heaviest)
        return Panel(
            [points], "The heaviest draws", "Rank", "Weight (%)", x_log=True, from_zero=True
        )


@dataclass(frozen=True, eq=False)
class Assessment:
    """What a sampler says of its own draws."""

    sample: WeightedSample
    log_integral: float
    """The log evidence, before the prior is renormalised for constraints and penalties."""
    error: float
    """Its standard error, which is infinite if that is unknown."""
    checks: list[Check]
    findings: Findings


def draws_needed(dimension: int, by_chains: bool = False) -> int:
    """The fewest effective draws with which a posterior of so many parameters has converged."""
    return max(_FEWEST_BY_CHAINS if by_chains else _FEWEST_DRAWS, _DRAWS_PER_PARAMETER * dimension)


def more_runs(outlook: Outlook, is_noisy: bool) -> str:
    """The remedy for too few draws. `is_noisy` says whether noise explains uneven weights."""
    remedy = MORE_RUNS
    if is_noisy:
        remedy = f"The model's noise makes the weights uneven: raise the budget, {SMALLER_NOISE}."
    return f"{remedy} {outlook.advice}".strip()


def check_weights(sample: WeightedSample, needed: int, power: float, remedy: str) -> list[Check]:
    """Check the weights' effective size and their tail. `power` is that of the last proposal."""
    size = sample.effective_size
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
    shape, limit = sample.pareto_k, sample.heavy_tail
    tail = Check.either(
        "pareto_k",
        not (shape > limit and sample.heaviest[0] > _HEAVY_DRAW),
        if_passed="The weights have a light tail, or none of them is large enough to matter.",
        if_failed=f"A few draws carry too much weight (Pareto k̂ is {shape:.2f}, above "
        f"{limit:.2f}), so a tail or a mode has not been explored.",
        value=shape if math.isfinite(shape) else None,
        limit=limit,
        remedy=remedy,
        more_runs_help=True,
    )
    return [enough, tail]


def with_funnel_check(
    checks: list[Check], modes: ModeSearch, coverage: Coverage, draws: float
) -> list[Check]:
    """Add the check for a funnel. If it fails it comes first, since more runs would not help.

    With few effective `draws`, anything that the climbs found is far above them, so it is not made.
    """
    if draws < _FEWEST_DRAWS / 4 or not (funnel := modes.check_funnel(coverage)):
        return checks
    # A narrow mode that has had too few draws looks like a funnel too.
    is_mode = "modes_sampled" in [each.code for each in failed(checks)] and any(
        modes.has_ended_at(each) and each.log_mass > coverage.log_integral - _SLIGHT
        for each in modes.weighty(coverage.log_integral)
    )
    return [*checks, funnel] if funnel.passed or is_mode else [funnel, *checks]
