"""The strategy `bayes`: it runs the sampler, and reports the posterior and the evidence."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar

import numpy as np

from calib.errors import listed
from calib.inference.averaging import AveragingSearch
from calib.inference.budget import cut_short, each_budget, limit_reached
from calib.inference.noise import NoiseMeaning, noise_in
from calib.inference.particles import as_posterior, most_draws
from calib.inference.prior import check_prior_tail, prior_mass
from calib.problem.checks import Check, failed
from calib.problem.findings import Findings
from calib.problem.model import is_external
from calib.problem.problem import Problem
from calib.problem.search import Outcome, Posterior, Search, Strategy, Use
from calib.stats.resampling import thin
from calib.stats.weighted import effective_sample_size
from calib.strategies.bayes.choice import AnySampler, after_the_climbs, continued, first_sampler
from calib.strategies.bayes.large.sampler import ChainSampler
from calib.strategies.bayes.large.verdict import assess_waves
from calib.strategies.bayes.noise import (
    ModelNoise,
    check_mode_masses,
    judge_noise,
    measure_noise,
    repeats_for,
)
from calib.strategies.bayes.round_verdict import assess_rounds
from calib.strategies.bayes.verdict import Assessment, WeightedSample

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
_USEFUL_DRAWS = 3000
"""With thousands of targets, up to so many draws are kept though their outputs take some memory."""
_VAGUEST_MASS = 0.4
"""The error of a log mass that rests on about six draws, and so is itself unreliable."""


_VAGUEST_EVIDENCE = 0.4
"""A larger error of the log evidence is itself unreliable, so no evidence is given."""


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
    single = sampler = first_sampler(search)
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
            single = sampler = after_the_climbs(single, limit, is_noisy=noise != ModelNoise())
            is_stuck = smoother and _is_too_noisy(single, noise, meaning, limit)
            if smoother and is_stuck and not single.modes.found_several():
                climbs = single.modes.describe(single.particles.log_integral)
                return smoother(continued(single)).with_findings(climbs)
            wanted = noise.runs_to_average if meaning.kind == "sampling" else 1
            runs = min(wanted, _runs_for_each(search, limit, _FEWEST_SETS))
            if runs > 1 and 2 * runs >= wanted:
                averaging = AveragingSearch(continued(single), runs)
                sampler = type(single)(averaging, single.modes)
        sampler.advance(averaging.means_within(limit) if averaging else limit)
        averaged = averaging.runs if averaging else 1
        stopped = cut_short(search, limit - averaged + 1)
        outcome = _conclude(search, sampler, budget, stopped, meaning, averaged)
    assert outcome is not None
    return outcome


def _runs_for_each(search: Search, limit: int, sets: int) -> int:
    """The runs left for each parameter set, with so many sets for each parameter and one more."""
    return (limit - search.used) // (sets * (len(search.problem.space) + 1))


def _is_too_noisy(
    sampler: AnySampler, noise: ModelNoise, meaning: NoiseMeaning, limit: int
) -> bool:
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


def _noise_so_far(sampler: AnySampler, runs: int, meaning: NoiseMeaning) -> ModelNoise:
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
    sampler: AnySampler,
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
    weights = particles.tempered_weights()
    repeats = min(repeats_for(search.problem, budget, meaning), budget - search.used)
    noise = measure_noise(search, particles, weights, repeats, meaning, averaged)
    if noise is None and noise_in(search.known.scan()) is False:
        noise = ModelNoise()
    of_noise, noise_findings = judge_noise(noise, meaning, averaged)
    if noise is None and search.out_of_time:
        # A resumed study will measure the noise, and needs no other advice.
        noise_findings = Findings()
    is_rough = noise is not None and noise.averaged(averaged).rough
    if isinstance(sampler, ChainSampler):
        found = assess_waves(sampler, is_rough)
    else:
        found = assess_rounds(sampler, is_rough)
    sample, checks = found.sample, [check_prior_tail(space, particles.scores, weights)]
    for further in (of_noise, found.checks):
        checks += [] if failed(checks) else further
    if not failed(checks) and meaning.kind == "sampling" and noise and noise.jitter:
        checks.append(check_mode_masses(noise.averaged(averaged), particles, weights))
    posterior = _posterior(sampler, sample)
    draws = posterior.effective_size or sample.effective_size
    metrics = {"effective_draws": draws, **sampler.outlook.metrics}
    if averaged > 1 and search.known.reused:
        metrics["reused_with_weights"] = 0
    if math.isfinite(sample.pareto_k):
        metrics["pareto_k"] = sample.pareto_k
    findings = Findings(metrics) + found.findings
    findings += _evidence(search, found, draws, trusted=not failed(checks))
    findings += sampler.modes.describe(particles.log_integral) + noise_findings
    return Outcome.from_checks(
        limit_reached(search, budget),
        [*stopped, *checks],
        best=sampler.scorer.best if len(sampler.scorer.best) else None,
        posterior=posterior,
        findings=findings,
        noise=None if noise == ModelNoise() else meaning.kind,
    )


def _without_draws(sampler: AnySampler, ending: str, stopped: list[Check]) -> Outcome:
    message = "Every simulation failed, or made the data impossible (a likelihood of 0)."
    remedy = "Check the model and the likelihood, narrow the priors, or raise the budget."
    if not len(sampler.particles) and not sampler.search.stopped:
        ending = message = "No draw from the priors met the constraints."
        remedy = "Widen the priors or loosen one."
    elif not len(sampler.particles):
        message, remedy = ending, ""
    return Outcome.from_checks(
        ending, [*stopped, Check("any_draws", False, message, remedy=remedy)]
    )


def _posterior(sampler: AnySampler, sample: WeightedSample) -> Posterior:
    """The draws, with their effective size if they are correlated or had to be thinned."""
    search, order = sampler.search, np.argsort(sample.weights)
    rows = np.sort(order[np.cumsum(sample.weights[order]) > _NEGLIGIBLE])
    weights, size = sample.weights[rows], None
    if sample.effective_size < effective_sample_size(sample.weights):
        size = sample.effective_size
    if len(rows) > (most := max(most_draws(search), min(4 * search.batch_limit, _USEFUL_DRAWS))):
        kept, probabilities = thin(search.rng, weights, most)
        rows, weights = rows[kept], weights[kept] / probabilities
        size = min(sample.effective_size, effective_sample_size(weights))
    runs = sampler.scorer.store.with_outputs(sampler.particles[rows]).runs
    return replace(as_posterior(runs, weights / weights.sum()), effective_size=size)


def _evidence(search: Search, found: Assessment, draws: float, trusted: bool) -> Findings:
    worth = f"The posterior is worth {draws:,.0f} independent draws"
    if found.error > _VAGUEST_EVIDENCE and trusted:
        return Findings(headlines=[f"{worth}. It is too far from normal to give a log evidence."])
    if math.isinf(found.error):
        return Findings()
    mass = prior_mass(search.problem, search.rng, search.batch_limit)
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
