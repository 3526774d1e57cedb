"""Evaluations that are means of several runs."""

import numpy as np
import pytest

from calib.inference.averaging import AveragingSearch


def test_each_evaluation_is_a_mean_and_costs_all_its_runs(search_of):
    def model(params, rng):
        return {"y": params["x"] + rng.standard_normal()}

    outer = search_of(model, {"x": (0, 1)}, {"y": 0.5}, budget=4000)
    search = AveragingSearch(outer, 16)
    found = search.evaluate(np.full((300, 1), 0.5))

    assert (len(found), search.used, search.remaining) == (250, 250, 0)
    assert found.outputs.std() == pytest.approx(0.25, rel=0.15)
    assert found.distances == pytest.approx(np.abs(found.outputs[:, 0] - 0.5))


def test_a_mean_fails_as_often_as_one_run_does(search_of):
    def model(params, rng):
        return {"y": np.nan if rng.random() < 0.2 else 1.0}

    search = AveragingSearch(search_of(model, {"x": (0, 1)}, {"y": 0.5}, budget=4000), 8)
    found = search.evaluate(np.full((500, 1), 0.5))

    assert found.succeeded.mean() == pytest.approx(0.8, abs=0.06)
    assert (found.outputs[found.succeeded] == 1).all()
