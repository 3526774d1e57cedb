"""For a search that runs its own tasks on Ray, in an order that cannot be replayed."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

from calib.engine.cluster import RayBackend, RayWorkers
from calib.engine.evaluator import Evaluator
from calib.engine.local import LocalBackend


@contextmanager
def ray_workers(evaluator: Evaluator) -> Iterator[RayWorkers]:
    """The study's Ray cluster, or one for the length of the block if its backend is local."""
    backend = evaluator.backend
    if isinstance(backend, RayBackend):
        yield evaluator.open_workers(backend.open)
        return
    assert isinstance(backend, LocalBackend)
    workers = 1 if backend.workers == 0 else backend.workers
    with closing(RayBackend(None, workers, in_place=True)) as own:
        yield evaluator.open_workers(own.open)
