"""Shift the intercept of your own logit or regression until its expected total meets a target.

Each function takes `utilities`, the linear predictor η of everyone eligible, intercept included,
and gives a `Solution` whose `shift` is to be added to the intercept. A calibration that misses its
tolerance issues a warning. All take these options:

- `method` is "newton", or "documented" for the rule that DEMOS uses on that kind of total.
- `tolerance` is in the target's unit. It defaults to 0.00001 of a person for Newton. The
  documented rules need it, apart from that of `calibrate_kids`.
- `max_iter` defaults to 50 for Newton, and otherwise to DEMOS's value.

>>> solution = calibrate_logit([0.0] * 100, target=20)
>>> round(solution.shift, 6), solution.converged
(-1.386294, True)
"""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat

from calib.arrays import Floats
from calib.errors import InputError
from calib.models.demography.totals import (
    BinaryTotals,
    ExponentialTotals,
    MaritalTotals,
    MultinomialTotals,
    log_odds_of_last,
)
from calib.problem.structure import Method, Rule, Totals
from calib.settings import Settings, parse
from calib.strategies.intercept.rules import Equations, Iteration, Solution, newton_rule, solve

__all__ = [
    "Iteration",
    "Solution",
    "calibrate_employment",
    "calibrate_kids",
    "calibrate_logit",
    "calibrate_marital",
    "calibrate_multinomial",
    "calibrate_regression",
]


class _Options(Settings):
    method: Method = "newton"
    tolerance: NonNegativeFloat | None = None
    max_iter: NonNegativeInt | None = None


class _Momentum(Settings):
    """The step size and the momentum of DEMOS's gradient rules."""

    learning_rate: PositiveFloat = 2.5
    momentum_weight: float = Field(0.3, ge=0, lt=1)


def calibrate_logit(
    utilities: ArrayLike,
    target: float,
    *,
    relative: bool = False,
    method: Method = "newton",
    tolerance: float | None = None,
    max_iter: int | None = None,
) -> Solution:
    """Meet a count of a binary logit's outcome or, if `relative`, its share of the eligible.

    The documented rule adds ln(target / expected).
    """
    values = _array("utilities", utilities, 1)
    totals = BinaryTotals(values, max(len(values), 1) if relative else 1)
    return _solve(totals, _targets(target, 1, relative), Rule(np.nan), method, tolerance, max_iter)


def calibrate_multinomial(
    utilities: ArrayLike,
    targets: ArrayLike,
    *,
    relative: bool = False,
    method: Method = "newton",
    tolerance: float | None = None,
    max_iter: int | None = None,
) -> Solution:
    """Meet a count or share for each outcome but the base, whose utility is 0.

    `utilities` has a row for each chooser and a column for each target. See `Solution.shifts`.
    """
    values = _array("utilities", utilities, 2)
    totals = MultinomialTotals(
        np.ascontiguousarray(values.T), max(len(values), 1) if relative else 1
    )
    wanted = _targets(targets, values.shape[1], relative)
    return _solve(totals, wanted, Rule(np.nan), method, tolerance, max_iter)


def calibrate_regression(
    utilities: ArrayLike,
    target: float,
    *,
    method: Method = "newton",
    tolerance: float | None = None,
    max_iter: int | None = None,
) -> Solution:
    """Meet the sum of exp(η), for a regression on the logarithm of a quantity such as income."""
    totals = ExponentialTotals(_array("utilities", utilities, 1))
    if totals.utilities.max(initial=0) > ExponentialTotals.LARGEST:
        raise InputError("utilities are too large to be logarithms. Give η, not exp(η).")
    return _solve(totals, _targets(target, 1), Rule(np.nan), method, tolerance, max_iter)


def calibrate_employment(
    staying_out: ArrayLike,
    leaving: ArrayLike,
    target: float,
    *,
    method: Method = "newton",
    tolerance: float | None = None,
    max_iter: int | None = None,
    **momentum: float,
) -> Solution:
    """Meet a count of workers with one shift, which is added to both models' intercepts.

    `staying_out` has each non-worker's utility of staying out of work, and `leaving` each worker's
    of leaving it. The documented rule also takes `learning_rate` and `momentum_weight`.
    """
    both = np.concatenate([_array("staying_out", staying_out, 1), _array("leaving", leaving, 1)])
    rule = Rule(np.nan, weight=0.5, **dict(parse(_Momentum, momentum)))
    return _solve(
        BinaryTotals(both, direction=-1), _targets(target, 1), rule, method, tolerance, max_iter
    )


def calibrate_marital(
    *,
    singles: ArrayLike,
    female: ArrayLike,
    single_divorced: ArrayLike,
    cohabiting: ArrayLike,
    cohabiting_divorced: ArrayLike,
    couples: ArrayLike,
    current: ArrayLike,
    targets: ArrayLike,
    method: Method = "newton",
    tolerance: float | None = None,
    max_iter: int | None = None,
    **momentum: float,
) -> Solution:
    """Meet counts of the married and the divorced, with shifts for marrying and for divorcing.

    Args:
        singles: A row for each single: the utilities of cohabiting and of marrying.
        female: Whether each single is a woman.
        single_divorced: Whether each single is divorced.
        cohabiting: A row for each cohabiting couple: the utilities of breaking up and of marrying.
        cohabiting_divorced: How many of each such couple are divorced: 0, 1 or 2.
        couples: Each married couple's utility of divorcing.
        current: The married and the divorced people now.
        targets: The married and the divorced people wanted.
        momentum: `learning_rate` and `momentum_weight`, for the documented rule.
    """
    alone, together = _array("singles", singles, 2), _array("cohabiting", cohabiting, 2)
    if alone.shape[1] != 2 or together.shape[1] != 2:
        raise InputError("singles and cohabiting each need two columns, with marrying second.")
    married, divorced = _targets(current, 2, name="current")
    totals = MaritalTotals(
        log_odds_of_last(alone.T),
        _codes("female", female, len(alone), 1) == 1,
        _codes("single_divorced", single_divorced, len(alone), 1) == 1,
        log_odds_of_last(together.T),
        _codes("cohabiting_divorced", cohabiting_divorced, len(together), 2),
        _array("couples", couples, 1),
        married,
        divorced,
    )
    rule = Rule(np.nan, **dict(parse(_Momentum, momentum)))
    return _solve(totals, _targets(targets, 2), rule, method, tolerance, max_iter)


def calibrate_kids(
    utilities: ArrayLike,
    adults: int,
    target: float = 0.12,
    *,
    method: Method = "newton",
    tolerance: float | None = None,
    max_iter: int | None = None,
) -> Solution:
    """Meet the share of all `adults` who are grown children and stay at home.

    `utilities` has each grown child's utility of moving out. The documented rule adds
    ln(expected / target), with a tolerance of 0.001.
    """
    values = _array("utilities", utilities, 1)
    if not max(len(values), 1) <= adults < np.inf:
        raise InputError(f"adults is {adults}, but must count the {len(values)} eligible as well.")
    totals = BinaryTotals(values, adults, direction=-1)
    return _solve(totals, _targets(target, 1, True), Rule(0.001, 100), method, tolerance, max_iter)


def _solve(
    totals: Totals,
    targets: Floats,
    documented: Rule,
    method: Method,
    tolerance: float | None,
    max_iter: int | None,
) -> Solution:
    """Solve from a shift of 0. A `documented` rule whose tolerance is NaN needs the user's."""
    options = parse(_Options, {"method": method, "tolerance": tolerance, "max_iter": max_iter})
    task = Equations(totals, targets, np.zeros(len(targets)))
    given: dict[str, Any] = options.model_dump(exclude={"method"}, exclude_none=True)
    rule = replace(newton_rule(task) if method == "newton" else documented, **given)
    if np.isnan(rule.tolerance):
        raise InputError("The documented rule needs a tolerance, in the target's unit.")
    solution = solve(task, method, rule)
    if not solution.converged:
        warnings.warn(solution.reason, stacklevel=3)
    return solution


def _array(name: str, given: ArrayLike, axes: int) -> Floats:
    """Validate an argument as finite numbers with this many axes."""
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers, but is {given!r:.80}.") from None
    if values.shape == (0,) and axes == 2:
        values = values.reshape(0, 2)
    if values.ndim != axes:
        shape = "a row for each chooser" if axes == 2 else "one number for each of the eligible"
        raise InputError(f"{name} needs {shape}, but has the shape {values.shape}.")
    if not np.isfinite(values).all():
        raise InputError(f"{name} holds {values[~np.isfinite(values)][0]}. Give finite numbers.")
    return values


def _codes(name: str, given: ArrayLike, count: int, most: int) -> Floats:
    """Validate `count` whole numbers from 0 to `most`. One number stands for all of them."""
    values = _array(name, given if np.ndim(given) else np.full(count, given), 1)
    if len(values) != count or not np.isin(values, range(most + 1)).all():
        raise InputError(f"{name} needs {count} whole numbers, each from 0 to {most}.")
    return values


def _targets(given: ArrayLike, count: int, shares: bool = False, name: str = "target") -> Floats:
    """Validate `count` totals, which may have to be `shares`."""
    values = _array(name, np.ravel(given), 1)
    if len(values) != count:
        raise InputError(f"{name}: {count} needed, one for each total, but {len(values)} given.")
    if (values < 0).any() or (shares and (values > 1).any()):
        wanted = "a share from 0 to 1" if shares else "0 or more"
        raise InputError(f"{name} must be {wanted}, but is {given!r}.")
    return values
