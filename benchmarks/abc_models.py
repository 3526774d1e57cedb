"""Small noisy models whose likelihoods are known, so that ABC can be held to the exact posterior.

`theta` has the axes (draw, parameter).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from benchmarks.sbibm import Task
from calib.arrays import Floats

_PRIOR_DRAWS = 1_000_000
_FEWEST_EFFECTIVE = 20_000


@dataclass(frozen=True)
class Model:
    given: Callable[[Floats], Any]
    """The data's distribution: it has scipy's `rvs`, and its `logpdf` or `logpmf`."""
    bounds: list[tuple[float, float]]
    truth: list[float]

    @property
    def task(self) -> Task:
        return Task(lambda theta, rng: 1.0 * self.given(theta).rvs(random_state=rng), self.bounds)

    def observed(self, seed: int) -> Floats:
        """The first data set that is not all zeros."""
        drawn = self.task.simulate(np.array([self.truth] * 20), np.random.default_rng(seed))
        return np.asarray(drawn[drawn.any(axis=1).argmax()])

    def exact_draws(self, observed: Floats, count: int) -> Floats:
        """By importance sampling from a box, which closes in on the posterior."""
        rng, (low, high) = np.random.default_rng(0), np.transpose(self.bounds)
        kept: list[tuple[Floats, Floats]] = []
        while True:
            theta = rng.uniform(low, high, (_PRIOR_DRAWS, len(low)))
            data = self.given(theta)
            density = data.logpmf if hasattr(data, "logpmf") else data.logpdf
            logs = density(observed).sum(axis=1)
            near = logs > logs.max() - 20
            least, most = theta[near].min(axis=0), theta[near].max(axis=0)
            least, most = np.clip([1.2 * least - 0.2 * most, 1.2 * most - 0.2 * least], low, high)
            if not kept and np.prod((most - least) / (high - low)) < 0.5:
                low, high = least, most
                continue
            kept.append((theta[near], logs[near]))
            weights = special.softmax(np.concatenate([each for _, each in kept]))
            if 1 / (weights @ weights) > _FEWEST_EFFECTIVE:
                return rng.choice(np.vstack([each for each, _ in kept]), count, p=weights)


@dataclass(frozen=True)
class _DiesOut:
    """Half of all outbreaks have a size of 0."""

    mean: Floats

    def rvs(self, random_state: np.random.Generator) -> Floats:
        return random_state.normal(self.mean) * (random_state.random(self.mean.shape) < 0.5)

    def logpdf(self, size: Floats) -> Floats:
        return np.asarray(stats.norm.logpdf(size, self.mean))


@dataclass(frozen=True)
class _Autoregression:
    theta: Floats

    def rvs(self, random_state: np.random.Generator) -> Floats:
        series = [np.full(len(self.theta), 3.0)]
        for _ in range(6):
            series.append(random_state.normal(self.theta[:, 0] * series[-1], self.theta[:, 1]))
        return np.column_stack(series[1:])

    def logpdf(self, series: Floats) -> Floats:
        means = self.theta[:, :1] * np.append(3, series[:-1])
        return np.asarray(stats.norm.logpdf(series, means, self.theta[:, 1:]))


def _dose_response(theta: Floats) -> Any:
    return stats.binom(40, special.expit(theta[:, :1] + theta[:, 1:] * np.linspace(-1, 1, 4)))


def _decay(theta: Floats) -> Any:
    curve = theta[:, :1] * np.exp(-theta[:, 1:2] * np.arange(8)) + theta[:, 2:]
    return stats.lognorm(0.15, scale=curve)


def _bystanders(theta: Floats) -> Any:
    return stats.norm(theta * [1, 0, 0, 0], [0.3, 2, 2, 2])


def _imperfect_test(theta: Floats) -> Any:
    """Positives in a survey, among the known ill, and among the known well."""
    ill, found, mistaken = theta.T
    shares = np.column_stack([ill * found + (1 - ill) * mistaken, found, mistaken])
    return stats.binom([500, 60, 200], shares)


def _overdispersed(theta: Floats) -> Any:
    mean, dispersion = theta[:, :1] * np.arange(1, 5), theta[:, 1:]
    return stats.nbinom(dispersion, dispersion / (dispersion + mean))


def _survival(theta: Floats) -> Any:
    return stats.weibull_min(theta[:, :1] * np.ones(5), scale=theta[:, 1:])


MODELS = {
    "outbreak": Model(_DiesOut, [(0, 300)], [6]),
    "imperfect_test": Model(_imperfect_test, [(0, 0.5), (0.5, 1), (0, 0.2)], [0.1, 0.85, 0.03]),
    "overdispersed": Model(_overdispersed, [(1, 200), (1, 30)], [20, 10]),
    "survival": Model(_survival, [(0.5, 4), (1, 30)], [2, 6]),
    "ceiling": Model(lambda t: stats.uniform(0, t * np.ones(3)), [(0.1, 40)], [4]),
    "count": Model(stats.poisson, [(0, 2000)], [12]),
    "dose_response": Model(_dose_response, [(-4, 4)] * 2, [-0.5, 1.5]),
    "product": Model(lambda t: stats.norm(t[:, :1] * t[:, 1:], 0.05), [(0, 3)] * 2, [1, 1]),
    "autoregression": Model(_Autoregression, [(-1, 1), (0.05, 2)], [0.7, 0.3]),
    "decay": Model(_decay, [(1, 30), (0.05, 2), (0.1, 5)], [10, 0.6, 1]),
    "units": Model(lambda t: stats.norm(t * [100, 1], [20, 0.05]), [(-3, 3)] * 2, [1, -1]),
    "bystanders": Model(_bystanders, [(-10, 10)], [2]),
    "mirror": Model(lambda t: stats.t(3, np.square(t), 0.1), [(-2, 2)] * 3, [1, -0.7, 1.3]),
}
