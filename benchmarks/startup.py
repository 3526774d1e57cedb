"""Whole commands, from start to exit, with kernels compiled and an MLflow store that exists.

The first row alternates with release 1 (commit 56a73f2) in the same environment, with the report
and MLflow on, and is the median ratio of five pairs. The last gives the reason why calib computes
R-hat and effective sizes itself: its tests hold them to ArviZ's."""

import json
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.harness import ROOT, Figure, Skip, best_time, run_python

_RELEASE_1 = "56a73f2"
_OTHERS = ("sick_sicker_python", "dementia_place_of_death", "flu_beta", "demography")


def _main_job(folder: str) -> float:
    """Unlike `run_python`, this takes no processor time to watch the memory."""
    command = [sys.executable, "-m", "calib", "experiment=zambia_stage1"]
    run = partial(subprocess.run, command, cwd=folder, check=True, capture_output=True)
    return best_time(run, 1)


def against_release_1(folder: str) -> Figure:
    with tempfile.TemporaryDirectory() as old:
        archive = Path(old, "release.tar")
        if subprocess.call(["git", "archive", "-o", archive, _RELEASE_1], cwd=ROOT):
            raise Skip("release 1 is not in this clone's history")
        shutil.unpack_archive(archive, old)
        # `python -m` prefers the package in the current folder. The first pair compiles.
        pairs = [[_main_job(each) for each in (folder, old)] for _ in range(6)][1:]
    now, then = (statistics.median(each) for each in zip(*pairs, strict=True))
    ratio = statistics.median(a / b for a, b in pairs)
    beside = f"{now:.1f} s against {then:.1f} s"
    return Figure("`zambia_stage1`", ratio, "× release 1's time", at_most=0.6, beside=beside)


def import_seconds(module: str) -> float:
    code = (
        f"import pandas, time; start = time.perf_counter(); import {module}; "
        "print(time.perf_counter() - start)"
    )
    return min(float(run_python("-c", code).printed.split()[-1]) for _ in range(2))


def measure() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        yield against_release_1(folder)
        for verb in ("--help", "list"):
            seconds = min(run_python("-m", "calib", verb, folder=folder).seconds for _ in range(3))
            yield Figure(f"`calib {verb}`", seconds, "s", at_most=1)
        for name in _OTHERS:
            words = "-m", "calib", f"experiment={name}"
            run_python(*words, "tracking=off", "report=false", folder=folder)
            usage = run_python(*words, f"out={name}", folder=folder)
            search = json.loads(Path(folder, name, "summary.json").read_text())["search_seconds"]
            beside = f"its search alone {search:.1f} s; peak {usage.megabytes:,.0f} MB"
            yield Figure(f"`{name}`", usage.seconds, "s", beside=beside)
    beside = f"ArviZ {import_seconds('arviz'):.2f} s"
    yield Figure(
        "Loading the diagnostics", import_seconds("calib.stats.chains"), "s", beside=beside
    )
