"""Prior distributions of single parameters."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from calib.arrays import Floats

_MOST_COUNTED = 4096
"""The margin of an integer with fewer possible values is estimated by counting each."""


class Prior(Protocol):
    """A distribution on the real line, or on the integers."""

    @property
    def low(self) -> float: ...
    @property
    def high(self) -> float: ...
    @property
    def discrete(self) -> bool: ...
    def quantile(self, probability: Floats) -> Floats:
        """The inverse of `cumulative`."""

    def cumulative(self, value: Floats) -> Floats:
        """The probability of this value or a lower one."""

    def log_density(self, value: Floats) -> Floats:
        """The log density, or for integers the log probability."""


@dataclass(frozen=True)
class Uniform:
    """Uniform between two bounds, or in the logarithm. It is far quicker than scipy's."""

    low: float
    high: float
    log: bool = False
    discrete = False

    @property
    def _width(self) -> float:
        return math.log(self.high / self.low) if self.log else self.high - self.low

    def quantile(self, probability: Floats) -> Floats:
        step = probability * self._width
        value = self.low * np.exp(step) if self.log else self.low + step
        return np.minimum(value, self.high)

    def cumulative(self, value: Floats) -> Floats:
        inside = np.clip(value, self.low, self.high)
        return (np.log(inside / self.low) if self.log else inside - self.low) / self._width

    def log_density(self, value: Floats) -> Floats:
        slope = np.log(np.maximum(value, self.low)) if self.log else 0.0
        inside = (value >= self.low) & (value <= self.high)
        return np.where(inside, -math.log(self._width) - slope, -np.inf)


class Distribution:
    """A scipy.stats distribution, such as `scipy.stats.gamma(2)` or `scipy.stats.Normal()`."""

    def __init__(self, source: Any) -> None:
        self.source = source
        self.low, self.high = (float(edge) for edge in source.support())
        self._inverse = source.ppf if hasattr(source, "ppf") else source.icdf
        self.discrete = is_discrete(source)

    def quantile(self, probability: Floats) -> Floats:
        with np.errstate(over="ignore", divide="ignore"):
            values = np.clip(self._inverse(probability), self.low, self.high)
        return np.asarray(values, float)

    def cumulative(self, value: Floats) -> Floats:
        return np.asarray(self.source.cdf(np.floor(value) if self.discrete else value), float)

    def survival(self, value: Floats) -> Floats:
        """The probability of a higher value, with all its digits in the upper tail."""
        above = self.source.sf if hasattr(self.source, "sf") else self.source.ccdf
        return np.asarray(above(value), float)

    def log_density(self, value: Floats) -> Floats:
        density = self.source.logpmf if self.discrete else self.source.logpdf
        return np.asarray(density(value), float)


def is_discrete(source: Any) -> bool:
    """Whether a scipy.stats distribution, of the old style or the new, is on the integers."""
    if hasattr(source, "ppf"):
        return hasattr(getattr(source, "dist", source), "pmf")
    # In scipy's new style every distribution has a `pmf`, and only its class tells.
    return any(each.__name__ == "DiscreteDistribution" for each in type(source).__mro__)


@dataclass(frozen=True, eq=False)
class Interpolated:
    """A continuous prior that is given by its cumulative probability at many rising `knots`."""

    knots: Floats
    levels: Floats
    low: float = -math.inf
    high: float = math.inf
    discrete = False

    def quantile(self, probability: Floats) -> Floats:
        return np.interp(probability, self.levels, self.knots)

    def cumulative(self, value: Floats) -> Floats:
        return np.interp(value, self.knots, self.levels, 0, 1)

    def log_density(self, value: Floats) -> Floats:
        slopes = np.concatenate([[0], np.diff(self.levels) / np.diff(self.knots), [0]])
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(slopes[np.searchsorted(self.knots, value)]))


@dataclass(frozen=True, eq=False)
class Masses:
    """A prior on the integers from `low` upwards, each with its probability."""

    low: float
    masses: Floats
    discrete = True

    @property
    def high(self) -> float:
        return self.low + len(self.masses) - 1

    @cached_property
    def _below(self) -> Floats:
        sums = np.append(0, np.cumsum(self.masses))
        return np.asarray(sums / sums[-1])

    def quantile(self, probability: Floats) -> Floats:
        return np.asarray(self.low + np.searchsorted(self._below[1:-1], probability), float)

    def cumulative(self, value: Floats) -> Floats:
        count = np.clip(np.nan_to_num(np.floor(value) - self.low + 1), 0, len(self.masses))
        return np.asarray(self._below[count.astype(np.int64)])

    def log_density(self, value: Floats) -> Floats:
        return log_mass(self, value)


@dataclass(frozen=True)
class Truncated:
    """Another prior, kept between two bounds."""

    whole: Prior
    low: float
    high: float

    @property
    def discrete(self) -> bool:
        return self.whole.discrete

    @cached_property
    def _below(self) -> float:
        return float(self.whole.cumulative(np.array([self.low - self.discrete]))[0])

    @cached_property
    def mass(self) -> float:
        """The share of the whole prior that lies between the bounds."""
        return float(self.whole.cumulative(np.array([self.high]))[0]) - self._below

    def quantile(self, probability: Floats) -> Floats:
        within = np.minimum(self._below + probability * self.mass, 1 - 2.0**-53)
        return np.clip(self.whole.quantile(within), self.low, self.high)

    def cumulative(self, value: Floats) -> Floats:
        return np.clip((self.whole.cumulative(value) - self._below) / self.mass, 0, 1)

    def log_density(self, value: Floats) -> Floats:
        inside = (value >= self.low) & (value <= self.high)
        return np.where(inside, self.whole.log_density(value) - math.log(self.mass), -np.inf)


@dataclass(frozen=True)
class Rounded:
    """A continuous prior whose draws are rounded to the nearest integer."""

    continuous: Prior
    discrete = True

    @property
    def low(self) -> float:
        return float(np.floor(self.continuous.low + 0.5))

    @property
    def high(self) -> float:
        return float(np.ceil(self.continuous.high - 0.5))

    def quantile(self, probability: Floats) -> Floats:
        return np.clip(np.floor(self.continuous.quantile(probability) + 0.5), self.low, self.high)

    def cumulative(self, value: Floats) -> Floats:
        return self.continuous.cumulative(np.floor(value) + 0.5)

    def log_density(self, value: Floats) -> Floats:
        return log_mass(self, value)


def log_mass(prior: Prior, value: Floats) -> Floats:
    """The log probability of each value under a discrete prior, from its cumulative one."""
    mass = prior.cumulative(value) - prior.cumulative(value - 1)
    with np.errstate(divide="ignore"):
        return np.where(value == np.floor(value), np.log(mass), -np.inf)


def estimated_margin(draws: Floats, low: float, high: float, discrete: bool) -> Prior:
    """Estimate a parameter's margin, for plots and a search's scale. It is never drawn from."""
    levels = np.linspace(0, 1, 65)
    if discrete and high - low < _MOST_COUNTED:
        counts = np.bincount((draws - low).astype(np.int64), minlength=int(high - low) + 1)
        return Masses(low, counts.astype(float))
    if discrete:
        blurred = draws + np.linspace(-0.5, 0.5, len(draws))
        knots = np.quantile(blurred, levels)
        return Rounded(Interpolated(knots, levels, low - 0.5, high + 0.5))
    knots, first = np.unique(np.quantile(draws, levels), return_index=True)
    return Interpolated(knots, levels[first], low, high)


def integers(low: float, high: float, log: bool = False) -> Prior:
    """A uniform or log-uniform prior on the integers from `low` to `high`, both included."""
    return Rounded(Uniform(low - 0.5, high + 0.5, log))


@dataclass(frozen=True)
class Triangular:
    """The triangular distribution. scipy.stats takes longer to import than a quick study to run."""

    low: float
    mode: float
    high: float
    discrete = False

    def quantile(self, probability: Floats) -> Floats:
        width = self.high - self.low
        peak = (self.mode - self.low) / width
        rising, falling = np.sqrt(peak * probability), 1 - np.sqrt((1 - peak) * (1 - probability))
        shares = np.where(probability < peak, rising, falling)
        return np.asarray(np.clip(shares * width + self.low, self.low, self.high))

    def cumulative(self, value: Floats) -> Floats:
        value = np.clip(value, self.low, self.high)
        below, above = (value - self.low) / 2, (self.high - value) / 2
        density = self._density(value)
        return np.where(value < self.mode, density * below, 1 - density * above)

    def log_density(self, value: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(self._density(value)))

    def _density(self, value: Floats) -> Floats:
        ends = [float(self.mode == each) for each in (self.low, self.high)]
        heights = np.interp(value, [self.low, self.mode, self.high], [ends[0], 1, ends[1]], 0, 0)
        return np.asarray(2 * heights / (self.high - self.low))
