"""The cervical experiments with their default settings, from the command line. The invented
countries are the shipped ones with every series shifted, tilted and jittered; some have merged age
groups or lose their HIV. Their rows give the worst case."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.cervical_countries import invent
from benchmarks.harness import Figure, run_python, run_study


def _full(*overrides: str) -> dict[str, Any]:
    """The metrics, with the search's time and the largest miss of a cause share."""
    with tempfile.TemporaryDirectory() as folder:
        run_python("-m", "calib", *overrides, "tracking=off", "out=study", folder=folder)
        summary = pd.read_json(Path(folder, "study", "summary.json"), typ="series")
        fit = pd.read_csv(Path(folder, "study", "fit.csv"), index_col="name")
    causes = (fit["simulated"] - fit["observed"]).filter(like="cause").abs()
    return {**summary["metrics"], "seconds": summary["search_seconds"], "cause": causes.max()}


def _figures(name: str, found: dict[str, Any], limit: float, beside: str) -> Iterator[Figure]:
    yield Figure(f"{name}: weighted error", found["weighted_error"], at_most=limit, beside=beside)
    yield Figure(f"{name}: incidence error", found["incidence_error"], at_most=0.1)
    yield Figure(f"{name}: largest miss of a cause share", found["cause"], at_most=0.01)
    yield Figure(f"{name}: search", found["seconds"], "s", at_most=60)


def _stage2() -> Iterator[Figure]:
    best = "the original's best run: 0.120"
    summary, _ = run_study("experiment=zambia_stage2", "tracking=off")
    error = summary["metrics"]["weighted_error"]
    yield Figure("zambia_stage2: weighted error", error, at_most=0.06, beside=best)
    summary, _ = run_study(
        "experiment=zambia_stage2", "strategy=random", "budget=3000", "tracking=off"
    )
    metrics = summary["metrics"]
    yield Figure("3,000 random draws: best weighted error", metrics["weighted_error"], beside=best)
    yield Figure(
        "3,000 random draws: passing both checks",
        metrics["passing_both_checks"],
        beside="the original, on its own curves: 29",
    )


def _invented() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        countries = [
            invent(Path(folder, "a"), "zambia", 11),
            invent(Path(folder, "b"), "zambia", 12, merge=True, drop_hiv=True),
            invent(Path(folder, "c"), "usa", 13),
        ]
        fits = [
            _full("experiment=zambia_full", f"model.inputs={each}", "stages.confirm.enabled=false")
            for each in countries
        ]
    yield from _figures("Three invented countries", pd.DataFrame(fits).max().to_dict(), 0.02, "")


def measure() -> Iterator[Figure]:
    yield from _stage2()
    for name, limit, original in (("zambia_full", 0.02, 0.120), ("usa_full", 0.035, 0.131)):
        found = _full(f"experiment={name}")
        yield from _figures(name, found, limit, f"the original's best run: {original:.3f}")
        yield Figure(f"{name}: error with 1,000,000 women", found["confirmed_weighted_error"])
    yield from _invented()
    summary, _ = run_study("experiment=zambia_posterior", "tracking=off")
    metrics, name = summary["metrics"], "zambia_posterior"
    yield Figure(f"{name}: distinct sets", metrics["ensemble_sets"], at_least=500)
    yield Figure(f"{name}: effective sample size", metrics["effective_sample_size"])
    yield Figure(f"{name}: largest error", metrics["ensemble_weighted_error_max"], at_most=0.06)
    yield Figure(f"{name}: search", summary["search_seconds"], "s", at_most=180)
