"""Shares the charts of a long report between this process and a second one."""

import gc
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from contextlib import suppress

from calib.problem.findings import Chart
from calib.processes import available_cores, python_command

# A process takes as long to start as a dozen panels take to draw.
_WORTH_SHARING = 24


def draw_all(charts: Sequence[Chart]) -> list[bytes]:
    """Each chart as a PNG."""
    # Once matplotlib is loaded, it may have settings of which a new process would know nothing.
    alone = "matplotlib" in sys.modules or available_cores() < 2
    if alone or sum(len(chart.panels) for chart in charts) < _WORTH_SHARING:
        return _draw_here(charts)
    own, given = halves([len(chart.panels) for chart in charts])
    with suppress(OSError, EOFError, pickle.UnpicklingError), tempfile.TemporaryFile() as order:
        pickle.dump([charts[place] for place in given], order)
        order.seek(0)
        command, pipe = python_command(__name__), subprocess.PIPE
        with subprocess.Popen(
            command, stdin=order, stdout=pipe, stderr=subprocess.DEVNULL
        ) as other:
            try:
                pictures = _draw_here([charts[place] for place in own])
                pictures += pickle.loads(other.communicate()[0])
            finally:
                other.kill()
        return [picture for _, picture in sorted(zip(own + given, pictures, strict=True))]
    return _draw_here(charts)


def halves(sizes: Sequence[int]) -> tuple[list[int], list[int]]:
    """The places of the sizes, in two lots of about equal sum.

    >>> halves([13, 13, 13, 20, 2])
    ([3, 2], [0, 1, 4])
    """
    lots: tuple[list[int], list[int]] = [], []
    for place in sorted(range(len(sizes)), key=lambda place: -sizes[place]):
        min(lots, key=lambda lot: sum(sizes[each] for each in lot)).append(place)
    return lots


def _draw_here(charts: Sequence[Chart]) -> list[bytes]:
    from calib.report.charts import draw

    return [draw(chart) for chart in charts]


def main() -> None:
    gc.disable()
    pickle.dump(_draw_here(pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
    sys.stdout.buffer.flush()
    os._exit(0)
