"""Optuna's tree-structured Parzen estimator (Bergstra and others, 2011)."""

from dataclasses import replace
from typing import ClassVar

import numpy as np
from pydantic import PositiveInt

from calib.inference.budget import each_budget, until_stopped
from calib.inference.designs import latin_hypercube
from calib.problem.search import Outcome, Search, Strategy, Use
from calib.strategies.optimisers.base import first_point, working_start
from calib.strategies.optimisers.objective import Leaders, Loss, Objective, Spent, Trial
from calib.strategies.optimisers.optimum import Survey, conclude, survey
from calib.strategies.optimisers.standard_errors import runs_for_curvature

_FIRST_DRAWS = 16
_MOST_KNOWN = 100
_MOST_IDLE_BATCHES = 50
_FEWEST_TO_JUDGE = 100


class Tpe(Strategy):
    """Proposes trials where good ones have been common and poor ones rare."""

    extendable: ClassVar[bool] = True
    reuses: ClassVar[Use] = "start"

    batch: PositiveInt = 8
    """Trials proposed at once, and so the most that run in parallel."""
    keep: PositiveInt = 20
    """How many of the best trials to report."""

    def run(self, search: Search) -> Outcome:
        objective = Objective(search, Loss.of(search.problem))
        objective.watch = leaders = Leaders(self.keep)
        try:
            converged, reason, surroundings = self._search(objective, leaders)
        except Spent:
            converged, reason, surroundings = False, objective.limit, None
        outcome = conclude(objective, converged, reason, surroundings, near=0.01)
        return replace(outcome, trials=leaders.rows())

    def _search(self, objective: Objective, leaders: Leaders) -> tuple[bool, str, Survey | None]:
        from calib.strategies.optimisers.tuning.optuna_adapter import Proposer

        search, space = objective.search, objective.space
        start = working_start(objective, first_point(search), np.arange(len(space)))
        objective.measure_noise(start)
        proposer = Proposer(space, int(search.rng.integers(2**31)))
        proposer.tell([*objective.known_trials(_MOST_KNOWN), start])
        first = latin_hypercube(
            space, search.rng, max(_FIRST_DRAWS, self.batch), until_stopped(search)
        )
        distances, idle = [start.distance], 0
        for budget in each_budget(search):
            around = 4 * len(space) + runs_for_curvature(objective.problem)
            kept_back = budget // 6 if objective.noise else around * (budget >= 10 * around)
            while (room := objective.room - kept_back) > 0 and idle < _MOST_IDLE_BATCHES:
                used, count = search.used, min(self.batch, room)
                if objective.noise:
                    # New noise for each batch keeps the sampler from learning one draw of it.
                    objective.redraw(1)
                points, first = first[:count] if len(first) else proposer.ask(count), first[count:]
                proposer.tell(trials := objective.measure(points))
                distances += [trial.distance for trial in trials if trial.succeeded]
                idle = idle + 1 if search.used == used else 0
            surroundings = None
            if objective.noise:
                _race(objective, leaders.trials)
            elif kept_back and objective.best:
                # The points around the best are part of the test of whether it has levelled off.
                surroundings = survey(objective)
                distances.append(objective.best.distance)
            if idle >= _MOST_IDLE_BATCHES:
                return True, "The sampler proposed only points that it had tried.", surroundings
            objective.finish()
        level = _levelled_off(distances)
        verdict = "had levelled off, to TPE's coarse resolution" if level else "was flat or falling"
        verdict = verdict if len(distances) >= _FEWEST_TO_JUDGE else "had too few trials to settle"
        return level, f"The budget ended, and the distance {verdict}.", surroundings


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
    if len(distances) < _FEWEST_TO_JUDGE or min(distances) == max(distances):
        return False
    fall = min(distances[0], float(np.median(distances[:_FIRST_DRAWS]))) - min(distances)
    return min(distances[: len(distances) // 2]) - min(distances) <= 0.01 * fall
