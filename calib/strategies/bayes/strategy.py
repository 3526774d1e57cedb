"""The strategy `bayes`."""

import math
from typing import ClassVar

import numpy as np

from calib.errors import listed
from calib.inference.budget import each_budget
from calib.inference.noise import measure_noise, repeats_for
from calib.inference.prior import prior_mass
from calib.problem.findings import Findings
from calib.problem.problem import Problem
from calib.problem.search import Outcome, Posterior, Search, Strategy, Use
from calib.stats.resampling import thin
from calib.strategies.abc.common import limit_reached, most_draws, timed_out
from calib.strategies.bayes.estimate import Estimate, estimate
from calib.strategies.bayes.report import describe_rounds
from calib.strategies.bayes.sampler import Sampler
from calib.strategies.bayes.verdict import faults_of

_NEGLIGIBLE = 1e-6
"""The weight of all the lightest draws, which are left out."""
_VAGUEST_MASS = 0.4
"""The error of a log mass that rests on about six draws, and so is itself unreliable."""


class Bayes(Strategy):
    """The exact posterior under the targets' likelihood, and the evidence. It has no settings."""

    extendable: ClassVar[bool] = True
    uses_errors: ClassVar[bool] = True
    reuses: ClassVar[Use] = "weights"

    def default_budget(self, problem: Problem) -> int:
        return 10_000

    def ignores_distance(self, problem: Problem) -> bool:
        return True

    def unsuited(self, problem: Problem) -> str | None:
        if lacking := problem.likelihood.lacking:
            return (
                f"it needs a likelihood for every target, and there is none for {listed(lacking)} "
                "(give each an `se`, or name a `likelihood` such as binomial or poisson)"
            )
        return None

    def run(self, search: Search) -> Outcome:
        sampler, outcome = Sampler(search), None
        for budget in each_budget(search):
            limit = budget - repeats_for(search.problem, budget)
            sampler.advance(limit)
            outcome = _conclude(sampler, budget, timed_out(search, limit))
        assert outcome is not None
        return outcome


def _conclude(sampler: Sampler, budget: int, cut_short: bool) -> Outcome:
    search = sampler.search
    ending = limit_reached(search, budget)
    if not sampler.rounds and not search.stopped:
        ending = "No draw from the priors met the constraints. Widen the priors or loosen one."
    if not sampler.pool.possible.any():
        impossible = (
            " Every simulation failed, or made the data impossible (a likelihood of 0). Check the "
            "model and the likelihood, narrow the priors, or raise the budget."
        )
        return Outcome(False, ending + (impossible if sampler.rounds else ""))
    found = estimate(sampler.rounds, sampler.pool)
    posterior = _posterior(sampler, found)
    noise = measure_noise(search, posterior, budget - search.used)
    faults = faults_of(sampler, found, noise.rough)
    metrics = {"effective_draws": found.size, "rounds": len(sampler.rounds)}
    if math.isfinite(found.pareto_k):
        metrics["pareto_k"] = found.pareto_k
    findings = (
        Findings(metrics, sections=[describe_rounds(sampler.rounds, found)])
        + _evidence(search, found, bool(faults))
        + noise.findings
    )
    best = sampler.best if len(sampler.best) else None
    converged = not faults and not cut_short
    return Outcome(converged, " ".join([ending, *faults]), best, posterior, findings)


def _posterior(sampler: Sampler, found: Estimate) -> Posterior:
    order = np.argsort(found.weights)
    rows = np.sort(order[np.cumsum(found.weights[order]) > _NEGLIGIBLE])
    weights = found.weights[rows]
    if len(rows) > (most := most_draws(sampler.search)):
        kept, chances = thin(sampler.search.rng, weights, most)
        rows, weights = rows[kept], weights[kept] / chances
    runs = sampler.with_outputs(sampler.pool[rows])
    weights = weights / weights.sum()
    return Posterior(runs.points, weights, runs.outputs, runs.distances, index=runs.index)


def _evidence(search: Search, found: Estimate, unconverged: bool) -> Findings:
    mass = prior_mass(search.problem, search.rng, search.batch_limit)
    worth = f"The posterior is worth {found.size:,.0f} independent draws"
    if mass.error > _VAGUEST_MASS:
        warning = (
            "The constraints or penalties leave too little of the priors to measure, so there is "
            "no evidence to report. The posterior is not affected. For the evidence, narrow the "
            "priors, or derive one parameter from another in place of a tight constraint."
        )
        return Findings(headlines=[f"{worth}."], warnings=[warning])
    value, error = found.log_integral - mass.log, math.hypot(found.error, mass.error)
    places = 2 if error >= 0.01 else 3
    headline = f"{worth}, and the log evidence is {value:,.{places}f} ± {error:.{places}f}."
    if unconverged:
        headline = f"The log evidence came to {value:,.1f}, but it cannot be trusted."
    return Findings({"log_evidence": value, "log_evidence_error": error}, [headline])
