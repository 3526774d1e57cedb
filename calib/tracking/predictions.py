"""Logs a prediction's folder as a child of its study's MLflow run."""

from contextlib import suppress

import pandas as pd

from calib.files import read_json, write_json
from calib.tracking import content
from calib.tracking.runs import RunLog
from calib.tracking.store import MlflowException
from calib.tracking.tracker import PREDICTION


class PredictionLog(RunLog):
    _record = PREDICTION

    def update(self) -> None:
        """A prediction has no figures until it ends."""

    def _new_run(self) -> str:
        record, tags = read_json(self._folder / PREDICTION), {}
        # The study may be in another store, or in none.
        with suppress(MlflowException):
            parent = record["parent"] and self._client.get_run(record["parent"]).info
            if parent and parent.lifecycle_stage == "active":
                self._experiment, tags = parent.experiment_id, {"mlflow.parentRunId": parent.run_id}
        started = int(record["started"] * 1000)
        run = self._client.create_run(self._experiment, started, tags, "prediction")
        return self._store.link(self._folder, run.info)

    def _describe(self) -> None:
        held = self._client.get_run(self._run).data.params
        given = content.parameters({"predict": self._config["predict"]})
        tags = {
            "calib.kind": "prediction",
            "calib.out": str(self._folder),
            "mlflow.source.name": "calib",
        }
        self._log(self._run, {name: given[name] for name in given if name not in held}, tags)

    def _log_result(self) -> None:
        record = read_json(self._folder / PREDICTION)
        record["report"]["mlflow_run_id"] = self._run
        write_json(self._folder / PREDICTION, record)
        figures = record["report"]["metrics"].items()
        metrics = [(content.key(name), 0, value) for name, value in figures if value is not None]
        warnings = content.text(" ".join(record["report"]["warnings"]))
        self._log(self._run, tags={"calib.warnings": warnings}, metrics=metrics)
        files = (
            self._folder / "_tables" / f"{name}.parquet" for name in ("summary", "differences")
        )
        self._log_tables({file.stem: pd.read_parquet(file) for file in files})
