"""The dementia model's kernel beside monthly dice in NumPy, and the two examples of Shewmaker et
al. 2022. Each study runs from the command line, and its figures are the worst over the seeds: three
for place of death and two for months in the home. Search time includes the line stage."""

from collections.abc import Iterator

import numpy as np

from benchmarks.harness import Figure, best_time, run_study
from calib.arrays import Floats
from calib.locations import SHIPPED
from calib.models.dementia import Dementia
from calib.models.dementia.cohort import draw_cohort
from calib.models.dementia.microsim import PARAMETERS, UNCALIBRATED, DementiaModel
from calib.problem.model import Batch

# The predictive mean, 5% and 95%, and about three Monte Carlo errors of two samples of 100.
PLACE_OF_DEATH = {
    "rejection": ((0.488, 0.484, 0.492), 0.0015),
    "mcmc": ((0.489, 0.469, 0.505), 0.008),
}
TIME_IN_HOME = {"rejection": 1.09, "mcmc": 0.91, "smc": 0.70}


def _by_monthly_dice(model: DementiaModel, values: Floats) -> Floats:
    """Every trajectory takes each month's step together."""
    rng, (admission, discharge) = np.random.default_rng(0), values.reshape(2, -1)
    cohort = draw_cohort(model.strata, model.size, model.cohort_seed)
    covariates, death = (np.repeat(each, model.repeats, axis=1) for each in cohort)
    entering, leaving = (np.exp(each[0] + covariates @ each[2:]) for each in (admission, discharge))
    into, out_of = (np.diff(np.arange(death.max()) ** each[1]) for each in (admission, discharge))
    stay, months = np.zeros(death.shape, int), np.zeros(death.shape)
    for month in range(1, death.max()):
        inside = stay > 0
        hazard = np.where(inside, leaving * out_of[stay - 1], entering * into[month - 1])
        inside ^= rng.random(death.shape) < -np.expm1(-hazard)
        stay = (stay + 1) * inside
        months += inside & (month < death)
    return np.asarray(months.mean(axis=1))


def _kernel() -> Iterator[Figure]:
    table = SHIPPED / "dementia" / "nursing_home_months.csv"
    model = Dementia(strata=table, repeats=5).load(0).model
    assert isinstance(model, DementiaModel)
    values = dict(zip(PARAMETERS, UNCALIBRATED, strict=True)) | {"intercept": -4.5, "shape": 0.4}
    batch = Batch.of([values] * 500)
    assert abs(model.simulate(batch).mean() - _by_monthly_dice(model, batch.values[0]).mean()) < 0.5
    seconds = best_time(lambda: model.simulate(batch)) / len(batch)
    dice = best_time(lambda: _by_monthly_dice(model, batch.values[0]))
    beside = f"monthly dice in NumPy: {dice * 1e3:.1f} ms"
    yield Figure("One simulation of 12,000 trajectories", seconds * 1e3, "ms", beside=beside)


def _summaries(experiment: str, strategy: str, seeds: int) -> list[dict]:
    words = f"experiment={experiment}", f"strategy={strategy}", "tracking=off"
    return [run_study(*words, f"seed={seed}")[0] for seed in range(seeds)]


def _place_of_death() -> Iterator[Figure]:
    for strategy, (papers, error) in PLACE_OF_DEATH.items():
        runs, name = (
            _summaries("dementia_place_of_death", strategy, 3),
            f"Place of death, {strategy}",
        )
        keys = [f"predictive_{each}" for each in ("mean", "low", "high")]
        found = np.array([[run["metrics"][key] for key in keys] for run in runs])
        yield Figure(
            f"{name}: largest gap from the paper's mean and 90% interval",
            float(np.abs(found - papers).max()),
            at_most=error,
            beside="the paper: {} [{}, {}]".format(*papers),
        )
        seconds = max(run["search_seconds"] for run in runs)
        yield Figure(f"{name}: search", seconds, "s", at_most=2, beside="the paper allowed 3 hours")


def _time_in_home() -> Iterator[Figure]:
    for strategy, most in TIME_IN_HOME.items():
        runs, name = (
            _summaries("dementia_time_in_home", strategy, 2),
            f"Months in the home, {strategy}",
        )
        beside = "all five parameters free" if strategy == "smc" else f"the paper: {most}"
        error = max(run["metrics"]["rmse"] for run in runs)
        yield Figure(f"{name}: RMSE", error, "months", at_most=most, beside=beside)
        seconds = max(run["search_seconds"] for run in runs)
        yield Figure(
            f"{name}: search", seconds, "s", at_most=60, beside="the paper allowed 24 hours"
        )


def measure() -> Iterator[Figure]:
    yield from _kernel()
    yield from _place_of_death()
    yield from _time_in_home()
