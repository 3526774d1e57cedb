"""Steps that minimise the loss of linearised residuals, which costs no simulations."""

import numpy as np

from calib.arrays import Floats
from calib.strategies.optimisers.frame import Frame

_MOST_REWEIGHTINGS = 20


def best_step(
    frame: Frame, move: Floats, residuals: Floats, jacobian: Floats, damping: float
) -> tuple[Floats, float]:
    """The step from `move`, within the bounds, and the value that the linear model expects there.

    It minimises the loss plus `damping` times its squared length, by reweighted least squares.
    """
    from scipy.optimize import lsq_linear

    count, step = len(frame), np.zeros(len(frame))
    low, high = frame.low - move, frame.high - move
    brake = np.sqrt(damping) * np.eye(count, count + 1)
    values, slopes = frame.terms(residuals**2)
    first = expected = float(values.sum())
    for _ in range(_MOST_REWEIGHTINGS):
        system = np.sqrt(slopes)[:, None] * np.column_stack([jacobian, -residuals])
        if not np.isfinite(system).all():
            break
        # The triangular factor has the same solution, however many targets there are.
        factor = np.asarray(np.linalg.qr(np.vstack([system, brake]), mode="r"))[:count]
        with np.errstate(all="ignore"):
            bounds = (low, np.maximum(high, low + 1e-12))
            solved = lsq_linear(factor[:, :-1], factor[:, -1], bounds, method="bvls", tol=1e-12)
        step, last = np.clip(solved.x, low, high), expected
        values, slopes = frame.terms((residuals + jacobian @ step) ** 2)
        expected = float(values.sum())
        if last - expected <= 0.02 * (first - expected) or (slopes == slopes[0]).all():
            break
    return step, expected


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
