import errno
import json
import os
import signal
import subprocess
import sys
import time

import pandas as pd
import pytest

import calib
from calib.execution.folder import locked

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

# Ten times slower in half of its space, so that a bias towards fast draws would show.
MODEL = """
import os, time
from helper import SCALE

def simulate(params, rng):
    if log := os.environ.get("CALLS"):
        with open(log, "a") as file:
            file.write("x")
        time.sleep(0.03 if params["mu"] > 1 else 0.003)
    return {"y": params["mu"] + SCALE * rng.normal()}
"""
CONFIG = """
model: {function: ../../model.py:simulate}
parameters: {mu: [-5, 5]}
targets: {y: 1}
strategy: smc
budget: 800
tracking: off
"""


@pytest.fixture
def folder(tmp_path, undrawn):
    (tmp_path / "conf" / "experiment").mkdir(parents=True)
    (tmp_path / "conf" / "experiment" / "toy.yaml").write_text(CONFIG)
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "helper.py").write_text("SCALE = 0.5")
    return tmp_path


def contents(out):
    return {
        path: path.read_bytes()
        for path in out.rglob("*")
        if path.is_file() and path.name != ".lock"
    }


def start_slowly(folder, *words):
    """A study in a process of its own, once it has stored something."""
    process = subprocess.Popen(
        [sys.executable, "-m", "calib", "experiment=toy", "out=cut", *words],
        cwd=folder,
        env={**os.environ, "CALLS": str(folder / "calls")},
        stderr=subprocess.PIPE,
        text=True,
        # A shell's background jobs ignore SIGINT, and so would their children.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while not list(folder.glob("cut/evaluations/part-*")):
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.05)
    return process


@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
@pytest.mark.slow
def test_a_killed_study_resumes_to_the_same_result(folder, cli, blow, monkeypatch):
    process = start_slowly(folder)
    assert "in use by another calib process" in cli("resume", "cut").stderr
    time.sleep(0.3)
    process.send_signal(blow)
    # The pipe closes only when the workers, which share it, have ended too.
    said = process.communicate(timeout=60)[1]
    saved = len(pd.read_parquet(folder / "cut" / "evaluations"))

    if blow != signal.SIGKILL:
        assert process.returncode == 130 and f"calib resume {folder / 'cut'}" in said
        assert "Traceback" not in said and (folder / "calls").stat().st_size - saved < 150
    assert 0 < saved < 700
    assert cli("resume", "cut").returncode == cli("experiment=toy", "out=whole").returncode == 0
    for name in ("best.csv", "fit.csv", "posterior.csv"):
        assert (folder / "cut" / name).read_text() == (folder / "whole" / name).read_text()
    pd.testing.assert_frame_equal(calib.load("cut").evaluations, calib.load("whole").evaluations)


@pytest.mark.slow
def test_results_behind_a_slow_evaluation_are_kept(tmp_path, undrawn, monkeypatch):
    monkeypatch.setattr("calib.engine.evaluator._FIRST_RESULT_SECONDS", 0)

    def model(params, rng):
        with (tmp_path / "calls").open("a") as file:
            file.write(f"{params['x']}\n")
        while params["x"] == first and not (tmp_path / "go").exists():
            time.sleep(0.02)
        return {"y": rng.random()}

    def run(function, **options):
        return calib.calibrate(
            function, {"x": (0, 1)}, {"y": 0}, strategy="lhs", budget=30, **options
        )

    whole = run(lambda params, rng: {"y": rng.random()}, workers=0).evaluations
    first = whole["x"][0]
    with pytest.raises(calib.CalibError, match="time limit"):
        run(model, workers=2, time_limit=8, out=tmp_path / "out")
    (tmp_path / "go").touch()
    resumed = calib.resume(tmp_path / "out", model)

    pd.testing.assert_frame_equal(resumed.evaluations, whole)
    # The slow one was begun twice, and each run repeated another to check its seed.
    assert len((tmp_path / "calls").read_text().split()) == 33


@pytest.mark.slow
def test_a_truncated_last_part_is_set_aside(folder, cli, monkeypatch):
    monkeypatch.setattr("calib.engine.ledger.storage._LARGE_CELLS", 1500)
    monkeypatch.setattr("calib.engine.ledger.storage._SMALL_CELLS", 1500)
    cli("experiment=toy", "out=a")
    whole = calib.load("a").evaluations
    *earlier, last = sorted(folder.glob("a/evaluations/*"))
    kept = [part.read_bytes() for part in earlier]
    last.write_bytes(last.read_bytes()[:-20])
    done = cli("resume", "a")

    assert done.returncode == 0 and "truncated" in done.stderr and last.name in done.stderr
    assert earlier and kept == [part.read_bytes() for part in earlier]
    pd.testing.assert_frame_equal(calib.load("a").evaluations, whole)

    earlier[0].write_bytes(kept[0][:50])
    stored = contents(folder / "a")
    done = cli("resume", "a", "budget=900")
    assert done.returncode == 2 and f"{earlier[0].name} is damaged" in done.stderr
    assert contents(folder / "a") == stored


@pytest.mark.slow
def test_a_full_disk_is_explained_and_harms_nothing(folder, cli, monkeypatch):
    cli("experiment=toy", "strategy=sobol", "out=a")
    stored = contents(folder / "a" / "evaluations")

    def full(table, path, **options):
        path.write_bytes(b"PAR1 and no more")
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr("pyarrow.parquet.write_table", full)
        done = cli("resume", "a", "budget=900")

    assert done.returncode == 1 and "No space left" in done.stderr and "calib resume" in done.stderr
    assert contents(folder / "a" / "evaluations") == stored
    assert cli("resume", "a").returncode == 0 and len(calib.load("a").evaluations) == 900


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("model.py", "SCALE *", "2 *", "model.py"),
        ("helper.py", "0.5", "0.6", "helper.py"),
        ("a/config.yaml", "seed: 0", "seed: 1", "config.yaml changed"),
    ],
)
def test_an_edit_is_refused_and_harms_nothing(folder, cli, file, old, new, message):
    cli("experiment=toy", "strategy=lhs", "out=a", "backend.workers=0")
    (folder / file).write_text((folder / file).read_text().replace(old, new))
    stored = contents(folder / "a")
    done = cli("resume", "a", "budget=900")

    assert done.returncode == 2 and message in done.stderr
    assert contents(folder / "a") == stored


def test_only_some_keys_may_change(folder, cli):
    cli("experiment=toy", "strategy=lhs", "out=a")

    assert "seed cannot change" in cli("resume", "a", "seed=4").stderr
    assert "not less" in cli("resume", "a", "budget=4").stderr
    with pytest.raises(calib.InputError, match=r"config changed.*targets"):
        calib.resume("a", targets={"y": 2})
    with locked(folder / "a"):
        assert cli("resume", "a").returncode == 2
    assert json.loads((folder / "a" / "study.json").read_text())["status"] == "finished"


def test_a_closure_must_come_again_and_be_the_same(folder, cli):
    def model_with(scale):
        return calib.Function(
            lambda p, rng: {"y": scale * rng.random(len(p["x"]))}, vectorized=True
        )

    calib.calibrate(
        model_with(1), {"x": (0, 1)}, {"y": 0}, strategy="sobol", budget=101, out="a", workers=0
    )

    assert "calib.resume(out, model)" in cli("resume", "a").stderr
    with pytest.raises(calib.InputError, match="the model function"):
        calib.resume("a", model_with(2))
    ledger = calib.resume("a", model_with(1), budget=300).evaluations
    assert ledger["y"].nunique() == ledger["x"].nunique() == 300
