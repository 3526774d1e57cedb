"""Influenza in a boarding school, as an SEIR model. README.md describes it."""

import numpy as np
from scipy.integrate import odeint

BOYS = 763
DAYS = np.arange(15)


def slopes(state, day, beta, sigma, gamma):
    susceptible, exposed, infectious = state
    infections = beta * susceptible * infectious / BOYS
    return -infections, infections - sigma * exposed, sigma * exposed - gamma * infectious


def simulate(params):
    rates = params["beta"], params["sigma"], params["gamma"]
    states = odeint(slopes, [BOYS - 1, 0, 1], DAYS, args=rates, rtol=1e-7, atol=1e-9)
    return {"day": DAYS, "in_bed": states[:, 2]}
