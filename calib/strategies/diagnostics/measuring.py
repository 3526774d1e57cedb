"""What the aids share: how they start and end, a stopwatch, and the uncertainty of a count."""

import time
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from calib.arrays import Floats
from calib.errors import InputError
from calib.problem.findings import Findings
from calib.problem.search import Evaluations, Outcome, Search


def require_budget(search: Search, least: int, aid: str) -> None:
    """Refuse a budget that leaves fewer than `least` simulations."""
    if search.budget - search.used < least:
        raise InputError(
            f"{aid} needs a budget of at least {search.used + least:,} for this study, "
            f"but it is {search.budget:,}. Raise the budget."
        )


def concluded(search: Search, enough: bool, reason: str, findings: Findings) -> Outcome:
    """An aid's outcome, which says so if anything but its budget cut it short."""
    if _was_cut_short(search):
        return Outcome(False, f"{search.stopped} {reason}", findings=findings)
    return Outcome(enough, reason, findings=findings)


def _was_cut_short(search: Search) -> bool:
    return search.stopped is not None and search.used < search.budget


@dataclass
class Stopwatch:
    """Times simulations, for the report alone: no choice may depend on it."""

    seconds: float = 0.0
    simulations: int = 0

    def evaluate(self, search: Search, points: Floats, size: int | None = None) -> Evaluations:
        live, began = not search.replaying, time.perf_counter()
        batch = search.evaluate(points, size=size)
        if live:
            self.seconds += time.perf_counter() - began
            self.simulations += len(batch)
        return batch

    @property
    def each(self) -> float:
        """Seconds per simulation with all workers busy; NaN if none was timed."""
        return self.seconds / self.simulations if self.simulations else np.nan


def share_interval(hits: ArrayLike, trials: int) -> tuple[Floats, Floats]:
    """Clopper and Pearson's 95% interval for a probability.

    >>> [round(float(end), 3) for end in share_interval(0, 100)]
    [0.0, 0.036]
    """
    from scipy.special import betaincinv

    count = np.asarray(hits, dtype=float)
    low = np.where(count > 0, betaincinv(count, trials - count + 1, 0.025), 0.0)
    return low, np.where(count < trials, betaincinv(count + 1, trials - count, 0.975), 1.0)
