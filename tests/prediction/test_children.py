"""Predictions that add a group, lengthen a walk or change a hyperparameter."""

import numpy as np
import pytest

import calib
from calib.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

PARAMETERS = {
    "m": "norm(0, 1)",
    "s": "halfnorm()",
    "r": {"prior": "norm(m, s)", "index": ["a", "b"]},
    "rate": "exp(r)",
    "step": (0.1, 0.5),
    "w": {"prior": "norm(m, 1)", "size": 3, "walk": "step"},
}


def simulate(params):
    return {"y": params["r"]["a"], "groups": len(params["rate"]), "weeks": len(params["w"])}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    out = tmp_path_factory.mktemp("pooled") / "study"
    settings = {"strategy": "rejection", "budget": 600, "workers": 0, "out": out, "seed": 1}
    return calib.calibrate(simulate, PARAMETERS, {"y": 1.0}, **settings)


def predicted(study, **settings):
    return calib.predict(study, simulate, workers=0, **{"draws": 50} | settings)


@pytest.mark.parametrize("whole", [False, True])
def test_new_groups_and_steps_are_drawn_given_each_calibrated_set(study, whole):
    longer = {"r": {"index": ["a", "new", "b"]}, "w": {"size": 5}}
    if whole:
        longer = {name: PARAMETERS[name] | each for name, each in longer.items()}
    x = predicted(study.out if whole else study, parameters=longer, draws=800).draws
    assert (x["groups"] == 3).all() and (x["weeks"] == 5).all()
    assert np.isin(x["r[b]"].round(9), study.posterior["r[b]"].round(9)).all()
    assert x["rate[new]"].to_numpy() == pytest.approx(np.exp(x["r[new]"]))
    steps = np.diff(x[["w[2]", "w[3]", "w[4]"]].to_numpy().T, axis=0) / x["step"].to_numpy()
    scores = np.array([(x["r[new]"] - x["m"]) / x["s"], *steps])
    assert scores.mean(axis=1) == pytest.approx([0, 0, 0], abs=0.12)
    assert np.cov(scores) == pytest.approx(np.eye(3), abs=0.15)


def test_children_keep_their_quantiles_when_a_scenario_changes_a_parent(study):
    scenarios = {
        "usual": {},
        "lower": {"m": "m - 1", "r[b]": 7},
        "alike": {"s": 0},
        "calm": {"step": "step / 2"},
        "week": {"w[1]": 9},
    }
    table = predicted(study, scenarios=scenarios).draws
    x = {
        name: {key: part[key].to_numpy() for key in part}
        for name, part in table.groupby("scenario")
    }
    usual = x["usual"]
    assert x["lower"]["y"] == pytest.approx(usual["y"] - 1)
    assert x["lower"]["w[2]"] == pytest.approx(usual["w[2]"] - 1)
    assert (x["lower"]["r[b]"] == 7).all()
    assert x["alike"]["rate[b]"] == pytest.approx(np.exp(usual["m"]))
    assert x["calm"]["w[2]"] == pytest.approx((usual["w[0]"] + usual["w[2]"]) / 2)
    assert (x["week"]["w[2]"] == usual["w[2]"]).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"scenarios": {"x": {"s": -1}}}, "cannot follow"),
        ({"scenarios": {"x": {"step": 1, "w[1]": 0}}}, "sets both"),
        ({"parameters": {"w": {"index": [0, 9, 1, 2]}}}, "only at its end"),
        ({"parameters": {"r": {"prior": "norm(m, 2)", "index": [*"abc"]}}}, "was calibrated"),
        ({"parameters": {"r": {"index": ["a", "c"]}}}, "which was fitted"),
    ],
)
def test_what_cannot_follow_from_the_posterior_is_refused(study, settings, message):
    with pytest.raises(InputError, match=message):
        predicted(study, **settings)
