"""Numba keeps generators of its own, which only compiled code can seed."""

import random

import numpy as np

from calib.compiled import kernel


@kernel
def seed(for_numpy: int, for_python: int) -> None:
    np.random.seed(for_numpy)
    random.seed(for_python)


@kernel
def next_draws() -> tuple[float, float]:
    return np.random.random(), random.random()
