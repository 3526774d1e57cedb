"""What a search's evaluations come to so far: the best, the failures, and when to give up."""

import math

import numpy as np

from calib.engine.history import History
from calib.engine.intake import Intake
from calib.engine.rows import Rows
from calib.problem.problem import Problem
from calib.problem.search import Evaluations


class Tally:
    def __init__(self, problem: Problem, intake: Intake, history: History, patience: int) -> None:
        self._intake, self._history, self._patience = intake, history, patience
        self.best = Evaluations.none(np.empty((0, len(problem.space))), len(problem.targets))
        self.count = 0
        self.varied = False
        """Whether any two simulations have had different distances."""
        self._failed_calls = 0

    @property
    def failed(self) -> int:
        return self._intake.causes.total()

    @property
    def untried(self) -> bool:
        """Whether the model has yet to succeed."""
        return self.failed == self.count

    def add(self, problem: Problem, rows: Rows, block: int) -> None:
        """Count the next evaluations, and give up on a model that has only ever failed."""
        self.count += len(rows)
        self._intake.count(rows.errors)
        self.compare(problem, rows)
        if self.untried:
            self._failed_calls += math.ceil(len(rows) / block)
            # One bad parameter set fails a whole block, so a few blocks prove little.
            if self.count >= self._patience and self._failed_calls >= self._patience // 6:
                raise self._intake.gave_nothing()

    def compare(self, problem: Problem, rows: Rows) -> None:
        """Keep the best of these, if it is better."""
        best = self.best.distances[0] if len(self.best) else np.inf
        if not self.varied:
            scores = np.append(rows.distances, best)
            self.varied = len(set(scores[np.isfinite(scores)].tolist())) > 1
        distances = rows.distances
        if full := problem.model.size:
            distances = np.where(rows.sizes >= full, distances, np.inf)
        if distances[row := int(distances.argmin())] < best:
            self._history.improve(rows.start, distances, best)
            self.best = rows.evaluations(problem)[[row]]

    def require_a_success(self) -> None:
        if self.count and self.untried and not len(self.best):
            raise self._intake.gave_nothing()
