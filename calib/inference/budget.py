"""Helps a strategy to spend its budget, and to say which limit ended its search."""

from collections.abc import Iterator

from calib.errors import InputError
from calib.inference.replay import under_budget
from calib.priors.space import Until
from calib.problem.checks import Check
from calib.problem.search import Search
from calib.targets.distances import Distance

_PILOT_RUNS = 20
"""The fewest draws from the prior that give a usable spread for each output."""
_MOST_PILOT_RUNS = 1000
"""This many draws fix a spread to within a few percent, so more would be wasted."""


class BudgetSpent(Exception):
    """Unwinds a strategy from deep inside its method, once the budget or the time is used up."""


def each_budget(search: Search) -> Iterator[int]:
    """Yield the budget that the study began with, and then each one that it was raised to.

    An `extendable` strategy spends each budget before it looks at the next. It then asks for the
    same points as it did before the budget was raised, and the ledger answers them.
    """
    for turn, budget in enumerate(search.budgets):
        if turn and search.stopped:
            return
        with under_budget(search, budget):
            yield budget


def remaining_budget(search: Search, limit: int) -> int:
    """Count the simulations left before `search.used` reaches `limit`, or the search stops."""
    return max(0, min(search.remaining, limit - search.used))


def until_stopped(search: Search) -> Until:
    """Return the `until` argument that ends a loop over refused draws when the search stops."""
    return lambda: search.stopped is not None


def limit_reached(search: Search, budget: int) -> str:
    """Return a sentence on the limit that ended the work under this budget."""
    return search.stopped or f"The budget of {budget:,} simulations was spent."


def cut_short(search: Search, limit: int | None = None) -> list[Check]:
    """Return a failed check if the search was stopped before its budget was spent, or else none.

    A strategy adds this to its own checks when it could not finish. The code is `time_limit`, or
    `allowed_points` if the search was stopped for proposing only points that are not allowed.
    A `limit` on `search.used` stands in for the budget, where the last runs are not essential.
    """
    if not search.stopped or search.used >= (search.budget if limit is None else limit):
        return []
    if search.out_of_time:
        remedy = "Allow more time."
        return [Check("time_limit", False, search.stopped, remedy=remedy, more_runs_help=True)]
    remedy = "Check that the bounds and constraints leave some parameter sets allowed."
    return [Check("allowed_points", False, search.stopped, remedy=remedy)]


def pilot_size(distance: Distance, budget: int, given: int | None, reusing: bool = False) -> int:
    """Choose how many draws from the prior a distance learns its scale from.

    Args:
        distance: A distance that needs a pilot.
        budget: The stage's budget, of which the pilot takes a tenth by default.
        given: The size that the user asked for, if any.
        reusing: Whether earlier runs could serve. If so, and the budget is too small, this gives 0.
    """
    # A covariance matrix needs about twice as many draws as it has rows.
    fewest = 2 * len(distance.targets) + 2 if distance.name == "mahalanobis" else _PILOT_RUNS
    count = given or min(max(fewest, min(budget // 10, _MOST_PILOT_RUNS)), budget // 2)
    if reusing and not fewest <= count < budget:
        return 0
    if not 2 <= count < budget:
        raise InputError(
            f"distance={distance.name} spends simulations on a pilot, which leaves none of a "
            f"budget of {budget}. Raise the budget."
        )
    return count
