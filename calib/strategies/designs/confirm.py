"""Simulates the values that a study already has, to check them on another solver or size."""

from typing import ClassVar

import numpy as np
from pydantic import PositiveInt

from calib.problem.findings import Findings
from calib.problem.problem import Problem
from calib.problem.search import Outcome, Search, Strategy


class Confirm(Strategy):
    """Changes no value. Of several simulations it reports the middle one, not the luckiest."""

    extendable: ClassVar[bool] = True

    repeats: PositiveInt | None = None
    """How many simulations to make. By default the budget, or else 1."""

    def default_budget(self, problem: Problem) -> int:
        return self.repeats or 1

    def unsuited(self, problem: Problem) -> str | None:
        if not problem.space.allowed(problem.space.start[None])[0]:
            return "the parameters' own values break a bound or a constraint"
        return None

    def run(self, search: Search) -> Outcome:
        start, wanted = search.problem.space.start, self.repeats or search.budget - search.used
        runs = search.best[:0]
        while count := min(wanted - len(runs), search.remaining, search.batch_limit):
            runs = runs.join([runs, search.evaluate(np.tile(start, (count, 1)))])
        good = runs[runs.succeeded]
        if not len(good):
            return Outcome(False, "No simulation of the given values succeeded.")
        middle = int(np.argsort(good.distances, kind="stable")[len(good) // 2])
        times = "once" if len(runs) == 1 else f"{len(runs):,} times"
        reason = f"The values were left as they were, and simulated {times}."
        if len(runs) < wanted:
            reason = f"{search.stopped} {reason}"
        metrics = {"distance_sd": float(good.distances.std(ddof=1))} if len(good) > 1 else {}
        return Outcome(len(runs) == wanted, reason, good[[middle]], findings=Findings(metrics))
