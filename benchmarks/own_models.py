"""What calib adds to an R function, and to a Python function that returns a table. Each study is
`strategy=random` on one worker, with its ledger on disk. The model times itself and returns that
time as an output. calib's cost is the rest of the search's time, as the difference between a large
and a small study, which leaves out starting the worker; the median of five such pairs."""

import shutil
import statistics
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import calib
from benchmarks.harness import ROOT, Figure

SICK_SICKER = ROOT / "experiments" / "sick_sicker"
PRIORS = {"p_sicker": (0.01, 0.5), "hr_sick": (1, 4.5), "hr_sicker": (5, 15)}
IN_R = """
source("{model}")
timed <- function(make) function(params) {{
  began <- unclass(Sys.time())
  table <- make(params)
  list(table = table, own = unclass(Sys.time()) - began)
}}
cohort <- timed(simulate)
long <- timed(function(params) data.frame(
  year = rep(1:250, 4), age = rep(c("0-17", "18-49", "50-64", "65+"), each = 250),
  cases = params$p_sicker * 1:1000
))
"""
YEARS, AGES = np.tile(np.arange(1, 251), 4), np.repeat(["0-17", "18-49", "50-64", "65+"], 250)
OBSERVED = pd.DataFrame({"year": YEARS, "age": AGES, "cases": 0.2 * np.arange(1, 1001)})


def table(params):
    began = time.perf_counter()
    cases = params["p_sicker"] * np.arange(1, 1001)
    frame = pd.DataFrame({"year": YEARS, "age": AGES, "cases": cases})
    return {"table": frame, "own": time.perf_counter() - began}


def cost(model, targets, small: int, large: int, pairs: int = 5) -> tuple[float, float]:
    """Milliseconds per call: calib's, and the model's own."""

    def spent(budget: int) -> np.ndarray:
        with tempfile.TemporaryDirectory() as out, warnings.catch_warnings(action="ignore"):
            options = {"budget": budget, "workers": 1, "out": out, "config": {"report": False}}
            result = calib.calibrate(model, PRIORS, targets, strategy="random", **options)
            own = result.evaluations["own"].sum() if "own" in result.evaluations else 0.0
        assert not result.summary["failed"]
        return np.array([result.summary["search_seconds"] - own, own])

    costs = [1000 * (spent(large) - spent(small)) / (large - small) for _ in range(pairs)]
    return tuple(map(statistics.median, zip(*costs, strict=True)))


def measure() -> Iterator[Figure]:
    for name, targets in (("100", OBSERVED[::10]), ("all 1,000", OBSERVED)):
        ours, own = cost(table, targets, 1000, 11_000)
        title = f"A DataFrame of 1,000 rows by year and age, {name} of them targets"
        yield Figure(title, ours, "ms", at_most=0.3, beside=f"building it: {own:.2f} ms")
    if not shutil.which("Rscript"):
        return
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, "timed.R")
        script.write_text(IN_R.format(model=SICK_SICKER / "model.R"))
        command = Path(folder, "once.R")
        command.write_text(
            f'source("{SICK_SICKER / "model.R"}")\n'
            'write.csv(simulate(read.csv("input.csv")), "output.csv")'
        )
        targets = SICK_SICKER / "targets.csv"
        anew, _ = cost(calib.Command(["Rscript", str(command)]), targets, 4, 24, pairs=1)
        ours, own = cost(f"{script}:cohort", targets, 500, 5500)
        beside = f"R's own time: {own:.2f} ms; as a command, which starts R anew: {anew:.0f} ms"
        yield Figure("A call of Sick-Sicker in R", ours, "ms", at_most=1, beside=beside)
        ours, own = cost(f"{script}:long", OBSERVED[::10], 500, 5500)
        title = "A call of an R function that returns those 1,000 rows"
        yield Figure(title, ours, "ms", at_most=1, beside=f"R's own time: {own:.2f} ms")
