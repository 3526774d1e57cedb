"""Measures a model's noise by repeating runs near the posterior, and says what it does there.

One noisy run gives an unbiased estimate of the likelihood averaged over the noise, so the posterior
is exact for a model whose noise is real (Andrieu and Roberts 2009, Annals of Statistics). Sampling
noise has to be averaged away instead, over enough runs at each parameter set.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from calib.arrays import Floats, Ints
from calib.inference.noise import NoiseMeaning, describe_meaning
from calib.problem.checks import Check
from calib.problem.findings import Findings
from calib.problem.problem import Problem
from calib.problem.search import Evaluations, Search
from calib.stats.replicates import Replicates
from calib.stats.resampling import resample
from calib.stats.weighted import weighted_quantile, weighted_sd
from calib.strategies.bayes.particles import LikelihoodParticles, residuals_of

_REPEATS_PER_DRAW = 3
_FEWEST_REPEATS, _MOST_REPEATS = {"real": 3, "sampling": 12}, {"real": 24, "sampling": 60}
"""Real noise is measured only to be reported. The verdict rests on the size of sampling noise."""
_ROUGH = 1.0
"""A standard deviation of the log-likelihood that alone wastes most of the draws."""
_AIM, _LIMIT = 0.08, 0.21
"""Shares by which sampling noise may add to a posterior variance: the aim of averaging, and the
most that passes. They widen a standard deviation by 4% and by 10%. A small budget aims at up to
twice as much.
"""
_LARGEST_SHIFT = 0.15
"""The most posterior standard deviations by which sampling noise may move an estimate."""
_MOST_SCREENED, _COMPARED, _FAR_BELOW = 3000, 5, 12.0
"""Among the latest 3,000 runs, an outlier's log-likelihood is below the median of its five nearest
by 12, and by 2 more for each parameter.
"""
_NEIGHBOURS = 20
"""The residuals' slopes at a draw come from this many runs for each parameter and one more."""


@dataclass(frozen=True)
class ModelNoise:
    """What repeats at posterior draws showed. The defaults stand for a model without noise."""

    jitter: float = 0.0
    """The standard deviation of the log-likelihood between runs of one parameter set."""
    to_error: float = math.nan
    """The outputs' typical standard deviation over the targets' standard errors, if any."""
    added_variance: float = 0.0
    """The largest share by which the noise of single runs adds to a parameter's variance."""
    of_residuals: float = 0.0
    """The length of the noise in the residuals, or else the `jitter`."""
    impossible: bool = False
    """Whether some runs of one parameter set made the data impossible."""

    @property
    def rough(self) -> bool:
        """Whether the noise is enough to explain uneven weights."""
        return self.impossible or self.jitter > _ROUGH

    @property
    def runs_to_average(self) -> int:
        """How many runs each parameter set needs, if this is sampling noise."""
        return max(math.ceil(self.added_variance / _AIM), math.ceil((self.jitter / _ROUGH) ** 2), 1)

    def averaged(self, runs: int) -> "ModelNoise":
        """The noise in the mean of so many runs."""
        if runs == 1:
            return self
        root = math.sqrt(runs)
        return ModelNoise(
            jitter=self.jitter / root,
            to_error=self.to_error / root,
            added_variance=self.added_variance / runs,
            of_residuals=self.of_residuals / root,
        )


@dataclass(frozen=True, eq=False)
class _Outliers:
    """Runs amid the posterior whose likelihood is far below their neighbours', the worst first."""

    rows: Ints
    gaps: Floats
    """By how much their log-likelihoods fall short."""
    variance: float
    """What they add to the summed variance of the residuals, if they are due to noise."""

    @classmethod
    def none(cls) -> "_Outliers":
        return cls(np.empty(0, dtype=np.int64), np.empty(0), 0.0)

    @classmethod
    def among(cls, pool: LikelihoodParticles, weights: Floats) -> "_Outliers":
        from scipy.spatial import KDTree

        rows, size = np.flatnonzero(pool.possible)[-_MOST_SCREENED:], pool.cells.shape[1]
        if len(rows) <= _COMPARED:
            return cls.none()
        places = pool.cells[rows] / (weighted_sd(pool.cells, weights) + 1e-12)
        logs, nearest = pool.log_likelihoods[rows], KDTree(places).query(places, _COMPARED + 1)[1]
        usual = np.median(logs[nearest[:, 1:]], axis=1)
        amid = usual >= weighted_quantile(pool.log_likelihoods, weights, 0.1)
        gaps = np.where(amid, usual - logs, 0)
        worst = np.argsort(-gaps, kind="stable")[: np.count_nonzero(gaps > _FAR_BELOW + 2 * size)]
        return cls(rows[worst], gaps[worst], float(2 * gaps[worst].sum() / max(amid.sum(), 1)))


def repeats_for(problem: Problem, budget: int, meaning: NoiseMeaning) -> int:
    """How much of a budget it takes to measure the noise, which is about 2%."""
    fewest, most = _FEWEST_REPEATS[meaning.kind], _MOST_REPEATS[meaning.kind]
    if not problem.model.noisy or budget < 10 * fewest:
        return 0
    return min(max(budget // 50, fewest), most) // _REPEATS_PER_DRAW * _REPEATS_PER_DRAW


def measure_noise(
    search: Search,
    pool: LikelihoodParticles,
    weights: Floats,
    runs: int,
    meaning: NoiseMeaning,
    averaged: int = 1,
) -> ModelNoise | None:
    """Repeat a few draws from a weighted pool. None means that too few runs were left for it.

    The draws' first runs are not used, as they were the lucky ones. Each particle is the mean of
    `averaged` runs.
    """
    problem, count = search.problem, min(runs, search.remaining) // _REPEATS_PER_DRAW
    if not problem.model.noisy:
        return ModelNoise()
    if count < 1:
        return None
    rows, outliers = resample(search.rng, weights, count), _Outliers.none()
    if meaning.kind == "sampling":
        # A few repeats would miss noise that is rare and large, though it moves the model's mean.
        outliers = _Outliers.among(pool, weights)
    tested = min(len(outliers.rows), (count + 3) // 4)
    rows[:tested] = outliers.rows[:tested]
    found = search.evaluate(np.repeat(pool.runs.points[rows], _REPEATS_PER_DRAW, axis=0))
    if len(found) < count * _REPEATS_PER_DRAW:
        return None
    logs, fitted = problem.log_likelihood(found), problem.targets.weights > 0
    has_outputs = np.asarray(np.isfinite(found.outputs[:, fitted]).all(axis=1))
    outputs = np.where(has_outputs[:, None], found.outputs, np.nan)[:, fitted]
    spreads = Replicates.in_blocks(outputs, _REPEATS_PER_DRAW).sd
    # An outlier may lie far from the data, where any noise moves the log-likelihood much more.
    typical = logs[min(tested, count - 1) * _REPEATS_PER_DRAW :, None]
    jitter = math.sqrt(Replicates.in_blocks(typical, _REPEATS_PER_DRAW).variance[0])
    impossible = bool((has_outputs & np.isinf(logs)).any())
    again = np.median(logs.reshape(count, -1)[:tested], axis=1)
    were_chance = (again > pool.log_likelihoods[rows[:tested]] + outliers.gaps[:tested] / 2).any()
    rare = averaged * outliers.variance / max(int(fitted.sum()), 1) if were_chance else 0.0
    if not spreads.any() and jitter < 1e-6 and not impossible and not rare:
        return ModelNoise()
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = spreads / problem.likelihood.errors[fitted]
    ratios = ratios[np.isfinite(ratios)]
    # A typical draw misses by one error in each direction that the data inform, so the variance of
    # its log-likelihood is at least what the noise adds in any of them.
    added, length = jitter**2, jitter
    if not problem.likelihood.function:
        added, length = _effect_on_residuals(problem, found, pool[pool.possible], pool.cells[rows])
    return ModelNoise(
        jitter=jitter,
        to_error=float(np.sqrt(np.square(ratios).mean())) if len(ratios) else math.nan,
        added_variance=max(added, rare, float(impossible)),
        of_residuals=length,
        impossible=impossible,
    )


def _effect_on_residuals(
    problem: Problem, repeats: Evaluations, pool: LikelihoodParticles, centres: Floats
) -> tuple[float, float]:
    """`added_variance` and `of_residuals`, from repeats at these scores.

    Noise that is slight in each target adds up if the targets share it. So each draw of it is
    carried through a local linear model, to the shift that it gives the parameters.
    """
    residuals = np.where(repeats.succeeded[:, None], residuals_of(problem, repeats), np.nan)
    replicates, size = Replicates.in_blocks(residuals, _REPEATS_PER_DRAW), pool.cells.shape[1]
    draws, groups = replicates.noise_draws, replicates.groups[replicates.pairs[0]]
    shifts, spreads = [], np.maximum(np.ptp(centres, axis=0), 1e-3 * pool.cells.std(axis=0) + 1e-12)
    for group, centre in enumerate(centres):
        offsets = pool.cells - centre
        near = np.argsort(np.square(offsets / spreads).sum(axis=1))[: _NEIGHBOURS * (size + 1)]
        design = np.column_stack([offsets[near], np.ones(len(near))])
        slopes = np.linalg.lstsq(design, pool.residuals[near])[0][:-1]
        covariance = np.linalg.pinv(slopes @ slopes.T + np.eye(size), hermitian=True)
        own = draws[(groups == group) & np.isfinite(draws).all(axis=1)]
        shifts.append(own @ slopes.T @ covariance / np.sqrt(covariance.diagonal()))
    every = np.concatenate(shifts)
    projected = float(np.square(every).mean(axis=0).max()) if len(every) else 0.0
    total = float(replicates.variance.sum())
    # Where the slopes vanish, as at a turning point, a typical target's own noise counts.
    counted = min(np.count_nonzero(problem.targets.weights), residuals.shape[1])
    return max(projected, total / counted), math.sqrt(total)


def judge_noise(
    noise: ModelNoise | None, meaning: NoiseMeaning, averaged: int
) -> tuple[list[Check], Findings]:
    """Check that sampling noise was averaged away, and say what the noise's meaning changes.

    `noise` is that of single runs, and `averaged` the runs that each parameter set had.
    """
    if noise is None:
        message = "No runs were left to measure the model's sampling noise."
        unknown = Check(
            "noise_averaged", False, message, remedy="Raise the budget.", more_runs_help=True
        )
        if meaning.kind == "sampling":
            return [unknown], Findings()
        text = (
            "No runs were left to measure any noise of the model, which was assumed to be real. If "
            "it comes only from simulating few people, give noise=sampling and a budget."
        )
        return [], Findings(warnings=[] if meaning.stated else [text])
    if noise == ModelNoise():
        return [], Findings()
    metrics = {"log_likelihood_noise": noise.jitter}
    if math.isfinite(noise.to_error):
        metrics["noise_to_error"] = noise.to_error
    findings = Findings(metrics) + describe_meaning(meaning, math.sqrt(1 + noise.added_variance))
    if meaning.kind == "real":
        return [], findings
    left, needed = math.sqrt(1 + noise.added_variance / averaged), noise.runs_to_average
    check = Check.either(
        "noise_averaged",
        left <= math.sqrt(1 + _LIMIT),
        if_passed=f"What is left of the sampling noise widens the posterior by {left - 1:.0%}.",
        if_failed=f"The model's sampling noise leaves the posterior about {left:.2g} times too "
        f"wide. To average it away, each parameter set needs about {needed:,} runs.",
        value=left,
        limit=math.sqrt(1 + _LIMIT),
        remedy="Use strategy=emulator, which smooths the noise and can reuse these runs. Or "
        "simulate a larger population, or give a budget that pays for those repeats.",
    )
    return [replace(check, better_strategy="emulator")], findings + Findings(
        {"runs_per_set": averaged}
    )


def check_mode_masses(noise: ModelNoise, pool: LikelihoodParticles, weights: Floats) -> Check:
    """Check that the sampling `noise` which is left in each particle moves no mass between modes.

    It widens the errors, which forgives a poor fit more than a good one. That moves an estimate by
    at most the added variance times the spread of the log-likelihood over the posterior (Kallioinen
    et al. 2024, Statistics and Computing). Some of that spread is found in any one mode, and only
    widens it. And no run's likelihood is raised by more than half the variance of its logarithm.
    """
    logs, size = pool.log_likelihoods[pool.possible], pool.cells.shape[1]
    spread = float(weighted_sd(logs[:, None], weights[pool.possible])[0])
    between = math.sqrt(max(spread**2 - size / 2 - noise.jitter**2, 0))
    shift = min(noise.added_variance * between, noise.jitter**2 / 2)
    return Check.either(
        "noise_shift",
        shift <= _LARGEST_SHIFT,
        if_passed="What is left of the sampling noise favours no part of the posterior.",
        if_failed="Some parts of the posterior fit the data much worse than others, and the "
        f"model's sampling noise favours them. Estimates may be {shift:.2g} sd off.",
        value=shift,
        limit=_LARGEST_SHIFT,
        remedy="Simulate a larger population, or give `repeats` and as many times the budget.",
    )
