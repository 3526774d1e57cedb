"""The parameter set that an emulator expects to fit best."""

import numpy as np

from calib.arrays import Floats
from calib.strategies.surrogates.emulation import Emulation

_VARIANTS = 16
_STEP = 1e-5
_EDGE = 1e-6
_MOST_STEPS = 150


def peak_of(rng: np.random.Generator, emulation: Emulation, starts: Floats) -> Floats:
    """One point, found by descent from the best of these.

    Under a likelihood it is the posterior's mode. Under a distance it has the least distance on
    average over the emulator's errors, so that it does not trade on them.
    """
    from scipy.optimize import minimize
    from scipy.special import ndtri

    misfit, space = emulation.misfit, emulation.misfit.problem.space
    levels = ndtri((np.arange(_VARIANTS) + 0.5) / _VARIANTS)
    errors = rng.permuted(np.tile(levels[:, None], len(misfit.observed)), axis=0)

    def loss(points: Floats) -> Floats:
        losses, allowed = np.full(len(points), np.inf), space.allowed(points)
        if not len(points := points[allowed]):
            return losses
        if misfit.kind != "distance":
            losses[allowed] = -emulation.log_likelihood(points) - space.log_prior(points)
        else:
            means, variances = emulation.predict(points)
            variants = (means + np.sqrt(variances) * each for each in errors)
            found = [misfit.deviance(points, emulation.outputs(each)) for each in variants]
            losses[allowed] = np.mean(found, axis=0) / 2 - emulation.log_success(points)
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

    def with_slope(scaled: Floats) -> tuple[float, Floats]:
        steps = np.where(scaled * spread > 0.5, -_STEP, _STEP)
        found = loss(at(spread * np.vstack([scaled, scaled + np.diag(steps)])))
        if not np.isfinite(found[0]):
            return least + 10, np.zeros(len(real))
        return float(found[0]), np.where(np.isfinite(found[1:]), found[1:] - found[0], 0) / steps

    found = minimize(
        with_slope,
        np.clip(unit[0, real], _EDGE, 1 - _EDGE) / spread,
        jac=True,
        method="L-BFGS-B",
        bounds=np.column_stack([_EDGE / spread, (1 - _EDGE) / spread]),
        options={"maxfun": _MOST_STEPS, "ftol": 1e-6},
    )
    return at(spread * found.x[None]) if found.fun < least else start
