"""The strategy `auto`: chooses another from the likelihood, the model's noise and the budget."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from calib import catalog
from calib.errors import listed
from calib.inference.known import weighted_runs
from calib.inference.noise import NoiseMeaning, probe_noise
from calib.problem.findings import Findings
from calib.problem.problem import Problem
from calib.problem.search import Outcome, Search, Strategy, Use
from calib.strategies.abc.smc import SMC
from calib.strategies.bayes.choice import FEWEST_RUNS, runs_for_chains, suits_chains
from calib.strategies.bayes.strategy import USUAL_RUNS, sample_posterior
from calib.strategies.neural import sizes
from calib.strategies.neural.strategy import Neural
from calib.strategies.optimisers import LeastSquares
from calib.strategies.optimisers.cmaes import Cmaes
from calib.strategies.surrogates.emulator import Emulator, emulate
from calib.strategies.surrogates.emulators.waves import fewest_runs, inputs_of
from calib.targets.likelihood.unused import unused_distance, unused_errors

_STARTS = 4
"""The starting points for `least_squares`, in case the distance has local minima."""


_TOO_NOISY_FOR_BAYES = "the model is too noisy for bayes on this budget"


class Choice(NamedTuple):
    """A strategy's name, a clause on why it was chosen, and the function that runs it."""

    name: str
    reason: str
    run: Callable[[Search], Outcome]


class Auto(Strategy):
    """Chooses a strategy that suits the problem and the budget, runs it, and says why."""

    extendable: ClassVar[bool] = True
    uses_errors: ClassVar[bool] = True
    reuses: ClassVar[Use] = "weights"
    emulates: ClassVar[bool] = True

    if_noisy: Literal["smc"] | None = None
    """What runs on a noisy model that has no stated likelihood, even if it has standard errors."""

    def default_budget(self, problem: Problem) -> int:
        return 10_000

    def run(self, search: Search) -> Outcome:
        name, reason, run = self._choose(search)
        outcome, problem = run(search), search.problem
        if outcome.strategy:
            name, reason = outcome.strategy, f"{reason}, and {_TOO_NOISY_FOR_BAYES}"
        uses_errors = catalog.class_of("strategy", name).uses_errors
        warnings = [] if uses_errors else unused_errors(problem.distance, name)
        if uses_errors and not problem.likelihood.stated and not problem.likelihood.lacking:
            default = problem.distance.name == "euclidean"
            warnings = [] if default else unused_distance(problem.distance.name, name)
        said = Findings(headlines=[f"auto chose {name}, because {reason}."], warnings=warnings)
        return replace(outcome, strategy=name, findings=said + outcome.findings)

    def _choose(self, search: Search) -> Choice:
        problem = search.problem
        if problem.likelihood.stated:
            return _by_likelihood(search, "the targets have a likelihood")
        lacking, own = problem.likelihood.lacking, problem.distance.function
        by_errors, is_sampling = not lacking and not own, problem.noise == "sampling"
        if by_errors and (is_sampling or not self.if_noisy):
            return _by_likelihood(search, "every target has a standard error")
        gap = f"there is no `se` or likelihood for {listed(lacking, 3)}"
        best_only = (
            f"{'the distance is your own' if own else gap}, so there is a best fit but no posterior"
        )
        if is_sampling and problem.model.noisy:
            return _through_noise(search, f"the noise is only from sampling and {best_only}")
        if (noisy := probe_noise(search)) is None:
            return Choice("smc", "the model may be noisy and no likelihood is stated", SMC().run)
        if noisy:
            return self._for_noise(search)
        if by_errors:
            reason = "the model has no noise and every target has a standard error"
            return _by_likelihood(search, reason)
        reason = f"the model has no noise and {best_only}"
        if problem.space.categorical.any():
            return Choice("cmaes", reason, Cmaes().run)
        return Choice("least_squares", reason, LeastSquares(starts=_STARTS).run)

    def _for_noise(self, search: Search) -> Choice:
        """Choose `neural` wherever it can run, as the more accurate at every budget measured."""
        problem, reason = search.problem, "the model is noisy and no likelihood is stated"
        distance, weights = problem.distance, problem.targets.weights
        own = distance.function or distance.groups or distance.name != "euclidean"
        by_smc = partial(_taking_noise_for_real, SMC())
        if self.if_noisy:
            return Choice("smc", reason, by_smc)
        if own or np.ptp(weights[weights > 0]):
            reason += ", and neural would not use your distance or weights"
        elif _runs_left(search) + search.known.count < sizes.fewest_runs(len(problem.space)):
            reason += ", and the budget is too small for neural"
        elif not sizes.is_installed():
            reason += f". neural needs far fewer runs, but is an extra: {sizes.INSTALL}"
        else:
            return Choice("neural", reason, partial(_taking_noise_for_real, Neural()))
        return Choice("smc", reason, by_smc)


def _by_likelihood(search: Search, reason: str) -> Choice:
    """Choose between `bayes` and `emulator`. Both get the same meaning of the model's noise."""
    size, meaning = len(search.problem.space), NoiseMeaning.implied(search.problem)
    emulator, needed = partial(emulate, meaning=meaning), USUAL_RUNS * (size + 1)

    def smoother(continued: Search) -> Outcome:
        return replace(emulator(continued, has_noise=True), strategy="emulator")

    # Runs of known density serve `bayes` as its own do, and any run serves a surrogate.
    runs = weighted_runs(search, search.budgets[0], estimated=False)
    if suits_chains(search.problem):
        needed, runs = FEWEST_RUNS, max(runs, runs_for_chains(search))
    if runs >= needed:
        return Choice("bayes", reason, lambda each: sample_posterior(each, meaning, smoother))
    if _runs_for_an_emulator(search) < fewest_runs(inputs_of(search.problem)):
        reason += ", and the budget is too small for an emulator"
        return Choice("bayes", reason, partial(sample_posterior, meaning=meaning))
    lack = f"bayes would need about {needed:,} runs for {size} parameter{'s' if size > 1 else ''}"
    return Choice("emulator", f"{reason}, and {lack}", emulator)


def _through_noise(search: Search, reason: str) -> Choice:
    """Choose an optimiser for the mean of a noisy model."""
    size = inputs_of(search.problem)
    if fewest_runs(size) <= _runs_for_an_emulator(search) < USUAL_RUNS * (size + 1):
        return Choice("emulator", reason, Emulator().run)
    return Choice("cmaes", reason, Cmaes().run)


def _taking_noise_for_real(strategy: Strategy, search: Search) -> Outcome:
    """Run a method whose posterior owes its width to the noise, and warn if that may be wrong."""
    outcome = strategy.run(search)
    if NoiseMeaning.implied(search.problem).kind == "real" or search.problem.repeats > 1:
        return outcome
    text = (
        "The model has a size, but its noise was assumed to be real, and sets the posterior's "
        "width. If it comes only from simulating few people, give noise=sampling, and an `se` or a "
        "likelihood for every target; if not, noise=real."
    )
    return outcome.with_findings(Findings(warnings=[text]))


def _runs_left(search: Search) -> int:
    return search.budgets[0] - search.used


def _runs_for_an_emulator(search: Search) -> int:
    return _runs_left(search) + search.known.for_emulators
