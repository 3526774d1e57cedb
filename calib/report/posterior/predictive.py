"""Shows the posterior's simulations against each target, with any likelihood's noise."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from calib.arrays import Bools, Floats
from calib.diagnostics.predictive import Predictive, beyond, predictive_of
from calib.diagnostics.series import (
    MOST_PANELS,
    Band,
    EstimatedSeries,
    ObservedSeries,
    SeriesLayout,
    caption_for,
    series_layouts,
    series_panel,
)
from calib.errors import listed
from calib.problem.findings import Chart, Findings, Mark, Panel, Section, Table
from calib.problem.problem import Problem
from calib.problem.search import Posterior
from calib.report.posterior.sample import LEVELS
from calib.stats.weighted import weighted_mean, weighted_quantile
from calib.targets.targets import Targets

_MOST_HISTOGRAMS = 12
_MOST_RANGES = 32
"""More categories than this are joined into a band, since their bars would merge."""
_MOST_ROWS = 200
_FEWEST_TO_WARN = 30
"""With a smaller effective sample, a target beyond every simulation may be mere chance."""
_EMULATED = "The model's outputs in this section are the emulator's, and were not simulated."


class _Prose(NamedTuple):
    """What the section says, for one kind of interval."""

    paragraphs: list[str]
    headlines: list[str]
    warnings: list[str]


def describe_predictive(problem: Problem, posterior: Posterior, effective_size: float) -> Findings:
    """Report the posterior predictive check, or the nearest to one that this posterior allows."""
    # Runs at a posterior's draws are replicates of the data, unlike those that ABC accepted.
    targets, are_new_runs = problem.targets, posterior.with_outputs is not posterior
    posterior = posterior.with_outputs
    check = predictive_of(problem, posterior.points, posterior.outputs, posterior.weights)
    mean = weighted_mean(posterior.outputs, posterior.weights)
    least, low, high, most = weighted_quantile(
        posterior.outputs, posterior.weights, [0, *LEVELS[::2], 1]
    )
    columns: dict[str, Any] = {
        "name": np.array(targets.names, dtype=object),
        "observed": targets.values,
        "mean": mean,
        "q05": check.low,
        "q95": check.high,
        "outside": check.outside,
    }
    rows = np.sort(np.lexsort([~check.outside, ~check.misfit])[:_MOST_ROWS])
    headings = ["Target", "Observed", "Mean", "5%", "95%", "Outside"]
    table = Table(
        "Targets" if len(rows) == len(targets) else "Some targets; fit_intervals.csv has all",
        {heading: each[rows] for heading, each in zip(headings, columns.values(), strict=True)},
    )
    flagged = check.outside
    if problem.likelihood.undrawable:
        title, prose = "The posterior's outputs", _without_noise(problem)
        flagged = np.zeros(len(targets), dtype=bool)
    elif check.observed_with_noise.any():
        title, prose = "Posterior predictive distribution", _with_noise(targets, check)
        columns |= {"model_q05": low, "model_q95": high}
    elif are_new_runs:
        title, prose = "Posterior predictive distribution", _of_new_runs(targets, check)
    else:
        unreached = beyond(targets.values, least, most) & (targets.weights > 0)
        title, prose = "Accepted simulations", _accepted(targets, check, unreached, effective_size)
    if posterior.simulations:
        title, columns = f"{title} (emulated)", columns | {"source": "emulated"}
        prose = prose._replace(paragraphs=[*prose.paragraphs, _EMULATED])
    charts = _charts(title, targets, check, np.array([low, mean, high]), flagged)
    metrics = {"targets_outside_interval": int(check.outside.sum())}
    if not problem.likelihood.undrawable:
        metrics["misfit_targets"] = int(check.misfit.sum())
    section = Section(f"{title} against the targets", [*prose.paragraphs, *charts, table])
    files = {"fit_intervals.csv": pd.DataFrame(columns)}
    return Findings(metrics, prose.headlines, prose.warnings, sections=[section], files=files)


def _verdict(targets: Targets, check: Predictive, interval: str) -> str:
    """Say how many targets lie within the named interval, and whether that shows a misfit."""
    if not check.outside.any():
        return f"Every target lies within {interval}."
    if not check.misfit.any():
        count = int(check.outside.sum())
        text = f"{len(targets) - count:,} of {len(targets):,} targets lie within {interval}."
        if (check.outside & (targets.weights > 0)).any():
            text += (
                f" Of data sets drawn from the fit, {check.as_many:.1%} leave as many of the "
                "fitted targets outside. The misses are too few and too near to show a misfit."
            )
        if held_out := targets.named(check.outside & (targets.weights == 0)):
            text += f" Not fitted, and outside it: {listed(held_out)}."
        return text
    return (
        f"Targets outside {interval}, more often or further than chance explains, "
        f"{check.misfit.sum():,} of {len(targets):,}: {listed(targets.named(check.misfit))}."
    )


def _with_noise(targets: Targets, check: Predictive) -> _Prose:
    """Describe intervals that include the observations' noise."""
    verdict = _verdict(targets, check, "the 90% posterior predictive interval")
    text = (
        "The intervals are those of new data: the model's outputs over the posterior, observed "
        "with the targets' own noise. A right model leaves about one target in ten outside."
    )
    if bare := targets.named(~check.observed_with_noise):
        text += f" No noise is known, or added, for {listed(bare)}."
    alarm = f"{verdict} The model may not suit these data, or their errors may be understated."
    warnings = [alarm] if check.misfit.any() else []
    return _Prose([verdict, text], [], warnings)


def _of_new_runs(targets: Targets, check: Predictive) -> _Prose:
    """Describe intervals of runs that were made at the posterior's draws."""
    verdict = _verdict(targets, check, "the 90% posterior predictive interval")
    text = (
        f"The intervals are those of {len(check.draws):,} real runs at, or near, draws from the "
        "posterior. A right model leaves about one target in ten outside."
    )
    alarm = f"{verdict} The model may not suit these data."
    return _Prose([verdict, text], [], [alarm] if check.misfit.any() else [])


def _without_noise(problem: Problem) -> _Prose:
    """Describe intervals of the model's outputs, under a likelihood that cannot be sampled."""
    headline = (
        f"The fit check leaves out the observation noise, because {problem.likelihood.undrawable}."
    )
    text = "The intervals are those of the model's outputs, so a right fit leaves targets outside."
    return _Prose([f"{headline} {text}"], [headline], [])


def _accepted(targets: Targets, check: Predictive, unreached: Bools, size: float) -> _Prose:
    """Describe intervals of the simulations that ABC accepted, which are no forecast."""
    verdict = _verdict(targets, check, "the 90% interval of the accepted simulations")
    caution = (
        "These simulations were accepted for being close to the targets. Fresh ones at the same "
        "parameters spread wider, so these intervals are no forecast."
    )
    warnings = []
    # By chance alone, a target lies beyond all of n draws 2 times in n + 1.
    if size >= _FEWEST_TO_WARN and unreached.sum() > 10 * len(targets) / size:
        warnings.append(
            f"Every accepted simulation misses {listed(targets.named(unreached))} on the same "
            "side. The model may be unable to reach that within its priors, or "
            "to meet all targets at once."
        )
    headlines = [verdict] if check.misfit.any() else []
    return _Prose([verdict, caution], headlines, warnings)


def _charts(
    title: str, targets: Targets, check: Predictive, spans: Floats, outside: Bools
) -> list[Chart]:
    """Chart each series, and then the targets that are in none.

    `spans` holds the 5% quantiles, the means and the 95% quantiles of the model's outputs.
    """
    layouts = series_layouts(targets)
    # A target of weight 0 may have no simulated value.
    alone = np.isfinite(spans[1])
    alone[[place for layout in layouts[:MOST_PANELS] for place in layout.places]] = False
    panels = [
        _series(each, check, spans, targets.values, outside) for each in layouts[:MOST_PANELS]
    ]
    charts = []
    if panels:
        columns = 2 if len(panels) <= 6 else 3
        caption = caption_for(layouts)
        charts.append(Chart("accepted_series", f"{title}: series", panels, caption, columns))
    places = np.flatnonzero(alone).tolist()
    if len(places) > _MOST_HISTOGRAMS:
        charts.append(_all_at_once(title, targets, check, outside, places))
    elif places:
        panels = [_histogram(targets, check, place, bool(outside[place])) for place in places]
        charts.append(Chart("accepted", title, panels))
    return charts


def _series(
    layout: SeriesLayout, check: Predictive, spans: Floats, observed: Floats, outside: Bools
) -> Panel:
    places = list(layout.places)
    low, mean, high = spans[:, places]
    bands = [Band(low, high, "90% interval")]
    if check.observed_with_noise[places].any():
        bands = [
            Band(check.low[places], check.high[places], "90% of new data", "guide"),
            Band(low, high, "90% of the model's outputs"),
        ]
    if len(places) > _MOST_RANGES:
        layout = replace(layout, ordered=True)
    data = _observed(observed[places], outside[places])
    return series_panel(layout, [EstimatedSeries(mean, "mean", bands)], data)


def _observed(values: Floats, outside: Bools) -> list[ObservedSeries]:
    return [
        ObservedSeries(values),
        ObservedSeries(values, "outside its interval", "flag", where=outside),
    ]


def _histogram(targets: Targets, check: Predictive, place: int, outside: bool) -> Panel:
    """Show one target against the distribution of its replicates."""
    values, interval = check.draws[:, place], [check.low[place], check.high[place]]
    label = "new data" if check.observed_with_noise[place] else "simulated"
    low, high = weighted_quantile(values, check.weights, [0.001, 0.999])
    distinct = np.unique(values[(values >= low) & (values <= high)])
    # Counts and proportions lie on a lattice, which bins of another width would comb.
    step = np.diff(distinct).min() if len(distinct) > 1 else 0.0
    if step > 1e-9 * max(abs(low), abs(high)):
        width = step * np.ceil((high - low) / step / 25)
    else:
        width = step = (high - low) / 25 if high - low > 1e-9 * abs(high) else 0.0
    if width:
        edges = low - step / 2 + width * np.arange((high - low + step / 2) // width + 2)
        shares = np.repeat(np.histogram(values, edges, weights=check.weights)[0], 2)
        x = np.repeat(edges, 2)[1:-1]
        marks = [Mark("band", x, 0 * x, shares), Mark("line", x, shares, label=label)]
    else:
        marks = [Mark("ranges", [low], [0], [1], label=label)]
    observed = [targets.values[place]]
    marks += [
        Mark("vline", interval, label="90% interval", colour="guide", dashed=True),
        Mark("vline", observed, label="observed", colour="observed"),
    ]
    if outside:
        marks.append(Mark("vline", observed, label="observed, outside", colour="flag"))
    title = targets.names[place] + (" (outside)" if outside else "")
    return Panel(marks, title, y_label="share", from_zero=True)


def _all_at_once(
    title: str, targets: Targets, check: Predictive, outside: Bools, places: list[int]
) -> Chart:
    """Show targets of any units on one axis, on which each interval runs from -1 to 1."""
    low, high = check.low[places], check.high[places]
    offset, half = targets.values[places] - (low + high) / 2, (high - low) / 2
    flagged = outside[places]
    constant = np.where(check.outside[places], 5 * np.sign(offset), 0)
    scaled = np.clip(np.divide(offset, half, out=constant, where=half > 0), -5, 5)
    layout = SeriesLayout(
        "",
        np.arange(len(places), dtype=float),
        y_label="half-widths from the interval's middle",
        ticks=[targets.names[place] for place in places],
    )
    interval = Mark("band", [-0.5, len(places) - 0.5], [-1, -1], [1, 1], label="90% interval")
    panel = series_panel(layout, [], _observed(scaled, flagged), guides=[interval])
    caption = "A target more than five half-widths away is drawn at five."
    return Chart("accepted", f"{title}: each target", [panel], caption, columns=1)
