"""Simulates any number of points."""

from calib.arrays import Floats
from calib.problem.search import Evaluations, Search


def evaluate_all(search: Search, points: Floats) -> Evaluations:
    """Like `search.evaluate`, in batches that keep the engine's memory level."""
    size = search.batch_limit
    if len(points) <= size:
        return search.evaluate(points)
    starts = range(0, len(points), size)
    return Evaluations.join([search.evaluate(points[start : start + size]) for start in starts])
