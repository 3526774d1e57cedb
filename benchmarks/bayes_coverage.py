"""Do the 90% intervals of `bayes` hold the truth 90% of the time?

For each of 200 data sets, the parameters are drawn from their priors and the data from the
likelihood, by NumPy. `bayes` then gets 600 runs, and every study counts, converged or not. The
binomial targets are positive tests among 80 people at six ages, under a catalytic model. The
negative binomial ones are twelve weekly counts that grow exponentially, and their dispersion is
fitted too. Sampling error alone moves a share by about 2 points.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from benchmarks.bayes_exact import draws_of, fit
from benchmarks.harness import Figure
from calib.arrays import Floats, Ints
from calib.stats.weighted import weighted_quantile

_DATA_SETS = 200
_AGES = np.array([2, 5, 10, 20, 35, 60])
_TESTED = 80


def _prevalence(points: Floats) -> Floats:
    force, waning = points[:, :1], points[:, 1:]
    return np.asarray(force / (force + waning) * -np.expm1(-(force + waning) * _AGES))


def _cases(points: Floats) -> Floats:
    return np.asarray(points[:, :1] * np.exp(points[:, 1:2] * np.arange(12)))


def _overdispersed(rng: np.random.Generator, means: Floats, points: Floats) -> Ints:
    return rng.negative_binomial(points[:, 2:], points[:, 2:] / (points[:, 2:] + means))


@dataclass(frozen=True)
class Design:
    model: Callable[[Floats], Floats]
    priors: dict[str, Any]
    details: dict[str, Any]
    observe: Callable[[np.random.Generator, Floats, Floats], Ints]


DESIGNS = {
    "binomial": Design(
        _prevalence,
        {"force": stats.loguniform(0.01, 0.3), "waning": stats.uniform(0, 0.1)},
        {"n": _TESTED},
        lambda rng, chances, points: rng.binomial(_TESTED, chances),
    ),
    "negative_binomial": Design(
        _cases,
        {
            "start": stats.lognorm(0.7, scale=10),
            "growth": stats.norm(0.15, 0.1),
            "dispersion": stats.loguniform(1, 50),
        },
        {"dispersion": "dispersion"},
        _overdispersed,
    ),
}


def _figures(family: str, design: Design) -> Iterator[Figure]:
    rng, held, converged = np.random.default_rng(0), [], 0
    truths = np.column_stack(
        [each.rvs(_DATA_SETS, random_state=rng) for each in design.priors.values()]
    )
    data = design.observe(rng, design.model(truths), truths)
    for seed, (truth, counts) in enumerate(zip(truths, data, strict=True)):
        targets = {"y": {"value": counts.tolist(), "likelihood": family, **design.details}}
        result = fit(design.model, design.priors, targets, budget=600, seed=seed)
        low, high = weighted_quantile(*draws_of(result), [0.05, 0.95])
        held.append((low <= truth) & (truth <= high))
        converged += result.summary["converged"]
    for name, share in zip(design.priors, np.mean(held, axis=0), strict=True):
        beside = f"{converged} of {_DATA_SETS} converged"
        yield Figure(f"{family}: {name}", 100 * share, "%", at_most=95, at_least=85, beside=beside)


def measure() -> Iterator[Figure]:
    for family, design in DESIGNS.items():
        yield from _figures(family, design)
