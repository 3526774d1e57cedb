"""Shares the charts of a long report between this process and a fork of it.

matplotlib holds the GIL, so threads would gain nothing. A new process would have to import
matplotlib again, which costs about what the sharing saves. A fork has it loaded already.

Where there is no fork, or it is not safe, or the copy fails, this process draws every chart itself.
"""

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
"""A report with fewer panels than this is drawn by one process. Each takes about 50 ms."""


def draw_all(charts: Sequence[Chart]) -> list[bytes]:
    """Draw each chart, and return the PNGs in the same order."""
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
    """Whether a fork exists, would have a core, and is safe.

    It is safe only if no other thread can hold a lock that drawing needs. That rules out notebooks,
    Ray, JAX and PyTorch, and the system libraries of macOS.
    """
    alone = threading.active_count() == 1 and not {"jax", "torch"} & sys.modules.keys()
    return alone and sys.platform == "linux" and hasattr(os, "fork") and available_cores() > 1


def _draw_and_exit(charts: dict[int, Chart], file: IO[bytes]) -> NoReturn:
    """Draw charts in the fork, and exit without running any of the parent's clean-up."""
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
    """Split the positions of these sizes into two groups of about equal sum, the largest first.

    >>> halves([13, 13, 13, 20, 2])
    ([3, 2], [0, 1, 4])
    """
    groups: tuple[list[int], list[int]] = [], []
    for place in sorted(range(len(sizes)), key=lambda place: -sizes[place]):
        lighter = min(groups, key=lambda group: sum(sizes[each] for each in group))
        lighter.append(place)
    return groups
