"""What every benchmark shares."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

ROOT = Path(__file__).resolve().parent.parent
_REFERENCE = ROOT.parent / "shared" / "reference"


@dataclass(frozen=True)
class Figure:
    """One row of docs/benchmarks.md. `beside` gives the peer or baseline. The limits, and a figure
    that is only a `check`, are for those who change calib, and show in the terminal alone."""

    name: str
    value: float
    unit: str = ""
    at_most: float | None = None
    at_least: float | None = None
    beside: str = ""
    check: bool = False


class Skip(Exception):
    """A benchmark cannot run here, for the reason given."""


def reference(name: str) -> Path:
    """A folder of other people's data, which the project does not ship."""
    if not (_REFERENCE / name).exists():
        raise Skip(f"the reference data for {name} is absent")
    return _REFERENCE / name


def best_time(work: Callable[[], object], repeats: int = 5) -> float:
    """The shortest of several wall times, in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


@dataclass(frozen=True)
class Usage:
    seconds: float
    megabytes: float
    """The peak resident memory of the process and its children together."""
    printed: str


def run_python(*arguments: str, folder: Path | str = ROOT) -> Usage:
    """Run Python in a new process, from start to exit."""
    with tempfile.TemporaryFile("w+") as printed:
        start, peak = time.perf_counter(), 0
        process = psutil.Popen(
            [sys.executable, *arguments], cwd=folder, stdout=printed, stderr=subprocess.STDOUT
        )
        while process.poll() is None:
            try:
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(each.memory_info().rss for each in family))
                process.wait(0.1)
            except (psutil.Error, subprocess.TimeoutExpired):
                continue
        seconds = time.perf_counter() - start
        printed.seek(0)
        if process.returncode:
            raise RuntimeError(printed.read())
        return Usage(seconds, peak / 1e6, printed.read())


def run_study(*overrides: str) -> tuple[dict[str, Any], Usage]:
    """Run the command line in a scratch folder; give its summary.json and what it used."""
    with tempfile.TemporaryDirectory() as folder:
        usage = run_python("-m", "calib", *overrides, "out=study", folder=folder)
        return json.loads(Path(folder, "study", "summary.json").read_text()), usage


def run_words(*words: str) -> Any:
    """Run a study in this process, without MLflow or drawing; give its Result."""
    from calib.cli.compose import parse_overrides
    from calib.cli.run import plan_from
    from calib.execution.workers import Unobserved
    from calib.study import lifecycle

    plan = plan_from(parse_overrides(["tracking=off", "report=false", *words]), None, None)
    return lifecycle.start(plan, plan.config.out, Unobserved())


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
