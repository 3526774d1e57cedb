"""Logs an output folder as an MLflow run, with child runs for stages, trials and best sets."""

import json
import math
import tempfile
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from calib.errors import InputError, suggest
from calib.files import read_json, write_json
from calib.records import PREDICTION, logged_at
from calib.tables import read_table
from calib.tracking import content
from calib.tracking.settings import database_file
from calib.tracking.store import (
    Dataset,
    DatasetInput,
    InputTag,
    Metric,
    MlflowException,
    Param,
    RunTag,
    Store,
)

_CORE = ("best_distance", "evaluations", "failed", "converged", "search_seconds")
_BEST_SETS = 3
_MOST_TRIALS = 200
_STATUS = {"finished": "FINISHED", "failed": "FAILED"}


class RunLog:
    """Logging a folder again adds what is new to the same run."""

    _record = "study.json"

    def __init__(self, folder: Path, uri: str) -> None:
        self._folder, self._store = folder, Store(uri)
        self._client = self._store.client
        self._config = yaml.safe_load((folder / "config.yaml").read_bytes())
        self._logged: dict[tuple[str, str], int] = {}
        with self._store.writing():
            self._experiment = self._store.experiment(self._config["experiment"])
            self._run = self._earlier_run() or self._new_run()
            self._describe()

    def update(self) -> None:
        """Log the progress of a search that is under way."""
        main = _main_stage(self._config["stages"])
        with self._store.writing():
            self._log_series(self._run, self._folder / main)

    def close(self, killed: bool) -> str:
        status = "interrupted" if killed else read_json(self._folder / self._record)["status"]
        with self._store.writing():
            if status == "finished":
                self._log_result()
            if not killed:
                self._log_files()
        if status != "finished":
            self.update()
        with self._store.writing():
            self._client.set_terminated(self._run, _STATUS.get(status, "KILLED"))
        return self._run

    def _earlier_run(self) -> str | None:
        with suppress(KeyError):
            try:
                run = self._client.get_run(logged_at(self._folder)["run"])
            except MlflowException as error:
                if error.error_code != "RESOURCE_DOES_NOT_EXIST":
                    raise
                return None
            if run.info.lifecycle_stage == "active":
                self._client.update_run(run.info.run_id, "RUNNING")
                self._experiment = run.info.experiment_id
                return self._store.link(self._folder, run.info)
        return None

    def _new_run(self) -> str:
        record = read_json(self._folder / "study.json")
        name = f"{self._config['strategy']['name']}, seed {self._config['seed']}"
        started = int(record["started"] * 1000)
        run = self._client.create_run(
            self._experiment, started, run_name=record["label"].replace("strategy=", "") or name
        )
        return self._store.link(self._folder, run.info)

    def _describe(self) -> None:
        record = read_json(self._folder / "study.json")
        held = self._client.get_run(self._run).data.params
        given = content.parameters(self._config)
        tags = {
            "calib.kind": "study",
            "calib.out": str(self._folder),
            "mlflow.source.name": "calib",
            **{f"version.{name}": version for name, version in record["versions"].items()},
            # A parameter cannot change, so a resumed study's new budget or backend is a tag.
            **{
                f"changed.{name}": value
                for name, value in given.items()
                if held.get(name, value) != value
            },
        }
        for path, digest in list(record["inputs"].items())[:200]:
            name = f"input.{Path(path).name}"
            tags[name if name not in tags else f"{name}.{digest[:6]}"] = digest
        self._log(self._run, {name: given[name] for name in given if name not in held}, tags)

    def _log_result(self) -> None:
        summary = read_json(self._folder / "summary.json") | {"mlflow_run_id": self._run}
        write_json(self._folder / "summary.json", summary)
        self._log_series(self._run, self._folder)
        self._log_figures(self._run, summary)
        tags = {f"calib.objective.{name}": digest for name, digest in summary["objective"].items()}
        tags |= {
            "calib.strategy": summary["strategy"],
            "calib.verdict": "converged" if summary["converged"] else "not converged",
            "calib.warnings": content.text(" ".join(summary["warnings"])),
        }
        self._log(self._run, tags=tags)
        self._log_targets(summary["objective"]["targets"])
        children = {
            child.data.tags.get("calib.child"): child.info.run_id
            for child in self._client.search_runs(
                [self._experiment], f"tags.mlflow.parentRunId = '{self._run}'"
            )
            if child.data.tags.get("calib.kind") != "prediction"
        }
        kept = [
            *(self._log_stage(stage, children) for stage in summary["stages"]),
            *self._log_sets(summary, children),
        ]
        for outdated in set(children.values()) - set(kept):
            self._client.delete_run(outdated)

    def _log_targets(self, digest: str) -> None:
        """As the run's dataset, so that runs on the same data can be told from others."""
        count = len(pd.read_csv(self._folder / "fit.csv", usecols=[1]))
        columns = [{"name": "name", "type": "string"}, {"name": "observed", "type": "double"}]
        dataset = Dataset(
            "targets",
            digest,
            "local",
            json.dumps({"uri": str(self._folder / "fit.csv")}),
            json.dumps({"mlflow_colspec": columns}),
            json.dumps({"num_rows": count}),
        )
        context = InputTag("mlflow.data.context", "calibration")
        self._client.log_inputs(self._run, [DatasetInput(dataset, [context])])

    def _log_stage(self, stage: Mapping[str, Any], children: Mapping[str, str]) -> str:
        folder, identity = (
            self._folder / stage["name"],
            json.dumps([stage["name"], stage["best_distance"]]),
        )
        run = children.get(identity) or self._child(f"stage {stage['name']}", "stage", identity)
        self._log(run, {"stage": stage["name"], "strategy.name": stage["strategy"]})
        self._log_series(run, folder)
        self._log_figures(run, read_json(folder / "stage.json"))
        self._client.set_terminated(run)
        return run

    def _log_sets(self, summary: Mapping[str, Any], children: Mapping[str, str]) -> Iterable[str]:
        best = content.best_sets(self._folder)
        tables = {"best_sets": best}
        if (self._folder / "posterior.parquet").exists():
            tables["posterior"] = pd.read_parquet(self._folder / "posterior.parquet")
        self._log_tables(tables)
        if (self._folder / "trials.csv").exists():
            trials = read_table(self._folder / "trials.csv", {}, others="auto")
            kind, sets = "trial", trials.sort_values("distance").head(_MOST_TRIALS)
        else:
            shown = [name for name in best if name in summary["best"]] + ["evaluation", "distance"]
            kind, sets = "set", best.filter(shown).head(_BEST_SETS)
        for rank, row in enumerate(sets.to_dict("records"), 1):
            index, distance = int(row.pop("evaluation")), row.pop("distance")
            identity = f"{kind} {index}" if kind == "trial" else f"best {rank}: evaluation {index}"
            if not (run := children.get(identity)):
                run = self._child(identity, kind, identity)
                values = {content.key(name): content.text(value) for name, value in row.items()}
                self._log(run, values, metrics=[("distance", 0, distance)])
                self._client.set_terminated(
                    run, "FINISHED" if math.isfinite(distance) else "FAILED"
                )
            yield run

    def _child(self, name: str, kind: str, identity: str) -> str:
        tags = {"mlflow.parentRunId": self._run, "calib.kind": kind, "calib.child": identity}
        return str(self._client.create_run(self._experiment, tags=tags, run_name=name).info.run_id)

    def _log_figures(self, run: str, record: Mapping[str, Any]) -> None:
        figures = record["metrics"] | {name: record[name] for name in _CORE}
        held = self._client.get_run(run).data.metrics
        named = {content.key(name): value for name, value in figures.items() if value is not None}
        self._log(
            run,
            metrics=[(name, 0, value) for name, value in named.items() if held.get(name) != value],
        )

    def _log_series(self, run: str, folder: Path) -> None:
        points = content.series(folder)
        names = {name for name, _, _ in points if (run, name) not in self._logged}
        held = self._client.get_run(run).data.metrics if names else {}
        for name in names:
            history = self._client.get_metric_history(run, name) if name in held else []
            self._logged[run, name] = max((each.step for each in history), default=-(2**62))
        new = [point for point in points if point[1] > self._logged[run, point[0]]]
        self._log(run, metrics=new)
        for name, step, _ in new:
            self._logged[run, name] = max(step, self._logged[run, name])

    def _log_tables(self, tables: Mapping[str, pd.DataFrame]) -> None:
        with tempfile.TemporaryDirectory() as scratch:
            for name, table in tables.items():
                path = Path(scratch, f"{name}.json")
                content.for_the_ui(table).to_json(
                    path, orient="split", index=False, double_precision=15
                )
                self._client.log_artifact(self._run, str(path), "tables")
        listing = [{"path": f"tables/{name}.json", "type": "table"} for name in tables]
        self._log(self._run, tags={"mlflow.loggedArtifacts": json.dumps(listing)})

    def _log_files(self) -> None:
        for path in sorted(self._folder.iterdir()):
            if path.is_dir() and path.name != "superseded" and not (path / PREDICTION).exists():
                self._client.log_artifacts(self._run, str(path), path.name)
            elif path.is_file() and not path.name.startswith("."):
                self._client.log_artifact(self._run, str(path))

    def _log(
        self,
        run: str,
        parameters: Mapping[str, str] | None = None,
        tags: Mapping[str, str] | None = None,
        metrics: Iterable[tuple[str, int, float]] = (),
    ) -> None:
        now = int(time.time() * 1000)
        self._client.log_batch(
            run,
            [
                Metric(name, float(value), now, step)
                for name, step, value in metrics
                if math.isfinite(value)
            ],
            [Param(name, value) for name, value in (parameters or {}).items()],
            [RunTag(content.key(name), value) for name, value in (tags or {}).items() if value],
        )


def _main_stage(stages: list[dict[str, Any]]) -> str:
    """The folder in which the main stage's search begins."""
    for stage in stages:
        if stage.get("main"):
            return str(stage["name"])
        if inner := _main_stage(stage.get("stages", [])):
            return f"{inner}_1" if stage.get("repeat", 1) > 1 else inner
    return ""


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


_NEEDED = (
    *("study.json", "summary.json", "stage.json", "config.yaml"),
    *("fit.csv", "progress.csv", "posterior.parquet"),
)


def fetch_runs(uri: str, name: str, scratch: Path) -> tuple[list[Path], list[str]]:
    """Download what a comparison needs of each finished study; also name the unfinished ones."""
    if (database := database_file(uri)) and not database.exists():
        raise InputError(f"There is no folder {name}, and no MLflow store at {database}.")
    client = Store(uri).client
    if (experiment := client.get_experiment_by_name(name)) is None:
        known = [each.name for each in client.search_experiments() if each.name != "Default"]
        raise InputError(
            f"There is no folder or MLflow experiment {name!r}. {suggest(name, known)}"
        )
    folders, unfinished = [], []
    studies = client.search_runs(
        [experiment.experiment_id], "tags.`calib.kind` = 'study'", max_results=5000
    )
    for run in reversed(studies):
        if run.info.status != "FINISHED":
            unfinished.append(f"{run.info.run_name} ({run.info.status.lower()})")
            continue
        folders.append(folder := scratch / f"run {run.info.run_id[:8]}")
        folder.mkdir()
        for artifact in client.list_artifacts(run.info.run_id):
            if artifact.path in _NEEDED:
                client.download_artifacts(run.info.run_id, artifact.path, str(folder))
    return folders, unfinished


def log_comparison(
    uri: str, experiment: str, folder: Path, metrics: Mapping[str, Mapping[str, float]]
) -> str:
    """Each metric has a value for each label, the winner's first."""
    store, winner = Store(uri), next(label for values in metrics.values() for label in values)
    with store.writing():
        tags = {"calib.kind": "comparison", "calib.winner": content.text(winner)}
        info = store.client.create_run(
            store.experiment(experiment), tags=tags, run_name="comparison"
        ).info
        run = store.link(folder, info)
        for name, values in metrics.items():
            for label, value in values.items():
                if math.isfinite(value):
                    store.client.log_metric(run, content.key(f"{name}/{label}"), value)
        store.client.log_artifacts(run, str(folder))
        store.client.set_terminated(run)
    return str(run)
