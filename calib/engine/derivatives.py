"""Asks a model for its Jacobian, and keeps each answer beside the ledger for a resume."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from calib.arrays import Floats
from calib.engine.intake import Intake
from calib.engine.work import Workers
from calib.files import replacing
from calib.problem.model import CallFailed
from calib.problem.problem import Problem


def jacobian(
    problem: Problem, point: Floats, seed: int, workers: Callable[[], Workers], folder: Path | None
) -> Floats:
    """Of the model's own outputs. Axes: parameter, target."""
    key = hashlib.sha256(point.tobytes() + str(seed * problem.model.noisy).encode()).hexdigest()
    file = folder and folder / "jacobians" / f"{key[:20]}.npy"
    if file:
        with suppress(OSError, ValueError, EOFError):
            return np.asarray(np.load(file, allow_pickle=False))
    count = len(problem.space.parameters)
    batch = problem.batch(np.tile(point, (count, 1)), np.full(count, seed), block=count)
    result = workers().submit(replace(batch, derivatives=True), False).result()
    if result.errors:
        raise CallFailed(next(iter(result.errors.values())))
    found = Intake(problem.targets, (), False).arrange(result, 0)[0]
    if file:
        with replacing(file) as scratch, scratch.open("wb") as stream:
            np.save(stream, found)
    return found
