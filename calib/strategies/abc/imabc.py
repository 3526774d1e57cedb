"""Incremental mixture ABC (Rutter, Ozik, DeYoreo and Collier 2019)."""

import math
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveInt

from calib.errors import listed
from calib.inference.known import weighted_runs
from calib.problem.findings import Findings
from calib.problem.problem import Problem
from calib.problem.search import Outcome, Search
from calib.stats.weighted import weighted_quantile
from calib.strategies.abc.common import PosteriorStrategy, limit_reached, most_draws, timed_out
from calib.strategies.abc.imabc_intervals import Intervals, declared_intervals
from calib.strategies.abc.imabc_report import describe_search, traced
from calib.strategies.abc.imabc_sampler import Ending, Sampler, Sizes
from calib.strategies.abc.weights import FEWEST_DRAWS

_ITERATIONS = 25


class IMABC(PosteriorStrategy):
    """Accepts draws that put every target in its own interval, and narrows the intervals."""

    extendable: ClassVar[bool] = True
    uses_errors: ClassVar[bool] = True

    epsilon: NonNegativeFloat | dict[str, NonNegativeFloat] | None = None
    """Half the width of the stopping intervals, in place of the targets' low and high, or se."""
    start: dict[str, tuple[float, float]] = Field(default_factory=dict)
    """Starting intervals by target. By default, the spread of the first draws."""
    groups: dict[str, list[str]] = Field(default_factory=dict)
    """Targets whose intervals shrink in step."""
    samples: PositiveInt | None = None
    """The effective sample size to reach."""
    initial: PositiveInt | None = None
    """The size of the first Latin hypercube."""
    centres: PositiveInt = 10
    batch: PositiveInt | None = None
    """Simulations in each later iteration."""
    neighbours: Annotated[int, Field(ge=2)] | None = None
    """The fewest draws behind a covariance, and the fewest that a shrinking leaves."""
    ranking: Literal["interval", "relative"] = "interval"
    """Whether draws are ranked by their misses over half the interval, or over the value."""
    max_iterations: PositiveInt | None = None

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
        # Refuses constraints that nothing meets.
        search.problem.space.sample(search.rng, 1)
        sampler = Sampler(search, intervals, self.ranking == "relative")

        def sampling(budget: int, limit: int) -> Outcome:
            sizes = self._sizes(
                search, weighted_runs(search, budget), bool(intervals.derived.any())
            )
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
        wanted = max(100, 25 * dimension)
        neighbours = self.neighbours or max(2, min(wanted, budget // 20, most))
        initial = self.initial or max(2 * neighbours, min(budget // 8, 2 * most), min(budget, 20))
        per_iteration = min(max(budget / _ITERATIONS, 2 * self.centres), 2 * most)
        if self.samples and not derived:
            # The search ends with `samples`, so a generous budget must not make it coarse.
            initial = self.initial or min(initial, max(20 * neighbours, 2 * self.samples))
            per_iteration = min(per_iteration, max(8 * neighbours, self.samples, budget / 500))
        samples = self.samples or math.ceil(min(budget**0.7, budget / 3, most))
        # Derived intervals stop narrowing early only where the outputs are matched exactly.
        enough = samples if self.samples and not derived else max(samples, most)
        return Sizes(
            initial,
            self.centres,
            self.batch or math.ceil(per_iteration),
            neighbours,
            samples,
            enough,
            largest_pool=max(5 * most, 5 * neighbours, 20 * (self.samples or 0), 2 * initial),
            iterations=self.max_iterations or math.inf,
        )

    def _outcome(
        self, search: Search, sampler: Sampler, ending: Ending, budget: int, limit: int
    ) -> Outcome:
        pool, intervals, targets = sampler.pool, sampler.intervals, search.problem.targets
        if ending == "empty":
            advice = "Widen strategy.start, or raise" if self.start else "Check the model, or raise"
            return Outcome(
                False, f"None of the first draws was accepted. {advice} strategy.initial."
            )
        if not len(pool):
            return Outcome(False, limit_reached(search, budget))
        reason = {
            "reached": "The stopping intervals were reached, with enough draws.",
            "iterations": f"The limit of {self.max_iterations} iterations was reached.",
            "full": f"The pool is full, at {len(pool):,} draws.",
        }.get(ending) or limit_reached(search, budget)
        faults = []
        if (unreached := intervals.unreached).any():
            place = int(unreached.argmax())
            last, stop = (
                "[{:.5g}, {:.5g}]".format(*each[:, place])
                for each in (intervals.current, intervals.stop)
            )
            faults.append(
                f"The stopping interval was not reached for {listed(targets.named(unreached))}: "
                f"{targets.names[place]} came to {last}, not to {stop}. The draws are those within "
                "the last intervals. Raise the budget, or check that the model can get there."
            )
        if pool.size < (wanted := self.samples or FEWEST_DRAWS):
            faults.append(f"The effective sample size is {pool.size:,.0f}, short of {wanted:,}.")
        cut_short = ending == "iterations" or (ending == "limit" and timed_out(search, limit))
        headline = f"IMABC kept {len(pool):,} draws in {len(sampler.history):,} iterations."
        findings = Findings(headlines=[headline], warnings=self._cautions(search.problem, sampler))
        findings += describe_search(targets, intervals, sampler.history)
        # Early draws come from wider proposals, so in their own order no part is a fair sample.
        posterior = pool[search.rng.permutation(len(pool))].posterior()
        converged = not faults and not cut_short
        return Outcome(converged, " ".join([reason, *faults]), None, posterior, findings)

    def _cautions(self, problem: Problem, sampler: Sampler) -> list[str]:
        intervals, pool, cautions = sampler.intervals, sampler.pool, []
        outputs = pool.simulations.outputs
        low, high = weighted_quantile(outputs, pool.weights, [0.05, 0.95])
        competing = intervals.derived & (np.ptp(outputs, axis=0) > 0)
        yielded = competing & ((intervals.values < low) | (intervals.values > high))
        if competing.sum() > 1 and yielded.any() and pool.size >= FEWEST_DRAWS:
            cautions.append(
                "The model did not meet all targets at once, and the derived intervals let "
                f"{listed(problem.targets.named(yielded))} give way. Another seed may favour "
                "other targets. Give the targets intervals, or use smc."
            )
        if problem.penalty is not None:
            cautions.append("IMABC accepts on the targets alone, so the penalty has no effect.")
        if self.adjust != "none" and _from_data(intervals):
            cautions.append(
                "The adjustment moves the draws to the targets' exact values, which takes out the "
                "uncertainty that their se, or low and high, put in. Leave it off unless the "
                "model simulates that uncertainty itself."
            )
        return cautions


def _from_data(intervals: Intervals) -> bool:
    return bool(np.isin(intervals.origins, ["se", "low and high"]).any())
