"""The Sick-Sicker cohort model of model.R, in Python. README.md describes it."""

import numpy as np
import pandas as pd

YEARS = 30
P_DEATH = 0.005


def transitions(params):
    """Rows and columns: healthy, sick, sicker, dead."""
    dies_sick = 1 - (1 - P_DEATH) ** params["hr_sick"]
    dies_sicker = 1 - (1 - P_DEATH) ** params["hr_sicker"]
    stays_sick = max(0, 1 - 0.5 - params["p_sicker"] - dies_sick)
    moves = np.array(
        [
            [1 - 0.15 - P_DEATH, 0.15, 0, P_DEATH],
            [0.5, stays_sick, params["p_sicker"], dies_sick],
            [0, 0, 1 - dies_sicker, dies_sicker],
            [0, 0, 0, 1],
        ]
    )
    # Near the top of the priors, the ways out of the sick state sum to more than 1.
    return moves / moves.sum(axis=1, keepdims=True)


def simulate(params):
    moves, trace = transitions(params), [np.array([1.0, 0, 0, 0])]
    for _ in range(YEARS):
        trace.append(trace[-1] @ moves)
    _, sick, sicker, dead = np.transpose(trace[1:])
    survival = 1 - dead
    prevalence = (sick + sicker) / survival
    return pd.DataFrame(
        {
            "year": np.arange(1, YEARS + 1),
            "survival": survival,
            "prevalence": prevalence,
            "share_sick": sick / prevalence,
        }
    )
