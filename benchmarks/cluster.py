"""The Ray backend, on a head and two one-core nodes on loopback, which share the machine's cores
with the driver. The driver's costs are its CPU time, ledger included, with one evaluation per task
and with large tasks. The last two rows are projections from those costs, not measurements: the
workers at which the driver's core would be full, with tasks of 0.2 s or one evaluation."""

import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from benchmarks.harness import ROOT, Figure
from benchmarks.loopback import loopback_cluster
from calib.config.planner import make_plan
from calib.engine.backends.ray_backend import RayBackend
from calib.engine.evaluator import Evaluator, Limits
from calib.engine.seeds import Seeds


def timed(address: str, toy: str, workers: int, batches: list[int]) -> tuple[float, float]:
    """Wall and driver's CPU seconds for these batches, once the workers have loaded the model."""
    model = f"{ROOT}/benchmarks/toys.py:{toy}"
    config = {"model": model, "parameters": {"a": (0, 1), "b": (0, 1)}, "targets": {"y": 1}}
    problem = make_plan(config).main.problem({}, {})
    with (
        tempfile.TemporaryDirectory() as folder,
        closing(RayBackend(address, workers)) as backend,
        Evaluator(problem, backend, Seeds(0), Limits((10**7,)), Path(folder)) as search,
    ):
        warm = time.monotonic() + 4
        while time.monotonic() < warm:
            search.evaluate(problem.space.sample(search.rng, 100))
        points = [problem.space.sample(search.rng, count) for count in batches]
        wall, cpu = time.perf_counter(), time.process_time()
        for each in points:
            search.evaluate(each)
        return time.perf_counter() - wall, time.process_time() - cpu


def measure() -> Iterator[Figure]:
    with loopback_cluster() as cluster:
        one, two = (timed(cluster.address, "busy", workers, [1000])[0] for workers in (1, 2))
        beside = f"{1000 / two:.0f} and {1000 / one:.0f} evaluations a second"
        yield Figure(
            "A 10 ms model, two workers against one", one / two, "×", at_least=1.7, beside=beside
        )
        task = timed(cluster.address, "instant", 2, [1] * 1000)[1] / 1000
        row = timed(cluster.address, "instant", 2, [50_000] * 4)[1] / 200_000
    yield Figure("Driver's cost per task", task * 1e3, "ms")
    yield Figure("Driver's cost per evaluation", row * 1e6, "µs")
    for name, seconds in (("10 ms", 0.01), ("1 s", 1.0)):
        rows = max(1, round(0.2 / seconds))
        workers = rows * seconds / (task + rows * row)
        yield Figure(
            f"Projection: workers that one driver feeds, {name} model", float(f"{workers:.2g}")
        )
