"""Approximate standard errors, from the curvature of the likelihood at its maximum."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from calib.arrays import Floats, Ints
from calib.errors import listed
from calib.problem.findings import Findings, Section, Table
from calib.problem.problem import Problem
from calib.strategies.optimisers.objective import Objective, Spent, Trial

_RISE, _NOISY_RISE = 0.03, 4.0
"""The deviance that a step should add: little for a true slope, but more than the model's noise."""
_MOST_ROUNDS = 6
_FINER = 0.05
"""Linearised outputs have no solver error, so their steps can be this much shorter."""
_FLAT = 1e-7
"""Beside the steepest, a curvature below this is rounding error."""
_MOST_IN_HEADLINE = 6

_METHOD = (
    "These standard errors are approximate. They come from the curvature of the log-likelihood at "
    "the best set, and assume that it is about quadratic. They leave out the priors, and mislead "
    "along a curved ridge, near a bound or beside a second mode. For intervals that need no such "
    "assumption, use strategy=bayes."
)


@dataclass(frozen=True, eq=False)
class Curvature:
    point: Floats
    columns: Ints
    """The parameters that could move both ways."""
    steps: Floats
    hessian: Floats
    """Of the deviance, in units of `steps`."""


def runs_for_curvature(problem: Problem) -> int:
    """About how many simulations `curvature` takes: 0 without a stated likelihood."""
    count, likelihood = len(problem.space), problem.distance.likelihood
    return 0 if likelihood is None else count * (6 + (count - 1) * bool(likelihood.function))


def curvature(objective: Objective) -> Curvature | None:
    """At the best point, if that maximises a stated likelihood and the budget allows."""
    best, problem = objective.best, objective.problem
    if not (best and problem.distance.likelihood and objective.loss.kind in ("linear", "function")):
        return None
    try:
        columns, steps, pairs = _sides(objective, best)
        moves = np.eye(len(best.point))[columns] * steps[:, None]
        if problem.distance.function:
            hessian = _hessian(
                lambda units: _simulated(objective, best.point + units @ moves), moves
            )
        else:
            slopes = np.array([(up.outputs - down.outputs) / 2 for up, down in pairs])

            def linearised(units: Floats) -> Floats:
                near = _FINER * units
                return problem.score(best.point + near @ moves, best.outputs + near @ slopes)

            hessian = _hessian(linearised, moves) / _FINER**2
    except Spent:
        return None
    return Curvature(best.point, columns, steps, hessian)


def _sides(objective: Objective, best: Trial) -> tuple[Ints, Floats, list[tuple[Trial, Trial]]]:
    """For each parameter that can move, a step that suits the likelihood, and its two trials."""
    space, point = objective.space, best.point
    coordinates = objective.coordinates
    reach = 0.5 * coordinates.scale * np.where(coordinates.log, np.abs(point), 1)
    room = np.minimum(point - space.low, space.high - point) * (1 - 1e-9 * ~space.discrete)
    most = np.minimum(room, np.maximum(np.maximum(reach, np.abs(point)), space.discrete))
    goal = _NOISY_RISE if objective.noise else _RISE
    steps = np.where(point == 0, reach, np.minimum(reach, np.abs(point)))
    steps = steps * (0.1 if objective.noise else 0.01)
    found: dict[int, tuple[float, Trial, Trial]] = {}
    waiting = np.flatnonzero(~space.categorical & (most > 0))
    for _ in range(_MOST_ROUNDS):
        steps = np.minimum(np.where(space.discrete, np.maximum(np.rint(steps), 1), steps), most)
        moves = np.diag(steps)[waiting]
        asked = np.vstack([point + moves, point - moves])
        allowed = np.asarray(space.allowed(asked).reshape(2, -1).all(axis=0))
        trials = objective.measure(np.where(np.tile(allowed, 2)[:, None], asked, point))
        again = []
        for at, column in enumerate(waiting.tolist()):
            up, down, step = trials[at], trials[at + len(waiting)], steps[column]
            rise = (up.loss + down.loss) / 2 - best.loss if allowed[at] else np.inf
            if not np.isfinite(rise):
                most[column] = step // 10 if space.discrete[column] else step / 10
                again += [column] * bool(most[column])
                continue
            # On a bound or a constraint the loss still falls, and the room is next to nothing.
            level = abs(up.loss - down.loss) <= max(rise, 1e-12 * abs(best.loss))
            if rise > 1e-4 * goal or (level and step > 1e-3 * reach[column]):
                found[column] = step, up, down
            factor = np.sqrt(goal / max(rise, 1e-4 * goal))
            if (factor > 3 and step < most[column]) or factor < 1 / 3:
                steps[column] *= factor
                again.append(column)
        if not len(waiting := np.array(again, dtype=np.int64)):
            break
    columns = sorted(found)
    taken = np.array([found[column][0] for column in columns])
    return np.array(columns, dtype=np.int64), taken, [found[column][1:] for column in columns]


def _simulated(objective: Objective, points: Floats) -> Floats:
    allowed, losses = objective.space.allowed(points), np.full(len(points), np.inf)
    losses[allowed] = [trial.loss for trial in objective.measure(points[allowed])]
    return losses


def _hessian(deviance: Callable[[Floats], Floats], moves: Floats) -> Floats:
    """Central differences, along each axis and one diagonal of each pair."""
    if not len(axes := np.eye(len(moves))):
        return axes
    centre = deviance(axes[:1] * 0)[0]

    def bend(units: Floats) -> Floats:
        return np.asarray(deviance(np.vstack([units, -units])).reshape(2, -1).sum(0) - 2 * centre)

    own = bend(axes)
    hessian = np.diag(own)
    for row in range(1, len(axes)):
        mixed = (bend(axes[row] + axes[:row]) - own[row] - own[:row]) / 2
        hessian[row, :row] = hessian[:row, row] = mixed
    return hessian


def standard_errors(objective: Objective, found: Curvature | None, converged: bool) -> Findings:
    problem, space = objective.problem, objective.space
    if problem.distance.likelihood is None or objective.loss.kind not in ("linear", "function"):
        return Findings()
    if not converged or found is None or not np.isfinite(found.hessian).all():
        why = "the model or a constraint gave no result just beside the best set"
        why = why if found else "the budget left too few simulations to measure them"
        why = why if converged else "the search did not reach a maximum of the likelihood"
        return Findings(headlines=[f"There are no standard errors: {why}."])
    moves = np.eye(len(space))[found.columns] * found.steps[:, None]
    reported = space.columns(found.point[None])
    places = [space.all_names.index(name) for name in reported]
    # Derived parameters take theirs by the delta method.
    slopes = (space.complete(found.point + moves) - space.complete(found.point - moves)) / 2
    errors = _errors(found.hessian, slopes[:, places])
    names, values = np.array(list(reported)), [each.tolist()[0] for each in reported.values()]
    known = [
        (n, v, e) for n, v, e in zip(names.tolist(), values, errors, strict=True) if e < np.inf
    ]
    content: list[str | Table] = [_METHOD]
    if held := names[np.isnan(errors)].tolist():
        content.append(
            f"A choice, or a value on a bound or constraint, has none: {listed(held)}. The others' "
            "errors take it as known, so they may be too small."
        )
    if objective.noise:
        content.append("They leave out the model's own noise.")
    warnings = []
    if flat := names[np.isinf(errors)].tolist():
        warnings.append(
            f"No standard error for {listed(flat)}: the likelihood is flat there, alone or in "
            "combination, so the best value is not an estimate. Fix a parameter, or add a target."
        )
    errors[np.isinf(errors)] = np.nan
    shown: dict[str, Any] = {"Parameter": names, "Best value": values}
    shown["Approximate standard error"] = errors
    content.append(Table("Maximum likelihood estimates", shown))
    headlines = []
    if known:
        some = [f"{name} = {value:.4g} ± {error:.2g}" for name, value, error in known]
        some = some[:_MOST_IN_HEADLINE] + ["and more"] * (len(known) > _MOST_IN_HEADLINE)
        lacking = f" None for {listed(held, 3)}, taken as known." if held else ""
        headlines.append(f"With approximate standard errors: {', '.join(some)}.{lacking}")
    table = {"name": names, "value": pd.Series(values, dtype=object), "approximate_se": errors}
    return Findings(
        {f"approximate_se/{name}": float(error) for name, _, error in known},
        headlines,
        warnings,
        [Section("Approximate standard errors", content)],
        {"standard_errors.csv": pd.DataFrame(table)},
    )


def _errors(hessian: Floats, slopes: Floats) -> Floats:
    """Of quantities with these slopes (axes: step, quantity). NaN if held, infinity if flat."""
    own = np.diag(hessian)
    unit = np.sqrt(np.where(own > _FLAT * _RISE, own, 1))
    bends, directions = np.linalg.eigh(hessian / np.outer(unit, unit))
    loads = np.square(directions.T @ (slopes / unit[:, None]))
    flat = bends < _FLAT
    errors = np.sqrt(2 * (loads[~flat] / bends[~flat, None]).sum(axis=0))
    errors[loads[flat].sum(axis=0) > 1e-4 * loads.sum(axis=0)] = np.inf
    return np.where(slopes.any(axis=0), errors, np.nan)
