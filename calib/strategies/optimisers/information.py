"""Which parameters the targets inform near an optimum, alone or only in combination."""

from dataclasses import dataclass

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.errors import listed
from calib.problem.findings import Findings, Section, Table
from calib.strategies.optimisers.curvature import Curvature, curvature
from calib.strategies.optimisers.frame import NOISY_STEP, WIDE_STEP, Frame, Stalled
from calib.strategies.optimisers.objective import Objective, Spent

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
