"""Simulates the values that a study already has, to check them on another solver or size."""

from typing import ClassVar

import numpy as np
from pydantic import PositiveInt

from calib.inference.budget import cut_short
from calib.inference.median_run import median_run
from calib.problem.checks import Check
from calib.problem.findings import Findings
from calib.problem.problem import Problem
from calib.problem.search import Evaluations, Outcome, Search, Strategy


class Confirm(Strategy):
    """Simulates the parameters' own values, and changes none of them.

    Of several simulations it reports the one of median distance, not the luckiest.
    """

    extendable: ClassVar[bool] = True

    repeats: PositiveInt | None = None
    """How many simulations to make. The default is the budget, or else 1."""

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
            runs = Evaluations.join([runs, search.evaluate(np.tile(start, (count, 1)))])
        unfinished = cut_short(search) if len(runs) < wanted else []
        good = runs[runs.succeeded]
        if not len(good):
            message = "No simulation of the given values succeeded."
            check = Check("successful_runs", False, message, value=0, limit=1)
            return Outcome.from_checks(message, [check, *unfinished])
        complete = Check(
            "complete",
            len(runs) == wanted,
            f"{len(runs):,} of the {wanted:,} simulations ran.",
            value=len(runs),
            limit=wanted,
            more_runs_help=True,
        )
        times = "once" if len(runs) == 1 else f"{len(runs):,} times"
        median, metrics = median_run(good)
        return Outcome.from_checks(
            f"The values were left as they were, and simulated {times}.",
            [complete, *unfinished],
            best=median,
            findings=Findings(metrics),
        )
