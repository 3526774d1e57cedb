"""What the diagnostics share: how they start and end, a stopwatch, and a binomial interval."""

import time
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from calib.arrays import Floats
from calib.errors import InputError
from calib.inference.budget import cut_short
from calib.problem.checks import Check
from calib.problem.findings import Findings
from calib.problem.search import Evaluations, Outcome, Search


def require_budget(search: Search, least: int, strategy: str) -> None:
    """Refuse a budget that leaves fewer than `least` simulations."""
    if search.budget - search.used < least:
        raise InputError(
            f"{strategy} needs a budget of at least {search.used + least:,} for this study, "
            f"but it is {search.budget:,}. Raise the budget."
        )


def concluded(search: Search, check: Check, findings: Findings | None = None) -> Outcome:
    """Make a diagnostic's outcome from its one check, and from any limit that cut it short."""
    checks = [check, *cut_short(search)]
    return Outcome.from_checks(check.message, checks, findings=findings or Findings())


def enough(code: str, message: str, found: float, needed: float) -> Check:
    """Check that a count, which a larger budget would raise, has reached what is needed."""
    return Check(
        code,
        found >= needed,
        message,
        value=found,
        limit=needed,
        remedy=f"A firm answer needs {needed:g} or more: allow more simulations.",
        more_runs_help=True,
    )


@dataclass
class Stopwatch:
    """Times simulations, for the report alone: no choice may depend on it."""

    seconds: float = 0.0
    simulations: int = 0

    def evaluate(self, search: Search, points: Floats, size: int | None = None) -> Evaluations:
        """Simulate points, and time them unless they come from the ledger."""
        live, began = not search.replaying, time.perf_counter()
        batch = search.evaluate(points, size=size)
        if live:
            self.seconds += time.perf_counter() - began
            self.simulations += len(batch)
        return batch

    @property
    def each(self) -> float:
        """The seconds for each simulation with all workers busy, or NaN if none was timed."""
        return self.seconds / self.simulations if self.simulations else np.nan


def share_interval(hits: ArrayLike, trials: int) -> tuple[Floats, Floats]:
    """Return the exact 95% interval for a probability (Clopper and Pearson 1934, Biometrika).

    >>> [round(float(end), 3) for end in share_interval(0, 100)]
    [0.0, 0.036]
    """
    from scipy.special import betaincinv

    count = np.asarray(hits, dtype=float)
    low = np.where(count > 0, betaincinv(count, trials - count + 1, 0.025), 0.0)
    return low, np.where(count < trials, betaincinv(count + 1, trials - count, 0.975), 1.0)
