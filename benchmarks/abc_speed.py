"""SMC's own cost, beside pyABC's on its single-core sampler.

Both take mu ~ Uniform(-5, 5) and y = mu + 0.5 z, observed at 1, to a tolerance of 0.05 with 1,000
particles, on one core, and store their results: calib every simulation, pyABC the accepted ones.
The time is that of the search, without imports or the report, divided by the simulations run.
"""

import logging
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import calib
from benchmarks.harness import Figure, Skip

_PARTICLES = 1000
_TOLERANCE = 0.05


def _toy(params: dict[str, Any], rng: np.random.Generator) -> dict[str, Any]:
    return {"y": rng.normal(params["mu"], 0.5)}


def _calib(vectorized: bool, workers: int, seed: int) -> tuple[float, int]:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        summary = calib.calibrate(
            calib.Function(_toy, vectorized=vectorized),
            {"mu": (-5, 5)},
            {"y": 1.0},
            strategy="smc",
            population=_PARTICLES,
            epsilon=_TOLERANCE,
            seed=seed,
            workers=workers,
            out=Path(folder, "study"),
        ).summary
    return summary["search_seconds"], summary["evaluations"]


def _pyabc() -> tuple[float, int]:
    try:
        import pyabc
    except ImportError:
        raise Skip("pyABC is not installed") from None

    logging.getLogger("ABC").setLevel(logging.ERROR)
    rng = np.random.default_rng(0)
    study = pyabc.ABCSMC(
        lambda params: _toy(params, rng),
        pyabc.Distribution(mu=pyabc.RV("uniform", -5, 10)),
        pyabc.PNormDistance(p=2),
        population_size=_PARTICLES,
        sampler=pyabc.SingleCoreSampler(),
    )
    with tempfile.TemporaryDirectory() as folder:
        study.new(f"sqlite:///{folder}/study.db", {"y": 1.0})
        start = time.perf_counter()
        history = study.run(minimum_epsilon=_TOLERANCE)
        return time.perf_counter() - start, int(history.total_nr_simulations)


def measure() -> Iterator[Figure]:
    peer_seconds, peer_count = _pyabc()
    peer = 1e6 * peer_seconds / peer_count
    for vectorized, kind, share in ((False, "plain", 10), (True, "batch", 50)):
        for workers, where in ((0, "in process"), (1, "in one worker")):
            runs = [_calib(vectorized, workers, seed) for seed in range(3)]
            cost = min(1e6 * seconds / count for seconds, count in runs)
            yield Figure(
                f"Time per simulation, {kind} function {where}",
                cost,
                "µs",
                at_most=peer / share,
                beside=f"pyABC {peer:,.0f} µs, {peer / cost:,.0f} times as long",
            )
    beside = f"pyABC {peer_count:,}, to the first of its tolerances below that"
    yield Figure(f"Simulations to a tolerance of {_TOLERANCE}", runs[0][1], beside=beside)
