import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import calib

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def golden(model, parameters, targets, **options):
    return calib.calibrate(model, parameters, targets, strategy="golden", workers=0, **options)


def wave(params):
    return {
        f"day{day}": params["height"] * np.exp(-(((day - params["offset"]) / 12) ** 2))
        for day in range(-30, 30, 5)
    }


@settings(max_examples=25)
@given(st.integers(-30, 15))
def test_finds_any_integer_in_few_probes(offset):
    result = golden(lambda p: {"y": p["k"]}, {"k": range(-30, 16)}, {"y": offset + 0.2})
    assert result.best["k"] == offset
    assert result.summary["metrics"]["probes"] <= 13
    assert result.summary["converged"]


@pytest.mark.parametrize(
    ("prior", "truth"),
    [(stats.norm(), 40.0), (stats.expon(), 25.0), ({"low": 1e-15, "high": 1, "log": True}, 1e-12)],
)
def test_a_real_far_out_in_its_prior(prior, truth):
    result = golden(lambda p: {"y": p["x"] / truth}, {"x": prior}, {"y": 1})
    assert result.best["x"] == pytest.approx(truth, rel=1e-6, abs=0)


def test_refits_the_others_and_draws_the_profile(tmp_path):
    result = golden(
        wave,
        {"offset": range(-30, 16), "height": (0, 10)},
        wave({"offset": -7, "height": 3}),
        parameter="offset",
        refit={"name": "lbfgsb", "starts": 2},
        out=tmp_path / "out",
    )
    assert result.best == pytest.approx({"offset": -7, "height": 3})
    assert (tmp_path / "out" / "plots" / "loss_by_offset.png").exists()
    observed = np.array(list(wave({"offset": -7, "height": 3}).values()))
    for offset, loss in pd.read_csv(tmp_path / "out" / "probes.csv").to_numpy():
        shape = np.array(list(wave({"offset": offset, "height": 1}).values()))
        projected = shape * (shape @ observed) / (shape @ shape)
        assert loss == pytest.approx(np.linalg.norm(observed - projected), abs=1e-5)


def test_a_scan_finds_a_narrow_minimum():
    def model(params):
        return {"y": 0 if params["k"] == -22 else 1 + abs(params["k"] - 5)}

    assert golden(model, {"k": range(-30, 16)}, {"y": 0}).best["k"] == 5
    assert golden(model, {"k": range(-30, 16)}, {"y": 0}, scan=True).best["k"] == -22


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "set strategy.parameter"),
        ({"parameter": "ofset"}, "offset"),
        ({"parameter": "height", "scan": True}, "needs an integer"),
        ({"parameter": "offset", "refit": "smc"}, "'smc' cannot be used here"),
        ({"parameter": "offset", "refit": {"name": "cg", "start": 2}}, "unknown key 'start'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(calib.InputError, match=message):
        golden(wave, {"offset": range(9), "height": (0, 10)}, {"day0": 1}, **options)
