"""Whole commands, from start to exit, with kernels compiled and an MLflow store that exists.
The time beyond the search goes to imports, the report's plots and MLflow."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Figure, run_python
from calib import catalog


def measure() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        for verb in ("--help", "list"):
            seconds = min(run_python("-m", "calib", verb, folder=folder).seconds for _ in range(3))
            yield Figure(f"`calib {verb}`", seconds, "s", at_most=1)
        run_python("-m", "calib", "experiment=example_function", "budget=500", folder=folder)
        for name in catalog.entries("experiment"):
            if name.startswith("example_"):
                continue
            usage = run_python("-m", "calib", f"experiment={name}", f"out={name}", folder=folder)
            search = json.loads(Path(folder, name, "summary.json").read_text())["search_seconds"]
            beside = f"search {search:.1f} s, peak {usage.megabytes:,.0f} MB"
            yield Figure(f"`{name}`", usage.seconds, "s", beside=beside)
