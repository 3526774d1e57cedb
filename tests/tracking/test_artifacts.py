from pathlib import Path
from types import SimpleNamespace

from calib.tracking.runs import FolderLog


def test_remembered_steps_are_left_out_of_a_runs_artifacts(tmp_path):
    kept = {"best.csv", "evaluations/a", "fit/best.csv", "fit/evaluations/a", "first/best.csv"}
    for name in (*kept, "_memo/step.npz", "fit/_memo/step.npz"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    logged = set()

    def log_artifact(run, file, within):
        logged.add(Path(within or "", Path(file).name).as_posix())

    def log_artifacts(run, folder, within):
        files = (each for each in Path(folder).rglob("*") if each.is_file())
        logged.update(Path(within, each.relative_to(folder)).as_posix() for each in files)

    log = object.__new__(FolderLog)
    client = SimpleNamespace(log_artifact=log_artifact, log_artifacts=log_artifacts)
    vars(log).update(_folder=tmp_path, _run="run", _client=client)
    log._log_files()

    assert logged == kept
