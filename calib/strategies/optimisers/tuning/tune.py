"""Ray Tune with Optuna's search, and with early stopping where the model has a size.

The stopping rule is asynchronous successive halving, or ASHA (Li and others 2020, Proceedings of
Machine Learning and Systems).
"""

from typing import ClassVar

from pydantic import Field, PositiveInt

from calib.problem.model import is_external
from calib.problem.problem import Problem
from calib.problem.search import Outcome, Search, Strategy, Use


class Tune(Strategy):
    """Runs trials at once on Ray. They report as they finish, so results vary from run to run.

    This strategy is frozen: it keeps working, but `least_squares`, `cmaes` or `tpe` is the better
    choice.
    """

    extendable: ClassVar[bool] = True
    reuses: ClassVar[Use] = "start"

    rungs: PositiveInt = 3
    """How many sizes a trial passes through, of which the last is the model's. 1 turns ASHA off."""
    reduction: int = Field(default=4, ge=2)
    """Each size is this many times the last, and one trial in this many goes on to it."""

    def default_budget(self, problem: Problem) -> int:
        return 200

    def unsuited(self, problem: Problem) -> str | None:
        return "it runs the model itself, on Ray" if is_external(problem.model) else None

    def sizes(self, problem: Problem, budget: int) -> list[int | None]:
        """List the model's size at each rung, smallest first, or [None] if it has no size."""
        if (full := problem.model.size) is None:
            return [None]
        steps = range(min(self.rungs, max(budget, 1)))
        return [*sorted({max(1, full // self.reduction**step) for step in steps})]

    def run(self, search: Search) -> Outcome:
        from calib.engine.backends.ray_session import import_ray

        import_ray()
        from calib.strategies.optimisers.tuning.tune_trials import run_trials

        sizes = self.sizes(search.problem, search.budgets[0] - search.used)
        return run_trials(search, sizes, self.reduction)
