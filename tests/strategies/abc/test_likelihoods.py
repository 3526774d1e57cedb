"""ABC under a stated likelihood, against conjugate posteriors."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import calib

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

POSITIVE = {"y": {"value": 23, "n": 200, "likelihood": "binomial"}}
every_method = pytest.mark.parametrize("strategy", ["rejection", "smc", "mcmc", "imabc"])


def same(params):
    return {"y": params["p"]}


def fit(model, parameters, targets, **settings):
    function = calib.Function(model, vectorized=True)
    return calib.calibrate(function, parameters, targets, **{"seed": 1, "workers": 0, **settings})


def moments(result, name):
    values, weights = result.posterior[name], result.posterior["weight"]
    mean = np.average(values, weights=weights)
    return mean, np.average((values - mean) ** 2, weights=weights) ** 0.5


def assert_near(result, name, mean, sd):
    assert result.summary["converged"], result.summary["reason"]
    assert moments(result, name)[0] == pytest.approx(mean, abs=0.2 * sd)
    assert moments(result, name)[1] == pytest.approx(sd, rel=0.15)


@every_method
def test_a_binomial_count_gives_the_beta_posterior(strategy):
    result = fit(same, {"p": (0, 1)}, POSITIVE, strategy=strategy, budget=10_000)
    exact = stats.beta(24, 178)
    assert_near(result, "p", exact.mean(), exact.std())
    assert result.fit["simulated"][0] == pytest.approx(200 * moments(result, "p")[0])
    assert not result.summary["warnings"]


@pytest.mark.parametrize("strategy", ["rejection", "smc", "mcmc"])
def test_a_fitted_scale_is_learned_from_the_drawn_data(strategy):
    observed, grid = np.array([0.9, -1.4]), np.linspace(0.5, 5, 2000)
    result = fit(
        lambda params: {"y": 0 * params["sd"][:, None] * observed},
        {"sd": (0.5, 5)},
        {"y": {"value": list(observed), "se": "sd", "likelihood": "normal"}},
        strategy=strategy,
        budget=20_000,
        **({"chains": 20} if strategy == "mcmc" else {}),
    )
    density = stats.norm.pdf(observed[:, None], 0, grid).prod(axis=0)
    mean, variance = np.average(grid, weights=density), np.cov(grid, aweights=density)
    assert_near(result, "sd", mean, variance**0.5)


def test_the_draws_do_not_depend_on_workers_or_on_a_resume(tmp_path):
    study = (same, {"p": (0, 1)}, POSITIVE)
    settings = {"strategy": "smc", "budget": 1500, "config": {"report": False}}
    alone = fit(*study, **settings, out=tmp_path / "alone")
    shared = fit(*study, **settings, out=tmp_path / "shared", workers=2)
    pd.testing.assert_frame_equal(alone.posterior, shared.posterior)

    model = calib.Function(same, vectorized=True)
    longer = calib.resume(tmp_path / "alone", model, budget=6000)
    pd.testing.assert_frame_equal(longer.evaluations[:1500], shared.evaluations)
    assert "diverge" not in " ".join(longer.summary["warnings"])
    assert_near(longer, "p", stats.beta(24, 178).mean(), stats.beta(24, 178).std())


def test_a_distance_may_learn_its_scale_from_drawn_data():
    result = fit(same, {"p": (0, 1)}, POSITIVE, strategy="smc", distance="mad", budget=8000)
    assert_near(result, "p", stats.beta(24, 178).mean(), stats.beta(24, 178).std())


def own_likelihood(simulated, observed, params):
    return -((simulated["y"] - observed["y"]) ** 2)


@pytest.mark.parametrize("strategy", ["rejection", "smc", "mcmc", "imabc", "pilot", "coverage"])
def test_a_likelihood_that_gives_no_data_is_refused_by_name(strategy):
    with pytest.raises(calib.InputError, match="own_likelihood"):
        fit(same, {"p": (0, 1)}, {"y": 0.3}, strategy=strategy, likelihood=own_likelihood)
    with pytest.raises(calib.InputError, match="of y has a weight"):
        fit(same, {"p": (0, 1)}, {"y": POSITIVE["y"] | {"weight": 2}}, strategy=strategy)


@pytest.mark.parametrize("strategy", ["rejection", "smc", "mcmc"])
def test_a_bare_standard_error_adds_no_noise(strategy):
    plain, bare = (
        fit(same, {"p": (0, 1)}, {"y": target}, strategy=strategy, budget=1000)
        for target in (0.3, {"value": 0.3, "se": 0.1})
    )
    pd.testing.assert_frame_equal(plain.posterior, bare.posterior)
