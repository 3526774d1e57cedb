"""Describes panels that show estimates, with their intervals, against an observed series.

The reports of studies, of predictions and of the shipped models all draw such panels through
`series_panel`, so that a band or a point means the same in each. The result is plain data, which
`calib.report` draws.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.problem.findings import Colour, Mark, Panel
from calib.targets.keyed.labels import is_age, is_replicate, is_time, lower_end
from calib.targets.keyed.series import TargetSeries, series_of
from calib.targets.targets import Targets

MOST_PANELS = 24
"""A chart shows at most this many series."""
_DODGE_WIDTH = 0.5
"""Several estimates of one category stand side by side, within this share of its width."""


@dataclass(frozen=True, eq=False)
class SeriesLayout:
    """Where one series' values stand in a panel, and how its axes are named."""

    title: str
    x: Floats
    x_label: str = ""
    y_label: str = ""
    places: Sequence[int] = ()
    """The position of each value among the targets or outputs, from left to right."""
    ticks: Sequence[str] = ()
    """The names of the positions, if they are categories."""
    dated: bool = False
    """Whether x counts the days since 1970."""
    ordered: bool = True
    """Whether to join the values. A line through categories would suggest an order."""


@dataclass(frozen=True, eq=False)
class Band:
    """An interval around each value of a series."""

    low: Floats
    high: Floats
    label: str = ""
    colour: Colour | None = None
    """By default a band has the colour of its estimate."""


@dataclass(frozen=True, eq=False)
class EstimatedSeries:
    """A simulated or predicted series, with its intervals from the widest to the narrowest."""

    centre: Floats
    label: str
    bands: Sequence[Band] = ()
    colour: Colour = "after"
    where: Bools | None = None
    """The values to draw, if not all."""


@dataclass(frozen=True, eq=False)
class ObservedSeries:
    """Data to draw as points."""

    values: Floats
    label: str = "observed"
    colour: Colour = "observed"
    where: Bools | None = None
    """The values to draw, if not all."""


def series_panel(
    layout: SeriesLayout,
    estimates: Sequence[EstimatedSeries],
    observed: Sequence[ObservedSeries] = (),
    *,
    guides: Sequence[Mark] = (),
    from_zero: bool = False,
) -> Panel:
    """Describe a panel of estimates and data. Every array has a value for each x of the layout.

    An unbroken, ordered series is a line within bands. Any other is points within bars. Any
    `guides` are drawn over the estimates, and under the data.

    >>> layout, values = SeriesLayout("cases", np.arange(3.0)), np.array([1.0, 4, 2])
    >>> estimate = EstimatedSeries(values, "mean", [Band(values - 1, values + 1)])
    >>> [mark.kind for mark in series_panel(layout, [estimate], [ObservedSeries(values)]).marks]
    ['band', 'line', 'points']
    """
    marks = []
    for place, estimate in enumerate(estimates):
        dodge = _DODGE_WIDTH * (place - (len(estimates) - 1) / 2) / len(estimates)
        marks += _estimate_marks(layout, estimate, dodge)
    marks += guides
    for data in observed:
        rows = _rows(layout, data.where)
        if np.isfinite(data.values[rows]).any():
            x, y = layout.x[rows], data.values[rows]
            marks.append(Mark("points", x, y, label=data.label, colour=data.colour))
    return Panel(
        marks,
        layout.title,
        layout.x_label,
        layout.y_label,
        x_ticks=layout.ticks,
        x_dates=layout.dated,
        from_zero=from_zero,
    )


def series_layouts(targets: Targets) -> list[SeriesLayout]:
    """Lay out each series of targets against its time or age, with a panel for each group.

    >>> names = ["cases[10]", "peak", "cases[2]", "deaths[0]"]
    >>> [(each.title, each.places) for each in series_layouts(Targets.of(names, 1.0))]
    [('cases', [2, 0])]
    """
    places = {name: place for place, name in enumerate(targets.names)}
    fitted = series_of(row for row in targets.every_row if row.name in places and row.labels)
    # Replicates share a panel, if there is another key to draw them against.
    drawn = [pooled if (pooled := each.pooled(is_replicate)).columns else each for each in fitted]
    return [layout for each in drawn if len(each.rows) > 1 for layout in _layouts(each, places)]


def caption_for(layouts: Sequence[SeriesLayout]) -> str:
    """Say that a chart leaves out some of these series, if it does."""
    if len(layouts) <= MOST_PANELS:
        return ""
    return f"The first {MOST_PANELS} of {len(layouts)} series."


def _rows(layout: SeriesLayout, where: Bools | None) -> Ints:
    return np.arange(len(layout.x)) if where is None else np.flatnonzero(where)


def _estimate_marks(layout: SeriesLayout, estimate: EstimatedSeries, dodge: float) -> list[Mark]:
    rows = _rows(layout, estimate.where)
    joined = layout.ordered and len(rows) > 1 and bool((np.diff(rows) == 1).all())
    x = layout.x[rows] if joined else layout.x[rows] + dodge
    marks = [
        Mark(
            "band" if joined else "ranges",
            x,
            band.low[rows],
            band.high[rows],
            label=band.label,
            colour=estimate.colour if band.colour is None else band.colour,
        )
        for band in estimate.bands
    ]
    y, label, colour = estimate.centre[rows], estimate.label, estimate.colour
    return [*marks, Mark("line" if joined else "points", x, y, label=label, colour=colour)]


def _by_lower_end(label: str) -> float:
    """Give a key that sorts "<5" before "5-9" and "10-14", and leaves other text as it stands."""
    end = lower_end(label)
    return np.inf if end is None else end


def _layouts(series: TargetSeries, places: dict[str, int]) -> list[SeriesLayout]:
    """Choose the key that runs along x, and make a layout for each group of the other keys."""

    def suitability(column: int) -> tuple[bool, ...]:
        name, labels = series.columns[column], set(series.labels(column))
        on_line = series.line is not None and series.line.column == column
        return len(labels) > 1, is_time(name), is_age(name), on_line

    along = max(range(len(series.columns)), key=suitability)
    labels, line = series.labels(along), series.line
    ticks: list[str] = []
    ordered = True
    if line and line.column == along:
        x = line.places
    else:
        ticks = list(dict.fromkeys(labels))
        numbered = None not in map(lower_end, ticks)
        if numbered:
            ticks.sort(key=_by_lower_end)
        ordered = numbered or is_time(series.columns[along])
        order = {tick: place for place, tick in enumerate(ticks)}
        x = np.array([order[each] for each in labels], dtype=float)

    other_keys = [name for column, name in enumerate(series.columns) if column != along]
    layouts, groups = [], series.groups(along)
    for group in sorted(groups, key=lambda labels: [*map(_by_lower_end, labels)]):
        rows = sorted(groups[group], key=lambda row: x[row])
        named = zip(other_keys, group, strict=True)
        description = ", ".join(f"{name} {text}".strip() for name, text in named)
        layouts.append(
            SeriesLayout(
                title=f"{series.name}: {description}" if description else series.name,
                x=x[rows],
                x_label=series.columns[along] or ("position" if series.shape else ""),
                y_label=series.name,
                places=[places[series.rows[row].name] for row in rows],
                ticks=ticks,
                dated=bool(line and line.dated and not ticks),
                ordered=ordered and len(rows) > 1,
            )
        )
    return layouts
