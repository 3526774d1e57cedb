"""Optuna's tree-structured Parzen estimator (Bergstra and others, 2011)."""

from contextlib import suppress
from dataclasses import replace
from typing import ClassVar

import numpy as np
from pydantic import PositiveInt

from calib.problem.search import Outcome, Search, Strategy
from calib.strategies.optimisers.base import working_start
from calib.strategies.optimisers.diagnosis import conclude
from calib.strategies.optimisers.losses import Loss
from calib.strategies.optimisers.objective import Objective, Spent, Trial
from calib.strategies.sampling import latin_hypercube
from calib.strategies.tuning.leaders import Leaders

_FIRST_DRAWS = 16
_MOST_IDLE_BATCHES = 50
_FEWEST_TO_JUDGE = 100


class Tpe(Strategy):
    """Proposes trials where good ones have been common and poor ones rare."""

    extendable: ClassVar[bool] = True

    batch: PositiveInt = 8
    """Trials proposed at once, and so the most that run in parallel."""
    keep: PositiveInt = 20
    """How many of the best trials to report."""

    def run(self, search: Search) -> Outcome:
        objective = Objective(search, Loss.of(search.problem))
        objective.watch = leaders = Leaders(self.keep)
        distances: list[float] = []
        exhausted = False
        with suppress(Spent):
            exhausted = self._search(objective, leaders, distances)
        if exhausted:
            converged, reason = True, "The sampler proposed only points that it had already tried."
        elif _levelled_off(distances):
            converged, reason = True, f"{objective.limit} The distance had levelled off."
        else:
            converged, reason = False, f"{objective.limit} The distance had not levelled off."
        return replace(conclude(objective, converged, reason, near=0.01), trials=leaders.rows())

    def _search(self, objective: Objective, leaders: Leaders, distances: list[float]) -> bool:
        """Whether the search ran out of new points."""
        from calib.strategies.tuning.parzen import Proposer

        search, space = objective.search, objective.space
        start = working_start(objective, space.start, np.arange(len(space)))
        objective.listen(start)
        proposer = Proposer(space, int(search.rng.integers(2**31)), start)
        first = latin_hypercube(space, search.rng, max(_FIRST_DRAWS, self.batch))
        idle = 0
        for budget in search.budgets:
            while (room := objective.room - _race_cost(objective, budget)) > 0:
                used, count = search.used, min(self.batch, room)
                if objective.noise:
                    # New noise for each batch keeps the sampler from learning one draw of it.
                    objective.redraw(1)
                if len(first):
                    trials, first = objective.measure(first[:count]), first[count:]
                    proposer.add(trials)
                else:
                    proposer.tell(trials := objective.measure(proposer.ask(count)))
                distances += [trial.distance for trial in trials]
                idle = idle + 1 if search.used == used else 0
                if idle > _MOST_IDLE_BATCHES:
                    return True
            if objective.noise:
                _race(objective, leaders.trials)
            objective.finish()
        return False


def _race_cost(objective: Objective, budget: int) -> int:
    return budget // 6 if objective.noise else 0


def _race(objective: Objective, leaders: list[Trial]) -> None:
    """Choose among the leaders by their means over fresh replicates, not by their luck."""
    count = min(len(leaders), int(np.sqrt(max(objective.room, 0))))
    if count > 1:
        points = np.array([trial.point for trial in leaders[:count]])
        watch, objective.watch = objective.watch, lambda trial: None
        objective.reseed(min(objective.room // count, objective.search.batch_limit), points[0])
        objective.measure(points)
        objective.watch = watch


def _levelled_off(distances: list[float]) -> bool:
    """Whether the second half of the trials added under 1% to the fall in the distance."""
    found = np.array([each for each in distances if np.isfinite(each)])
    if len(found) < _FEWEST_TO_JUDGE:
        return False
    fall = np.median(found[:_FIRST_DRAWS]) - found.min()
    return bool(found[: len(found) // 2].min() - found.min() < 0.01 * fall)
