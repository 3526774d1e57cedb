import numpy as np
import pytest
from scipy import stats

import calib

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def fit(model, parameters, targets, **settings):
    settings = {"strategy": "rejection", "budget": 10_000, "samples": 4000, **settings}
    function = calib.Function(model, vectorized=True)
    return calib.calibrate(function, parameters, targets, workers=0, **settings)


def shifted(params, rng):
    return {"y": rng.normal(params["mu"], 0.3)}


@pytest.mark.parametrize("adjust", ["linear", "nonlinear"])
def test_a_normal_model_is_exact_at_any_tolerance(adjust):
    draws = fit(shifted, {"mu": stats.norm()}, {"y": 1.0}, adjust=adjust).posterior["mu"]
    assert stats.kstest(draws, stats.norm(1 / 1.09, 0.3 / np.sqrt(1.09)).cdf).statistic < 0.04


def test_the_nonlinear_form_follows_a_curve():
    def curved(params, rng):
        return {"y": np.exp(shifted(params, rng)["y"])}

    exact, gaps = stats.norm(0, 0.3 / np.sqrt(1.09)), {}
    for adjust in ("linear", "nonlinear"):
        result = fit(curved, {"mu": stats.norm()}, {"y": 1.0}, adjust=adjust, samples=7000)
        gaps[adjust] = stats.kstest(result.posterior["mu"], exact.cdf).statistic
    assert gaps["nonlinear"] < 0.05 < 0.1 < gaps["linear"]


@pytest.mark.parametrize("adjust", ["linear", "nonlinear"])
def test_many_useless_outputs_do_not_narrow_the_posterior(adjust):
    def noise(params, rng):
        return {f"y{each}": rng.normal(0 * params["mu"]) for each in range(150)}

    targets = {f"y{each}": 0.0 for each in range(150)}
    result = fit(noise, {"mu": stats.norm()}, targets, adjust=adjust, samples=200, budget=1000)
    assert 0.9 < result.posterior["mu"].std() < 1.3


def test_targets_beyond_the_model_are_not_extrapolated_to():
    arguments = shifted, {"mu": (0, 1)}, {"y": 9.0}
    result = fit(*arguments, adjust="linear")
    assert any("not adjusted" in warning for warning in result.summary["warnings"])
    assert result.posterior.equals(fit(*arguments).posterior)


def test_bounds_constraints_and_integers_survive():
    def model(params, rng):
        return {"y": rng.normal(params["a"] + params["b"] + params["n"], 0.1)}

    parameters = {"a": (0, 1), "b": (0, 1), "n": stats.randint(0, 2)}
    result = fit(model, parameters, {"y": 1.5}, adjust="linear", constraints=["a < b"])
    draws = result.posterior
    assert ((draws["a"] >= 0) & (draws["a"] < draws["b"]) & (draws["b"] <= 1)).all()
    assert set(draws["n"]) == {0, 1}
    assert (draws["a"] + draws["b"] + draws["n"]).std() < 0.15
