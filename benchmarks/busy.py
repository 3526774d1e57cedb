"""A model with three parameters sleeps for a lognormal time (median 0.2 s, σ = 0.5), on threads,
with 50 runs for each worker. Busy is the time slept over the workers' time, from the first run to
the end of the last. Beside it is the same study without `parallel`. The effective draws per run are
means of 20 seeds without the sleep, and so is the posterior's sd over the exact one, since ABC can
buy draws with a wider tolerance."""

import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

import calib
from benchmarks.harness import Figure
from calib.priors.parameters import Parameter
from calib.problem.blueprint import Blueprint, ModelSettings
from calib.problem.model import Batch

NAMES, ERROR, RUNS_PER_WORKER = ("a", "b", "c"), 0.5, 50
CASES = [("smc", 32), ("imabc", 32), ("mcmc", 32), ("bayes", 32), ("smc", 128), ("bayes", 128)]
SPANS: list[tuple[float, float]] = []


@dataclass(frozen=True)
class Sleeper:
    median: float
    noisy: bool
    outputs: tuple[str, ...] = field(default=tuple(f"y{name}" for name in NAMES))
    size: None = None

    def simulate(self, batch: Batch) -> np.ndarray:
        noise = np.array([np.random.default_rng(seed).standard_normal(4) for seed in batch.seeds])
        if self.median:
            began = time.perf_counter()
            time.sleep(self.median * np.exp(0.5 * noise[:, 3]).sum())
            SPANS.append((began, time.perf_counter()))
        return batch.columns(NAMES) + ERROR * self.noisy * noise[:, :3]


class Sleeping(ModelSettings):
    median: float
    noisy: bool

    def load(self, seed: int) -> Blueprint:
        return Blueprint(Sleeper(self.median, self.noisy), [Parameter(name) for name in NAMES])


def run(strategy: str, workers: int, parallel: int, median: float, seed: int = 0) -> calib.Result:
    exact = strategy == "bayes"
    target = {"value": 1, "se": ERROR} if exact else 1
    return calib.calibrate(
        Sleeping(median=median, noisy=not exact),
        dict.fromkeys(NAMES, (-5, 5)),
        {f"y{name}": target for name in NAMES},
        strategy=strategy,
        budget=RUNS_PER_WORKER * workers,
        workers=workers if median else 0,
        parallel=parallel,
        seed=seed,
    )


def busy(strategy: str, workers: int, parallel: int) -> float:
    SPANS.clear()
    run(strategy, workers, parallel, 0.2)
    starts, ends = np.array(SPANS).T
    return float(100 * (ends - starts).sum() / workers / (ends.max() - starts.min()))


def worth(strategy: str, workers: int, parallel: int) -> tuple[float, float]:
    """Effective draws per run, and the posterior's spread over the exact one."""
    figures = []
    for seed in range(20):
        result = run(strategy, workers, parallel, 0, seed)
        posterior, summary = result.posterior, result.summary
        spreads = np.sqrt(np.diag(np.cov(posterior[list(NAMES)].T, aweights=posterior["weight"])))
        size = summary["metrics"]["effective_sample_size"]
        figures.append((size / summary["evaluations"], spreads.mean() / ERROR))
    return tuple(np.mean(figures, axis=0))


def measure() -> Iterator[Figure]:
    warnings.simplefilter("ignore")
    for strategy, workers in CASES:
        name, before = f"`{strategy}`, {workers} workers", busy(strategy, workers, 1)
        share = busy(strategy, workers, workers)
        yield Figure(f"{name}: busy", share, "%", at_least=80, beside=f"{before:.0f}%")
        (draws, width), alone = worth(strategy, workers, workers), worth(strategy, workers, 1)
        beside = f"{alone[0]:.3g}; sd {width:.2f} against {alone[1]:.2f}"
        yield Figure(f"{name}: effective draws per run", draws, beside=beside)
