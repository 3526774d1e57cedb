"""The loop that every strategy with a surrogate follows, and the checks that they share.

Under each budget in turn:

1. Spread a first design over the prior.
2. Fit the surrogate to the runs so far.
3. Run a *wave* of simulations where it suggests, and go back to 2.
4. When the budget is nearly spent, or more waves would change nothing, confirm the result with
   real runs. If that fails and runs are left, go back to 2.
"""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import Any, Protocol

import numpy as np

from calib.inference.budget import cut_short, each_budget, remaining_budget
from calib.inference.replay import remember
from calib.inference.surrogate.training_runs import TrainingRuns
from calib.inference.tempering import Infeasible, TemperedSample
from calib.priors.space import Space
from calib.problem.checks import Check, failed
from calib.problem.search import Outcome, Search

MORE_RUNS = "Raise the budget: a resumed study goes on from here."
LARGEST_SHIFT = 0.3
"""The most by which a surrogate's errors may move a posterior mean, in standard deviations."""
_LARGEST_DRIFT = 0.25
"""The largest `TemperedSample.drift`. At most half of it is left in the final draws."""


class SurrogateMethod(Protocol):
    """The steps of `run_waves`, for one kind of surrogate and one kind of result."""

    @property
    def runs(self) -> TrainingRuns:
        """The runs that the surrogate learns from."""

    def reserve(self, budget: int) -> int:
        """How many of a budget's runs to keep back for `confirm`."""

    def start(self, budget: int, limit: int) -> Check | None:
        """Run any first design, up to `limit`. A failed check that it returns ends the search."""

    def refit(self, budget: int, available: int) -> bool:
        """Fit the surrogate, and say whether a further wave could still change the result."""

    def run_wave(self, budget: int, available: int) -> None:
        """Run one wave, of at most `available` simulations."""

    def confirm(self, count: int) -> bool:
        """Test the result with `count` real runs, and say whether the search may end."""

    def conclude(self) -> Outcome:
        """The result, from a surrogate of all the runs."""


def run_waves(search: Search, method: SurrogateMethod) -> Outcome:
    """Spend the search's budgets as the module describes."""
    with one_thread():
        try:
            for budget in each_budget(search):
                if obstacle := method.start(budget, budget - method.reserve(budget)):
                    return Outcome.from_checks(obstacle.message, [obstacle])
                # The first design may have shown that fewer parameters matter.
                reserved = method.reserve(budget)
                while method.runs.ready and (left := remaining_budget(search, budget)):
                    available = max(left - reserved, 0)
                    if method.refit(budget, available) and available:
                        method.run_wave(budget, available)
                    elif method.confirm(min(left, reserved)):
                        break
            return method.conclude() if method.runs.ready else _too_few_runs(method.runs)
        except Infeasible:
            message = (
                "The search found no parameter set at which the constraints hold and the data are "
                "possible."
            )
            remedy = "Check the likelihood, loosen a constraint, or raise the budget."
            return Outcome.from_checks(message, [Check("any_draws", False, message, remedy=remedy)])


def one_thread() -> AbstractContextManager[Any]:
    """Limit BLAS to one thread. More only slow such small matrices, and change the last digits."""
    import scipy.linalg  # noqa: F401  Its library must be loaded to be limited.
    from threadpoolctl import threadpool_limits

    limits: AbstractContextManager[Any] = threadpool_limits(1, "blas")
    return limits


def sample_size(space: Space, wave: int = 0) -> int:
    """How many draws from a surrogate it takes to choose a wave of this many runs."""
    return max(300, 12 * len(space), 2 * wave)


def remember_sample(search: Search, draw: Callable[[], TemperedSample]) -> TemperedSample:
    """As `remember`, for draws from a surrogate."""

    def parts() -> tuple[Any, ...]:
        sample = draw()
        return sample.scores, sample.log_likelihoods, sample.log_evidence, sample.drift

    return TemperedSample(search.problem.space, *remember(search, tuple, parts))


def surrogate_outcome(search: Search, checks: Iterable[Check], **others: Any) -> Outcome:
    """As `Outcome.from_checks`. A search that was cut short has converged if its checks passed."""
    made = list(checks)
    ending = search.stopped or (
        f"It stopped after {search.used:,} of {search.budget:,} runs, as more would not change "
        "the result."
    )
    return Outcome.from_checks(
        ending, [*cut_short(search), *made] if failed(made) else made, **others
    )


def budget_check(
    code: str,
    passed: bool,
    *,
    if_passed: str,
    if_failed: str,
    value: float | None = None,
    limit: float | None = None,
) -> Check:
    """A check whose remedy is more runs for the surrogate to learn from."""
    message = if_passed if passed else if_failed
    return Check(code, passed, message, value, limit, MORE_RUNS, more_runs_help=True)


def check_confirmed(confirmed: bool) -> Check:
    """Check that the search got as far as real runs that test its result."""
    return Check.either(
        "confirmed",
        confirmed,
        if_passed="New runs of the model have put the result to the test.",
        if_failed="No real run has confirmed what was found.",
        remedy="Resume with a larger budget, of which the last runs will.",
        more_runs_help=True,
    )


def check_confirming_runs(count: int, fewest: int) -> Check:
    """Check that enough of the confirming runs gave outputs."""
    return budget_check(
        "confirming_runs",
        count >= fewest,
        if_passed=f"{count:,} real runs at the posterior's draws gave outputs.",
        if_failed=f"Only {count} real runs at its draws gave outputs: too few to confirm it.",
        value=count,
        limit=fewest,
    )


def check_movement(before: TemperedSample, after: TemperedSample, most: float) -> Check:
    """Check that the confirming runs moved no posterior mean by over `most` standard deviations."""
    spreads = np.maximum(before.points.std(axis=0), after.points.std(axis=0))
    moves = np.abs(after.points.mean(axis=0) - before.points.mean(axis=0))
    moves /= np.where(spreads > 1e-9 * np.abs(after.points[0]), spreads, np.inf)
    name, largest = after.space.names[int(moves.argmax())], float(moves.max())
    return budget_check(
        "posterior_stable",
        largest <= most,
        if_passed=f"The last runs moved no mean by more than {largest:.2f} standard deviations.",
        if_failed=f"The last runs still moved the posterior of {name}, by {largest:.1f} standard "
        "deviations.",
        value=largest,
        limit=most,
    )


def check_settled(sample: TemperedSample) -> list[Check]:
    """Check that the draws from a surrogate have reached its posterior, where that is in doubt."""
    if sample.drift is None:
        return []
    check = Check.either(
        "draws_settled",
        sample.drift <= _LARGEST_DRIFT,
        if_passed="More steps of the sampler no longer changed the draws' distribution.",
        if_failed="The sampler could not explore the surrogate's posterior: the draws were still "
        "drifting when it stopped, so they may be too narrow or off centre.",
        value=sample.drift,
        limit=_LARGEST_DRIFT,
        remedy="Use strategy=bayes, which can reuse these runs, or fit fewer parameters.",
    )
    return [check]


def _too_few_runs(runs: TrainingRuns) -> Outcome:
    search, count = runs.search, len(runs.good)
    check = Check(
        "training_runs",
        False,
        f"Only {count} runs gave outputs: too few to learn from.",
        value=count,
        remedy=f"Raise the budget{', or narrow the priors' if count < len(runs.all) else ''}.",
        more_runs_help=True,
    )
    ending = search.stopped or "No draw from the priors met the constraints."
    return Outcome.from_checks(ending, [*cut_short(search), check])
