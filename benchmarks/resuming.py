"""What it costs to go on from a finished study with a budget that is 5% larger.

The models take no time, so all of it is calib's own computing, with the conclusion under the new
budget. The resume is timed with the study's stored steps, and beside that with `_memo/` deleted. It
runs in the same process as the first run, so nothing is compiled or imported again. The model is
the smooth one of `emulators`, with 5 parameters; for `bayes` it is a curved ridge of 4.
"""

import shutil
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import calib
from benchmarks.harness import Figure
from benchmarks.slow_models import Study, exact, smooth
from calib.arrays import Floats


def _bends(points: Floats) -> Floats:
    return np.column_stack([np.sin(points[:, 1:] - points[:, :-1] ** 2), points[:, 0]])


_RIDGE = Study(
    exact(_bends),
    {"x": {"low": -1.2, "high": 1.2, "size": 4}},
    {"y": {"value": [0, 0, 0, 1], "se": [0.05, 0.05, 0.05, 0.7]}},
)


def _seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        work()
    return time.process_time() - start


def _megabytes(folder: Path) -> float:
    return sum(each.stat().st_size for each in folder.iterdir()) / 1e6


def _resumed(study: Study, strategy: str, budget: int) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as scratch:
        kept, lost, larger = Path(scratch, "kept"), Path(scratch, "lost"), round(1.05 * budget)
        given = {"out": kept, "tracking": False, "config": {"report": False}}
        first = _seconds(lambda: study.fit(strategy, budget, 1, **given))
        size, ledger = _megabytes(kept / "_memo"), _megabytes(kept / "evaluations")
        shutil.copytree(kept, lost, ignore=shutil.ignore_patterns("_memo"))
        quick = _seconds(lambda: calib.resume(kept, study.model, budget=larger))
        slow = _seconds(lambda: calib.resume(lost, study.model, budget=larger))
    name, beside = (
        f"{strategy}, {budget:,} runs",
        f"first run: {first:.1f} s; no steps: {slow:.1f} s",
    )
    yield Figure(f"{name}: CPU time of the resume", quick, "s", slow, beside=beside)
    yield Figure(f"{name}: stored steps", size, "MB", beside=f"ledger: {ledger:.2g} MB")


def measure() -> Iterator[Figure]:
    noisy = smooth(5, 30, noisy=True)
    yield from _resumed(_RIDGE, "bayes", 10_000)
    yield from _resumed(noisy, "emulator", 300)
    yield from _resumed(noisy, "history_matching", 300)
    yield from _resumed(noisy, "neural", 1000)
