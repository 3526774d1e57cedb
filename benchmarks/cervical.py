"""The cervical model's speed, memory and accuracy, and its stage 1."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd

from benchmarks.harness import Figure, Skip, best_time, reference, run_python, run_study
from calib.locations import SHIPPED
from calib.models.cervical.country import read_country
from calib.models.cervical.model import CervicalModel
from calib.problem.model import Batch

NAMES = {"zambia": "Zambia", "usa": "USA"}


def _load(name: str) -> tuple[CervicalModel, dict[str, float]]:
    """The cohort solver, and the published curves with the standard multipliers' modes."""
    country = read_country(SHIPPED / "cervical" / name)
    model = CervicalModel.of(country)
    values = [*country.curves["published"], *country.multipliers["mode"]]
    return model, dict(zip(model.parameters, values, strict=True))


def simulate(women: int) -> None:
    model, values = _load("zambia")
    replace(model, size=women).simulate(Batch.of([values]))


def _speed() -> Iterator[Figure]:
    cohort, values = _load("zambia")
    microsim, one, many = (
        replace(cohort, size=100_000),
        Batch.of([values]),
        Batch.of([values] * 500),
    )
    seconds = best_time(lambda: cohort.simulate(many)) / len(many)
    yield Figure("Cohort run, from multipliers to targets", seconds * 1e3, "ms", at_most=0.4)
    seconds = best_time(lambda: microsim.simulate(one))
    yield Figure("100,000 women", seconds, "s", at_most=0.5, beside="the original: 205 s")
    with ThreadPoolExecutor(2) as pool:
        for name, model, batch in (("Cohort", cohort, many), ("Microsimulation", microsim, one)):
            # A core's speed drifts from second to second, so each pair is timed back to back.
            work = [batch] * (8 if model is cohort else 2)
            ratios = [
                best_time(lambda m=model, w=work: list(map(m.simulate, w)), 1)
                / best_time(lambda m=model, w=work: list(pool.map(m.simulate, w)), 1)
                for _ in range(15)
            ]
            yield Figure(
                f"{name} throughput, two cores over one",
                float(np.median(ratios)),
                "×",
                at_least=1.7,
                beside=f"the median of 15 pairs, from {min(ratios):.2f} to {max(ratios):.2f}",
            )


def _memory() -> Iterator[Figure]:
    small, large = (
        run_python("-c", f"from benchmarks.cervical import simulate; simulate({women})").megabytes
        for women in (100_000, 2_000_000)
    )
    yield Figure("Process memory, 100,000 women", small, "MB", beside="the original: 2,700 MB")
    yield Figure("Process memory, 2,000,000 women over 100,000", large / small, "×", at_most=1.05)


def _accuracy(name: str) -> Iterator[Figure]:
    model, values = _load(name)
    runs = replace(model, size=50_000).simulate(Batch.of([values] * 40))
    gaps = runs.mean(axis=0) - model.simulate(Batch.of([values]))[0]
    z = gaps / (runs.std(axis=0, ddof=1) / np.sqrt(len(runs)))
    yield Figure(
        f"{NAMES[name]}: 2,000,000 women against the cohort, root mean square",
        float(np.sqrt(np.mean(z**2))),
        "standard errors",
        at_most=1.4,
        beside="sampling error alone: about 1",
    )
    try:
        original = pd.read_csv(reference("cervical") / f"{name}_runs.csv", index_col="run")
    except Skip:
        return
    outputs = model.simulate(Batch.of([values | run for run in original.to_dict("records")]))
    errors = 100 * np.abs(outputs.mean(axis=0) / original[list(model.outputs)].mean() - 1)
    title = f"{NAMES[name]}: cohort against 300 runs of the original"
    yield Figure(f"{title}, worst target", errors.max(), "%", at_most=2.5)
    yield Figure(f"{title}, median target", errors.median(), "%", at_most=0.3)


def _stage1() -> Iterator[Figure]:
    summary, _ = run_study("experiment=zambia_stage1", "tracking=off")
    metrics = summary["metrics"]
    yield Figure(
        "zambia_stage1: changes by age within 2%, with no noise or levels",
        metrics["shape_errors_within_2_percent"],
        "of 90",
        at_least=88,
        check=True,
    )
    median = 100 * metrics["shape_error_median"]
    yield Figure("zambia_stage1: median shape error", median, "%", at_most=0.5, check=True)
    seconds = summary["search_seconds"]
    beside = "the original, on its microsimulation: 8–10 hours"
    yield Figure("zambia_stage1: search, on the cohort solver", seconds, "s", 3, beside=beside)
    summary, _ = run_study("experiment=usa_stage1", "tracking=off")
    within = summary["metrics"]["shape_errors_within_2_percent"]
    yield Figure("usa_stage1: shape errors within 2%", within, "of 32", check=True)
    yield Figure("usa_stage1: search", summary["search_seconds"], "s", check=True)


def measure() -> Iterator[Figure]:
    yield from _speed()
    yield from _memory()
    for name in NAMES:
        yield from _accuracy(name)
    yield from _stage1()
