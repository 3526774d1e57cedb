"""One descent: passes of a numerical method, until a check around the point finds no gain."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from calib.arrays import Floats, Ints
from calib.strategies.optimisers.objective import Objective, Trial
from calib.strategies.optimisers.subproblem import NOISY_STEP, WIDE_STEP, Frame, Stalled, best_step

Method = Callable[[Frame], None]

_MOST_PASSES = 200
_DAMPINGS = (1e-4, 0.1, 10, 1e3)
"""From nearly Gauss and Newton's step to a short one down the gradient."""
_ROUNDINGS = (0.3, 0.03, 3e-3, 1e-4, 1e-6, 1e-9)
"""Pass by pass, the share of a mean residual within which a kink is rounded off."""
_CHECK_ROUNDING = _ROUNDINGS[3]
"""The check sees kinks nearly as they are, yet not so sharp that its steps stall on one."""
_NEAR, _LEAST_RADIUS, _ALONG_A_WALL = 0.1, 1e-3, 0.3
"""Trust radii, in a prior's spread: for a refit to more replicates, after the slightest move, and
where the search must slide along the edge of failures."""
_BRISK = 0.5
"""A pass that saves this share of the loss is far from done, and needs no check."""
_MIDDLE_STEP = 1e-3
"""Of differences: above single precision's rounding, and well below a prior's spread."""
_TELLING_GAIN, _TELLING_GAP = 1e-4, 0.05
"""If wider differences save this share of the loss, the finer ones misled wherever their slopes
differ by this share."""
_CLEAR_OF_NOISE = 2
"""A change in the residuals counts once it is this many times the noise of their mean."""
_LAST_DIGITS, _AS_ZERO = 1e-8, 1e-10
"""A parameter that moves by less, of itself or of its prior's spread, has not moved: near a
minimum, a loss in double precision cannot tell more than half of the digits."""


@dataclass(eq=False)
class Descent:
    """`best` is kept up to date, so it holds even if a budget cuts `run` short."""

    objective: Objective
    method: Method
    tolerance: float
    best: Trial
    settled: bool = False

    def run(self, columns: Ints) -> None:
        whole = self.objective.space.discrete[columns]
        self._steps = np.full(len(self.best.point), NOISY_STEP if self.objective.noise else 0.0)
        if whole.any():
            # Wide differences see the slope of a staircase.
            steps = np.maximum(self._steps, NOISY_STEP * self.objective.space.discrete)
            self._pass(
                Frame(self.objective, self.best, columns, steps, rounding=_ROUNDINGS[0]),
                self.method,
            )
        settled = self._settle(columns[~whole])
        while whole.any() and any(
            [self._walk(column, columns[~whole]) for column in columns[whole]]  # noqa: C419
        ):
            settled = self._settle(columns[~whole])
        self.settled = settled

    def _settle(self, columns: Ints) -> bool:
        objective, radius = self.objective, 1.0 if self.objective.replicates == 1 else _NEAR
        if not len(columns):
            return True
        self._walls = np.zeros(len(columns))
        for count in range(_MOST_PASSES):
            if self.objective.exact(self.best):
                return True
            before, rounding = self.best, _ROUNDINGS[min(count, len(_ROUNDINGS) - 1)]
            frame = Frame(objective, before, columns, self._steps, count > 0, rounding, radius)
            # Where the model fails just beyond the point, this pass slides along instead.
            frame.low[self._walls < 0], frame.high[self._walls > 0] = 0, 0
            self._walls = np.zeros(len(columns))
            self._pass(frame, self.method)
            brisk = count == 0 or self.best.loss < before.loss - _BRISK * abs(before.loss)
            if not (self._gained(before) and brisk) and (frame.rough or not frame.smoothed):
                self._pass(
                    Frame(objective, self.best, columns, self._steps, rounding=_CHECK_ROUNDING),
                    self._check,
                )
                if not self._gained(before):
                    return True
            radius = float(np.clip(self._moved(before), _LEAST_RADIUS, 1))
            radius = max(radius, _ALONG_A_WALL) if self._walls.any() else radius
        return False

    def _pass(self, frame: Frame, method: Method) -> None:
        try:
            with suppress(Stalled):
                method(frame)
        finally:
            self.best = frame.best
        search = self.objective.search
        search.trace(search.used, {"descent_distance": self.best.distance})

    def _check(self, frame: Frame) -> None:
        """Look along each axis at wider steps, and along the Gauss-Newton direction.

        A method may stop on a ledge of a rounded output, on a saddle or in a narrow valley.
        """
        origin = frame.origin
        if self.objective.tangents.usable:
            frame.check_jacobian(origin, np.zeros(len(frame)))
        fine = frame.derivatives(np.zeros(len(frame)))[0]
        self._try_newton(frame, fine)
        if self.objective.noise:
            return
        for steps in (
            _MIDDLE_STEP * frame.sizes(origin),
            np.full(len(frame), _MIDDLE_STEP),
            np.full(len(frame), WIDE_STEP),
        ):
            record = frame.best.loss
            wide = frame.around(steps)
            if steps.max() < WIDE_STEP:
                self._walls = wide.walls
            self._try_newton(frame, wide.jacobian)
            if frame.best.loss < record - max(self.tolerance, _TELLING_GAIN) * abs(record):
                # The finer differences missed this slope, so they were measuring rounding error.
                error = np.linalg.norm(fine - wide.jacobian, axis=0)
                misled = error > _TELLING_GAP * np.linalg.norm(wide.jacobian, axis=0)
                if steps.max() == WIDE_STEP:
                    misled &= ~fine.any(axis=0)
                self._steps[frame.columns[misled]] = steps[misled]
                return
            fine = wide.jacobian

    def _try_newton(self, frame: Frame, jacobian: Floats) -> None:
        if self.objective.loss.kind != "function":
            centre, residuals = np.zeros(len(frame)), frame.origin.residuals
            steps = [best_step(frame, centre, residuals, jacobian, each)[0] for each in _DAMPINGS]
            frame.trials(np.array(steps))

    def _walk(self, column: int, reals: Ints) -> bool:
        """Step one integer in growing strides, refitting the real parameters at each."""
        start, space = self.best, self.objective.space
        for direction in (1, -1):
            stride = 1
            while stride and not self.objective.exact(self.best):
                point = self.best.point.copy()
                point[column] += direction * stride
                if not space.low[column] <= point[column] <= space.high[column]:
                    stride //= 2
                    continue
                other = Descent(
                    self.objective, self.method, self.tolerance, self.objective.at(point)
                )
                if other.best.succeeded and len(reals):
                    frame = Frame(
                        self.objective, other.best, reals, self._steps, rounding=_ROUNDINGS[1]
                    )
                    other._pass(frame, self.method)
                if other.best.loss < self.best.loss:
                    self.best, stride = other.best, 2 * stride
                else:
                    stride //= 2
        return bool(self.best.point[column] != start.point[column])

    def _moved(self, before: Trial) -> float:
        of = self.objective.coordinates.of
        return float(np.abs(of(self.best.point) - of(before.point)).max())

    def _gained(self, before: Trial) -> bool:
        if before.loss - self.best.loss <= self.tolerance * abs(before.loss):
            return False
        if self.objective.noise:
            shift = np.linalg.norm(self.best.residuals - before.residuals)
            return bool(shift > _CLEAR_OF_NOISE * self.objective.noise_of_mean)
        change = np.abs(self.best.point - before.point)
        coordinates = self.objective.coordinates
        floor = np.where(coordinates.log, 0, _AS_ZERO * coordinates.scale)
        size = np.minimum(
            np.abs(before.point), np.where(coordinates.log, np.inf, coordinates.scale)
        )
        return bool((change > np.maximum(_LAST_DIGITS * size, floor)).any())
