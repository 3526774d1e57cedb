"""Shares the charts of a long report between this process and a copy of it."""

import gc
import os
import pickle
import signal
import sys
import tempfile
import threading
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import IO, NoReturn

from calib.problem.findings import Chart
from calib.processes import available_cores
from calib.report.charts import draw

_WORTH_SHARING = 8
"""Panels, of which each takes about 50 ms."""


def draw_all(charts: Sequence[Chart]) -> list[bytes]:
    """Each chart as a PNG."""
    sizes = [len(chart.panels) for chart in charts]
    drawn: dict[int, bytes] = {}
    if sum(sizes) >= _WORTH_SHARING and _may_fork():
        own, given = halves(sizes)
        # Whatever the copy fails to draw is drawn here.
        with suppress(OSError, EOFError, pickle.UnpicklingError), tempfile.TemporaryFile() as file:
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                copy = os.fork()
            if not copy:
                _draw_and_exit({place: charts[place] for place in given}, file)
            try:
                drawn = {place: draw(charts[place]) for place in own}
            except BaseException:
                os.kill(copy, signal.SIGKILL)
                raise
            finally:
                os.waitpid(copy, 0)
            file.seek(0)
            drawn |= pickle.load(file)
    return [drawn.get(place) or draw(chart) for place, chart in enumerate(charts)]


def _may_fork() -> bool:
    """A new process would have to load matplotlib again. A copy is safe only if no other thread can
    hold a lock that drawing needs, which rules out notebooks, Ray and JAX."""
    alone = threading.active_count() == 1 and not {"jax", "torch"} & sys.modules.keys()
    return alone and sys.platform == "linux" and available_cores() > 1


def _draw_and_exit(charts: dict[int, Chart], file: IO[bytes]) -> NoReturn:
    try:
        gc.disable()
        # Should the study be killed, its folder's lock must go with it.
        os.closerange(3, file.fileno())
        os.closerange(file.fileno() + 1, os.sysconf("SC_OPEN_MAX"))
        pickle.dump({place: draw(chart) for place, chart in charts.items()}, file)
        file.flush()
    finally:
        os._exit(0)


def halves(sizes: Sequence[int]) -> tuple[list[int], list[int]]:
    """The places of the sizes, in two lots of about equal sum.

    >>> halves([13, 13, 13, 20, 2])
    ([3, 2], [0, 1, 4])
    """
    lots: tuple[list[int], list[int]] = [], []
    for place in sorted(range(len(sizes)), key=lambda place: -sizes[place]):
        min(lots, key=lambda lot: sum(sizes[each] for each in lot)).append(place)
    return lots
