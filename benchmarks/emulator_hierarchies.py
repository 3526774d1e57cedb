"""`emulator` on priors that name parameters, and on parameters that the model does not read.

Each figure is the worst over seeds 1 to 3, and over the parameters, with no setting but the
strategy. A study that does not converge counts as infinitely wrong. The answers are by quadrature,
and scales are compared as logarithms. In the hierarchy and the walk, each rate gives two outputs
that saturate. Eight schools has the data of Rubin (1981), and a half-Cauchy prior on its scale. The
decay curve has 3 parameters, and is given others that it ignores.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

import calib
from benchmarks.harness import Figure
from benchmarks.slow_models import Study, exact
from calib.arrays import Floats

_SEEDS = (1, 2, 3)


@dataclass(frozen=True, eq=False)
class Solved:
    """A study whose first parameter is a scale, with its exact posterior means and sds."""

    study: Study
    means: Floats
    sds: Floats

    def errors(self, points: Floats) -> tuple[float, float]:
        """The largest error of a mean, in sds, and that of an sd, in percent."""
        points = np.column_stack([np.log(points[:, 0]), points[:, 1:]])
        means, sds = points.mean(axis=0), points.std(axis=0)
        return (np.abs(means - self.means) / self.sds).max(), 100 * np.abs(sds / self.sds - 1).max()


def draws_of(result: calib.Result) -> Floats:
    assert result.posterior is not None
    return result.posterior.drop(columns=["weight", "evaluation"], errors="ignore").to_numpy(float)


def _moments(values: list[Floats], chances: list[Floats]) -> tuple[Floats, Floats]:
    means = np.array([np.average(v, weights=c) for v, c in zip(values, chances, strict=True)])
    squares = [np.average(v**2, weights=c) for v, c in zip(values, chances, strict=True)]
    return means, np.sqrt(squares - means**2)


def _scales(prior: Any) -> tuple[Floats, Floats]:
    """A grid that is even in a scale's logarithm, and the prior's mass at each place."""
    scales = np.geomspace(*prior.ppf([1e-4, 0.9995]), 70)
    return scales, prior.pdf(scales) * scales


def _normal_steps(centres: Floats, grid: Floats, scale: float) -> Floats:
    """The chance of each place on a grid, from each centre. Axes: centre, place."""
    half = (grid[1] - grid[0]) / 2
    return np.diff(stats.norm.cdf(np.append(grid - half, grid[-1] + half), centres[:, None], scale))


def _pooled(grid: Floats, likelihoods: Floats, centre: Any, scale: Any) -> tuple[Floats, Floats]:
    """The moments of a normal hierarchy. `likelihoods` has the axes (place on the grid, group)."""
    scales, masses = _scales(scale)
    joint, members = [], np.zeros(likelihoods.shape)
    for each, mass in zip(scales, masses, strict=True):
        steps = _normal_steps(grid, grid, each)
        groups = steps @ likelihoods + 1e-300
        joint.append(mass * centre.pdf(grid) * groups.prod(axis=1))
        members += likelihoods * (steps.T @ (joint[-1][:, None] / groups))
    values = [np.log(scales), *[grid] * (1 + members.shape[1])]
    return _moments(values, [np.sum(joint, axis=1), np.sum(joint, axis=0), *members.T])


def eight_schools() -> Solved:
    effects, errors = [28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]
    priors = {
        "tau": {"prior": "halfcauchy(scale=5)"},
        "mu": {"prior": "norm(0, 5)"},
        "theta": {"prior": "norm(mu, tau)", "size": 8},
    }
    study = Study(exact(lambda p: p[:, 2:]), priors, {"y": {"value": effects, "se": errors}})
    grid = np.linspace(-60, 80, 400)
    likelihoods = stats.norm.pdf(grid[:, None], effects, errors)
    return Solved(study, *_pooled(grid, likelihoods, stats.norm(0, 5), stats.halfcauchy(0, 5)))


def _saturating(logs: Floats) -> Floats:
    """Two outputs for each log rate. The last axis holds them."""
    return np.stack([1 - np.exp(-np.exp(logs)), np.exp(logs) / (3 + np.exp(logs))], axis=-1)


def _observed(truth: Floats, error: float, grid: Floats) -> tuple[dict[str, Any], Floats]:
    """Targets around these log rates, and each one's likelihood on the grid."""
    data = np.random.default_rng(1).normal(_saturating(truth), error)
    likelihoods = np.exp(-0.5 * np.square((_saturating(grid)[:, None] - data) / error).sum(axis=2))
    return {"y": {"value": data.ravel().tolist(), "se": error}}, likelihoods


def hierarchy(groups: int, error: float = 0.03) -> Solved:
    priors = {
        "spread": {"prior": "halfnorm(scale=0.5)"},
        "centre": {"prior": "norm(0, 0.5)"},
        "rate": {"prior": "norm(centre, spread)", "size": groups},
    }
    grid = np.linspace(-3, 3, 600)
    targets, likelihoods = _observed(np.random.default_rng(0).normal(0, 0.3, groups), error, grid)
    study = Study(exact(lambda p: _saturating(p[:, 2:]).reshape(len(p), -1)), priors, targets)
    return Solved(study, *_pooled(grid, likelihoods, stats.norm(0, 0.5), stats.halfnorm(0, 0.5)))


def walk(steps: int, error: float = 0.03) -> Solved:
    """Its answer is by the forward-backward algorithm, for each size of step."""
    priors = {
        "step": {"prior": "halfnorm(scale=0.3)"},
        "rate": {"prior": "norm(0, 0.5)", "size": steps, "walk": "step"},
    }
    grid, (scales, masses) = np.linspace(-3, 3, 600), _scales(stats.halfnorm(0, 0.3))
    targets, likelihoods = _observed(0.5 * np.sin(np.arange(steps) / 2), error, grid)
    joint = []
    for scale, mass in zip(scales, masses, strict=True):
        moves = _normal_steps(grid, grid, scale)
        forward, backward = [stats.norm.pdf(grid, 0, 0.5) * likelihoods[:, 0]], [np.ones(len(grid))]
        for step in range(1, steps):
            forward.append(forward[-1] @ moves * likelihoods[:, step])
            backward.insert(0, moves @ (backward[0] * likelihoods[:, -step]))
        joint.append(mass * np.multiply(forward, backward))
    chances = [np.sum(joint, axis=2)[:, 0], *np.sum(joint, axis=0)]
    study = Study(exact(lambda p: _saturating(p[:, 1:]).reshape(len(p), -1)), priors, targets)
    return Solved(study, *_moments([np.log(scales), *[grid] * steps], chances))


def _decay(points: Floats) -> Floats:
    times = np.arange(0, 10, 1.5)
    return points[:, :1] * np.exp(-points[:, 1:2] * times) + points[:, 2:3] * times / (3 + times)


def decay(ignored: int) -> Study:
    priors = {"peak": (1, 50), "waning": (0.05, 2), "level": (0, 10)}
    targets = {"y": {"value": _decay(np.array([[20, 0.4, 3]]))[0].tolist(), "se": 0.5}}
    return Study(exact(_decay), priors | {f"u{each}": (0, 1) for each in range(ignored)}, targets)


def _fits(study: Study) -> list[calib.Result]:
    return [study.fit("emulator", None, seed) for seed in _SEEDS]


def _most_runs(results: list[calib.Result]) -> int:
    return max(each.summary["evaluations"] for each in results)


def measure() -> Iterator[Figure]:
    cases = {"Eight schools": eight_schools(), "6 groups": hierarchy(6), "A walk of 8": walk(8)}
    for name, case in cases.items():
        results = _fits(case.study)
        errors = [
            case.errors(draws_of(each)) if each.summary["converged"] else (np.inf, np.inf)
            for each in results
        ]
        (mean, sd), beside = np.max(errors, axis=0), f"at most {_most_runs(results)} runs"
        yield Figure(f"{name}: error of a mean", mean, "sd", at_most=0.2, beside=beside)
        yield Figure(f"{name}: error of an sd", sd, "%", at_most=15)
    plain = _most_runs(_fits(decay(0)))
    for ignored in (3, 20):
        runs, beside = _most_runs(_fits(decay(ignored))), f"with none: {plain}"
        yield Figure(f"Decay, {ignored} ignored: runs", runs, at_most=1.5 * plain, beside=beside)
