"""What a user should know about an optimum: its noise, its limits, and what the targets inform.

The last is a local analysis of identifiability, from the Jacobian of the residuals. A short column
marks a parameter that the targets do not inform. Two parallel columns mark a confounded pair.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.errors import listed
from calib.inference.budget import BudgetSpent
from calib.inference.median_run import median_run
from calib.problem.checks import Check, failed
from calib.problem.findings import Findings, Section, Table, counted
from calib.problem.search import Evaluations, Outcome
from calib.strategies.optimisers.objective import Objective
from calib.strategies.optimisers.standard_errors import Curvature, curvature, standard_errors
from calib.strategies.optimisers.subproblem import WIDE_STEP, Stalled, Subproblem

ON_A_BOUND = 1e-6
"""A value within this share of its prior's spread from a bound counts as on it."""
_ON_A_BOUND_WITH_NOISE = 1e-3
_FINE_STEP = 1e-3
"""It equals a step of the descent's last check, so that the cache answers for most points."""
_NEARBY = 0.3
"""A Jacobian that was taken within this many prior spreads still describes the best set."""
_COLLINEAR = 0.999
"""The cosine above which two parameters move the outputs in the same direction."""
_NEGLIGIBLE = 1e-6
"""An effect below this share of an output's size is no more than rounding error."""
_SMALL_BESIDE_MISFIT = 0.01
_MOST_PAIRS_SHOWN = 20
_MOST_BOUNDS_IN_A_SENTENCE = 5
_EFFECTS_EXPLAINED = (
    "Effect is how far the scaled outputs would move, at their slope near the best set, if a "
    "parameter crossed the middle 80% of its prior. Own effect is the part of that which no change "
    "in the other parameters can imitate. Where it is small beside the distance, quite different "
    "values fit about as well."
)


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """Derivatives near the best set. The matrices' axes are residual, and one of `columns`."""

    columns: Ints
    jacobian: Floats
    steepest: Floats
    """The steeper absolute slope to either side, over a wide step."""
    failing: tuple[str, ...] = ()
    """The parameters in which a small change makes the model fail."""
    curvature: Curvature | None = None


def survey_neighbourhood(objective: Objective) -> Neighbourhood | None:
    """Take differences around the best point, or return None if the budget does not allow it."""
    space = objective.space
    columns = np.flatnonzero(~space.categorical)
    if objective.best is None or not len(columns):
        return None
    around = Subproblem(objective, objective.best, columns, np.zeros(len(space)))
    try:
        wide = fine = around.slopes_at_origin(np.full(len(around), WIDE_STEP))
        if not objective.noise:
            fine = around.slopes_at_origin(_FINE_STEP * around.magnitudes(around.origin))
    except (BudgetSpent, Stalled):
        return None
    # Rounded outputs show their slope only over the wide step.
    rounded = ((fine.jacobian == 0) & (wide.jacobian != 0)).any(axis=0)
    return Neighbourhood(
        columns=columns[fine.independent],
        jacobian=np.where(rounded, wide.jacobian, fine.jacobian)[:, fine.independent],
        steepest=wide.steepest[:, fine.independent],
        failing=tuple(space.names[each] for each in columns[fine.failed_side != 0]),
        curvature=curvature(objective),
    )


def conclude(
    objective: Objective,
    ending: str,
    checks: Sequence[Check],
    neighbourhood: Neighbourhood | None = None,
    bound_margin: float = ON_A_BOUND,
) -> Outcome:
    """Choose the run to report as the best, and describe it.

    Args:
        objective: The objective of the search that has ended.
        ending: A sentence on why it ended.
        checks: The method's verdict.
        neighbourhood: Derivatives at the best set, if the method could afford them.
        bound_margin: How close to a bound counts as on it, as a share of the prior's spread.
    """
    objective.close_budget()
    search, problem = objective.search, objective.problem
    findings = objective.describe() + objective.model_jacobian.findings()
    if objective.best is None:
        return Outcome.from_checks(ending, checks, findings=findings)
    best = objective.best.run
    if objective.noise:
        best, about_noise = _median_fresh_run(objective, best)
        findings += about_noise
        bound_margin = max(bound_margin, _ON_A_BOUND_WITH_NOISE)
    elif objective.loss.chosen:
        if search.best.distances[0] < 0.999 * best.distances[0]:
            text = f"The best set minimises the {objective.loss.kind} loss, not the distance."
            findings += Findings(headlines=[text])
    elif len(search.best) and search.best.distances[0] < best.distances[0]:
        best = search.best
    findings += _on_bounds(objective, best.points[0], bound_margin)
    findings += _on_edges(objective, best.points[0], neighbourhood)
    if problem.distance.likelihood:
        findings += Findings({"log_likelihood": float(problem.log_likelihood(best)[0])})
        measured = neighbourhood.curvature if neighbourhood else None
        findings += standard_errors(objective, measured, converged=not failed(checks))
    findings += _identifiability(objective, neighbourhood or _recorded_neighbourhood(objective))
    return Outcome.from_checks(ending, checks, best=best, findings=findings)


def _median_fresh_run(objective: Objective, chosen: Evaluations) -> tuple[Evaluations, Findings]:
    """Replace the run that the search chose, which was a lucky one, with a typical run."""
    fresh = objective.fresh_runs
    if fresh is None or not fresh.succeeded.any() or (fresh.points != chosen.points).any():
        text = (
            "The model is noisy, and the best set could not be simulated afresh, so its distance "
            "may be a lucky draw."
        )
        return chosen, Findings(warnings=[text])
    fresh = fresh[fresh.succeeded]
    median, metrics = median_run(fresh)
    text = (
        f"The model is noisy, so the best set is approximate. Its distance is the middle one of "
        f"{len(fresh)} fresh simulations ({fresh.distances.min():.3g} to "
        f"{fresh.distances.max():.3g}), not the luckiest of the search."
    )
    return median, Findings(metrics, headlines=[text])


def _on_bounds(objective: Objective, point: Floats, margin: float) -> Findings:
    """Warn of the parameters that ended on a bound."""
    space, coordinates = objective.space, objective.coordinates
    here, hits = coordinates.of(point), []
    for side, bounds, places in (
        ("lower", space.low, coordinates.low),
        ("upper", space.high, coordinates.high),
    ):
        # After a precise search, a small value beside a bound of zero can be a true minimum.
        margins = np.where(bounds == 0, margin**2 if margin < 1e-4 else margin, margin)
        on = (np.abs(here - places) <= np.where(space.discrete, 0, margins)) & ~space.categorical
        # A share or an ordered value may have met its neighbour instead, which `_on_edges` reports.
        on &= ~coordinates.tied | (np.abs(point - bounds) <= margin * coordinates.scale)
        hits += [f"{space.names[each]} ({side}, {bounds[each]:g})" for each in np.flatnonzero(on)]
    text = (
        f"On a bound: {listed(hits)}. A better fit may lie beyond it: widen the range if that is "
        "plausible, or fix the parameter."
    )
    section = Section("Bounds", [text, Table("On a bound", {"Parameter": hits})])
    return Findings(
        metrics={"parameters_on_bound": len(hits)},
        warnings=[text] if hits else [],
        sections=[section] if len(hits) > _MOST_BOUNDS_IN_A_SENTENCE else [],
    )


def _on_edges(objective: Objective, point: Floats, neighbourhood: Neighbourhood | None) -> Findings:
    """Warn if the best set is on the edge of a constraint, or of a region where the model fails."""
    space, coordinates, warnings = objective.space, objective.coordinates, []
    moves = ON_A_BOUND * np.vstack([np.eye(len(space)), -np.eye(len(space))])
    # `moved` would keep tied parameters within their limits, which are the very edges in question.
    nudged = np.clip(point + moves * coordinates.scale, space.low, space.high)
    beside = np.where(coordinates.tied, nudged, coordinates.moved(point, moves))
    has_edges = (
        space.constraints or (coordinates.tied | space.conditional & space.constrained).any()
    )
    if has_edges and not space.allowed(beside).all():
        warnings.append("The best set is on the edge of a constraint. A better fit may lie beyond.")
    if neighbourhood and neighbourhood.failing:
        warnings.append(
            f"The model fails after a small change in {listed(neighbourhood.failing)}, so the best "
            "set may only be the best that it can simulate."
        )
    return Findings(warnings=warnings)


def _recorded_neighbourhood(objective: Objective) -> Neighbourhood | None:
    """Make do with a Jacobian from the search itself, if it was taken near the best set."""
    recorded, best, coordinates = objective.recorded_jacobian, objective.best, objective.coordinates
    if recorded is None or best is None:
        return None
    if np.abs(coordinates.of(recorded.point) - coordinates.of(best.point)).max() > _NEARBY:
        return None
    return Neighbourhood(recorded.columns, recorded.matrix, np.abs(recorded.matrix))


def _identifiability(objective: Objective, neighbourhood: Neighbourhood | None) -> Findings:
    """Report the parameters that the targets do not inform, or cannot tell apart."""
    if neighbourhood is None or not len(neighbourhood.columns) or objective.best is None:
        return Findings()
    if objective.problem.distance.likelihood and objective.problem.distance.function:
        # A user's likelihood may read what no residual shows. Its standard errors speak instead.
        return Findings()
    # The penalty's rows are left out, because a penalty is not evidence.
    targets = len(neighbourhood.jacobian) - objective.loss.penalties
    names = np.array(objective.space.names)[neighbourhood.columns]
    jacobian = neighbourhood.jacobian[:targets]
    steepest = np.maximum(np.abs(jacobian), neighbourhood.steepest[:targets])
    uninformed = _uninformed(objective, steepest, objective.best.residuals[:targets])
    effects = np.linalg.norm(jacobian, axis=0)
    # At a turning point of the outputs, the direction of a slope is mere rounding error.
    has_direction = ~uninformed & (effects > 0.01 * np.linalg.norm(steepest, axis=0))
    directions = jacobian[:, has_direction] / effects[has_direction]
    # With one target every pair is alike, and the report already says that targets are too few.
    pairs = _confounded_pairs(directions, names[has_direction].tolist()) if targets > 1 else []

    warnings = []
    if uninformed.any():
        warnings.append(
            f"The targets do not inform {listed(names[uninformed].tolist())}. Near the best set "
            "they hardly respond, so such a value is not an estimate."
        )
    if pairs:
        warnings.append(
            f"The targets cannot tell these parameters apart: {listed(pairs)}. A change in one "
            "makes up for a change in the other, so fix one or add a target."
        )
    own_effects = np.zeros(len(names))
    own_effects[has_direction] = _unexplained_lengths(directions) * effects[has_direction]
    columns = {
        "Parameter": names.tolist(),
        "Effect": effects.tolist(),
        "Own effect": own_effects.tolist(),
        "Informed": np.where(uninformed, "no", "yes").tolist(),
    }
    content: list[str | Table] = [_EFFECTS_EXPLAINED, Table("Effects on the targets", columns)]
    if pairs:
        shown = pairs[:_MOST_PAIRS_SHOWN]
        title = counted("Pairs that cannot be told apart", len(shown), len(pairs))
        content.append(Table(title, {"Pair": shown}))
    return Findings(
        metrics={"uninformed_parameters": int(uninformed.sum()), "confounded_pairs": len(pairs)},
        warnings=warnings,
        sections=[Section("What the targets inform", content)],
    )


def _uninformed(objective: Objective, slopes: Floats, residuals: Floats) -> Bools:
    """Find the parameters whose whole prior moves outputs less than rounding, misfit or noise."""
    sizes = objective.target_sizes + np.abs(residuals)
    uninformed = (slopes <= _NEGLIGIBLE * sizes[:, None]).all(axis=0)
    if len(residuals) > len(objective.space):
        # The median keeps one outlying target from making every effect look small.
        misfit = np.minimum(np.abs(residuals), np.median(np.abs(residuals)))
        uninformed |= (slopes <= _SMALL_BESIDE_MISFIT * misfit[:, None]).all(axis=0)
    return np.asarray(uninformed | (np.linalg.norm(slopes, axis=0) < objective.noise_of_mean))


def _confounded_pairs(directions: Floats, names: list[str]) -> list[str]:
    """Name the pairs of unit columns that are nearly parallel, the most alike first."""
    cosines = np.abs(np.triu(directions.T @ directions, 1))
    order = np.argsort(-cosines, axis=None, kind="stable")[: int((cosines > _COLLINEAR).sum())]
    places = zip(*np.unravel_index(order, cosines.shape), strict=True)
    return [f"{names[one]} and {names[other]}" for one, other in places]


def _unexplained_lengths(directions: Floats) -> Floats:
    """Return the length of each unit column that is left after regression on the others.

    This is one over the root of the variance inflation factor.
    """
    gram = directions.T @ directions + 1e-12 * np.eye(directions.shape[1])
    lengths = 1 / np.sqrt(np.abs(np.diag(np.linalg.inv(gram))))
    # A length this small comes only from the ridge that keeps the matrix invertible.
    return np.where(lengths < 1e-5, 0.0, lengths)
