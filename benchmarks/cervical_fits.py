"""The cervical experiments with their default settings, from the command line.

The original's errors are those of its best run, of 100,000 simulated women. So calib's best sets
are run with as many, on three seeds, and the worst is given. They were fitted on the cohort
solver, which has no noise. The changes by age are counted in the first seed's run. Zambia has
147 multipliers for 108 targets, so a small error alone proves little. The invented countries are
the shipped ones with every series shifted, tilted and jittered; some have merged age groups
or lose their HIV."""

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
        run_python(
            "-m", "calib", *overrides, "tracking=off", "report=false", "out=study", folder=folder
        )
        summary = pd.read_json(Path(folder, "study", "summary.json"), typ="series")
        fit = pd.read_csv(Path(folder, "study", "fit.csv"), index_col="name")
    causes = (fit["simulated"] - fit["observed"]).filter(like="cause").abs()
    return {**summary["metrics"], "seconds": summary["search_seconds"], "cause": causes.max()}


def _checks(name: str, found: dict[str, Any], limit: float) -> Iterator[Figure]:
    for what, key, most in (
        ("weighted error, without noise", "weighted_error", limit),
        ("incidence error", "incidence_error", 0.1),
        ("largest miss of a cause share", "cause", 0.01),
        ("seconds of search", "seconds", 60),
    ):
        yield Figure(f"{name}: {what}", found[key], at_most=most, check=True)


def _stage2() -> Iterator[Figure]:
    summary, _ = run_study("experiment=zambia_stage2", "tracking=off")
    error, beside = summary["metrics"]["weighted_error"], "the published curves: 0.055"
    yield Figure("zambia_stage2: weighted error, without noise", error, at_most=0.06, beside=beside)
    summary, _ = run_study(
        "experiment=zambia_stage2", "strategy=random", "budget=3000", "tracking=off"
    )
    yield Figure(
        "3,000 random draws: passing both checks",
        summary["metrics"]["passing_both_checks"],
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
    worst = pd.DataFrame(fits).max().to_dict()
    yield from _checks("Three invented countries", worst, 0.02)
    name, beside = "Invented countries: worst error, without noise", "Zambia's is 0.001"
    yield Figure(name, worst["weighted_error"], beside=beside)


def measure() -> Iterator[Figure]:
    for name, limit, original in (("zambia_full", 0.02, 0.120), ("usa_full", 0.035, 0.131)):
        words = f"experiment={name}", "stages.confirm.model.women=100000"
        fits = [_full(*words, f"seed={seed}") for seed in (1, 2, 3)]
        errors = [each["confirmed_weighted_error"] for each in fits]
        beside = f"the original {original:.3f}; calib's best seed {min(errors):.3f}"
        yield Figure(f"{name}: weighted error with 100,000 women", max(errors), beside=beside)
        if name == "zambia_full":
            exact = fits[0]["shape_errors_within_2_percent"]
            within = fits[0]["confirmed_shape_errors_within_2_percent"]
            beside = f"without noise: calib {exact:.0f}, the published curves 43"
            yield Figure(f"{name}: changes by age within 2%", within, "of 90", beside=beside)
        yield from _checks(name, fits[0], limit)
    yield from _stage2()
    yield from _invented()
    summary, _ = run_study("experiment=zambia_posterior", "tracking=off")
    metrics, name = summary["metrics"], "zambia_posterior"
    beside = f"{metrics['effective_sample_size']:.0f} effective; the original kept 50"
    yield Figure(f"{name}: distinct sets", metrics["ensemble_sets"], at_least=500, beside=beside)
    error = metrics["ensemble_weighted_error_max"]
    yield Figure(f"{name}: largest error", error, at_most=0.06, check=True)
    yield Figure(f"{name}: search", summary["search_seconds"], "s", at_most=180, check=True)
