"""Stochastic models with what real ones give: extinctions, heavy tails and long series."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

import calib
from calib.arrays import Floats


@dataclass(frozen=True)
class Stochastic:
    simulate: Callable[[Floats, np.random.Generator], Floats]
    """Axes of the parameters and of the series: run, element."""
    priors: dict[str, Any]
    log_likelihood: Callable[[Floats, Floats], Floats] | None = None
    """Of one series, at many parameter sets, where it has a formula."""

    def truth(self, seed: int) -> tuple[Floats, Floats]:
        """Parameters from the priors, and their data."""
        rng = np.random.default_rng([seed, 17])
        theta = np.array([[each.rvs(random_state=rng) for each in self.priors.values()]], float)
        return theta[0], self.simulate(theta, rng)[0]

    def fit(self, observed: Floats, **settings: Any) -> calib.Result:
        def model(params: dict[str, Floats], rng: np.random.Generator) -> dict[str, Floats]:
            return {"y": self.simulate(np.column_stack([params[k] for k in self.priors]), rng)}

        function, targets = calib.Function(model, vectorized=True), {"y": observed.tolist()}
        settings = {"workers": 0, "config": {"report": False}} | settings
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return calib.calibrate(function, self.priors, targets, **settings)

    def exact(self, observed: Floats, count: int = 400_000) -> tuple[Floats, Floats]:
        """The posterior's means and sds, by weighing draws from the priors."""
        assert self.log_likelihood
        units = stats.qmc.Halton(len(self.priors), rng=0).random(count)
        theta = np.column_stack(
            [e.ppf(u) for e, u in zip(self.priors.values(), units.T, strict=True)]
        )
        logs = np.concatenate(
            [self.log_likelihood(each, observed) for each in np.array_split(theta, 40)]
        )
        weights = np.exp(logs - logs.max())
        means = np.average(theta, 0, weights)
        return means, np.sqrt(np.average((theta - means) ** 2, 0, weights))


def _outbreak(theta: Floats, rng: np.random.Generator) -> Floats:
    """Weekly reported cases among 2,000 people, from two infections, in daily steps."""
    reproduction, days, reported = theta.T
    well, ill, cases = np.full(len(theta), 1998), np.full(len(theta), 2), np.zeros((20, len(theta)))
    for day in range(140):
        new = rng.binomial(well, -np.expm1(-reproduction / days * ill / 2000))
        well, ill = well - new, ill + new - rng.binomial(ill, 1 / days)
        cases[day // 7] += rng.binomial(new, reported)
    return cases.T


def _risk(theta: Floats, generation: Any, ill: Any) -> Floats:
    return np.asarray(-np.expm1(-theta[:, :1] * np.exp(-theta[:, 1:] * generation) * ill / 500))


def _reed_frost(theta: Floats, rng: np.random.Generator, generations: int = 10) -> Floats:
    well, cases = np.full((len(theta), 1), 499), [np.ones((len(theta), 1), dtype=int)]
    for generation in range(generations):
        cases.append(rng.binomial(well, _risk(theta, generation, cases[-1])))
        well -= cases[-1]
    return np.hstack(cases[1:]).astype(float)


def _reed_frost_likelihood(theta: Floats, cases: Floats) -> Floats:
    before = np.append(1, cases[:-1])
    risks = _risk(theta, np.arange(len(cases)), before)
    return np.asarray(stats.binom.logpmf(cases, 500 - before.cumsum(), risks).sum(axis=1))


def _autoregression(theta: Floats, rng: np.random.Generator) -> Floats:
    level, memory, noise = theta.T
    series = [level]
    for _ in range(200):
        series.append(rng.normal(level + memory * (series[-1] - level), noise))
    return np.column_stack(series[1:])


def _autoregression_likelihood(theta: Floats, series: Floats) -> Floats:
    level, memory, noise = theta.T[:, :, None]
    misses = series - level
    misses[:, 1:] -= memory * misses[:, :-1]
    return np.asarray(stats.norm.logpdf(misses, 0, noise).sum(axis=1))


def _seasonal_rates(theta: Floats) -> Floats:
    height, peak, width = theta.T[:, :, None]
    return np.asarray(0.1 + height * np.exp(-0.5 * ((np.arange(200) - peak) / width) ** 2))


def _line(theta: Floats) -> Floats:
    return np.asarray(theta[:, :1] + theta[:, 1:] * np.linspace(-1, 1, 6))


OUTBREAK = Stochastic(
    _outbreak,
    {
        "reproduction": stats.uniform(0.8, 2.2),
        "days": stats.uniform(2, 6),
        "reported": stats.uniform(0.2, 0.6),
    },
)
SOLVED = {
    "Reed–Frost, 10 generations": Stochastic(
        _reed_frost,
        {"reproduction": stats.uniform(1, 3), "control": stats.uniform(0, 0.2)},
        _reed_frost_likelihood,
    ),
    "A line with Cauchy errors": Stochastic(
        lambda theta, rng: _line(theta) + 0.3 * rng.standard_cauchy((len(theta), 6)),
        {"level": stats.norm(0, 2), "slope": stats.norm(0, 2)},
        lambda theta, data: stats.cauchy.logpdf(data, _line(theta), 0.3).sum(axis=1),
    ),
    "An autoregression of 200 points": Stochastic(
        _autoregression,
        {
            "level": stats.norm(0, 2),
            "memory": stats.uniform(0, 0.9),
            "noise": stats.uniform(0.5, 2),
        },
        _autoregression_likelihood,
    ),
    "A season of 200 daily counts": Stochastic(
        lambda theta, rng: rng.poisson(_seasonal_rates(theta)).astype(float),
        {
            "height": stats.uniform(2, 18),
            "peak": stats.uniform(60, 80),
            "width": stats.uniform(10, 20),
        },
        lambda theta, data: (data * np.log(rates := _seasonal_rates(theta)) - rates).sum(axis=1),
    ),
}
