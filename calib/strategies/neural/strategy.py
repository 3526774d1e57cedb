"""The strategy `neural`."""

from typing import ClassVar

from calib.inference.noise import cannot_average, with_real_noise
from calib.inference.observing import cannot_observe
from calib.inference.surrogate.loop import run_waves
from calib.problem.problem import Problem
from calib.problem.search import Outcome, Search, Strategy, Use
from calib.strategies.neural.sizes import INSTALL, is_installed, usual_runs


class Neural(Strategy):
    """Gives a stochastic model's posterior, from a likelihood that networks learn from runs."""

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
        return cannot_observe(problem) or cannot_average(problem)

    def run(self, search: Search) -> Outcome:
        from calib.strategies.neural.method import NeuralMethod

        return with_real_noise(run_waves(search, NeuralMethod(search)), search.problem)
