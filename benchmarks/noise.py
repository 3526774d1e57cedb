"""Whether a noisy model's posterior has the meaning that the study states, at any budget.

Each row has studies of 100, 300, 1,000, 3,000 and 10,000 runs, under the default strategy and under
`bayes`; `emulator` has the first three budgets. Each study has a seed of its own. A posterior is
right if its means are within 0.5 sd of the exact ones, which are by quadrature, and its sds within
25%. The figure counts those that are wrong while converged.

The shift has one parameter, and normal noise of 3.3 times its target's error. The cohort has two
parameters, and the prevalence at ten ages among 200 people, whose noise is about 1.6 times the
errors. The skewed model has lognormal noise of about five times its error.
"""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy import stats

import calib
from benchmarks.bayes_exact import draws_of
from benchmarks.harness import Figure
from calib.arrays import Floats
from calib.problem.problem import Noise
from calib.stats.weighted import normalised, weighted_mean, weighted_sd

_BUDGETS = (100, 300, 1000, 3000, 10_000)
_MOST_FOR_EMULATOR = 1000
_MEANINGS: tuple[Noise, ...] = ("sampling", "real")


@dataclass(frozen=True)
class NoisyModel:
    """Outputs that are independent draws from `distribution(points)`, observed with an error."""

    distribution: Callable[[Floats], Any]
    priors: dict[str, tuple[float, float]]
    observed: list[float]
    error: float

    def fit(self, **settings: Any) -> calib.Result:
        def model(points: Floats, rng: np.random.Generator) -> Floats:
            return np.asarray(self.distribution(points).rvs(random_state=rng), dtype=float).reshape(
                len(points), -1
            )

        targets = {"y": {"value": self.observed, "se": self.error}}
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            function = calib.Function(model, matrix=True)
            return calib.calibrate(function, self.priors, targets, workers=0, **settings)

    def exact(self, noise: Noise) -> tuple[Floats, Floats]:
        """The posterior's means and standard deviations."""
        size = round(6400 ** (1 / len(self.priors)))
        axes = [np.linspace(*each, size + 2)[1:-1] for each in self.priors.values()]
        grid = np.array(list(product(*axes)))
        outputs, levels = self.distribution(grid), (np.arange(200) + 0.5) / 200
        runs = [outputs.mean()] if noise == "sampling" else [outputs.ppf(each) for each in levels]
        densities = np.mean([stats.norm.pdf(self.observed, each, self.error) for each in runs], 0)
        weights = normalised(np.log(densities + 1e-300).sum(axis=1))
        return weighted_mean(grid, weights), weighted_sd(grid, weights)


def _ill(points: Floats) -> Floats:
    return np.asarray(points[:, :1] * (1 - np.exp(-points[:, 1:] * np.arange(1, 11))))


MODELS = {
    "Shift": NoisyModel(stats.norm, {"a": (-5, 5)}, [1.0], 0.3),
    "Cohort": NoisyModel(
        lambda points: stats.binom(200, _ill(points)),
        {"top": (0.2, 0.7), "rate": (0.05, 0.8)},
        (200 * _ill(np.array([[0.4, 0.3]]))[0]).tolist(),
        4.0,
    ),
    "Skewed": NoisyModel(
        lambda points: stats.lognorm(0.5, scale=np.exp(points)), {"x": (-2, 3)}, [2.5], 0.25
    ),
}


def verdict(result: calib.Result, means: Floats, sds: Floats) -> str:
    if not result.summary["converged"]:
        return "not converged"
    points, weights = draws_of(result)
    shift = np.abs((weighted_mean(points, weights) - means) / sds).max()
    stretch = np.abs(weighted_sd(points, weights) / sds - 1).max()
    return "right" if shift <= 0.5 and stretch <= 0.25 else "wrong"


def measure() -> Iterator[Figure]:
    for (name, model), noise in product(MODELS.items(), _MEANINGS):
        exact, counts = model.exact(noise), Counter[str]()
        for seed, (strategy, budget) in enumerate(product((None, "bayes", "emulator"), _BUDGETS)):
            if strategy != "emulator" or budget <= _MOST_FOR_EMULATOR:
                result = model.fit(strategy=strategy, noise=noise, budget=budget, seed=seed)
                counts[verdict(result, *exact)] += 1
        beside = f"{counts['right']} right, and {counts['not converged']} not converged"
        yield Figure(
            f"{name}, noise={noise}",
            counts["wrong"],
            f"of {counts.total()}",
            at_most=0,
            beside=beside,
        )
