"""The arithmetic of calibration constants, and curves of relative risk by exposure.

A constant is 1 − 1 / E[relative risk], the population attributable fraction of Levin (1953, Acta
Unio Internationalis Contra Cancrum). In every function, numbers give numbers and arrays give
arrays. As in the Global Burden of Disease study, *TMRED* is the theoretical minimum-risk exposure
distribution: the range of exposures with the least risk.
"""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from calib.arrays import Bools, Floats
from calib.errors import InputError, suggest

_LARGEST_SCORE = 12.0
"""The mean of a curve is integrated over normal scores from minus this to plus this."""
_LARGEST_TAIL = 1e-7
"""If the integrand at either end exceeds this share of the mean, the integral has not converged."""
SHARES_ROUNDING = 1.001e-3
"""How far from 1 shares may sum, as when a table gives three decimals."""


@dataclass(frozen=True)
class ValidRange:
    """The values that one kind of number may take. `wanted` describes them in an error."""

    wanted: str
    allows: Callable[[Floats], Bools]

    def faults(self, values: Floats) -> Bools:
        """Say which values are outside the range, or are not finite."""
        return np.asarray(~(np.isfinite(values) & self.allows(values)))

    def checked(self, name: str, given: ArrayLike) -> Floats:
        """Return the values as an array, or raise an `InputError` that names the first fault."""
        try:
            values = np.asarray(given, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"{name} must hold numbers, but is {given!r:.80}.") from None
        if (faults := self.faults(values)).any():
            raise InputError(f"{name} must be {self.wanted}, but found {values[faults][0]:g}.")
        return values


FINITE = ValidRange("finite", np.isfinite)
NOT_NEGATIVE = ValidRange("finite and 0 or more", lambda values: values >= 0)
POSITIVE = ValidRange("finite and above 0", lambda values: values > 0)
SHARE = ValidRange("a share from 0 to 1", lambda values: (values >= 0) & (values <= 1))
CONSTANT = ValidRange("finite and below 1", lambda values: values < 1)

RiskCurve = Callable[[Floats], Floats]
"""A function from exposures to relative risks."""


def _tmred_midpoint(tmred: ArrayLike) -> float:
    edges = np.ravel(FINITE.checked("tmred", tmred))
    if len(edges) not in (1, 2) or edges[0] > edges[-1]:
        raise InputError(f"tmred must be a level, or a range from min to max, but is {tmred!r}.")
    return float(edges.mean())


@dataclass(frozen=True)
class LogLinear:
    """The curve relative_risk ** ((x − x₀) / scale), where x₀ is the middle of `tmred`.

    >>> LogLinear(1.5, tmred=(110, 120), scale=10)([100, 125]).tolist()
    [1.0, 1.5]
    """

    relative_risk: float
    """The relative risk of `scale` units of exposure."""
    tmred: ArrayLike
    """The exposure of least risk: a level, or a range."""
    scale: float = 1.0
    floor: bool = True
    """Whether the relative risk is at least 1."""

    def __post_init__(self) -> None:
        POSITIVE.checked("relative_risk", self.relative_risk)
        POSITIVE.checked("scale", self.scale)
        _tmred_midpoint(self.tmred)

    @property
    def kinks(self) -> Floats:
        """The exposures at which the curve may bend sharply."""
        return np.array([_tmred_midpoint(self.tmred)])

    def __call__(self, exposure: ArrayLike) -> Floats:
        steps = (np.asarray(exposure, dtype=float) - _tmred_midpoint(self.tmred)) / self.scale
        with np.errstate(over="ignore"):
            risks = np.float_power(self.relative_risk, steps)
        return np.asarray(np.maximum(risks, 1) if self.floor else risks)


class Tabulated:
    """A curve that is linear between points and flat beyond them.

    It is divided by its value at the middle of `tmred`. Without `tmred`, the points are taken to be
    relative already.

    >>> Tabulated([0, 10, 20], [1, 2, 6], tmred=10)([0, 15, 99]).tolist()
    [1.0, 2.0, 3.0]
    """

    def __init__(
        self,
        levels: ArrayLike,
        relative_risks: ArrayLike,
        tmred: ArrayLike | None = None,
        floor: bool = True,
    ) -> None:
        places = FINITE.checked("levels", levels)
        risks = NOT_NEGATIVE.checked("relative_risks", relative_risks)
        if places.ndim != 1 or places.shape != risks.shape or not len(places):
            raise InputError("A tabulated curve needs one relative risk for each level.")
        if len(np.unique(places)) < len(places):
            raise InputError("A tabulated curve has the same level twice. Keep only one.")
        self.kinks, risks = np.sort(places), risks[np.argsort(places)]
        if tmred is not None:
            least = np.interp(_tmred_midpoint(tmred), self.kinks, risks)
            risks = risks / POSITIVE.checked("The curve at the middle of tmred", least)
        self._risks = np.maximum(risks, 1) if floor else risks

    def __call__(self, exposure: ArrayLike) -> Floats:
        return np.asarray(np.interp(np.asarray(exposure, dtype=float), self.kinks, self._risks))


def mean_over(distribution: Any, curve: RiskCurve) -> float:
    """Return the mean of a curve under a continuous scipy.stats distribution.

    This is composite Gauss–Legendre quadrature, split at the curve's kinks. It runs over the normal
    score, so that it reaches the far tails at any scale of exposure.
    """
    from scipy import special

    kinks = special.ndtri(distribution.cdf(getattr(curve, "kinks", np.empty(0))))
    edges = np.union1d(
        np.linspace(-_LARGEST_SCORE, _LARGEST_SCORE, 97), kinks[np.abs(kinks) < _LARGEST_SCORE]
    )
    nodes, weights = np.polynomial.legendre.leggauss(8)
    half = np.diff(edges)[:, None] / 2
    scores = (edges[:-1, None] + half * (1 + nodes)).ravel()
    # scipy's frozen distributions and its newer random variables name these functions differently.
    frozen = hasattr(distribution, "ppf")
    below = distribution.ppf if frozen else distribution.icdf
    above = distribution.isf if frozen else distribution.iccdf
    tails = special.ndtr(-np.abs(scores))
    levels = np.where(scores < 0, below(tails), above(tails))
    if np.isnan(levels).any():
        raise InputError("The exposure's distribution has no quantiles. Check its parameters.")
    risks = np.asarray(curve(levels), dtype=float)
    NOT_NEGATIVE.checked("A relative risk", risks[~np.isinf(risks)])
    terms = risks * np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi)
    mean = float((terms * (half * weights).ravel()).sum())
    if not np.isfinite(mean) or terms[[0, -1]].max() > _LARGEST_TAIL * mean:
        raise InputError(
            "The relative risk grows faster than the exposure's tail falls, so it has no usable "
            "mean. Check the curve's scale, or use a tabulated curve, which levels off."
        )
    return mean


Conversion = Literal["linear", "exponential"]


def categorical_constant(shares: ArrayLike, relative_risks: ArrayLike) -> float | Floats:
    """Return 1 − 1 / Σ share × relative risk. The last axis holds the categories.

    >>> round(categorical_constant([0.2, 0.3, 0.5], [4, 2, 1]), 6)
    0.473684
    """
    weights = np.atleast_1d(SHARE.checked("shares", shares))
    risks = np.atleast_1d(NOT_NEGATIVE.checked("relative_risks", relative_risks))
    if weights.shape[-1] != risks.shape[-1]:
        raise InputError(f"There are {weights.shape[-1]} shares for {risks.shape[-1]} risks.")
    sums = weights.sum(axis=-1, keepdims=True)
    if (off := np.abs(sums - 1) > SHARES_ROUNDING).any():
        raise InputError(f"shares must sum to 1, but sum to {sums[off][0]:g}.")
    return _constant_from_mean(_product([weights / sums, risks]).sum(axis=-1))


def dichotomous_constant(share: ArrayLike, relative_risk: ArrayLike) -> float | Floats:
    """Return the constant when this share is exposed, and the rest have a relative risk of 1."""
    excess = NOT_NEGATIVE.checked("relative_risk", relative_risk) - 1
    return _constant_from_mean(1 + _product([SHARE.checked("share", share), excess]))


def continuous_constant(exposure: Any, curve: RiskCurve, weights: ArrayLike | None = None) -> float:
    """Return the constant for a continuous scipy.stats distribution, or a sample of exposures."""
    if not hasattr(exposure, "cdf"):
        return exact_constant([curve(FINITE.checked("exposure", exposure))], weights)
    discrete = hasattr(exposure, "pmf") and exposure.pmf(np.floor(exposure.median())) > 0
    if weights is not None or discrete:
        raise InputError(
            "Give a continuous distribution without weights, or else levels with their weights."
        )
    return float(_constant_from_mean(np.asarray(mean_over(exposure, curve))))


def union(*constants: ArrayLike) -> float | Floats:
    """Join constants as 1 − Π(1 − c), which is exact for independent exposures. None gives 0."""
    return _number_or_array(
        1 - _product(1 - CONSTANT.checked("A constant", each) for each in constants)
    )


def exact_constant(
    relative_risks: Iterable[ArrayLike],
    weights: ArrayLike | None = None,
    rates: ArrayLike | None = None,
) -> float:
    """Return 1 − 1 / E[Π relative risks] in a population, however its exposures are correlated.

    Args:
        relative_risks: For each risk, an array of every person's relative risk; or a DataFrame
            with a column for each risk.
        weights: People's weights, or the shares of a joint distribution's cells.
        rates: People's rates, if they differ. If all are zero, the constant is 0.

    >>> round(exact_constant([[3, 1, 1], [2, 2, 1]], weights=[0.2, 0.3, 0.5]), 6)
    0.565217
    """
    columns = _each_risk(relative_risks)
    if columns and not any(each.ndim for each in columns):
        raise InputError("relative_risks needs an array for each risk. For one risk, give [array].")
    product = _product(columns)
    weight = NOT_NEGATIVE.checked("weights", 1.0 if weights is None else weights)
    rate = NOT_NEGATIVE.checked("rates", 1.0 if rates is None else rates)
    importance = _product([np.ones_like(product), weight, rate])
    if not importance.size or not weight.any():
        raise InputError("The population is empty, or all of its weights are 0.")
    if not importance.any():
        return 0.0
    return float(_constant_from_mean((importance * product).sum() / importance.sum()))


def adjusted_rate(
    rate: ArrayLike,
    constants: Iterable[ArrayLike] | float = (),
    relative_risks: Iterable[ArrayLike] | float = (),
) -> float | Floats:
    """Return rate × (1 − c) × Π relative risks, where c is the union of `constants`.

    Both are lists with an entry for each risk: a number, or an array with one for each person.
    A rate of zero stays zero, and its constant may be missing (NaN).
    """
    rates = NOT_NEGATIVE.checked("rate", rate)
    factors = [rates, *_each_risk(relative_risks)]
    for each in _as_list(constants):
        given = np.asarray(each, dtype=float)
        needless = _product([rates == 0, np.isnan(given)]) > 0
        factors.append(1 - CONSTANT.checked("A constant", np.where(needless, 0.0, given)))
    return _number_or_array(_product(factors))


def to_probability(rate: ArrayLike, days: float, method: Conversion = "linear") -> float | Floats:
    """Return the probability of an event in `days`, from an annual rate after its constant.

    The `linear` method gives rate × time, clipped at 1, and `exponential` 1 − exp(−rate × time).
    """
    exposure = NOT_NEGATIVE.checked("rate", rate) * POSITIVE.checked("days", days) / 365
    if method == "exponential":
        return _number_or_array(-np.expm1(-exposure))
    if method != "linear":
        raise InputError(f"Unknown method {method!r}. {suggest(method, ['linear', 'exponential'])}")
    if clipped := int((exposure > 1).sum()):
        warnings.warn(
            f"{clipped:,} of the probabilities exceeded 1 and were clipped. Use fewer days, or "
            "the exponential conversion.",
            stacklevel=2,
        )
    return _number_or_array(np.minimum(exposure, 1))


def _as_list(given: Any) -> list[Any]:
    """Return an entry for each risk, from a list, a single number or a DataFrame's columns."""
    if hasattr(given, "columns"):
        return [values for _, values in given.items()]
    if np.isscalar(given):
        return [given]
    if getattr(given, "ndim", None) is not None:
        raise InputError(
            "An array could hold risks or people. Give a list with an entry for each risk, "
            "such as [array] for one risk."
        )
    return list(given)


def _each_risk(relative_risks: Any) -> list[Floats]:
    return [NOT_NEGATIVE.checked("A relative risk", each) for each in _as_list(relative_risks)]


def _product(factors: Iterable[ArrayLike]) -> Floats:
    """Multiply arrays with broadcasting, and explain a mismatch of their shapes."""
    product = np.ones(())
    for factor in factors:
        try:
            product = product * np.asarray(factor)
        except ValueError:
            raise InputError(
                f"Arrays of shapes {product.shape} and {np.shape(factor)} do not go together. "
                "Give each one value for every person or stratum."
            ) from None
    return product


def _constant_from_mean(mean: Floats) -> float | Floats:
    POSITIVE.checked("The mean relative risk", mean)
    return _number_or_array(CONSTANT.checked("The constant", 1 - 1 / mean))


def _number_or_array(values: Floats) -> float | Floats:
    return values if np.ndim(values) else float(values)
