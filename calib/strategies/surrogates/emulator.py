"""The strategy `emulator`."""

from typing import ClassVar, Literal

from calib.inference.budget import each_budget, remaining_budget
from calib.problem.problem import Problem
from calib.problem.search import Outcome, Search, Strategy, Use
from calib.strategies.surrogates.approach import Approach
from calib.strategies.surrogates.best_fit import BestFit
from calib.strategies.surrogates.inference import Inference
from calib.strategies.surrogates.misfit import Kind
from calib.strategies.surrogates.runs import one_thread
from calib.strategies.surrogates.tempering import NoRoom
from calib.strategies.surrogates.verdicts import NO_ROOM, unready
from calib.strategies.surrogates.waves import Waves

_CHECKING = 0.1
_FEWEST_CHECKS, _MOST_CHECKS = 6, 40
"""The real runs that a search ends with: a share of the budget, within limits."""


class Emulator(Strategy):
    """A posterior, or without a likelihood the best set, from Gaussian processes of the outputs."""

    extendable: ClassVar[bool] = True
    uses_errors: ClassVar[bool] = True
    reuses: ClassVar[Use] = "training"

    noise: Literal["sampling", "real"] = "sampling"
    """A model's noise is averaged away, as from a small simulated population; or the data have it
    too, as one outbreak does."""

    def default_budget(self, problem: Problem) -> int:
        return min(max(200, 40 * len(problem.space)), 2000)

    def ignores_distance(self, problem: Problem) -> bool:
        return self._kind(problem) != "distance"

    def unsuited(self, problem: Problem) -> str | None:
        if self.noise == "real" and not problem.model.noisy:
            return "strategy.noise is real, but the model has none"
        return None

    def run(self, search: Search) -> Outcome:
        waves = Waves(search, self._kind(search.problem), self.noise == "real")
        approach = Approach(waves)
        aim = BestFit(approach) if waves.kind == "distance" else Inference(approach)
        with one_thread():
            try:
                for budget in each_budget(search):
                    _spend(approach, aim, budget)
                return aim.conclude() if waves.ready else unready(waves)
            except NoRoom:
                return Outcome(False, NO_ROOM)

    def _kind(self, problem: Problem) -> Kind:
        likelihood = problem.likelihood
        if likelihood.stated or not (likelihood.lacking or problem.distance.function):
            return "likelihood"
        return "noise" if self.noise == "real" else "distance"


def _spend(approach: Approach, aim: BestFit | Inference, budget: int) -> None:
    waves, search = approach.waves, approach.waves.search
    checks = waves.whole(min(max(_CHECKING * budget, _FEWEST_CHECKS), _MOST_CHECKS))
    # Many workers must not take the runs that the waves need.
    checks = min(checks, max(budget // 4, _FEWEST_CHECKS))
    waves.begin(budget, budget - checks)
    while waves.ready and (left := remaining_budget(search, budget)):
        count = waves.size(budget, max(left - checks, 0))
        outlook = approach.look(count)
        if left > checks and not aim.settled(outlook):
            aim.learn(approach.wave(outlook, count))
        elif aim.check(min(left, checks)):
            return
