"""The charts of a comparison: the best sets, the progress of the searches, and the posteriors."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from calib.arrays import Floats
from calib.problem.findings import Chart, Mark, Panel, Section
from calib.report.comparison.runs import ComparedRun, Estimates, parameters_in
from calib.stats.weighted import effective_sample_size, weighted_quantile

Groups = Mapping[str, list[ComparedRun]]
"""Runs by their label."""

_MOST_PARAMETERS = 12
_BINS = 30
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
    pooled = {
        (colour, label): each.posterior
        for colour, (label, each) in enumerate(rows.items())
        if each.posterior is not None
    }
    names = dict.fromkeys(name for frame in pooled.values() for name in parameters_in(frame))
    panels = [_overlay(name, pooled) for name in list(names)[:_MOST_PARAMETERS]]
    caption = "Weighted, and with the seeds of a line pooled."
    if len(names) > _MOST_PARAMETERS:
        caption += f" These are the first {_MOST_PARAMETERS} of {len(names)} parameters."
    chart = Chart("posteriors", "Posteriors overlaid", panels, caption, columns=3)
    return [Section("Posteriors", [chart])] if pooled else []


def _overlay(name: str, pooled: dict[tuple[int, str], pd.DataFrame]) -> Panel:
    """Show one parameter: as bars if it has few values, and otherwise as densities."""
    frames = {key: frame for key, frame in pooled.items() if name in frame}
    values = pd.concat([frame[name] for frame in frames.values()])
    marks = []
    if values.dtype.kind != "f" and (values.dtype.kind != "i" or values.nunique() <= _BINS):
        levels = sorted(values.unique())
        for (colour, label), frame in frames.items():
            masses = frame.groupby(name)["weight"].sum().reindex(levels, fill_value=0)
            marks.append(
                Mark(
                    "bars",
                    np.arange(len(levels)),
                    masses / masses.sum(),
                    label=label,
                    colour=colour,
                )
            )
        return Panel(
            marks, x_label=name, y_label="probability", x_ticks=[str(each) for each in levels]
        )
    shares = np.concatenate([frame["weight"] for frame in frames.values()])
    low, high = weighted_quantile(values.to_numpy(float), shares, [0.05, 0.95])
    log = bool(values.min() > 0 and high > _LOG_BEYOND * low)
    for (colour, label), frame in frames.items():
        # Each posterior has its own bins, since one may be far narrower than another.
        draws, weights = frame[name].to_numpy(float), frame["weight"].to_numpy()
        draws = np.log10(draws) if log else draws
        # With more bins than this, chance alone would give a normal posterior several peaks.
        bins = min(math.ceil(1.5 * effective_sample_size(weights) ** (1 / 3)) + 2, _BINS)
        edges = np.histogram_bin_edges(weighted_quantile(draws, weights, [0.002, 0.998]), bins)
        mass, _ = np.histogram(draws, edges, weights=weights / weights.sum())
        centres = (edges[1:] + edges[:-1]) / 2
        marks.append(
            Mark(
                "line",
                10**centres if log else centres,
                mass / np.diff(edges),
                label=label,
                colour=colour,
                dashed=colour >= _SOLID_LINES,
            )
        )
    y_label = "density per decade" if log else "density"
    return Panel(marks, x_label=name, y_label=y_label, x_log=log, from_zero=True)
