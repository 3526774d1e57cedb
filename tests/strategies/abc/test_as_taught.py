"""`repeats`, and a random walk with the user's own steps."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import calib

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def noisy(params, rng):
    return {"y": rng.normal(params["mu"], 1, np.shape(params["mu"]))}


def fit(model=noisy, strategy="rejection", parameters=None, **options):
    parameters = parameters or {"mu": (-3, 5)}
    return calib.calibrate(
        model, parameters, {"y": 1}, strategy=strategy, **{"workers": 0, **options}
    )


def moments(result, name="mu"):
    draws, weights = result.posterior[name], result.posterior["weight"]
    return weights @ draws, np.sqrt(np.cov(draws, aweights=weights))


def test_repeats_narrow_the_posterior_as_a_mean_does_and_say_so():
    result = fit(calib.Function(noisy, vectorized=True), budget=40_000, repeats=9, epsilon=0.05)

    assert moments(result) == pytest.approx((1, 1 / 3), abs=0.03)
    assert "too narrow" in result.summary["warnings"][0]


def test_the_budget_counts_evaluations_and_workers_change_nothing():
    calls = []

    def flaky(params, rng):
        calls.append(rng.random())
        return {"y": calls[-1] if calls[-1] > 0.1 else np.nan}

    ledger = fit(flaky, "random", budget=200, repeats=3).evaluations

    assert len(ledger) == 200 and len(set(calls)) == 600
    assert ledger["error"].notna().mean() == pytest.approx(1 - 0.9**3, abs=0.08)
    calls.clear()
    pd.testing.assert_frame_equal(
        ledger, fit(flaky, "random", budget=200, repeats=3, workers=2).evaluations
    )


def test_a_shipped_model_repeats_too(study):
    words = (
        "experiment=dementia_place_of_death",
        "strategy=confirm",
        "budget=200",
        "model.repeats=1",
    )
    sds = [
        calib.calibrate(
            {"name": "dementia"},
            {"intercept": (-7, -6)},
            {"died_in_home": 0.5},
            strategy="confirm",
            budget=200,
            config={"repeats": repeats},
        )
        .evaluations["died_in_home"]
        .std()
        for repeats in (1, 16)
    ]

    assert sds[0] / sds[1] == pytest.approx(4, rel=0.2)
    # A strategy's own setting of that name keeps its meaning.
    assert study(*words, "repeats=3").summary["evaluations"] == 3
    assert fit(strategy="confirm", repeats=3).summary["evaluations"] == 3


def test_runs_with_other_repeats_are_not_reused():
    with pytest.raises(calib.InputError, match="repeats was not set, and is 4"):
        fit(budget=50, repeats=4, reuse=fit(budget=50))


@pytest.mark.slow
def test_a_random_walk_takes_the_given_steps_and_finds_the_posterior():
    prior, settings = stats.gamma(2), {"h": 0.5, "chains": 32, "steps": 600, "thin": 1}
    model = calib.Function(noisy, vectorized=True)
    result = fit(model, "mcmc", {"mu": prior}, proposal_sd={"mu": 1.2}, **settings)
    grid = np.linspace(0, 12, 2000)
    weights = prior.pdf(grid) * stats.norm.pdf(1, grid, np.hypot(1, 0.5))
    exact = np.average(grid, weights=weights), np.sqrt(np.cov(grid, aweights=weights))
    timid = fit(model, "mcmc", {"mu": prior}, proposal_sd=1e-4, **settings | {"steps": 200})

    assert result.summary["converged"] and moments(result) == pytest.approx(exact, abs=0.05)
    assert not timid.summary["converged"]
    assert np.abs(np.diff(timid.posterior["mu"].to_numpy().reshape(32, -1))).max() < 5e-4


def test_each_parameter_needs_its_step():
    with pytest.raises(calib.InputError, match="no scale for nu"):
        fit(noisy, "mcmc", {"mu": (0, 1), "nu": (0, 1)}, proposal_sd={"mu": 1})
