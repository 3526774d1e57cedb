"""What the ABC strategies share: their settings, and the steps after the sampling."""

from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar, Literal, Self

from pydantic import NonNegativeInt, field_validator, model_validator

from calib.inference.budget import each_budget
from calib.inference.known import KnownRuns
from calib.inference.noise import cannot_average, with_real_noise
from calib.inference.observing import ObservingSearch, cannot_observe, observed
from calib.inference.view import ContinuedSearch
from calib.problem.checks import Check
from calib.problem.findings import Findings
from calib.problem.problem import Problem
from calib.problem.search import Known, Outcome, Posterior, Search, Strategy, Use
from calib.strategies.abc.adjustment import Adjustment, adjust
from calib.strategies.abc.checks import verdict
from calib.strategies.abc.checks.predictive import FreshRuns, simulate_afresh

Sampling = Callable[[int, int], Outcome]
"""Takes a budget and the `search.used` at which to stop, and samples on from where it was."""
FRESH_RUNS = 400
"""The most fresh simulations that are run by default."""


class ABCStrategy(Strategy):
    """An ABC method. Its `sample` leaves `reserve` runs unspent, and then calls `finish`."""

    simulates_data: ClassVar[bool] = True
    reuses: ClassVar[Use] = "weights"

    adjust: Literal["none", "linear", "nonlinear"] = "none"
    """The form of regression adjustment for the accepted draws."""
    fresh: NonNegativeInt | None = None
    """How many new simulations to run at posterior draws. The default is 4% of the budget, up to
    400.
    """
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
        return cannot_observe(problem) or cannot_average(problem)

    def run(self, search: Search) -> Outcome:
        # Reused runs would lower the tolerance at once, and shut out a mode that they missed.
        afresh = search.budget > search.used and KnownRuns(search).too_narrow
        view = observed(ContinuedSearch(search, Known()) if afresh else search)
        outcome = with_real_noise(self.sample(view), search.problem)
        if afresh:
            outcome = outcome.with_findings(Findings({"reused_with_weights": 0}))
        if not isinstance(view, ObservingSearch) or outcome.posterior is None:
            return outcome
        return replace(outcome, posterior=view.unobserved(outcome.posterior))

    def sample(self, search: Search) -> Outcome:
        """Run the method itself. Any stated likelihood is by now part of the simulations."""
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
        return min(budget // 25, FRESH_RUNS) if budget >= 100 else 0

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

    def finish(
        self, search: Search, outcome: Outcome, budget: int | None = None, *, judge: bool = True
    ) -> Outcome:
        """Adjust the accepted draws, simulate afresh at them, and check the result.

        Without `judge`, the tolerance is taken as part of the question and is not checked.
        """
        if (accepted := outcome.posterior) is None:
            return outcome
        budget, problem = budget or search.budget, search.problem
        checks, findings = verdict.check_sign(search)
        if judge:
            checks.append(verdict.check_plateau(problem.space, accepted, search.best.distances[0]))
        adjustment = Adjustment(accepted)
        if self.adjust != "none":
            adjustment = adjust(problem, accepted, nonlinear=self.adjust == "nonlinear")
        posterior = adjustment.posterior
        count = min(self.reserve(budget), budget - search.used)
        fresh = simulate_afresh(search, accepted, posterior, count)
        if posterior is not accepted:
            checks.append(verdict.check_adjustment(problem, adjustment, fresh))
        findings += adjustment.findings
        if judge:
            more, said = self._judge_tolerance(search, outcome, posterior, fresh)
            checks, findings = checks + more, findings + said
        outcome = replace(outcome, posterior=posterior).with_checks(*checks)
        return outcome.with_findings(findings + fresh.findings)

    def _judge_tolerance(
        self, search: Search, outcome: Outcome, posterior: Posterior, fresh: FreshRuns
    ) -> tuple[list[Check], Findings]:
        """`posterior` is the outcome's own, or else its adjustment."""
        accepted = outcome.posterior
        assert accepted
        if verdict.has_no_noise(search, posterior, fresh):
            return verdict.check_without_noise(accepted, posterior, self._has_tolerance)
        checks, findings = verdict.check_tolerance(
            search,
            accepted,
            posterior,
            fresh,
            nonlinear=self.adjust == "nonlinear",
            trusted=self.trust_tolerance,
            could_trust=self._has_tolerance and self.adjust == "none",
        )
        if outcome.converged and not self._has_size:
            checks.append(verdict.check_joint_size(outcome, len(search.problem.space)))
        return checks, findings
