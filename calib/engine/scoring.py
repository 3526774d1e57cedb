"""The distances of finished simulations, and why some have none."""

from collections.abc import Sequence

import numpy as np

from calib.arrays import Floats
from calib.engine.rows import Rows
from calib.problem.problem import Problem
from calib.targets.distances import IMPOSSIBLE


def score(problem: Problem, rows: Rows, extras: tuple[str, ...], short: Sequence[int] = ()) -> Rows:
    """The rows with their distances, and the cause of each failure.

    The `short` rows only lack some values, which a function of whole outputs may yet accept.
    """
    failed = {at - rows.start: cause for at, cause in rows.errors.items()}
    distances, causes = _distances(problem, rows.points, rows.outputs, extras, failed, short)
    errors = {rows.start + row: causes[row] for row in sorted(causes)}
    return Rows(rows.start, rows.points, rows.seeds, rows.sizes, rows.outputs, distances, errors)


def _distances(
    problem: Problem,
    points: Floats,
    outputs: Floats,
    extras: tuple[str, ...],
    errors: dict[int, str],
    short: Sequence[int],
) -> tuple[Floats, dict[int, str]]:
    distances, distance = np.full(len(points), np.inf), problem.distance
    expected = problem.expected(outputs[:, : len(problem.targets)])
    if not distance.ready:
        return distances, errors
    if distance.function:
        tried = [row for row in range(len(points)) if row not in errors] + [*short]
        values = problem.space.complete(points[tried]) if distance.likelihood else None
        distances[tried], causes = distance.by_function(outputs[tried], extras, values)
        errors |= {tried[place]: cause for place, cause in causes.items()}
        for row in short:
            if np.isfinite(distances[row]):
                del errors[row]
        distances = problem.penalised(points, distances)
    else:
        distances = problem.score(points, expected)
    for row in np.flatnonzero(np.isinf(distances)).tolist():
        if row not in errors and distance.likelihood:
            fault = distance.likelihood.fault(
                expected[row], problem.space.complete(points[[row]])[0]
            )
            errors[row] = fault or "Not finite: the likelihood"
        errors.setdefault(row, "Not finite: the distance")
    return distances, {row: cause for row, cause in errors.items() if cause != IMPOSSIBLE}
