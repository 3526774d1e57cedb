"""Whether the chains' weighted draws can be trusted, and the report's section on them."""

import math

import numpy as np

from calib.inference.history import history_content
from calib.problem.checks import Check, failed
from calib.problem.findings import Findings, Section
from calib.stats.chains import along_the_discriminant, farthest_chain, r_hat
from calib.stats.weighted import weighted_quantile
from calib.strategies.bayes.large.draws import CHAINS
from calib.strategies.bayes.large.sampler import ChainSampler
from calib.strategies.bayes.mode_search import NON_CENTRED
from calib.strategies.bayes.verdict import (
    Assessment,
    WeightedSample,
    check_weights,
    draws_needed,
    more_runs,
    with_funnel_check,
)

_LARGEST_R_HAT = 1.05
"""With 64 chains this asks for about 20 effective draws from each, and so 1,300 from all."""
_FARTHEST_CHAIN = 1.5
"""The most standard deviations by which one chain's mean may differ from that of all. R-hat
overlooks one chain in 64, though it may be the only one to have found a mode.
"""
_HEAVIEST = 0.5
"""A run is left out if a draw there would have this much weight, beside 1 for all the others."""
_FEWEST_STATES = 4
_MOST_DIVERGENT = 0.005
"""The share of the paths with short steps that may diverge."""


_MODES = (
    "The chains lie in separate modes, which they cannot weigh. Rule out all but one by bounds or "
    "constraints, and compare the studies' evidence."
)


def assess_waves(sampler: ChainSampler, is_noisy: bool) -> Assessment:
    """Judge the sampler's draws. `is_noisy` says whether noise explains uneven weights."""
    waves, space = sampler.waves, sampler.search.problem.space
    sample = WeightedSample.of(waves.particles, waves.effective_size)
    remedy = more_runs(sampler.outlook, is_noisy)
    checks = check_weights(sample, draws_needed(len(space), by_chains=True), sampler.power, remedy)
    metrics: dict[str, float] = {"rounds": len(waves.all), "inputs_read": sampler.inputs_read}
    if sampler.search.known.reused and not waves.counts_known_runs:
        metrics["reused_with_weights"] = 0
    if len(waves.states) < _FEWEST_STATES and not failed(checks):
        message = "The chains have given too few draws to show whether they mix."
        checks.append(Check("r_hat", False, message, remedy=remedy, more_runs_help=True))
    elif len(waves.states) >= _FEWEST_STATES:
        # Chains that do not mix are the cause of too few draws, so they are named first.
        of_chains = _check_chains(sampler, remedy)
        metrics |= {e.code: e.value or 0.0 for e in of_chains if e.code != "chains_agree"}
        checks = [*of_chains, *checks] if waves.autocorrelation_time > 2 else [*checks, *of_chains]
    if not failed(checks):
        checks += sampler.modes.checks(sampler.coverage, sampler.unreached_summits())
        checks += [] if is_noisy else [_check_earlier_runs(sampler, remedy)]
    if len(waves.states):
        checks = with_funnel_check(checks, sampler.modes, sampler.coverage, sample.effective_size)
    findings = Findings(metrics, sections=[_describe(sampler, sample)])
    return Assessment(sample, waves.log_integral, waves.log_integral_error, checks, findings)


def _check_chains(sampler: ChainSampler, remedy: str) -> list[Check]:
    waves = sampler.waves
    names = [*sampler.search.problem.space.names, "the density", "a combination of the parameters"]
    columns = [*waves.states.T, along_the_discriminant(waves.states[..., :-1]).T]
    r_hats, offsets = np.array([(r_hat(each), farthest_chain(each)) for each in columns]).T
    worst, farthest = int(r_hats.argmax()), int(offsets.argmax())
    # Among many parameters, short chains stray by chance.
    largest = math.sqrt(_LARGEST_R_HAT**2 + 1.5 / len(waves.states))
    limit = max(_FARTHEST_CHAIN, 5 / math.sqrt(len(waves.states)))
    mixed = Check.either(
        "r_hat",
        r_hats[worst] <= largest,
        if_passed="The chains have mixed.",
        if_failed=f"The chains have not mixed: R-hat is {r_hats[worst]:.2f} for {names[worst]}.",
        value=min(r_hats[worst], 1e9),
        limit=largest,
        remedy=_MODES if waves.are_split else remedy,
        more_runs_help=not waves.are_split,
    )

    together = Check.either(
        "chains_agree",
        offsets[farthest] <= limit and not waves.are_split,
        if_passed="No chain keeps apart from the others.",
        if_failed=f"A chain keeps apart from the others in {names[farthest]}, so the posterior has "
        "a separate mode or a narrow neck whose mass is unknown.",
        value=offsets[farthest],
        limit=limit,
        remedy=_MODES if waves.are_split else NON_CENTRED,
    )
    counted = [waves.all[place] for place in waves.shares]
    share = sum(e.divergences for e in counted) / max(sum(e.short_paths for e in counted), 1)
    smooth = Check.either(
        "divergences",
        share <= _MOST_DIVERGENT,
        if_passed="Few or none of the chains' paths diverged.",
        if_failed=f"Even with short steps, {share:.1%} of the chains' paths diverged, so a part of "
        "the posterior is too narrow for them to enter.",
        value=share,
        limit=_MOST_DIVERGENT,
        remedy=NON_CENTRED,
    )
    return [mixed, together, smooth]


def _check_earlier_runs(sampler: ChainSampler, remedy: str) -> Check:
    """Check that the surrogate allows every run that is as probable as a posterior draw.

    Runs of waves that no longer count may have met a region which the later chains never visit.
    """
    coverage, runs = sampler.coverage, sampler.training_runs
    pool = coverage.particles
    runs = runs[
        runs.log_posteriors > weighted_quantile(pool.log_posteriors, pool.tempered_weights(), 0.01)
    ]
    logs = coverage.log_shares_at(runs.log_posteriors, runs.scores)
    heaviest = math.exp(min(logs.max(initial=-np.inf), 0))
    return Check.either(
        "runs_explained",
        heaviest <= _HEAVIEST,
        if_passed="The surrogate allows every run that is as probable as a posterior draw.",
        if_failed="An earlier run is as probable as a posterior draw, but lies where the surrogate "
        "sends no chain. So a tail or a mode has been left out.",
        value=heaviest,
        limit=_HEAVIEST,
        remedy=remedy,
        more_runs_help=True,
    )


def _describe(sampler: ChainSampler, sample: WeightedSample) -> Section:
    waves, size = sampler.waves.all, len(sampler.search.problem.space)
    text = (
        f"Each wave fits a surrogate of the model, which reads {sampler.inputs_read} of the {size} "
        f"parameters, and moves {CHAINS} Hamiltonian chains on it, with the likelihood raised to a "
        "power that rises to 1. The model is run at the chains' draws, which are then weighted by "
        "their real likelihood over the surrogate's, so the posterior is exact. "
    )
    history = history_content(
        "Wave",
        "Importance sampling by wave",
        [each.used for each in waves],
        {
            "Power of the likelihood": [each.power for each in waves],
            "Effective draws per simulation": [each.efficiency for each in waves],
        },
        columns={
            "Error of the log-likelihood": [min(each.error, 1e9) for each in waves],
            "Share of the posterior (%)": [
                round(100 * sampler.waves.shares.get(place, 0), 1) for place in range(len(waves))
            ],
        },
        panels=[sample.panel],
        caption="In a sound run the power reaches 1, the effective draws per simulation then rise, "
        "and no draw holds more than a percent or so of the weight.",
    )
    return Section("Waves and weights", [text + sample.description, *history])
