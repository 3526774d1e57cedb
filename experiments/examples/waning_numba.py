"""The model of waning.py, compiled."""

import numba
import numpy as np


@numba.njit
def simulate(values, rng):
    """Columns come in the order of the parameters, and go out in the order of the targets."""
    positive = np.zeros((len(values), 5))
    for row, (take, waning, people) in enumerate(values):
        for year in range(1, 6):
            share = take * np.exp(-waning * year)
            positive[row, year - 1] = (rng.random(int(people)) < share).mean()
    return positive
