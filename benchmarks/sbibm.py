"""Three tasks of the sbibm benchmark (Lueckmann et al. 2021), three observations each.

`smc` is given only a budget, with and without `adjust=linear`. Its posterior is resampled by its
weights, with replacement, to 2,000 draws, and a classifier tries to tell those from 2,000 exact
ones (C2ST): 0.5 means that it cannot, 1 that it always can. The published scores use 10,000
draws a side, which can raise a score by 0.03.
"""

import hashlib
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numba
import numpy as np
import pandas as pd
from scipy import special, stats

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


@numba.njit
def infected(contact: float, recovery: float) -> Floats:
    """By Runge and Kutta's method, in steps of half a day and in logarithms."""

    def slope(well: float, ill: float) -> tuple[float, float]:
        return -contact * np.exp(min(ill, 0)), contact * np.exp(min(well, 0)) - recovery

    well, ill, shares = np.log(1 - 1e-6), np.log(1e-6), np.empty(10)
    for step in range(9 * 34 + 1):
        if step % 34 == 0:
            shares[step // 34] = np.exp(min(ill, 0))
        first = slope(well, ill)
        second = slope(well + first[0] / 4, ill + first[1] / 4)
        third = slope(well + second[0] / 4, ill + second[1] / 4)
        fourth = slope(well + third[0] / 2, ill + third[1] / 2)
        well += (first[0] + 2 * second[0] + 2 * third[0] + fourth[0]) / 12
        ill += (first[1] + 2 * second[1] + 2 * third[1] + fourth[1]) / 12
    return shares


def _sir(theta: Floats, rng: np.random.Generator) -> Floats:
    return np.asarray(rng.binomial(1000, [infected(*each) for each in theta]), dtype=float)


def _slcp(theta: Floats, rng: np.random.Generator) -> Floats:
    across, up = np.sqrt(theta[:, 2:4].T ** 4 + 1e-6)
    correlation = np.tanh(theta[:, 4]) * np.square(theta[:, 2] * theta[:, 3]) / (across * up)
    one, two = rng.standard_normal((2, 4, len(theta)))
    two = correlation * one + np.sqrt(1 - correlation**2) * two
    return np.stack([theta[:, 0] + across * one, theta[:, 1] + up * two]).T.reshape(-1, 8)


_STIMULUS = np.random.RandomState(42).randn(100)
_DESIGN = np.column_stack([np.ones(100), *(np.pad(_STIMULUS, (k, 0))[:100] for k in range(9))])
_ROUGHNESS = np.linalg.matrix_power(np.eye(9) - np.eye(9, k=-1), 2) + np.diag(
    np.sqrt(np.arange(9) / 9)
)


def _bernoulli_glm(theta: Floats, rng: np.random.Generator) -> Floats:
    spikes = rng.random((len(theta), 100)) < special.expit(theta @ _DESIGN.T)
    return np.asarray(spikes @ _DESIGN)


@dataclass(frozen=True)
class Task:
    simulate: Callable[[Floats, np.random.Generator], Floats]
    priors: list[Any]
    """One for each parameter, or a joint one for several."""
    published: dict[int, tuple[float, float]] = field(default_factory=dict)
    """By budget: SMC-ABC, and the best of six neural methods."""

    def fit(self, observed: Floats, **settings: Any) -> calib.Result:
        priors = {f"parameter_{place}": prior for place, prior in enumerate(self.priors, 1)}
        targets = {f"data_{place}": float(value) for place, value in enumerate(observed, 1)}

        def model(params: dict[str, Floats], rng: np.random.Generator) -> dict[str, Floats]:
            outputs = self.simulate(np.column_stack([params[each] for each in priors]), rng)
            return dict(zip(targets, outputs.T, strict=True))

        function = calib.Function(model, vectorized=True)
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return calib.calibrate(function, priors, targets, workers=0, **settings)


TASKS = {
    "two_moons": Task(_two_moons, [(-1, 1)] * 2, {10_000: (0.707, 0.537), 100_000: (0.653, 0.512)}),
    "gaussian_mixture": Task(
        _gaussian_mixture, [(-10, 10)] * 2, {10_000: (0.710, 0.545), 100_000: (0.671, 0.527)}
    ),
    "gaussian_linear": Task(
        _gaussian_linear,
        [stats.norm(0, np.sqrt(0.1))] * 10,
        {10_000: (0.813, 0.534), 100_000: (0.736, 0.505)},
    ),
    "sir": Task(_sir, [stats.lognorm(0.5, scale=0.4), stats.lognorm(0.2, scale=0.125)]),
    "slcp": Task(_slcp, [(-3, 3)] * 5),
    "bernoulli_glm": Task(
        _bernoulli_glm,
        [
            stats.norm(0, np.sqrt(2)),
            stats.multivariate_normal(np.zeros(9), np.linalg.inv(_ROUGHNESS.T @ _ROUGHNESS)),
        ],
    ),
}


def fit(name: str, observation: int, **settings: Any) -> calib.Result:
    return TASKS[name].fit(observed_data(name, observation), **settings)


def observed_data(name: str, observation: int) -> Floats:
    path = reference("sbibm") / name / f"observation_{observation}.csv"
    return np.asarray(pd.read_csv(path).iloc[0], dtype=float)


def exact_draws(name: str, observation: int) -> Floats:
    path = reference("sbibm") / name / f"reference_posterior_{observation}.csv.gz"
    return np.asarray(pd.read_csv(path), dtype=float)


def resampled(result: calib.Result, seed: int = 0) -> Floats:
    assert result.posterior is not None
    drawn = result.posterior.sample(_DRAWS, replace=True, weights="weight", random_state=seed)
    return np.asarray(drawn.drop(columns=["weight", "evaluation"], errors="ignore"), dtype=float)


def c2st(exact: Floats, draws: Floats) -> float:
    """The classifier two-sample test, as sbibm defines it."""
    return float(np.mean(list(c2st_folds(exact, draws))))


def c2st_folds(exact: Floats, draws: Floats) -> Iterator[float]:
    """Each fold's accuracy. As they are slow, $C2ST_CACHE may name a folder to keep them in."""
    from sklearn.model_selection import KFold
    from sklearn.neural_network import MLPClassifier

    both = (np.vstack([exact, draws]) - exact.mean(axis=0)) / exact.std(axis=0, ddof=1)
    labels = np.repeat([0, 1], [len(exact), len(draws)])
    classifier = MLPClassifier((10 * exact.shape[1],) * 2, max_iter=10_000, random_state=1)
    folder, key = os.environ.get("C2ST_CACHE"), hashlib.sha256(both.tobytes()).hexdigest()
    for fold, (train, test) in enumerate(KFold(5, shuffle=True, random_state=1).split(both)):
        path = Path(folder, f"{key}-{fold}") if folder else None
        if path and path.exists():
            yield float(path.read_text())
            continue
        score = float(classifier.fit(both[train], labels[train]).score(both[test], labels[test]))
        if path:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(repr(score))
        yield score


def _score(name: str, observation: int, budget: int, adjust: str) -> float:
    result = fit(name, observation, strategy="smc", budget=budget, adjust=adjust, seed=observation)
    return c2st(exact_draws(name, observation), resampled(result))


def measure() -> Iterator[Figure]:
    from joblib import Parallel, delayed

    reference("sbibm")
    with Parallel(n_jobs=-1) as parallel:
        for name, task in TASKS.items():
            if not task.published:
                continue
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
