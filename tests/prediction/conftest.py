import warnings

import numpy as np
import pytest

import calib


def line(params, rng):
    years = np.arange(1, params["horizon"] + 1)
    noise = params["noise"] * rng.normal()
    if params["a"] > params.get("fails_above", np.inf):
        raise ValueError("too large")
    return {
        "total": params["a"] + params["b"] + noise,
        "first": params["a"],
        "twice": params["twice"],
        "bill": params.get("price", 1) * params["a"],
        "year": years,
        "level": params["a"] + params["b"] * years,
    }


@pytest.fixture(scope="session")
def fitted():
    """The posterior of a is N(2, 0.5²), and a + b is N(3, 0.01²). Its weights are unequal."""
    parameters = {"a": (-2, 6), "b": (-3, 5), "twice": "2 * a", "horizon": 3, "noise": 0}
    targets = {"total": {"value": 3, "se": 0.01}, "first": {"value": 2, "se": 0.5}}

    def fit(**options):
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            options = {"budget": 3000, "workers": 0, "config": {"report": False}} | options
            return calib.calibrate(line, parameters, targets, **options)

    return fit


@pytest.fixture(scope="session")
def result(fitted):
    return fitted()
