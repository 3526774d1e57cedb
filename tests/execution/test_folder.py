"""The lifecycle that a study and a prediction share."""

import errno
import json
from contextlib import suppress
from pathlib import Path

import pandas as pd
import pytest

import calib
from calib.errors import InputError
from calib.execution import folder as folders
from calib.execution.folder import RunFolder, Waiting, locked, require_unused
from calib.records import PREDICTION, STUDY
from calib.tracking.settings import Tracking

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("undrawn")]


@pytest.fixture
def orders(monkeypatch):
    """What the trackers were told to do, in place of starting MLflow."""
    told = []

    class Tracker:
        def __init__(self, folder, settings, notice):
            told.append("start")

        def update(self):
            told.append("update")

        def cancel(self):
            told.append("cancel")

        def finish(self):
            told.append("finish")
            return "run"

    monkeypatch.setattr(folders, "Tracker", Tracker)
    return told


def run(folder, error=None, external=False):
    with folder.claimed(require_unused):
        (folder.path / folder.record_name).write_text(json.dumps({"format_version": 1}))
        with folder.running(Tracking(), "Go on.", external=external):
            if error:
                raise error


@pytest.mark.parametrize("record", [STUDY, PREDICTION])
@pytest.mark.parametrize(
    ("error", "status", "last_order"),
    [
        (None, "finished", "finish"),
        (KeyboardInterrupt(), "interrupted", "finish"),
        (RuntimeError(), "failed", "finish"),
        (Waiting(3), "waiting", "cancel"),
    ],
)
def test_each_ending_is_recorded_and_frees_the_folder(
    tmp_path, orders, record, error, status, last_order
):
    notices = []
    folder = RunFolder(tmp_path, record, notices.append)
    with suppress(type(error)):
        run(folder, error)

    assert folder.read()["status"] == status and orders == ["start", last_order]
    assert folder.run_id == ("run" if status == "finished" else None)
    assert len(notices) == (status == "interrupted")
    with locked(tmp_path):
        pass


@pytest.mark.parametrize("existed", [True, False])
def test_a_refusal_before_any_run_leaves_the_place_as_it_was(tmp_path, orders, existed):
    out = tmp_path if existed else tmp_path / "new"
    with pytest.raises(InputError):
        run(RunFolder(out, STUDY, print), InputError())

    assert list(tmp_path.iterdir()) == [] and orders == ["start", "cancel"]


@pytest.mark.parametrize(
    ("unwritable", "said"),
    [("part-*", "Nothing could be stored"), ("fit.csv", "are kept"), ("study.json", "")],
)
def test_a_full_disk_is_told_truly_and_the_study_can_go_on(cli, monkeypatch, unwritable, said):
    def replace(scratch, path, original=Path.replace):
        if path.match(unwritable):
            raise OSError(errno.ENOSPC, "")
        return original(scratch, path)

    words = ["experiment=example_function", "strategy=lhs", "budget=20", "tracking=off", "out=a"]
    words.append("backend.workers=0")
    with monkeypatch.context() as full:
        full.setattr(Path, "replace", replace)
        done = cli(*words)

    assert done.returncode == 1 and said in done.stderr and "is saved" not in done.stderr
    assert ("resume" in done.stderr) == bool(said)
    assert cli(*(("resume", "a") if said else words)).returncode == 0


def test_mlflow_is_not_started_while_an_external_study_waits(tmp_path, orders):
    options = {"strategy": "lhs", "budget": 4, "tracking": True, "out": tmp_path}
    calib.calibrate(calib.External(), {"x": (0, 2)}, {"y": 1}, **options)
    results = pd.read_csv(tmp_path / "to_run.csv").assign(y=lambda table: table["x"])
    calib.tell(tmp_path, results[:2])
    assert orders == []

    assert calib.tell(tmp_path, results).summary["mlflow_run_id"] == "run"
    assert orders == ["start", "update", "finish"]


def test_work_that_goes_only_to_mlflow_names_no_folder_and_leaves_none(
    tmp_path, orders, monkeypatch
):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    targets = {"y": {"value": 1, "se": 0.1}}
    result = calib.calibrate(
        lambda p: {"y": p["x"]}, {"x": (0, 2)}, targets, budget=600, tracking=True, workers=0
    )
    prediction = calib.predict(result, draws=10, workers=0)

    assert result.out is prediction.out is None and list(tmp_path.iterdir()) == []
    assert str(tmp_path) not in result.summary["next_step"]
    assert (len(result.evaluations), len(prediction.draws)) == (result.summary["evaluations"], 10)
