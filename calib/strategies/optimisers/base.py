"""What all optimisers share: starts, restarts, and more replicates for a noisy model."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveInt

from calib.arrays import Bools, Floats, Ints
from calib.diagnostics.residuals import Evidence, far_targets
from calib.errors import listed
from calib.inference.budget import until_stopped
from calib.inference.designs import latin_hypercube
from calib.problem.problem import Problem
from calib.problem.search import Outcome, Search, Strategy, Use
from calib.strategies.optimisers.objective import Loss, Objective, Spent, Trial, lowest
from calib.strategies.optimisers.optimum import conclude, survey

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


_DECADES = 14
"""Rates per person, or per pair of people, lie within this many powers of ten of 1."""
_RUNGS_PER_DECADE = 3
_LOST = 1e-3
"""Of a prior's spread. Steps that suit the prior are too coarse for a value below this."""
_MET = 1e-6
"""Of the targets' size. No finer scale is worth a descent once the misses are below this."""
_BEYOND_NOISE = 4.0


def is_far(objective: Objective, trial: Trial) -> bool:
    if objective.noise and np.linalg.norm(trial.residuals) < _BEYOND_NOISE * objective.noise:
        return False
    values = objective.space.complete(trial.point[None])
    evidence = Evidence.of(trial.row.outputs[0], trial.distance, values)
    # One simulation gives no scale on which to be far from a bare 0.
    scaled = (objective.problem.targets.values != 0) | ~np.isnan(
        objective.problem.likelihood.errors
    )
    return bool(far_targets(objective.problem, evidence)[scaled].any())


def smaller_values(objective: Objective, point: Floats) -> Floats:
    """The point with each parameter whose range nears 0, then with all, at ever smaller values."""
    space, coordinates = objective.space, objective.coordinates
    columns = np.flatnonzero(~space.log & ~space.discrete & (space.low >= 0))
    columns = columns[space.low[columns] < _LOST * coordinates.scale[columns]]
    shares = np.logspace(0, -_DECADES, _DECADES * _RUNGS_PER_DECADE + 1)[1:, None]
    ladders = [np.empty((0, len(point)))]
    for moved in [*columns[:, None], *([columns] if len(columns) > 1 else [])]:
        ladder = np.tile(point, (len(shares), 1))
        ladder[:, moved] = space.low[moved] + shares * coordinates.scale[moved]
        ladders.append(ladder)
    return np.vstack(ladders)


def badly_scaled(objective: Objective, trial: Trial) -> bool:
    """Whether a value that is lost in its range matters: it is no mere approach to a bound of 0."""
    met = np.linalg.norm(trial.residuals) <= _MET * np.linalg.norm(objective.sizes)
    if met or not (lost := _lost(objective, trial.point)).any():
        return False
    halved = objective.at(np.where(lost, trial.point / 2, trial.point))
    return halved.loss - trial.loss > abs(trial.loss)


def rescale(objective: Objective, point: Floats) -> None:
    """From now on, measure each value that is lost in its range by its own size."""
    coordinates, lost = objective.coordinates, _lost(objective, point)
    before = coordinates.of(point)
    coordinates.scale = np.where(lost, point, coordinates.scale)
    factors = np.divide(coordinates.of(point), before, where=lost, out=np.ones(len(point)))
    coordinates.low, coordinates.high = coordinates.low * factors, coordinates.high * factors
    objective.slopes = None


def _lost(objective: Objective, point: Floats) -> Bools:
    coordinates, space = objective.coordinates, objective.space
    linear = ~coordinates.log & ~space.discrete & (space.low >= 0)
    return np.asarray(linear & (point > space.low) & (point < _LOST * coordinates.scale))
