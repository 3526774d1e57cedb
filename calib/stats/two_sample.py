"""Tests whether two weighted samples can be of one distribution, and measures their distance.

Each test compares the two means of one function of the draws:

- a column's normal score, for its location (the test of van der Waerden);
- the size of that score, for its spread;
- whether it lies below a quantile, or is a certain choice, for the mass of a mode;
- the product of two columns' centred ranks, for their dependence.

Ranks and quantiles are those of the two samples together, so that neither a scale nor a heavy tail
matters. A mean's variance is that of self-normalised importance sampling, and the tests share their
level by Bonferroni's inequality. The combination is calib's own.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from calib.arrays import Bools, Floats
from calib.stats.weighted import weighted_quantile

NEGLIGIBLE = 0.1
"""A difference of fewer standard deviations than this is let pass, however surely it is known. It
moves a mean by a tenth of the spread, or a probability by 0.05 at most.
"""
_LEVELS = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])
"""The quantiles below which the masses are compared. The outer ones show a small, distant mode."""
_MOST_PAIRED = 20
"""Dependence is tested among this many columns, since the pairs grow with its square."""


@dataclass(frozen=True, eq=False)
class Sample:
    """Weighted draws. Axes of `values`: draw, column."""

    values: Floats
    weights: Floats
    """They sum to 1."""
    further_variance: float = 0.0
    """The variance of a standardised mean that the weights do not show, as from autocorrelation."""


class Difference(NamedTuple):
    """One way in which two samples differ."""

    kind: Literal["location", "spread", "mass", "dependence"]
    columns: tuple[int, ...]
    threshold: float
    """For a mass, the value up to which it is summed, or the choice that it is of."""
    means: tuple[float, float]
    """The tested function's mean in each sample."""
    z: float
    """The difference in standard errors."""
    size: float
    """The difference in standard deviations of the function."""


def clearest_difference(
    first: Sample, second: Sample, categorical: Bools, level: float
) -> Difference | None:
    """Find the clearest difference that neither chance explains nor is `NEGLIGIBLE`.

    Args:
        first: One sample.
        second: Another, with the same columns.
        categorical: Which columns number choices that have no order.
        level: The most probability of finding one between samples of one distribution.
    """
    tested = list(_differences(first, second, categorical))
    limit = -special.ndtri(level / (2 * max(len(tested), 1)))
    found = (each for each in tested if each.z > limit and each.size > NEGLIGIBLE)
    return max(found, key=lambda each: each.z, default=None)


def kolmogorov_distance(first: Sample, second: Sample, categorical: Bools) -> float:
    """The most that two samples differ in the probability of lying below a value, or of a choice.

    >>> a, b = (Sample(np.array([[0.0], [x]]), np.array([0.5, 0.5])) for x in (1, 2))
    >>> kolmogorov_distance(a, b, np.array([False]))
    0.5
    """
    signed, largest = np.append(first.weights, -second.weights), 0.0
    for column, values in enumerate(np.vstack([first.values, second.values]).T):
        gaps = np.bincount(np.unique(values, return_inverse=True)[1], signed)
        largest = max(largest, np.abs(gaps if categorical[column] else np.cumsum(gaps)).max())
    return float(largest)


def _differences(first: Sample, second: Sample, categorical: Bools) -> Iterator[Difference]:
    weights = np.append(first.weights, second.weights) / 2
    centred_ranks: dict[int, Floats] = {}
    for column, values in enumerate(np.vstack([first.values, second.values]).T):
        distinct, places = np.unique(values, return_inverse=True)
        if categorical[column]:
            for choice in distinct:
                yield from _tested(first, second, values == choice, "mass", (column,), choice)
            continue
        masses = np.bincount(places, weights)
        ranks = (np.cumsum(masses) - masses / 2)[places]
        scores = special.ndtri(np.clip(ranks, 1e-6, 1 - 1e-6))
        yield from _tested(first, second, scores, "location", (column,))
        yield from _tested(first, second, np.abs(scores), "spread", (column,))
        for quantile in np.unique(weighted_quantile(values, weights, _LEVELS)):
            yield from _tested(first, second, values <= quantile, "mass", (column,), quantile)
        if len(centred_ranks) < _MOST_PAIRED:
            centred_ranks[column] = ranks - 0.5
    for one, other in itertools.combinations(centred_ranks, 2):
        products = centred_ranks[one] * centred_ranks[other]
        yield from _tested(first, second, products, "dependence", (one, other))


def _tested(
    first: Sample,
    second: Sample,
    function: Floats | Bools,
    kind: Literal["location", "spread", "mass", "dependence"],
    columns: tuple[int, ...],
    threshold: float = np.nan,
) -> Iterator[Difference]:
    """Test one function, which is given at both samples' draws. A constant one gives no test."""
    parts = np.split(function.astype(float), [len(first.weights)])
    means, variances, sizes = np.array(list(map(_moments, (first, second), parts))).T
    gap = abs(means[0] - means[1])
    pooled_variance = variances.mean() + gap**2 / 4
    if pooled_variance < 1e-12:
        return
    if kind == "mass":
        # The root of the binomial deviance is nearly normal even where a tail holds few draws.
        shares, common = np.clip(means, 0, 1), np.clip(np.average(means, weights=sizes), 0, 1)
        nats = special.rel_entr(shares, common) + special.rel_entr(1 - shares, 1 - common)
        z = np.sqrt(max(2 * sizes @ nats, 0))
    else:
        z = gap / np.sqrt(pooled_variance * (1 / sizes).sum())
    size = gap / np.sqrt(pooled_variance)
    yield Difference(kind, columns, float(threshold), (means[0], means[1]), float(z), float(size))


def _moments(sample: Sample, values: Floats) -> tuple[float, float, float]:
    """A function's mean and variance, and how many independent draws would give as good a mean."""
    weights = sample.weights
    mean = float(weights @ values)
    squares = np.square(values - mean)
    variance = float(weights @ squares)
    # Heavy weights may lie just where the function is extreme.
    own = np.square(weights) @ squares / variance if variance > 1e-12 else 0.0
    return mean, variance, 1 / (max(float(weights @ weights), float(own)) + sample.further_variance)
