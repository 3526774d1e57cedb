"""What the report shows of the region that history matching leaves."""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from calib.arrays import Floats
from calib.errors import listed
from calib.inference.surrogate.report import narrowing
from calib.priors.space import Space
from calib.problem.findings import Chart, Findings, Mark, Panel, Section, Table, counted
from calib.problem.search import Evaluations
from calib.strategies.surrogates.emulators.report import describe_validation, own_evaluations
from calib.strategies.surrogates.emulators.waves import Waves
from calib.strategies.surrogates.region import Implausibility, Region

_MOST_PAIRED, _MOST_DRAWN, _MOST_ROWS = 4, 1500, 30
_NOTABLE_CHANCE = 0.1
"""The report says so if chance alone rules out the true set more often than this."""
_NO_POSTERIOR = (
    "The region is no posterior: a set at its edge counts as much as one that fits well, so its "
    "ranges are no credible intervals."
)


def describe_region(
    waves: Waves,
    rule: Implausibility,
    regions: Sequence[Region],
    matches: Evaluations,
    conflict: str,
) -> Findings:
    """The region's findings. `regions` are those of each wave, and then the final one."""
    space, region = waves.search.problem.space, regions[-1]
    found = rule.of_points(region.points).max(axis=1)
    met = f"{len(matches):,} of {len(waves.candidates):,} real runs meet every target."
    headlines = [f"The targets leave {_percent(region.share)} of the prior. {met}", _NO_POSTERIOR]
    if not region.share:
        headlines = [f"The targets leave no parameter set. {met}"]
    if (doubted := rule.emulator.misfit.compared & ~rule.trusted).any():
        headlines.append(f"Left out, as their emulators failed: {listed(rule.names(doubted))}.")
    text = (
        "A target's implausibility is its miss over the root of the summed variances: the data's, "
        "any discrepancy, the model's noise and the emulator's. A set is ruled out when the "
        f"largest exceeds {rule.cutoff:g}."
    )
    count = int(rule.trusted.sum())
    if (chance := 1 - math.erf(rule.cutoff / math.sqrt(2)) ** count) > _NOTABLE_CHANCE:
        headlines.append(
            f"If the errors of these {count:,} targets are independent, one of them rules out the "
            f"true set in {chance:.0%} of data sets. A higher strategy.cutoff makes that rarer."
        )
    content: list[str | Chart | Table] = [text, *headlines]
    metrics = {"share_of_prior": region.share, "matching_runs": len(matches)}
    if region.share:
        metrics["emulator_share_of_region"] = 1 - region.sharpness
        content.append(
            f"{1 - region.sharpness:.0%} of it is left only because the emulator is unsure."
        )
        content += [_pairs(space, region.points, matches.points), _ranges(space, region.points)]
    else:
        content.append(conflict)
    content.append(_strictest(waves, rule, region))
    steps = [step for step, each in enumerate(regions, 1) if each.share]
    shares = [100, *(100 * each.share for each in regions if each.share)]
    line = Mark("line", [0, *steps], shares, dots=True)
    panel = Panel([line], "", "wave (0 is the prior)", "% of the prior", y_log=True)
    caption = "Each wave's emulator is fitted afresh to all runs, so the region can also grow."
    charts = [
        Chart("region_share", "The share that is not ruled out", [panel], caption, 2),
        narrowing(space, [each.points for each in regions], "The last bar is the final region."),
    ]
    runs = _sets(space, matches.points, rule.of_runs(matches).max(axis=1))
    runs.insert(0, "evaluation", own_evaluations(matches.index), allow_duplicates=True)
    files = {"region.csv": _sets(space, region.points, found), "matching_runs.csv": runs}
    sections = [
        Section("The sets that are not ruled out", content),
        Section("The narrowing by wave", charts),
    ]
    step = "The region is no posterior. For one, run emulator, and reuse these runs."
    findings = Findings(metrics, headlines, sections=sections, files=files, next_step=step)
    return findings + describe_validation(waves)


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.1 else f"{share:.0%}"


def _sets(space: Space, points: Floats, implausibilities: Floats) -> pd.DataFrame:
    table = pd.DataFrame(space.columns(points))
    table.insert(table.shape[1], "implausibility", implausibilities, allow_duplicates=True)
    return table


def _ranges(space: Space, points: Floats) -> Table:
    left = []
    for each, values in zip(space.free, points.T, strict=True):
        ends = each.decode(np.unique(values) if each.choices else np.sort(values)[[0, -1]])
        left.append(
            ", ".join(map(str, ends)) if each.choices else f"{ends[0]:.4g} to {ends[1]:.4g}"
        )
    priors = [
        ", ".join(map(str, each.choices)) or f"{low:.4g} to {high:.4g}"
        for each, low, high in zip(space.free, space.low, space.high, strict=True)
    ]
    return Table("Ranges", {"Parameter": space.names, "Prior": priors, "Draws of the region": left})


def _pairs(space: Space, points: Floats, matches: Floats) -> Chart:
    """Plot the region for each pair of the parameters that narrowed most."""
    prior = space.from_unit(np.random.default_rng(0).random((_MOST_DRAWN, len(space))))
    chosen = np.sort(np.argsort(space.to_unit(points).std(axis=0), kind="stable")[:_MOST_PAIRED])
    panels = [
        Panel(
            [
                Mark("cloud", prior[:, x], prior[:, y], label="prior", colour="guide"),
                Mark(
                    "cloud", points[:_MOST_DRAWN, x], points[:_MOST_DRAWN, y], label="not ruled out"
                ),
                Mark(
                    "points", matches[:, x], matches[:, y], label="matching runs", colour="before"
                ),
            ],
            x_label=space.names[x],
            y_label=space.names[y],
            x_log=bool(space.log[x]),
            y_log=bool(space.log[y]),
        )
        for x, y in combinations(chosen.tolist(), 2)
    ]
    title = counted("The region, two parameters at a time", len(chosen), len(space))
    return Chart("region", title, panels, columns=3)


def _strictest(waves: Waves, rule: Implausibility, region: Region) -> Table:
    misfit = rule.emulator.misfit
    prior = misfit.problem.space.sample(waves.search.rng, _MOST_DRAWN)
    alone = (rule.of_points(prior) > rule.cutoff).mean(axis=0)
    within = np.median(rule.of_points(region.sample.points[:_MOST_DRAWN]), axis=0)
    order = np.argsort(-(alone if region.share else within), kind="stable")
    order = order[rule.trusted[order]][:_MOST_ROWS]
    where = "in the region" if region.share else "at the least implausible sets"
    columns: dict[str, Any] = {
        "Target": [misfit.names[place] for place in order],
        "Share of the prior that it rules out alone (%)": np.round(100 * alone[order], 1),
        f"Median implausibility {where}": np.round(within[order], 2),
    }
    return Table(counted("The targets that rule out most", len(order), len(alone)), columns)
