"""For a search that runs its own tasks on Ray, in an order that cannot be replayed."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

import numpy as np

from calib.arrays import Floats, Ints
from calib.engine.cluster import RayBackend, RayWorkers
from calib.engine.evaluator import Evaluator
from calib.engine.local import LocalBackend
from calib.engine.work import Simulated
from calib.problem.search import Evaluations


@contextmanager
def ray_workers(evaluator: Evaluator) -> Iterator[RayWorkers]:
    """The study's Ray cluster, or one for the length of the block if its backend is local."""
    backend = evaluator.backend
    if isinstance(backend, RayBackend):
        yield evaluator.open_workers(backend.open)
        return
    assert isinstance(backend, LocalBackend)
    with closing(RayBackend(None, 1 if backend.workers == 0 else backend.workers)) as own:
        yield evaluator.open_workers(own.open)


def admit(
    evaluator: Evaluator, point: Floats, seed: Ints, size: int | None, simulated: Simulated | None
) -> Evaluations:
    """Count and store one evaluation, or without `simulated`, take it from the ledger."""
    finished = [(0, simulated)] if simulated else []
    (rows,) = evaluator.in_order(point, seed, size, 1, lambda *_: iter(finished))
    outputs = rows.outputs[:, : len(evaluator.problem.targets)]
    return Evaluations(np.array([rows.start]), point, outputs, rows.distances)


def recall(evaluator: Evaluator) -> Iterator[tuple[Evaluations, int | None]]:
    """Each stored evaluation that has not been replayed, with its size."""
    while (index := evaluator.used) < evaluator.ledger.stored:
        stored, row = next(evaluator.ledger.recall(index, index + 1))
        point = stored.points(row, evaluator.problem.space)
        size = int(stored.column("size")[row][0]) if evaluator.problem.model.size else None
        yield admit(evaluator, point, stored.seeds[row], size, None), size
