"""A setting that is given twice or misspelt, and a prior whose numbers are in R's order."""

import io
import json
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import calib
from calib.cli.compose import apply, parse_overrides
from calib.cli.loading import Origins, load_file
from calib.config.arguments import with_config
from calib.config.parameters.distributions import parse_distribution
from calib.config.planner import make_plan
from calib.documents import parse_json

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("undrawn")]


def double(params):
    return {"y": 2 * params["β"]}


def fit(**options):
    options = {"strategy": "lhs", "budget": 5, "workers": 0} | options
    return calib.calibrate(double, {"β": (0, 1)}, {"y": 1}, **options)


def notices(prior):
    given = {"model": double, "parameters": {"β": prior}, "targets": {"y": 1}, "strategy": "lhs"}
    return make_plan(given).notices


@pytest.mark.parametrize(
    ("key", "options"),
    [
        ("seed", {"seed": 3, "config": {"seed": 4}}),
        ("strategy", {"config": {"strategy": "sobol"}}),
        ("strategy", {"keep": 3, "config": {"strategy": {"name": "lhs", "keep": 4}}}),
        ("strategy", {"name": "sobol"}),
        ("parameters", {"config": {"parameters": {"other": (0, 1)}}}),
        ("targets", {"config": {"targets": pd.DataFrame({"name": ["y"], "value": [2]})}}),
        ("tracking", {"tracking": True, "config": {"tracking": "off"}}),
        ("workers", {"backend": {"workers": 2}}),
        ("workers", {"config": {"backend": {"workers": 2}}}),
    ],
)
def test_a_setting_with_two_values_is_refused(key, options):
    with pytest.raises(calib.InputError, match=f"{key} is given twice"):
        fit(**options)


@pytest.mark.parametrize(
    ("short", "full"),
    [
        (7, 7),
        ("smc", {"name": "smc", "samples": 200}),
        (double, {"function": double, "noisy": False}),
        ({"a": (0, 1)}, {"a": [0, 1], "b": 2}),
        ("day", ["day"]),
        (True, {"uri": "sqlite:///runs.db"}),
    ],
)
def test_the_fuller_of_two_forms_that_agree_is_taken(short, full):
    assert with_config({"key": short}, {"key": full})["key"] == full
    assert with_config({"key": full}, {"key": short})["key"] == full


def test_config_replaces_a_default_but_no_argument_of_a_prediction():
    result = fit(config={"seed": 9, "backend": "local"})
    assert result.summary["seed"] == 9
    with pytest.raises(calib.InputError, match="draws is given twice"):
        calib.predict(result, draws=5, config={"draws": 6})


def test_a_misspelt_key_of_the_config_is_named():
    with pytest.raises(calib.InputError, match="'stages'"):
        fit(stagse=[])


@pytest.mark.parametrize(
    ("entry", "meant"),
    [({"values": [1, 2], "se": 1}, "value"), ({"low": 1, "hihg": 2}, "high")],
)
def test_a_misspelt_key_of_a_target_is_not_taken_for_a_label(entry, meant):
    with pytest.raises(calib.InputError, match=f"Did you mean '{meant}'"):
        calib.calibrate(double, {"β": (0, 1)}, {"y": entry})


def test_a_key_that_is_typed_twice_keeps_its_last_value_with_a_warning(caplog):
    config = {"strategy": {"name": "lhs"}}
    apply(config, parse_overrides(["keep=31", "seed=1", "strategy.keep=32", "seed=1"]), Origins())
    assert config["strategy"]["keep"] == 32
    assert [each.split()[0] for each in caplog.messages] == ["strategy.keep"]


@pytest.mark.parametrize("name", ["s.yaml", "s.json"])
def test_a_config_file_may_write_a_target_with_an_exponent(name, tmp_path):
    study = {"model": {"external": True}, "parameters": {"a": [0, 1]}, "strategy": "lhs"}
    targets = {"y": {"value": [1e-5, 2], "se": 1e-6}, "z": 3e-7}
    (tmp_path / name).write_text(json.dumps(study | {"targets": targets}))
    read = make_plan(load_file(tmp_path / name)).main.targets
    assert read.values.tolist() == [1e-5, 2, 3e-7] and read.se[0] == 1e-6


def test_a_prior_may_be_pasted_from_a_paper():
    assert parse_distribution("norm(\N{MINUS SIGN}2,\N{NO-BREAK SPACE}3)").mean() == -2


def test_json_may_not_give_a_key_two_values():
    assert parse_json('{"a": 1, "a": 1}', "x.json") == {"a": 1}
    with pytest.raises(calib.InputError, match="duplicate key b"):
        parse_json('{"a": {"b": 1, "b": 2}}', "x.json")


@pytest.mark.parametrize(
    ("prior", "mean_in_r"),
    [
        ("gamma(3, 6)", 0.5),
        (stats.gamma(3, 6), 0.5),
        ("expon(0.25)", 4),
        ("uniform(0.1, 0.7)", 0.4),
        ("lognorm(1.5, 0.4)", np.exp(1.58)),
        ("weibull_min(1, 8)", 8),
        ("invgamma(3, 4)", 2),
        ("halfnorm(2)", 2 * np.sqrt(2 / np.pi)),
    ],
)
def test_numbers_in_r_s_order_draw_a_warning_whose_remedy_gives_r_s_mean(prior, mean_in_r):
    (notice,) = notices({"prior": prior})
    remedy = notice.partition("write ")[2].partition("). ")[0] + ")"
    assert parse_distribution(remedy).mean() == pytest.approx(mean_in_r)
    assert not notices({"prior": remedy})


@pytest.mark.parametrize(
    "prior",
    [
        ["gamma(2, 4)", "gamma(3, 4)"],
        "gamma([2, 3], 4)",
        "triang(0, 10, 4)",
        "truncnorm(0, 9, 3, 2)",
    ],
)
def test_a_vector_or_a_bounded_family_in_r_s_order_draws_one_warning(prior):
    assert len(notices({"prior": prior})) == 1


@pytest.mark.parametrize(
    "prior",
    [
        *("norm(1, 2)", "t(3, 1)", "beta(2, 3)", "uniform(0, 4)", "uniform(5, 1)", "poisson(3)"),
        *("gamma(2, loc=4)", "gamma(2, 0, 4)", "gamma(2, 1, scale=4)", "triang(0.5, 0, 2)"),
    ],
)
def test_numbers_that_can_mean_only_one_thing_draw_none(prior):
    assert not notices({"prior": prior})


def test_numbers_without_names_keep_scipy_s_meaning():
    assert parse_distribution("gamma(2, 4)").support()[0] == 4
    with pytest.raises(calib.InputError, match=r"meanlog=-2, sdlog=0\.5"):
        notices({"prior": "lognorm(-2, 0.5)"})


@pytest.mark.parametrize(
    "prior", ["gamma(2, rate=1, scale=2)", "gamma(2, scale=1, scale=2)", "expon(rate=0)"]
)
def test_a_prior_with_two_scales_or_none_is_refused(prior):
    with warnings.catch_warnings(action="error"), pytest.raises(calib.InputError):
        parse_distribution(prior)


def test_a_western_code_page_gets_escapes_for_greek_names(cli, tmp_path, monkeypatch):
    (tmp_path / "m.py").write_text("def f(p):\n    return {'y': p['β']}\n", encoding="utf-8")
    study = "model: m.py:f\nparameters: {β: [0, 1]}\ntargets: {y: 0.5}\nstrategy: lhs\nbudget: 4\n"
    (tmp_path / "s.yaml").write_text(study, encoding="utf-8")

    def printed(action):
        stream = io.TextIOWrapper(io.BytesIO(), encoding="cp1252", write_through=True)
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", stream)
            action()
        return stream.buffer.getvalue()

    (tmp_path / "again.yaml").write_bytes(printed(lambda: cli("--config", "s.yaml", "--cfg")))
    words = "--config", "again.yaml", "tracking=off", "backend.workers=0", "out=run"
    assert rb"\u03b2" in printed(lambda: cli(*words))
    assert rb"\u03b2" in printed(lambda: print(calib.load("run")))
    assert list(calib.load("run").best) == ["β"]
