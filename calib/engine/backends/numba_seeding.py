"""Seeds numba's own generators, which only compiled code can reach.

This is a module of its own so that numba is imported only if the user's model has imported it.
"""

import random

import numpy as np

from calib.compiled import kernel


@kernel
def seed(for_numpy: int, for_python: int) -> None:
    """Seed numba's stand-ins for `np.random` and for `random`."""
    np.random.seed(for_numpy)
    random.seed(for_python)


@kernel
def next_draws() -> tuple[float, float]:
    """Draw one number from each of those generators."""
    return np.random.random(), random.random()
