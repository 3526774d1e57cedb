"""The influenza model's speed on one core, and how well its studies recover known values or fit
real seasons. Times are for 180 days of 4 sub-steps and 5 ages; the original PyTorch pipeline took
1.2 s for three regions. Errors under Poisson noise are the worst over the seeds 0 to 19.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness import Figure, Skip, best_time, reference, run_study
from calib.cli.compose import parse_overrides
from calib.cli.run import plan_from
from calib.execution.workers import Unobserved
from calib.locations import SHIPPED
from calib.models.metapop import Metapop
from calib.problem.model import Batch
from calib.study import lifecycle

AGES = 5
# Percentages with noise, by experiment and metric.
LIMITS = {
    "flu_beta": {"beta_error": 8},
    "flu_time_stretch": {"beta_error": 8, "stretch_error": 6},
    "flu_ihr": {"beta_error": 8, "ihr_error_median": 5},
}
NAMES = {"beta_error": "beta", "stretch_error": "stretch", "ihr_error_median": "median IHR"}
# The same three parameters, fitted with the two-region example's disease and no school calendar.
STATES = {"Texas": 0.898, "Oklahoma": 0.939, "Louisiana": 0.838, "New Mexico": 0.852}


def milliseconds(regions: int) -> float:
    """One simulation, from its parameters to its targets."""
    area = {"regions": list(range(regions)), "beta": 0.25, "P": 0.5 / regions}
    start = {"initial": {"S": 100_000, "E": 0}}
    inputs = SHIPPED / "flu" / "three_region.yaml"
    blueprint = Metapop(inputs=inputs, overrides={} if regions == 3 else area | start).load(0)
    batch = Batch.of([{each.name: each.known or each.start for each in blueprint.parameters}])
    return best_time(lambda: blueprint.model.simulate(batch), 300) * 1000


def mixing_terms(regions: int) -> int:
    """Three sums over regions and one over ages, for each cell."""
    return regions * AGES * (3 * regions + AGES)


def metrics(*words: str) -> dict[str, Any]:
    plan = plan_from(parse_overrides(["tracking=off", *words]), None, None)
    return dict(lifecycle.start(plan, None, Unobserved()).summary["metrics"])


def agreement() -> Iterator[Figure]:
    folder, worst = reference("metapop"), 0.0
    for name in ("two_region", "three_region", "seasonal"):
        blueprint = Metapop(
            inputs=folder / f"{name}_inputs.json", loss="location_age", noise="none"
        )
        expected = pd.read_csv(folder / f"{name}_admissions.csv", index_col="day").T.to_numpy()
        errors = np.abs(blueprint.load(0).targets.values - expected.ravel())
        worst = max(worst, (errors / (1e-7 * expected.ravel() + 1e-9)).max())
    yield Figure(
        "Largest difference from the original's three cases, in units of 1e-7 × value + 1e-9",
        worst,
        at_most=1,
    )


def measure() -> Iterator[Figure]:
    three, thirty = milliseconds(3), milliseconds(30)
    yield Figure("One run of 3 regions", three, "ms", at_most=0.7, beside="the original: 1,200 ms")
    growth = mixing_terms(30) / mixing_terms(3)
    yield Figure(
        "One run of 30 regions, over one of 3",
        thirty / three,
        "×",
        at_most=round(growth),
        beside=f"{thirty:.2g} ms; cells grow 10 times, and mixing terms {growth:.0f} times",
    )
    try:
        yield from agreement()
    except Skip as reason:
        print(f"The comparison with the original is skipped: {reason}.")
    for name in (*LIMITS, "flu_seeds"):
        summary, _ = run_study(f"experiment={name}", "tracking=off")
        yield Figure(f"Search time of {name}", summary["search_seconds"], "s", 10, check=True)
    seeds = summary["metrics"]["seed_error"]
    yield Figure(
        "flu_seeds without noise: largest error of 20 seeds", seeds, "people", 0.01, check=True
    )
    for name, limits in LIMITS.items():
        exact = metrics(f"experiment={name}", "model.noise=none")
        worst = max(exact.get(f"{each}_error", 0) for each in ("beta", "stretch", "ihr"))
        yield Figure(f"{name} without noise: largest error", 100 * worst, "%", 0.1, check=True)
        noisy = pd.DataFrame(metrics(f"experiment={name}", f"seed={seed}") for seed in range(20))
        for key, limit in limits.items():
            errors = 100 * noisy[key]
            usual = f"the median seed: {errors.median():.2g}%"
            yield Figure(
                f"{name} with noise: {NAMES[key]} error", errors.max(), "%", limit, beside=usual
            )
        if "offset_error" in exact:
            wrong = max(exact["offset_error"], noisy["offset_error"].max())
            yield Figure(
                f"{name} with and without noise: offset error", wrong, "days", 0, check=True
            )
    for state, plain in STATES.items():
        found = metrics("experiment=flu_texas", f"model.regions={state}")
        yield Figure(
            f"R² of weekly totals in {state}, 2024–25",
            found["r_squared"],
            at_least=0.9 if state == "Texas" else 0.84,
            beside=f"the original's disease, without a school calendar: {plain}",
        )
        yield Figure(
            f"Mean error in the last 6 weeks in {state}, fitted to the first 20",
            100 * found["hold_out_relative_error"],
            "%",
            beside=f"R² {found['hold_out_r_squared']:.2g}",
        )
