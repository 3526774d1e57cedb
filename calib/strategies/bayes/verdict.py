"""Whether the importance weights can be trusted, and what the model's noise does to them."""

import math
from dataclasses import dataclass, field

import numpy as np

from calib.inference.noise import SLIGHT_NOISE, SMALLER_NOISE
from calib.problem.checks import Check
from calib.problem.findings import Findings
from calib.problem.problem import Problem
from calib.problem.search import Posterior, Search
from calib.stats.replicates import Replicates
from calib.stats.resampling import resample
from calib.strategies.bayes.estimate import Estimate

HEAVY_TAIL = 0.7
"""Above this Pareto k̂, estimates converge too slowly to use (Vehtari et al. 2024, JMLR)."""
_FEWEST_DRAWS, _DRAWS_PER_PARAMETER = 100, 5
"""With 100 effective draws, a mean is known to 0.1 standard deviations."""
_HEAVY_DRAW = 0.01
"""If no draw has this share of the weight, the shape of the tail cannot matter."""
_MOST_SHORTFALL = 0.25
"""The most by which the two estimates of the log evidence may differ."""
_MOST_REPEATS, _REPEATS_PER_DRAW = 24, 3
_ROUGH = 1.0
"""A standard deviation of the log-likelihood that alone wastes most of the draws."""


def check_weights(found: Estimate, dimension: int, power: float, noisy: bool) -> list[Check]:
    """Check the weights' effective size, their tail, and the agreement of the rounds.

    `power` is that of the last proposal. `noisy` says whether noise explains uneven weights.
    """
    remedy = "Raise the budget: a resumed study goes on from here."
    if noisy:
        remedy = f"The model's noise makes the weights uneven: raise the budget, {SMALLER_NOISE}."
    size, needed = found.effective_size, max(_FEWEST_DRAWS, _DRAWS_PER_PARAMETER * dimension)
    worth = f"the draws are worth only {size:,.0f} of the {needed} that are needed"
    too_few = f"The posterior may be too narrow or miss a mode, as {worth}."
    if 0 < power < 1:
        too_few = f"The search had not yet closed in on the posterior, and {worth}."
    enough = Check.either(
        "effective_size",
        size >= needed,
        if_passed=f"The draws are worth {size:,.0f} independent ones.",
        if_failed=too_few,
        value=size,
        limit=needed,
        remedy=remedy,
        more_runs_help=True,
    )
    if not enough.passed:
        # The other checks mean nothing on so few draws.
        return [enough]
    tail = Check.either(
        "pareto_k",
        not (found.pareto_k > HEAVY_TAIL and found.heaviest[0] > _HEAVY_DRAW),
        if_passed="The weights have a light tail, or none of them is large enough to matter.",
        if_failed=f"A few draws carry too much weight (Pareto k̂ is {found.pareto_k:.2f}, above "
        f"{HEAVY_TAIL}), so a tail or a mode has not been explored.",
        value=found.pareto_k if math.isfinite(found.pareto_k) else None,
        limit=HEAVY_TAIL,
        remedy=remedy,
        more_runs_help=True,
    )
    gap = abs(found.shortfall)
    agreement = Check.either(
        "rounds_agree",
        gap <= _MOST_SHORTFALL,
        if_passed="Two ways of weighting the rounds give about the same evidence.",
        if_failed="The rounds disagree, as two ways of weighting them give log evidences "
        f"{gap:.2g} "
        "apart, so a part of the posterior was found late or by luck.",
        value=gap,
        limit=_MOST_SHORTFALL,
        remedy=remedy,
        more_runs_help=True,
    )
    return [enough, tail, agreement]


@dataclass(frozen=True)
class ModelNoise:
    """What repeats at posterior draws showed."""

    findings: Findings = field(default_factory=Findings)
    rough: bool = False
    """Whether the noise is enough to explain uneven weights."""


def repeats_for(problem: Problem, budget: int) -> int:
    """How much of a budget it takes to measure the noise: 2%, and at most 24 runs."""
    if not problem.model.noisy or budget < 30:
        return 0
    return _REPEATS_PER_DRAW * max(1, min(_MOST_REPEATS, budget // 50) // _REPEATS_PER_DRAW)


def measure_noise(search: Search, posterior: Posterior, runs: int) -> ModelNoise:
    """Repeat a few posterior draws. Their first runs are not used, as they were the lucky ones.

    One noisy run gives an unbiased estimate of the likelihood averaged over the noise, so the
    posterior is exact for a model whose noise is real (Andrieu and Roberts 2009, Ann. Statist.).
    """
    problem = search.problem
    count = min(runs, search.remaining, _MOST_REPEATS) // _REPEATS_PER_DRAW
    if not problem.model.noisy or count < 1:
        return ModelNoise()
    points = posterior.points[resample(search.rng, posterior.weights, count)]
    found = search.evaluate(np.repeat(points, _REPEATS_PER_DRAW, axis=0))
    if len(found) < count * _REPEATS_PER_DRAW:
        return ModelNoise()
    logs, fitted = problem.log_likelihood(found), problem.targets.weights > 0
    outputs = np.where(found.succeeded[:, None], found.outputs, np.nan)[:, fitted]
    spreads = Replicates.in_blocks(outputs, _REPEATS_PER_DRAW).sd
    jitter = math.sqrt(Replicates.in_blocks(logs[:, None], _REPEATS_PER_DRAW).variance[0])
    impossible = bool((found.succeeded & np.isinf(logs)).any())
    if not spreads.any() and jitter < 1e-6 and not impossible:
        return ModelNoise()
    metrics = {"log_likelihood_noise": jitter}
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = spreads / problem.likelihood.errors[fitted]
    size = f"the log-likelihood varies by {jitter:.2g} (sd) between runs of one parameter set"
    if impossible:
        size = "some runs of one parameter set make the data impossible, and others do not"
    slight = jitter < SLIGHT_NOISE
    if (known := np.isfinite(ratios)).any():
        metrics["noise_to_error"] = typical = float(np.sqrt(np.square(ratios[known]).mean()))
        size = f"its outputs vary by {typical:.2g} of the targets' standard errors, and {size}"
        slight = typical < SLIGHT_NOISE and jitter < _ROUGH
    if slight and not impossible:
        text = f"The model is noisy, but too little to widen the posterior: {size}."
        return ModelNoise(Findings(metrics, [text]))
    text = (
        f"The model is noisy: {size}. The posterior counts that noise as real variation, which is "
        "right if the data are one realisation, such as a single outbreak. If the noise only comes "
        f"from simulating few people, the posterior is too wide: {SMALLER_NOISE}; or "
        "use strategy=emulator, which averages the noise away."
    )
    return ModelNoise(Findings(metrics, warnings=[text]), rough=impossible or jitter > _ROUGH)
