"""The function and derivatives that one pass of a numerical method works on.

All steps and moves are in the units of `Coordinates`, in which a prior's spread is 1.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.stats.derivatives import finite_differences
from calib.strategies.optimisers.objective import Objective, Trial, lowest

_FORWARD_STEP = 1e-7
_CENTRAL_STEP = 1e-6
"""The usual steps for an exact model, which balance rounding error against curvature."""
WIDE_STEP = 0.05
"""A step that sees past noise, or past the rounding of an output."""
_NARROWEST_NOISY_STEP, _WIDEST_NOISY_STEP = 1e-5, 0.25
_SIGNAL_TO_NOISE = 3
"""A noisy model's steps adapt until they change the residuals by this many times the noise."""
_MOST_IDLE_CALLS = 500
"""A method has stalled after this many calls in a row that needed no new simulation."""
_CHECKING_STEPS = (1e-3, 2e-2, 1e-5)
_AGREEMENT = 0.02
"""A model's Jacobian is wrong if it misses by this share at every one of the checking steps.
Rounding can spoil the small steps, and curvature the large ones.
"""
_MOST_REWEIGHTINGS = 20
_NEGLIGIBLE_REWEIGHTING = 0.02
"""Reweighting stops once a round adds less than this share to the expected gain."""


class Stalled(Exception):
    """A method asks only for points that it already has, or for points that are not finite."""


@dataclass(frozen=True, eq=False)
class Slopes:
    """Derivatives at one point. The last axis of each array is the subproblem's parameter."""

    steps: Floats
    jacobian: Floats
    """The derivatives of the residuals."""
    gradient: Floats
    """The derivatives of the value under a user's distance function, and otherwise zeros."""
    steepest: Floats
    """Each residual's steeper absolute slope to either side, which a turning point leaves."""
    failed_side: Floats
    """The side on which the simulation failed (1 or -1), or else 0."""
    independent: Bools
    """Whether the parameter moved, and no constraint moved another along with it."""

    def where(self, chosen: Bools, others: "Slopes") -> "Slopes":
        """Take the chosen parameters' slopes from this, and the rest from `others`."""
        merged = {
            name: np.where(chosen, own, getattr(others, name)) for name, own in vars(self).items()
        }
        return Slopes(**merged)


class Subproblem:
    """The loss as a function of moves from `origin` in some parameters, scaled to 1 at the origin.

    It keeps the best trial that a method asks for, so the method's own answer is never needed.

    Args:
        objective: Measures the points.
        origin: The trial from which moves are counted.
        columns: The parameters that move.
        least_steps: The least finite-difference step of every free parameter. For a noisy model
            they are adapted in place, so that later passes inherit them.
        central: Whether to prefer central differences to forward ones.
        smoothing: The share of the mean residual within which the loss's kinks are rounded off.
        radius: About how far away the minimum may be.
    """

    def __init__(
        self,
        objective: Objective,
        origin: Trial,
        columns: Ints,
        least_steps: Floats,
        *,
        central: bool = False,
        smoothing: float = 0.0,
        radius: float = 1.0,
    ) -> None:
        self.objective = objective
        self.origin = self.best = origin
        self.columns = columns
        self.radius = radius
        self.rough = bool(objective.noise or least_steps[columns].any())
        """Whether noise or rounding rules out fine differences, and so precise convergence."""
        self.resolution = 0.03 * float(least_steps[columns].max()) or 1e-13
        """The shortest move that can still show a real change in the loss."""
        self.smoothed = objective.loss.kinked and smoothing > 1e-6
        """Whether the kinks are rounded off enough to shift the minimum."""
        coordinates = objective.coordinates
        here = coordinates.of(origin.point)
        self.low = np.minimum(coordinates.low - here, 0)[columns]
        self.high = np.maximum(coordinates.high - here, 0)[columns]
        self._least_steps = least_steps
        self._central = (central and not self.smoothed) or self.rough
        of_targets = origin.residuals[: len(origin.residuals) - objective.loss.penalties]
        self._smoothing = max(smoothing, 1e-12) * float(np.abs(of_targets).mean())
        self._unit = abs(origin.loss) or 1.0
        self._idle_calls, self._used = 0, objective.search.used

    def __len__(self) -> int:
        return len(self.columns)

    def trials(self, moves: Floats) -> list[Trial]:
        """Measure the points at these moves (axes: point, parameter of the subproblem)."""
        used = self.objective.search.used
        self._idle_calls = self._idle_calls + 1 if used == self._used else 0
        self._used = used
        if self._idle_calls > _MOST_IDLE_CALLS or not np.isfinite(moves).all():
            raise Stalled
        trials = self.objective.measure(self._points(moves))
        self.best = lowest(self.best, *trials)
        return trials

    def at(self, move: Floats) -> Trial:
        """Measure the point at one move."""
        return self.trials(move[None])[0]

    def terms(self, squares: Floats) -> tuple[Floats, Floats]:
        """Return `Loss.terms`, smoothed and scaled as this subproblem's value is."""
        values, slopes = self.objective.loss.terms(squares, self._smoothing)
        return values / self._unit, slopes / self._unit

    def value(self, trial: Trial) -> float:
        """Return a trial's smoothed and scaled loss."""
        if not trial.succeeded or not self.objective.loss.kinked:
            return trial.loss / self._unit
        return float(self.terms(trial.residuals**2)[0].sum())

    def value_and_gradient(self, move: Floats) -> tuple[float, Floats]:
        """Return the value and its gradient at a move.

        A failed point looks like high, flat ground, from which a line search backs away.
        """
        trial = self.at(move)
        if not trial.succeeded:
            return self.value(self.origin) + 1, np.zeros(len(self))
        slopes = self.slopes(move)
        if self.objective.loss.kind == "function":
            return self.value(trial), slopes.gradient
        # By the chain rule, the error of the differences shrinks with the residuals.
        weights = self.terms(trial.residuals**2)[1]
        return self.value(trial), 2 * (weights * trial.residuals) @ slopes.jacobian

    def slopes(self, move: Floats) -> Slopes:
        """Differentiate at a move, with steps that suit the model."""
        objective, centre = self.objective, self.at(move)
        if not centre.succeeded:
            centre, move = self.origin, np.zeros(len(self))
        found = self._slopes(centre, move, self._steps_at(centre), self._central)
        if objective.noise:
            change = np.maximum(np.linalg.norm(found.jacobian, axis=0) * found.steps, 1e-300)
            factor = np.clip(_SIGNAL_TO_NOISE * objective.noise_of_mean / change, 0.25, 2)
            self._least_steps[self.columns] = np.clip(
                found.steps * factor, _NARROWEST_NOISY_STEP, _WIDEST_NOISY_STEP
            )
        alone = found.independent
        objective.record_jacobian(centre, self.columns[alone], found.jacobian[:, alone])
        return found

    def slopes_at_origin(self, steps: Floats) -> Slopes:
        """Take central differences at the origin. An integer steps by at least 1."""
        steps = np.maximum(steps, self._integer_steps(self.origin))
        return self._slopes(self.origin, np.zeros(len(self)), steps, central=True)

    def magnitudes(self, trial: Trial) -> Floats:
        """Return a factor for each step, which is small for a value that is small in its prior."""
        coordinates = self.objective.coordinates
        size = np.clip(np.abs(trial.point) / coordinates.scale, 1e-4, 1)
        return np.where(coordinates.log, 1.0, size)[self.columns]

    def check_model_jacobian(self, centre: Trial, move: Floats) -> None:
        """Compare the model's Jacobian with simulations, and distrust it if they disagree.

        One direction is tested, to which every parameter contributes about as much.
        """
        model_jacobian = self.objective.model_jacobian
        model_jacobian.checked = True
        own, usable = self._predicted_slopes(centre, move)
        if not usable.any():
            return
        effects = np.linalg.norm(own.jacobian, axis=0)
        typical = np.median(effects[usable])
        direction = np.where(usable, typical / np.maximum(effects, typical), 0.0)
        direction *= np.where(np.arange(len(self)) % 2, -1, 1) * self.magnitudes(centre)
        for step in _CHECKING_STEPS:
            moves = np.clip(move + np.outer([step, -step], direction), self.low, self.high)
            simulated = self.trials(moves)
            predicted = self.objective.predict(centre, self._points(moves))
            if not all(each.succeeded for each in (*simulated, *predicted)):
                return
            real = simulated[0].residuals - simulated[1].residuals
            expected = predicted[0].residuals - predicted[1].residuals
            if np.linalg.norm(real - expected) <= _AGREEMENT * np.linalg.norm(real):
                return
        model_jacobian.distrust("The model's Jacobian disagrees with its simulations.")

    def gauss_newton_step(
        self, move: Floats, residuals: Floats, jacobian: Floats, damping: float
    ) -> tuple[Floats, float]:
        """Return the best step from `move` under linearised residuals, and the value expected.

        The step stays within the bounds, and minimises the loss plus `damping` times its squared
        length. A loss that is no sum of squares is solved by iteratively reweighted least squares,
        which costs no simulations.
        """
        from scipy.optimize import lsq_linear

        count, step = len(self), np.zeros(len(self))
        low, high = self.low - move, self.high - move
        ridge = np.sqrt(damping) * np.eye(count, count + 1)
        values, weights = self.terms(residuals**2)
        first = expected = float(values.sum())
        for _ in range(_MOST_REWEIGHTINGS):
            system = np.sqrt(weights)[:, None] * np.column_stack([jacobian, -residuals])
            if not np.isfinite(system).all():
                break
            # The triangular factor has the same solution, however many targets there are.
            factor = np.asarray(np.linalg.qr(np.vstack([system, ridge]), mode="r"))[:count]
            with np.errstate(all="ignore"):
                bounds = (low, np.maximum(high, low + 1e-12))
                solved = lsq_linear(factor[:, :-1], factor[:, -1], bounds, method="bvls", tol=1e-12)
            step, last = np.clip(solved.x, low, high), expected
            values, weights = self.terms((residuals + jacobian @ step) ** 2)
            expected = float(values.sum())
            settled = last - expected <= _NEGLIGIBLE_REWEIGHTING * (first - expected)
            if settled or (weights == weights[0]).all():
                break
        return step, expected

    def _points(self, moves: Floats) -> Floats:
        full = np.zeros((len(moves), len(self.origin.point)))
        full[:, self.columns] = moves
        return self.objective.coordinates.moved(self.origin.point, full)

    def _slopes(self, centre: Trial, move: Floats, steps: Floats, central: bool) -> Slopes:
        """Use the model's own Jacobian where it serves, and simulations for other parameters."""
        model_jacobian = self.objective.model_jacobian
        if model_jacobian.usable and not model_jacobian.checked:
            self.check_model_jacobian(centre, move)
        if not model_jacobian.usable:
            return self._differences(self.trials, centre, move, steps, central=central)
        slopes, usable = self._predicted_slopes(centre, move)
        if not usable.all():
            other_steps = np.where(usable, 0, steps)
            simulated = self._differences(self.trials, centre, move, other_steps, central=central)
            slopes = slopes.where(usable, simulated)
        return replace(slopes, steps=steps)

    def _predicted_slopes(self, centre: Trial, move: Floats) -> tuple[Slopes, Bools]:
        """Return slopes by the model's Jacobian, and the parameters for which they can be used.

        A slope of 0 is not used, since it may be a saddle that simulations would get away from.
        """

        def predicted(moves: Floats) -> list[Trial]:
            return self.objective.predict(centre, self._points(moves))

        steps = _CENTRAL_STEP * self.magnitudes(centre)
        slopes = self._differences(predicted, centre, move, steps, central=True)
        real = ~self.objective.space.discrete[self.columns]
        return slopes, real & (slopes.failed_side == 0) & slopes.jacobian.any(axis=0)

    def _differences(
        self,
        measure: Callable[[Floats], list[Trial]],
        centre: Trial,
        move: Floats,
        steps: Floats,
        *,
        central: bool,
    ) -> Slopes:
        """Take finite differences of the trials that `measure` gives for moves."""
        measured: list[Trial] = []

        def function(moves: Floats) -> Floats:
            trials = measure(moves)
            measured.extend(trials)
            return self._residuals_and_value(trials)

        found = finite_differences(
            function,
            move,
            steps,
            centre=self._residuals_and_value([centre])[0],
            low=self.low,
            high=self.high,
            central=central,
        )
        # Integers are rounded and constraints move points, so a step may not be the one asked for.
        offsets, independent = np.zeros_like(found.offsets), np.ones(len(self), dtype=bool)
        for end, axis in zip(*np.nonzero(found.sources >= 0), strict=True):
            trial = measured[found.sources[end, axis]]
            offsets[end, axis] = self._offset(trial, centre, axis, found.offsets[end, axis])
            if offsets[end, axis]:
                independent[axis] &= np.count_nonzero(trial.point != centre.point) == 1
        found = replace(found, offsets=offsets)
        derivatives = found.jacobian
        return Slopes(
            steps=steps,
            jacobian=derivatives[:-1],
            gradient=derivatives[-1],
            steepest=found.steepest[:-1],
            failed_side=found.failed_side,
            independent=independent & found.measured,
        )

    def _residuals_and_value(self, trials: list[Trial]) -> Floats:
        """Give each trial a row, of NaN if it failed. Only a user's distance needs the value."""
        rows = np.full((len(trials), len(self.origin.residuals) + 1), np.nan)
        for row, trial in zip(rows, trials, strict=True):
            if trial.succeeded:
                row[:-1] = trial.residuals
                row[-1] = self.value(trial) if self.objective.loss.kind == "function" else 0.0
        return rows

    def _offset(self, trial: Trial, centre: Trial, axis: int, asked: float) -> float:
        """Return how far a trial really is from the centre, along one axis."""
        column, coordinates = self.columns[axis], self.objective.coordinates
        if trial is centre:
            return 0.0
        if not self.objective.space.discrete[column]:
            return asked
        return float(coordinates.of(trial.point)[column] - coordinates.of(centre.point)[column])

    def _steps_at(self, trial: Trial) -> Floats:
        fine = (_CENTRAL_STEP if self._central else _FORWARD_STEP) * self.magnitudes(trial)
        # A value far from zero needs a step that its last digits can show.
        place = self.objective.coordinates.of(trial.point)
        fine = np.maximum(fine, 1e-12 * np.abs(place)[self.columns])
        return np.maximum(
            np.maximum(fine, self._least_steps[self.columns]), self._integer_steps(trial)
        )

    def _integer_steps(self, trial: Trial) -> Floats:
        """Return the move that changes each integer by 1, and 0 for a real parameter."""
        coordinates = self.objective.coordinates
        unit = np.where(coordinates.log, 1 / np.maximum(trial.point, 1), 1.0) / coordinates.scale
        return np.where(self.objective.space.discrete, unit, 0.0)[self.columns]
