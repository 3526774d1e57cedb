"""Problems with a second mode that holds a tenth of the mass or more, and that is easy to miss."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numba
import numpy as np
from scipy import stats

import calib
from benchmarks.bayes_exact import draws_of
from calib.arrays import Bools, Floats


@dataclass(frozen=True)
class Multimodal:
    model: Callable[[Floats], Floats]
    priors: dict[str, Any]
    targets: dict[str, Any]
    likelihood: Any
    in_mode: Callable[[Floats], Bools]
    """Which points belong to the mode that is easy to miss."""
    mass: float

    def fit(self, **settings: Any) -> calib.Result:
        function = calib.Function(self.model, matrix=True, noisy=False)
        settings = {"likelihood": self.likelihood, "workers": 0} | settings
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return calib.calibrate(function, self.priors, self.targets, **settings)

    def mass_in(self, result: calib.Result) -> float:
        points, weights = draws_of(result)
        return float(weights @ self.in_mode(points))


def _of_density(log_parts: Callable[[Floats], Floats], size: int) -> Multimodal:
    """A user's own log-likelihood, which is 0.9 of one density and 0.1 of another."""

    def weighted(points: Floats) -> Floats:
        return np.asarray(log_parts(points).reshape(2, -1) + np.log([[0.9], [0.1]]))

    return Multimodal(
        lambda points: np.logaddexp(*weighted(points))[:, None],
        {"x": {"low": -5, "high": 5, "size": size}},
        {"log_likelihood": 0.0},
        lambda simulated, observed, params: simulated["log_likelihood"],
        lambda points: np.asarray(weighted(points).argmax(axis=0) == 1),
        0.1,
    )


def _oblique(size: int, seed: int, least: float, most: float) -> Floats:
    """A covariance matrix whose standard deviations span a range, along random axes."""
    axes = stats.ortho_group.rvs(size, random_state=seed)
    return np.asarray(axes * np.geomspace(least, most, size) ** 2 @ axes.T)


def normal_pair(size: int, narrowing: float) -> Multimodal:
    """Two oblique normal modes. The lesser is narrower, and farther from the prior's centre."""
    signs = np.resize([1.0, -1.0, 1.0], size)
    parts = (
        stats.multivariate_normal(-0.5 * signs, _oblique(size, 1, 0.05, 0.25)),
        stats.multivariate_normal(2.5 * signs, narrowing**2 * _oblique(size, 2, 0.05, 0.25)),
    )
    return _of_density(lambda points: np.array([each.logpdf(points) for each in parts]), size)


def spike(size: int, narrowing: float) -> Multimodal:
    """Two Student modes, of which the lesser is far thinner."""
    signs = np.resize([1.0, -1.0, 1.0], size)
    parts = (
        stats.multivariate_t(-0.5 * signs, _oblique(size, 1, 0.1, 0.3), df=12),
        stats.multivariate_t(2.5 * signs, narrowing**2 * _oblique(size, 2, 0.1, 0.3), df=4),
    )
    return _of_density(lambda points: np.array([each.logpdf(points) for each in parts]), size)


def folded(size: int) -> Multimodal:
    """Outputs that bend, and that give the data again beyond a fold in an oblique direction.

    The far side is nine times as steep, and so holds a tenth of the mass.
    """
    axes, edge = stats.ortho_group.rvs(size, random_state=3), 0.9
    mixing = np.random.default_rng(4).normal(size=(2 * size, size))

    def model(points: Floats) -> Floats:
        along = points @ axes
        along[:, 0] = np.maximum(edge - along[:, 0], 9 * (along[:, 0] - edge))
        sums = along @ mixing.T / np.sqrt(size)
        return np.asarray(sums + np.sin(sums) / 2)

    truth = np.append(edge - 2.0, np.resize([0.5, -0.8], size - 1))[None] @ axes.T
    odds = stats.norm.pdf(edge + 2 / 9) / 9 / stats.norm.pdf(edge - 2)
    return Multimodal(
        model,
        {f"x{each}": stats.norm() for each in range(size)},
        {"y": {"value": model(truth)[0].tolist(), "se": 0.01}},
        None,
        lambda points: np.asarray(points @ axes[:, 0] > edge),
        odds / (1 + odds),
    )


def exponentials(size: int) -> Multimodal:
    """A user's own log-likelihood for exponentials of the parameters, which is dear to climb.

    Beyond a fold the first parameter counts nine times over, which leaves that side a tenth.
    """
    mixing, edge = np.random.default_rng(0).normal(size=(2 * size, size)) / np.sqrt(size), 3.3

    def ratios(points: Floats) -> Floats:
        along = points.copy()
        along[:, 0] = np.minimum(points[:, 0], edge - 9 * (points[:, 0] - edge))
        return np.asarray(np.exp(0.6 * (along - 1) @ mixing.T))

    return Multimodal(
        lambda points: -0.5 * np.square((ratios(points) - 1) / 0.02).sum(axis=1, keepdims=True),
        {"x": {"low": -5, "high": 5, "size": size}},
        {"log_likelihood": 0.0},
        lambda simulated, observed, params: simulated["log_likelihood"],
        lambda points: np.asarray(points[:, 0] > edge),
        0.1,
    )


_WUHAN = (1905, 2261, 2639, 3215, 4109, 5142, 6384, 8351, 10117, 11618, 13603, 14982, 16902)
_WUHAN += (18454, 19558)
"""Confirmed cases by day, as in the PEtab problem Zhao_QuantBiol2020 (Zhao and Chen 2020)."""


def _confirmed_cases(points: Floats) -> Floats:
    """The SUQC model by the midpoint rule, with the susceptible as a logarithm."""
    people, cases = 9.01e6, np.full((len(points), len(_WUHAN)), 2000.0)
    for row in range(len(points)):
        reproduction, isolation, confirmation = points[row, :3]
        steps = 10 + int(12 * reproduction * isolation)
        well, free, held, total, length = 1.0, 15270.0, 0.0, 2000.0, 1 / steps
        for step in range(1, steps * (len(_WUHAN) - 1) + 1):
            spread = reproduction * isolation
            half_well = well - length / 2 * spread * well * free / people
            half_free = free + length / 2 * (spread * well - isolation) * free
            half_held = held + length / 2 * (isolation * free - confirmation * held)
            well -= length * spread * half_well * half_free / people
            free += length * (spread * half_well - isolation) * half_free
            held += length * (isolation * half_free - confirmation * half_held)
            total += length * confirmation * half_held
            if step % steps == 0:
                cases[row, step // steps] = total
    return cases


@cache
def covid() -> Multimodal:
    """Nearly nine tenths of the mass is in a thin mode, at a reproduction number near 16."""
    ranges = {"reproduction": (1e-3, 100), "isolation": (1e-8, 1), "confirmation": (1e-8, 1)}
    priors = {name: {"low": low, "high": high, "log": True} for name, (low, high) in ranges.items()}
    return Multimodal(
        numba.njit(_confirmed_cases),
        priors | {"sd": stats.lognorm(1, scale=200)},
        {"cases": {"value": list(_WUHAN), "se": "sd"}},
        "normal",
        lambda points: points[:, 0] > 1,
        0.89,
    )
