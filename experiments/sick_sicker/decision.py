"""The costs and quality-adjusted life years of model.py's cohort. README.md describes them."""

import numpy as np
import pandas as pd
from model import YEARS, transitions


def simulate(params):
    moves, trace = transitions(params), [np.array([1.0, 0, 0, 0])]
    for _ in range(YEARS):
        trace.append(trace[-1] @ moves)
    treatment = params["treated"] * params["cost_treatment"]
    costs = [
        params["cost_healthy"],
        params["cost_sick"] + treatment,
        params["cost_sicker"] + treatment,
        0,
    ]
    sick = params["utility_treated"] if params["treated"] else params["utility_sick"]
    years = np.arange(YEARS + 1)
    present_value = (1 + params["discount"]) ** -years @ np.array(trace)
    return {
        "cost": present_value @ costs,
        "qalys": present_value @ [1, sick, params["utility_sicker"], 0],
        "yearly_cost": pd.Series(np.array(trace) @ costs, pd.Index(years, name="year")),
    }
