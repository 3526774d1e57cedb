"""Runs an early evaluation a second time, to see whether one seed gives one result."""

from concurrent.futures import Future

import numpy as np

from calib.engine.work import Simulated, Workers
from calib.errors import listed
from calib.problem.findings import Notice
from calib.problem.model import Batch

# Sums in a varying order, and solvers that start from their last answer, differ by less.
_ROUNDING = 1e-6
# Counts may agree by chance, so a result of only a few is tried at a second evaluation too.
_FEW_VALUES, _MOST_TRIES = 4, 2


class Repeater:
    """The repeats are no evaluations: they are not stored, and take nothing from the budget."""

    def __init__(self) -> None:
        self.running: Future[Simulated] | None = None
        self.notice: Notice | None = None
        self._first = Simulated((), np.empty((0, 0)))
        self._tries = _MOST_TRIES

    def offer(self, chunk: Batch, result: Simulated, workers: Workers) -> None:
        """Repeat the first call of a finished chunk, if a check is still wanted."""
        if self._tries and self.running is None and 0 not in result.errors | result.faults:
            self._tries -= 1
            rows = slice(chunk.block)
            self._first = Simulated(result.names, result.values[rows].copy())
            self.running = workers.submit(chunk[rows], False)

    def collect(self) -> None:
        if self.running is None or not self.running.done():
            return
        again, self.running = self.running.result(), None
        # A crash or a timeout may come from outside, and proves nothing.
        if again.errors.get(0, "").startswith(("Crashed", "Timed out")):
            return
        self.notice = differing(self._first, again)
        values = np.unique(again.values[np.isfinite(again.values)])
        if self.notice or len(values) > _FEW_VALUES or (values % 1).any() or not len(values):
            self._tries = 0


def differing(first: Simulated, second: Simulated) -> Notice | None:
    """A notice if two runs of the same parameters and seed gave different outputs."""
    one, two = (dict(zip(each.names, each.values.T, strict=True)) for each in (first, second))
    absent = np.full(len(first.values), np.nan)
    names = [*dict.fromkeys([*one, *two])]
    before, after = (np.array([each.get(name, absent) for name in names]) for each in (one, two))
    alike = np.isclose(before, after, rtol=_ROUNDING, atol=0, equal_nan=True).all(axis=1)
    if alike.all():
        return None
    what = listed((name for name, same in zip(names, alike, strict=True) if not same), 3)
    what = f"the second time it failed with {second.errors[0]:.200}" if second.errors else what
    return Notice(
        "repeat",
        "",
        f"The model gave two results for the same seed and parameters ({what}). With two results "
        "for one seed, runs will not repeat, and the fit may be wrong. Take all of its randomness "
        "from the generator or seed that it is given, and keep no state from one call to the next, "
        "such as a global array that it changes or a file that it writes.",
    )
