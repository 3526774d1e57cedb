"""Answers a repeated point and seed from the runs that are known, at no cost."""

import numpy as np

from calib.arrays import Floats, Ints
from calib.engine.rows import Rows
from calib.problem.problem import Problem
from calib.problem.search import Evaluations


class Store:
    """Holds the closest runs, so that memory stays level. Searches seldom repeat far ones."""

    def __init__(self, problem: Problem, most: int) -> None:
        self._problem, self._most = problem, most
        self._held = Evaluations.none(np.empty((0, len(problem.space))), len(problem.targets))
        self._labels = np.empty((0, 2))
        """Each one's seed and size."""
        self._rows: dict[bytes, int] | None = None
        self.served: set[int] = set()

    def add(self, rows: Rows) -> None:
        held = Evaluations.join([self._held, rows.evaluations(self._problem)])
        labels = np.vstack([self._labels, np.column_stack([rows.seeds, rows.sizes])])
        kept = np.argsort(held.distances, kind="stable")[: self._most]
        self._held, self._labels, self._rows = held[kept], labels[kept], None

    def find(self, points: Floats, seeds: Ints, size: int | None) -> tuple[Ints, Evaluations]:
        """Which of these runs are known, and their results."""
        if self._rows is None:
            keys = self._keys(self._held.points, self._labels)
            self._rows = {key: row for row, key in reversed(list(enumerate(keys)))}
        labels = np.column_stack([seeds, np.full(len(seeds), size or 0)])
        rows = np.array([self._rows.get(key, -1) for key in self._keys(points, labels)], dtype=int)
        found = self._held[rows[rows >= 0]]
        self.served.update(found.index.tolist())
        return np.flatnonzero(rows >= 0), found

    def _keys(self, points: Floats, labels: Floats) -> list[bytes]:
        # Any seed will do for a model without noise. Adding 0 makes -0.0 and 0.0 alike.
        table = np.column_stack([points, labels if self._problem.model.noisy else labels[:, 1]]) + 0
        return [row.tobytes() for row in table]
