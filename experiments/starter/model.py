"""An outbreak in a closed group. Replace it with your own model."""

import math

import numpy as np


def simulate(params: dict[str, float], rng: np.random.Generator) -> dict[str, float]:
    """Map parameters to outputs. Take all randomness from `rng`."""
    people = int(params["people"])
    susceptible, infectious = people - 10, 10
    peak, peak_day = infectious, 0
    for day in range(1, 366):
        infected = rng.binomial(susceptible, 1 - math.exp(-params["beta"] * infectious / people))
        recovered = rng.binomial(infectious, 1 - math.exp(-params["gamma"]))
        susceptible, infectious = susceptible - infected, infectious + infected - recovered
        if infectious > peak:
            peak, peak_day = infectious, day
        if infectious == 0:
            break
    return {"peak": peak, "peak_day": peak_day, "total": people - susceptible}
