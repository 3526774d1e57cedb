"""How much of a posterior's uncertainty is the emulator's own."""

from dataclasses import replace

import numpy as np

from calib.arrays import Floats
from calib.stats.weighted import normalised
from calib.strategies.surrogates.emulation import Emulation

_POINTS, _VARIANTS = 300, 24


def own_error(rng: np.random.Generator, emulation: Emulation, points: Floats) -> Floats:
    """For each parameter, how far the posterior mean varies among emulators that the runs allow.

    It is in posterior standard deviations. `points` are draws from the posterior.
    """
    points = points[:_POINTS]
    means, variances = emulation.predict(points)
    inputs, roots = emulation.inputs(points), []
    for each in emulation.groups:
        covariance = each.process.covariance(inputs)
        if not emulation.noisy:
            covariance += each.process.noise * np.eye(len(points))
        values, vectors = np.linalg.eigh(covariance)
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        roots.append(root / (np.linalg.norm(root, axis=1, keepdims=True) + 1e-300))
    # Sums of the runs' own misses have the same correlation between outputs as those.
    misses = emulation.scores / (np.linalg.norm(emulation.scores, axis=0) + 1e-300)
    before, shifts = emulation.log_likelihood(points, given=(means, variances)), []
    for _ in range(_VARIANTS):
        errors = rng.standard_normal((len(points), len(misses))) @ misses
        for each, root in zip(emulation.groups, roots, strict=True):
            errors[:, each.columns] = root @ errors[:, each.columns]
        variant = means + np.sqrt(variances) * errors, 0 * variances
        other = emulation
        if emulation.real_noise:
            # The noise's own covariance is an estimate too.
            other = replace(emulation, near=rng.choice(emulation.near, len(emulation.near)))
        gains = other.log_likelihood(points, given=variant) - before
        weights = normalised(np.where(np.isfinite(gains), gains, -1e300))
        shifts.append(weights @ points - points.mean(axis=0))
    spreads = np.where(np.ptp(points, axis=0) > 0, points.std(axis=0), np.inf)
    return np.asarray(np.sqrt(np.square(shifts).mean(axis=0)) / spreads)
