"""The strategy `emulator`: Bayesian calibration with Gaussian process emulators of the outputs.

The likelihood allows for the emulator's own uncertainty, as in Kennedy and O'Hagan (2001, JRSS B).
"""

from typing import ClassVar, Literal

from calib.inference.surrogate.loop import run_waves
from calib.problem.problem import Problem
from calib.problem.search import Outcome, Search, Strategy, Use
from calib.strategies.surrogates.best_fit import BestFitMethod
from calib.strategies.surrogates.emulators.misfit import Kind
from calib.strategies.surrogates.emulators.waves import Waves, usual_budget
from calib.strategies.surrogates.posterior import PosteriorMethod


class Emulator(Strategy):
    """Gives a posterior from a few hundred runs or, without a likelihood, the best set."""

    extendable: ClassVar[bool] = True
    uses_errors: ClassVar[bool] = True
    reuses: ClassVar[Use] = "training"

    noise: Literal["sampling", "real"] = "sampling"
    """What a model's noise is. `sampling` noise, as from a small simulated population, is averaged
    away. `real` noise is in the data too, as in one outbreak.
    """

    def default_budget(self, problem: Problem) -> int:
        return usual_budget(problem)

    def ignores_distance(self, problem: Problem) -> bool:
        return self._kind(problem) != "distance"

    def unsuited(self, problem: Problem) -> str | None:
        if self.noise == "real" and not problem.model.noisy:
            return "strategy.noise is real, but the model has none"
        return None

    def run(self, search: Search) -> Outcome:
        waves = Waves(search, self._kind(search.problem), real_noise=self.noise == "real")
        method = BestFitMethod(waves) if waves.kind == "distance" else PosteriorMethod(waves)
        return run_waves(search, method)

    def _kind(self, problem: Problem) -> Kind:
        likelihood = problem.likelihood
        if likelihood.stated or not (likelihood.lacking or problem.distance.function):
            return "likelihood"
        return "noise" if self.noise == "real" else "distance"
