"""Finds out whether a model has noise, by running it twice at the same parameter sets."""

from collections.abc import Iterable

import numpy as np

from calib.arrays import Bools
from calib.inference.budget import until_stopped
from calib.problem.model import is_external
from calib.problem.proposal_record import ProposalRecord
from calib.problem.search import Evaluations, Search
from calib.stats.replicates import Replicates

SLIGHT_NOISE = 0.2
"""Noise of this many of the targets' standard errors widens a posterior by 2%."""
SMALLER_NOISE = "simulate a larger population, or average several runs in the model"
"""The advice for a model whose noise is only sampling error."""
_MOST_PROBES = 64
"""The most runs to spend on noise that shows at only some parameter sets, as in rare outbreaks."""
_FEWEST_PAIRS = 8
"""So many pairs of known runs must agree before a model counts as free of noise."""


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
    if (seen := _noise_in(search.known.scan())) is not None:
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


def _noise_in(parts: Iterable[Evaluations]) -> bool | None:
    """Whether known runs at one point differ, or None if too few were repeated."""
    pairs = 0
    for part in parts:
        first, again = repeated_pairs(part)
        if repeats_differ(first, again).any():
            return True
        pairs += len(first)
    return False if pairs >= _FEWEST_PAIRS else None
