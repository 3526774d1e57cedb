"""The numerical methods. Each makes one pass over a frame."""

import warnings
from typing import Any

import numpy as np
from pydantic import PositiveFloat

from calib.arrays import Bools, Floats
from calib.problem.problem import Problem
from calib.strategies.optimisers.base import LocalOptimiser
from calib.strategies.optimisers.frame import Frame
from calib.strategies.optimisers.linearised import levenberg_marquardt
from calib.strategies.optimisers.objective import Loss, LossName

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
