"""The share of a survey who still test positive, one to five years after vaccination."""

import numpy as np

YEARS = np.arange(1, 6)


def one(params, rng):
    """A plain function: numbers in, numbers or vectors out."""
    share = params["take"] * np.exp(-params["waning"] * YEARS)
    return {"positive": rng.binomial(params["people"], share) / params["people"]}


def many(params, rng):
    """A vectorised function: each value has a first axis with an entry per parameter set."""
    share = params["take"][:, None] * np.exp(-params["waning"][:, None] * YEARS)
    people = params["people"][:, None]
    return {"positive": rng.binomial(people, share) / people}
