"""Three tasks of the sbibm benchmark (Lueckmann et al. 2021), three observations each.

`smc` is given only a budget, with and without `adjust=linear`. Its posterior is resampled by its
weights, with replacement, to 2,000 draws, and a classifier tries to tell those from 2,000 exact
ones (C2ST): 0.5 means that it cannot, 1 that it always can. The published scores use 10,000
draws a side, which can raise a score by 0.03.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import calib
from benchmarks.harness import Figure, reference
from calib.arrays import Floats

_DRAWS = 2000


def _two_moons(theta: Floats, rng: np.random.Generator) -> Floats:
    angle = rng.uniform(-np.pi / 2, np.pi / 2, len(theta))
    radius = rng.normal(0.1, 0.01, len(theta))
    first = radius * np.cos(angle) + 0.25 - np.abs(theta.sum(axis=1)) / np.sqrt(2)
    second = radius * np.sin(angle) + (theta[:, 1] - theta[:, 0]) / np.sqrt(2)
    return np.column_stack([first, second])


def _gaussian_mixture(theta: Floats, rng: np.random.Generator) -> Floats:
    return rng.normal(theta, rng.choice([1.0, 0.1], (len(theta), 1)))


def _gaussian_linear(theta: Floats, rng: np.random.Generator) -> Floats:
    return rng.normal(theta, np.sqrt(0.1))


@dataclass(frozen=True)
class Task:
    simulate: Callable[[Floats, np.random.Generator], Floats]
    prior: Any
    dimension: int
    published: dict[int, tuple[float, float]]
    """By budget: SMC-ABC, and the best of six neural methods."""


TASKS = {
    "two_moons": Task(_two_moons, (-1, 1), 2, {10_000: (0.707, 0.537), 100_000: (0.653, 0.512)}),
    "gaussian_mixture": Task(
        _gaussian_mixture, (-10, 10), 2, {10_000: (0.710, 0.545), 100_000: (0.671, 0.527)}
    ),
    "gaussian_linear": Task(
        _gaussian_linear,
        stats.norm(0, np.sqrt(0.1)),
        10,
        {10_000: (0.813, 0.534), 100_000: (0.736, 0.505)},
    ),
}


def fit(name: str, observation: int, **settings: Any) -> calib.Result:
    task = TASKS[name]
    observed = pd.read_csv(reference("sbibm") / name / f"observation_{observation}.csv").iloc[0]
    names = [f"parameter_{each + 1}" for each in range(task.dimension)]

    def model(params: dict[str, Floats], rng: np.random.Generator) -> dict[str, Floats]:
        outputs = task.simulate(np.column_stack([params[each] for each in names]), rng)
        return dict(zip(observed.index, outputs.T, strict=True))

    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return calib.calibrate(
            calib.Function(model, vectorized=True),
            dict.fromkeys(names, task.prior),
            observed.to_dict(),
            workers=0,
            **settings,
        )


def exact_draws(name: str, observation: int) -> Floats:
    path = reference("sbibm") / name / f"reference_posterior_{observation}.csv.gz"
    return np.asarray(pd.read_csv(path), dtype=float)


def resampled(result: calib.Result, seed: int = 0) -> Floats:
    assert result.posterior is not None
    drawn = result.posterior.sample(_DRAWS, replace=True, weights="weight", random_state=seed)
    return np.asarray(drawn.drop(columns="weight"), dtype=float)


def c2st(exact: Floats, draws: Floats) -> float:
    """The classifier two-sample test, as sbibm defines it."""
    from sklearn.model_selection import KFold, cross_val_score
    from sklearn.neural_network import MLPClassifier

    both = (np.vstack([exact, draws]) - exact.mean(axis=0)) / exact.std(axis=0, ddof=1)
    labels = np.repeat([0, 1], [len(exact), len(draws)])
    classifier = MLPClassifier((10 * exact.shape[1],) * 2, max_iter=10_000, random_state=1)
    folds = KFold(5, shuffle=True, random_state=1)
    return float(cross_val_score(classifier, both, labels, cv=folds).mean())


def _score(name: str, observation: int, budget: int, adjust: str) -> float:
    result = fit(name, observation, strategy="smc", budget=budget, adjust=adjust, seed=observation)
    return c2st(exact_draws(name, observation), resampled(result))


def measure() -> Iterator[Figure]:
    from joblib import Parallel, delayed

    reference("sbibm")
    with Parallel(n_jobs=-1) as parallel:
        for name, task in TASKS.items():
            cases = [(size, how) for size in (100_000, 10_000) for how in ("linear", "none")]
            scores = parallel(delayed(_score)(name, k, *case) for case in cases for k in (1, 2, 3))
            for (budget, adjust), three in zip(cases, np.reshape(scores, (-1, 3)), strict=True):
                smc, neural = task.published[budget]
                yield Figure(
                    f"{name}, {budget:,} simulations, adjust={adjust}",
                    float(three.mean()),
                    "C2ST",
                    at_most=0.56 if (budget, adjust) == (100_000, "linear") else None,
                    beside=f"published SMC-ABC {smc:.3f}; best neural {neural:.3f}",
                )
