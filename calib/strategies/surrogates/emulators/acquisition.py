"""Chooses points with an emulator: those that would teach it most, and the one that fits best."""

import numpy as np

from calib.arrays import Floats
from calib.stats.derivatives import finite_differences
from calib.strategies.surrogates.emulators.fitted import FittedEmulator

_CANDIDATES_PER_RUN = 8
_MOST_CHOSEN = 100
"""Beyond this many points, the rest of a wave is taken at random, since choosing is slow."""
_ERROR_DRAWS = 16
"""A distance is averaged over this many stratified draws of the emulator's errors."""
_STEP = 1e-5
_EDGE = 1e-6
_MOST_STEPS = 150


def most_informative(
    rng: np.random.Generator, emulator: FittedEmulator, points: Floats, count: int
) -> Floats:
    """Choose `count` of these points, each in turn the one that the emulator would know least.

    This is a pivoted Cholesky factorisation of the posterior covariance, which is the greedy design
    of MacKay (1992, Neural Computation). If there are too few points, some are repeated.
    """
    points = rng.permutation(np.unique(points, axis=0))
    if count < 1:
        return points[:0]
    if len(points) <= count:
        return np.resize(points, (count, points.shape[1]))
    chosen = min(count, _MOST_CHOSEN)
    rest, points = points[: count - chosen], points[count - chosen :]
    points = points[: _CANDIDATES_PER_RUN * chosen]
    inputs, covariance = emulator.inputs(points), 1e-12 * np.eye(len(points))
    noise = 1e-12
    for each in emulator.groups:
        own = each.process.covariance(inputs)
        weight = len(each.columns) / max(own.diagonal().mean() + each.process.noise, 1e-300)
        covariance += weight * own
        noise += weight * each.process.noise
    left, factors, rows = covariance.diagonal().copy(), np.zeros((chosen, len(points))), []
    for turn in range(chosen):
        rows.append(row := int(left.argmax()))
        column = covariance[row] - factors[:turn, row] @ factors[:turn]
        factors[turn] = column / np.sqrt(max(left[row], 1e-9 * covariance[row, row], 0) + noise)
        left -= factors[turn] ** 2
        left[row] = -np.inf
    return np.vstack([points[rows], rest])


def predicted_best(rng: np.random.Generator, emulator: FittedEmulator, starts: Floats) -> Floats:
    """The one point that the emulator expects to fit best, found by descent from the best start.

    Under a likelihood it is the posterior's mode. Under a distance it has the least distance on
    average over the emulator's errors, so that it does not trade on them.
    """
    from scipy.optimize import minimize
    from scipy.special import ndtri

    misfit, space = emulator.misfit, emulator.misfit.problem.space
    levels = ndtri((np.arange(_ERROR_DRAWS) + 0.5) / _ERROR_DRAWS)
    errors = rng.permuted(np.tile(levels[:, None], len(misfit.observed)), axis=0)

    def loss(points: Floats) -> Floats:
        losses, allowed = np.full(len(points), np.inf), space.allowed(points)
        if not len(points := points[allowed]):
            return losses
        if misfit.kind != "distance":
            losses[allowed] = -emulator.log_likelihood(points) - space.log_prior(points)
        else:
            means, variances = emulator.predict(points)
            variants = (means + np.sqrt(variances) * each for each in errors)
            found = [misfit.deviance(points, emulator.outputs(each)) for each in variants]
            losses[allowed] = np.mean(found, axis=0) / 2 - emulator.log_success(points)
        return np.where(np.isfinite(losses), losses, np.inf)

    losses = loss(starts)
    start, least = starts[[int(losses.argmin())]], float(losses.min())
    unit, real = space.to_unit(start), np.flatnonzero(~space.discrete)
    if not len(real) or not np.isfinite(least):
        return start

    def at(values: Floats) -> Floats:
        whole = np.repeat(unit, len(values), axis=0)
        whole[:, real] = values
        return space.from_unit(whole)

    # Steps are measured in the spread of the starts, which is small where the data are strong.
    spread = np.maximum(space.to_unit(starts)[:, real].std(axis=0), 1e-9)

    low, high = _EDGE / spread, (1 - _EDGE) / spread

    def with_slope(scaled: Floats) -> tuple[float, Floats]:
        differences = finite_differences(
            lambda rows: loss(at(spread * rows))[:, None], scaled, _STEP, low=low, high=high
        )
        if not np.isfinite(value := float(differences.centre[0])):
            # A flat, high value sends the line search back.
            return least + 10, np.zeros(len(real))
        return value, differences.jacobian[0]

    found = minimize(
        with_slope,
        np.clip(unit[0, real], _EDGE, 1 - _EDGE) / spread,
        jac=True,
        method="L-BFGS-B",
        bounds=np.column_stack([low, high]),
        options={"maxfun": _MOST_STEPS, "ftol": 1e-6},
    )
    return at(spread * found.x[None]) if found.fun < least else start
