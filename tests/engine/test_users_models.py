"""The ways in which users' functions are written, and misbehave."""

import ctypes
import os
import random
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pandas as pd
import psutil
import pytest

import calib

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def run(model, targets=None, **options):
    options = {"strategy": "lhs", "budget": 20, **options}
    return calib.calibrate(model, {"x": (0, 1)}, targets or {"y": 0.5}, **options)


def gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.slow
def test_each_kind_of_death_costs_one_evaluation_and_leaves_no_process(tmp_path):
    def model(params, rng):
        match int(params["x"] * 20):
            case 1:
                ctypes.string_at(0)
            case 2:
                os.kill(os.getpid(), signal.SIGKILL)
            case 3:
                sys.exit(4)
            case 4:
                child = subprocess.Popen(["sleep", "600"], start_new_session=True)
                (tmp_path / "child").write_text(str(child.pid))
                child.wait()
            case 5:
                return None
        print("chatter")
        return {"y": params["x"]}

    ledger = run(calib.Function(model, timeout=1), workers=2).evaluations.sort_values("x")

    causes = ["signal 11", "signal 9", "SystemExit: 4", "Timed out", "must return numbers"]
    assert all(cause in error for cause, error in zip(causes, ledger["error"][1:6], strict=True))
    assert ledger["error"].notna().sum() == 5
    assert gone(int((tmp_path / "child").read_text()))


def test_a_worker_killed_from_outside_costs_nothing(tmp_path):
    def model(params, rng):
        if params["x"] > 0.5 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return {"y": rng.random()}

    disturbed = run(model, workers=1)

    assert (tmp_path / "killed").exists()
    pd.testing.assert_frame_equal(disturbed.evaluations, run(model, workers=0).evaluations)


@pytest.mark.slow
def test_a_time_limit_abandons_a_call_that_hangs(tmp_path):
    def model(params, rng):
        if len(list(tmp_path.iterdir())) >= 3:
            time.sleep(3600)
        (tmp_path / str(params["x"])).touch()
        return {"y": params["x"]}

    summary = run(model, workers=1, time_limit=4).summary

    assert 1 <= summary["evaluations"] <= 3 and "time limit" in summary["reason"]


@pytest.mark.slow
def test_global_and_numba_generators_follow_the_evaluation():
    def model(params, rng):
        import numba

        if "draw" not in cache:
            cache["draw"] = numba.njit(lambda: (np.random.random(), random.random()))
        draws = [rng.random(), np.random.random(), random.random(), *cache["draw"]()]
        return {"y": sum(draws), "draws": draws}

    cache = {}
    one, two = (run(model, workers=workers).evaluations for workers in (1, 2))

    pd.testing.assert_frame_equal(one, two, check_exact=True)
    assert len(np.unique(one.filter(like="draws").to_numpy())) == 20 * 5


def test_running_in_process_leaves_the_global_generators_alone():
    np.random.seed(5)
    expected = np.random.RandomState(5).random_sample()
    run(lambda params: {"y": np.random.random()}, workers=0)

    assert np.random.random() == expected


def test_the_ledgers_seed_repeats_an_evaluation():
    def model(params, rng):
        return {"y": params["x"] + rng.normal()}

    for row in run(model, workers=0).evaluations.to_dict("records"):
        assert model(row, np.random.default_rng(row["seed"]))["y"] == row["y"]


def test_a_vectorised_failure_costs_one_block_for_any_worker_count():
    def model(params, rng):
        if (params["x"] > 0.999).any():
            raise ValueError("too large")
        return {"y": np.where(params["x"] < 0.01, np.nan, rng.random(len(params["x"])))}

    function = calib.Function(model, vectorized=True, block=50)
    one, two = (run(function, budget=1000, workers=workers).evaluations for workers in (0, 2))

    pd.testing.assert_frame_equal(one, two, check_exact=True)
    raised = one["error"] == "ValueError: too large"
    assert raised.sum() == 50 and raised[one["x"].idxmax()]
    assert one["error"][~raised].notna().equals(one["x"][~raised] < 0.01)
    assert not one["y"].dropna().duplicated().any()


def test_a_vectorised_function_gets_integer_arrays_and_may_return_series():
    def model(params, rng):
        assert params["n"].dtype.kind == "i" and params["label"] == "fixed"
        return {"cases": params["n"][:, None] * np.arange(3)}

    parameters = {"n": range(1, 5), "label": {"value": "fixed"}}
    result = calib.calibrate(
        calib.Function(model, vectorized=True),
        parameters,
        {"cases": [0, 3, 6]},
        strategy="grid",
        workers=0,
    )

    assert result.best == {"n": 3} and result.summary["evaluations"] == 4


def test_vectors_series_and_nested_outputs_are_named_by_element():
    days = pd.date_range("2024-01-01", periods=2)

    def model(params):
        x = params["x"]
        return {
            "y": [x],
            "by": {"sex": np.eye(2) * x},
            "cases": pd.Series([x, 2 * x], days),
            "note": "a",
        }

    targets = {"y": 0.5, "by[sex][1,1]": 0.5, "cases": pd.Series([1.0], days[1:])}
    ledger = run(model, targets, workers=0).evaluations

    assert ledger["cases[2024-01-02]"].equals(2 * ledger["x"])
    assert ledger["by[sex][1,1]"].equals(ledger["y"]) and "cases[2024-01-01]" in ledger


def test_further_outputs_reach_the_ledger_even_after_early_failures(tmp_path, monkeypatch):
    monkeypatch.setattr("calib.engine.evaluator._FLUSH_SECONDS", 0)
    monkeypatch.setattr("calib.engine.ledger.storage._SMALL_CELLS", 0)
    calls = []

    def model(params):
        calls.append(1)
        return {"y": 1 / (len(calls) > 5), "cost": 7.0, "x": 8.0, "seed": 9.0}

    ledger = run(model, workers=0, out=tmp_path).evaluations

    assert ledger[["cost", "output.x", "output.seed"]][5:].eq([7, 8, 9]).all(axis=None)
    assert ledger["cost"][:5].isna().all()


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        (lambda: 1, calib.InputError, r"must take \(params, rng\)"),
        (lambda params: [1.0, 2.0], calib.ModelError, "shape .2,. for 1 targets"),
        (
            calib.Function(lambda params: {"y": np.ones(3)}, vectorized=True),
            calib.ModelError,
            "first axis",
        ),
    ],
)
def test_a_wrong_shape_is_explained(model, error, message):
    with pytest.raises(error, match=message):
        run(model, workers=0)


def test_a_model_that_cannot_travel_is_explained():
    lock = threading.Lock()

    with pytest.raises(calib.InputError, match=r"cannot be sent.*workers=0"):
        run(lambda params: {"y": float(lock.locked())})


@pytest.mark.slow
def test_a_script_without_a_main_guard_works_and_writes_nothing(tmp_path):
    (tmp_path / "script.py").write_text(
        "import calib\n"
        "print('started')\n"
        "scale = 2\n"
        "result = calib.calibrate(lambda p, rng: {'y': scale * p['x']}, {'x': (0, 1)}, {'y': 1},"
        " strategy='grid', budget=11)\n"
        "print(result.best)\n"
    )
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True
    )

    assert done.stdout.splitlines() == ["started", "{'x': 0.5}"], done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["script.py"]


@pytest.mark.slow
def test_generators_that_the_model_holds_follow_the_evaluation():
    from random import gauss

    from numpy.random import normal
    from scipy import stats

    frozen, own, legacy = stats.norm(), np.random.default_rng(0), np.random.RandomState(0).rand

    def model(params, gen=None):
        draws = [normal(), gauss(0, 1), frozen.rvs(), stats.norm.rvs(), own.random(), legacy()]
        return {"y": np.random.default_rng(gen).random(), "draws": draws}

    one, two = (run(model, workers=workers).evaluations for workers in (0, 2))

    pd.testing.assert_frame_equal(one, two, check_exact=True)
    assert len(np.unique(one.filter(like="draws").to_numpy())) == 20 * 6


def test_an_error_that_is_no_exception_costs_one_evaluation():
    def model(params):
        if params["x"] < 0.1:
            raise GeneratorExit if params["x"] < 0.05 else KeyboardInterrupt
        return {"y": 0}

    assert run(model, workers=1).summary["failed"] == 2


def test_data_may_lie_beside_the_models_folder(tmp_path):
    (tmp_path / "src").mkdir()
    (tmp_path / "src" / "model.py").write_text("def f(params): return float(open('k.txt').read())")
    (tmp_path / "k.txt").write_text("2")
    model = calib.Function(f"{tmp_path}/src/model.py:f", folder=tmp_path, files=["k.txt"])

    assert set(run(model).evaluations["y"]) == {2}
    assert set(model.load(0).model.files) == {"src/model.py", "k.txt"}
