"""What a user should know about an optimum: its noise, and the limits that it lies on."""

from dataclasses import dataclass

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.errors import listed
from calib.problem.findings import Findings, Section, Table
from calib.problem.search import Evaluations, Outcome
from calib.strategies.optimisers.objective import Objective, Spent
from calib.strategies.optimisers.optimum import Survey
from calib.strategies.optimisers.standard_errors import Curvature, curvature, standard_errors
from calib.strategies.optimisers.subproblem import NOISY_STEP, WIDE_STEP, Frame, Stalled


def conclude(
    objective: Objective,
    converged: bool,
    reason: str,
    surroundings: Survey | None = None,
    near: float = 1e-6,
) -> Outcome:
    """`near` is how close to a bound counts as on it, as a share of the prior's spread."""
    objective.finish()
    search, findings = objective.search, objective.describe() + objective.tangents.findings()
    if objective.best is None:
        return Outcome(False, reason, findings=findings)
    best = objective.best.row
    if objective.noise:
        best, noise = _typical(objective, best)
        findings += noise
    elif objective.loss.chosen:
        if search.best.distances[0] < 0.999 * best.distances[0]:
            text = f"The best set minimises the {objective.loss.kind} loss, not the distance."
            findings += Findings(headlines=[text])
    elif len(search.best) and search.best.distances[0] < best.distances[0]:
        best = search.best
    findings += _bounds(objective, best.points[0], max(near, 1e-3) if objective.noise else near)
    findings += _edges(objective, best.points[0], surroundings)
    if objective.problem.distance.likelihood:
        findings += Findings({"log_likelihood": float(objective.problem.log_likelihood(best)[0])})
        bend = surroundings.curvature if surroundings else None
        findings += standard_errors(objective, bend, converged)
    return Outcome(
        converged, reason, best, findings=findings + information(objective, surroundings)
    )


def _typical(objective: Objective, chosen: Evaluations) -> tuple[Evaluations, Findings]:
    repeats = objective.repeats
    if repeats is None or not repeats.succeeded.any() or (repeats.points != chosen.points).any():
        text = (
            "The model is noisy, and the best set could not be simulated afresh, so its distance "
            "may be a lucky draw."
        )
        return chosen, Findings(warnings=[text])
    repeats = repeats[repeats.succeeded]
    distances = repeats.distances
    middle = int(np.argsort(distances, kind="stable")[len(distances) // 2])
    text = (
        f"The model is noisy, so the best set is approximate. Its distance is the middle one of "
        f"{len(repeats)} fresh simulations ({distances.min():.3g} to {distances.max():.3g}), "
        "not the luckiest of the search."
    )
    metrics = {"distance_sd": float(distances.std(ddof=1))} if len(repeats) > 1 else {}
    return repeats[[middle]], Findings(metrics, [text])


def _bounds(objective: Objective, point: Floats, near: float) -> Findings:
    space, coordinates = objective.space, objective.coordinates
    here, hits = coordinates.of(point), []
    for side, bounds, places in (
        ("lower", space.low, coordinates.low),
        ("upper", space.high, coordinates.high),
    ):
        # A small value beside a bound of zero can be a perfectly good minimum.
        margin = np.where(bounds == 0, near**2 if near < 1e-4 else near, near)
        on = (np.abs(here - places) <= np.where(space.discrete, 0, margin)) & ~space.categorical
        # A share or an ordered value may have met its neighbour instead, which `_edges` reports.
        on &= ~coordinates.tied | (np.abs(point - bounds) <= near * coordinates.scale)
        hits += [f"{space.names[each]} ({side}, {bounds[each]:g})" for each in np.flatnonzero(on)]
    text = (
        f"On a bound: {listed(hits)}. A better fit may lie beyond it: widen the range if that is "
        "plausible, or fix the parameter."
    )
    content: list[str | Table] = [text, Table("On a bound", {"Parameter": hits})]
    return Findings(
        {"parameters_on_bound": len(hits)},
        warnings=[text] if hits else [],
        sections=[Section("Bounds", content)] if len(hits) > 5 else [],
    )


def _edges(objective: Objective, point: Floats, surroundings: Survey | None) -> Findings:
    space, warnings = objective.space, []
    moves = 1e-6 * np.vstack([np.eye(len(space)), -np.eye(len(space))])
    coordinates = objective.coordinates
    nudged = np.clip(point + moves * coordinates.scale, space.low, space.high)
    beside = np.where(coordinates.tied, nudged, coordinates.moved(point, moves))
    if (space.constraints or coordinates.tied.any()) and not space.allowed(beside).all():
        warnings.append("The best set is on the edge of a constraint. A better fit may lie beyond.")
    if surroundings and surroundings.failing:
        warnings.append(
            f"The model fails after a small change in {listed(surroundings.failing)}, so the best "
            "set may only be the best that it can simulate."
        )
    return Findings(warnings=warnings)


_ALIKE = 0.999
_NEGLIGIBLE = 1e-6
_MOST_PAIRS = 20

_EXPLANATION = (
    "Effect is how far the scaled outputs would move, at their slope near the best set, if a "
    "parameter crossed the middle 80% of its prior. Own effect is the part of that which no change "
    "in the other parameters can imitate. Where it is small beside the distance, quite different "
    "values fit about as well."
)


@dataclass(frozen=True, eq=False)
class Survey:
    """Slopes at a point. The matrices' axes are residual and one of `columns`."""

    columns: Ints
    jacobian: Floats
    secants: Floats
    failing: tuple[str, ...] = ()
    curvature: Curvature | None = None


def survey(objective: Objective) -> Survey | None:
    """Differences around the best point, if the budget allows. A descent has made most already."""
    columns = np.flatnonzero(~objective.space.categorical)
    if objective.best is None or not len(columns):
        return None
    frame = Frame(objective, objective.best, columns, np.zeros(len(objective.space)))
    try:
        wide = frame.around(np.full(len(frame), NOISY_STEP if objective.noise else WIDE_STEP))
        fine = wide if objective.noise else frame.around(1e-3 * frame.sizes(frame.origin))
    except (Spent, Stalled):
        return None
    # Rounded outputs show their slope only over the wide step.
    coarse = ((fine.jacobian == 0) & (wide.jacobian != 0)).any(axis=0)
    jacobian = np.where(coarse, wide.jacobian, fine.jacobian)
    failing = tuple(objective.space.names[each] for each in columns[fine.walls != 0])
    clean = fine.clean
    return Survey(
        columns[clean], jacobian[:, clean], wide.secants[:, clean], failing, curvature(objective)
    )


def information(objective: Objective, found: Survey | None) -> Findings:
    """Reads the Jacobian of the targets alone: a penalty is not evidence."""
    found = found or _last_slopes(objective)
    if found is None or not len(found.columns) or objective.best is None:
        return Findings()
    if objective.problem.distance.likelihood and objective.problem.distance.function:
        # It may read parameters and outputs that no residual shows. Its curvature speaks instead.
        return Findings()
    count = len(found.jacobian) - objective.loss.penalties
    names = np.array(objective.space.names)[found.columns]
    jacobian = found.jacobian[:count]
    steepest = np.maximum(np.abs(jacobian), found.secants[:count])
    faint = _faint(objective, steepest, objective.best.residuals[:count])
    effects = np.linalg.norm(jacobian, axis=0)
    # At a turning point of the outputs, the direction of a slope is mere rounding error.
    steady = ~faint & (effects > 0.01 * np.linalg.norm(steepest, axis=0))
    directions = jacobian[:, steady] / effects[steady]
    # With one target every pair is alike, and the report already says that targets are too few.
    pairs = _pairs(directions, names[steady].tolist()) if count > 1 else []
    warnings = []
    if faint.any():
        warnings.append(
            f"The targets do not inform {listed(names[faint].tolist())}. Near the best set they "
            "hardly respond, so such a value is not an estimate."
        )
    if pairs:
        warnings.append(
            f"The targets cannot tell these parameters apart: {listed(pairs)}. A change in one "
            "makes up for a change in the other, so fix one or add a target."
        )
    own = np.zeros(len(names))
    own[steady] = _own_shares(directions) * effects[steady]
    columns = {
        "Parameter": names.tolist(),
        "Effect": effects.tolist(),
        "Own effect": own.tolist(),
        "Informed": np.where(faint, "no", "yes").tolist(),
    }
    content: list[str | Table] = [_EXPLANATION, Table("Effects on the targets", columns)]
    if pairs:
        content.append(Table("Pairs that cannot be told apart", {"Pair": pairs[:_MOST_PAIRS]}))
    metrics = {"uninformed_parameters": int(faint.sum()), "confounded_pairs": len(pairs)}
    section = Section("What the targets inform", content)
    return Findings(metrics, warnings=warnings, sections=[section])


def _last_slopes(objective: Objective) -> Survey | None:
    if objective.slopes is None or objective.best is None:
        return None
    point, columns, jacobian = objective.slopes
    of = objective.coordinates.of
    if np.abs(of(point) - of(objective.best.point)).max() > 0.3:
        return None
    return Survey(columns, jacobian, np.abs(jacobian))


def _faint(objective: Objective, slopes: Floats, residuals: Floats) -> Bools:
    """Parameters whose whole prior moves the outputs by less than rounding, misfit or noise."""
    sizes = objective.sizes + np.abs(residuals)
    faint = (slopes <= _NEGLIGIBLE * sizes[:, None]).all(axis=0)
    effects = np.linalg.norm(slopes, axis=0)
    if len(residuals) > len(objective.space):
        misfit = np.minimum(np.abs(residuals), np.median(np.abs(residuals)))
        faint |= (slopes <= 0.01 * misfit[:, None]).all(axis=0)
    return np.asarray(faint | (effects < objective.noise_of_mean))


def _pairs(directions: Floats, names: list[str]) -> list[str]:
    likeness = np.abs(np.triu(directions.T @ directions, 1))
    order = np.argsort(-likeness, axis=None, kind="stable")[: int((likeness > _ALIKE).sum())]
    places = zip(*np.unravel_index(order, likeness.shape), strict=True)
    return [f"{names[one]} and {names[other]}" for one, other in places]


def _own_shares(directions: Floats) -> Floats:
    """The length of each unit column that is left after regression on the others."""
    gram = directions.T @ directions + 1e-12 * np.eye(directions.shape[1])
    shares = 1 / np.sqrt(np.abs(np.diag(np.linalg.inv(gram))))
    return np.where(shares < 1e-5, 0.0, shares)
