"""Describes what every report shows, whatever the model and the strategy."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from calib.arrays import Floats
from calib.diagnostics.series import (
    MOST_PANELS,
    EstimatedSeries,
    ObservedSeries,
    SeriesLayout,
    caption_for,
    series_layouts,
    series_panel,
)
from calib.problem.blueprint import Fit, StageResult
from calib.problem.findings import Chart, Findings, Mark, Panel, Section, Table, counted
from calib.problem.model import UserModel
from calib.targets.targets import Targets

_MOST_BARS = 40
"""The most groups that are charted, or given a metric of their own."""


def describe(
    fit: Fit, best: Mapping[str, Any], progress: Sequence[tuple[int, float, float]]
) -> Findings:
    """Describe the fit to the targets and the course of the search."""
    free = {name for stage in fit.stages for name in stage.problem.space.names if name in best}
    # In a posterior, a hierarchy or a walk keeps its elements from fitting just anything.
    tied = 0 if fit.main.outcome.posterior is None else fit.main.problem.space.conditional.sum()
    targets = {name for stage in fit.stages for name in stage.problem.targets.names}
    warnings = []
    if len(free) - tied > len(targets):
        warnings.append(
            f"There are more free parameters ({len(free)}) than targets "
            f"({len(targets)}). Many sets fit equally well, so a small error alone proves little."
        )
    fitted = Findings(warnings=warnings, sections=[_fit(fit.main)]) + describe_groups(fit.main)
    return fitted + Findings(sections=[_search(fit, progress)])


def failures(stage: StageResult) -> Findings:
    """Warn of a stage's failed simulations, and list their commonest causes."""
    if not stage.failed:
        return Findings()
    ranked = sorted(stage.causes.items(), key=lambda item: -item[1])[:20]
    where = f" in stage {stage.name}" if stage.name else ""
    warning = (
        f"{stage.failed:,} of {stage.evaluations:,} simulations failed{where}, and count as not "
        f"fitting. The ledger has each one's parameters and seed. For example: {ranked[0][0]:.200}"
    )
    table = Table(
        counted("Causes", len(ranked), len(stage.causes)),
        {"Cause": [row[0] for row in ranked], "Count": [row[1] for row in ranked]},
    )
    return Findings(warnings=[warning], sections=[Section(f"Failures{where}", [table])])


def _fit(main: StageResult) -> Section:
    """Chart the simulated values against the observed ones, and then each series."""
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
    panels = [Panel(marks, "All targets", "observed", how, x_log=log, y_log=log)]
    # A shipped model draws its own series, with their units.
    layouts = series_layouts(targets) if isinstance(main.problem.model, UserModel) else []
    panels += [_series(layout, targets, simulated, what) for layout in layouts[:MOST_PANELS]]
    caption = caption_for(layouts)
    if layouts and not np.isnan(targets.standard_errors).all():
        caption += " Bars show each target's interval, or 1.96 standard errors on either side."
    chart = Chart("fit", f"{how.capitalize()} against observed", panels, caption.strip(), columns=3)
    return Section("Fit to the targets", [chart, *targets.remarks])


def _series(layout: SeriesLayout, targets: Targets, values: Floats, label: str) -> Panel:
    """Show a simulated series against its targets, with their own intervals as bars."""
    places = list(layout.places)
    observed, margin = targets.values[places], 1.96 * targets.se[places]
    low = np.where(np.isnan(targets.low[places]), observed - margin, targets.low[places])
    high = np.where(np.isnan(targets.high[places]), observed + margin, targets.high[places])
    bars = Mark("ranges", layout.x, low, high, colour="guide")
    estimate = EstimatedSeries(values[places], label)
    return series_panel(layout, [estimate], [ObservedSeries(observed)], guides=[bars])


def _search(fit: Fit, progress: Sequence[tuple[int, float, float]]) -> Section:
    """Chart the best distance so far, and list the stages if there are several."""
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


def describe_groups(stage: StageResult) -> Findings:
    """Report each group's share of the misfit, if the distance scales groups to count alike."""
    import pandas as pd

    distance, targets = stage.problem.distance, stage.problem.targets
    if (groups := distance.groups) is None or not np.isfinite(stage.simulated).any():
        return Findings()
    fitted, residuals = targets.weights > 0, distance.residuals(stage.simulated[None])[0]
    misfits = groups.total(np.abs(residuals) ** distance.power)
    shares = 100 * misfits / (misfits.sum() or 1)
    columns: dict[str, Any] = {
        groups.key: groups.labels,
        "targets": groups.total(fitted.astype(float)).astype(int),
        "observed": groups.total(np.where(fitted, targets.values, 0)),
        "simulated": groups.total(np.where(fitted, stage.simulated, 0)),
        "misfit": misfits,
        "share of the misfit, %": shares.round(1),
    }
    worst = np.argsort(-misfits, kind="stable")[:_MOST_BARS]
    panel = Panel(
        [Mark("bars", np.arange(len(worst)), misfits[worst])],
        x_label=groups.key,
        y_label="misfit",
        x_ticks=[groups.labels[each] for each in worst],
        from_zero=True,
    )
    title = f"Misfit by {groups.key}"
    text = (
        "Each group is scaled to count alike: a misfit of 1 is no better than the mean of its own "
        "data, and 0 is a perfect fit. Observed and simulated are sums over its targets."
    )
    table = Table(title, {heading.capitalize(): each for heading, each in columns.items()})
    named = zip(groups.labels, misfits.tolist(), strict=True)
    chart = Chart("misfit", counted(title, len(worst), len(misfits)), [panel], columns=1)
    return Findings(
        {f"misfit_{label}": value for label, value in named if len(misfits) <= _MOST_BARS},
        sections=[Section(title, [text, chart, table])],
        files={"misfit.csv": pd.DataFrame(columns)},
    )
