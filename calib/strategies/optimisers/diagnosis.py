"""What a user should know about an optimum: its noise, its bounds, and what it leaves open."""

import numpy as np

from calib.arrays import Floats
from calib.errors import listed
from calib.problem.findings import Findings, Section, Table
from calib.problem.search import Evaluations, Outcome
from calib.strategies.optimisers.objective import Objective

_ALIKE = 0.999
_FAINT = 1e-6
_MOST_PAIRS = 20


def conclude(objective: Objective, converged: bool, reason: str, near: float = 1e-6) -> Outcome:
    """`near` is how close to a bound counts as on it, as a share of the prior's spread."""
    search, findings = objective.search, objective.describe()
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
    return Outcome(converged, reason, best, findings=findings + _information(objective))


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
        hits += [f"{space.names[each]} ({side}, {bounds[each]:g})" for each in np.flatnonzero(on)]
    text = (
        f"On a bound: {listed(hits)}. A better fit may lie beyond it: widen the range if that is "
        "plausible, or fix the parameter."
    )
    content = [text, Table("On a bound", {"Parameter": hits})]
    return Findings(
        {"parameters_on_bound": len(hits)},
        warnings=[text] if hits else [],
        sections=[Section("Bounds", content)] if len(hits) > 5 else [],  # type: ignore[arg-type]
    )


def _information(objective: Objective) -> Findings:
    """Reads the Jacobian of the targets alone: a penalty is not evidence."""
    if objective.slopes is None or objective.best is None:
        return Findings()
    point, jacobian, steps = objective.slopes
    coordinates = objective.coordinates
    if np.abs(coordinates.of(point) - coordinates.of(objective.best.point)).max() > 0.3:
        return Findings()
    known = np.isfinite(steps)
    jacobian = jacobian[: len(jacobian) - objective.loss.penalties, known]
    names = np.array(objective.space.names)[known]
    effects = np.linalg.norm(jacobian, axis=0)
    faint = effects <= _FAINT * effects.max()
    if objective.noise:
        faint |= effects < objective.blur
    if len(jacobian) == 1:
        # A lone output has no slope at its own minimum, however much its parameters matter.
        faint &= effects == 0
    faint &= ~objective.informed[known]
    directions = jacobian[:, ~faint] / np.maximum(effects[~faint], 1e-300)
    likeness = np.abs(np.triu(directions.T @ directions, 1))
    order = np.argsort(-likeness, axis=None)[: int((likeness > _ALIKE).sum())]
    pairs = [
        f"{names[~faint][one]} and {names[~faint][other]}"
        for one, other in zip(*np.unravel_index(order, likeness.shape), strict=True)
    ]
    if len(jacobian) == 1:
        pairs = []
    warnings = []
    if faint.any():
        warnings.append(
            f"The targets do not inform {listed(names[faint].tolist())}: near the best set, they "
            "hardly change with it. Do not read its value as an estimate."
        )
    if pairs:
        warnings.append(
            f"The targets cannot tell these parameters apart: {listed(pairs)}. A change in one "
            "makes up for a change in the other, so fix one or add a target."
        )
    text = (
        "Effect is how far the scaled outputs move, at the slope near the best set, when a "
        "parameter crosses the middle 80% of its prior. Own effect is the part of that which no "
        "change in the other parameters can imitate: where it is small beside the distance, quite "
        "different values fit about as well."
    )
    own = np.zeros(len(names))
    own[~faint] = _own_shares(directions) * effects[~faint]
    columns = {
        "Parameter": names.tolist(),
        "Effect": effects,
        "Own effect": own,
        "Informed": np.where(faint, "no", "yes").tolist(),
    }
    content: list[str | Table] = [text, Table("Effects on the targets", columns)]
    if pairs:
        content.append(Table("Pairs that cannot be told apart", {"Pair": pairs[:_MOST_PAIRS]}))
    metrics = {"uninformed_parameters": int(faint.sum()), "confounded_pairs": len(pairs)}
    return Findings(metrics, warnings=warnings, sections=[Section("What the targets say", content)])


def _own_shares(directions: Floats) -> Floats:
    """The length of each unit column that is left after regression on the others."""
    gram = directions.T @ directions + 1e-12 * np.eye(directions.shape[1])
    shares = 1 / np.sqrt(np.abs(np.diag(np.linalg.inv(gram))))
    return np.where(shares < 1e-5, 0.0, shares)
