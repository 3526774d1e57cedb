"""The shipped model of four states, whose transmission walks by week."""

import runpy

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from calib.locations import SHIPPED

FLU = SHIPPED / "flu"


def test_the_totals_are_those_of_the_age_groups():
    by_age = pd.read_csv(FLU / "season_2024_25.csv", index_col=["week_ending", "region"])
    expected = by_age.drop(columns="ed_share").sum(axis=1).unstack()
    totals = pd.read_csv(FLU / "totals_2024_25.csv", index_col="week_ending")

    assert totals.rename(columns={"New_Mexico": "New Mexico"}).to_dict() == expected.to_dict()


def test_constant_transmission_gives_the_final_size_of_theory():
    weekly_outcomes = runpy.run_path(str(FLU / "states.py"))["weekly_outcomes"]
    numbers = [1.3, 2.0]
    outcomes = weekly_outcomes(np.outer(numbers, np.ones(60)), np.full(2, 1e-7))
    expected = [optimize.brentq(lambda z, r=r: z + np.expm1(-r * z), 0.01, 1) for r in numbers]

    assert outcomes.sum(axis=1) == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_the_first_weeks_converge_and_fit(study, tmp_path):
    pd.read_csv(FLU / "totals_2024_25.csv")[:5].to_csv(tmp_path / "first.csv", index=False)
    words = [f"targets={tmp_path / 'first.csv'}", "parameters.shared.size=5", "budget=2000"]
    states = "Louisiana", "New_Mexico", "Oklahoma", "Texas"
    words += [f"parameters.own_{state}.index=[0,4]" for state in states]
    summary = study("experiment=flu_states", "backend.workers=0", *words).summary
    metrics = summary["metrics"]

    assert summary["converged"] and summary["strategy"] == "bayes"
    assert metrics["misfit_targets"] == 0
    # Admissions double in about three weeks, which takes about 1.1 at this generation time.
    assert 1.05 < metrics["posterior_mean/reproduction[2]"] < 1.3
