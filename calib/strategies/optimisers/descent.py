"""One descent: passes of a numerical method, until a check around the point finds no gain.

A textbook method expects a smooth function. A model's outputs may be rounded or noisy, it may fail,
and its loss may have kinks. So calib does not trust a method's own stopping rule. After each pass
it looks around with wider differences and Gauss–Newton steps, and starts another pass if they gain.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from calib.arrays import Floats, Ints
from calib.strategies.optimisers.objective import Objective, Trial
from calib.strategies.optimisers.subproblem import WIDE_STEP, Stalled, Subproblem

LocalMethod = Callable[[Subproblem], None]
"""Makes one pass over a subproblem, which keeps the best point that it is asked for."""

_MOST_PASSES = 200
_DAMPINGS = (1e-4, 0.1, 10, 1e3)
"""The check's steps range from nearly Gauss–Newton to a short one down the gradient."""
_SMOOTHING_BY_PASS = (0.3, 0.03, 3e-3, 1e-4, 1e-6, 1e-9)
"""The share of the mean residual within which a kink is rounded off. It shrinks pass by pass."""
_CHECK_SMOOTHING = _SMOOTHING_BY_PASS[3]
"""The check sees kinks nearly as they are, yet not so sharp that its steps stall on one."""
_REFIT_RADIUS = 0.1
"""The trust radius, in a prior's spread, of a refit to more replicates, which starts close."""
_LEAST_RADIUS = 1e-3
_SLIDING_RADIUS = 0.3
"""The least trust radius while the search slides along the edge of a region that fails."""
_LARGE_GAIN = 0.5
"""A pass that saves this share of the loss is far from done, and needs no check."""
_MIDDLE_STEP = 1e-3
"""A step that is above the rounding of single precision, and well below a prior's spread."""
_REVEALING_GAIN = 1e-4
_REVEALING_GAP = 0.05
"""If wider differences save `_REVEALING_GAIN` of the loss, the finer ones were misleading for each
parameter whose slopes differ by this share.
"""
_CLEAR_OF_NOISE = 2
"""A change in the residuals counts once it is this many times the noise of their mean."""
_LEAST_RELATIVE_MOVE = 1e-8
"""Near a minimum, a loss in double precision fixes only half of a parameter's digits."""
_LEAST_MOVE = 1e-10
"""A move below this share of the prior's spread is none, even for a value near zero."""


class Descent:
    """A descent from one start. `best` is kept up to date, so it holds if a limit ends `run`."""

    def __init__(
        self, objective: Objective, method: LocalMethod, tolerance: float, start: Trial
    ) -> None:
        self.best = start
        self.converged = False
        self._objective = objective
        self._method = method
        self._tolerance = tolerance
        self._least_steps = np.zeros(len(start.point))
        self._failed_side = np.zeros(0)

    def run(self, columns: Ints) -> None:
        """Descend in these parameters. Integers and real parameters take turns."""
        objective = self._objective
        discrete = objective.space.discrete
        integers, reals = columns[discrete[columns]], columns[~discrete[columns]]
        self._least_steps[:] = WIDE_STEP if objective.noise else 0.0
        if len(integers):
            # A first pass moves the integers too, since wide differences see a staircase's slope.
            steps = np.where(discrete, WIDE_STEP, self._least_steps)
            relaxed = Subproblem(
                objective, self.best, columns, steps, smoothing=_SMOOTHING_BY_PASS[0]
            )
            self._pass(relaxed, self._method)
        while True:
            converged = self._descend_in_reals(reals)
            moved = [self._search_integer(column, reals) for column in integers]
            if not any(moved):
                break
        self.converged = converged

    def _descend_in_reals(self, columns: Ints) -> bool:
        """Alternate passes and checks. Return whether they ended at a minimum."""
        if not len(columns):
            return True
        objective = self._objective
        radius = 1.0 if objective.replicates == 1 else _REFIT_RADIUS
        self._failed_side = np.zeros(len(columns))
        for count in range(_MOST_PASSES):
            if objective.is_exact(self.best):
                return True
            before = self.best
            subproblem = Subproblem(
                objective,
                before,
                columns,
                self._least_steps,
                central=count > 0,
                smoothing=_SMOOTHING_BY_PASS[min(count, len(_SMOOTHING_BY_PASS) - 1)],
                radius=radius,
            )
            # Where the model fails just beyond the point, this pass treats the edge as a bound.
            subproblem.low[self._failed_side < 0] = 0
            subproblem.high[self._failed_side > 0] = 0
            self._failed_side = np.zeros(len(columns))
            self._pass(subproblem, self._method)

            large = count == 0 or self.best.loss < before.loss - _LARGE_GAIN * abs(before.loss)
            under_way = self._gained(before) and large
            sharper_pass_follows = subproblem.smoothed and not subproblem.rough
            if not under_way and not sharper_pass_follows:
                nearby = Subproblem(
                    objective, self.best, columns, self._least_steps, smoothing=_CHECK_SMOOTHING
                )
                self._pass(nearby, self._check)
                if not self._gained(before):
                    return True
            radius = float(np.clip(self._length_of_move(before), _LEAST_RADIUS, 1))
            if self._failed_side.any():
                radius = max(radius, _SLIDING_RADIUS)
        return False

    def _pass(self, subproblem: Subproblem, method: LocalMethod) -> None:
        try:
            with suppress(Stalled):
                method(subproblem)
        finally:
            self.best = subproblem.best
        search = self._objective.search
        search.trace(search.used, {"descent_distance": self.best.distance})

    def _check(self, subproblem: Subproblem) -> None:
        """Look along each axis with ever wider steps, and along their Gauss–Newton directions.

        A method may stop on a ledge of a rounded output, on a saddle or in a narrow valley.
        """
        origin, no_move = subproblem.origin, np.zeros(len(subproblem))
        if self._objective.model_jacobian.usable:
            subproblem.check_model_jacobian(origin, no_move)
        finer = subproblem.slopes(no_move).jacobian
        self._try_gauss_newton(subproblem, finer)
        if self._objective.noise:
            return
        for steps in (
            _MIDDLE_STEP * subproblem.magnitudes(origin),
            np.full(len(subproblem), _MIDDLE_STEP),
            np.full(len(subproblem), WIDE_STEP),
        ):
            widest, loss = steps.max() == WIDE_STEP, subproblem.best.loss
            wider = subproblem.slopes_at_origin(steps)
            if not widest:
                self._failed_side = wider.failed_side
            self._try_gauss_newton(subproblem, wider.jacobian)
            if subproblem.best.loss < loss - max(self._tolerance, _REVEALING_GAIN) * abs(loss):
                # The finer differences missed this slope, so they were measuring rounding error.
                gap = np.linalg.norm(finer - wider.jacobian, axis=0)
                misled = gap > _REVEALING_GAP * np.linalg.norm(wider.jacobian, axis=0)
                if widest:
                    # Curvature alone makes the widest slopes differ, so only a zero is evidence.
                    misled &= ~finer.any(axis=0)
                self._least_steps[subproblem.columns[misled]] = steps[misled]
                return
            finer = wider.jacobian

    def _try_gauss_newton(self, subproblem: Subproblem, jacobian: Floats) -> None:
        if self._objective.loss.kind != "function":
            no_move, residuals = np.zeros(len(subproblem)), subproblem.origin.residuals
            steps = [
                subproblem.gauss_newton_step(no_move, residuals, jacobian, damping)[0]
                for damping in _DAMPINGS
            ]
            subproblem.trials(np.array(steps))

    def _search_integer(self, column: int, reals: Ints) -> bool:
        """Step one integer, refitting the real parameters each time. Return whether it moved.

        The stride doubles after a gain, and halves after a loss.
        """
        objective, space, start = self._objective, self._objective.space, self.best
        for direction in (1, -1):
            stride = 1
            while stride and not objective.is_exact(self.best):
                point = self.best.point.copy()
                point[column] += direction * stride
                if not space.low[column] <= point[column] <= space.high[column]:
                    stride //= 2
                    continue
                trial = self._refitted(objective.at(point), reals)
                if trial.loss < self.best.loss:
                    self.best, stride = trial, 2 * stride
                else:
                    stride //= 2
        return bool(self.best.point[column] != start.point[column])

    def _refitted(self, trial: Trial, reals: Ints) -> Trial:
        """Make one pass from a trial, without changing this descent's best."""
        if not trial.succeeded or not len(reals):
            return trial
        side_trip = Descent(self._objective, self._method, self._tolerance, trial)
        subproblem = Subproblem(
            self._objective, trial, reals, self._least_steps, smoothing=_SMOOTHING_BY_PASS[1]
        )
        side_trip._pass(subproblem, self._method)
        return side_trip.best

    def _length_of_move(self, before: Trial) -> float:
        coordinates = self._objective.coordinates
        return float(np.abs(coordinates.of(self.best.point) - coordinates.of(before.point)).max())

    def _gained(self, before: Trial) -> bool:
        """Whether the loss has fallen since `before`, by more than noise or the last digits."""
        objective, coordinates = self._objective, self._objective.coordinates
        if before.loss - self.best.loss <= self._tolerance * abs(before.loss):
            return False
        if objective.noise:
            shift = np.linalg.norm(self.best.residuals - before.residuals)
            return bool(shift > _CLEAR_OF_NOISE * objective.noise_of_mean)
        change = np.abs(self.best.point - before.point)
        floor = np.where(coordinates.log, 0, _LEAST_MOVE * coordinates.scale)
        size = np.minimum(
            np.abs(before.point), np.where(coordinates.log, np.inf, coordinates.scale)
        )
        return bool((change > np.maximum(_LEAST_RELATIVE_MOVE * size, floor)).any())
