"""Draws the charts that models and strategies describe, with matplotlib.

The panels are placed by `arrange`, at the end of this file. matplotlib's constrained layout
measures every label several times, which is a third of the cost of a chart. `arrange` measures only
the longest labels of each axis, once. Its lengths are in pixels, and all others here are in inches.
"""

import io
import math
import textwrap
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib import dates, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text

from calib.arrays import Floats
from calib.problem.findings import Chart, Colour, Mark, Panel
from calib.report.fonts import families_for

# Okabe and Ito's palette, then colours from Paul Tol's muted one. Both suit colour-blind readers.
_PALETTE = (
    *("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00"),
    *("#332288", "#999933", "#882255", "#44AA99", "#555555", "#DDCC77"),
)
_ROLES = {
    "observed": "#000000",
    "before": "#E69F00",
    "after": "#0072B2",
    "flag": "#D55E00",
    "guide": "#888888",
}
_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 7),
    "grid.color": "#EAEAEA",
    "legend.frameon": False,
    # Names with dollar signs are text, not mathematics.
    "text.parse_math": False,
    "text.usetex": False,
}
_CHARACTERS_PER_INCH = 12
"""About how much text fits, at the charts' font size."""


_PANEL_WIDTHS = {1: 8.0, 2: 4.8, 3: 3.6}
"""A panel's width by the number of columns. More columns share 12 inches."""
_HEIGHT_PER_TICK = 0.19
"""The height of a named row, in a panel that lists many."""


def draw(chart: Chart) -> bytes:
    """Draw a chart, and return it as a PNG."""
    columns = max(1, min(chart.columns, len(chart.panels)))
    rows = max(1, math.ceil(len(chart.panels) / columns))
    width = _PANEL_WIDTHS.get(columns, max(2.0, 12 / columns))
    tallest = max((len(panel.y_ticks) for panel in chart.panels), default=0)
    height = max(3.4 if columns < 3 else min(2.5, width), _HEIGHT_PER_TICK * tallest + 1)
    style: dict[Any, Any] = _STYLE | {"font.family": families_for(chart)}
    with matplotlib.rc_context(style), warnings.catch_warnings():
        # An empty axis is no reason to trouble the user.
        warnings.simplefilter("ignore")
        figure = Figure((width * columns, height * rows + 0.8), dpi=100)
        canvas = FigureCanvasAgg(figure)
        grid = figure.add_gridspec(rows, columns)
        legend: dict[str, Any] = {}
        cells, key = {}, None
        for place, panel in enumerate(chart.panels):
            if panel.marks:
                cells[divmod(place, columns)] = axes = figure.add_subplot(grid[place])
                _draw_panel(axes, panel, width, legend)
        heading = _wrapped(chart.title, width * columns * 0.8)
        title = figure.suptitle(heading, fontsize=12, weight="bold")
        if legend:
            labels = [_shortened(label, 60) for label in legend]
            across = int(width * columns * _CHARACTERS_PER_INCH / (max(map(len, labels)) + 7))
            ncols = max(1, across)
            key = figure.legend(legend.values(), labels, loc="lower center", ncols=ncols)
            # One point of a cloud would be too faint to see.
            for line in key.get_lines():
                line.set_alpha(1)
        arrange(figure, cells, (rows, columns), title, key)
        picture = io.BytesIO()
        canvas.print_png(picture, metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    return picture.getvalue()


def _draw_panel(axes: Axes, panel: Panel, width: float, legend: dict[str, Any]) -> None:
    """Draw a panel's marks and axes, and add its labels to the chart's legend."""
    bars = [mark for mark in panel.marks if mark.kind == "bars"]
    for mark in panel.marks:
        handle = _draw_bars(axes, mark, bars) if mark.kind == "bars" else _draw_mark(axes, mark)
        if mark.label and mark.kind != "image":
            legend.setdefault(mark.label, handle)
    # A fixed height spares matplotlib the search for one.
    axes.set_title(_wrapped(panel.title, width), y=1.0)
    axes.set_xlabel(_wrapped(panel.x_label, width))
    axes.set_ylabel(_wrapped(panel.y_label, 2.3 if width < 4 else 3.2))
    if panel.x_log:
        axes.set_xscale("log")
    if panel.y_log:
        axes.set_yscale("log")
    elif panel.from_zero:
        axes.set_ylim(bottom=0)
    most = int(width * 1.7)
    whole = all(np.all(np.asarray(mark.x, dtype=float) % 1 == 0) for mark in panel.marks)
    _number_ticks(axes.xaxis, log=panel.x_log, most=most, whole=whole)
    _number_ticks(axes.yaxis, log=panel.y_log, most=5, whole=False)
    if panel.x_dates:
        locator = dates.AutoDateLocator(minticks=2, maxticks=most)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    if panel.x_ticks:
        _name_x_ticks(axes, panel.x_ticks, width)
        left, right = axes.get_xlim()
        axes.set_xlim(min(left, -0.5), max(right, len(panel.x_ticks) - 0.5))
    if panel.y_ticks:
        axes.set_yticks(range(len(panel.y_ticks)), [_shortened(each) for each in panel.y_ticks])
        axes.set_ylim(len(panel.y_ticks) - 0.5, -0.5)


def _number_ticks(axis: Any, *, log: bool, most: int, whole: bool) -> None:
    """Place about `most` ticks at round numbers, or at integers if the values are `whole`."""
    low, high = sorted(axis.get_view_interval())
    vertical = axis.axis_name == "y"
    if log and high > 4 * low > 0:
        # The fewer decades there are, the more ticks each one gets.
        steps: tuple[int, ...] = (1,)
        if high < 500 * low:
            steps = (1, 2, 5) if high < 60 * low else (1, 3)
        count = most + 2 if vertical or len(steps) > 1 else most - 1
        axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=count))
    else:
        # Long numbers side by side would overlap, so they get fewer ticks.
        longest = len(f"{max(abs(low), abs(high)):.0f}") + max(0, 2 - math.log10(high - low or 1))
        bins = most if longest < 5 or vertical else max(2, int(most * 4 / longest))
        axis.set_major_locator(ticker.MaxNLocator(bins, steps=[1, 2, 5, 10], integer=whole))
    if log:
        axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: _short_number(value)))
        axis.set_minor_locator(ticker.NullLocator())


def _short_number(value: float) -> str:
    """Write a tick of a logarithmic axis in few characters.

    >>> [_short_number(each) for each in (1e-5, 0.02, 3000, 2e6)]
    ['1e-5', '0.02', '3,000', '2e6']
    """
    if 1e-3 <= abs(value) < 1e5 or not value:
        return f"{value:,.6g}"
    digits, power = f"{value:.5e}".split("e")
    return f"{float(digits):g}e{int(power)}"


def _name_x_ticks(axes: Axes, names: Sequence[str], width: float) -> None:
    """Name the positions. Names that do not fit are slanted, turned upright or thinned out."""
    step = math.ceil(len(names) / (width * 4))
    labels = [_shortened(name, 28) for name in names[::step]]
    fits = len(labels) * (max(map(len, labels)) + 1) < (width - 0.6) * _CHARACTERS_PER_INCH
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    if len(labels) > 3 * width:
        slant = {"rotation": 90}
    axes.set_xticks(range(0, len(names), step), labels, **({} if fits else slant))
    axes.grid(False, axis="x")


def _draw_mark(axes: Axes, mark: Mark) -> Any:
    """Draw any mark but bars, and return its handle for the legend."""
    x, y, upper = (np.asarray(each, dtype=float) for each in (mark.x, mark.y, mark.upper))
    colour, dashes = _colour(mark.colour), "--" if mark.dashed else "-"
    match mark.kind:
        case "line" | "steps":
            steps = "steps-post" if mark.kind == "steps" else "default"
            dots = "o" if mark.dots else ""
            return axes.plot(x, y, color=colour, ls=dashes, marker=dots, ms=3, drawstyle=steps)[0]
        case "points" if mark.colour == "flag":
            return axes.plot(x, y, "x", color=colour, ms=8, mew=2, zorder=4)[0]
        case "points":
            return axes.plot(x, y, "o", color=colour, ms=4.5 if len(x) < 60 else 2.2, zorder=3)[0]
        case "cloud":
            faint = min(0.6, max(0.12, 200 / max(1, len(x))))
            return axes.plot(x, y, "o", color=colour, ms=3, mew=0, alpha=faint)[0]
        case "band":
            return axes.fill_between(x, y, upper, color=colour, alpha=0.22, lw=0)
        case "ranges":
            return axes.vlines(x, y, upper, color=colour, lw=2, alpha=0.7)
        case "spans":
            return axes.hlines(y, x, upper, color=colour, lw=2, alpha=0.7)
        case "hline" | "vline":
            rule = axes.axhline if mark.kind == "hline" else axes.axvline
            places = np.atleast_1d(y if mark.kind == "hline" else x)
            lines = [rule(place, color=colour, ls=dashes, lw=1) for place in places]
            return lines[0] if lines else axes.plot([], [], color=colour, ls=dashes)[0]
    # What is left is an image. Values of both signs get a diverging scale, centred on 0.
    reach = np.nanmax(np.abs(y), initial=0) or 1
    signed = bool((y < 0).any())
    scale, least = ("PuOr_r", -reach) if signed else ("viridis", 0)
    image = axes.imshow(y, cmap=scale, vmin=least, vmax=reach, aspect="auto")
    axes.grid(False)
    return axes.figure.colorbar(image, axes.inset_axes((1.015, 0, 0.03, 1)), label=mark.label)


def _draw_bars(axes: Axes, mark: Mark, together: list[Mark]) -> Any:
    """Draw one set of bars, in its place among those that stand `together`."""
    x = np.asarray(mark.x, dtype=float)
    width = 0.8 * (np.diff(np.unique(x)).min() if len(set(x)) > 1 else 1) / len(together)
    shift = (together.index(mark) - (len(together) - 1) / 2) * width
    return axes.bar(x + shift, np.asarray(mark.y, dtype=float), width, color=_colour(mark.colour))


def _colour(colour: Colour) -> str:
    return _ROLES[colour] if isinstance(colour, str) else _PALETTE[colour % len(_PALETTE)]


def _shortened(text: str, most: int = 40) -> str:
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def _wrapped(text: str, inches: float) -> str:
    return textwrap.fill(text, int(inches * _CHARACTERS_PER_INCH), max_lines=3, placeholder="…")


_PAD = 6
_TICK = 10
_COLOUR_BAR = 100
_LEAST_SHARE = 0.45
"""The panels themselves keep at least this share of a chart's width and height."""


_WIDTH, _HEIGHT = 0, 1
"""The positions of these in a bounding box's size."""


class _TickMargins(NamedTuple):
    """The space that a panel's tick labels take around it."""

    y_ticks: float
    x_ticks: float
    left_overhang: float = 0.0
    right_overhang: float = 0.0


def arrange(
    figure: Figure,
    cells: Mapping[tuple[int, int], Axes],
    shape: tuple[int, int],
    title: Text,
    legend: Artist | None,
) -> None:
    """Place a chart's panels so that their labels fit, enlarging the figure if they need it.

    `cells` holds the panels by row and column. The title goes at the top, and the legend at the
    foot.
    """
    width, height = figure.bbox.size
    head = title.get_window_extent().height + 2 * _PAD
    foot = legend.get_window_extent().y1 if legend else 0
    (above, below), (left, right) = np.zeros((2, shape[0])), np.zeros((2, shape[1]))
    ticks = {cell: _tick_margins(axes) for cell, axes in cells.items()}
    for (row, column), axes in cells.items():
        margins = ticks[row, column]
        y_label = margins.y_ticks + _text_size(axes.yaxis.label, _WIDTH)
        x_label = max(_text_size(axes.xaxis.label, _HEIGHT), _offset_height(axes.xaxis))
        left[column] = max(left[column], margins.left_overhang, y_label)
        right[column] = max(
            right[column], _COLOUR_BAR if axes.child_axes else margins.right_overhang
        )
        above[row] = max(above[row], _text_size(axes.title, _HEIGHT), _offset_height(axes.yaxis))
        below[row] = max(below[row], margins.x_ticks + x_label)
    wide, lefts, width = _spans(left + _PAD, right + _PAD, width)
    tall, tops, inner = _spans(above + _PAD, below + _PAD, height - head - foot)
    height = inner + head + foot
    figure.set_size_inches(width / figure.dpi, height / figure.dpi)
    title.set_y(1 - _PAD / height)
    for (row, column), axes in cells.items():
        bottom = height - head - tops[row] - tall
        axes.set_position((lefts[column] / width, bottom / height, wide / width, tall / height))
        axes.yaxis.set_label_coords(-(ticks[row, column].y_ticks + _PAD) / wide, 0.5)
        axes.xaxis.set_label_coords(0.5, -(ticks[row, column].x_ticks + _PAD) / tall)


def _spans(before: Floats, after: Floats, whole: float) -> tuple[float, Floats, float]:
    """Divide a length among panels that each need a margin `before` and `after` them.

    Return the panels' common length, where each starts, and the whole, which long labels enlarge.
    """
    labels = float(before.sum() + after.sum())
    whole = max(whole, round(labels + whole * _LEAST_SHARE))
    length = (whole - labels) / len(before)
    return length, np.cumsum(before + length + after) - length - after, whole


def _tick_margins(axes: Axes) -> _TickMargins:
    x_labels, y_labels = _visible_labels(axes.xaxis), _visible_labels(axes.yaxis)
    width, height = _TICK + _largest(y_labels, _WIDTH), _TICK + _largest(x_labels, _HEIGHT)
    if not x_labels:
        return _TickMargins(width, height)
    if x_labels[0].get_horizontalalignment() == "right":
        # Slanted labels jut out to the left. Half their offset is allowed for, since the ticks may
        # yet move closer together.
        boxes = [each.get_window_extent() for each in x_labels[:3]]
        overhang = max(box.width - (box.x1 - axes.bbox.x0) / 2 for box in boxes)
        return _TickMargins(width, height, left_overhang=overhang)
    first, last = x_labels[0].get_window_extent(), x_labels[-1].get_window_extent()
    return _TickMargins(width, height, axes.bbox.x0 - first.x0, max(0, last.x1 - axes.bbox.x1))


def _visible_labels(axis: Axis) -> list[Text]:
    low, high = sorted(axis.get_view_interval())
    slack, side = 1e-9 * abs(high), int(axis.axis_name == "y")  # type: ignore[attr-defined]
    labels = axis.get_ticklabels()
    return [each for each in labels if low - slack <= each.get_position()[side] <= high + slack]


def _largest(labels: list[Text], side: int) -> float:
    """Measure the three longest labels, since the most letters need not be the widest."""
    longest = sorted(labels, key=lambda each: -len(each.get_text()))[:3]
    return max((float(each.get_window_extent().size[side]) for each in longest), default=0.0)


def _offset_height(axis: Axis) -> float:
    """Return the space for an axis's power of ten, or for a date's year."""
    return 3 * _PAD if axis.get_major_formatter().get_offset() else 0


def _text_size(text: Text, side: int) -> float:
    return float(text.get_window_extent().size[side]) + _PAD if text.get_text() else 0
