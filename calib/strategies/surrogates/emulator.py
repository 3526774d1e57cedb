"""The strategy `emulator`: Bayesian calibration with Gaussian process emulators of the outputs.

The likelihood allows for the emulator's own uncertainty, as in Kennedy and O'Hagan (2001, JRSS B).
"""

from typing import ClassVar

from calib.errors import InputError
from calib.inference.noise import NoiseMeaning
from calib.inference.surrogate.loop import run_waves
from calib.problem.problem import Noise, Problem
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
    emulates: ClassVar[bool] = True

    noise: Noise | None = None
    """Means the same as the top-level `noise`. If neither is given, `sampling` is assumed."""

    def default_budget(self, problem: Problem) -> int:
        return usual_budget(problem)

    def ignores_distance(self, problem: Problem) -> bool:
        return _kind(problem, self._meaning(problem)) != "distance"

    def unsuited(self, problem: Problem) -> str | None:
        if self._meaning(problem).kind == self.noise == "real" and not problem.model.noisy:
            return "strategy.noise is real, but the model has none"
        return None

    def run(self, search: Search) -> Outcome:
        return emulate(search, self._meaning(search.problem))

    def _meaning(self, problem: Problem) -> NoiseMeaning:
        if not self.noise:
            return NoiseMeaning.of(problem, default="sampling")
        if problem.noise not in (None, self.noise):
            raise InputError(
                f"noise={problem.noise} contradicts strategy.noise={self.noise}. Change the "
                "second, which a stored config may hold, or clear it with strategy.noise=null."
            )
        return NoiseMeaning(self.noise, True, problem.repeats)


def emulate(search: Search, meaning: NoiseMeaning, has_noise: bool = False) -> Outcome:
    """Run `emulator`, under this meaning of the model's noise.

    A few repeats may agree by chance. They are overruled if it is known that the model `has_noise`,
    or if the study says that it has sampling noise.
    """
    waves = Waves(search, _kind(search.problem, meaning), real_noise=meaning.kind == "real")
    waves.has_noise = has_noise or search.problem.noise == "sampling"
    if waves.kind == "distance":
        return run_waves(search, BestFitMethod(waves))
    return run_waves(search, PosteriorMethod(waves, meaning))


def _kind(problem: Problem, meaning: NoiseMeaning) -> Kind:
    likelihood = problem.likelihood
    if likelihood.stated or not (likelihood.lacking or problem.distance.function):
        return "likelihood"
    return "noise" if meaning.kind == "real" and problem.model.noisy else "distance"
