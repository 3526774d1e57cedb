"""Relative risk as a function of a continuous exposure."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from calib.arrays import Floats
from calib.errors import InputError
from calib.models.risk.checks import FINITE, NOT_NEGATIVE, POSITIVE

Curve = Callable[[Floats], Floats]

_REACH = 12.0  # standard deviations of a normal score


def _middle(tmred: ArrayLike) -> float:
    edges = np.ravel(FINITE.checked("tmred", tmred))
    if len(edges) not in (1, 2) or edges[0] > edges[-1]:
        raise InputError(f"tmred must be a level, or a range from min to max, but is {tmred!r}.")
    return float(edges.mean())


@dataclass(frozen=True)
class LogLinear:
    """relative_risk ** ((x − x₀) / scale), where x₀ is the middle of the range `tmred`.

    >>> LogLinear(1.5, tmred=(110, 120), scale=10)([100, 125]).tolist()
    [1.0, 1.5]
    """

    relative_risk: float
    tmred: ArrayLike
    """The exposure of least risk: a level, or a range."""
    scale: float = 1.0
    floor: bool = True
    """Whether the relative risk is at least 1."""

    def __post_init__(self) -> None:
        POSITIVE.checked("relative_risk", self.relative_risk)
        POSITIVE.checked("scale", self.scale)
        _middle(self.tmred)

    @property
    def kinks(self) -> Floats:
        return np.array([_middle(self.tmred)])

    def __call__(self, exposure: ArrayLike) -> Floats:
        steps = (np.asarray(exposure, dtype=float) - _middle(self.tmred)) / self.scale
        with np.errstate(over="ignore"):
            risks = np.float_power(self.relative_risk, steps)
        return np.asarray(np.maximum(risks, 1) if self.floor else risks)


class Tabulated:
    """Straight lines between points, flat beyond them, relative to the middle of `tmred`.

    Without `tmred`, the points are taken to be relative already.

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
            least = np.interp(_middle(tmred), self.kinks, risks)
            risks = risks / POSITIVE.checked("The curve at the middle of tmred", least)
        self._risks = np.maximum(risks, 1) if floor else risks

    def __call__(self, exposure: ArrayLike) -> Floats:
        return np.asarray(np.interp(np.asarray(exposure, dtype=float), self.kinks, self._risks))


def mean_over(distribution: Any, curve: Curve) -> float:
    """The mean of a curve under a continuous scipy.stats distribution.

    Gauss–Legendre panels over the normal score reach far tails at any scale of exposure.
    """
    from scipy import special

    kinks = special.ndtri(distribution.cdf(getattr(curve, "kinks", np.empty(0))))
    edges = np.union1d(np.linspace(-_REACH, _REACH, 97), kinks[np.abs(kinks) < _REACH])
    nodes, weights = np.polynomial.legendre.leggauss(8)
    half = np.diff(edges)[:, None] / 2
    scores = (edges[:-1, None] + half * (1 + nodes)).ravel()
    old = hasattr(distribution, "ppf")
    below = distribution.ppf if old else distribution.icdf
    above = distribution.isf if old else distribution.iccdf
    tails = special.ndtr(-np.abs(scores))
    levels = np.where(scores < 0, below(tails), above(tails))
    if np.isnan(levels).any():
        raise InputError("The exposure's distribution has no quantiles. Check its parameters.")
    risks = np.asarray(curve(levels), dtype=float)
    NOT_NEGATIVE.checked("A relative risk", risks[~np.isinf(risks)])
    terms = risks * np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi)
    mean = float((terms * (half * weights).ravel()).sum())
    if not np.isfinite(mean) or terms[[0, -1]].max() > 1e-7 * mean:
        raise InputError(
            "The relative risk grows faster than the exposure's tail falls, so it has no usable "
            "mean. Check the curve's scale, or use a tabulated curve, which levels off."
        )
    return mean
