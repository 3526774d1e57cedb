"""The strategy `auto`: chooses another from the likelihood, the model's noise and the budget."""

from collections.abc import Iterable
from dataclasses import replace
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from calib.errors import listed
from calib.inference.budget import until_stopped
from calib.inference.known import weighted_runs
from calib.problem.findings import Findings
from calib.problem.model import is_external
from calib.problem.problem import Problem
from calib.problem.proposal_record import ProposalRecord
from calib.problem.search import Evaluations, Outcome, Search, Strategy, Use
from calib.strategies.abc.smc import SMC
from calib.strategies.bayes import Bayes
from calib.strategies.neural import sizes
from calib.strategies.neural.strategy import Neural
from calib.strategies.optimisers import LeastSquares
from calib.strategies.optimisers.cmaes import Cmaes
from calib.strategies.surrogates.emulator import Emulator
from calib.strategies.surrogates.runs import fewest_runs
from calib.targets.likelihood.unused import unused_distance, unused_errors

_MOST_PROBES = 64
"""Runs spent on finding noise that shows at only some parameter sets, as in rare outbreaks."""
_ROUNDING = 1e-9
"""Sums in a varying order differ by less than this share of themselves."""
_FEWEST_PAIRS, _STARTS = 8, 4
_RUNS_FOR_BAYES = 200
"""For each parameter and one more. With fewer, `bayes` often has too few effective draws."""


class Choice(NamedTuple):
    name: str
    strategy: Strategy
    reason: str


class Auto(Strategy):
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
        if (noisy := _is_noisy(search)) is None:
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
        """`neural` was the more accurate at every budget that was measured."""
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
    lack = f"bayes would need about {needed:,} runs for {size} parameter{'s' * (size > 1)}"
    return Choice("emulator", Emulator(), f"{reason}, and {lack}")


def _is_noisy(search: Search) -> bool | None:
    """Whether draws from the prior, each run twice, ever differ; None if no pair could be run."""
    problem, count, compared = search.problem, 2, False
    if not problem.model.noisy:
        return False
    if (seen := _noise_in(search.known.scan())) is not None:
        return seen
    allowance = search.budgets[0] - search.used
    last = search.used + min(_MOST_PROBES, max(allowance // 20, min(4, allowance // 4)))
    # Each batch of an external model is a round of the user's work.
    count = _MOST_PROBES if is_external(problem.model) else count
    while (count := min(count, (last - search.used) // 2)) > 0:
        points = problem.space.sample(search.rng, count, until=until_stopped(search))
        first, again = search.submit(points, draws=ProposalRecord()), search.submit(points)
        one, two = first(), again()
        if not len(one) or len(two) < len(one):
            break
        if differ := _differ(one, two):
            return True
        compared, count = compared or differ is not None, 2 * count
    return False if compared else None


def _noise_in(parts: Iterable[Evaluations]) -> bool | None:
    """What known runs at one point show; None if there are too few such."""
    pairs = 0
    for part in parts:
        part = part[np.lexsort(part.points.T)]
        twice = np.flatnonzero(~np.diff(part.points, axis=0).any(axis=1))
        if _differ(part[twice], part[twice + 1]):
            return True
        pairs += len(twice)
    return False if pairs >= _FEWEST_PAIRS else None


def _differ(one: Evaluations, two: Evaluations) -> bool | None:
    both = one.succeeded & two.succeeded
    # A user's distance may read outputs beyond the targets.
    first, again = (np.column_stack([run.outputs, run.distances])[both] for run in (one, two))
    alike = np.allclose(first, again, rtol=_ROUNDING, atol=0, equal_nan=True)
    return not alike if both.any() else None
