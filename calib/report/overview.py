"""What every report shows, whatever the model and the strategy."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from calib.arrays import Floats
from calib.problem.blueprint import Fit, StageResult
from calib.problem.findings import Chart, Findings, Mark, Panel, Section, Table
from calib.problem.model import UserModel
from calib.report.groups import describe_groups
from calib.report.series import MOST_PANELS, Strip, caption_for, strips_of
from calib.targets.targets import Targets


def describe(
    fit: Fit, best: Mapping[str, Any], progress: Sequence[tuple[int, float, float]]
) -> Findings:
    free = {name for stage in fit.stages for name in stage.problem.space.names if name in best}
    targets = {name for stage in fit.stages for name in stage.problem.targets.names}
    warnings = []
    if len(free) > len(targets):
        warnings.append(
            f"There are more free parameters ({len(free)}) than targets "
            f"({len(targets)}). Many sets fit equally well, so a small error alone proves little."
        )
    fitted = Findings(warnings=warnings, sections=[_fit(fit.main)]) + describe_groups(fit.main)
    return fitted + Findings(sections=[_search(fit, progress)])


def failures(stage: StageResult) -> Findings:
    if not stage.failed:
        return Findings()
    ranked = sorted(stage.causes.items(), key=lambda item: -item[1])[:20]
    where = f" in stage {stage.name}" if stage.name else ""
    warning = (
        f"{stage.failed:,} of {stage.evaluations:,} simulations failed{where}, and count as not "
        f"fitting. The ledger has each one's parameters and seed. For example: {ranked[0][0]:.200}"
    )
    table = Table(
        "Causes", {"Cause": [row[0] for row in ranked], "Count": [row[1] for row in ranked]}
    )
    return Findings(warnings=[warning], sections=[Section(f"Failures{where}", [table])])


def _fit(main: StageResult) -> Section:
    targets, simulated = main.problem.targets, main.simulated
    what, how = "posterior mean" if main.outcome.posterior else "best set", "simulated"
    if main.outcome.proposed and main.outcome.emulated is not None:
        simulated, what, how = main.outcome.emulated, f"{what}, emulated", "emulated"
    elif main.outcome.posterior and main.outcome.posterior.simulations:
        what = "mean of the real runs at posterior draws"
    both = np.concatenate([targets.values, simulated[np.isfinite(simulated)]])
    reach = [both.min(), both.max()]
    log = bool(reach[0] > 0 and reach[1] > 100 * reach[0])
    marks = [
        Mark("line", reach, reach, label="perfect fit", colour="guide", dashed=True),
        Mark("points", targets.values, simulated, label=what),
    ]
    panels = [
        Panel(marks, "All targets", "observed", how, log, log),
    ]
    # A shipped model draws its own series, with their units.
    strips = strips_of(targets) if isinstance(main.problem.model, UserModel) else []
    panels += [_series(strip, targets, simulated, what) for strip in strips[:MOST_PANELS]]
    caption = caption_for(strips)
    if strips and not np.isnan(targets.standard_errors).all():
        caption += " Bars show each target's interval, or 1.96 standard errors on either side."
    chart = Chart("fit", f"{how.capitalize()} against observed", panels, caption.strip(), 3)
    return Section("Fit to the targets", [chart, *targets.remarks])


def _series(strip: Strip, targets: Targets, values: Floats, what: str) -> Panel:
    places, x = strip.places, strip.x
    observed, margin = targets.values[places], 1.96 * targets.se[places]
    low = np.where(np.isnan(targets.low[places]), observed - margin, targets.low[places])
    high = np.where(np.isnan(targets.high[places]), observed + margin, targets.high[places])
    return strip.panel(
        [
            Mark("ranges", x, low, high, colour="guide"),
            Mark("points", x, observed, label="observed", colour="observed"),
            Mark("line" if strip.ordered else "points", x, values[places], label=what),
        ]
    )


def _search(fit: Fit, progress: Sequence[tuple[int, float, float]]) -> Section:
    counts, _, distances = np.array(progress).T
    positive = bool((distances > 0).all())
    panel = Panel(
        [Mark("steps", counts, distances, dots=len(counts) < 30)],
        x_label="simulations",
        y_label=f"best distance ({fit.main.problem.distance.name})",
        x_log=bool(counts[-1] > 200),
        y_log=positive,
    )
    content: list[str | Chart | Table] = [Chart("progress", "Best distance so far", [panel])]
    if len(fit.stages) > 1:
        columns: dict[str, list[Any]] = {
            "Stage": [each.name for each in fit.stages],
            "Strategy": [each.strategy for each in fit.stages],
            "Free parameters": [len(each.problem.space) for each in fit.stages],
            "Simulations": [each.evaluations for each in fit.stages],
            "Distance": [each.distance for each in fit.stages],
            "Seconds": [round(each.seconds, 2) for each in fit.stages],
            "Ending": [each.outcome.reason for each in fit.stages],
        }
        content.append(Table(f"Stages; the chart shows {fit.main.name}", columns))
    return Section("The search", content)
