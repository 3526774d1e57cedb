"""A resume notices a changed model, even one whose noise no seed controls."""

import os

import numpy as np
import pytest

import calib

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("undrawn")]


def unseeded(params):
    # No hash sees the environment.
    offset = float(os.environ["CALIB_TEST_OFFSET"])
    return {"y": params["x"] + offset + np.random.default_rng().normal()}


def test_unseeded_noise_is_no_change_but_a_shift_beyond_it_is(monkeypatch, tmp_path):
    monkeypatch.setenv("CALIB_TEST_OFFSET", "0")
    options = {"strategy": "random", "budget": 30, "workers": 0, "out": tmp_path / "out"}
    calib.calibrate(unseeded, {"x": (0, 1)}, {"y": 0.5}, **options)

    assert len(calib.resume(tmp_path / "out", unseeded, budget=40).evaluations) == 40
    monkeypatch.setenv("CALIB_TEST_OFFSET", "1000")
    with pytest.raises(calib.InputError, match="y was"):
        calib.resume(tmp_path / "out", unseeded, budget=50)
