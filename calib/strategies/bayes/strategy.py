"""The strategy `bayes`: it runs the sampler, and reports the posterior and the evidence."""

import math
from typing import ClassVar

import numpy as np

from calib.errors import listed
from calib.inference.budget import cut_short, each_budget, limit_reached
from calib.inference.history import history_content
from calib.inference.particles import as_posterior, most_draws
from calib.inference.prior import check_prior_tail, prior_mass
from calib.problem.checks import Check, failed
from calib.problem.findings import Findings, Mark, Panel, Section
from calib.problem.problem import Problem
from calib.problem.search import Outcome, Posterior, Search, Strategy, Use
from calib.stats.resampling import thin
from calib.strategies.bayes.estimate import Estimate, Round, estimate
from calib.strategies.bayes.sampler import Sampler
from calib.strategies.bayes.verdict import HEAVY_TAIL, check_weights, measure_noise, repeats_for

_NEGLIGIBLE = 1e-6
"""The total weight of the lightest draws, which are left out of the posterior."""
_VAGUEST_MASS = 0.4
"""The error of a log mass that rests on about six draws, and so is itself unreliable."""


class Bayes(Strategy):
    """Gives the exact posterior under the targets' likelihood, and the evidence.

    It has no settings.
    """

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
            outcome = _conclude(sampler, budget, cut_short(search, limit))
        assert outcome is not None
        return outcome


def _conclude(sampler: Sampler, budget: int, stopped: list[Check]) -> Outcome:
    search, particles, space = sampler.search, sampler.particles, sampler.search.problem.space
    ending = limit_reached(search, budget)
    if not particles.possible.any():
        message = "Every simulation failed, or made the data impossible (a likelihood of 0)."
        remedy = "Check the model and the likelihood, narrow the priors, or raise the budget."
        if not sampler.rounds and not search.stopped:
            ending = message = "No draw from the priors met the constraints."
            remedy = "Widen the priors or loosen one."
        elif not sampler.rounds:
            message, remedy = ending, ""
        empty = Check("any_draws", False, message, remedy=remedy)
        return Outcome.from_checks(ending, [*stopped, empty])
    found = estimate(sampler.rounds, particles)
    posterior = _posterior(sampler, found)
    noise = measure_noise(search, posterior, budget - search.used)
    checks = [check_prior_tail(space, particles.scores, found.weights)]
    if not failed(checks):
        checks += check_weights(found, len(space), sampler.guide.power, noise.rough)
    metrics = {"effective_draws": found.effective_size, "rounds": len(sampler.rounds)}
    if math.isfinite(found.pareto_k):
        metrics["pareto_k"] = found.pareto_k
    findings = Findings(metrics, sections=[_describe_rounds(sampler.rounds, found)])
    findings += _evidence(search, found, trusted=not failed(checks)) + noise.findings
    best = sampler.best if len(sampler.best) else None
    return Outcome.from_checks(
        ending, [*stopped, *checks], best=best, posterior=posterior, findings=findings
    )


def _posterior(sampler: Sampler, found: Estimate) -> Posterior:
    order = np.argsort(found.weights)
    rows = np.sort(order[np.cumsum(found.weights[order]) > _NEGLIGIBLE])
    weights = found.weights[rows]
    if len(rows) > (most := most_draws(sampler.search)):
        kept, probabilities = thin(sampler.search.rng, weights, most)
        rows, weights = rows[kept], weights[kept] / probabilities
    runs = sampler.store.with_outputs(sampler.particles[rows]).runs
    return as_posterior(runs, weights / weights.sum())


def _evidence(search: Search, found: Estimate, trusted: bool) -> Findings:
    mass = prior_mass(search.problem, search.rng, search.batch_limit)
    worth = f"The posterior is worth {found.effective_size:,.0f} independent draws"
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
    if not trusted:
        headline = f"The log evidence came to {value:,.1f}, but it cannot be trusted."
    return Findings({"log_evidence": value, "log_evidence_error": error}, [headline])


def _describe_rounds(rounds: list[Round], found: Estimate) -> Section:
    text = (
        "Each round simulates where the rounds before it suggest, with the likelihood raised to a "
        "power that rises to 1. Draws are then weighted by their own full likelihood, so the "
        f"posterior is exact. They are worth {found.effective_size:,.0f} independent ones, and the "
        f"heaviest holds {100 * found.heaviest[0]:.2g}% of the weight."
    )
    if math.isfinite(found.pareto_k):
        text += (
            f" Pareto k̂, the shape of the weights' tail, is {found.pareto_k:.2f}. Above "
            f"{HEAVY_TAIL} it is a fault, unless even the heaviest draws count for little."
        )
    heaviest = Mark("points", np.arange(1, len(found.heaviest) + 1), 100 * found.heaviest)
    history = history_content(
        "Round",
        "Importance sampling by round",
        [each.used for each in rounds],
        {
            "Power of the likelihood": [each.power for each in rounds],
            "Effective draws per simulation": [
                each.effective_size / each.simulated for each in rounds
            ],
        },
        columns={
            "Effective draws": [round(each.effective_size) for each in rounds],
            "Share of the evidence (%)": np.round(100 * found.shares, 1),
        },
        panels=[
            Panel(
                [heaviest], "The heaviest draws", "Rank", "Weight (%)", x_log=True, from_zero=True
            )
        ],
        caption="In a sound run the power reaches 1, the rounds after that yield about equally, "
        "and no draw holds more than a few percent of the weight.",
    )
    return Section("Rounds and weights", [text, *history])
