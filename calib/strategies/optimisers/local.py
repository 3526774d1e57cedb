"""The local optimisers. Each supplies one pass of a numerical method, which `Descent` repeats.

Their tolerances are loose on a rough or smoothed subproblem, whose last digits mean nothing.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from pydantic import Field, PositiveFloat

from calib.arrays import Floats, Ints
from calib.problem.problem import Problem
from calib.strategies.optimisers.base import (
    DRAWS_PER_PARAMETER,
    Minimum,
    Optimiser,
    perturbed,
    prior_draws,
    working_start,
)
from calib.strategies.optimisers.descent import Descent
from calib.strategies.optimisers.objective import Loss, LossName, Objective, Trial, lowest
from calib.strategies.optimisers.subproblem import Subproblem

_ROUGH_ITERATIONS = 12
"""A pass over a rough loss is kept short, since its later iterations would only follow noise."""
_LOOSE_TOLERANCE = 3e-3
_FIRST_STEP = 0.2
"""A line search first tries this share of the trust radius."""
_PLATEAU_STEP = 1e-3
"""A point is on a plateau if moves of this share of a prior's spread change no output at all."""
_ADAM_STEPS = 1000
_ADAM_MEAN_DECAY, _ADAM_SQUARE_DECAY = 0.9, 0.95
"""Adam's β₁ and β₂. The second is below the paper's 0.999, as a pass has far fewer steps."""


class LocalOptimiser(Optimiser):
    """A numerical method that is run from each start. A subclass supplies `minimise`."""

    tolerance: float | None = Field(default=None, gt=0, lt=1)
    """A descent ends once the loss falls by less than this share of itself. The default is 1e-6, or
    1e-4 under an absolute distance, along whose kinks the last digits take most of the work.
    """

    def minimise(self, subproblem: Subproblem) -> None:
        """Make one pass of the method. The subproblem keeps the best point that it is asked for."""
        raise NotImplementedError

    def default_budget(self, problem: Problem) -> int:
        return max(5000, 200 * (len(problem.space) + 1) * self._descents)

    def fit(self, objective: Objective, start: Trial, columns: Ints) -> Minimum:
        left = self._descents
        if left == 1:
            return self.refine(objective, start, columns)
        winner = self._descent(objective, start)
        for point in self._start_points(objective, start, columns):
            for width in (None, *self._each_restart_width()):
                begin = perturbed(objective, winner.best.point, columns, width) if width else point
                # One share is kept back, for the winner to finish on.
                with objective.share(left + 1):
                    descent = self._descent(objective, working_start(objective, begin, columns))
                    try:
                        if descent.best.succeeded:
                            descent.run(columns)
                    finally:
                        if descent.best.loss <= winner.best.loss:
                            winner = descent
                left -= 1
        if winner.converged and not _on_a_plateau(objective, winner.best, columns):
            return Minimum(winner.best, True)
        return self.refine(objective, winner.best, columns)

    def refine(self, objective: Objective, start: Trial, columns: Ints) -> Minimum:
        descent = self._descent(objective, start)
        descent.run(columns)
        if descent.best is start and _on_a_plateau(objective, start, columns):
            # No slope leads off a plateau, so look for lower ground among draws from the priors.
            draws = prior_draws(objective, start.point, columns, DRAWS_PER_PARAMETER)
            other = lowest(*objective.measure(draws))
            if other.loss >= start.loss:
                return Minimum(start, not np.array_equal(other.residuals, start.residuals))
            descent = self._descent(objective, other)
            descent.run(columns)
        return Minimum(descent.best, descent.converged)

    def _tolerance_for(self, objective: Objective) -> float:
        return self.tolerance or (1e-4 if objective.loss.kind == "absolute" else 1e-6)

    def _descent(self, objective: Objective, start: Trial) -> Descent:
        return Descent(objective, self.minimise, self._tolerance_for(objective), start)


class LeastSquares(LocalOptimiser):
    """Nonlinear least squares, which uses every target's residual and not just the distance.

    A sum of squares goes to scipy's trust-region reflective method (Branch, Coleman and Li 1999,
    SIAM Journal on Scientific Computing). Other losses go to Levenberg–Marquardt (Marquardt 1963,
    Journal of the Society for Industrial and Applied Mathematics).
    """

    loss: LossName | None = None
    """The loss to minimise. By default it has the same minimum as the study's distance."""
    loss_scale: PositiveFloat = 1.0
    """The residual beyond which a robust `loss` counts a target as an outlier."""

    def loss_for(self, problem: Problem) -> Loss:
        return Loss.of(problem, self.loss, self.loss_scale)

    def minimise(self, subproblem: Subproblem) -> None:
        objective = subproblem.objective
        kind, tolerance = objective.loss.kind, self._tolerance_for(objective)
        # Neither a user's distance nor a lone residual reveals the curvature of the loss. Least
        # squares then only comes close, and L-BFGS-B finishes.
        only_approaches = kind == "function" or len(subproblem.origin.residuals) == 1
        iterations = 2 * _ROUGH_ITERATIONS if only_approaches or subproblem.rough else 200
        loose = subproblem.smoothed or subproblem.rough
        if kind in ("linear", "function"):
            _trust_region(subproblem, _LOOSE_TOLERANCE if loose else tolerance / 100, iterations)
        else:
            _levenberg_marquardt(
                subproblem, _LOOSE_TOLERANCE if loose else tolerance / 2, iterations
            )
        if only_approaches:
            reached = objective.coordinates.of(subproblem.best.point)
            move = (reached - objective.coordinates.of(subproblem.origin.point))[subproblem.columns]
            _lbfgsb(subproblem, np.clip(move, subproblem.low, subproblem.high), tolerance)


class Lbfgsb(LocalOptimiser):
    """scipy's L-BFGS-B, a limited-memory quasi-Newton method with bounds.

    See Byrd, Lu, Nocedal and Zhu (1995, SIAM Journal on Scientific Computing).
    """

    def minimise(self, subproblem: Subproblem) -> None:
        _lbfgsb(subproblem, np.zeros(len(subproblem)), self._tolerance_for(subproblem.objective))


class ConjugateGradient(LocalOptimiser):
    """scipy's conjugate gradients, in the form of Polak and Ribière (1969).

    The method knows no bounds, so calib makes the loss level beyond them. This strategy is frozen:
    it keeps working, but `least_squares` or `lbfgsb` is the better choice.
    """

    def minimise(self, subproblem: Subproblem) -> None:
        unit = _FIRST_STEP * subproblem.radius

        def function(place: Floats) -> tuple[float, Floats]:
            move = np.clip(place * unit, subproblem.low, subproblem.high)
            value, gradient = subproblem.value_and_gradient(move)
            beyond_bound = move != place * unit
            against_bound = np.where(gradient > 0, move <= subproblem.low, move >= subproblem.high)
            return value, np.where(beyond_bound | against_bound, 0, gradient * unit)

        iterations = _ROUGH_ITERATIONS if subproblem.rough else 50 + 5 * len(subproblem)
        _scipy(function, np.zeros(len(subproblem)), "CG", jac=True, gtol=1e-12, maxiter=iterations)


class Adam(LocalOptimiser):
    """Adam (Kingma and Ba 2015, International Conference on Learning Representations).

    calib halves the learning rate whenever the loss stops falling, so that the steps settle.
    """

    learning_rate: PositiveFloat = 0.1
    """The length of the first steps, as a share of the middle 80% of each prior."""

    def default_budget(self, problem: Problem) -> int:
        return 4 * super().default_budget(problem)

    def minimise(self, subproblem: Subproblem) -> None:
        tolerance = self._tolerance_for(subproblem.objective)
        rate = self.learning_rate * subproblem.radius
        last_rate = max(rate / 100, subproblem.resolution)
        patience = 2 if subproblem.rough else 12
        move, mean, square = np.zeros((3, len(subproblem)))
        best_value, best_move, waited = np.inf, move, 0
        for step in range(1, _ADAM_STEPS + 1):
            if not subproblem.at(move).succeeded:
                move, mean, rate = best_move, 0 * mean, rate / 2
            value, gradient = subproblem.value_and_gradient(move)
            waited += 1
            if value < best_value - tolerance * abs(value):
                best_value, best_move, waited = value, move, 0
            elif waited >= patience:
                rate, waited = rate / 2, 0
            if rate < last_rate:
                return
            mean = _ADAM_MEAN_DECAY * mean + 0.1 * gradient
            square = _ADAM_SQUARE_DECAY * square + 0.05 * gradient**2
            spread = np.sqrt(square / (1 - _ADAM_SQUARE_DECAY**step)) + 1e-30
            change = rate * mean / (1 - _ADAM_MEAN_DECAY**step) / spread
            move = np.clip(move - change, subproblem.low, subproblem.high)


class NelderMead(LocalOptimiser):
    """scipy's simplex method (Nelder and Mead 1965, The Computer Journal).

    Beyond two parameters it takes the coefficients of Gao and Han (2012, Computational Optimization
    and Applications).
    """

    def minimise(self, subproblem: Subproblem) -> None:
        size = 0.25 * subproblem.radius
        up, down = np.minimum(size, subproblem.high), np.maximum(-size, subproblem.low)
        simplex = np.vstack([np.zeros(len(subproblem)), np.diag(np.where(up >= -down, up, down))])
        # The first corners are the only points that this method can run in parallel.
        subproblem.trials(simplex)

        def function(move: Floats) -> float:
            # A corner beyond a bound is penalised. Clipping it would flatten the simplex for good.
            inside = np.clip(move, subproblem.low, subproblem.high)
            value = subproblem.value(subproblem.at(inside))
            return min(value + abs(value) * float(np.abs(move - inside).sum()), 1e300)

        _scipy(
            function,
            simplex[0],
            "Nelder-Mead",
            initial_simplex=simplex,
            adaptive=len(subproblem) > 2,
            xatol=max(subproblem.resolution, size * (1e-2 if subproblem.smoothed else 1e-5)),
            fatol=np.inf,
            maxfev=400 * len(subproblem),
        )


def _on_a_plateau(objective: Objective, trial: Trial, columns: Ints) -> bool:
    if not trial.residuals.any():
        return False
    moves = _PLATEAU_STEP * np.eye(len(trial.point))[columns]
    around = objective.measure(objective.coordinates.moved(trial.point, moves))
    return all(np.array_equal(each.residuals, trial.residuals) for each in around)


def _trust_region(subproblem: Subproblem, tolerance: float, iterations: int) -> None:
    """Minimise the sum of the squared residuals with scipy."""
    from scipy.optimize import least_squares

    # scipy takes its first trust radius from the length of the start, so the origin is shifted.
    start = np.full(len(subproblem), subproblem.radius / np.sqrt(len(subproblem)))
    unit = float(np.abs(subproblem.origin.residuals).max()) or 1.0

    def residuals(place: Floats) -> Floats:
        trial = subproblem.at(place - start)
        # scipy first nudges the start off any bound, and raises an error if the model fails there.
        if not trial.succeeded and np.allclose(place, start, rtol=1e-9, atol=1e-9):
            trial = subproblem.origin
        return trial.residuals / unit if trial.succeeded else np.full(len(trial.residuals), np.inf)

    high = np.maximum(subproblem.high, subproblem.low + 1e-12)
    with np.errstate(all="ignore"):
        least_squares(
            residuals,
            start,
            lambda place: subproblem.slopes(place - start).jacobian / unit,
            bounds=(subproblem.low + start, high + start),
            ftol=max(tolerance, 1e-15),
            xtol=max(subproblem.resolution / subproblem.radius, 1e-13),
            gtol=1e-15,
            max_nfev=iterations,
        )


def _levenberg_marquardt(subproblem: Subproblem, tolerance: float, iterations: int) -> None:
    """Take damped steps, each to the minimum of a robust loss under the latest Jacobian.

    scipy's own robust losses reweight once for each Jacobian. On an absolute loss that takes many
    times the simulations, and stalls short of the minimum.
    """
    move, trial = np.zeros(len(subproblem)), subproblem.origin
    damping = 0.01 / subproblem.radius**2
    for _ in range(iterations):
        jacobian, value = subproblem.slopes(move).jacobian, subproblem.value(trial)
        for _ in range(5 if subproblem.rough else 15):
            step, expected = subproblem.gauss_newton_step(move, trial.residuals, jacobian, damping)
            if expected >= value:
                return
            reached = subproblem.at(move + step)
            gain = value - subproblem.value(reached)
            gain_ratio = gain / (value - expected)
            damping *= _damping_factor(gain_ratio)
            if gain > 0:
                break
        else:
            return
        move, trial = np.clip(move + step, subproblem.low, subproblem.high), reached
        # A small gain says nothing while it is needless damping that keeps the steps short.
        damping_cost = damping * float(step @ step)
        overdamped = gain_ratio > 0.6 and damping_cost > 0.01 * gain > 1e-16 * value
        if (gain < tolerance * value and not overdamped) or subproblem.objective.is_exact(trial):
            return


def _damping_factor(gain_ratio: float) -> float:
    """Ease the damping if a step gained most of what was expected, and raise it if little."""
    if gain_ratio > 0.6:
        return 0.2
    if gain_ratio > 0.25:
        return 1
    return 4 if gain_ratio > 0 else 8


def _lbfgsb(subproblem: Subproblem, start: Floats, tolerance: float) -> None:
    # The solver's first step has length 1, or that of the gradient, in its own units.
    unit = _FIRST_STEP * subproblem.radius

    def function(place: Floats) -> tuple[float, Floats]:
        move = np.clip(place * unit, subproblem.low, subproblem.high)
        value, gradient = subproblem.value_and_gradient(move)
        return value, gradient * unit

    least_gain = 1e-5 if subproblem.smoothed else tolerance * 1e-6
    _scipy(
        function,
        start / unit,
        "L-BFGS-B",
        jac=True,
        bounds=list(zip(subproblem.low / unit, subproblem.high / unit, strict=True)),
        ftol=1e-4 if subproblem.rough else least_gain,
        gtol=0,
        maxcor=30,
        maxls=5 if subproblem.rough else 20,
        maxiter=2 * _ROUGH_ITERATIONS if subproblem.rough else 1000,
    )


def _scipy(
    function: Callable[[Floats], Any],
    start: Floats,
    method: str,
    *,
    jac: bool | None = None,
    bounds: list[tuple[float, float]] | None = None,
    **options: Any,
) -> None:
    from scipy.optimize import minimize

    with warnings.catch_warnings():
        # A failed line search ends a pass, and the descent judges what that means.
        warnings.filterwarnings("ignore", module="scipy.optimize")
        minimize(function, start, method=method, jac=jac, bounds=bounds, options=options)
