"""The strategy `imabc`: its settings, the sizes that follow from them, and its verdict."""

import math
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveInt

from calib.errors import listed
from calib.inference.budget import cut_short, limit_reached
from calib.inference.known import weighted_runs
from calib.inference.particles import most_draws
from calib.problem.checks import Check
from calib.problem.findings import Findings
from calib.problem.problem import Problem
from calib.problem.search import Outcome, Search
from calib.stats.weighted import weighted_quantile
from calib.strategies.abc.base import ABCStrategy
from calib.strategies.abc.checks.verdict import no_draws
from calib.strategies.abc.imabc.intervals import Intervals, declared_intervals
from calib.strategies.abc.imabc.report import describe_search, traced
from calib.strategies.abc.imabc.sampler import Ending, IMABCSampler, Sizes
from calib.strategies.abc.tolerance import FEWEST_DRAWS
from calib.targets.targets import Targets

_ITERATIONS = 25
"""By default, the budget is spread over about this many iterations."""
_NEIGHBOURS_PER_PARAMETER = 25
"""The paper's number of draws for each covariance matrix."""


class IMABC(ABCStrategy):
    """Accepts draws that put every target in its own interval, and narrows the intervals."""

    extendable: ClassVar[bool] = True
    uses_errors: ClassVar[bool] = True

    epsilon: NonNegativeFloat | dict[str, NonNegativeFloat] | None = None
    """Half the width of the stopping intervals, in place of the targets' low and high, or se."""
    start: dict[str, tuple[float, float]] = Field(default_factory=dict)
    """Starting intervals by target. By default, the spread of the first draws."""
    groups: dict[str, list[str]] = Field(default_factory=dict)
    """Named groups of targets whose intervals shrink in step."""
    samples: PositiveInt | None = None
    """The effective sample size to reach."""
    initial: PositiveInt | None = None
    """The size of the first Latin hypercube."""
    centres: PositiveInt = 10
    """The number of draws around which each iteration proposes."""
    batch: PositiveInt | None = None
    """The number of simulations in each later iteration."""
    neighbours: Annotated[int, Field(ge=2)] | None = None
    """The fewest draws behind a covariance, and the fewest that a shrinking leaves."""
    ranking: Literal["interval", "relative"] = "interval"
    """Whether draws are ranked by their misses over half the interval, or over the value."""
    max_iterations: PositiveInt | None = None
    """Stop after this many iterations, whether or not the intervals have been reached."""

    @property
    def _has_tolerance(self) -> bool:
        return self.epsilon is not None

    @property
    def _has_size(self) -> bool:
        return self.samples is not None

    def default_budget(self, problem: Problem) -> int:
        return max(10_000, 2000 * len(problem.space), 50 * (self.samples or 0))

    def sample(self, search: Search) -> Outcome:
        intervals = self._declared(search.problem)
        # This raises an error for constraints that nothing meets.
        search.problem.space.sample(search.rng, 1)
        sampler = IMABCSampler(search, intervals, relative=self.ranking == "relative")

        def sampling(budget: int, limit: int) -> Outcome:
            runs = weighted_runs(search, budget)
            sizes = self._sizes(search, runs, derived=bool(intervals.derived.any()))
            return self._outcome(search, sampler, sampler.advance(sizes, limit), budget, limit)

        outcome = self.through_budgets(search, sampling)
        for step, iteration in enumerate(sampler.history, 1):
            search.trace(step, traced(sampler.intervals, iteration))
        return outcome

    def finish(
        self, search: Search, outcome: Outcome, budget: int | None = None, *, judge: bool = True
    ) -> Outcome:
        # Intervals that state the data's uncertainty are meant to widen the posterior.
        stated = _from_data(self._declared(search.problem))
        return super().finish(search, outcome, budget, judge=judge and not stated)

    def _declared(self, problem: Problem) -> Intervals:
        return declared_intervals(problem.targets, self.epsilon, self.start, self.groups)

    def _sizes(self, search: Search, budget: int, derived: bool) -> Sizes:
        dimension, most = len(search.problem.space), most_draws(search)
        wanted = max(100, _NEIGHBOURS_PER_PARAMETER * dimension)
        neighbours = self.neighbours or max(2, min(wanted, budget // 20, most))
        initial = self.initial or max(2 * neighbours, min(budget // 8, 2 * most), min(budget, 20))
        per_iteration = min(max(budget / _ITERATIONS, 2 * self.centres), 2 * most)
        if self.samples and not derived:
            # The search ends with `samples`, so a generous budget must not make it coarse.
            initial = self.initial or min(initial, max(20 * neighbours, 2 * self.samples))
            per_iteration = min(per_iteration, max(8 * neighbours, self.samples, budget / 500))
        # The sample grows with the budget as that of `smc` does.
        samples = self.samples or math.ceil(min(budget**0.7, budget / 3, most))
        return Sizes(
            initial=initial,
            centres=self.centres,
            per_iteration=self.batch or math.ceil(per_iteration),
            neighbours=neighbours,
            samples=samples,
            # Derived intervals stop narrowing early only where the outputs are matched exactly.
            enough=samples if self.samples and not derived else max(samples, most),
            largest_pool=max(5 * most, 5 * neighbours, 20 * (self.samples or 0), 2 * initial),
            iterations=self.max_iterations or math.inf,
        )

    def _outcome(
        self, search: Search, sampler: IMABCSampler, ending: Ending, budget: int, limit: int
    ) -> Outcome:
        pool, intervals, targets = sampler.particles, sampler.intervals, search.problem.targets
        if ending == "empty":
            advice = "Widen strategy.start" if self.start else "Check the model"
            message = "None of the first draws was accepted."
            remedy = f"{advice}, or raise strategy.initial."
            return Outcome.from_checks(message, [Check("any_draws", False, message, remedy=remedy)])
        if not len(pool):
            return no_draws(search, budget)
        reason = {
            "reached": "The stopping intervals were reached, with enough draws.",
            "iterations": f"The limit of {self.max_iterations} iterations was reached.",
            "full": f"The pool is full, at {len(pool):,} draws.",
        }.get(ending) or limit_reached(search, budget)
        checks = cut_short(search, limit) if ending == "limit" else []
        if ending == "iterations":
            checks.append(Check("iteration_limit", False, reason, remedy="Raise max_iterations."))
        size, wanted = pool.effective_size, self.samples or FEWEST_DRAWS
        enough = Check.either(
            "effective_size",
            size >= wanted,
            if_passed=f"The effective sample size is {size:,.0f}.",
            if_failed=f"The effective sample size is {size:,.0f}, short of {wanted:,}.",
            value=size,
            limit=wanted,
            more_runs_help=ending == "limit",
        )
        checks += [_check_reached(targets, intervals), enough]
        headline = f"IMABC kept {len(pool):,} draws in {len(sampler.history):,} iterations."
        findings = Findings(headlines=[headline], warnings=self._warnings(search.problem, sampler))
        findings += describe_search(targets, intervals, sampler.history)
        return Outcome.from_checks(reason, checks, posterior=pool.posterior(), findings=findings)

    def _warnings(self, problem: Problem, sampler: IMABCSampler) -> list[str]:
        intervals, pool, warnings = sampler.intervals, sampler.particles, []
        outputs = pool.runs.outputs
        low, high = weighted_quantile(outputs, pool.weights, [0.05, 0.95])
        competing = intervals.derived & (np.ptp(outputs, axis=0) > 0)
        missed = competing & ((intervals.values < low) | (intervals.values > high))
        if competing.sum() > 1 and missed.any() and pool.effective_size >= FEWEST_DRAWS:
            warnings.append(
                "The model did not meet all targets at once, and the derived intervals let "
                f"{listed(problem.targets.named(missed))} give way. Another seed may favour "
                "other targets. Give the targets intervals, or use smc."
            )
        if problem.penalty is not None:
            warnings.append("IMABC accepts on the targets alone, so the penalty has no effect.")
        if self.adjust != "none" and _from_data(intervals):
            warnings.append(
                "The adjustment moves the draws to the targets' exact values, which takes out the "
                "uncertainty that their se, or low and high, put in. Leave it off unless the "
                "model simulates that uncertainty itself."
            )
        return warnings


def _check_reached(targets: Targets, intervals: Intervals) -> Check:
    unreached = intervals.unreached
    first = int(unreached.argmax())
    last, stop = (
        "[{:.5g}, {:.5g}]".format(*each[:, first]) for each in (intervals.current, intervals.stop)
    )
    return Check.either(
        "tolerance_reached",
        not unreached.any(),
        if_passed="Every stopping interval that was given has been reached.",
        if_failed=f"The stopping interval was not reached for {listed(targets.named(unreached))}: "
        f"{targets.names[first]} came to {last}, not to {stop}. The draws are those within the "
        "last intervals.",
        value=int(unreached.sum()),
        limit=0,
        remedy="Raise the budget, or check that the model can get there.",
        more_runs_help=True,
    )


def _from_data(intervals: Intervals) -> bool:
    """Whether any stopping interval states the data's own uncertainty."""
    return bool(np.isin(intervals.origins, ["se", "low and high"]).any())
