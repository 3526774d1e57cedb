"""Shows each parameter alone: its interval, and its posterior against its prior."""

import numpy as np
import pandas as pd

from calib.arrays import Floats, Ints
from calib.problem.findings import Chart, Findings, Mark, Panel, Section, Table
from calib.report.posterior.sample import LEVELS, PriorAndPosterior
from calib.report.posterior.vectors import describe_vectors
from calib.report.summary_text import POSTERIOR_ESTIMATES, interval_text
from calib.stats.weighted import weighted_mean, weighted_quantile, weighted_sd

_MOST_PANELS = 24
_MOST_BARS = 30
"""An integer with more values than this gets a histogram, and not a bar for each."""
_MOST_IN_A_ROW = 32
_MOST_HEADLINED = 3
"""The intervals go into a headline if there are at most this many."""


def describe_marginals(sample: PriorAndPosterior, by_interest: Ints) -> Findings:
    """Tabulate and chart each parameter's posterior.

    `by_interest` orders the columns, for when there are too many to draw each.
    """
    numeric = [column for column in sample.as_declared if not sample.parameters[column].choices]
    intervals, choices = _intervals(sample, numeric), _choices(sample)
    metrics = {
        f"posterior_{figure}/{name}": float(value)
        for figure in ("mean", "q05", "q95")
        for name, value in zip(intervals["name"], intervals[figure], strict=True)
    }
    content: list[str | Chart | Table] = []
    files, headlines = {}, []
    if numeric:
        headings = ["Parameter", "Mean", "SD", "5%", "Median", "95%", "Prior 5%", "Prior 95%"]
        columns = dict(zip(headings, intervals.values(), strict=True))
        content.append(Table("90% equal-tailed intervals", columns))
        files["posterior_intervals.csv"] = pd.DataFrame(intervals)
    if 0 < len(numeric) <= _MOST_HEADLINED:
        rows = zip(*(intervals[key] for key in ("name", "mean", "q05", "q95")), strict=True)
        listing = "; ".join(f"{name} {interval_text(*figures)}" for name, *figures in rows)
        headlines.append(f"{POSTERIOR_ESTIMATES} {listing}.")
    if choices:
        frame = pd.DataFrame(choices, columns=["name", "choice", "probability", "prior"])
        headings = ["Parameter", "Choice", "Posterior probability", "Prior probability"]
        cells = dict(zip(headings, zip(*choices, strict=True), strict=True))
        content.append(Table("Choices", cells))
        files["posterior_choices.csv"] = frame
        metrics |= {f"posterior_probability/{row[0]}/{row[1]}": row[2] for row in choices}
    charts, charted = describe_vectors(sample)
    content += charts
    if len(by_interest) > _MOST_PANELS:
        # Those charts stand for their elements, which would crowd out all the other parameters.
        by_interest = by_interest[[name not in charted for name in sample.names(by_interest)]]
    shown = [column for column in sample.as_declared if column in by_interest[:_MOST_PANELS]]
    caption = "A panel spans the posterior and its surroundings, so a wide prior runs beyond it."
    if len(shown) < len(by_interest):
        caption += f" These are the {len(shown)} parameters that the data moved most."
        content += _overview(
            sample, [at for at in numeric if at < sample.calibrated and at in by_interest]
        )
    panels = [_panel(sample, column) for column in shown]
    content += [Chart("posterior", "Prior and posterior", panels, caption)] if panels else []
    return Findings(metrics, headlines, sections=[Section("The posterior", content)], files=files)


def _intervals(sample: PriorAndPosterior, columns: list[int]) -> dict[str, Floats]:
    """Summarise these columns, under the headings of posterior_intervals.csv."""
    everything = columns == list(range(len(sample.parameters)))
    values = sample.values if everything else sample.values[:, columns]
    low, median, high = weighted_quantile(values, sample.weights, LEVELS)
    prior = weighted_quantile(sample.prior[:, columns], np.ones(len(sample.prior)), LEVELS)
    return {
        "name": np.array(sample.names(columns), dtype=object),
        "mean": weighted_mean(values, sample.weights),
        "sd": weighted_sd(values, sample.weights),
        "q05": low,
        "median": median,
        "q95": high,
        "prior_q05": prior[0],
        "prior_q95": prior[2],
    }


def _choices(sample: PriorAndPosterior) -> list[tuple[str, str, float, float]]:
    """List each choice's parameter, name, posterior probability and prior probability."""
    return [
        (parameter.name, str(choice), float(after), float(before))
        for column, parameter in enumerate(sample.parameters)
        if parameter.choices
        for choice, before, after in zip(
            parameter.choices,
            *_shares(sample, column, np.arange(-0.5, len(parameter.choices), dtype=float)),
            strict=True,
        )
    ]


def _shares(sample: PriorAndPosterior, column: int, edges: Floats) -> tuple[Floats, Floats]:
    """Return the prior's and the posterior's probability between each two edges."""
    parameter, varied = sample.parameters[column], {each.name for each in sample.parameters}
    # Holding a part of a joint prior changes the margins of the rest.
    whole = not parameter.joint or all(
        each.name in varied for each in sample.space.parameters if each.joint is parameter.joint
    )
    space = sample.space
    # Draws with invalid arguments are ruled out, which changes a parent's prior.
    is_exact = whole and not (space.constraints or parameter.conditional)
    is_exact &= column >= len(space) or not (space.parents & space.constrained)[column]
    if parameter.prior and column < sample.calibrated and is_exact:
        before = np.diff(parameter.prior.cumulative(edges))
    else:
        before = np.histogram(sample.prior[:, column], edges)[0] / len(sample.prior)
    after = np.histogram(sample.values[:, column], edges, weights=sample.weights)[0]
    return before, after / sample.weights.sum()


def _panel(sample: PriorAndPosterior, column: int) -> Panel:
    """Draw one parameter's prior and posterior, as bars or as histograms."""
    parameter = sample.parameters[column]
    title = parameter.name + (" (derived)" if parameter.expression else "")
    if parameter.choices:
        places = np.arange(len(parameter.choices), dtype=float)
        return _bars(sample, column, title, places, [str(each) for each in parameter.choices])
    log = parameter.log and bool(sample.values[:, column].min() > 0)
    low, high, bins = _window(sample, column, log)
    if parameter.discrete and high - low < _MOST_BARS:
        return _bars(sample, column, title, np.arange(np.floor(low), np.ceil(high) + 1), [])
    edges = np.geomspace(low, high, bins + 1) if log else np.linspace(low, high, bins + 1)
    if parameter.discrete:
        edges = np.append(np.unique(np.rint(edges[:-1])) - 0.5, np.rint(high) + 0.5)
    edges = np.unique(edges)
    if len(edges) < 2:
        return Panel([Mark("vline", [low], label="posterior")], title)
    widths = np.diff(np.log10(edges) if log else edges)
    x = np.repeat(edges, 2)[1:-1]
    before, after = (np.repeat(each / widths, 2) for each in _shares(sample, column, edges))
    ends = weighted_quantile(sample.values[:, column], sample.weights, LEVELS[::2])
    marks = [
        Mark("band", x, np.zeros(len(x)), after),
        Mark("line", x, before, label="prior", colour="before"),
        Mark("line", x, after, label="posterior"),
        Mark("vline", ends, label="90% interval", colour="guide", dashed=True),
    ]
    label = "density per decade" if log else "density"
    return Panel(marks, title, y_label=label, x_log=log, from_zero=True)


def _window(sample: PriorAndPosterior, column: int, log: bool) -> tuple[float, float, int]:
    """Choose the ends of a histogram, and a number of bins that suits the effective sample size."""
    finite = sample.prior[np.isfinite(sample.prior[:, column]), column]
    reach = np.quantile(finite, [0.002, 0.998], method="nearest") if len(finite) else np.ones(2)
    if column < sample.calibrated and (prior := sample.parameters[column].prior):
        bounds = np.array([prior.low, prior.high])
        reach = np.where(np.isfinite(bounds) & ((bounds > 0) | (not log)), bounds, reach)
    ends = np.quantile(sample.thinned[:, column], [0.002, 0.05, 0.95, 0.998], method="nearest")
    if log:
        ends, reach = np.log(ends), np.log(np.where(reach > 0, reach, ends[::3]))
    # A heavy tail must not squeeze the bulk into one bin.
    bulk = ends[2] - ends[1] or np.inf
    core = np.clip(ends[::3], ends[1] - bulk, ends[2] + bulk)
    width = core[1] - core[0] or reach[1] - reach[0]
    low = min(core[0], max(reach[0], core[0] - width))
    high = max(core[1], min(reach[1], core[1] + width))
    across = np.clip(2.5 * sample.effective_size ** (1 / 3), 6, 40)
    bins = int(across * (high - low) / width) if width > 0 else 1
    return (np.exp(low), np.exp(high), bins) if log else (low, high, bins)


def _bars(
    sample: PriorAndPosterior, column: int, title: str, places: Floats, ticks: list[str]
) -> Panel:
    before, after = _shares(sample, column, np.append(places - 0.5, places[-1] + 0.5))
    marks = [
        Mark("bars", places, before, label="prior", colour="before"),
        Mark("bars", places, after, label="posterior"),
    ]
    return Panel(marks, title, y_label="probability", x_ticks=ticks, from_zero=True)


def _overview(sample: PriorAndPosterior, columns: list[int]) -> list[Chart]:
    """Chart every interval at once, in percentiles of its prior, which all parameters share."""
    panels = []
    for first in range(0, len(columns), _MOST_IN_A_ROW):
        some = columns[first : first + _MOST_IN_A_ROW]
        ends = np.quantile(sample.thinned[:, some], LEVELS, axis=0, method="inverted_cdf")
        prior, ends = sample.prior[:, some], ends[:, None]
        low, median, high = ((prior < ends).mean(axis=1) + (prior <= ends).mean(axis=1)) * 50
        x = np.arange(len(some))
        marks = [
            Mark("hline", y=[5, 95], label="prior's 90% interval", colour="before", dashed=True),
            Mark("ranges", x, low, high, label="posterior's 90% interval"),
            Mark("points", x, median, label="posterior median"),
        ]
        panels.append(Panel(marks, y_label="percentile of the prior", x_ticks=sample.names(some)))
    title = "Where each posterior lies in its prior"
    return [Chart("posterior_overview", title, panels, columns=1)] if panels else []
