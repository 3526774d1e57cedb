"""The search that every optimiser shares.

1. Find a start at which the model runs, and measure the model's noise there.
2. Fit by the optimiser's own method, from one start or several.
3. If the fit is far from the targets, look for a better start, and fit again.
4. For a noisy model, refit to means of ever more replicates, until the fit stops moving.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Annotated, ClassVar, NamedTuple

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveInt

from calib.arrays import Bools, Floats, Ints
from calib.diagnostics.misfit import FittedOutputs, far_targets
from calib.errors import listed
from calib.inference.budget import BudgetSpent, cut_short, until_stopped
from calib.inference.designs import latin_hypercube
from calib.problem.checks import Check
from calib.problem.problem import Problem
from calib.problem.search import Outcome, Search, Strategy, Use
from calib.strategies.optimisers.objective import Loss, Objective, Trial, lowest
from calib.strategies.optimisers.optimum import ON_A_BOUND, conclude, survey_neighbourhood

Width = Annotated[float, Field(gt=0, le=1)]

_MOST_START_BATCHES = 200
"""The batches of prior draws that may be tried, while no simulation at all has succeeded."""
DRAWS_PER_PARAMETER = 10
"""The prior draws that are tried in search of a better start."""
_MOST_ESCAPES = 5
_WORTH_A_DESCENT = 1e-3
"""The share of the loss that a new start must save, so that its gain is no mere last digit."""
_FEWEST_REPLICATES, _MOST_REPLICATES = 16, 1024
"""A noisy fit is not accepted on fewer replicates than the first, and is given up at the second."""
_BEYOND_NOISE = 4.0
"""A fit is not far from the targets while its residuals are within this many times the noise."""
_DECADES = 14
"""Rates per person, or per pair of people, lie within this many powers of ten of 1."""
_VALUES_PER_DECADE = 3
_TINY_VALUE = 1e-3
"""Steps that suit a prior are too coarse for a value below this share of the prior's spread."""
_TARGETS_MET = 1e-6
"""No finer scale is worth a descent once the residuals are below this share of the targets."""


class Minimum(NamedTuple):
    """Where a method ended."""

    trial: Trial
    converged: bool
    """Whether it ended because it found a minimum."""


class Optimiser(Strategy):
    """A search for one best point. A subclass supplies `fit`."""

    extendable: ClassVar[bool] = True
    reuses: ClassVar[Use] = "start"

    starts: PositiveInt = 1
    """How many starts to make. The first has the parameters' own values, and the rest are spread
    over the priors.
    """
    restarts: NonNegativeInt = 0
    """How many restarts follow each start, at each of the `restart_widths`."""
    restart_widths: tuple[Width, ...] = (0.75, 0.5, 0.25)
    """A restart multiplies each parameter of the best so far by Uniform(1 - width, 1 + width)."""

    def loss_for(self, problem: Problem) -> Loss:
        """Return the loss that this optimiser descends."""
        return Loss.of(problem)

    def fit(self, objective: Objective, start: Trial, columns: Ints) -> Minimum:
        """Minimise the loss by changing the parameters in `columns`."""
        raise NotImplementedError

    def refine(self, objective: Objective, start: Trial, columns: Ints) -> Minimum:
        """Minimise the loss from a start that is known to be close, and so without restarts."""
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
        return self._optimise(Objective(search, self.loss_for(search.problem)))

    def _optimise(self, objective: Objective) -> Outcome:
        try:
            verdict = self._search(objective)
        except BudgetSpent:
            return conclude_at_limit(objective, "minimum")
        neighbourhood = survey_neighbourhood(objective) if verdict.passed else None
        return conclude(objective, verdict.message, [verdict], neighbourhood)

    def _search(self, objective: Objective) -> Check:
        """Run the four steps of the search, and judge where it ended."""
        columns = np.arange(len(objective.space))
        start = working_start(objective, first_point(objective.search), columns)
        if not start.succeeded:
            return Check("successful_runs", False, "No simulation succeeded.", value=0, limit=1)
        objective.measure_noise(start)
        minimum = self.fit(objective, start, columns)
        if not objective.noise:
            # Noise may be absent at the start, as when an epidemic never takes off.
            with suppress(BudgetSpent):
                objective.measure_noise(minimum.trial)
        minimum = self._escape(objective, minimum, columns)
        if objective.noise:
            return self._average_out_noise(objective, minimum.trial, columns)
        if minimum.converged:
            return Check("minimum", True, "No nearby point has a lower loss.")
        message = "The loss was still falling, or was flat, when the optimiser gave up."
        return Check("minimum", False, message, remedy="Try more starts, or strategy=cmaes.")

    def _escape(self, objective: Objective, minimum: Minimum, columns: Ints) -> Minimum:
        """Go on from a local minimum that is far from the targets, if a better start can be found.

        Also go on, at a finer scale, from a value that is many orders of magnitude below its bound.
        """
        for _ in range(_MOST_ESCAPES):
            best = start = minimum.trial
            if _is_far(objective, best):
                smaller = _smaller_values(objective, best.point)
                drawn = prior_draws(objective, best.point, columns, DRAWS_PER_PARAMETER)
                # These take at most half of what is left, and a descent has the rest.
                points = np.vstack([smaller, drawn])[: max(objective.remaining // 2, 0)]
                start = lowest(best, *objective.measure(points))
            gained = start.loss < best.loss - _WORTH_A_DESCENT * abs(best.loss)
            if objective.remaining > 0 and _is_badly_scaled(objective, start):
                _rescale_tiny_values(objective, start.point)
            elif not gained:
                break
            minimum = self.refine(objective, start, columns)
        return minimum

    def _average_out_noise(self, objective: Objective, best: Trial, columns: Ints) -> Check:
        """Refit to means of ever more replicates, until the fit moves by less than the noise."""
        while objective.replicates < _MOST_REPLICATES:
            # Four times the replicates halve the noise of their mean.
            start = objective.restart_on_new_streams(4 * objective.replicates, best.point)
            if not start.succeeded:
                continue
            best, converged = self.refine(objective, start, columns)
            shift, limit = np.linalg.norm(best.residuals - start.residuals), 0.5 * objective.noise
            if converged and shift <= limit and objective.replicates >= _FEWEST_REPLICATES:
                message = (
                    f"Refitting to means of {objective.replicates} replicates changed the outputs "
                    "by less than half the noise of one simulation."
                )
                return Check("minimum", True, message, value=float(shift), limit=limit)
        message = f"The fit still moved with {objective.replicates:,} replicates."
        remedy = "Make the model less noisy, or use strategy=emulator."
        return Check("minimum", False, message, remedy=remedy)

    @property
    def _descents(self) -> int:
        """The number of starts and restarts together."""
        return self.starts * (1 + self.restarts * len(self.restart_widths))

    def _start_points(self, objective: Objective, start: Trial, columns: Ints) -> Floats:
        """Return the given start, and then a Latin hypercube in the parameters of `columns`."""
        points = np.tile(start.point, (self.starts, 1))
        if self.starts > 1:
            drawn = latin_hypercube(objective.space, objective.search.rng, self.starts - 1)
            points[1:, columns] = drawn[:, columns]
        return points

    def _each_restart_width(self) -> Iterator[float]:
        for width in self.restart_widths:
            for _ in range(self.restarts):
                yield width


def conclude_at_limit(objective: Objective, code: str, bound_margin: float = ON_A_BOUND) -> Outcome:
    """Make the outcome of a search that ran out of budget or time, and so fails check `code`."""
    message = "The search had not yet reached a minimum."
    checks = [Check(code, False, message, more_runs_help=True), *cut_short(objective.search)]
    return conclude(objective, objective.limit_reached, checks, bound_margin=bound_margin)


def first_point(search: Search) -> Floats:
    """Return the best of any known runs, or else the parameters' own values."""
    known = search.known.count and len(search.best)
    return np.asarray(search.best.points[0] if known else search.problem.space.start)


def working_start(objective: Objective, point: Floats, columns: Ints) -> Trial:
    """Measure `point`. If it fails, try prior draws of the parameters in `columns` instead."""
    trial = objective.at(point)
    for _ in range(_MOST_START_BATCHES if objective.best is None else 2):
        if trial.succeeded or not len(columns):
            break
        trial = lowest(*objective.measure(prior_draws(objective, point, columns, 2)))
    return trial


def perturbed(objective: Objective, point: Floats, columns: Ints, width: float) -> Floats:
    """Multiply each parameter in `columns` by Uniform(1 - width, 1 + width), for a restart.

    A parameter at zero, which no factor would move, moves on the scale of its prior.
    """
    size = np.where(point == 0, objective.coordinates.scale, point)
    moved = point.copy()
    moved[columns] += size[columns] * objective.search.rng.uniform(-width, width, len(columns))
    return np.clip(moved, objective.space.low, objective.space.high)


def prior_draws(objective: Objective, point: Floats, columns: Ints, per_parameter: int) -> Floats:
    """Return copies of `point`, with the parameters in `columns` drawn from their priors."""
    points = np.tile(point, (per_parameter * (len(columns) + 1), 1))
    search = objective.search
    draws = objective.space.sample(search.rng, len(points), until=until_stopped(search))
    points[: len(draws), columns] = draws[:, columns]
    return points


def _is_far(objective: Objective, trial: Trial) -> bool:
    """Whether the study's verdict would call this trial far from its targets."""
    problem = objective.problem
    if objective.noise and np.linalg.norm(trial.residuals) < _BEYOND_NOISE * objective.noise:
        return False
    values = objective.space.complete(trial.point[None])
    evidence = FittedOutputs.of(trial.run.outputs[0], trial.distance, values)
    # One simulation gives no scale on which to be far from a target of 0 that has no error.
    has_scale = (problem.targets.values != 0) | ~np.isnan(problem.likelihood.errors)
    return bool(far_targets(problem, evidence)[has_scale].any())


def _smaller_values(objective: Objective, point: Floats) -> Floats:
    """Return points that try ever smaller values of the parameters whose ranges start near 0.

    Each such parameter shrinks alone, and then all shrink together. Prior draws would never reach
    a rate of 1e-8 in a range from 0 to 1.
    """
    space, coordinates = objective.space, objective.coordinates
    columns = np.flatnonzero(~space.log & ~space.discrete & (space.low >= 0))
    columns = columns[space.low[columns] < _TINY_VALUE * coordinates.scale[columns]]
    groups = list(columns[:, None])
    if len(columns) > 1:
        groups.append(columns)
    shares = np.logspace(0, -_DECADES, _DECADES * _VALUES_PER_DECADE + 1)[1:, None]
    parts = [np.empty((0, len(point)))]
    for group in groups:
        points = np.tile(point, (len(shares), 1))
        points[:, group] = space.low[group] + shares * coordinates.scale[group]
        parts.append(points)
    return np.vstack(parts)


def _tiny_values(objective: Objective, point: Floats) -> Bools:
    """Find the positive values that are tiny beside their priors, and have no `log`."""
    coordinates, space = objective.coordinates, objective.space
    linear = ~coordinates.log & ~space.discrete & (space.low >= 0)
    return np.asarray(linear & (point > space.low) & (point < _TINY_VALUE * coordinates.scale))


def _is_badly_scaled(objective: Objective, trial: Trial) -> bool:
    """Whether the tiny values matter, and are not merely on their way to a bound of 0.

    They matter if halving them more than doubles the loss.
    """
    met = np.linalg.norm(trial.residuals) <= _TARGETS_MET * np.linalg.norm(objective.target_sizes)
    tiny = _tiny_values(objective, trial.point)
    if met or not tiny.any():
        return False
    halved = objective.at(np.where(tiny, trial.point / 2, trial.point))
    return halved.loss - trial.loss > abs(trial.loss)


def _rescale_tiny_values(objective: Objective, point: Floats) -> None:
    """Make each tiny value its own unit, for the rest of the search."""
    coordinates, tiny = objective.coordinates, _tiny_values(objective, point)
    before = coordinates.of(point)
    coordinates.scale = np.where(tiny, point, coordinates.scale)
    factors = np.divide(coordinates.of(point), before, where=tiny, out=np.ones(len(point)))
    coordinates.low, coordinates.high = coordinates.low * factors, coordinates.high * factors
    objective.recorded_jacobian = None
