"""A prediction is stored, resumed and run like a study, and leaves its study alone."""

import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import calib
from calib.report.page import republish

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("undrawn")]

SCENARIOS = {"usual": {}, "less": {"a": "0.9 * a"}}
NOISY = {"scenarios": SCENARIOS, "parameters": {"noise": 1}, "draws": 40, "repeats": 2}


def contents(folder):
    return {each: each.read_bytes() for each in Path(folder).rglob("*") if each.is_file()}


def assert_same(one, other):
    for name in ("draws", "summary", "differences", "drivers"):
        pd.testing.assert_frame_equal(getattr(one, name), getattr(other, name), check_dtype=False)


@pytest.mark.slow
def test_workers_folders_and_the_size_of_parts_change_nothing(
    fitted, result, tmp_path, monkeypatch
):
    plain = calib.predict(result, **NOISY)
    fitted(out=tmp_path / "study")
    monkeypatch.setattr("calib.prediction.runs._RUNS_AT_ONCE", 7)
    monkeypatch.setattr("calib.engine.ledger.storage._SMALL_CELLS", 1)
    monkeypatch.setattr("calib.engine.ledger.storage._LARGE_CELLS", 1)
    other = calib.predict(tmp_path / "study", **NOISY, workers=2, out=tmp_path / "p")

    assert len([*tmp_path.glob("p/scenarios/1_usual/evaluations/*")]) > 5
    assert_same(plain, other)
    assert_same(plain, calib.load(tmp_path / "p"))
    assert not plain.draws.equals(calib.predict(result, **NOISY, seed=1).draws)


def test_an_interrupted_prediction_goes_on_and_another_is_refused(fitted, tmp_path, monkeypatch):
    study, out, calls = fitted(budget=700, out=tmp_path / "study"), tmp_path / "p", []

    def model(params, rng):
        if len(calls) == int(os.environ["STOP_AT"]):
            raise KeyboardInterrupt
        calls.append(params)
        return {"y": params["a"] + rng.normal()}

    monkeypatch.setenv("STOP_AT", "-1")
    whole = calib.predict(study, model, **NOISY)
    calls.clear()
    monkeypatch.setenv("STOP_AT", "120")
    with pytest.raises(KeyboardInterrupt):
        calib.predict(study, model, **NOISY, out=out)
    with pytest.raises(calib.InputError, match="has not finished"):
        calib.load(out)
    calls.clear()
    monkeypatch.setenv("STOP_AT", "-1")

    assert_same(calib.resume(out, model), whole)
    assert 40 <= len(calls) <= 80
    calls.clear()
    before = contents(out)
    for change, key in (({"seed": 5}, "seed"), ({"parameters": {"noise": 2}}, "parameters")):
        with pytest.raises(calib.InputError, match=f"differs in .*{key}"):
            calib.predict(study, model, **NOISY | change, out=out)
    with pytest.raises(calib.InputError, match="is not empty"):
        calib.predict(study, model, out=tmp_path / "study")
    assert contents(out) == before and not calls


@pytest.mark.slow
def test_the_command_leaves_the_study_as_it_was(cli):
    Path("m.py").write_text(
        "def f(p):\n    return {'y': p['a'], 'cost': p['a'] * p['k'], 'effect': p['k'] ** 0.5}"
    )
    Path("conf/experiment").mkdir(parents=True)
    config = (
        "model: ../../m.py:f\nparameters: {a: [0, 5], k: 1}\ntargets: {y: {value: 2, se: 0.1}}\n"
    )
    Path("conf/experiment/mine.yaml").write_text(config)
    assert not cli(
        "experiment=mine", "budget=500", "tracking=off", "backend.workers=0", "out=a"
    ).returncode
    before, name = contents("a"), "=<b>1</b>"
    scenarios = f'predict: {{draws: 50, scenarios: {{usual: {{}}, "{name}": {{k: 4}}}}}}'
    Path("conf/experiment/mine.yaml").write_text(config + scenarios)
    first, again, other = cli("predict", "a"), cli("predict", "a"), cli("predict", "a", "draws=60")
    republish(Path("a/prediction"))

    assert first.returncode == again.returncode == other.returncode == 0, first.stderr
    assert first.stdout == again.stdout and "a/prediction_2" in other.stdout
    assert before.items() <= contents("a").items()
    assert calib.load("a/prediction").cost_effectiveness["icer"][1] == pytest.approx(6, rel=0.03)
    assert "<b>" not in Path("a/prediction/report.html").read_text()
    assert Path("a/prediction/costs.csv").read_text().startswith(f"usual,'{name}\n")
    assert {"cost_effectiveness", "differences", "drivers"} <= {
        e.stem for e in Path("a/prediction/plots").iterdir()
    }
    shutil.move("a", "b")
    assert (
        not cli("resume", "b/prediction").returncode
        and not cli("resume", "b", "budget=600").returncode
    )
    Path("m.py").write_text(Path("m.py").read_text() + "\n")
    assert "m.py changed after the calibration" in cli("predict", "b").stdout
    assert cli("predict", "b", "drwas=3").returncode == 2


def test_a_folder_needs_only_the_model_of_what_lived_in_a_script(tmp_path):
    class Own(stats.rv_continuous):
        def _cdf(self, x):
            return x**2

        def _ppf(self, q):
            return q**0.5

    def model(params):
        return {"y": params["a"] + params["table"]["v"].sum()}

    given = {"table": {"value": pd.DataFrame({"v": [1, 2]})}}
    result = calib.calibrate(
        model,
        {"a": Own(a=0, b=1)(), **given},
        {"y": 3.5},
        likelihood=lambda simulated, observed, params: -((simulated["y"] - observed["y"]) ** 2),
        strategy="bayes",
        budget=200,
        workers=0,
        out=tmp_path,
    )

    with pytest.raises(calib.InputError, match=r"calib\.predict\(out, model\)"):
        calib.predict(tmp_path)
    with pytest.raises(calib.InputError, match="table held a Python object"):
        calib.predict(tmp_path, model)
    draws = calib.predict(tmp_path, model, parameters=given, draws=20).draws
    assert draws["a"].isin(result.posterior["a"]).all() and np.allclose(draws["y"], draws["a"] + 3)
    pd.testing.assert_frame_equal(calib.predict(result, draws=20).draws, draws)


def test_later_stages_count_too():
    stages = [
        {"name": "one", "main": True, "free": ["a"], "fit": ["x"]},
        {"name": "two", "free": ["b"], "fit": ["y"], "strategy": "least_squares"},
    ]
    targets = {name: {"value": value, "se": 0.1} for name, value in (("x", 1), ("y", 4), ("z", 5))}
    result = calib.calibrate(
        lambda params: {"x": params["a"], "y": params["b"], "z": params["a"] + params["b"]},
        {"a": (0, 5), "b": (0, 5)},
        targets,
        budget=1000,
        workers=0,
        config={"stages": stages},
    )
    prediction = calib.predict(result, draws=200)

    assert prediction.summary["mean"].tolist() == pytest.approx([1, 4, 5], abs=0.03)
    assert prediction.validation["name"].tolist() == result.validation["name"].tolist() == ["z"]


def test_an_external_model_is_told_one_scenario_at_a_time(fitted, tmp_path):
    result, tmp_path = fitted(budget=700, out=tmp_path / "study"), tmp_path / "p"
    options = {"scenarios": SCENARIOS, "draws": 12}
    prediction, rounds = calib.predict(result, calib.External(), **options, out=tmp_path), 0
    while prediction.report.get("waiting"):
        asked = pd.read_csv(tmp_path / "to_run.csv", dtype=str).map(float)
        told = asked[["evaluation"]].astype(int).assign(y=3 * asked["a"])
        assert calib.tell(tmp_path, told[:5]).report["waiting"] == 7
        prediction, rounds = calib.tell(tmp_path, told[5:]), rounds + 1

    assert rounds == 2 and not (tmp_path / "to_run.csv").exists()
    assert_same(prediction, calib.predict(result, lambda params: {"y": 3 * params["a"]}, **options))


def test_what_history_matching_left_is_said_to_be_no_posterior(fitted):
    prediction = calib.predict(fitted(strategy="history_matching", budget=20), draws=200)

    assert "no posterior" in " ".join(prediction.report["warnings"])
    assert prediction.draws["a"].agg(["min", "max"]).tolist() == pytest.approx([0.5, 3.5], abs=0.2)
