"""The Metropolis-Hastings step (Hastings 1970, Biometrika), for many walkers at once.

Every Markov move in calib proposes in its own way, and then calls `metropolis_step`.
"""

from collections.abc import Callable

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.inference.particles import Particles


def metropolis_step(
    rng: np.random.Generator,
    walkers: Particles,
    log_ratios: Floats,
    evaluate: Callable[[Ints], Particles],
    *,
    power: float = 1.0,
    ceiling: float = np.inf,
) -> Bools:
    """Accept or reject one candidate for each walker, and move the walkers in place.

    The uniform numbers are drawn first. A candidate that even the highest likelihood could not save
    is then rejected without being evaluated (Solonen et al. 2012, Bayesian Analysis).

    Args:
        rng: The source of the uniform numbers.
        walkers: The present states, with their log-likelihoods.
        log_ratios: Each walker's log acceptance ratio without the likelihood: the prior at the
            candidate over that at the walker, times the Hastings correction.
        evaluate: Gives the candidates of these walkers, with their log-likelihoods. At a limit it
            may give only the first ones, and the rest are rejected. It is called even if no walker
            is left, so that whatever else it does cannot depend on where the walkers are.
        power: The power to which the likelihood is raised.
        ceiling: The highest log-likelihood that there can be. It is 0 for an ABC kernel.

    Returns:
        Which walkers moved.
    """
    needed = np.log(rng.random(len(walkers))) - log_ratios + power * walkers.log_likelihoods
    moved = np.zeros(len(walkers), dtype=bool)
    rows = np.flatnonzero(needed < ceiling * power)
    candidates = evaluate(rows)
    rows = rows[: len(candidates)]
    if (accepted := power * candidates.log_likelihoods > needed[rows]).any():
        walkers.move(rows[accepted], candidates[accepted])
        moved[rows[accepted]] = True
    return moved
