"""Places a chart's panels so that their labels fit.

matplotlib's constrained layout measures every label several times, which is a third of the cost of
a chart. Here only the longest label of each axis is measured, once. Lengths are in pixels.
"""

from collections.abc import Mapping

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.text import Text

from calib.arrays import Floats

_PAD = 6
_TICK = 10
_COLOUR_BAR = 100
_LEAST_SHARE = 0.45
"""Of a chart's width and height, for the panels themselves."""


def arrange(
    figure: Figure,
    cells: Mapping[tuple[int, int], Axes],
    shape: tuple[int, int],
    title: Text,
    legend: Artist | None,
) -> None:
    """`cells` are by row and column. The title is at the top, and the legend at the foot."""
    width, height = figure.bbox.size
    head = title.get_window_extent().height + 2 * _PAD
    foot = legend.get_window_extent().y1 if legend else 0
    (above, below), (left, right) = np.zeros((2, shape[0])), np.zeros((2, shape[1]))
    ticks = {cell: _tick_room(axes) for cell, axes in cells.items()}
    for (row, column), axes in cells.items():
        across, down, first, last = ticks[row, column]
        left[column] = max(left[column], first, across + _room(axes.yaxis.label, 0))
        right[column] = max(right[column], _COLOUR_BAR if axes.child_axes else last)
        above[row] = max(above[row], _room(axes.title, 1), _offset_room(axes.yaxis))
        below[row] = max(
            below[row], down + max(_room(axes.xaxis.label, 1), _offset_room(axes.xaxis))
        )
    wide, lefts, width = _spans(left + _PAD, right + _PAD, width)
    tall, tops, inner = _spans(above + _PAD, below + _PAD, height - head - foot)
    height = inner + head + foot
    figure.set_size_inches(width / figure.dpi, height / figure.dpi)
    title.set_y(1 - _PAD / height)
    for (row, column), axes in cells.items():
        bottom = height - head - tops[row] - tall
        axes.set_position((lefts[column] / width, bottom / height, wide / width, tall / height))
        axes.yaxis.set_label_coords(-(ticks[row, column][0] + _PAD) / wide, 0.5)
        axes.xaxis.set_label_coords(0.5, -(ticks[row, column][1] + _PAD) / tall)


def _spans(before: Floats, after: Floats, whole: float) -> tuple[float, Floats, float]:
    """The panels' common length, where each starts, and the whole, which long labels enlarge."""
    labels = float(before.sum() + after.sum())
    whole = max(whole, round(labels + whole * _LEAST_SHARE))
    length = (whole - labels) / len(before)
    return length, np.cumsum(before + length + after) - length - after, whole


def _tick_room(axes: Axes) -> tuple[float, float, float, float]:
    """For the y labels, the x labels, and what the latter may jut out at the left and right."""
    x, y = (_shown(axis) for axis in (axes.xaxis, axes.yaxis))
    across, down = (
        _TICK + max((each.get_window_extent().size[side] for each in _longest(labels)), default=0)
        for side, labels in enumerate((y, x))
    )
    if not x:
        return across, down, 0, 0
    if x[0].get_horizontalalignment() == "right":
        # The ticks may yet move closer together.
        boxes = [each.get_window_extent() for each in x[:3]]
        return across, down, max(e.width - (e.x1 - axes.bbox.x0) / 2 for e in boxes), 0
    first, last = x[0].get_window_extent(), x[-1].get_window_extent()
    return across, down, axes.bbox.x0 - first.x0, max(0, last.x1 - axes.bbox.x1)


def _shown(axis: Axis) -> list[Text]:
    low, high = sorted(axis.get_view_interval())
    slack, side = 1e-9 * abs(high), int(axis.axis_name == "y")  # type: ignore[attr-defined]
    labels = axis.get_ticklabels()
    return [each for each in labels if low - slack <= each.get_position()[side] <= high + slack]


def _longest(labels: list[Text]) -> list[Text]:
    # The most letters need not be the widest.
    return sorted(labels, key=lambda each: -len(each.get_text()))[:3]


def _offset_room(axis: Axis) -> float:
    """For a power of ten, or a date's year."""
    return 3 * _PAD if axis.get_major_formatter().get_offset() else 0


def _room(text: Text, side: int) -> float:
    return float(text.get_window_extent().size[side]) + _PAD if text.get_text() else 0
