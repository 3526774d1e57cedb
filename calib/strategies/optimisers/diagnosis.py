"""What a user should know about an optimum: its noise, and the limits that it lies on."""

import numpy as np

from calib.arrays import Floats
from calib.errors import listed
from calib.problem.findings import Findings, Section, Table
from calib.problem.search import Evaluations, Outcome
from calib.strategies.optimisers.curvature import standard_errors
from calib.strategies.optimisers.information import Survey, information
from calib.strategies.optimisers.objective import Objective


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
