"""What every posterior method shares: its settings, and the steps after the sampling."""

from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar, Literal, Self

from pydantic import NonNegativeInt, field_validator, model_validator

from calib.inference.budget import each_budget
from calib.inference.observing import ObservingSearch, cannot_observe, observed
from calib.problem.findings import Findings
from calib.problem.problem import Problem
from calib.problem.search import Outcome, Posterior, Search, Strategy, Use
from calib.stats.weighted import effective_sample_size
from calib.strategies.abc.adjustment import UNSUITED, adjusted
from calib.strategies.abc.fresh import Fresh, simulate_afresh
from calib.strategies.abc.modes import wider_than_noise
from calib.strategies.abc.plateaus import plateau_in
from calib.strategies.abc.tolerance import (
    TRUSTED,
    Verdict,
    has_no_noise,
    judge_tolerance,
    judge_without_noise,
)

Sampling = Callable[[int, int], Outcome]
"""Takes a budget and the `search.used` at which to stop, and samples on from where it was."""
NEVER_NEGATIVE = (
    "ABC needs a distance that is 0 for an exact match and above 0 otherwise: take an absolute "
    "value, or subtract the score of an exact match."
)
_ROUNDING = 1e-9
_DRAWS_PER_MOMENT, _ENOUGH_DRAWS = 12, 1000
"""For each mean and covariance, and in all."""


class PosteriorStrategy(Strategy):
    """An ABC method. Its `sample` leaves `reserve` unspent, then calls `finish`."""

    simulates_data: ClassVar[bool] = True
    reuses: ClassVar[Use] = "weights"

    adjust: Literal["none", "linear", "nonlinear"] = "none"
    """Regression adjustment of the accepted draws."""
    fresh: NonNegativeInt | None = None
    """New simulations at posterior draws. By default 4% of the budget, and at most 400."""
    trust_tolerance: bool = False
    """Whether a given tolerance stands for the model's own error, and so may exceed its noise."""

    @field_validator("adjust", mode="before")
    @classmethod
    def _null_means_none(cls, given: object) -> object:
        return "none" if given is None or given is False else given

    @model_validator(mode="after")
    def _has_a_tolerance_to_trust(self) -> Self:
        if self.trust_tolerance and (not self._has_tolerance or self.adjust != "none"):
            raise ValueError("trust_tolerance needs an epsilon (for mcmc, an h), and no adjust")
        return self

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

    @property
    def _has_tolerance(self) -> bool:
        """Whether the user chose the tolerance."""
        raise NotImplementedError

    @property
    def _has_size(self) -> bool:
        """Whether the user chose the number of draws."""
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
        fresh = simulate_afresh(search, accepted, posterior, count)
        was_adjusted = posterior is not accepted
        if was_adjusted and fresh.noise is not None and not problem.space.discrete.any():
            unsuited |= wider_than_noise(problem.distance, fresh.outputs, fresh.noise)
        if unsuited:
            faults.append(UNSUITED)
        if judge:
            verdict = self._judge(search, outcome, posterior, fresh)
            findings, faults = findings + verdict.findings, faults + verdict.faults
        return replace(
            outcome,
            converged=outcome.converged and not faults,
            reason=" ".join([outcome.reason, *faults]),
            posterior=posterior,
            findings=outcome.findings + findings + fresh.findings,
        )

    def _judge(
        self, search: Search, outcome: Outcome, posterior: Posterior, fresh: Fresh
    ) -> Verdict:
        """`posterior` is the outcome's own, or else its adjustment."""
        accepted = outcome.posterior
        assert accepted
        if has_no_noise(search, posterior, fresh):
            return judge_without_noise(accepted, posterior is not accepted, self._has_tolerance)
        nonlinear = self.adjust == "nonlinear"
        findings, faults = judge_tolerance(search, accepted, posterior, fresh, nonlinear)
        if faults and self.trust_tolerance:
            findings, faults = findings + Findings(warnings=[TRUSTED]), []
        elif faults and self._has_tolerance and self.adjust == "none":
            faults.append("If the tolerance stands for the model's error, set trust_tolerance.")
        if outcome.converged and not self._has_size:
            faults += _too_few(outcome, len(search.problem.space))
        return Verdict(findings, faults)

    def through_budgets(self, search: Search, sampling: Sampling) -> Outcome:
        """Sample and finish under each budget in turn, so that a raised one retraces the last."""
        outcome = None
        for budget in each_budget(search):
            used = search.used
            sampled = sampling(budget, budget - self.reserve(budget))
            if outcome is None or search.used > used:
                outcome = self.finish(search, sampled, budget)
        assert outcome is not None
        return outcome


def _too_few(outcome: Outcome, parameters: int) -> list[str]:
    """A sentence if the draws cannot pin down the posterior's means and covariances."""
    assert outcome.posterior
    size = outcome.posterior.effective_size or effective_sample_size(outcome.posterior.weights)
    size = outcome.findings.metrics.get("effective_sample_size", size)
    needed = min(_DRAWS_PER_MOMENT * parameters * (parameters + 3) // 2, _ENOUGH_DRAWS)
    if round(size) >= needed:
        return []
    return [
        f"The posterior is worth {size:,.0f} independent draws, and {parameters} parameters need "
        f"{needed:,} to show how they vary together. Raise the budget or samples."
    ]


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


def limit_reached(search: Search, budget: int) -> str:
    """A sentence on the limit that ended the sampling."""
    return search.stopped or f"The budget of {budget:,} simulations was spent."


def timed_out(search: Search, limit: int) -> bool:
    """Whether something other than the budget ended the sampling."""
    return search.used < limit and search.stopped is not None


def most_draws(search: Search) -> int:
    """The largest posterior that a method chooses by itself, so that memory stays level."""
    return min(20_000, max(500, search.batch_limit))
