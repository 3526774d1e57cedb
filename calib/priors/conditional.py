"""A prior whose arguments name other parameters, and its distribution at their values."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from calib.arrays import Bools, Floats
from calib.errors import InputError
from calib.priors.expressions import Expression
from calib.priors.univariate import Distribution, Prior, Rounded, Truncated, Uniform

Argument = float | Expression
Range = tuple[float, float]

_REACH = 8.2
"""The largest score at which scipy's quantiles are asked for. The normal family has no limit."""
_HUGE = 1e15
"""This stands for infinity as a shape, which scipy would refuse."""
_FLOATS = np.finfo(float)


@dataclass(frozen=True, eq=False)
class ConditionalPrior:
    """One parameter's distribution, given those that its arguments name: its *parents*.

    A value is `loc + scale * variate`, where the variate has the family's standard form.
    """

    family: str
    """A name in scipy.stats."""
    arguments: Mapping[str, Argument]
    """The family's shapes, `loc` and `scale`, and any `low` and `high` at which it is cut off."""
    text: str
    """The prior as the user wrote it."""
    is_log: bool = False
    """Whether `loc` and `scale` are those of the logarithm, as they are for a lognormal prior."""
    rounded: bool = False
    """Whether a continuous family's draws are rounded to integers."""
    is_step: bool = False
    """Whether this is a step of a random walk, so that `loc` names the element before."""

    @property
    def expressions(self) -> dict[str, Expression]:
        """The arguments that are not plain numbers."""
        return {key: each for key, each in self.arguments.items() if isinstance(each, Expression)}

    @property
    def names(self) -> set[str]:
        """The names of its parents."""
        return {name for each in self.expressions.values() for name in each.names}

    @property
    def source(self) -> Any:
        """The family, as scipy has it."""
        from scipy import stats

        return getattr(stats, self.family)

    @property
    def shapes(self) -> list[str]:
        """The names of the family's shapes."""
        return [key for key in self.arguments if key not in ("loc", "scale", "low", "high")]

    @property
    def discrete(self) -> bool:
        """Whether the values are integers."""
        return self.rounded or hasattr(self.source, "pmf")

    @property
    def truncated(self) -> bool:
        """Whether it is cut off at a `low` or a `high`."""
        return "low" in self.arguments or "high" in self.arguments

    def rewritten(self, change: Callable[[Expression], Argument]) -> "ConditionalPrior":
        """The same prior, with each of its expressions changed."""
        changed = {key: change(each) for key, each in self.expressions.items()}
        return replace(self, arguments={**self.arguments, **changed})

    def given(self, values: Mapping[str, Any]) -> "Conditioned":
        """The distribution at these values of the `arguments`, which may be arrays."""
        return Conditioned(
            self,
            [values[key] for key in self.shapes],
            values["loc"],
            values["scale"],
            values.get("low", -math.inf),
            values.get("high", math.inf),
        )

    def fixed(self) -> Prior:
        """The ordinary prior that this is, once all of its arguments are numbers."""
        at = self.given(self.arguments)
        if not at.valid:
            found = ", ".join(f"{key} = {each:g}" for key, each in self.arguments.items())
            raise InputError(f"the prior {self.text} is no distribution at {found}.")
        prior: Prior
        if self.is_log:
            from scipy import stats

            prior = Distribution(stats.lognorm(at.scale, scale=np.exp(at.loc)))
        elif self.family == "uniform":
            prior = Uniform(at.loc, at.loc + at.scale)
        else:
            prior = Distribution(self.source(*at.shapes, *at.placing))
        prior = Rounded(prior) if self.rounded else prior
        if not self.truncated:
            return prior
        cut = Truncated(prior, *map(float, at.support))
        if not cut.mass > 1e-12:
            raise InputError(
                f"the prior {self.text} has next to no mass between {cut.low:g} and {cut.high:g}."
            )
        return cut

    def bounds(self, ranges: Mapping[str, Range]) -> Range:
        """Bounds that hold for the values while each argument is within its range."""
        first, last = _widest_support(self.family, tuple(ranges[key] for key in self.shapes))
        least, most = max(ranges["scale"][0], 0), ranges["scale"][1]
        low = ranges["loc"][0] + (first and first * (most if first < 0 else least))
        high = ranges["loc"][1] + (last and last * (most if last > 0 else least))
        if self.is_log:
            low, high = 0, math.inf
        if self.rounded:
            low, high = np.floor(low + 0.5), np.ceil(high - 0.5)
        low = max(low, ranges["low"][0]) if "low" in ranges else low
        high = min(high, ranges["high"][1]) if "high" in ranges else high
        return (float(np.ceil(low)), float(np.floor(high))) if self.discrete else (low, high)


def near_ends(low: float, high: float) -> list[float]:
    """The ends of a range, each followed by a value just inside it. All four are finite."""
    low, high = max(low, -_HUGE), min(high, _HUGE)
    return [low, float(np.nextafter(low, high)), high, float(np.nextafter(high, low))]


@cache
def _widest_support(family: str, shapes: tuple[Range, ...]) -> Range:
    """The support of a family's standard form, over the corners of its shapes' ranges."""
    from scipy import stats

    corners = np.array(list(itertools.product(*(near_ends(*each) for each in shapes))))
    with np.errstate(all="ignore"):
        lows, highs = map(np.atleast_1d, getattr(stats, family).support(*corners.T))
    if np.isnan(lows).all():
        return -math.inf, math.inf
    low, high = float(np.nanmin(lows)), float(np.nanmax(highs))
    return low if low > -_HUGE / 2 else -math.inf, high if high < _HUGE / 2 else math.inf


@dataclass(frozen=True, eq=False)
class Conditioned:
    """A conditional prior at its parents' values. All arrays broadcast to (point, element).

    Probabilities are kept as logarithms, and taken from the nearer tail. A small scale can put a
    bound hundreds of standard deviations away, where a probability itself would be 0 or 1.
    Where the arguments are not `valid`, the results mean nothing. The caller silences NumPy.
    """

    prior: ConditionalPrior
    shapes: list[Any]
    loc: Any
    scale: Any
    low: Any
    high: Any

    @property
    def placing(self) -> tuple[Any, ...]:
        """The arguments that follow the shapes in scipy. A count has no scale."""
        return (self.loc,) if hasattr(self.prior.source, "pmf") else (self.loc, self.scale)

    @cached_property
    def support(self) -> tuple[Floats, Floats]:
        """The least and the greatest value, which are NaN if a shape is out of its domain."""
        if self._normal:
            low, high = 0.0 if self.prior.is_log else -math.inf, math.inf
        else:
            ends = self.prior.source.support(*self.shapes)
            low, high = (self.loc + self.scale * each for each in ends)
        if self.prior.rounded:
            low, high = np.floor(low + 0.5), np.ceil(high - 0.5)
        low, high = np.maximum(low, self.low), np.minimum(high, self.high)
        return (np.ceil(low), np.floor(high)) if self.prior.discrete else (low, high)

    @property
    def has_valid_shapes(self) -> Bools:
        """Where the shapes are within their family's domain."""
        return np.asarray(~np.isnan(self.prior.source.support(*self.shapes)[0]))

    @cached_property
    def valid(self) -> Bools:
        """Where the arguments make a distribution."""
        with np.errstate(all="ignore"):
            valid = np.isfinite(self.loc) & np.isfinite(self.scale) & (self.scale > 0)
            valid = valid & (self.support[0] <= self.support[1]) & (self._log_total > -np.inf)
            if len(self.placing) == 1:
                valid = valid & (self.loc % 1 == 0)
        return np.asarray(valid)

    def centre(self) -> tuple[Floats, str]:
        """The mean, or the median of a prior that is lognormal, cut off or without a mean.

        The second result says which it is.
        """
        if not (self.prior.is_log or self.prior.truncated):
            means = self.loc + self.scale * self.prior.source.mean(*self.shapes)
            if np.isfinite(means).all():
                return np.asarray(means), "mean"
        return self.from_scores(np.zeros(np.shape(self.valid))), "median"

    def allows(self, values: Floats) -> Bools:
        """Where the arguments are valid, and the values are within the support."""
        return np.asarray(self.valid & (self.support[0] <= values) & (values <= self.support[1]))

    def from_scores(self, scores: Floats) -> Floats:
        """The values whose cumulative probabilities are those of these normal scores."""
        values = self.loc + self.scale * self._variates_at(scores)
        if self.prior.is_log:
            values = np.clip(np.exp(values), _FLOATS.tiny, _FLOATS.max)
        low, high = self.support
        if self.prior.discrete:
            # scipy has no quantiles in a count's farthest tail, whose mass lies at its near end.
            return np.asarray(
                np.clip(np.where(values < np.inf, np.floor(values + 0.5), low), low, high)
            )
        # A density may be infinite on a bound, onto which rounding can put a value.
        return np.asarray(np.clip(values, np.nextafter(low, high), np.nextafter(high, low)))

    def to_scores(self, values: Floats) -> Floats:
        """The inverse of `from_scores`. An integer gets the middle of its cell."""
        from scipy.special import ndtri_exp

        if self._normal and not (self.prior.truncated or self.prior.rounded):
            return self._variates(values)
        first, last = self._cut
        under, upto = (np.clip(each, first, last) for each in self._cell(values))
        below, above = self._log_mass(first, under), self._log_mass(upto, last)
        if self.prior.discrete:
            half = self._log_mass(under, upto) - math.log(2)
            below, above = np.logaddexp(below, half), np.logaddexp(above, half)
        nearer = ndtri_exp(np.minimum(below, above) - self._log_total)
        return np.asarray(np.where(below < above, nearer, -nearer))

    def log_density(self, values: Floats) -> Floats:
        """The log density of values that it `allows`, or for integers the log probability."""
        if self.prior.discrete:
            return np.asarray(self._log_mass(*self._cell(values)) - self._log_total)
        variates = self._variates(values)
        if self._normal:
            logs = -(variates**2 + math.log(2 * math.pi)) / 2
        else:
            source = self.prior.source
            logs = source.logpdf(np.clip(variates, *source.support(*self.shapes)), *self.shapes)
        logs = logs - np.log(self.scale) - self._log_total
        return np.asarray(logs - np.log(values) if self.prior.is_log else logs)

    @property
    def _normal(self) -> bool:
        return self.prior.family == "norm"

    def _variates(self, values: Any) -> Floats:
        plain = np.log(np.maximum(values, 0)) if self.prior.is_log else values
        return np.asarray((plain - self.loc) / self.scale)

    def _cell(self, values: Any) -> tuple[Floats, Floats]:
        """The variates between which each value's own probability lies. A real has none."""
        under, upto = (0.5, 0.5) if self.prior.rounded else (self.prior.discrete, 0)
        return self._variates(values - under), self._variates(values + upto)

    @cached_property
    def _cut(self) -> tuple[Floats, Floats]:
        """The variates at which the prior is cut off."""
        low, high = self.low, self.high
        if self.prior.discrete:
            low, high = np.ceil(low), np.floor(high)
        return self._cell(low)[0], self._cell(high)[1]

    @cached_property
    def _log_total(self) -> Any:
        """The log probability between the bounds."""
        return self._log_mass(*self._cut) if self.prior.truncated else 0.0

    def _log_tails(self, variates: Floats) -> tuple[Floats, Floats]:
        """The log probabilities up to these variates, and above them."""
        from scipy.special import log_ndtr

        if self._normal:
            return log_ndtr(variates), log_ndtr(-variates)
        source, shapes = self.prior.source, self.shapes
        return np.log(source.cdf(variates, *shapes)), np.log(source.sf(variates, *shapes))

    def _log_mass(self, first: Floats, last: Floats) -> Floats:
        """The log probability above the `first` variate, and up to the `last`."""
        (below, from_first), (upto, beyond) = self._log_tails(first), self._log_tails(last)
        upper = below > from_first
        whole, part = np.where(upper, from_first, upto), np.where(upper, beyond, below)
        return np.where(part < whole, whole + np.log(-np.expm1(part - whole)), -np.inf)

    def _variates_at(self, scores: Floats) -> Floats:
        from scipy.special import log_ndtr, ndtri_exp

        if self._normal and not self.prior.truncated:
            return scores
        scores = scores if self._normal else np.clip(scores, -_REACH, _REACH)
        below, above = log_ndtr(scores), log_ndtr(-scores)
        if self.prior.truncated:
            below = np.logaddexp(self._log_tails(self._cut[0])[0], below + self._log_total)
            above = np.logaddexp(self._log_tails(self._cut[1])[1], above + self._log_total)
        lower, tail = below < above, np.minimum(below, above)
        if self._normal:
            return np.asarray(np.where(lower, 1, -1) * ndtri_exp(tail))
        lower, tail, *shapes = np.broadcast_arrays(lower, tail, *self.shapes)
        variates, source = np.empty(tail.shape), self.prior.source
        for side, inverse in ((lower, source.ppf), (~lower, source.isf)):
            variates[side] = inverse(np.exp(tail[side]), *(each[side] for each in shapes))
        return variates
