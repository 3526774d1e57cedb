"""Posterior predictive checks, which ask whether a fit could have given the observed data.

See Gelman, Meng and Stern (1996, Statistica Sinica). There are two tests: whether too many targets
lie outside their intervals, and whether any one lies too far outside.
"""

from dataclasses import dataclass

import numpy as np

from calib.arrays import Bools, Floats
from calib.problem.problem import Problem
from calib.stats.resampling import systematic_resample
from calib.stats.weighted import weighted_quantile

_ENDS = (0.05, 0.95)
_FALSE_ALARM = 0.005
"""The level of each of the two tests, so that they accuse at most one right fit in a hundred."""
_UNDERSTATED = 1.25
"""The factor by which stated errors may be too small. They are seldom exact, and many targets would
reveal even a slight fault in them.
"""
_FEWEST_REPLICATES, _MOST_REPLICATES, _MOST_CELLS = 400, 4000, 2_000_000
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Predictive:
    """Replicates of the data. Arrays without a draw's axis have an entry for each target."""

    draws: Floats
    weights: Floats
    observed_with_noise: Bools
    """The targets to whose outputs a likelihood's noise was added."""
    low: Floats
    """The lower end of a 90% interval."""
    high: Floats
    """Its upper end."""
    outside: Bools
    misfit: Bools
    """The targets that are outside, if that is more than chance explains."""
    as_many: float
    """The posterior predictive p-value: the share of replicates with as many targets outside."""


def predictive_of(problem: Problem, points: Floats, outputs: Floats, weights: Floats) -> Predictive:
    """Replicate the data from weighted simulations, with the likelihood's noise, and test the fit.

    If that noise cannot be drawn, the simulations are no replicates, and nothing is a misfit.
    """
    targets, likelihood, rng = problem.targets, problem.likelihood, np.random.default_rng(0)
    count = int(np.clip(_MOST_CELLS // len(targets), _FEWEST_REPLICATES, _MOST_REPLICATES))
    rows, fitted = systematic_resample(weights, count, rng), targets.weights > 0
    replicates, size = outputs[rows], min(count, 1 / float(weights @ weights))
    errors = np.zeros(len(targets))
    if not likelihood.undrawable:
        errors = np.nan_to_num(np.where(fitted, likelihood.errors, targets.standard_errors))
    if errors.any():
        replicates = problem.observe(points[rows], replicates, rng)
        # A target that was held out has no likelihood, but may have a standard error.
        replicates[:, ~fitted] += errors[~fitted] * rng.standard_normal((count, (~fitted).sum()))
        outputs, weights = replicates, np.full(count, 1 / count)
        size = count if errors[fitted].all() else size
    low, high = weighted_quantile(outputs, weights, _ENDS)
    outside = beyond(targets.values, low, high)
    if likelihood.stated and not likelihood.undrawable:
        outside &= errors > 0
    misfit, as_many = np.zeros(len(targets), dtype=bool), 1.0
    if not likelihood.undrawable and (outside & fitted).any():
        tested = np.vstack([targets.values, replicates])[:, fitted]
        misfit[fitted] = _misfit(tested, low[fitted], high[fitted], errors[fitted], size)
        counts = beyond(tested, low[fitted], high[fitted]).sum(axis=1)
        as_many = float(np.mean(counts[1:] >= counts[0]))
    return Predictive(
        draws=outputs,
        weights=weights,
        observed_with_noise=errors > 0,
        low=low,
        high=high,
        outside=outside,
        misfit=misfit,
        as_many=as_many,
    )


def beyond(values: Floats, low: Floats, high: Floats) -> Bools:
    """Whether each value is outside its interval, by more than a constant output's rounding."""
    slack = _ROUNDING * np.abs(values)
    return (values < low - slack) | (values > high + slack)


def _misfit(data: Floats, low: Floats, high: Floats, errors: Floats, size: float) -> Bools:
    """Find the targets that fail either test.

    Row 0 of `data` is observed, and the rest replicate it.

    Each statistic is ranked among the replicates' own, which allows for correlated targets. `size`
    is the number of independent draws that the replicates are worth.
    """
    outside, middle = beyond(data, low, high), np.median(data[1:], axis=0)
    clearly = beyond(middle + (data[0] - middle) / _UNDERSTATED, low, high).sum()
    # The intervals came from these replicates, so new data fall outside a little more often.
    as_many = np.mean(outside[1:].sum(axis=1) >= clearly - 2 * data.shape[1] / size)
    if as_many + 1 / (size + 1) < _FALSE_ALARM:
        return np.asarray(outside[0])
    # A count that is nearly always 0 has no width, and must not hide the others' misses.
    widths = np.maximum(np.where(data > middle, high - middle, middle - low), errors)
    widths = np.maximum(widths, data[1:].std(axis=0))
    with np.errstate(divide="ignore", invalid="ignore"):
        scores = np.where(outside, np.abs(data - middle) / widths, 0)
    if (spare := _FALSE_ALARM - 1 / (size + 1)) <= 0:
        return np.zeros(len(low), dtype=bool)
    return np.asarray(scores[0] > np.quantile(scores[1:].max(axis=1), 1 - spare, method="higher"))
