"""The accepted simulations against each target."""

import numpy as np
import pandas as pd

from calib.arrays import Bools, Floats
from calib.errors import listed
from calib.problem.findings import Chart, Findings, Mark, Panel, Section, Table
from calib.problem.search import Posterior
from calib.problem.targets import Targets
from calib.problem.weighted import weighted_mean, weighted_quantile
from calib.report.posterior_sample import LEVELS
from calib.report.series import MOST_PANELS, Strip, caption_for, strips_of

_MOST_HISTOGRAMS = 12
_MOST_RANGES = 32
_MOST_ROWS = 200
_FEWEST_TO_WARN = 30


def describe_predictive(targets: Targets, posterior: Posterior, effective_size: float) -> Findings:
    mean = weighted_mean(posterior.outputs, posterior.weights)
    ends = weighted_quantile(posterior.outputs, posterior.weights, [0, *LEVELS[::2], 1])
    least, low, high, most = ends
    outside = _outside(targets.values, low, high)
    columns = {
        "name": np.array(targets.names, dtype=object),
        "observed": targets.values,
        "mean": mean,
        "q05": low,
        "q95": high,
        "outside": outside,
    }
    rows = np.sort(np.argsort(~outside, kind="stable")[:_MOST_ROWS])
    headings = ["Target", "Observed", "Mean", "5%", "95%", "Outside"]
    table = Table(
        "Targets" if len(rows) == len(targets) else "Some targets; fit_intervals.csv has all",
        {heading: each[rows] for heading, each in zip(headings, columns.values(), strict=True)},
    )
    verdict = "Every target lies within the 90% interval of the accepted simulations."
    if outside.any():
        verdict = (
            f"Targets outside the 90% interval of the accepted simulations, {outside.sum():,} of "
            f"{len(targets):,}: {listed(targets.named(outside))}."
        )
    caution = (
        "These simulations were accepted for being close to the targets. Fresh ones at the same "
        "parameters spread wider, so these intervals are no forecast."
    )
    charts = _charts(targets, posterior, np.array([low, mean, high]), outside)
    unreached = _outside(targets.values, least, most) & (targets.weights > 0)
    warnings = []
    # By chance alone, a target lies beyond all of n draws 2 times in n + 1.
    if effective_size >= _FEWEST_TO_WARN and unreached.sum() > 10 * len(targets) / effective_size:
        warnings.append(
            f"Every accepted simulation misses {listed(targets.named(unreached))} on the same "
            "side. The model may be unable to reach that within its priors, or "
            "to meet all targets at once."
        )
    return Findings(
        {"targets_outside_interval": int(outside.sum())},
        [verdict] if outside.any() else [],
        warnings,
        [Section("Accepted simulations against the targets", [verdict, caution, *charts, table])],
        {"fit_intervals.csv": pd.DataFrame(columns)},
    )


def _outside(observed: Floats, low: Floats, high: Floats) -> Bools:
    # A constant output may differ from its target by rounding alone.
    slack = 1e-12 * np.abs(observed)
    return (observed < low - slack) | (observed > high + slack)


def _charts(targets: Targets, posterior: Posterior, spans: Floats, outside: Bools) -> list[Chart]:
    """`spans` holds the 5% quantiles, the means and the 95% quantiles."""
    strips = strips_of(targets)
    # A target of weight 0 may have no simulated value.
    alone = np.isfinite(spans[1])
    alone[[place for strip in strips[:MOST_PANELS] for place in strip.places]] = False
    panels = [_series(strip, spans, targets.values, outside) for strip in strips[:MOST_PANELS]]
    charts = []
    if panels:
        title, columns = "Accepted simulations: series", 2 if len(panels) <= 6 else 3
        charts.append(Chart("accepted_series", title, panels, caption_for(strips), columns))
    places = np.flatnonzero(alone).tolist()
    if len(places) > _MOST_HISTOGRAMS:
        charts.append(_all_at_once(targets, spans, outside, places))
    elif places:
        panels = [
            _histogram(targets, posterior, place, spans[::2, place], bool(outside[place]))
            for place in places
        ]
        charts.append(Chart("accepted", "Accepted simulations", panels))
    return charts


def _observations(x: Floats, observed: Floats, outside: Bools) -> list[Mark]:
    marks = [Mark("points", x, observed, label="observed", colour="observed")]
    if outside.any():
        label = "outside its interval"
        marks.append(Mark("points", x[outside], observed[outside], label=label, colour="flag"))
    return marks


def _series(strip: Strip, spans: Floats, observed: Floats, outside: Bools) -> Panel:
    x, (low, mean, high) = strip.x, spans[:, strip.places]
    ordered = strip.ordered or len(x) > _MOST_RANGES
    return strip.panel(
        [
            Mark("band" if ordered else "ranges", x, low, high, label="90% interval"),
            Mark("line" if ordered else "points", x, mean, label="mean"),
            *_observations(x, observed[strip.places], outside[strip.places]),
        ]
    )


def _histogram(
    targets: Targets, posterior: Posterior, place: int, interval: Floats, outside: bool
) -> Panel:
    values = posterior.outputs[:, place]
    low, high = weighted_quantile(values, posterior.weights, [0.001, 0.999])
    distinct = np.unique(values[(values >= low) & (values <= high)])
    # Counts and proportions lie on a lattice, which bins of another width would comb.
    step = np.diff(distinct).min() if len(distinct) > 1 else 0.0
    if step > 1e-9 * max(abs(low), abs(high)):
        width = step * np.ceil((high - low) / step / 25)
    else:
        width = step = (high - low) / 25 if high - low > 1e-9 * abs(high) else 0.0
    if width:
        edges = low - step / 2 + width * np.arange((high - low + step / 2) // width + 2)
        shares = np.repeat(np.histogram(values, edges, weights=posterior.weights)[0], 2)
        x = np.repeat(edges, 2)[1:-1]
        marks = [Mark("band", x, 0 * x, shares), Mark("line", x, shares, label="accepted")]
    else:
        marks = [Mark("ranges", [low], [0], [1], label="accepted")]
    observed = [targets.values[place]]
    marks += [
        Mark("vline", interval, label="90% interval", colour="guide", dashed=True),
        Mark("vline", observed, label="observed", colour="observed"),
    ]
    if outside:
        marks.append(Mark("vline", observed, label="observed, outside", colour="flag"))
    title = targets.names[place] + (" (outside)" if outside else "")
    return Panel(marks, title, y_label="share", from_zero=True)


def _all_at_once(targets: Targets, spans: Floats, outside: Bools, places: list[int]) -> Chart:
    """Targets of any units on one axis, where each interval runs from -1 to 1."""
    low, _, high = spans[:, places]
    offset, half = targets.values[places] - (low + high) / 2, (high - low) / 2
    flagged = outside[places]
    constant = np.where(flagged, 5 * np.sign(offset), 0)
    scaled = np.clip(np.divide(offset, half, out=constant, where=half > 0), -5, 5)
    x = np.arange(len(places), dtype=float)
    marks = [
        Mark("band", [-0.5, len(x) - 0.5], [-1, -1], [1, 1], label="90% interval"),
        *_observations(x, scaled, flagged),
    ]
    names = [targets.names[place] for place in places]
    panel = Panel(marks, y_label="half-widths from the interval's middle", x_ticks=names)
    caption = "A target more than five half-widths away is drawn at five."
    return Chart("accepted", "Each target against its accepted simulations", [panel], caption, 1)
