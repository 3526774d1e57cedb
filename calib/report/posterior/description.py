"""Joins the parts of a posterior's report, and judges whether there are enough draws."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from calib.arrays import Floats
from calib.problem.checks import Check, failed
from calib.problem.findings import Chart, Findings, Mark, Panel, Section, Table
from calib.problem.problem import Problem
from calib.problem.search import Posterior
from calib.report.posterior.marginals import describe_marginals
from calib.report.posterior.pairs import describe_pairs, prior_to_posterior
from calib.report.posterior.predictive import describe_predictive
from calib.report.posterior.sample import PriorAndPosterior, prior_and_posterior
from calib.stats.weighted import weighted_mean, weighted_sd

_LOW_EFFECTIVE_SIZE = 100
_PERCENTS = (25, 50, 75, 100)
"""The estimates are recomputed from these first percentages of the draws."""
_MOST_LINES = 8


def describe_posterior(
    problem: Problem, posterior: Posterior, checks: Sequence[Check] = ()
) -> Findings:
    """Describe a posterior in metrics, charts, files, and warnings that its `checks` lack."""
    sample = prior_and_posterior(problem.space, posterior)
    change = prior_to_posterior(sample)
    return (
        describe_marginals(sample, np.argsort(-change.gaps, kind="stable"))
        + describe_pairs(sample, change)
        + describe_predictive(problem, posterior, sample.effective_size)
        + _sufficiency(sample, posterior, {check.code for check in failed(checks)})
    )


def _sufficiency(sample: PriorAndPosterior, posterior: Posterior, failures: set[str]) -> Findings:
    """Report the effective sample size, and warn if it is low.

    `failures` has the codes of the failed checks, whose own remedies come before more draws.
    """
    size, count = sample.effective_size, len(sample.weights)
    cause = (
        "unequal weights and repeated points"
        if posterior.chains is None
        else "the chains' autocorrelation, in the parameter that mixed worst"
    )
    content: list[str | Chart | Table] = [
        f"The effective sample size is {size:,.0f}, from {count:,} draws: as many independent "
        f"draws would be as precise. It allows for {cause}."
    ]
    warnings = []
    if round(size) < _LOW_EFFECTIVE_SIZE and not failures & {"effective_size", "joint_size"}:
        remedy = " Raise the budget or the number of draws, or loosen the tolerance."
        warnings.append(
            f"The effective sample size is only {size:.0f} ({count:,} drawn). Below "
            f"{_LOW_EFFECTIVE_SIZE}, intervals are unreliable, and often too narrow."
            f"{'' if failures else remedy}"
        )
    content += _stability(sample, _arrival(posterior))
    sections = [Section("Are there enough draws?", content)]
    return Findings({"effective_sample_size": size}, warnings=warnings, sections=sections)


def _arrival(posterior: Posterior) -> Floats:
    """Return how far through the sample, or through its own chain, each draw comes, in percent."""
    count = len(posterior.weights)
    if posterior.chains is not None:
        arrival = np.empty(count)
        for chain in np.unique(posterior.chains):
            rows = np.flatnonzero(posterior.chains == chain)
            arrival[rows] = 100 * np.arange(1, len(rows) + 1) / len(rows)
        return arrival
    # Draws may be in order of generation or distance, where the first quarter is no fair sample.
    return np.random.default_rng(0).permutation(100 * np.arange(1, count + 1) / count)


def _stability(sample: PriorAndPosterior, arrival: Floats) -> list[str | Chart | Table]:
    """Show how the means and standard deviations settle as the draws accumulate."""
    columns = [column for column, each in enumerate(sample.parameters) if not each.choices]
    parts = [np.where(arrival <= percent, sample.weights, 0.0) for percent in _PERCENTS]
    if not columns or np.count_nonzero(parts[0]) < 2:
        return []
    means = np.array([weighted_mean(sample.values, part)[columns] for part in parts])
    spreads = np.array([weighted_sd(sample.values, part)[columns] for part in parts])
    names = sample.names(columns)
    table: dict[str, Any] = {"Parameter": names}
    for figure, rows in (("Mean", means), ("SD", spreads)):
        table |= {f"{figure}, {part}%": row for part, row in zip(_PERCENTS, rows, strict=True)}
    scale = np.where(spreads[-1] > 0, spreads[-1], np.inf)
    shifts, ratios = (means - means[-1]) / scale, 1 + (spreads - spreads[-1]) / scale
    shown = np.sort(np.argsort(-np.abs(shifts[1]), kind="stable")[:_MOST_LINES])
    panels = [
        Panel(
            [
                Mark("line", _PERCENTS, rows[:, each], label=names[each], colour=place, dots=True)
                for place, each in enumerate(shown)
            ],
            x_label="first % of the draws",
            y_label=label,
        )
        for rows, label in ((shifts, "mean minus final mean, in SDs"), (ratios, "SD over final SD"))
    ]
    caption = "" if len(shown) == len(names) else f"The {len(shown)} means that moved most."
    return [
        "From the first half of the draws to all of them, no mean moves by more than "
        f"{np.abs(shifts[1]).max():.2f} standard deviations. Over about 0.2 calls for more draws.",
        Chart(
            "posterior_stability", "Estimates as the draws accumulate", panels, caption, columns=2
        ),
        Table("The first 25, 50, 75 and 100% of the draws", table),
    ]
