"""Ray Tune with Optuna's search, and ASHA (Li et al. 2020) where the model has a size."""

from typing import ClassVar

from pydantic import Field, PositiveInt

from calib.problem.model import is_external
from calib.problem.problem import Problem
from calib.problem.search import Outcome, Search, Strategy, Use


class Tune(Strategy):
    """Trials run at once on Ray and report as they finish, so results vary from run to run."""

    extendable: ClassVar[bool] = True
    reuses: ClassVar[Use] = "start"

    rungs: PositiveInt = 3
    """How many sizes a trial passes through, the last being the model's. 1 turns ASHA off."""
    reduction: int = Field(4, ge=2)
    """Each size is this many times the last, and one trial in this many goes on to it."""

    def default_budget(self, problem: Problem) -> int:
        return 200

    def unsuited(self, problem: Problem) -> str | None:
        return "it runs the model itself, on Ray" if is_external(problem.model) else None

    def sizes(self, problem: Problem, budget: int) -> list[int | None]:
        if (full := problem.model.size) is None:
            return [None]
        steps = range(min(self.rungs, max(budget, 1)))
        return [*sorted({max(1, full // self.reduction**step) for step in steps})]

    def run(self, search: Search) -> Outcome:
        from calib.engine.ray_session import import_ray

        import_ray()
        from calib.strategies.optimisers.tuning.tune_trials import run_trials

        return run_trials(
            search, self.sizes(search.problem, search.budgets[0] - search.used), self.reduction
        )
