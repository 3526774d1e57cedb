import numpy as np
import pytest
from pytest import approx

import calib
from calib.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def ridge(params, rng):
    return {"y": params["a"] + 2 * params["b"]}


def run(model, parameters, target=1.0, **settings):
    function = calib.Function(model, vectorized=True, noisy=False)
    return calib.calibrate(function, parameters, {"y": target}, workers=0, **settings)


def two_stages(**settings):
    line = {"name": "line", "strategy": {"name": "line", **settings}, "budget": 5000}
    return {
        "strategy": "sobol",
        "budget": 64,
        "config": {"stages": [line, {"name": "fit", "main": True}]},
    }


def test_it_finds_the_pair_that_trades_off_and_their_line():
    result = run(ridge, {"idle": (0, 1), "a": (-5, 5), "b": (-1, 1)}, strategy="line")
    metrics = result.summary["metrics"]
    assert [metrics["line_intercept"], metrics["line_slope"]] == approx([1, -2], abs=0.02)
    assert result.summary["converged"]


def test_later_stages_stay_on_the_line_and_within_bounds():
    result = run(ridge, {"a": (-5, 5), "b": (-1, 1)}, **two_stages(derive="b", below=0.1))
    a, b = result.evaluations["a"].to_numpy(), result.evaluations["b"].to_numpy()
    assert b == approx(np.clip((1 - a) / 2, -1, 1), abs=0.03)


def test_log_parameters_with_awkward_names_follow_a_power_law():
    def product(params, rng):
        return {"y": params["R zero"] * params["lambda"] ** 2}

    parameters = {
        "R zero": {"low": 1e-3, "high": 1e3, "log": True},
        "lambda": {"low": 0.2, "high": 5, "log": True},
    }
    result = run(product, parameters, 3.0, **two_stages())
    assert result.evaluations["y"].to_numpy() == approx(3, rel=0.05)


def test_a_cut_that_too_few_draws_meet_is_said():
    summary = run(ridge, {"a": (-5, 5), "b": (-1, 1)}, strategy="line", below=1e-9).summary
    assert not summary["converged"]
    (check,) = (each for each in summary["checks"] if not each["passed"])
    assert (check["code"], check["value"]) == ("close_draws", 0)


def test_parameters_that_do_not_trade_off_get_a_warning():
    def bowl(params, rng):
        return {"y": params["a"] ** 2 + params["b"] ** 2}

    summary = run(bowl, {"a": (-1, 1), "b": (-1, 1)}, 0.0, strategy="line").summary
    assert any("will hide" in each for each in summary["warnings"])


def test_what_cannot_be_derived_is_refused():
    with pytest.raises(InputError, match="Did you mean 'shape'"):
        run(ridge, {"a": (0, 1), "shape": (0, 1)}, strategy="line", using="shap")
    with pytest.raises(InputError, match="needs a real parameter"):
        run(ridge, {"a": range(5), "b": (0, 1)}, strategy="line", derive="a")
