"""Weekly influenza admissions in four states, by an SEIR model. README.md names the data."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.interpolate import make_interp_spline

PEOPLE = pd.read_csv(Path(__file__).with_name("population.csv"), index_col="region").sum(axis=1)
# Mean days in each stage. The first two make a generation time of three days.
LATENT, INFECTIOUS, ILL = 1.5, 1.5, 5


def weekly_outcomes(reproduction, incidence):
    """The share of people who recover or are admitted. Axes: parameter set, week."""
    susceptible = 1.0
    exposed, infectious, ill = incidence * LATENT, incidence * INFECTIOUS, incidence * ILL
    outcomes = np.zeros(reproduction.shape)
    for day in range(7 * reproduction.shape[1]):
        week = day // 7
        infections = susceptible * -np.expm1(-reproduction[:, week] * infectious / INFECTIOUS)
        onsets = exposed / LATENT
        outcomes[:, week] += ill / ILL
        susceptible = susceptible - infections
        exposed = exposed + infections - onsets
        infectious = infectious + onsets - infectious / INFECTIOUS
        ill = ill + onsets - ill / ILL
    return outcomes


def simulate(params):
    weeks = np.arange(params["shared"].shape[1])
    dates = pd.date_range("2024-11-09", periods=len(weeks), freq="7D", name="week_ending")
    admissions = {}
    for state, people in PEOPLE.rename({"New Mexico": "New_Mexico"}).items():
        knots = params[f"own_{state}"]
        own = make_interp_spline(knots.columns, knots, k=1, axis=1)(weeks)
        incidence, ihr = (params[name][state].to_numpy() for name in ("first_incidence", "ihr"))
        outcomes = weekly_outcomes(np.exp(params["shared"] + own), incidence)
        admissions[state] = pd.DataFrame(people * ihr[:, None] * outcomes, columns=dates)
    return admissions
