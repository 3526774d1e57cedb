"""The distributions of an observed value about the model's output.

Arguments broadcast to (simulation, target). `observed` and `expected` are on one scale, so a
binomial's expected value is n times its probability. `scale` is the se, log_sd or dispersion, and
`size` is the n or df.
"""

import math
from typing import ClassVar

import numpy as np

from calib.arrays import Floats

TINY = 1e-300
"""This stands for an expected value of 0, so that an all but impossible fit can still be ranked."""
_HALF_LOG_TAU = math.log(2 * math.pi) / 2
_BISECTIONS = 50


class Family:
    """A family of distributions, described by its deviance as in a generalised linear model."""

    scale: ClassVar[str | None] = None
    """The name of the target's detail that gives its scale."""
    size: ClassVar[str | None] = None
    """The name of the detail that gives its size."""
    counts: ClassVar[bool] = False
    returns: ClassVar[str]
    """What the model must return for it, as a phrase for messages."""

    def deviance(self, observed: Floats, expected: Floats, scale: Floats, size: Floats) -> Floats:
        """Twice the log density that is lost against `peak`."""
        raise NotImplementedError

    def peak(self, observed: Floats, scale: Floats, size: Floats) -> Floats:
        """The log density under the best expected value, which is `centre`."""
        raise NotImplementedError

    def draw(
        self, rng: np.random.Generator, expected: Floats, scale: Floats, size: Floats
    ) -> Floats:
        """Draw an observation for each expected value."""
        raise NotImplementedError

    def spread(self, expected: Floats, scale: Floats, size: Floats) -> Floats:
        """The standard deviation of an observation, or near enough."""
        return scale

    def centre(self, observed: Floats, scale: Floats, size: Floats) -> Floats:
        """The expected value under which the observed one is most probable."""
        return observed

    def log_density(
        self, observed: Floats, expected: Floats, scale: Floats, size: Floats
    ) -> Floats:
        """The log density, or log probability, of the observed values."""
        return self.peak(observed, scale, size) - self.deviance(observed, expected, scale, size) / 2

    def slopes(
        self, observed: Floats, expected: Floats, scale: Floats, size: Floats, by_scale: bool
    ) -> tuple[Floats, Floats | None]:
        """The derivatives of `log_density` by the expected value and, if asked, by the scale."""
        raise NotImplementedError

    def widened(self, observed: Floats, scale: Floats, size: Floats, discrepancy: Floats) -> Floats:
        """The scale that adds the variance of the model's own error, at the observed value."""
        return np.hypot(scale, discrepancy)

    def possible(self, observed: Floats, expected: Floats, size: Floats) -> Floats:
        """The expected values, cleared of a solver's small errors. Impossible ones are NaN."""
        return expected


class Normal(Family):
    scale, returns = "se", "a mean"

    def deviance(self, observed: Floats, expected: Floats, scale: Floats, size: Floats) -> Floats:
        return np.square((expected - observed) / scale)

    def peak(self, observed: Floats, scale: Floats, size: Floats) -> Floats:
        return -np.log(scale) - _HALF_LOG_TAU

    def slopes(
        self, observed: Floats, expected: Floats, scale: Floats, size: Floats, by_scale: bool
    ) -> tuple[Floats, Floats | None]:
        inverse = 1 / scale
        misses = (observed - expected) * inverse
        return misses * inverse, (misses * misses - 1) * inverse if by_scale else None

    def draw(
        self, rng: np.random.Generator, expected: Floats, scale: Floats, size: Floats
    ) -> Floats:
        return expected + scale * rng.standard_normal(expected.shape)


class LogNormal(Family):
    scale, returns = "log_sd", "a median above 0"

    def deviance(self, observed: Floats, expected: Floats, scale: Floats, size: Floats) -> Floats:
        return np.asarray(np.square((np.log(expected) - np.log(observed)) / scale))

    def peak(self, observed: Floats, scale: Floats, size: Floats) -> Floats:
        return np.asarray(-np.log(scale * observed) - _HALF_LOG_TAU)

    def slopes(
        self, observed: Floats, expected: Floats, scale: Floats, size: Floats, by_scale: bool
    ) -> tuple[Floats, Floats | None]:
        by_log, other = Normal().slopes(np.log(observed), np.log(expected), scale, size, by_scale)
        return by_log / expected, other

    def draw(
        self, rng: np.random.Generator, expected: Floats, scale: Floats, size: Floats
    ) -> Floats:
        return expected * np.exp(scale * rng.standard_normal(expected.shape))

    def spread(self, expected: Floats, scale: Floats, size: Floats) -> Floats:
        return expected * scale

    def widened(self, observed: Floats, scale: Floats, size: Floats, discrepancy: Floats) -> Floats:
        return np.sqrt(scale**2 + np.log1p((discrepancy / observed) ** 2))

    def possible(self, observed: Floats, expected: Floats, size: Floats) -> Floats:
        return np.where(expected < -1e-3 * observed, np.nan, np.maximum(expected, TINY))


class Student(Family):
    scale, size, returns = "se", "df", "a centre"

    def deviance(self, observed: Floats, expected: Floats, scale: Floats, size: Floats) -> Floats:
        return (size + 1) * np.log1p(np.square((expected - observed) / scale) / size)

    def peak(self, observed: Floats, scale: Floats, size: Floats) -> Floats:
        from scipy.special import betaln

        return np.asarray(-np.log(scale * np.sqrt(size)) - betaln(size / 2, 0.5))

    def slopes(
        self, observed: Floats, expected: Floats, scale: Floats, size: Floats, by_scale: bool
    ) -> tuple[Floats, Floats | None]:
        misses = observed - expected
        slope = (size + 1) * misses / (size * scale**2 + misses**2)
        return slope, (slope * misses - 1) / scale if by_scale else None

    def draw(
        self, rng: np.random.Generator, expected: Floats, scale: Floats, size: Floats
    ) -> Floats:
        return expected + scale * rng.standard_t(size, expected.shape)


class Poisson(Family):
    counts, returns = True, "an expected count of 0 or more"

    def deviance(self, observed: Floats, expected: Floats, scale: Floats, size: Floats) -> Floats:
        return 2 * _divergence(observed, expected)

    def peak(self, observed: Floats, scale: Floats, size: Floats) -> Floats:
        return _poisson_peak(observed)

    def slopes(
        self, observed: Floats, expected: Floats, scale: Floats, size: Floats, by_scale: bool
    ) -> tuple[Floats, Floats | None]:
        return observed / expected - 1, None

    def draw(
        self, rng: np.random.Generator, expected: Floats, scale: Floats, size: Floats
    ) -> Floats:
        # NumPy refuses a mean near 2**63, by when the noise is nothing beside it.
        return np.where(expected > 1e18, expected, rng.poisson(np.minimum(expected, 1e18)))

    def spread(self, expected: Floats, scale: Floats, size: Floats) -> Floats:
        return np.sqrt(expected + 0.5)

    def possible(self, observed: Floats, expected: Floats, size: Floats) -> Floats:
        # An ODE solver at its default tolerances undershoots 0 by this much.
        return np.where(expected < -0.01, np.nan, np.maximum(expected, TINY))


class NegativeBinomial(Poisson):
    """The variance is m + m² / dispersion, for a mean of m."""

    scale = "dispersion"

    def deviance(self, observed: Floats, expected: Floats, scale: Floats, size: Floats) -> Floats:
        near = _divergence(observed, expected) - _divergence(observed + scale, expected + scale)
        # Far above the observed value, those two are large and nearly equal.
        far = -observed * (np.log(expected) - np.log(np.maximum(observed, 1)))
        far = far + (observed + scale) * np.log1p((expected - observed) / (observed + scale))
        return 2 * np.where(expected > 2 * (observed + scale), far, near)

    def peak(self, observed: Floats, scale: Floats, size: Floats) -> Floats:
        from scipy.special import betaln, xlogy

        ways = -betaln(observed + 1, scale) - np.log(observed + scale)
        odds = xlogy(observed, observed / (observed + scale)) - scale * np.log1p(observed / scale)
        return np.asarray(ways + odds)

    def slopes(
        self, observed: Floats, expected: Floats, scale: Floats, size: Floats, by_scale: bool
    ) -> tuple[Floats, Floats | None]:
        from scipy.special import digamma

        totals, counts = expected + scale, observed + scale
        ratio = counts / totals
        if not by_scale:
            return observed / expected - ratio, None
        other = digamma(counts) - np.log(totals) - ratio + (1 + np.log(scale) - digamma(scale))
        return observed / expected - ratio, other

    def draw(
        self, rng: np.random.Generator, expected: Floats, scale: Floats, size: Floats
    ) -> Floats:
        return super().draw(rng, rng.gamma(scale, expected / scale), scale, size)

    def spread(self, expected: Floats, scale: Floats, size: Floats) -> Floats:
        return np.sqrt(expected + 0.5 + expected**2 / scale)

    def widened(self, observed: Floats, scale: Floats, size: Floats, discrepancy: Floats) -> Floats:
        return 1 / (1 / scale + (discrepancy / np.maximum(observed, 1)) ** 2)


class Binomial(Family):
    size, counts, returns = "n", True, "a probability from 0 to 1"

    def deviance(self, observed: Floats, expected: Floats, scale: Floats, size: Floats) -> Floats:
        others = _divergence(size - observed, np.maximum(size - expected, TINY))
        return 2 * (_divergence(observed, expected) + others)

    def peak(self, observed: Floats, scale: Floats, size: Floats) -> Floats:
        return _poisson_peak(observed) + _poisson_peak(size - observed) - _poisson_peak(size)

    def slopes(
        self, observed: Floats, expected: Floats, scale: Floats, size: Floats, by_scale: bool
    ) -> tuple[Floats, Floats | None]:
        return observed / expected - (size - observed) / np.maximum(size - expected, TINY), None

    def draw(
        self, rng: np.random.Generator, expected: Floats, scale: Floats, size: Floats
    ) -> Floats:
        return np.asarray(rng.binomial(size.astype(np.int64), _share(expected, size)), dtype=float)

    def spread(self, expected: Floats, scale: Floats, size: Floats) -> Floats:
        return np.sqrt((expected + 0.5) * (size - expected + 0.5) / (size + 1))

    def possible(self, observed: Floats, expected: Floats, size: Floats) -> Floats:
        slack = 1e-4 * size
        beyond = (expected < -slack) | (expected > size + slack)
        return np.where(beyond, np.nan, np.maximum(np.minimum(expected, size), TINY))


class BetaBinomial(Binomial):
    """The dispersion is the sum of the beta distribution's two shapes."""

    scale = "dispersion"

    def log_density(
        self, observed: Floats, expected: Floats, scale: Floats, size: Floats
    ) -> Floats:
        from scipy.special import betaln

        yes, no = _shapes(expected, scale, size)
        # Three rising factorials, each as a ratio, which stay exact under a vast dispersion.
        ways = -betaln(observed + 1, yes) - np.log(observed + yes)
        ways = ways - betaln(size - observed + 1, no) - np.log(size - observed + no)
        return np.asarray(ways + betaln(size + 1, scale) + np.log(size + scale))

    def slopes(
        self, observed: Floats, expected: Floats, scale: Floats, size: Floats, by_scale: bool
    ) -> tuple[Floats, Floats | None]:
        from scipy.special import digamma

        yes, no = _shapes(expected, scale, size)
        by_yes, by_no = (
            digamma(observed + yes) - digamma(yes),
            digamma(size - observed + no) - digamma(no),
        )
        other = (by_yes * yes + by_no * no) / scale + digamma(scale) - digamma(size + scale)
        return (by_yes - by_no) * scale / np.maximum(size, 1), other if by_scale else None

    def centre(self, observed: Floats, scale: Floats, size: Floats) -> Floats:
        from scipy.special import digamma

        low, step = np.zeros(np.broadcast(observed, scale).shape), size / 2
        for _ in range(_BISECTIONS):
            yes, no = _shapes(low + step, scale, size)
            gain = digamma(observed + yes) - digamma(yes)
            low = low + step * (gain > digamma(size - observed + no) - digamma(no))
            step = step / 2
        return low + step

    def peak(self, observed: Floats, scale: Floats, size: Floats) -> Floats:
        return self.log_density(observed, self.centre(observed, scale, size), scale, size)

    def deviance(self, observed: Floats, expected: Floats, scale: Floats, size: Floats) -> Floats:
        peak = self.peak(observed, scale, size)
        return 2 * (peak - self.log_density(observed, expected, scale, size))

    def draw(
        self, rng: np.random.Generator, expected: Floats, scale: Floats, size: Floats
    ) -> Floats:
        return super().draw(rng, size * rng.beta(*_shapes(expected, scale, size)), scale, size)

    def spread(self, expected: Floats, scale: Floats, size: Floats) -> Floats:
        return super().spread(expected, scale, size) * np.sqrt((size + scale) / (1 + scale))

    def widened(self, observed: Floats, scale: Floats, size: Floats, discrepancy: Floats) -> Floats:
        share = (observed + 0.5) / (size + 1)
        correlation = 1 / (1 + scale) + discrepancy**2 / (share * (1 - share))
        return 1 / np.minimum(correlation, 0.99) - 1


class Multinomial(Poisson):
    """All of a term's targets are the counts of one multinomial's categories."""

    returns = "shares that sum to 1"

    def peak(self, observed: Floats, scale: Floats, size: Floats) -> Floats:
        return _poisson_peak(observed) - _poisson_peak(observed.sum()) / len(observed)

    def draw(
        self, rng: np.random.Generator, expected: Floats, scale: Floats, size: Floats
    ) -> Floats:
        shares = expected / expected.sum(axis=1, keepdims=True)
        return np.asarray(rng.multinomial(int(size[0]), shares), dtype=float)

    def spread(self, expected: Floats, scale: Floats, size: Floats) -> Floats:
        return Binomial().spread(expected, scale, size)

    def possible(self, observed: Floats, expected: Floats, size: Floats) -> Floats:
        astray = np.abs(expected.sum(axis=1, keepdims=True) - size) > 1e-9 * size
        return np.where(astray, np.nan, Binomial().possible(observed, expected, size))


FAMILIES: dict[str, Family] = {
    "normal": Normal(),
    "lognormal": LogNormal(),
    "student_t": Student(),
    "binomial": Binomial(),
    "beta_binomial": BetaBinomial(),
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(),
    "multinomial": Multinomial(),
}


def _divergence(observed: Floats, expected: Floats) -> Floats:
    """y log(y / m) - y + m, to full precision where the two are close."""
    positive = np.maximum(observed, TINY)
    gap = np.clip((expected - observed) / positive, -0.5, 0.5)
    far = observed * (np.log(positive) - np.log(expected)) + (expected - observed)
    return np.where(np.abs(gap) < 0.5, observed * (gap - np.log1p(gap)), far)


def _poisson_peak(count: Floats) -> Floats:
    from scipy.special import gammaln, xlogy

    return np.asarray(xlogy(count, count) - count - gammaln(count + 1))


def _share(expected: Floats, size: Floats) -> Floats:
    return np.minimum(expected / np.maximum(size, 1), 1)


def _shapes(expected: Floats, scale: Floats, size: Floats) -> tuple[Floats, Floats]:
    share = _share(expected, size)
    return np.maximum(share * scale, TINY), np.maximum((1 - share) * scale, TINY)
