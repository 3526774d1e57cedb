"""The strategy `auto`: chooses another from the likelihood, the model's noise and the budget."""

from dataclasses import replace
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from calib.errors import listed
from calib.inference.known import weighted_runs
from calib.inference.noise import probe_noise
from calib.problem.findings import Findings
from calib.problem.problem import Problem
from calib.problem.search import Outcome, Search, Strategy, Use
from calib.strategies.abc.smc import SMC
from calib.strategies.bayes import Bayes
from calib.strategies.neural import sizes
from calib.strategies.neural.strategy import Neural
from calib.strategies.optimisers import LeastSquares
from calib.strategies.optimisers.cmaes import Cmaes
from calib.strategies.surrogates.emulator import Emulator
from calib.strategies.surrogates.emulators.waves import fewest_runs
from calib.targets.likelihood.unused import unused_distance, unused_errors

_STARTS = 4
"""The starting points for `least_squares`, in case the distance has local minima."""
_RUNS_FOR_BAYES = 200
"""`bayes` needs this many runs for each parameter and one more, or it often has too few draws."""


class Choice(NamedTuple):
    """A strategy, with its name and a clause on why it was chosen."""

    name: str
    strategy: Strategy
    reason: str


class Auto(Strategy):
    """Chooses a strategy that suits the problem and the budget, runs it, and says why."""

    extendable: ClassVar[bool] = True
    uses_errors: ClassVar[bool] = True
    reuses: ClassVar[Use] = "weights"

    if_noisy: Literal["smc"] | None = None
    """What runs on a noisy model that has standard errors, but no stated likelihood."""

    def default_budget(self, problem: Problem) -> int:
        return 10_000

    def run(self, search: Search) -> Outcome:
        name, strategy, reason = self._choose(search)
        outcome, problem = strategy.run(search), search.problem
        warnings = [] if strategy.uses_errors else unused_errors(problem.distance, name)
        if strategy.uses_errors and not problem.likelihood.stated:
            default = problem.distance.name == "euclidean"
            warnings = [] if default else unused_distance(problem.distance.name, name)
        said = Findings(headlines=[f"auto chose {name}, because {reason}."], warnings=warnings)
        return replace(outcome, strategy=name, findings=said + outcome.findings)

    def _choose(self, search: Search) -> Choice:
        problem = search.problem
        if problem.likelihood.stated:
            return _by_likelihood(search, "the targets have a likelihood")
        lacking, own = problem.likelihood.lacking, problem.distance.function
        by_errors = not lacking and not own
        if by_errors and not self.if_noisy:
            return _by_likelihood(search, "every target has a standard error")
        if (noisy := probe_noise(search)) is None:
            return Choice("smc", SMC(), "the model may be noisy and no likelihood is stated")
        if noisy:
            return self._for_noise(search, "the model is noisy and no likelihood is stated")
        if by_errors:
            reason = "the model has no noise and every target has a standard error"
            return _by_likelihood(search, reason)
        gap = f"there is no `se` or likelihood for {listed(lacking, 3)}"
        reason = (
            f"the model has no noise and {'the distance is your own' if own else gap}, so there "
            "is a best fit but no posterior"
        )
        if problem.space.categorical.any():
            return Choice("cmaes", Cmaes(), reason)
        return Choice("least_squares", LeastSquares(starts=_STARTS), reason)

    def _for_noise(self, search: Search, reason: str) -> Choice:
        """Choose `neural` wherever it can run, as the more accurate at every budget measured."""
        problem, runs = search.problem, search.budgets[0] - search.used + search.known.count
        distance, weights = problem.distance, problem.targets.weights
        if self.if_noisy:
            return Choice("smc", SMC(), reason)
        own = distance.function or distance.groups or distance.name != "euclidean"
        if own or np.ptp(weights[weights > 0]):
            return Choice(
                "smc", SMC(), f"{reason}, and neural would not use your distance or weights"
            )
        if runs < sizes.fewest_runs(len(problem.space)):
            return Choice("smc", SMC(), f"{reason}, and the budget is too small for neural")
        if not sizes.is_installed():
            better = f"neural needs far fewer runs, but is an extra: {sizes.INSTALL}"
            return Choice("smc", SMC(), f"{reason}. {better}")
        return Choice("neural", Neural(), reason)


def _by_likelihood(search: Search, reason: str) -> Choice:
    size, budget = len(search.problem.space), search.budgets[0]
    needed = _RUNS_FOR_BAYES * (size + 1)
    # Runs of known density serve `bayes` as its own do, and any run serves an emulator.
    if weighted_runs(search, budget, estimated=False) >= needed:
        return Choice("bayes", Bayes(), reason)
    if budget - search.used + search.known.count < fewest_runs(size):
        return Choice("bayes", Bayes(), f"{reason}, and the budget is too small for an emulator")
    lack = f"bayes would need about {needed:,} runs for {size} parameter{'s' if size > 1 else ''}"
    return Choice("emulator", Emulator(), f"{reason}, and {lack}")
