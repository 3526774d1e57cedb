"""The arithmetic of calibration constants. Numbers give numbers, and arrays give arrays."""

import warnings
from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from calib.arrays import Floats
from calib.errors import InputError, suggest
from calib.models.risk.checks import CONSTANT, FINITE, NOT_NEGATIVE, POSITIVE, SHARE
from calib.models.risk.curves import Curve, mean_over

Conversion = Literal["linear", "exponential"]

SHARES_ROUNDING = 1.001e-3
"""How far from 1 shares may sum, as when a table gives three decimals."""


def categorical_constant(shares: ArrayLike, relative_risks: ArrayLike) -> float | Floats:
    """1 − 1 / Σ share × relative risk. The last axis holds the categories.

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
    return _from_mean(_product([weights / sums, risks]).sum(axis=-1))


def dichotomous_constant(share: ArrayLike, relative_risk: ArrayLike) -> float | Floats:
    """The constant when this share of people is exposed, and the rest have a relative risk of 1."""
    excess = NOT_NEGATIVE.checked("relative_risk", relative_risk) - 1
    return _from_mean(1 + _product([SHARE.checked("share", share), excess]))


def continuous_constant(exposure: Any, curve: Curve, weights: ArrayLike | None = None) -> float:
    """The constant for a continuous scipy.stats distribution, or for a sample of exposures."""
    if not hasattr(exposure, "cdf"):
        return exact_constant([curve(FINITE.checked("exposure", exposure))], weights)
    discrete = hasattr(exposure, "pmf") and exposure.pmf(np.floor(exposure.median())) > 0
    if weights is not None or discrete:
        raise InputError(
            "Give a continuous distribution without weights, or else levels with their weights."
        )
    return float(_from_mean(np.asarray(mean_over(exposure, curve))))


def union(*constants: ArrayLike) -> float | Floats:
    """1 − Π(1 − c): exact for independent exposures. With no constants it is 0."""
    return _plain(1 - _product(1 - CONSTANT.checked("A constant", each) for each in constants))


def exact_constant(
    relative_risks: Iterable[ArrayLike],
    weights: ArrayLike | None = None,
    rates: ArrayLike | None = None,
) -> float:
    """1 − 1 / E[Π relative risks] in a population, however its exposures are correlated.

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
    return float(_from_mean((importance * product).sum() / importance.sum()))


def adjusted_rate(
    rate: ArrayLike,
    constants: Iterable[ArrayLike] | float = (),
    relative_risks: Iterable[ArrayLike] | float = (),
) -> float | Floats:
    """rate × (1 − c) × Π relative risks, where c is the union of `constants`.

    Both are lists with an entry for each risk: a number, or an array with one for each person.
    A rate of zero stays zero, and its constant may be missing (NaN).
    """
    rates = NOT_NEGATIVE.checked("rate", rate)
    factors = [rates, *_each_risk(relative_risks)]
    for each in _listed(constants):
        given = np.asarray(each, dtype=float)
        needless = _product([rates == 0, np.isnan(given)]) > 0
        factors.append(1 - CONSTANT.checked("A constant", np.where(needless, 0.0, given)))
    return _plain(_product(factors))


def to_probability(rate: ArrayLike, days: float, method: Conversion = "linear") -> float | Floats:
    """The chance of an event in `days`, from an annual rate that has had its constant applied."""
    exposure = NOT_NEGATIVE.checked("rate", rate) * POSITIVE.checked("days", days) / 365
    if method == "exponential":
        return _plain(-np.expm1(-exposure))
    if method != "linear":
        raise InputError(f"Unknown method {method!r}. {suggest(method, ['linear', 'exponential'])}")
    if clipped := int((exposure > 1).sum()):
        warnings.warn(
            f"{clipped:,} of the probabilities exceeded 1 and were clipped. Use fewer days, or "
            "the exponential conversion.",
            stacklevel=2,
        )
    return _plain(np.minimum(exposure, 1))


def _listed(given: Any) -> list[Any]:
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
    return [NOT_NEGATIVE.checked("A relative risk", each) for each in _listed(relative_risks)]


def _product(factors: Iterable[ArrayLike]) -> Floats:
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


def _from_mean(mean: Floats) -> float | Floats:
    POSITIVE.checked("The mean relative risk", mean)
    return _plain(CONSTANT.checked("The constant", 1 - 1 / mean))


def _plain(values: Floats) -> float | Floats:
    return values if np.ndim(values) else float(values)
