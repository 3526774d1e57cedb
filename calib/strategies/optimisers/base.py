"""What all optimisers share: starts, restarts, and more replicates for a noisy model."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveInt

from calib.arrays import Floats, Ints
from calib.errors import listed
from calib.inference.budget import until_stopped
from calib.inference.designs import latin_hypercube
from calib.problem.problem import Problem
from calib.problem.search import Outcome, Search, Strategy, Use
from calib.strategies.optimisers.descent import Descent
from calib.strategies.optimisers.diagnosis import conclude
from calib.strategies.optimisers.escape import badly_scaled, is_far, rescale, smaller_values
from calib.strategies.optimisers.frame import Frame
from calib.strategies.optimisers.information import survey
from calib.strategies.optimisers.objective import Loss, Objective, Spent, Trial, lowest

Width = Annotated[float, Field(gt=0, le=1)]

_MOST_SCOUTING_ROUNDS = 200
_MOST_ESCAPES = 5
_WORTH_A_DESCENT = 1e-3
"""The share of the loss that a new start must save, so that it is no mere last digit."""
_FEWEST_REPLICATES, _MOST_REPLICATES = 16, 1024


class Optimiser(Strategy):
    """A search for one best point."""

    extendable: ClassVar[bool] = True
    reuses: ClassVar[Use] = "start"

    starts: PositiveInt = 1
    """The first is the parameters' own values; the rest are spread over the priors."""
    restarts: NonNegativeInt = 0
    """After each start, this many more at each of `restart_widths`."""
    restart_widths: tuple[Width, ...] = (0.75, 0.5, 0.25)
    """A restart multiplies each parameter of the best so far by Uniform(1 - width, 1 + width)."""

    def loss_for(self, problem: Problem) -> Loss:
        return Loss.of(problem)

    def fit(self, objective: Objective, start: Trial, columns: Ints) -> tuple[Trial, bool]:
        """The best trial found by changing these parameters, and whether it is a minimum."""
        raise NotImplementedError

    def refine(self, objective: Objective, start: Trial, columns: Ints) -> tuple[Trial, bool]:
        """As `fit`, from a start that is known to be close."""
        return self.fit(objective, start, columns)

    def ignores_outliers(self, problem: Problem) -> bool:
        loss = self.loss_for(problem)
        return loss.chosen and loss.kind != "linear"

    def unsuited(self, problem: Problem) -> str | None:
        space = problem.space
        if names := [space.names[column] for column in np.flatnonzero(space.categorical)]:
            return f"the choices of {listed(names)} have no order to descend; use tpe or cmaes"
        return None

    def run(self, search: Search) -> Outcome:
        return self._outcome(Objective(search, self.loss_for(search.problem)))

    def _outcome(self, objective: Objective) -> Outcome:
        try:
            converged, reason = self._search(objective)
        except Spent:
            converged, reason = False, objective.limit
        return conclude(objective, converged, reason, survey(objective) if converged else None)

    def _search(self, objective: Objective) -> tuple[bool, str]:
        columns = np.arange(len(objective.space))
        start = working_start(objective, first_point(objective.search), columns)
        if not start.succeeded:
            return False, "No simulation succeeded."
        objective.measure_noise(start)
        best, settled = self.fit(objective, start, columns)
        if not objective.noise:
            # Noise may be absent at the start, as when an epidemic never takes off.
            with suppress(Spent):
                objective.measure_noise(best)
        best, settled = self._escape(objective, best, settled, columns)
        if objective.noise:
            return self._average(objective, best, columns)
        if not settled:
            return False, "The loss was still falling, or was flat, when the optimiser gave up."
        return True, "No nearby point has a lower loss."

    def _escape(
        self, objective: Objective, best: Trial, settled: bool, columns: Ints
    ) -> tuple[Trial, bool]:
        """Go on from a local minimum that is far from the targets, if a better point can be found,
        and on a finer scale from a value that is many orders of magnitude below its bound.
        """
        for _ in range(_MOST_ESCAPES):
            start = best
            if is_far(objective, best):
                ladders = smaller_values(objective, best.point)
                points = np.vstack([ladders, _draws(objective, best.point, columns, 10)])
                # The look takes at most half of what is left, and a descent has the rest.
                start = lowest(best, *objective.measure(points[: max(objective.room // 2, 0)]))
            gained = start.loss < best.loss - _WORTH_A_DESCENT * abs(best.loss)
            if objective.room > 0 and badly_scaled(objective, start):
                rescale(objective, start.point)
            elif not gained:
                break
            best, settled = self.refine(objective, start, columns)
        return best, settled

    def _average(self, objective: Objective, best: Trial, columns: Ints) -> tuple[bool, str]:
        """Refit to means of ever more replicates, until the fit moves by less than the noise."""
        while objective.replicates < _MOST_REPLICATES:
            start = objective.reseed(4 * objective.replicates, best.point)
            if not start.succeeded:
                continue
            best, settled = self.refine(objective, start, columns)
            close = np.linalg.norm(best.residuals - start.residuals) <= 0.5 * objective.noise
            if settled and close and objective.replicates >= _FEWEST_REPLICATES:
                return True, (
                    f"Refitting to means of {objective.replicates} replicates changed the outputs "
                    "by less than half the noise of one simulation."
                )
        return False, f"The fit still moved with {objective.replicates:,} replicates."

    def _spread(self, objective: Objective, start: Trial, columns: Ints) -> Floats:
        points = np.tile(start.point, (self.starts, 1))
        if self.starts > 1:
            drawn = latin_hypercube(objective.space, objective.search.rng, self.starts - 1)
            points[1:, columns] = drawn[:, columns]
        return points

    def _widths(self) -> Iterator[float]:
        for width in self.restart_widths:
            yield from [width] * self.restarts


class LocalOptimiser(Optimiser):
    """A numerical method, run from each start."""

    tolerance: float | None = Field(None, gt=0, lt=1)
    """A descent ends once the loss falls by less than this share of itself. By default 1e-6, or
    1e-4 under an absolute distance, along whose kinks the last digits take most of the work."""

    def tolerance_for(self, objective: Objective) -> float:
        return self.tolerance or (1e-4 if objective.loss.kind == "absolute" else 1e-6)

    def default_budget(self, problem: Problem) -> int:
        descents = self.starts * (1 + self.restarts * len(self.restart_widths))
        return max(5000, 200 * (len(problem.space) + 1) * descents)

    def minimise(self, frame: Frame) -> None:
        """One pass of the method. The frame keeps the best point that it is asked for."""
        raise NotImplementedError

    def fit(self, objective: Objective, start: Trial, columns: Ints) -> tuple[Trial, bool]:
        left = self.starts * (1 + len(list(self._widths())))
        if left == 1:
            return self.refine(objective, start, columns)
        best = Descent(objective, self.minimise, self.tolerance_for(objective), start)
        for point in self._spread(objective, start, columns):
            for width in (None, *self._widths()):
                begin = perturbed(objective, best.best.point, columns, width) if width else point
                # One share is kept back, for the winner to finish on.
                with objective.share(left + 1):
                    trial = working_start(objective, begin, columns)
                    descent = Descent(
                        objective, self.minimise, self.tolerance_for(objective), trial
                    )
                    try:
                        if trial.succeeded:
                            descent.run(columns)
                    finally:
                        best = descent if descent.best.loss <= best.best.loss else best
                left -= 1
        if best.settled and not _on_a_plateau(objective, best.best, columns):
            return best.best, True
        return self.refine(objective, best.best, columns)

    def refine(self, objective: Objective, start: Trial, columns: Ints) -> tuple[Trial, bool]:
        descent = Descent(objective, self.minimise, self.tolerance_for(objective), start)
        descent.run(columns)
        if descent.best is start and _on_a_plateau(objective, start, columns):
            other = lowest(*objective.measure(_draws(objective, start.point, columns, 10)))
            if other.loss >= start.loss:
                return start, not np.array_equal(other.residuals, start.residuals)
            descent = Descent(objective, self.minimise, self.tolerance_for(objective), other)
            descent.run(columns)
        return descent.best, descent.settled


def first_point(search: Search) -> Floats:
    """The best of any known runs, or else the parameters' own values."""
    known = search.known.count and len(search.best)
    return np.asarray(search.best.points[0] if known else search.problem.space.start)


def working_start(objective: Objective, point: Floats, columns: Ints) -> Trial:
    """The trial at `point` or, if that fails, the best of some draws of these parameters."""
    trial = objective.at(point)
    for _ in range(_MOST_SCOUTING_ROUNDS if objective.best is None else 2):
        if trial.succeeded or not len(columns):
            break
        trial = lowest(*objective.measure(_draws(objective, point, columns, 2)))
    return trial


def perturbed(objective: Objective, point: Floats, columns: Ints, width: float) -> Floats:
    """A parameter at zero, which no factor would move, moves on the scale of its prior."""
    size = np.where(point == 0, objective.coordinates.scale, point)
    moved = point.copy()
    moved[columns] += size[columns] * objective.search.rng.uniform(-width, width, len(columns))
    return np.clip(moved, objective.space.low, objective.space.high)


def _draws(objective: Objective, point: Floats, columns: Ints, each: int) -> Floats:
    points = np.tile(point, (each * (len(columns) + 1), 1))
    search = objective.search
    draws = objective.space.sample(search.rng, len(points), until=until_stopped(search))
    points[: len(draws), columns] = draws[:, columns]
    return points


def _on_a_plateau(objective: Objective, trial: Trial, columns: Ints) -> bool:
    if not trial.residuals.any():
        return False
    moves = 1e-3 * np.eye(len(trial.point))[columns]
    around = objective.measure(objective.coordinates.moved(trial.point, moves))
    return all(np.array_equal(each.residuals, trial.residuals) for each in around)
