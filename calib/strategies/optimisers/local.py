"""The numerical methods. Each makes one pass over a frame."""

import warnings
from typing import Any

import numpy as np
from pydantic import Field, PositiveFloat

from calib.arrays import Bools, Floats, Ints
from calib.problem.problem import Problem
from calib.strategies.optimisers.base import Optimiser, _draws, perturbed, working_start
from calib.strategies.optimisers.descent import Descent
from calib.strategies.optimisers.local import LocalOptimiser
from calib.strategies.optimisers.objective import Loss, LossName, Objective, Trial, lowest
from calib.strategies.optimisers.subproblem import Frame, best_step

_ROUGH_ITERATIONS = 12


class LeastSquares(LocalOptimiser):
    """scipy's trust-region reflective method for squares; Levenberg-Marquardt for other losses."""

    loss: LossName | None = None
    """By default, whatever has the same minimum as the study's distance."""
    loss_scale: PositiveFloat = 1.0
    """The residual beyond which a robust `loss` counts a target as an outlier."""

    def loss_for(self, problem: Problem) -> Loss:
        return Loss.of(problem, self.loss, self.loss_scale)

    def minimise(self, frame: Frame) -> None:
        kind = frame.objective.loss.kind
        # Neither a user's distance nor a lone residual reveals the curvature of the loss.
        partial = kind == "function" or len(frame.origin.residuals) == 1
        iterations = 2 * _ROUGH_ITERATIONS if partial or frame.rough else 200
        loose = frame.smoothed or frame.rough
        if kind in ("linear", "function"):
            _trust_region(
                frame, 3e-3 if loose else self.tolerance_for(frame.objective) / 100, iterations
            )
        else:
            levenberg_marquardt(
                frame, 3e-3 if loose else self.tolerance_for(frame.objective) / 2, iterations
            )
        if partial:
            best = frame.objective.coordinates.of(frame.best.point)
            move = (best - frame.objective.coordinates.of(frame.origin.point))[frame.columns]
            _quasi_newton(
                frame, np.clip(move, frame.low, frame.high), self.tolerance_for(frame.objective)
            )


class Lbfgsb(LocalOptimiser):
    """scipy's limited-memory quasi-Newton method with bounds."""

    def minimise(self, frame: Frame) -> None:
        _quasi_newton(frame, np.zeros(len(frame)), self.tolerance_for(frame.objective))


class ConjugateGradient(LocalOptimiser):
    """scipy's Polak-Ribière method. It knows no bounds, so the loss is level beyond them."""

    def minimise(self, frame: Frame) -> None:
        stride = 0.2 * frame.radius

        def function(place: Floats) -> tuple[float, Floats]:
            move = np.clip(place * stride, frame.low, frame.high)
            value, gradient = frame.value_and_gradient(move)
            held = (move != place * stride) | _pinned(frame, move, gradient)
            return value, np.where(held, 0, gradient * stride)

        iterations = _ROUGH_ITERATIONS if frame.rough else 50 + 5 * len(frame)
        _scipy(function, np.zeros(len(frame)), "CG", jac=True, gtol=1e-12, maxiter=iterations)


class Adam(LocalOptimiser):
    """Kingma and Ba's Adam (2015), with a rate that halves whenever the loss stops falling."""

    learning_rate: PositiveFloat = 0.1
    """The first steps, as a share of the middle 80% of each prior."""

    def default_budget(self, problem: Problem) -> int:
        return 4 * super().default_budget(problem)

    def minimise(self, frame: Frame) -> None:
        rate = self.learning_rate * frame.radius
        last_rate = max(rate / 100, frame.resolution)
        move, mean, square = np.zeros((3, len(frame)))
        record, record_move, waited = np.inf, move, 0
        for step in range(1, 1001):
            trial = frame.at(move)
            if not trial.succeeded:
                move, mean, rate = record_move, 0 * mean, rate / 2
            value, gradient = frame.value_and_gradient(move)
            if value < record - self.tolerance_for(frame.objective) * abs(value):
                record, record_move, waited = value, move, 0
            elif (waited := waited + 1) >= (2 if frame.rough else 12):
                rate, waited = rate / 2, 0
            if rate < last_rate:
                return
            mean = 0.9 * mean + 0.1 * gradient
            square = 0.95 * square + 0.05 * gradient**2
            spread = np.sqrt(square / (1 - 0.95**step)) + 1e-30
            move = np.clip(move - rate * mean / (1 - 0.9**step) / spread, frame.low, frame.high)


class NelderMead(LocalOptimiser):
    """scipy's simplex method, with Gao and Han's coefficients for many parameters."""

    def minimise(self, frame: Frame) -> None:
        size = 0.25 * frame.radius
        up, down = np.minimum(size, frame.high), np.maximum(-size, frame.low)
        simplex = np.vstack([np.zeros(len(frame)), np.diag(np.where(up >= -down, up, down))])
        frame.trials(simplex)

        def function(move: Floats) -> float:
            # Clipping the simplex itself would flatten it against a bound for good.
            inside = np.clip(move, frame.low, frame.high)
            value = frame.value(frame.at(inside))
            return min(value + abs(value) * float(np.abs(move - inside).sum()), 1e300)

        _scipy(
            function,
            simplex[0],
            "Nelder-Mead",
            initial_simplex=simplex,
            adaptive=len(frame) > 2,
            xatol=max(frame.resolution, size * (1e-2 if frame.smoothed else 1e-5)),
            fatol=np.inf,
            maxfev=400 * len(frame),
        )


def _trust_region(frame: Frame, tolerance: float, iterations: int) -> None:
    from scipy.optimize import least_squares

    # scipy takes its first trust radius from the length of the start.
    start = np.full(len(frame), frame.radius / np.sqrt(len(frame)))
    unit = float(np.abs(frame.origin.residuals).max()) or 1.0

    def residuals(place: Floats) -> Floats:
        trial = frame.at(place - start)
        # scipy first nudges the start off any bound, and cannot bear a failure there.
        if not trial.succeeded and np.allclose(place, start, rtol=1e-9, atol=1e-9):
            trial = frame.origin
        return trial.residuals / unit if trial.succeeded else np.full(len(trial.residuals), np.inf)

    with np.errstate(all="ignore"):
        least_squares(
            residuals,
            start,
            lambda place: frame.derivatives(place - start)[0] / unit,
            bounds=(frame.low + start, np.maximum(frame.high, frame.low + 1e-12) + start),
            ftol=max(tolerance, 1e-15),
            xtol=max(frame.resolution / frame.radius, 1e-13),
            gtol=1e-15,
            max_nfev=iterations,
        )


def _pinned(frame: Frame, move: Floats, gradient: Floats) -> Bools:
    return np.asarray(np.where(gradient > 0, move <= frame.low, move >= frame.high))


def _quasi_newton(frame: Frame, start: Floats, tolerance: float) -> None:
    # The first trial step has length 1, or that of the gradient, in the solver's own units.
    stride = 0.2 * frame.radius

    def function(place: Floats) -> tuple[float, Floats]:
        value, gradient = frame.value_and_gradient(np.clip(place * stride, frame.low, frame.high))
        return value, gradient * stride

    _scipy(
        function,
        start / stride,
        "L-BFGS-B",
        jac=True,
        bounds=list(zip(frame.low / stride, frame.high / stride, strict=True)),
        ftol=1e-4 if frame.rough else 1e-5 if frame.smoothed else tolerance * 1e-6,
        gtol=0,
        maxcor=30,
        maxls=5 if frame.rough else 20,
        maxiter=2 * _ROUGH_ITERATIONS if frame.rough else 1000,
    )


def _scipy(
    function: Any, start: Floats, method: str, jac: Any = None, bounds: Any = None, **options: Any
) -> None:
    from scipy.optimize import minimize

    with warnings.catch_warnings():
        # A failed line search ends a pass, and the descent judges what that means.
        warnings.filterwarnings("ignore", module="scipy.optimize")
        minimize(function, start, method=method, jac=jac, bounds=bounds, options=options)


def levenberg_marquardt(frame: Frame, tolerance: float, iterations: int) -> None:
    """Damped steps, each to the minimum of a robust loss under the latest Jacobian.

    Reweighting once per Jacobian, as scipy's own robust losses do, takes many times the
    simulations on an absolute loss, and stalls short of its minimum.
    """
    move, trial, damping = np.zeros(len(frame)), frame.origin, 0.01 / frame.radius**2
    for _ in range(iterations):
        jacobian, value = frame.derivatives(move)[0], frame.value(trial)
        for _ in range(5 if frame.rough else 15):
            step, expected = best_step(frame, move, trial.residuals, jacobian, damping)
            if expected >= value:
                return
            reached = frame.at(move + step)
            gain = value - frame.value(reached)
            share = gain / (value - expected)
            damping *= 0.2 if share > 0.6 else 1 if share > 0.25 else 4 if share > 0 else 8
            if gain > 0:
                break
        else:
            return
        move, trial = np.clip(move + step, frame.low, frame.high), reached
        # A small gain says nothing while it is needless damping that keeps the steps short.
        braked = share > 0.6 and damping * float(step @ step) > 0.01 * gain > 1e-16 * value
        if (gain < tolerance * value and not braked) or frame.objective.exact(trial):
            return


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


def _on_a_plateau(objective: Objective, trial: Trial, columns: Ints) -> bool:
    if not trial.residuals.any():
        return False
    moves = 1e-3 * np.eye(len(trial.point))[columns]
    around = objective.measure(objective.coordinates.moved(trial.point, moves))
    return all(np.array_equal(each.residuals, trial.residuals) for each in around)
