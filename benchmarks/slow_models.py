"""Problems for the emulators, each with an answer that does not come from one."""

import functools
import importlib.util
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numba
import numpy as np
import pandas as pd

import calib
from benchmarks import sbibm
from benchmarks.harness import ROOT
from calib.arrays import Floats
from calib.stats.resampling import systematic_resample

_DRAWS = 2000
EXPERIMENTS = ROOT / "experiments"


@dataclass(frozen=True, eq=False)
class Study:
    model: Any
    priors: Any
    targets: Any
    more: dict[str, Any] = field(default_factory=dict)

    def fit(self, strategy: str, budget: int | None, seed: int = 0, **given: Any) -> calib.Result:
        given = {"strategy": strategy, "budget": budget, "seed": seed, **self.more, **given}
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return calib.calibrate(self.model, self.priors, self.targets, workers=0, **given)


def draws_of(result: calib.Result) -> Floats:
    """2,000 draws of equal weight."""
    assert result.posterior is not None
    rng = np.random.default_rng(0)
    rows = systematic_resample(result.posterior["weight"].to_numpy(), _DRAWS, rng)
    return rng.permutation(
        result.posterior.drop(columns=["weight", "evaluation"], errors="ignore").to_numpy(
            dtype=float
        )[rows]
    )


def exact(function: Callable[[Floats], Floats]) -> calib.Function:
    return calib.Function(function, matrix=True, noisy=False)


@functools.cache
def _shipped(name: str) -> Any:
    found = importlib.util.spec_from_file_location(name, EXPERIMENTS / name / "model.py")
    assert found and found.loader
    found.loader.exec_module(module := importlib.util.module_from_spec(found))
    return module


def sir(observation: int) -> Study:
    counts = sbibm.observed_data("sir", observation).tolist()
    return Study(
        exact(lambda points: np.array([sbibm.infected(*each) for each in points])),
        dict(zip(("beta", "gamma"), sbibm.TASKS["sir"].priors, strict=True)),
        {"ill": {"value": counts, "n": 1000, "likelihood": "binomial"}},
    )


def sick_sicker(people: int | None = None) -> Study:
    """The cohort model, or a microsimulation of so many people."""
    module = _shipped("sick_sicker")

    def microsimulation(params: dict[str, float], rng: np.random.Generator) -> pd.DataFrame:
        moves, trace = module.transitions(params), [np.array([people, 0, 0, 0])]
        for _ in range(module.YEARS):
            trace.append(rng.multinomial(trace[-1], moves).sum(axis=0))
        _, sick, sicker, dead = np.transpose(trace[1:]) / people
        prevalence = (sick + sicker) / (1 - dead)
        outputs = {"survival": 1 - dead, "prevalence": prevalence, "share_sick": sick / prevalence}
        return pd.DataFrame({"year": np.arange(1, module.YEARS + 1), **outputs})

    return Study(
        microsimulation if people else calib.Function(module.simulate, noisy=False),
        {"p_sicker": (0.01, 0.5), "hr_sick": (1, 4.5), "hr_sicker": (5, 15)},
        pd.read_csv(EXPERIMENTS / "sick_sicker" / "targets.csv"),
        {"likelihood": "normal"},
    )


def boarding_school() -> Study:
    return Study(
        calib.Function(_shipped("boarding_school").simulate, noisy=False),
        {"beta": (0.5, 8), "sigma": (0.3, 6), "gamma": (0.1, 1.5)},
        EXPERIMENTS / "boarding_school" / "targets.csv",
        {"likelihood": "poisson"},
    )


@numba.njit
def _cycles(rates: Floats) -> Floats:
    """Prey, then predators, every second year for twenty. Runge and Kutta's method, in logs."""
    found = np.empty((len(rates), 2, 10))
    for row, (birth, predation, death, growth) in enumerate(rates):
        prey, hunters, step = np.log(30.0), np.log(4.0), 0.05
        for turn in range(400):
            across = up = total_across = total_up = 0.0
            for lead, weight in ((0.0, 1), (0.5, 2), (0.5, 2), (1.0, 1)):
                across, up = (
                    birth - predation * np.exp(hunters + lead * step * up),
                    growth * np.exp(prey + lead * step * across) - death,
                )
                total_across, total_up = total_across + weight * across, total_up + weight * up
            prey, hunters = prey + step * total_across / 6, hunters + step * total_up / 6
            found[row, :, turn // 40] = np.exp(prey), np.exp(hunters)
    return found.reshape(len(rates), 20)


def predators(data_set: int) -> Study:
    """Lotka and Volterra's cycles. A set that is a whole cycle out of step is a false mode."""
    rng, low, high = np.random.default_rng(data_set), [0.2, 0.005] * 2, [3, 0.15] * 2
    observed = rng.lognormal(np.log(_cycles(rng.uniform(low, high)[None])[0]), 0.1)
    names = "birth", "predation", "death", "growth"
    return Study(
        exact(_cycles),
        dict(zip(names, zip(low, high, strict=True), strict=True)),
        {"animals": {"value": observed.tolist(), "likelihood": "lognormal", "log_sd": 0.1}},
    )


def smooth(size: int, count: int, noisy: bool = False) -> Study:
    """Each output is a rate, a share or a product of saturating terms, in a few parameters."""
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(2, size, count)) * (rng.random((2, size, count)) < 4 / size)

    def model(points: Floats) -> Floats:
        one, two = 0.5 * (points - 1.25) @ loadings
        forms = (
            np.exp(one + 0.3 * two**2),
            1 / (1 + np.exp(-2 * one)),
            (2 + np.tanh(one)) * (3 + two),
        )
        return np.asarray(np.choose(np.arange(count) % 3, forms))

    truth = model(rng.uniform(0.7, 1.8, (1, size)))[0]
    errors = 0.03 * np.abs(truth) + 0.01
    targets = {"y": {"value": rng.normal(truth, errors).tolist(), "se": errors.tolist()}}
    rough = calib.Function(lambda points, rng: rng.normal(model(points), errors), matrix=True)
    return Study(
        rough if noisy else exact(model), {"x": {"low": 0.5, "high": 2, "size": size}}, targets
    )
