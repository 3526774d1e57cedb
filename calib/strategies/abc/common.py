"""What every posterior method shares: its settings, and the steps after the sampling."""

from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar, Literal

from pydantic import NonNegativeInt, field_validator

from calib.problem.findings import Findings
from calib.problem.problem import Problem
from calib.problem.search import Outcome, Search, Strategy
from calib.strategies.abc.adjustment import UNSUITED, adjusted
from calib.strategies.abc.fresh import simulate_afresh
from calib.strategies.abc.modes import wider_than_noise
from calib.strategies.abc.observing import ObservingSearch, cannot_observe, observed
from calib.strategies.abc.plateaus import plateau_in
from calib.strategies.abc.tolerance import judge_tolerance

Sampling = Callable[[int, int], Outcome]
"""Takes a budget and the `search.used` at which to stop, and samples on from where it was."""
NEVER_NEGATIVE = (
    "ABC needs a distance that is 0 for an exact match and above 0 otherwise: take an absolute "
    "value, or subtract the score of an exact match."
)
_ROUNDING = 1e-9


class PosteriorStrategy(Strategy):
    """An ABC method. Its `sample` leaves `reserve` unspent, then calls `finish`."""

    simulates_data: ClassVar[bool] = True

    adjust: Literal["none", "linear", "nonlinear"] = "none"
    """Regression adjustment of the accepted draws."""
    fresh: NonNegativeInt | None = None
    """New simulations at posterior draws. By default 4% of the budget, and at most 400."""

    @field_validator("adjust", mode="before")
    @classmethod
    def _null_means_none(cls, given: object) -> object:
        return "none" if given is None or given is False else given

    def unsuited(self, problem: Problem) -> str | None:
        return cannot_observe(problem)

    def run(self, search: Search) -> Outcome:
        seen = observed(search)
        outcome = self.sample(seen)
        if not isinstance(seen, ObservingSearch) or outcome.posterior is None:
            return outcome
        return replace(outcome, posterior=seen.unobserved(outcome.posterior))

    def sample(self, search: Search) -> Outcome:
        """The method itself. Any stated likelihood is by now part of the simulations."""
        raise NotImplementedError

    def reserve(self, budget: int) -> int:
        """How much of a budget the fresh simulations take."""
        if self.fresh is not None:
            return min(self.fresh, budget // 2)
        return min(budget // 25, 400) if budget >= 100 else 0

    def finish(
        self, search: Search, outcome: Outcome, budget: int | None = None, *, judge: bool = True
    ) -> Outcome:
        """Adjust the posterior, simulate afresh at its draws, and `judge` its tolerance."""
        if outcome.posterior is None:
            return outcome
        budget, problem = budget or search.budget, search.problem
        accepted = posterior = outcome.posterior
        findings, faults = _on_negative_distances(search)
        if judge and (plateau := plateau_in(problem.space, accepted, search.best.distances[0])):
            faults.append(plateau)
        unsuited = False
        if self.adjust != "none":
            posterior, found, unsuited = adjusted(problem, accepted, self.adjust == "nonlinear")
            findings += found
        count = min(self.reserve(budget), budget - search.used)
        fresh, outputs, noise = simulate_afresh(search, posterior, count)
        if posterior is not accepted and noise is not None and not problem.space.discrete.any():
            unsuited |= wider_than_noise(problem.distance, outputs, noise)
        if unsuited:
            faults.append(UNSUITED)
        if judge:
            findings += judge_tolerance(problem, accepted, noise, posterior is not accepted)
        return replace(
            outcome,
            converged=outcome.converged and not faults,
            reason=" ".join([outcome.reason, *faults]),
            posterior=posterior,
            findings=outcome.findings + findings + fresh,
        )

    def through_budgets(self, search: Search, sampling: Sampling) -> Outcome:
        """Sample and finish under each budget in turn, so that a raised one retraces the last."""
        outcome = None
        for budget in search.budgets:
            used = search.used
            if outcome is not None and search.stopped:
                break
            sampled = sampling(budget, budget - self.reserve(budget))
            if outcome is None or search.used > used:
                outcome = self.finish(search, sampled, budget)
        assert outcome is not None
        return outcome


def negative_distance(search: Search) -> str | None:
    """A clause if any distance so far is below 0 by more than rounding error."""
    if not len(search.best) or (least := search.best.distances[0]) > -_ROUNDING:
        return None
    return f"The distance {search.problem.distance.name} gave a negative value, {least:.4g}"


def _on_negative_distances(search: Search) -> tuple[Findings, list[str]]:
    """A method that only ranks distances is right with a shifted one, but not with a signed one."""
    if not (found := negative_distance(search)):
        return Findings(), []
    perfect = search.problem.distance.by_function(search.problem.targets.values[None])[0][0]
    if search.best.distances[0] < perfect - _ROUNDING * (1 + abs(perfect)):
        return Findings(), [f"{found}, which is less than an exact match gets. {NEVER_NEGATIVE}"]
    warning = f"{found}, so the tolerance is no measure of closeness. {NEVER_NEGATIVE}"
    return Findings(warnings=[warning]), []


def room(search: Search, limit: int) -> int:
    """Simulations left before `search.used` reaches `limit`, or the search's own limits."""
    return max(0, min(search.remaining, limit - search.used))


def limit_reached(search: Search, budget: int) -> str:
    """A sentence on the limit that ended the sampling."""
    return search.stopped or f"The budget of {budget:,} simulations was spent."


def timed_out(search: Search, limit: int) -> bool:
    """Whether something other than the budget ended the sampling."""
    return search.used < limit and search.stopped is not None


def most_draws(search: Search) -> int:
    """The largest posterior that a method chooses by itself, so that memory stays level."""
    return min(20_000, max(500, search.batch_limit))
