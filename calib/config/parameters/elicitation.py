"""Finds the prior that has the figures which a paper reports, such as a mean and an interval.

A mean with a standard deviation is matched by the method of moments, as in Briggs, Claxton and
Sculpher (2006, Decision Modelling for Health Economic Evaluation). An interval is matched by least
squares on the normal scores of its ends, so that an error in either tail counts alike.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from calib.errors import InputError

_FAMILIES = {
    "beta": (),
    "gamma": (),
    "lognormal": ("lognorm", "lnorm"),
    "normal": ("norm", "gaussian"),
    "pert": ("betapert",),
    "triangular": ("triang", "triangle"),
    "uniform": ("unif",),
    "loguniform": (),
    "fixed": ("constant",),
}
"""The families, each with its other spellings."""
_SPELLINGS = {each: name for name, others in _FAMILIES.items() for each in (name, *others)}
_SUPPORTS = {"beta": (0, 1), "gamma": (0, math.inf), "lognormal": (0, math.inf)}
BOUNDED_FAMILIES = ("pert", "triangular")
"""The families whose `low` and `high` are their own ends."""
_MOST_TAIL_ERROR = 0.4
"""The error in an end's normal score that earns a warning. A tail that should hold 2.5% then holds
under 1% or over 6%.
"""
_MOST_END_ERROR = 0.1
"""The share of an interval's width by which an end may be missed, since papers round figures."""


@dataclass(frozen=True)
class ReportedFigures:
    """What is known of a prior. `interval` is equal-tailed, and `low` and `high` are bounds."""

    mean: float | None = None
    median: float | None = None
    mode: float | None = None
    sd: float | None = None
    interval: tuple[float, float] | None = None
    level: float = 0.95
    low: float | None = None
    high: float | None = None

    @property
    def tails(self) -> list[float]:
        """The cumulative probabilities at the two ends of the interval."""
        return [(1 - self.level) / 2, (1 + self.level) / 2]


def family_of(prior: Any) -> str | None:
    """The family that a bare name stands for.

    >>> family_of("Log-Normal"), family_of("gamma(2)")
    ('lognormal', None)
    """
    return _SPELLINGS.get(re.sub(r"[\s_-]", "", prior.lower())) if isinstance(prior, str) else None


def match_figures(family: str, figures: ReportedFigures) -> tuple[Any, str | None]:
    """Find the scipy distribution with these figures, with a warning if it only comes near them.

    A mean or median is met exactly, and an interval as closely as that leaves possible.
    """
    centres = {
        key: value
        for key in ("mean", "median", "mode")
        if (value := getattr(figures, key)) is not None
    }
    if len(centres) > 1 or (figures.sd is not None and figures.interval):
        raise InputError("give one of mean, median and mode, and one of interval and sd.")
    if figures.sd is not None and figures.sd <= 0:
        raise InputError(f"sd must be above 0, but is {figures.sd:g}. For a constant, give value.")
    stated = [*centres.values(), *(figures.interval or ())]
    if figures.interval and not stated[-2] < stated[-1]:
        raise InputError(f"the interval must rise, but is {stated[-2]:g} to {stated[-1]:g}.")
    if figures.interval and centres and not stated[1] < stated[0] < stated[2]:
        raise InputError(
            f"the {min(centres)} {stated[0]:g} is not inside the interval, {stated[1]:g} to "
            f"{stated[2]:g}. Check their units."
        )
    least, most = _SUPPORTS.get(family, (-math.inf, math.inf))
    for value in stated:
        if not least < value < most:
            raise InputError(
                f"a {family} prior lies strictly between {least:g} and {most:g}, so it cannot "
                f"match {value:g}. Check the units, or choose another family."
            )
    source = (
        _match_bounded(family, figures)
        if family in BOUNDED_FAMILIES
        else _match_two_parameter(family, figures)
    )
    return source, _describe_mismatch(family, source, figures)


def _match_two_parameter(family: str, figures: ReportedFigures) -> Any:
    """Match a beta, gamma, lognormal or normal distribution."""
    from scipy import optimize

    mean, median, sd, interval = figures.mean, figures.median, figures.sd, figures.interval
    if figures.mode is not None or not (interval or (sd and mean is not None)):
        raise InputError(f"a {family} prior needs a mean and an sd, or an interval.")
    if mean is not None and sd:
        if family == "beta" and sd**2 >= mean * (1 - mean):
            raise InputError(
                f"no beta prior has the mean {mean:g} and the sd {sd:g}: its sd must be below "
                f"{math.sqrt(mean * (1 - mean)):.3g}."
            )
        return _with_moments(family, mean, sd)
    assert interval
    middle, width = sum(interval) / 2, interval[1] - interval[0]
    if family == "normal":
        reach = _normal_scores(figures.tails)[1]
        centre = next(each for each in (mean, median, middle) if each is not None)
        return _with_moments(family, centre, width / (2 * reach))

    def member(centre: float, log_size: float) -> Any:
        """The family's member with this mean and concentration.

        The concentration is the squared mean over the variance, or for beta the sum of the shapes.
        """
        size = math.exp(log_size)
        variance = centre * (1 - centre) / (size + 1) if family == "beta" else centre**2 / size
        return _with_moments(family, centre, math.sqrt(variance))

    def errors(source: Any) -> Any:
        return _normal_scores(source.cdf(interval)) - _normal_scores(figures.tails)

    def best_size(centre: float) -> float:
        return _argmin(lambda size: float(np.square(errors(member(centre, size))).sum()), -6, 30)

    if mean is not None:
        return member(mean, best_size(mean))
    if family == "lognormal":
        from scipy import stats

        spread = math.log(interval[1] / interval[0]) / (2 * _normal_scores(figures.tails)[1])
        return stats.lognorm(spread, scale=median or math.sqrt(interval[0] * interval[1]))

    # Without a mean, a beta or gamma has two unknowns: the logit or log of its mean, and the log
    # of its concentration. A median is weighted so heavily that it is met all but exactly.
    def free(unknowns: Any) -> Any:
        odds = math.exp(unknowns[0])
        return member(odds / (1 + odds) if family == "beta" else odds, unknowns[1])

    def residuals(unknowns: Any) -> Any:
        source = free(unknowns)
        return np.append(errors(source), 1e3 * _normal_scores(source.cdf(median)) if median else 0)

    first = math.log(middle / (1 - middle) if family == "beta" else middle), best_size(middle)
    bounds = np.array(first) - 10, np.array(first) + 10
    return free(optimize.least_squares(residuals, first, bounds=bounds, xtol=1e-13, ftol=1e-13).x)


def _with_moments(family: str, mean: float, sd: float) -> Any:
    """Make the family's member with this mean and standard deviation."""
    from scipy import stats

    if family == "beta":
        size = mean * (1 - mean) / sd**2 - 1
        return stats.beta(mean * size, (1 - mean) * size)
    if family == "gamma":
        return stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)
    if family == "lognormal":
        variance = math.log1p((sd / mean) ** 2)
        return stats.lognorm(math.sqrt(variance), scale=mean * math.exp(-variance / 2))
    return stats.norm(mean, sd)


def _match_bounded(family: str, figures: ReportedFigures) -> Any:
    """Match a PERT or triangular distribution.

    Its shape depends only on its `peak`, which is the mode's fraction of the way between its ends.
    """
    from scipy import stats

    def shape(peak: float, low: float = 0.0, width: float = 1.0) -> Any:
        if family == "pert":
            return stats.beta(1 + 4 * peak, 5 - 4 * peak, low, width)
        return stats.triang(peak, low, width)

    key = next((key for key in ("mode", "mean", "median") if getattr(figures, key) is not None), "")
    centre: float = getattr(figures, key) if key else math.nan

    def centre_of(peak: float) -> float:
        return peak if key == "mode" else float(getattr(shape(peak), key)())

    if key and figures.sd:
        width = figures.sd / shape(0.5).std()
        return shape(0.5, centre - width / 2, width)
    if figures.interval:
        first, last = figures.interval

        def squared_error(peak: float) -> float:
            ends = shape(peak).ppf(figures.tails)
            share = (centre_of(peak) - ends[0]) / (ends[1] - ends[0])
            return float(share - (centre - first) / (last - first)) ** 2

        peak = _argmin(squared_error, 0, 1) if key else 0.5
        width = (last - first) / float(np.diff(shape(peak).ppf(figures.tails))[0])
        middle = centre - width * centre_of(peak) if key else (first + last - width) / 2
        return shape(peak, middle, width)
    low, high = figures.low, figures.high
    if not key or low is None or high is None or not low < high:
        raise InputError(
            f"a {family} prior needs a mode or a mean, with low and high, an interval or an sd."
        )
    least, most = (low + (high - low) * centre_of(peak) for peak in (0, 1))
    if not least - 1e-12 * abs(least) <= centre <= most + 1e-12 * abs(most):
        raise InputError(
            f"no {family} prior from {low:g} to {high:g} has the {key} {centre:g}: it must be from "
            f"{least:.4g} to {most:.4g}."
        )
    share = (centre - low) / (high - low)
    peak = share if key == "mode" else _argmin(lambda peak: (centre_of(peak) - share) ** 2, 0, 1)
    return shape(min(max(peak, 0), 1), low, high - low)


def _describe_mismatch(family: str, source: Any, figures: ReportedFigures) -> str | None:
    """Make a warning if the distribution's interval is far from the reported one."""
    if not figures.interval:
        return None
    ends, (first, last) = source.ppf(figures.tails), figures.interval
    in_tails = np.abs(
        _normal_scores(source.cdf(figures.interval)) - _normal_scores(figures.tails)
    ).max()
    if in_tails < _MOST_TAIL_ERROR and np.abs(ends - figures.interval).max() < _MOST_END_ERROR * (
        last - first
    ):
        return None
    advice = "choose another family, or give the interval alone"
    if family == "lognormal" and figures.mean is not None:
        advice = "if the figure is a ratio's point estimate, give it as `median`"
    return (
        f"no {family} prior matches these figures. The one used has the mean {source.mean():.4g} "
        f"and the {figures.level:.0%} interval {ends[0]:.4g} to {ends[1]:.4g}, not {first:g} to "
        f"{last:g}: {advice}."
    )


def _normal_scores(probabilities: Any) -> Any:
    from scipy.special import ndtri

    return ndtri(np.clip(probabilities, 1e-15, 1 - 1e-15))


def _argmin(function: Callable[[float], float], low: float, high: float) -> float:
    """Find where a function is least. A scan comes first, as it may be flat or have two minima."""
    from scipy import optimize

    places = np.linspace(low, high, 37)
    best = int(np.argmin([function(each) for each in places]))
    around = places[max(best - 1, 0)], places[min(best + 1, len(places) - 1)]
    return float(optimize.minimize_scalar(function, bounds=around, options={"xatol": 1e-10}).x)
