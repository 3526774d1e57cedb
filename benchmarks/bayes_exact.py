"""`bayes` on problems with known answers, with nothing set but a budget of 10,000 runs.

Each figure is the worst over seeds 1 to 5, and over the parameters. A study that does not converge
counts as infinitely wrong. Sick-Sicker (its Python model) and the boarding school are the shipped
experiments, and their answers are by quadrature, to two or three digits. The
linear model has 30 parameters with standard normal priors, and 45 targets that each depend on all
of them. The 30 probabilities have uniform priors and binomial targets, and so beta posteriors. The
two modes are normal, in five dimensions, with sds of 0.3 and 0.2 in uniform priors of width 10.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

import calib
from benchmarks.harness import ROOT, Figure, run_words
from calib.arrays import Floats
from calib.stats.weighted import weighted_mean, weighted_sd

_SEEDS = range(1, 6)
_BUDGET = 10_000


@dataclass(frozen=True)
class Case:
    fit: Callable[..., calib.Result]
    """Takes `seed` and `budget`."""
    means: Any
    sds: Any
    log_evidence: float

    def errors(self, result: calib.Result) -> tuple[float, float, float]:
        """Of the means, in sds; of the sds, in percent; and of the log evidence."""
        if not result.summary["converged"]:
            return np.inf, np.inf, np.inf
        points, weights = draws_of(result)
        return (
            np.abs((weighted_mean(points, weights) - self.means) / self.sds).max(),
            100 * np.abs(weighted_sd(points, weights) / self.sds - 1).max(),
            abs(result.summary["metrics"]["log_evidence"] - self.log_evidence),
        )


def draws_of(result: calib.Result) -> tuple[Floats, Floats]:
    assert result.posterior is not None
    points = result.posterior.drop(columns=["weight", "evaluation"], errors="ignore")
    return points.to_numpy(dtype=float), result.posterior["weight"].to_numpy()


def fit(model: Callable[[Floats], Floats], priors: Any, targets: Any, **given: Any) -> calib.Result:
    function = calib.Function(model, matrix=True, noisy=False)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return calib.calibrate(function, priors, targets, strategy="bayes", workers=0, **given)


def fit_density(log_likelihood: Callable[[Floats], Floats], priors: Any, **given: Any) -> Any:
    """With a likelihood of the user's own, which gives `bayes` no residuals to learn from."""
    return fit(
        lambda points: log_likelihood(points)[:, None],
        priors,
        {"log_likelihood": 0.0},
        likelihood=lambda simulated, observed, params: simulated["log_likelihood"],
        **given,
    )


def _shipped(*words: str, seed: int, budget: int) -> Any:
    return run_words(*words, "strategy=bayes", "backend.workers=0", f"{seed=}", f"{budget=}")


SICK_SICKER = Case(
    partial(
        _shipped,
        "experiment=sick_sicker",
        f"model.function={ROOT}/experiments/sick_sicker/model.py:simulate",
    ),
    [0.0769, 3.55, 12.22],
    [0.0040, 0.61, 1.10],
    168.55,
)
BOARDING_SCHOOL = Case(
    partial(_shipped, "experiment=boarding_school"),
    [3.53, 1.50, 0.4913],
    [0.58, 0.70, 0.0125],
    -71.69,
)


def linear(size: int) -> Case:
    rng, rows, error = np.random.default_rng(0), 3 * size // 2, 0.5
    design = rng.normal(size=(rows, size)) * rng.lognormal(0, 0.7, size)
    observed = rng.normal(design @ rng.normal(size=size), error)
    covariance = np.linalg.inv(np.eye(size) + design.T @ design / error**2)
    marginal = stats.multivariate_normal(cov=design @ design.T + error**2 * np.eye(rows))
    return Case(
        partial(
            fit,
            lambda points: points @ design.T,
            {f"x{each}": stats.norm() for each in range(size)},
            {"y": {"value": observed.tolist(), "se": error}},
        ),
        covariance @ design.T @ observed / error**2,
        np.sqrt(np.diag(covariance)),
        marginal.logpdf(observed),
    )


def probabilities(size: int) -> Case:
    counts = np.random.default_rng(0).binomial(200, np.linspace(0.02, 0.6, size))
    targets = {"y": {"value": counts.tolist(), "n": 200, "likelihood": "binomial"}}
    exact, priors = stats.beta(1 + counts, 201 - counts), {"p": {"low": 0, "high": 1, "size": size}}
    study = partial(fit, lambda points: points, priors, targets)
    return Case(study, exact.mean(), exact.std(), -size * np.log(201))


def two_modes(size: int) -> Case:
    """The lesser mode is where the parameters are positive."""
    masses, centres, sds = np.array([[0.95, 0.05], [-2, 2.5], [0.3, 0.2]])

    def log_likelihood(points: Floats) -> Floats:
        each = stats.norm.logpdf(points[:, :, None], centres, sds).sum(axis=1)
        return np.asarray(np.logaddexp.reduce(np.log(masses) + each, axis=1))

    mean = masses @ centres
    study = partial(fit_density, log_likelihood, {"x": {"low": -5, "high": 5, "size": size}})
    return Case(study, mean, np.sqrt(masses @ (sds**2 + centres**2) - mean**2), -size * np.log(10))


def lesser_mass(result: calib.Result) -> float:
    points, weights = draws_of(result)
    return float(weights @ (points.sum(axis=1) > 0))


def measure() -> Iterator[Figure]:
    cases = {
        "Sick-Sicker": SICK_SICKER,
        "Boarding school": BOARDING_SCHOOL,
        "30 linear parameters": linear(30),
        "30 probabilities": probabilities(30),
        "Two modes": (modes := two_modes(5)),
    }
    for name, case in cases.items():
        results = [case.fit(seed=seed, budget=_BUDGET) for seed in _SEEDS]
        mean, sd, evidence = np.max([case.errors(each) for each in results], axis=0)
        fewest = min(each.summary["metrics"]["effective_draws"] for each in results)
        beside = f"at least {fewest:,.0f} effective draws"
        yield Figure(f"{name}: error of a mean", mean, "sd", at_most=0.1, beside=beside)
        yield Figure(f"{name}: error of an sd", sd, "%", at_most=5)
        beside = f"exact {case.log_evidence:.2f}"
        yield Figure(f"{name}: error of the log evidence", evidence, at_most=0.2, beside=beside)
        if case is modes:
            worst = max(map(lesser_mass, results), key=lambda mass: abs(mass - 0.05))
            yield Figure(f"{name}: the lesser mass", worst, "", 0.06, 0.04, "exact 0.05")
