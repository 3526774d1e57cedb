"""What is lost when one heuristic is switched off, on a small problem that calls for it.

Each figure is a mean over the seeds given. The detectors of a wide ABC posterior are measured under
abc_verdicts. The Wasserstein error is that of normal marginals, in exact standard deviations.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy import stats

import calib
from benchmarks import bayes_exact
from benchmarks.harness import Figure, number
from benchmarks.stochastic_models import SOLVED
from calib.arrays import Floats
from calib.stats.weighted import normalised, weighted_mean, weighted_sd

_ABC, _BAYES, _NEURAL = (f"calib.strategies.{each}" for each in ("abc", "bayes", "neural"))


@dataclass(frozen=True)
class Ablation:
    figure: str
    measure: Callable[[int], float]
    """Takes a seed."""
    switch_off: Callable[[], AbstractContextManager[Any]]
    seeds: int

    def mean(self) -> float:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return float(np.mean([self.measure(seed) for seed in range(1, self.seeds + 1)]))


def _finds_small_abc_mode(seed: int) -> float:
    def folded(params: dict[str, Floats], rng: np.random.Generator) -> dict[str, Floats]:
        return {"y": rng.normal(np.maximum(params["mu"], -19 * params["mu"]), 0.001)}

    model = calib.Function(folded, vectorized=True)
    settings = {"strategy": "smc", "budget": 10_000, "seed": seed, "workers": 0}
    draws = calib.calibrate(model, {"mu": (-5, 5)}, {"y": 2.0}, **settings).posterior
    return float(abs(draws["weight"][draws["mu"] < 0].sum() - 0.05) < 0.03)


def _finds_small_mode(seed: int) -> float:
    result = bayes_exact.two_modes(5).fit(seed=seed, budget=5000)
    return float(abs(bayes_exact.lesser_mass(result) - 0.05) < 0.015)


def _funnel_draws(seed: int) -> float:
    def log_likelihood(points: Floats) -> Floats:
        return np.asarray(stats.norm.logpdf(points[:, 1], 0, np.exp(points[:, 0])))

    priors = {"v": (-4, 0), "x": (-6, 6)}
    # The climbs would take a share of the runs that has nothing to do with the networks.
    with patch(f"{_BAYES}.mode_search.ModeSearch.climb"):
        result = bayes_exact.fit_density(log_likelihood, priors, budget=2500, seed=seed)
    return float(result.summary["metrics"]["effective_draws"])


def _separable(params: dict[str, float]) -> dict[str, list[float]]:
    a, b, c, d, e, f = (params[name] for name in "abcdef")
    first = [np.sin(3 * a) + 2 * b**2, np.sin(3 * a) * np.exp(b)]
    second = [np.exp(2 * c) * np.cos(2 * d), c / (0.3 + d)]
    return {"y": [*first, *second, np.tanh(4 * e - 2) + f, e * np.sin(3 * f)]}


def _emulator_error(seed: int) -> float:
    values = _separable(dict(zip("abcdef", [0.3, 0.6, 0.5, 0.4, 0.55, 0.3], strict=True)))["y"]
    model, targets = calib.Function(_separable, noisy=False), {"y": {"value": values, "se": 0.03}}
    settings = {"strategy": "emulator", "budget": 80, "seed": seed, "workers": 0}
    result = calib.calibrate(model, dict.fromkeys("abcdef", (0, 1)), targets, **settings)
    return float(result.summary["metrics"]["held_out_error"])


def _error_with_running_totals(seed: int) -> float:
    times = np.linspace(-1, 1, 10)
    design, rng = np.array([np.ones(10), times, times**2]), np.random.default_rng

    def outputs(counts: Floats) -> dict[str, list[float]]:
        return {"new": counts.tolist(), "total": np.cumsum(counts).tolist()}

    def model(params: dict[str, float], rng: np.random.Generator) -> dict[str, list[float]]:
        return outputs(rng.poisson(np.exp([params[name] for name in "abc"] @ design)))

    counts = rng(0).poisson(np.exp([2.5, 1, -0.5] @ design))
    prior = rng(0).uniform([1, -2, -2], [4, 2, 2], (2_000_000, 3))
    weights = normalised(prior @ design @ counts - np.exp(prior @ design).sum(axis=1))
    settings = {"strategy": "neural", "budget": 600, "seed": seed, "workers": 0}
    priors = {"a": (1, 4), "b": (-2, 2), "c": (-2, 2)}
    draws = calib.calibrate(model, priors, outputs(counts), **settings).posterior[list(priors)]
    return _error(draws.to_numpy(), weighted_mean(prior, weights), weighted_sd(prior, weights))


def _error_on_solved_model(seed: int) -> float:
    model = list(SOLVED.values())[seed - 1]
    observed = model.truth(1000)[1]
    draws = model.fit(observed, strategy="neural", budget=600, seed=seed).posterior
    return _error(draws[list(model.priors)].to_numpy(), *model.exact(observed, 100_000))


def _error(draws: Floats, means: Floats, sds: Floats) -> float:
    """The Wasserstein distance of normal marginals, in exact sds, averaged over parameters."""
    return float(np.mean(np.hypot(draws.mean(axis=0) - means, draws.std(axis=0) - sds) / sds))


ABLATIONS = {
    "mode recovery": Ablation(
        "smc's mode recovery: share of 12 seeds that find a 5% mode",
        _finds_small_abc_mode,
        partial(patch, f"{_ABC}.sequential.mode_recovery._MOST_LEADS", 0),
        seeds=12,
    ),
    "mode search": Ablation(
        "bayes's mode search: share of 4 seeds that find a 5% mode in five dimensions",
        _finds_small_mode,
        partial(patch, f"{_BAYES}.mode_search.ModeSearch.climb"),
        seeds=4,
    ),
    "networks": Ablation(
        "bayes's networks: effective draws from 2,500 runs of a funnel without climbs, 3 seeds",
        _funnel_draws,
        partial(patch, f"{_BAYES}.guide._RUNS_FOR_NETWORKS", 10**9),
        seeds=3,
    ),
    "output groups": Ablation(
        "emulator's output groups: error of the log-likelihood after 80 runs, 3 seeds",
        _emulator_error,
        partial(patch, "calib.strategies.surrogates.emulators.fitting._WORTH_GROUPING", 1e-300),
        seeds=3,
    ),
    "redundancy": Ablation(
        "neural's test for derived outputs: Wasserstein error in sds, on running totals, 3 seeds",
        _error_with_running_totals,
        partial(patch, f"{_NEURAL}.encoding._MOST_COMPARED", 0),
        seeds=3,
    ),
    "pooling": Ablation(
        "neural's pooled ensembles: Wasserstein error in sds, on the 4 solved models",
        _error_on_solved_model,
        partial(patch, f"{_NEURAL}.likelihood._pooled", lambda rng, experts, *_: experts[-1:]),
        seeds=4,
    ),
}


def measure() -> Iterator[Figure]:
    for ablation in ABLATIONS.values():
        with ablation.switch_off():
            without = ablation.mean()
        yield Figure(ablation.figure, ablation.mean(), beside=f"without it: {number(without)}")
