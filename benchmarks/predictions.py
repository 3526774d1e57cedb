"""The cost of `calib.predict`, without its report, with two scenarios and both cores.

The time is that of the call, for a Python model that computes for 1 ms; beside it is a plain loop
that makes the same runs on one core. Memory is the peak of a new process, whose model is vectorised
and has 100 outputs, with an output folder.
"""

import tempfile
import time
from collections.abc import Iterator

import calib
from benchmarks.harness import Figure, best_time, run_python
from benchmarks.toys import millisecond

_WIDE = """
import numpy as np, calib
def model(params):
    return {{"y": params["a"] + params["b"], "z": np.outer(params["a"], np.arange(100.0))}}
study = calib.calibrate(
    calib.Function(model, vectorized=True, noisy=False),
    {{"a": (0, 1), "b": (0, 1)}}, {{"y": {{"value": 1, "se": 0.1}}}}, budget=3000, workers=0,
)
scenarios = {{"usual": {{}}, "less": {{"a": "0.9 * a"}}}}
calib.predict(study, scenarios=scenarios, draws={draws}, out="out", config={{"report": False}})
"""


def _usage(draws: int) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        usage = run_python("-c", _WIDE.format(draws=draws), folder=folder)
    return usage.megabytes, usage.seconds


def measure() -> Iterator[Figure]:
    targets, scenarios = {"y": {"value": 1, "se": 0.1}}, {"usual": {}, "less": {"a": "0.9 * a"}}
    study = calib.calibrate(millisecond, {"a": (0, 1), "b": (0, 1)}, targets, budget=2000)
    start = time.perf_counter()
    calib.predict(study, scenarios=scenarios, draws=1000)
    seconds = time.perf_counter() - start
    loop = best_time(lambda: [millisecond({"a": 0, "b": 0}, None) for _ in range(2000)], 1)
    yield Figure("1,000 draws", seconds, "s", at_most=5, beside=f"a plain loop: {loop:.1f} s")
    (small, _), (large, seconds), (vast, _) = map(_usage, (10_000, 100_000, 400_000))
    beside = f"10,000 draws: {small:,.0f} MB; 400,000: {vast:,.0f} MB"
    yield Figure("Memory at 100,000 draws", large, "MB", beside=beside)
    yield Figure("Time for those, from start to exit", seconds, "s")
