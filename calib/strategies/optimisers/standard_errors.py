"""Approximate standard errors, from the observed information at the likelihood's maximum.

See Efron and Hinkley (1978, Biometrika). For calib's own likelihoods the Hessian is taken of
linearised outputs, so that its cost grows with the number of parameters and not with its square.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from calib.arrays import Floats, Ints
from calib.errors import listed
from calib.inference.budget import BudgetSpent
from calib.problem.findings import Findings, Section, Table
from calib.problem.problem import Problem
from calib.stats.derivatives import hessian
from calib.strategies.optimisers.objective import Objective, Trial

_RISE, _NOISY_RISE = 0.03, 4.0
"""The deviance that a step should add. It is small, so that the likelihood is still quadratic, but
for a noisy model it must stand clear of the noise.
"""
_MOST_STEP_ROUNDS = 6
_RUNS_PER_PARAMETER = 6
"""About what it takes to find a parameter's step: three rounds, to both sides."""
_LINEARISED_STEP = 0.05
"""Linearised outputs have no solver error, so their steps can be this much shorter."""
_FLAT = 1e-7
"""A curvature below this share of the usual one is rounding error."""
_MOST_IN_HEADLINE = 6
_CAVEAT = (
    "These standard errors are approximate. They come from the curvature of the log-likelihood at "
    "the best set, and assume that it is about quadratic. They leave out the priors, and mislead "
    "along a curved ridge, near a bound or beside a second mode. For intervals that need no such "
    "assumption, use strategy=bayes."
)


@dataclass(frozen=True, eq=False)
class Curvature:
    """The second derivatives of the deviance at a point."""

    point: Floats
    columns: Ints
    """The parameters that could move both ways."""
    steps: Floats
    hessian: Floats
    """Its unit along each of the `columns` is that parameter's step."""


class _Bracket(NamedTuple):
    """The trials one step to either side of the best point, along one parameter."""

    step: float
    up: Trial
    down: Trial


def runs_for_curvature(problem: Problem) -> int:
    """Estimate how many simulations `curvature` takes. It takes none without a likelihood."""
    count, likelihood = len(problem.space), problem.distance.likelihood
    if likelihood is None:
        return 0
    mixed_terms = count * (count - 1) if likelihood.function else 0
    return _RUNS_PER_PARAMETER * count + mixed_terms


def curvature(objective: Objective) -> Curvature | None:
    """Measure the curvature at the best point, if it maximises a likelihood and budget is left."""
    best, problem = objective.best, objective.problem
    if best is None or not _maximises_likelihood(objective):
        return None

    def simulated(units: Floats) -> Floats:
        points = best.point + units @ moves
        allowed, losses = objective.space.allowed(points), np.full(len(points), np.inf)
        losses[allowed] = [trial.loss for trial in objective.measure(points[allowed])]
        return losses

    def linearised(units: Floats) -> Floats:
        near = _LINEARISED_STEP * units
        return problem.score(best.point + near @ moves, best.outputs + near @ slopes)

    try:
        brackets = _brackets(objective, best)
        columns = np.array(list(brackets), dtype=np.int64)
        steps = np.array([each.step for each in brackets.values()])
        moves = np.eye(len(best.point))[columns] * steps[:, None]
        if problem.distance.function:
            matrix = hessian(simulated, len(columns))
        else:
            slopes = np.array(
                [(up.outputs - down.outputs) / 2 for _, up, down in brackets.values()]
            )
            matrix = hessian(linearised, len(columns)) / _LINEARISED_STEP**2
    except BudgetSpent:
        return None
    return Curvature(best.point, columns, steps, matrix)


def standard_errors(objective: Objective, found: Curvature | None, converged: bool) -> Findings:
    """Report each parameter's standard error, or say why there are none."""
    if not _maximises_likelihood(objective):
        return Findings()
    if not converged:
        return _none_because("the search did not reach a maximum of the likelihood")
    if found is None:
        return _none_because("the budget left too few simulations to measure them")
    if not np.isfinite(found.hessian).all():
        return _none_because("the model or a constraint gave no result just beside the best set")

    space = objective.space
    moves = np.eye(len(space))[found.columns] * found.steps[:, None]
    reported = space.columns(found.point[None])
    places = [space.all_names.index(name) for name in reported]
    # Derived parameters take their errors by the delta method.
    slopes = (space.complete(found.point + moves) - space.complete(found.point - moves)) / 2
    errors = _delta_method(found.hessian, slopes[:, places])
    names, values = np.array(list(reported)), [each.tolist()[0] for each in reported.values()]
    held, flat = names[np.isnan(errors)].tolist(), names[np.isinf(errors)].tolist()
    errors[np.isinf(errors)] = np.nan
    known = np.flatnonzero(~np.isnan(errors))

    content: list[str | Table] = [_CAVEAT]
    if held:
        content.append(
            f"A choice, or a value on a bound or constraint, has none: {listed(held)}. The others' "
            "errors take it as known, so they may be too small."
        )
    if objective.noise:
        content.append("They leave out the model's own noise.")
    shown: dict[str, Any] = {
        "Parameter": names,
        "Best value": values,
        "Approximate standard error": errors,
    }
    content.append(Table("Maximum likelihood estimates", shown))
    warnings, headlines = [], []
    if flat:
        warnings.append(
            f"No standard error for {listed(flat)}: the likelihood is flat there, alone or in "
            "combination, so the best value is not an estimate. Fix a parameter, or add a target."
        )
    if len(known):
        estimates = [f"{names[row]} = {values[row]:.4g} ± {errors[row]:.2g}" for row in known]
        if len(estimates) > _MOST_IN_HEADLINE:
            estimates = [*estimates[:_MOST_IN_HEADLINE], "and more"]
        lacking = f" None for {listed(held, 3)}, taken as known." if held else ""
        headlines.append(f"With approximate standard errors: {', '.join(estimates)}.{lacking}")
    table = {"name": names, "value": pd.Series(values, dtype=object), "approximate_se": errors}
    return Findings(
        metrics={f"approximate_se/{names[row]}": float(errors[row]) for row in known},
        headlines=headlines,
        warnings=warnings,
        sections=[Section("Approximate standard errors", content)],
        files={"standard_errors.csv": pd.DataFrame(table)},
    )


def _maximises_likelihood(objective: Objective) -> bool:
    """Whether the loss is a stated likelihood's deviance, and not a robust form of it."""
    stated = objective.problem.distance.likelihood is not None
    return stated and objective.loss.kind in ("linear", "function")


def _none_because(reason: str) -> Findings:
    return Findings(headlines=[f"There are no standard errors: {reason}."])


def _brackets(objective: Objective, best: Trial) -> dict[int, _Bracket]:
    """For each parameter that can move both ways, find a step that adds about the right deviance.

    The result is in the order of the columns.
    """
    space, coordinates, point = objective.space, objective.coordinates, best.point
    goal = _NOISY_RISE if objective.noise else _RISE
    half_spread = 0.5 * coordinates.scale * np.where(coordinates.log, np.abs(point), 1)
    to_bound = np.minimum(point - space.low, space.high - point)
    to_bound *= np.where(space.discrete, 1, 1 - 1e-9)
    reach = np.maximum(np.maximum(half_spread, np.abs(point)), np.where(space.discrete, 1, 0))
    longest = np.minimum(to_bound, reach)
    steps = np.where(point == 0, half_spread, np.minimum(half_spread, np.abs(point)))
    steps = steps * (0.1 if objective.noise else 0.01)

    found: dict[int, _Bracket] = {}
    waiting = np.flatnonzero(~space.categorical & (longest > 0))
    for _ in range(_MOST_STEP_ROUNDS):
        steps = np.minimum(np.where(space.discrete, np.maximum(np.rint(steps), 1), steps), longest)
        moves = np.diag(steps)[waiting]
        asked = np.vstack([point + moves, point - moves])
        allowed = np.asarray(space.allowed(asked).reshape(2, -1).all(axis=0))
        trials = objective.measure(np.where(np.tile(allowed, 2)[:, None], asked, point))
        again = []
        for row, column in enumerate(waiting.tolist()):
            up, down, step = trials[row], trials[row + len(waiting)], steps[column]
            rise = (up.loss + down.loss) / 2 - best.loss if allowed[row] else np.inf
            if not np.isfinite(rise):
                longest[column] = step // 10 if space.discrete[column] else step / 10
                if longest[column]:
                    again.append(column)
                continue
            # A flat likelihood is level over a real step. Against a bound or a constraint the step
            # is next to nothing, or the loss still slopes, and the parameter counts as held.
            level = abs(up.loss - down.loss) <= max(rise, 1e-12 * abs(best.loss))
            if rise > 1e-4 * goal or (level and step > 1e-3 * half_spread[column]):
                found[column] = _Bracket(step, up, down)
            # The rise grows with the square of the step. A factor within 3 is close enough.
            factor = np.sqrt(goal / max(rise, 1e-4 * goal))
            if (factor > 3 and step < longest[column]) or factor < 1 / 3:
                steps[column] *= factor
                again.append(column)
        if not again:
            break
        waiting = np.array(again, dtype=np.int64)
    return dict(sorted(found.items()))


def _delta_method(deviance_hessian: Floats, slopes: Floats) -> Floats:
    """Return the standard errors of quantities with these slopes (axes: step, quantity).

    A quantity that no step moves gets NaN. One that moves along a flat direction gets infinity.
    """
    diagonal = np.diag(deviance_hessian)
    unit = np.sqrt(np.where(diagonal > _FLAT * _RISE, diagonal, 1))
    eigenvalues, directions = np.linalg.eigh(deviance_hessian / np.outer(unit, unit))
    loadings = np.square(directions.T @ (slopes / unit[:, None]))
    flat = eigenvalues < _FLAT
    # The deviance is twice the negative log-likelihood, so the covariance is twice the inverse.
    errors = np.sqrt(2 * (loadings[~flat] / eigenvalues[~flat, None]).sum(axis=0))
    errors[loadings[flat].sum(axis=0) > 1e-4 * loadings.sum(axis=0)] = np.inf
    return np.where(slopes.any(axis=0), errors, np.nan)
