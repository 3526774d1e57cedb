"""A density's normalising constant from draws of it, by bridge sampling.

The method is that of Meng and Wong (1996, Statistica Sinica). It bridges to a normal distribution,
which is fitted to other chains than those that it is compared with.
"""

import math
from collections.abc import Callable

import numpy as np

from calib.arrays import Floats
from calib.stats.mixture_fitting import fit_normal

_BISECTIONS = 60
_LEAST_OVERLAP = 20
"""The error is known only if this many draws' worth lie where both densities have some mass."""


def log_normaliser(
    rng: np.random.Generator,
    log_density: Callable[[Floats], Floats],
    draws: Floats,
    log_densities: Floats,
) -> tuple[float, float]:
    """The log of a density's integral, and its standard error, which is infinite if unknown.

    Args:
        rng: For the normal distribution's draws.
        log_density: The unnormalised density, at points with the axes (point, coordinate).
        draws: The states of independent Markov chains. Axes: state, chain, coordinate.
        log_densities: The value of `log_density` at each of those.
    """
    from scipy.special import expit

    size, halves = draws.shape[2], (slice(0, None, 2), slice(1, None, 2))
    own, others = np.empty(log_densities.shape), np.empty(log_densities.shape)
    for fitted, compared in (halves, halves[::-1]):
        if (normal := fit_normal(draws[:, fitted].reshape(-1, size))) is None:
            return float(np.median(log_densities)), math.inf
        shape, new = own[:, compared].shape, normal.sample(rng, own[:, compared].size)
        at_draws = normal.log_density(draws[:, compared].reshape(-1, size)).reshape(shape)
        own[:, compared] = log_densities[:, compared] - at_draws
        others[:, compared] = (log_density(new) - normal.log_density(new)).reshape(shape)
    # With equal numbers of draws, the optimal bridge makes these two sums equal.
    low, high = float(np.median(own)) - 1e4, float(np.median(own)) + 1e4
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        rising, falling = expit(middle - own), expit(others - middle)
        low, high = (middle, high) if rising.sum() < falling.sum() else (low, middle)
    if not falling.sum() >= _LEAST_OVERLAP:
        return middle, math.inf
    # A chain's states are correlated, but the chains' means are not.
    variance = rising.mean(axis=0).var(ddof=1) / draws.shape[1] + falling.var() / falling.size
    return middle, math.sqrt(variance) / float(falling.mean())
