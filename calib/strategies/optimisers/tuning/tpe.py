"""The tree-structured Parzen estimator, from Optuna.

See Bergstra, Bardenet, Bengio and Kégl (2011, Advances in Neural Information Processing Systems).
calib starts it on a Latin hypercube and asks it in batches. For a noisy model, it ends by comparing
the best trials on means of replicates.
"""

from dataclasses import replace
from typing import ClassVar

import numpy as np
from pydantic import PositiveInt

from calib.inference.budget import BudgetSpent, cut_short, each_budget, until_stopped
from calib.inference.designs import latin_hypercube
from calib.problem.checks import Check
from calib.problem.search import Outcome, Search, Strategy, Use
from calib.strategies.optimisers.base import conclude_at_limit, first_point, working_start
from calib.strategies.optimisers.objective import BestTrials, Loss, Objective, Trial
from calib.strategies.optimisers.optimum import conclude, survey_neighbourhood
from calib.strategies.optimisers.standard_errors import runs_for_curvature

_FIRST_DRAWS = 16
"""The size of the Latin hypercube, from which the sampler's first densities are fitted."""
_MOST_KNOWN = 100
_MOST_IDLE_BATCHES = 50
"""The space counts as exhausted after this many batches in a row without a new point."""
_FEWEST_TO_JUDGE = 100
_LEVELLED_OFF = 0.01
"""The largest share of the fall in the distance that the second half of the trials may add."""
_RESOLUTION = 0.01
"""The sampler places a parameter to about this share of its prior's spread."""


class Tpe(Strategy):
    """Proposes trials where good ones have been common and poor ones rare."""

    extendable: ClassVar[bool] = True
    reuses: ClassVar[Use] = "start"

    batch: PositiveInt = 8
    """How many trials are proposed at once, and so the most that run in parallel."""
    keep: PositiveInt = 20
    """How many of the best trials to report."""

    def run(self, search: Search) -> Outcome:
        objective = Objective(search, Loss.of(search.problem))
        objective.best_trials = best_trials = BestTrials(self.keep)
        try:
            outcome = self._search(objective, best_trials)
        except BudgetSpent:
            outcome = conclude_at_limit(objective, "levelled_off", _RESOLUTION)
        return replace(outcome, trials=best_trials.runs())

    def _search(self, objective: Objective, best_trials: BestTrials) -> Outcome:
        from calib.strategies.optimisers.tuning.optuna_adapter import BatchSampler

        search, space = objective.search, objective.space
        start = working_start(objective, first_point(search), np.arange(len(space)))
        objective.measure_noise(start)
        sampler = BatchSampler(space, int(search.rng.integers(2**31)))
        sampler.tell([*objective.known_trials(_MOST_KNOWN), start])
        size = max(_FIRST_DRAWS, self.batch)
        design = latin_hypercube(space, search.rng, size, until_stopped(search))
        distances, idle_batches = [start.distance], 0
        for budget in each_budget(search):
            reserve = _reserve(objective, budget)
            while objective.remaining > reserve and idle_batches < _MOST_IDLE_BATCHES:
                used, count = search.used, min(self.batch, objective.remaining - reserve)
                if objective.noise:
                    # New noise for each batch keeps the sampler from learning one draw of it.
                    objective.use_new_streams(1)
                points = design[:count] if len(design) else sampler.ask(count)
                design = design[count:]
                trials = objective.measure(points)
                sampler.tell(trials)
                distances += [trial.distance for trial in trials if trial.succeeded]
                idle_batches = idle_batches + 1 if search.used == used else 0

            neighbourhood = None
            if objective.noise:
                _compare_on_replicates(objective, best_trials.trials)
            elif reserve and objective.best:
                # The points around the best are part of the test of whether it has levelled off.
                neighbourhood = survey_neighbourhood(objective)
                distances.append(objective.best.distance)
            if idle_batches >= _MOST_IDLE_BATCHES:
                ending = "The sampler proposed only points that it had tried."
                checks = [Check("levelled_off", True, ending)]
                return conclude(objective, ending, checks, neighbourhood, _RESOLUTION)
            objective.close_budget()
        check = _levelled_off(distances)
        checks = [check] if check.passed else [check, *cut_short(search)]
        ending = (
            f"{objective.limit_reached} {check.message}"
            if check.passed
            else objective.limit_reached
        )
        return conclude(objective, ending, checks, neighbourhood, _RESOLUTION)


def _reserve(objective: Objective, budget: int) -> int:
    """Count the runs to keep back for the end: for replicates, or for slopes at the best set."""
    if objective.noise:
        return budget // 6
    slopes = 4 * len(objective.space) + runs_for_curvature(objective.problem)
    return slopes if budget >= 10 * slopes else 0


def _compare_on_replicates(objective: Objective, leaders: list[Trial]) -> None:
    """Choose among the best trials by their means over fresh replicates, not by their luck."""
    count = min(len(leaders), int(np.sqrt(max(objective.remaining, 0))))
    if count > 1:
        points = np.array([trial.point for trial in leaders[:count]])
        replicates = min(objective.remaining // count, objective.search.batch_limit)
        # Means must not be ranked among single runs.
        best_trials, objective.best_trials = objective.best_trials, None
        objective.restart_on_new_streams(replicates, points[0])
        objective.measure(points)
        objective.best_trials = best_trials


def _levelled_off(distances: list[float]) -> Check:
    """Check that the second half of the trials added little to the fall in the distance."""
    if len(distances) < _FEWEST_TO_JUDGE:
        message = "There were too few trials to tell whether the distance had levelled off."
        return Check("levelled_off", False, message, more_runs_help=True)
    least = min(distances)
    if least == max(distances):
        return Check("levelled_off", False, "Every trial had the same distance.")
    fall = min(distances[0], float(np.median(distances[:_FIRST_DRAWS]))) - least
    late_fall = min(distances[: len(distances) // 2]) - least
    share = late_fall / fall if fall else 0.0
    return Check(
        "levelled_off",
        late_fall <= _LEVELLED_OFF * fall,
        f"The second half of the trials added {share:.1%} to the fall in the distance.",
        value=share,
        limit=_LEVELLED_OFF,
        more_runs_help=True,
    )
