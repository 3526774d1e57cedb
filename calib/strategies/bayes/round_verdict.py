"""Whether the rounds of adaptive importance sampling can be trusted, and the report on them."""

from functools import partial

import numpy as np

from calib.inference.history import history_content
from calib.inference.replay import remember
from calib.problem.checks import Check, failed
from calib.problem.findings import Findings, Section
from calib.strategies.bayes.estimate import Estimate, Round, estimate
from calib.strategies.bayes.sampler import Sampler
from calib.strategies.bayes.verdict import (
    Assessment,
    WeightedSample,
    check_weights,
    draws_needed,
    more_runs,
    with_funnel_check,
)

_MOST_SHORTFALL = 0.25
"""The most by which the two estimates of the log evidence may differ."""


def assess_rounds(sampler: Sampler, is_noisy: bool) -> Assessment:
    """Judge the sampler's draws. `is_noisy` says whether noise explains uneven weights."""
    search, space = sampler.search, sampler.search.problem.space
    found = remember(search, Estimate, partial(estimate, sampler.rounds, sampler.particles))
    sample, remedy = WeightedSample.of(sampler.particles), more_runs(sampler.outlook, is_noisy)
    checks = check_weights(sample, draws_needed(len(space)), sampler.guide.power, remedy)
    if checks[0].passed:
        checks.append(check_agreement(found, remedy))
    if not failed(checks):
        checks += sampler.modes.checks(sampler.coverage)
    checks = with_funnel_check(checks, sampler.modes, sampler.coverage, sample.effective_size)
    section = _describe(sampler.rounds, found, sample)
    findings = Findings({"rounds": len(sampler.rounds)}, sections=[section])
    return Assessment(sample, found.log_integral, found.error, checks, findings)


def check_agreement(found: Estimate, remedy: str) -> Check:
    """Check that the two ways of weighting the rounds give about the same evidence."""
    gap = abs(found.shortfall)
    return Check.either(
        "rounds_agree",
        gap <= _MOST_SHORTFALL,
        if_passed="Two ways of weighting the rounds give about the same evidence.",
        if_failed="The rounds disagree, as two ways of weighting them give log evidences "
        f"{gap:.2g} apart, so a part of the posterior was found late or by luck.",
        value=gap,
        limit=_MOST_SHORTFALL,
        remedy=remedy,
        more_runs_help=True,
    )


def _describe(rounds: list[Round], found: Estimate, sample: WeightedSample) -> Section:
    text = (
        "Each round simulates where the rounds before it suggest, with the likelihood raised to a "
        "power that rises to 1. Draws are then weighted by their own full likelihood, so the "
        f"posterior is exact. {sample.description}"
    )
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
        panels=[sample.panel],
        caption="In a sound run the power reaches 1, the rounds after that yield about equally, "
        "and no draw holds more than a few percent of the weight.",
    )
    return Section("Rounds and weights", [text, *history])
