"""Python's many ways to pass a model and its data, each of which could silently mislead."""

import collections
import dataclasses
import functools
import sys

import numpy as np
import pandas as pd
import pytest

import calib

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("undrawn")]


def run(model, parameters=None, targets=None, **options):
    options = {"strategy": "grid", "budget": 9, "workers": 0, **options}
    parameters = {"x": (0, 8)} if parameters is None else parameters
    return calib.calibrate(model, parameters, targets or {"y": 6}, **options)


@pytest.fixture
def mine(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(
        "SCALE = 1\ndef simulate(params, shift=0):\n    return {'y': SCALE * params['x'] + shift}"
    )
    monkeypatch.syspath_prepend(tmp_path)
    yield __import__("mine")
    del sys.modules["mine"]


def test_workers_see_a_module_as_the_script_left_it(mine):
    mine.SCALE = 2

    assert run(functools.partial(mine.simulate, shift=2), workers=1).best == {"x": 2}


def test_the_command_line_resumes_an_importable_function_unless_its_module_was_changed(mine, cli):
    run(mine.simulate, strategy="sobol", out="same")
    mine.SCALE = 2
    run(mine.simulate, strategy="sobol", out="changed")

    assert cli("resume", "same", "budget=20").returncode == 0
    assert "the model function" in cli("resume", "changed", "budget=20").stderr


Named = collections.namedtuple("Named", "other y")
Record = dataclasses.make_dataclass("Record", ["other", "y"])


@pytest.mark.parametrize(
    "model",
    [
        lambda params: Named(0, params["x"]),
        lambda params: Record(0, params["x"]),
        lambda params: np.array((0, params["x"]), [("other", float), ("y", float)]),
        lambda params, intervention=False: {"y": params["x"] + bool(intervention), "other": 0},
        lambda params, *, rng: {"y": params["x"], "other": rng.integers(1)},
        lambda params, seed: {"y": params["x"], "other": seed - int(seed)},
        functools.partial(lambda params, data, rng: [params["x"], data], data=0),
    ],
)
def test_results_and_arguments_go_by_name(model):
    result = run(model, targets={"y": 6, "other": 0})

    assert (result.best, result.summary["best_distance"]) == ({"x": 6}, 0)


def test_a_bare_array_keeps_its_order_when_only_some_targets_are_fitted():
    model = calib.Function(lambda values: values * [1, 2], matrix=True)

    assert run(model, targets={"a": 1, "b": 6}, config={"fit": "b"}).best == {"x": 3}


def test_a_model_cannot_change_a_fixed_value_for_later_calls():
    def model(params):
        params["start"][0] -= 1
        params["table"]["rows"] += 1
        return {"y": params["start"][0] + params["table"]["rows"].sum()}

    fixed = {"start": {"value": [10, 1]}, "table": {"value": {"rows": np.zeros(2)}}}
    result = run(model, {"x": (0, 1), **fixed}, budget=12)

    assert set(result.evaluations["y"]) == {11} and "same distance" in result.summary["warnings"][0]


def test_a_sum_over_the_wrong_axis_and_a_masked_value_are_failures():
    masked = run(lambda params: {"y": np.ma.masked_less([params["x"]], 3)})

    assert masked.summary["failed"] == 3
    with pytest.raises(calib.ModelError, match="first axis"):
        run(calib.Function(lambda params: {"y": params["x"].sum()}, vectorized=True))


def test_labelled_details_of_targets_are_matched_by_label():
    def distance(details, kind):
        targets = {"c": {"value": {"m": 0, "f": 0}, **details}}
        return run(lambda params: {"c": {"m": 1, "f": 0}}, targets=targets, distance=kind).summary[
            "best_distance"
        ]

    covariance = pd.DataFrame(np.diag([100, 4]), ["c[f]", "c[m]"], ["c[f]", "c[m]"])

    assert distance({"se": pd.Series({"f": 100, "m": 2})}, "standard_error") == 0.5
    assert distance({}, {"name": "mahalanobis", "covariance": covariance}) == 0.5
    with pytest.raises(calib.InputError, match=r"y\[f\]: expected numbers"):
        run(print, targets={"y": {"m": 1, "f": "1,200"}})


@pytest.mark.parametrize(
    "parameters",
    [
        pd.DataFrame({"name": ["x"], "low": [0], "high": [8]}),
        {"x": np.array([0, 8])},
        {"x": range(0, 10, 2)},
    ],
)
def test_ranges_come_in_many_forms(parameters):
    assert run(lambda params: {"y": params["x"]}, parameters, constraints=None).best == {"x": 6}


class Scaled:
    def __init__(self, scale):
        self.settings = {"scale": pd.Series([scale])}

    def __call__(self, params):
        return {"y": sum(params["x"] * each for each in self.settings["scale"])}


def test_a_resume_notices_changed_data_wherever_it_is_held(tmp_path):
    def distance_by(power):
        return lambda simulated, observed: abs(simulated["y"] - observed["y"]) ** power

    def given(scale=1, power=1, fixed=1):
        parameters = {"x": (0, 10), "data": {"value": np.array([fixed])}}
        return {"model": Scaled(scale), "parameters": parameters, "distance": distance_by(power)}

    run(**given(), strategy="sobol", out=tmp_path / "a")
    run(**given(power=2), strategy="sobol", out=tmp_path / "b")
    for change, message in (
        ({"scale": 2}, "model function"),
        ({"power": 2}, "distance function"),
        ({"fixed": 2}, "parameters"),
    ):
        with pytest.raises(calib.InputError, match=message):
            calib.resume(tmp_path / "a", budget=20, **given(**change))
    with pytest.raises(calib.InputError, match="Pass the parameters again"):
        calib.resume(tmp_path / "a", Scaled(1), distance=distance_by(1))
    with pytest.raises(calib.InputError, match="cannot be ranked"):
        calib.compare(tmp_path)
    assert len(calib.resume(tmp_path / "a", budget=20, **given()).evaluations) == 20
