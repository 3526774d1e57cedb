"""What a model's noise means, and whether it has any.

Noise is *real* if the data are one run of such a process, as one outbreak is. It is *sampling*
noise if it comes only from simulating few people, so that the data are compared with the model's
mean.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from calib.arrays import Bools
from calib.inference.budget import until_stopped
from calib.problem.findings import Findings
from calib.problem.model import is_external
from calib.problem.problem import Noise, Problem
from calib.problem.proposal_record import ProposalRecord
from calib.problem.search import Evaluations, Outcome, Search
from calib.stats.replicates import Replicates

_MATTERS = 1.1
"""The noise's meaning matters if it changes a posterior standard deviation by this factor."""
SMALLER_NOISE = "simulate a larger population, or average several runs in the model"
"""The advice for a model whose noise is only sampling error."""
_MOST_PROBES = 64
"""The most runs to spend on noise that shows at only some parameter sets, as in rare outbreaks."""
_FEWEST_PAIRS = 8
"""So many pairs of known runs must agree before a model counts as free of noise."""


@dataclass(frozen=True)
class NoiseMeaning:
    """The meaning that a search gives to the model's noise."""

    kind: Noise
    stated: bool
    """Whether the study says so. Otherwise the strategy has assumed it."""
    repeats: int = 1
    """The runs that the study averages before a strategy sees them."""

    @classmethod
    def of(cls, problem: Problem, default: Noise) -> "NoiseMeaning":
        """The meaning that the study states, or else a strategy's default."""
        return cls(problem.noise or default, problem.noise is not None, problem.repeats)

    @classmethod
    def implied(cls, problem: Problem) -> "NoiseMeaning":
        """The meaning that the study states, or else the one that its other keys suggest.

        Both `repeats` and a model's size are there to reduce sampling noise. Without them the noise
        is taken for real, since a posterior that is too wide is the safer error.
        """
        is_reduced = problem.repeats > 1 or problem.model.size is not None
        return cls.of(problem, "sampling" if is_reduced else "real")


def meaning_matters(widening: float) -> bool:
    """Whether the two meanings give different posteriors, if real noise widens one by so much."""
    return widening >= _MATTERS


def describe_meaning(meaning: NoiseMeaning, widening: float) -> Findings:
    """Say which meaning a posterior has, and warn if that was only assumed, and matters.

    `widening` is the largest ratio of a parameter's standard deviation under real noise to that
    under sampling noise.
    """
    if meaning.kind == "sampling":
        # Real noise would be that of one run.
        widening = math.sqrt(1 + meaning.repeats * max(widening**2 - 1, 0))
    metrics = {"noise_widening": widening}
    if not meaning_matters(widening):
        return Findings(metrics, ["The model is noisy, but too little for its meaning to matter."])
    how = "is" if meaning.stated else "was assumed to be"
    if meaning.kind == "real":
        text = (
            f"The model's noise {how} real, as if the data were one run of it. That makes the "
            f"posterior up to about {widening:.1f} times as wide as under sampling noise."
        )
        advice = (
            "If it comes only from simulating few people, give noise=sampling; if not, noise=real."
        )
    else:
        text = (
            f"The model's noise {how} sampling noise, from simulating few people. As real noise it "
            f"would make the posterior up to about {widening:.1f} times as wide."
        )
        advice = "If the data are one run of the model, give noise=real; if not, noise=sampling."
    if meaning.stated:
        return Findings(metrics, [text])
    return Findings(metrics | {"noise_assumed": 1}, warnings=[f"{text} {advice}"])


def cannot_average(problem: Problem) -> str | None:
    """Why a method that takes all noise for real cannot answer a study, as a clause; or None."""
    if problem.noise != "sampling" or not problem.model.noisy:
        return None
    return "the study says noise=sampling, and this strategy would count that noise as real"


def with_real_noise(outcome: Outcome, problem: Problem) -> Outcome:
    """Say what a posterior means if its method counts all the noise that it is shown."""
    is_real = outcome.posterior is not None and problem.model.noisy and problem.repeats == 1
    return replace(outcome, noise="real") if is_real else outcome


def repeated_pairs(runs: Evaluations) -> tuple[Evaluations, Evaluations]:
    """Each run whose point was run again, and the next run at that point."""
    first, second = Replicates.at_points(runs.points, runs.outputs).pairs
    return runs[first], runs[second]


def repeats_differ(first: Evaluations, again: Evaluations) -> Bools:
    """For each pair in which both runs succeeded, whether they differ by more than rounding."""
    both = first.succeeded & again.succeeded
    first, again = first[both], again[both]
    outputs = Replicates.paired(first.outputs, again.outputs).pairs_differ
    # A user's distance may read outputs beyond the targets. But a distance near 0 magnifies the
    # targets' rounding error, so it counts only where those are exactly equal.
    distances = Replicates.paired(first.distances[:, None], again.distances[:, None]).pairs_differ
    equal = np.isclose(first.outputs, again.outputs, rtol=0, atol=0, equal_nan=True).all(axis=1)
    return np.asarray(outputs | (distances & equal))


def probe_noise(search: Search) -> bool | None:
    """Whether the model has noise, or None if no pair of runs could be compared.

    A model that says it has none is believed. Known runs may show it. Otherwise draws from the
    prior are each run twice, in growing batches, on at most a twentieth of the budget.
    """
    problem = search.problem
    if not problem.model.noisy:
        return False
    if (seen := noise_in(search.known.scan())) is not None:
        return seen
    allowance = search.budgets[0] - search.used
    last = search.used + min(_MOST_PROBES, max(allowance // 20, min(4, allowance // 4)))
    # Each batch of an external model is a round of the user's work, so it gets only one.
    count, compared = _MOST_PROBES if is_external(problem.model) else 2, False
    while (count := min(count, (last - search.used) // 2)) > 0:
        points = problem.space.sample(search.rng, count, until=until_stopped(search))
        pending = search.submit(points, draws=ProposalRecord()), search.submit(points)
        first, again = (wait() for wait in pending)
        if not len(first) or len(again) < len(first):
            break
        if (differ := repeats_differ(first, again)).any():
            return True
        compared, count = compared or len(differ) > 0, 2 * count
    return False if compared else None


def noise_in(parts: Iterable[Evaluations]) -> bool | None:
    """Whether known runs at one point differ, or None if too few were repeated."""
    pairs = 0
    for part in parts:
        first, again = repeated_pairs(part)
        if repeats_differ(first, again).any():
            return True
        pairs += len(first)
    return False if pairs >= _FEWEST_PAIRS else None
