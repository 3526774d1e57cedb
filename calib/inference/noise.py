"""Measures a model's own noise, which the likelihood then counts as real variation."""

from dataclasses import dataclass, field

import numpy as np

from calib.arrays import Floats
from calib.problem.findings import Findings
from calib.problem.problem import Problem
from calib.problem.search import Posterior, Search
from calib.stats.resampling import resample

_MOST_RUNS = 24
_RUNS_PER_DRAW = 3
_ROUNDING = 1e-9
_SLIGHT = 0.2
"""Noise of this many standard errors widens the posterior by 2%."""
_ROUGH = 1.0
"""A standard deviation of the log-likelihood that alone wastes most of the draws."""
SMALLER_NOISE = "simulate a larger population, or average several runs in the model"


@dataclass(frozen=True)
class Noise:
    findings: Findings = field(default_factory=Findings)
    rough: bool = False
    """Whether it is enough to explain uneven weights."""


def repeats_for(problem: Problem, budget: int) -> int:
    """How much of a budget it takes to measure the noise."""
    if not problem.model.noisy or budget < 30:
        return 0
    return _RUNS_PER_DRAW * max(1, min(_MOST_RUNS, budget // 50) // _RUNS_PER_DRAW)


def measure_noise(search: Search, posterior: Posterior, runs: int) -> Noise:
    """Repeat a few posterior draws. Their first runs are not used, as they were the lucky ones."""
    problem = search.problem
    count = min(runs, search.remaining, _MOST_RUNS) // _RUNS_PER_DRAW
    if not problem.model.noisy or count < 1:
        return Noise()
    points = posterior.points[resample(search.rng, posterior.weights, count)]
    found = search.evaluate(np.repeat(points, _RUNS_PER_DRAW, axis=0))
    if len(found) < count * _RUNS_PER_DRAW:
        return Noise()
    logs = problem.log_likelihood(found)
    weighted = problem.targets.weights > 0
    outputs = np.where(found.succeeded[:, None], found.outputs, np.nan)[:, weighted]
    spreads, jitter = _spread(outputs), float(_spread(logs[:, None])[0])
    spreads[spreads <= _ROUNDING * np.abs(np.nan_to_num(outputs)).max(axis=0)] = 0
    impossible = bool((found.succeeded & np.isinf(logs)).any())
    if not spreads.any() and jitter < 1e-6 and not impossible:
        return Noise()
    metrics = {"log_likelihood_noise": jitter}
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = spreads / problem.likelihood.errors[weighted]
    size = f"the log-likelihood varies by {jitter:.2g} (sd) between runs of one parameter set"
    if impossible:
        size = "some runs of one parameter set make the data impossible, and others do not"
    slight = jitter < _SLIGHT
    if (known := np.isfinite(ratios)).any():
        metrics["noise_to_error"] = typical = float(np.sqrt(np.square(ratios[known]).mean()))
        size = f"its outputs vary by {typical:.2g} of the targets' standard errors, and {size}"
        slight = typical < _SLIGHT and jitter < _ROUGH
    if slight and not impossible:
        text = f"The model is noisy, but too little to widen the posterior: {size}."
        return Noise(Findings(metrics, [text]))
    text = (
        f"The model is noisy: {size}. The posterior counts that noise as real variation, which is "
        "right if the data are one realisation, such as a single outbreak. If the noise only comes "
        f"from simulating few people, the posterior is too wide: {SMALLER_NOISE}; or "
        "use strategy=emulator, which averages the noise away."
    )
    return Noise(Findings(metrics, warnings=[text]), impossible or jitter > _ROUGH)


def _spread(values: Floats) -> Floats:
    """Each column's standard deviation among the repeats of one draw, without what is missing."""
    groups = values.reshape(len(values) // _RUNS_PER_DRAW, _RUNS_PER_DRAW, values.shape[1])
    known = np.isfinite(groups)
    counts = known.sum(axis=1, keepdims=True)
    means = groups.sum(axis=1, where=known, keepdims=True) / np.maximum(counts, 1)
    squares = np.square(np.where(known, groups, means) - means).sum(axis=(0, 1))
    return np.asarray(np.sqrt(squares / np.maximum(np.maximum(counts - 1, 0).sum(axis=(0, 1)), 1)))
