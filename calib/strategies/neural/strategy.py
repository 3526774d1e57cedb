"""The strategy `neural`."""

from typing import TYPE_CHECKING, ClassVar

from calib.inference.budget import each_budget, remaining_budget
from calib.inference.observing import cannot_observe
from calib.problem.problem import Problem
from calib.problem.search import Outcome, Search, Strategy, Use
from calib.strategies.neural.sizes import INSTALL, fewest_runs, is_installed, usual_runs
from calib.strategies.surrogates.runs import one_thread
from calib.strategies.surrogates.tempering import NoRoom
from calib.strategies.surrogates.verdicts import NO_ROOM, unready

if TYPE_CHECKING:
    from calib.strategies.neural.conclusion import Check
    from calib.strategies.neural.rounds import Rounds

_CHECKING, _MOST_CHECKS = 0.15, 1000
"""The last round, at draws from the posterior: a share of the budget, up to a limit."""
_NO_NOISE = (
    "Repeated runs were alike: the model has no noise and the targets no errors, so there is no "
    "posterior. Give each target an `se` or a likelihood, and use bayes or emulator."
)


class Neural(Strategy):
    """A posterior for a model whose noise is its own, from a likelihood that networks learn."""

    extendable: ClassVar[bool] = True
    uses_errors: ClassVar[bool] = True
    reuses: ClassVar[Use] = "training"

    def default_budget(self, problem: Problem) -> int:
        return 5 * usual_runs(len(problem.space))

    def ignores_distance(self, problem: Problem) -> bool:
        return True

    def unsuited(self, problem: Problem) -> str | None:
        if not is_installed():
            return f"it needs JAX, which is an extra ({INSTALL})"
        if not problem.model.noisy and not problem.likelihood.terms:
            return cannot_observe(problem) or "the model has no noise and the targets no errors"
        return cannot_observe(problem)

    def run(self, search: Search) -> Outcome:
        from calib.strategies.neural.conclusion import conclude
        from calib.strategies.neural.rounds import Rounds

        rounds, check = Rounds(search), None
        with one_thread():
            try:
                for budget in each_budget(search):
                    checks = _checks(rounds, budget)
                    rounds.spread(budget, budget - checks, budget, bool(rounds.clouds))
                    if rounds.ready and rounds.lacks_noise(budget):
                        return Outcome(False, _NO_NOISE)
                    check = _spend(rounds, budget, checks) or check
                return conclude(rounds, check) if rounds.ready else unready(rounds)
            except NoRoom:
                return Outcome(False, NO_ROOM)


def _checks(rounds: "Rounds", budget: int) -> int:
    checks = min(max(_CHECKING * budget, fewest_runs(0) / 2), _MOST_CHECKS)
    # Many workers must not take the runs that the earlier rounds need.
    return min(rounds.whole(checks), max(budget // 4, round(checks)))


def _spend(rounds: "Rounds", budget: int, checks: int) -> "Check | None":
    from calib.strategies.neural.conclusion import Check

    while rounds.ready and (left := remaining_budget(rounds.search, budget)):
        cloud = rounds.look()
        if left > checks:
            rounds.run(cloud, rounds.size(budget, left - checks))
            continue
        posterior = rounds.sample(rounds.learned().log_likelihood, left)
        return Check(rounds.run(posterior, left), posterior)
    return None
