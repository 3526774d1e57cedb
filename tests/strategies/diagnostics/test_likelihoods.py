"""The aids under a stated likelihood, where the study's distance is the deviance."""

import numpy as np
from pytest import approx


def test_the_pilot_counts_what_abc_would_accept(diagnose):
    # Under a uniform prior, each of the 21 counts is equally likely.
    targets = {"y": {"value": 9, "n": 20, "likelihood": "binomial"}}
    result = diagnose("pilot", lambda p: {"y": p["p"]}, {"p": (0, 1)}, targets, False, epsilon=0.01)
    table = result.files["pilot.csv"].set_index("epsilon")

    assert table.loc[0.01, "acceptance"] == approx(1 / 21, abs=0.01)


def test_a_dispersion_is_never_suggested_for_fixing(diagnose):
    priors = {"mean": (1, 50), "k": (1, 20), "idle": (0, 1)}
    targets = {"y": {"value": 9, "dispersion": "k", "likelihood": "negative_binomial"}}
    result = diagnose("sensitivity", lambda p: {"y": p["mean"]}, priors, targets, False)
    said = " ".join(result.headlines)

    assert "Consider fixing idle:" in said
    assert "The likelihood itself depends on k," in said


def test_repeats_are_sized_by_the_likelihoods_own_errors(diagnose):
    def rough(params, rng):
        return {"y": rng.normal(params["p"], 0.05)}

    targets = {"y": {"value": 50, "n": 100, "likelihood": "binomial"}}
    settings = {"at": {"p": 0.5}, "repeats": [1, 3, 10, 30]}
    result = diagnose("simulation_size", rough, {"p": (0.3, 0.7)}, targets, **settings)

    # One run's noise is a standard error, whose mean size is √(2/π), and a third can be borne.
    assert result.files["simulation_size.csv"]["noise"][0] == approx(np.sqrt(2 / np.pi), rel=0.1)
    assert result.metrics["repeats"] == 10
