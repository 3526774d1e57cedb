"""The charts of a comparison: the best sets, the progress of the searches, and the posteriors."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from calib.arrays import Floats
from calib.problem.findings import Chart, Mark, Panel, Section
from calib.report.comparison.runs import ComparedRun, Estimates, is_choice, parameters_in
from calib.stats.weighted import effective_sample_size, weighted_quantile

Groups = Mapping[str, list[ComparedRun]]
"""Runs by their label."""

_MOST_PARAMETERS = 12
_MOST_BARS = 30
"""An integer with more values than this gets a density, and not a bar for each."""
_GRID = 300
"""A density is drawn at this many points."""
_LOG_BEYOND = 100
"""Positive draws whose ends differ by this factor get a log scale, on which their modes show."""
_SOLID_LINES = 6
"""Lines beyond this many are dashed, since their colours are harder to tell apart."""


def winners_chart(groups: Groups) -> Chart:
    """Chart each run's own best distance beside that of its new simulations."""
    runs = [(row, run) for row, group in enumerate(groups.values()) for run in group]
    rows = np.array([row for row, _ in runs], dtype=float)
    own = np.array([run.summary["best_distance"] for _, run in runs])
    scores = np.array([run.score for _, run in runs])
    marks = [Mark("points", own, rows + 0.15, label="the search's own best", colour="before")]
    if len(runs[0][1].fresh):
        marks.append(Mark("points", scores, rows - 0.15, label="simulated afresh"))
    panel = Panel(marks, x_label="distance", x_log=bool(own.min() > 0), y_ticks=list(groups))
    return Chart("winners", "Each run's winner", [panel], "One point per seed.")


def progress_chart(groups: Groups) -> Chart:
    """Chart the best distance so far, against simulations and against seconds."""
    positive = all(
        (run.progress["best_distance"] > 0).all() for own in groups.values() for run in own
    )
    panels = []
    for axis, label in (("evaluations", "simulations"), ("seconds", "seconds of search")):
        marks = []
        for colour, (name, runs) in enumerate(groups.items()):
            x = np.unique(np.concatenate([run.progress[axis] for run in runs]))
            x = x[x >= max(1e-4, *(run.progress[axis].iloc[0] for run in runs))]
            curves = np.array(
                [_held(run.progress[axis], run.progress["best_distance"], x) for run in runs]
            )
            marks.append(
                Mark(
                    "steps",
                    x,
                    np.median(curves, axis=0),
                    label=name,
                    colour=colour,
                    dashed=colour >= _SOLID_LINES,
                )
            )
            if len(runs) > 1:
                low, high = (np.repeat(edge, 2)[:-1] for edge in (curves.min(0), curves.max(0)))
                marks.append(Mark("band", np.repeat(x, 2)[1:], low, high, colour=colour))
        panels.append(
            Panel(marks, x_label=label, y_label="best distance so far", x_log=True, y_log=positive)
        )
    caption = (
        "Lines are medians over seeds, and bands span the seeds. Both show the main stage only."
    )
    return Chart("progress", "Best distance against effort", panels, caption, columns=1)


def _held(at: pd.Series, values: pd.Series, x: Floats) -> Floats:
    """Evaluate at `x` the step function that takes each of the `values` from its place `at`."""
    return np.asarray(values.to_numpy()[np.searchsorted(at.to_numpy(), x, side="right") - 1])


def overlaid_posteriors(rows: Mapping[str, Estimates]) -> list[Section]:
    """Chart every label's posterior on the same axes. There is no section if none has one."""
    pooled = {}
    for colour, (label, each) in enumerate(rows.items()):
        if each.posterior is not None:
            is_sound = any(run.converged for run in each.runs)
            pooled[colour, label if is_sound else f"{label} (not converged)"] = each.posterior
    names = dict.fromkeys(name for frame in pooled.values() for name in parameters_in(frame))
    panels = [_overlay(name, pooled) for name in list(names)[:_MOST_PARAMETERS]]
    caption = "Kernel estimates from the weighted draws. Seeds that agree share a line."
    if len(names) > _MOST_PARAMETERS:
        caption += f" These are the first {_MOST_PARAMETERS} of {len(names)} parameters."
    chart = Chart("posteriors", "Posteriors overlaid", panels, caption, columns=3)
    return [Section("Posteriors", [chart])] if pooled else []


def _overlay(name: str, pooled: dict[tuple[int, str], pd.DataFrame]) -> Panel:
    """Show one parameter: as bars if it has few values, and otherwise as densities."""
    frames = {key: frame for key, frame in pooled.items() if name in frame}
    values = pd.concat([frame[name] for frame in frames.values()])
    is_whole = values.dtype.kind != "f"
    if is_choice(values) or (is_whole and values.nunique() <= _MOST_BARS):
        return _bars(name, frames, sorted(values.unique()))
    shares = np.concatenate([frame["weight"] for frame in frames.values()])
    low, high = weighted_quantile(values.to_numpy(float), shares, [0.05, 0.95])
    log = bool(values.min() > 0 and high > _LOG_BEYOND * low)
    marks = []
    for (colour, label), frame in frames.items():
        draws, weights = frame[name].to_numpy(float), frame["weight"].to_numpy()
        # Whole numbers coincide by chance, and any other equal draws are copies.
        size = effective_sample_size(weights, None if is_whole else draws[:, None])
        x, y = _density(np.log10(draws) if log else draws, weights, size)
        line = Mark("line" if y.any() else "vline", 10**x if log else x, y, label=label)
        marks.append(replace(line, colour=colour, dashed=colour >= _SOLID_LINES))
    y_label = "density per decade" if log else "density"
    return Panel(marks, x_label=name, y_label=y_label, x_log=log, from_zero=True)


def _bars(name: str, frames: dict[tuple[int, str], pd.DataFrame], levels: list[Any]) -> Panel:
    marks = []
    for (colour, label), frame in frames.items():
        masses = frame.groupby(name)["weight"].sum().reindex(levels, fill_value=0)
        marks.append(Mark("bars", np.arange(len(levels)), masses, label=label, colour=colour))
    return Panel(marks, x_label=name, y_label="probability", x_ticks=list(map(str, levels)))


def _density(draws: Floats, weights: Floats, effective_size: float) -> tuple[Floats, Floats]:
    """Estimate a density with a normal kernel, which is reflected at the ends of the draws.

    The line falls to 0 at both ends. If the draws are all equal, it is one point at 0.
    """
    from scipy import ndimage

    quantiles = weighted_quantile(draws, weights, np.linspace(0.002, 0.998, 21))
    if quantiles[0] == quantiles[-1]:
        return quantiles[:1], np.zeros(1)
    edges = np.linspace(quantiles[0], quantiles[-1], _GRID + 1)
    step = (quantiles[-1] - quantiles[0]) / _GRID
    # The narrowest 30% of a normal sample spans 0.77 standard deviations. Unlike the standard
    # deviation itself, that is the width of a mode, and not of the gap between two.
    scale = (quantiles[6:] - quantiles[:-6]).min() / 0.77
    # The factor is above Silverman's 1.06, so that chance seldom shows as a second peak.
    bandwidth = 1.5 * scale * effective_size**-0.2
    mass = np.histogram(draws, edges, weights=weights / weights.sum())[0]
    density = ndimage.gaussian_filter1d(mass / step, max(bandwidth / step, 1), mode="reflect")
    return np.pad(edges[:-1] + step / 2, 1, mode="edge"), np.pad(density, 1)
