"""The verdict of a coverage test, with its charts and tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from calib.arrays import Floats
from calib.errors import listed
from calib.priors.space import Space
from calib.problem.findings import Chart, Findings, Mark, Panel, Section, Table, counted
from calib.problem.problem import Problem
from calib.problem.search import Search
from calib.strategies.diagnostics.measuring import share_interval

_FALSE_ALARM = 0.01
"""The chance that each of the three tests accuses an exact posterior, over all parameters."""
ENOUGH_DATASETS = 20
"""With fewer data sets, finding no fault says little, and the verdict is `undecided`."""
_UNINFORMED_WIDTH = 0.9
"""An interval that is this share of the prior's width has learned next to nothing."""
_MOST_PANELS = 12
_MOST_METRICS = 40

_ADVICE = {
    "too narrow": "Do not trust them: raise the budget, or try another method.",
    "biased": "The truth falls more often on one side: lower the tolerance, or try adjust=linear.",
    "too wide": "They are safe but vague: a smaller tolerance or adjust=linear would sharpen them.",
}


@dataclass(frozen=True, eq=False)
class Recovery:
    """How a posterior recovered one truth. Each array has an entry for each free parameter."""

    truth: Floats
    ranks: Floats
    low: Floats
    median: Floats
    high: Floats
    converged: bool


def describe_coverage(
    search: Search, recoveries: Sequence[Recovery], method: str, each: int, level: float
) -> Findings:
    """Report the coverage of `method`, which had `each` simulations for each data set."""
    import pandas as pd

    space, count = search.problem.space, len(recoveries)
    # Axes: data set, parameter.
    found = {
        key: np.array([getattr(recovery, key) for recovery in recoveries])
        for key in ("truth", "low", "median", "high", "ranks")
    }
    covered = np.abs(found["ranks"] - 0.5) <= level / 2
    hits = covered.sum(axis=0)
    low, high = share_interval(hits, count)
    prior = np.quantile(space.sample(search.rng, 4000), [0.5 - level / 2, 0.5 + level / 2], axis=0)
    prior_width = np.where(prior[1] > prior[0], prior[1] - prior[0], np.nan)
    table = pd.DataFrame(
        {
            "parameter": space.names,
            "coverage": hits / count,
            "coverage_low": low,
            "coverage_high": high,
            "mean_rank": found["ranks"].mean(axis=0),
            "relative_width": (found["high"] - found["low"]).mean(axis=0) / prior_width,
            "verdict": _verdicts(found["ranks"], hits, level),
        }
    )
    by_dataset = pd.DataFrame(
        {"dataset": np.repeat(np.arange(count) + 1, len(space)), "parameter": space.names * count}
        | {key.removesuffix("s"): values.ravel() for key, values in found.items()}
        | {"covered": covered.ravel()}
    )
    metrics = {
        "coverage": float(covered.mean()),
        "lowest_coverage": float(hits.min() / count),
        "datasets": count,
    }
    dishonest = table["verdict"].isin(["too narrow", "biased"]).any()
    if dishonest or count >= ENOUGH_DATASETS:
        metrics["honest"] = int(not dishonest)
    for name, share in list(zip(space.names, table["coverage"], strict=True))[:_MOST_METRICS]:
        metrics[f"coverage/{name}"] = share
    opening = (
        f"Over {count} simulated data sets, with up to {each:,} simulations each, the "
        f"{100 * level:g}% intervals of {method} covered {covered.mean():.0%} of the truths."
    )
    verdict = _verdict(table, search.problem)
    text = (
        "Each data set was made from a truth drawn from the prior. An honest posterior's curve "
        "follows the diagonal: below it, intervals are too narrow, and above it, too wide. The "
        "relative width compares an interval with the prior's. This tests the method, and cannot "
        "show that the model suits the real data."
    )
    columns = {key.replace("_", " ").capitalize(): table[key].tolist() for key in table}
    charts = _charts(space, found, np.argsort(hits, kind="stable")[:_MOST_PANELS], level)
    section = Section("Is the posterior honest?", [text, *charts, Table("Coverage", columns)])
    return Findings(
        metrics,
        headlines=[" ".join([opening, *verdict.headlines])],
        warnings=[*verdict.warnings, *_cautions(search.problem, recoveries, table, method)],
        sections=[section],
        files={"coverage.csv": table, "coverage_datasets.csv": by_dataset},
    )


def _verdicts(ranks: Floats, hits: Any, level: float) -> list[str]:
    """Test each parameter's ranks for intervals that are too narrow, biased or too wide."""
    from scipy import stats

    count, alarm = len(ranks), _FALSE_ALARM / ranks.shape[1]
    # Uniform ranks have a mean of 1/2 and a variance of 1/12. Vague posteriors have less.
    z_bias = np.abs(ranks.mean(axis=0) - 0.5) * np.sqrt(
        count / np.maximum(ranks.var(axis=0), 1 / 12)
    )
    # The size of interval that just covers the truth is uniform too. It speaks for every level.
    z_width = (2 * np.abs(ranks - 0.5).mean(axis=0) - 0.5) * np.sqrt(12 * count)
    narrow = np.minimum(stats.binom.cdf(hits, count, level), stats.norm.sf(z_width))
    wide = np.minimum(stats.binom.sf(hits - 1, count, level), stats.norm.cdf(z_width))
    faults = {
        "too narrow": 2 * narrow < alarm,
        "biased": 2 * stats.norm.sf(z_bias) < alarm,
        "too wide": 2 * wide < alarm,
    }
    otherwise = "consistent" if count >= ENOUGH_DATASETS else "undecided"
    return [str(each) for each in np.select(list(faults.values()), list(faults), otherwise)]


def _verdict(table: Any, problem: Problem) -> Findings:
    """Put the table's verdicts into words, with advice."""
    sentences = {}
    for fault, advice in _ADVICE.items():
        rows = table[table["verdict"] == fault]
        named = [f"{row.parameter} ({row.coverage:.0%})" for row in rows.itertuples()]
        if named:
            sentences[fault] = f"The intervals are {fault} for {listed(named)}. {advice}"
    if (table["verdict"] == "undecided").all():
        return Findings(headlines=[f"A verdict needs {ENOUGH_DATASETS} data sets or more."])
    if not sentences:
        worst = table.loc[table["coverage"].idxmin()]
        headline = (
            f"No fault was found. The lowest coverage, that of {worst['parameter']}, lies between "
            f"{worst['coverage_low']:.0%} and {worst['coverage_high']:.0%}; more data sets would "
            "narrow that."
        )
        return Findings(headlines=[headline])
    warnings = [text for fault, text in sentences.items() if fault != "too wide"]
    if "too wide" in sentences and not (problem.model.noisy or problem.likelihood.terms):
        sentences["cause"] = "A model without noise needs an se or a likelihood for this test."
    return Findings(headlines=list(sentences.values()), warnings=warnings)


def _cautions(
    problem: Problem, recoveries: Sequence[Recovery], table: Any, method: str
) -> list[str]:
    """List the reasons why this test may prove less than it seems to."""
    cautions = []
    if unconverged := sum(not recovery.converged for recovery in recoveries):
        cautions.append(
            f"{method} did not converge on {unconverged} of {len(recoveries)} data sets, which are "
            "counted all the same. Raise the budget to test it at its best."
        )
    if vague := table["parameter"][table["relative_width"] > _UNINFORMED_WIDTH].tolist():
        cautions.append(
            f"The intervals of {listed(vague)} are about as wide as the prior's. The prior itself "
            "has the right coverage, so passing proves little there."
        )
    if problem.penalty is not None:
        cautions.append("The truths ignore the model's penalty, which the posteriors obey.")
    return cautions


def _charts(space: Space, found: dict[str, Floats], shown: Any, level: float) -> list[Chart]:
    """Chart the coverage at every level, and each posterior against its truth."""
    from scipy import stats

    count, levels = len(found["ranks"]), np.linspace(0, 1, 51)
    least, most = np.clip(stats.binom.ppf([[0.025], [0.975]], count, levels), 0, count) / count
    curves, scatters = [], []
    for column in shown:
        needed = 2 * np.abs(found["ranks"][:, column] - 0.5)
        reached = ((needed <= levels[:, None]) & (needed < 1 - 1e-9)).mean(axis=1)
        marks = [
            Mark(
                "band",
                100 * levels,
                100 * least,
                100 * most,
                label="honest, 95% of runs",
                colour="guide",
            ),
            Mark("line", [0, 100], [0, 100], colour="guide", dashed=True),
            Mark("line", 100 * levels, 100 * reached, label="found"),
        ]
        name, log = space.names[column], bool(space.log[column])
        curves.append(Panel(marks, name, "interval, %", "truths covered, %"))
        truth, low, median, high = (
            found[key][:, column] for key in ("truth", "low", "median", "high")
        )
        ends, missed = [truth.min(), truth.max()], needed > level
        marks = [
            Mark("ranges", truth, low, high, label=f"{100 * level:g}% interval", colour=4),
            Mark("line", ends, ends, label="truth", colour="observed", dashed=True),
            Mark("points", truth, median, label="median"),
            Mark("points", truth[missed], median[missed], label="missed", colour="flag"),
        ]
        scatters.append(Panel(marks, name, "truth", "posterior", x_log=log, y_log=log))
    across = 2 if len(shown) in (2, 4) else 3
    caption = counted("The parameters with the least coverage come first", len(shown), len(space))
    return [
        Chart("coverage", "Coverage of intervals of every size", curves, f"{caption}.", across),
        Chart("coverage_recovery", "Posterior against truth", scatters, f"{caption}.", across),
    ]
