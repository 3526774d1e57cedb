"""The best few trials of a search."""

import bisect

import numpy as np

from calib.problem.search import Evaluations
from calib.strategies.optimisers.objective import Trial


class Leaders:
    """Call it with each trial. It keeps the `count` of lowest loss, one for each point."""

    def __init__(self, count: int) -> None:
        self._count = count
        self.trials: list[Trial] = []

    def __call__(self, trial: Trial) -> None:
        if len(self.trials) == self._count and trial.loss >= self.trials[-1].loss:
            return
        self.trials = [each for each in self.trials if (each.point != trial.point).any()]
        bisect.insort(self.trials, trial, key=lambda each: each.loss)
        del self.trials[self._count :]

    def rows(self) -> Evaluations | None:
        if not self.trials:
            return None
        rows = Evaluations.join([each.row for each in self.trials])
        return rows[np.argsort(rows.distances, kind="stable")]
