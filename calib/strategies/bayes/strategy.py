"""The strategy `bayes`: it runs the sampler, and reports the posterior and the evidence."""

import math
from collections.abc import Callable
from functools import partial
from typing import ClassVar

import numpy as np

from calib.errors import listed
from calib.inference.averaging import AveragingSearch
from calib.inference.budget import cut_short, each_budget, limit_reached
from calib.inference.history import history_content
from calib.inference.noise import NoiseMeaning, noise_in
from calib.inference.particles import as_posterior, most_draws
from calib.inference.prior import check_prior_tail, prior_mass
from calib.inference.replay import remember
from calib.inference.view import ContinuedSearch
from calib.problem.checks import Check, failed
from calib.problem.findings import Findings, Mark, Panel, Section
from calib.problem.model import is_external
from calib.problem.problem import Problem
from calib.problem.search import Outcome, Posterior, Search, Strategy, Use
from calib.stats.resampling import thin
from calib.strategies.bayes.estimate import Estimate, Round, estimate
from calib.strategies.bayes.noise import (
    ModelNoise,
    check_mode_masses,
    judge_noise,
    measure_noise,
    repeats_for,
)
from calib.strategies.bayes.sampler import Sampler
from calib.strategies.bayes.verdict import check_weights, heavy_tail

USUAL_RUNS = 200
"""`bayes` needs this many runs for each parameter and one more, or it often has too few draws."""
_FEWEST_SETS = 80
"""With fewer means of runs than this, for each parameter and one more, it seldom has enough."""
_FIRST_REPEATS, _FEWEST_TO_REPEAT = 3, 10
"""The runs that show if there is noise, and the effective draws that repeats are chosen from."""
_FEWEST_AT_HALF = 75
"""With fewer effective draws than this from half of its budget, it seldom ends with enough."""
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
        return sample_posterior(search, NoiseMeaning.of(search.problem, default="real"))


def sample_posterior(
    search: Search, meaning: NoiseMeaning, smoother: Callable[[Search], Outcome] | None = None
) -> Outcome:
    """Run `bayes` under each budget in turn.

    Args:
        search: Where the runs are made.
        meaning: What the model's noise means. Sampling noise is averaged over several runs at each
            parameter set, if it matters and the budget allows. The climbs take single runs.
        smoother: A method that takes over if the noise is too large for the budget, unless there
            are separate modes, which it could not be trusted to weigh.
    """
    single = sampler = Sampler(search)
    averaging, outcome = None, None
    for budget in each_budget(search):
        repeats = repeats_for(search.problem, budget, meaning)
        limit = budget - repeats
        if not averaging:
            single.locate(limit)
            noise = _noise_so_far(single, min(repeats, limit - search.used), meaning)
        if noise.rough and meaning.kind == "real" and not smoother:
            single.outlook.speak(is_noisy=True)
        single.seek_modes(limit, noise.of_residuals)
        if not averaging:
            is_stuck = smoother and _is_too_noisy(single, noise, meaning, limit)
            if smoother and is_stuck and not single.modes.found_several():
                climbs = single.modes.describe(single.particles.log_integral)
                return smoother(_continued(single)).with_findings(climbs)
            wanted = noise.runs_to_average if meaning.kind == "sampling" else 1
            runs = min(wanted, _runs_for_each(search, limit, _FEWEST_SETS))
            if runs > 1 and 2 * runs >= wanted:
                averaging = AveragingSearch(_continued(single), runs)
                sampler = Sampler(averaging, single.modes)
        sampler.advance(averaging.means_within(limit) if averaging else limit)
        averaged = averaging.runs if averaging else 1
        stopped = cut_short(search, limit - averaged + 1)
        outcome = _conclude(search, sampler, budget, stopped, meaning, averaged)
    assert outcome is not None
    return outcome


def _runs_for_each(search: Search, limit: int, sets: int) -> int:
    """The runs left for each parameter set, with so many sets for each parameter and one more."""
    return (limit - search.used) // (sets * (len(search.problem.space) + 1))


def _continued(sampler: Sampler) -> Search:
    """The search for a method that takes over, and that the sampler's runs can only guide."""
    return ContinuedSearch(sampler.search, sampler.search.known.as_guides(sampler.own_runs()))


def _is_too_noisy(sampler: Sampler, noise: ModelNoise, meaning: NoiseMeaning, limit: int) -> bool:
    """Whether the noise would keep the sampler from converging within `limit`.

    How much real noise costs shows only in the weights, so at least half of the runs come first.
    """
    search = sampler.search
    if meaning.kind == "sampling":
        return noise.runs_to_average > max(_runs_for_each(search, limit, USUAL_RUNS), 1)
    # No smoother can describe noise that makes the data impossible.
    if not noise.rough or noise.impossible:
        return False
    sampler.advance(limit, pause=max(limit / 2, search.used + (limit - search.used) / 4))
    has_runs = limit - search.used >= limit / 10
    return has_runs and sampler.particles.tempered_size() < _FEWEST_AT_HALF


def _noise_so_far(sampler: Sampler, runs: int, meaning: NoiseMeaning) -> ModelNoise:
    """Measure the noise where the sampler has got to.

    A few repeats first show if there is any. They may agree by chance, which will not do if the
    noise has to be averaged away.
    """
    if not sampler.has_draws:
        return ModelNoise()
    search, pool = sampler.search, sampler.particles
    weights = pool.tempered_weights(pool.highest_power(_FEWEST_TO_REPEAT))
    first = ModelNoise()
    if meaning.kind == "real" and not is_external(search.problem.model):
        first = measure_noise(search, pool, weights, min(runs, _FIRST_REPEATS), meaning) or first
        if first == ModelNoise():
            return first
        runs -= _FIRST_REPEATS
    return measure_noise(search, pool, weights, runs, meaning) or first


def _conclude(
    search: Search,
    sampler: Sampler,
    budget: int,
    stopped: list[Check],
    meaning: NoiseMeaning,
    averaged: int,
) -> Outcome:
    """`search` makes single runs, of which each of the sampler's is the mean of `averaged`."""
    particles, space = sampler.particles, search.problem.space
    ending = limit_reached(search, budget)
    if not sampler.has_draws:
        return _without_draws(sampler, ending, stopped)
    found = remember(search, Estimate, partial(estimate, sampler.rounds, particles))
    posterior = _posterior(sampler, found)
    repeats = min(repeats_for(search.problem, budget, meaning), budget - search.used)
    noise = measure_noise(search, particles, found.weights, repeats, meaning, averaged)
    if noise is None and noise_in(search.known.scan()) is False:
        noise = ModelNoise()
    of_noise, noise_findings = judge_noise(noise, meaning, averaged)
    checks = [check_prior_tail(space, particles.scores, found.weights)]
    if not failed(checks):
        rough = noise is not None and noise.averaged(averaged).rough
        checks += of_noise
        checks += (
            [] if failed(checks) else check_weights(found, len(space), sampler.guide.power, rough)
        )
    if not failed(checks):
        checks += sampler.modes.checks(sampler.coverage)
        if meaning.kind == "sampling" and noise and noise.jitter:
            checks.append(check_mode_masses(noise.averaged(averaged), particles, found.weights))
    metrics = {"effective_draws": found.effective_size, "rounds": len(sampler.rounds)}
    metrics |= sampler.outlook.metrics
    if averaged > 1 and search.known.reused:
        metrics["reused_with_weights"] = 0
    if math.isfinite(found.pareto_k):
        metrics["pareto_k"] = found.pareto_k
    findings = Findings(metrics, sections=[_describe_rounds(sampler.rounds, found)])
    findings += _evidence(search, found, trusted=not failed(checks))
    findings += sampler.modes.describe(particles.log_integral) + noise_findings
    return Outcome.from_checks(
        limit_reached(search, budget),
        [*stopped, *checks],
        best=sampler.scorer.best if len(sampler.scorer.best) else None,
        posterior=posterior,
        findings=findings,
        noise=None if noise == ModelNoise() else meaning.kind,
    )


def _without_draws(sampler: Sampler, ending: str, stopped: list[Check]) -> Outcome:
    message = "Every simulation failed, or made the data impossible (a likelihood of 0)."
    remedy = "Check the model and the likelihood, narrow the priors, or raise the budget."
    if not sampler.rounds and not sampler.search.stopped:
        ending = message = "No draw from the priors met the constraints."
        remedy = "Widen the priors or loosen one."
    elif not sampler.rounds:
        message, remedy = ending, ""
    return Outcome.from_checks(
        ending, [*stopped, Check("any_draws", False, message, remedy=remedy)]
    )


def _posterior(sampler: Sampler, found: Estimate) -> Posterior:
    order = np.argsort(found.weights)
    rows = np.sort(order[np.cumsum(found.weights[order]) > _NEGLIGIBLE])
    weights = found.weights[rows]
    if len(rows) > (most := most_draws(sampler.search)):
        kept, probabilities = thin(sampler.search.rng, weights, most)
        rows, weights = rows[kept], weights[kept] / probabilities
    runs = sampler.scorer.store.with_outputs(sampler.particles[rows]).runs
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
        limit = heavy_tail(int(np.count_nonzero(found.weights)))
        text += (
            f" Pareto k̂, the shape of the weights' tail, is {found.pareto_k:.2f}. Above "
            f"{limit:.2f} it is a fault, unless even the heaviest draws count for little."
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
