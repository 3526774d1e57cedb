"""Logs a study, a prediction or a comparison as an MLflow run, and fetches studies back.

A study's stages, trials and best sets are its child runs, and so are its predictions. The tag
`calib.kind` tells them apart.
"""

import json
import math
import os
import tempfile
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from calib.engine.ledger.storage import part_name
from calib.engine.memo import MEMO
from calib.errors import InputError, suggest
from calib.files import read_json, write_json
from calib.records import (
    LINK,
    PREDICTION,
    STUDY,
    check_records,
    is_prediction,
    logged_at,
    main_stage_folders,
    read_config,
    stored_checks,
    write_config,
)
from calib.relocation import SQLITE, Relocation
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
from calib.tracking.view import STANDING

_SUMMARY_METRICS = ("best_distance", "evaluations", "failed", "converged", "search_seconds")
_MOST_SETS = 3
_MOST_TRIALS = 200
_MOST_INPUTS = 200
"""These three bound the child runs and the tags, each of which costs a write to the store."""
_MLFLOW_STATUS = {"finished": "FINISHED", "failed": "FAILED"}
"""MLflow's word for a folder's status. Any other becomes KILLED."""
_FILES_TO_COMPARE = (
    STUDY,
    "summary.json",
    "config.yaml",
    "fit.csv",
    "progress.csv",
    "posterior.parquet",
    LINK,
)
_FILES_OF_STAGES = ("stage.json", "reused.json", part_name(0))
"""Wanted from any subfolder too. A ledger's first part has runs by which to check the model."""


class FolderLog:
    """The run that holds one output folder. Logging the folder again adds to the same run."""

    _record_name: str

    def __init__(self, folder: Path, uri: str) -> None:
        self._folder, self._store = folder, Store(uri)
        self._client = self._store.client
        self._config = yaml.safe_load((folder / "config.yaml").read_bytes())
        with self._store.writing():
            self._experiment = self._store.experiment(self._config["experiment"])
            self._run = self._store.link(folder, self._reopened_run() or self._new_run())
            self._log_config()

    def update(self) -> None:
        """Log the progress of work that is under way, if it has any to show."""

    def close(self, killed: bool) -> str:
        """Log the folder as it ended, and give the run's id. `killed` work left no status."""
        status = "interrupted" if killed else self._record()["status"]
        with self._store.writing():
            if status == "finished":
                self._log_result()
            if not killed:
                self._log_files()
        if status != "finished":
            self.update()
        with self._store.writing():
            self._client.set_terminated(self._run, _MLFLOW_STATUS.get(status, "KILLED"))
        return self._run

    def _new_run(self) -> Any:
        """Create the run, and give its RunInfo."""
        raise NotImplementedError

    def _log_config(self) -> None:
        raise NotImplementedError

    def _log_result(self) -> None:
        raise NotImplementedError

    def _record(self) -> Any:
        return read_json(self._folder / self._record_name)

    def _reopened_run(self) -> Any:
        """The RunInfo of the run that holds the folder already, unless this store has none."""
        if (run_id := logged_at(self._folder).get("run")) is None:
            return None
        try:
            run = self._client.get_run(run_id)
        except MlflowException as error:
            if error.error_code != "RESOURCE_DOES_NOT_EXIST":
                raise
            return None
        info, original = run.info, Path(run.data.tags.get("calib.out", self._folder))
        if info.lifecycle_stage != "active":
            return None
        # A copy that logs to the same store as its original must not write over that one's run.
        link = logged_at(original) if original.resolve() != self._folder.resolve() else {}
        shares_store = link.get("uri") == self._store.public_uri
        if link.get("run") == run_id and (
            shares_store or not database_file(self._store.public_uri)
        ):
            return None
        self._client.update_run(run_id, "RUNNING")
        self._experiment = info.experiment_id
        return info

    def _log_parameters(self, config: Mapping[str, Any], kind: str) -> None:
        """Log a config. MLflow lets no parameter change, so a resume's new budget becomes a tag."""
        held, given = self._client.get_run(self._run).data.params, content.parameters(config)
        tags = {"calib.kind": kind, "calib.out": str(self._folder), "mlflow.source.name": "calib"}
        for name, value in given.items():
            if held.get(name, value) != value:
                tags[f"changed.{name}"] = value
        self._log(self._run, {name: given[name] for name in given if name not in held}, tags)

    def _log_tables(self, tables: Mapping[str, pd.DataFrame]) -> None:
        """Log tables in the form that MLflow's UI can show."""
        with tempfile.TemporaryDirectory() as scratch:
            for name, table in tables.items():
                path = Path(scratch, f"{name}.json")
                shown = content.for_the_ui(table)
                shown.to_json(path, orient="split", index=False, double_precision=15)
                self._client.log_artifact(self._run, str(path), "tables")
        listing = [{"path": f"tables/{name}.json", "type": "table"} for name in tables]
        self._log(self._run, tags={"mlflow.loggedArtifacts": json.dumps(listing)})

    def _log_files(self, stage: str | None = None) -> None:
        """Copy the folder, but for superseded stages, stored steps and predictions.

        The steps only speed a resume, and predictions have runs of their own.
        """
        for path in sorted((self._folder / (stage or "")).iterdir()):
            if path.is_file() and not path.name.startswith("."):
                self._client.log_artifact(self._run, str(path), stage)
            elif not path.is_dir() or path.name in ("superseded", MEMO) or is_prediction(path):
                continue
            elif stage is None and (path / MEMO).exists():
                self._log_files(path.name)
            else:
                within = f"{stage}/{path.name}" if stage else path.name
                self._client.log_artifacts(self._run, str(path), within)

    def _log(
        self,
        run: str,
        parameters: Mapping[str, str] | None = None,
        tags: Mapping[str, str] | None = None,
        metrics: Iterable[content.Point] = (),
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


class StudyLog(FolderLog):
    """The run of a study, with its child runs."""

    _record_name = STUDY

    def __init__(self, folder: Path, uri: str) -> None:
        self._last_steps: dict[tuple[str, str], float] = {}
        """The last step that is logged, by run and metric."""
        super().__init__(folder, uri)

    def update(self) -> None:
        with self._store.writing():
            self._log_series(self._run, self._folder / main_stage_folders(self._config)[0])

    def _new_run(self) -> Any:
        record = self._record()
        name = record["label"].replace("strategy=", "")
        name = name or f"{self._config['strategy']['name']}, seed {self._config['seed']}"
        started = int(record["started"] * 1000)
        return self._client.create_run(self._experiment, started, run_name=name).info

    def _log_config(self) -> None:
        self._log_parameters(self._config, "study")
        record = self._record()
        tags = {f"version.{name}": version for name, version in record["versions"].items()}
        for path, digest in list(record["inputs"].items())[:_MOST_INPUTS]:
            name = f"input.{Path(path).name}"
            tags[name if name not in tags else f"{name}.{digest[:6]}"] = digest
        self._log(self._run, tags=tags)

    def _log_result(self) -> None:
        summary = read_json(self._folder / "summary.json") | {"mlflow_run_id": self._run}
        write_json(self._folder / "summary.json", summary)
        self._log_series(self._run, self._folder)
        self._retract_standing(summary["evaluations"])
        self._log_figures(self._run, summary)
        tags = {f"calib.objective.{name}": digest for name, digest in summary["objective"].items()}
        tags |= {
            "calib.strategy": summary["strategy"],
            "calib.verdict": "converged" if summary["converged"] else "not converged",
            "calib.warnings": content.text(" ".join(summary["warnings"])),
        }
        self._log(self._run, tags=tags)
        self._log_targets(summary["objective"]["targets"])
        means = [content.key(name) for name in summary["metrics"] if "posterior_mean/" in name]
        self._store.show(self._experiment, means)
        best = content.best_sets(self._folder)
        tables = {"best_sets": best}
        if (self._folder / "posterior.parquet").exists():
            tables["posterior"] = pd.read_parquet(self._folder / "posterior.parquet")
        self._log_tables(tables | {"checks": pd.DataFrame(check_records(stored_checks(summary)))})
        self._log_children(summary, best)

    def _retract_standing(self, evaluations: int) -> None:
        """Withdraw what a comparison noted on the run, if the study has gone on since."""
        held = self._client.get_run(self._run).data
        if STANDING in held.tags and held.metrics.get("evaluations") != evaluations:
            self._log(self._run, tags={STANDING: "resumed since compared"})

    def _log_targets(self, digest: str) -> None:
        """Log the targets as the run's dataset, so that runs on the same data can be found."""
        file = self._folder / "fit.csv"
        columns = [{"name": "name", "type": "string"}, {"name": "observed", "type": "double"}]
        dataset = Dataset(
            name="targets",
            digest=digest,
            source_type="local",
            source=json.dumps({"uri": str(file)}),
            schema=json.dumps({"mlflow_colspec": columns}),
            profile=json.dumps({"num_rows": len(pd.read_csv(file, usecols=[1]))}),
        )
        context = InputTag("mlflow.data.context", "calibration")
        self._client.log_inputs(self._run, [DatasetInput(dataset, [context])])

    def _log_children(self, summary: Mapping[str, Any], best: pd.DataFrame) -> None:
        """Log the stages and the best sets, and delete the children that a resume has outdated."""
        query = f"tags.mlflow.parentRunId = '{self._run}'"
        existing = {
            child.data.tags.get("calib.child"): child.info.run_id
            for child in self._client.search_runs([self._experiment], query)
            if child.data.tags.get("calib.kind") != "prediction"
        }
        current = [self._log_stage(stage, existing) for stage in summary["stages"]]
        current += self._log_sets(summary, best, existing)
        for outdated in set(existing.values()) - set(current):
            self._client.delete_run(outdated)

    def _log_stage(self, stage: Mapping[str, Any], existing: Mapping[str, str]) -> str:
        folder = self._folder / stage["name"]
        identity = json.dumps([stage["name"], stage["best_distance"]])
        run = existing.get(identity) or self._new_child(f"stage {stage['name']}", "stage", identity)
        self._log(run, {"stage": stage["name"], "strategy.name": stage["strategy"]})
        self._log_series(run, folder)
        self._log_figures(run, read_json(folder / "stage.json"))
        self._client.set_terminated(run)
        return run

    def _log_sets(
        self, summary: Mapping[str, Any], best: pd.DataFrame, existing: Mapping[str, str]
    ) -> list[str]:
        """Log a child for each trial, if the strategy has trials, or else for the best few sets."""
        if (self._folder / "trials.csv").exists():
            trials = read_table(self._folder / "trials.csv", {}, others="auto")
            kind, sets = "trial", trials.sort_values("distance").head(_MOST_TRIALS)
        else:
            shown = [name for name in best if name in summary["best"]] + ["evaluation", "distance"]
            kind, sets = "set", best.filter(shown).head(_MOST_SETS)
        runs = []
        for rank, row in enumerate(sets.to_dict("records"), 1):
            index, distance = int(row.pop("evaluation")), row.pop("distance")
            identity = f"trial {index}" if kind == "trial" else f"best {rank}: evaluation {index}"
            if not (run := existing.get(identity)):
                run = self._new_child(identity, kind, identity)
                values = {content.key(name): content.text(value) for name, value in row.items()}
                self._log(run, values, metrics=[("distance", 0, distance)])
                status = "FINISHED" if math.isfinite(distance) else "FAILED"
                self._client.set_terminated(run, status)
            runs.append(run)
        return runs

    def _new_child(self, name: str, kind: str, identity: str) -> str:
        tags = {"mlflow.parentRunId": self._run, "calib.kind": kind, "calib.child": identity}
        return str(self._client.create_run(self._experiment, tags=tags, run_name=name).info.run_id)

    def _log_figures(self, run: str, record: Mapping[str, Any]) -> None:
        """Log the metrics and the checks of a summary, or of a stage's record."""
        checks = stored_checks(record)
        figures = record["metrics"] | {name: record[name] for name in _SUMMARY_METRICS}
        figures |= {f"check/{check.code}": check.value for check in checks}
        held = self._client.get_run(run).data.metrics
        named = {content.key(name): value for name, value in figures.items() if value is not None}
        new = [(name, 0, value) for name, value in named.items() if held.get(name) != value]
        # A tag can be overwritten, so a check that a resume has mended leaves no trace in it.
        codes = dict.fromkeys(check.code for check in checks if not check.passed)
        self._log(run, tags={"calib.failed_checks": " ".join(codes) or "none"}, metrics=new)

    def _log_series(self, run: str, folder: Path) -> None:
        """Log the steps of the progress and the trace that the run does not have yet."""
        points, last = content.series(folder), self._last_steps
        unseen = {name for name, _, _ in points if (run, name) not in last}
        held = self._client.get_run(run).data.metrics if unseen else {}
        for name in unseen:
            history = self._client.get_metric_history(run, name) if name in held else []
            last[run, name] = max((each.step for each in history), default=-math.inf)
        new = [(name, step, value) for name, step, value in points if step > last[run, name]]
        self._log(run, metrics=new)
        for name, step, _ in new:
            last[run, name] = max(step, last[run, name])


class PredictionLog(FolderLog):
    """The run of a prediction, which is a child of its study's if the store has that."""

    _record_name = PREDICTION

    def _new_run(self) -> Any:
        record, tags = self._record(), {}
        # The study may be in another store, or in none.
        with suppress(MlflowException):
            parent = record["parent"] and self._client.get_run(record["parent"]).info
            if parent and parent.lifecycle_stage == "active":
                self._experiment, tags = parent.experiment_id, {"mlflow.parentRunId": parent.run_id}
        started = int(record["started"] * 1000)
        return self._client.create_run(self._experiment, started, tags, "prediction").info

    def _log_config(self) -> None:
        self._log_parameters({"predict": self._config["predict"]}, "prediction")

    def _log_result(self) -> None:
        record = self._record()
        record["report"]["mlflow_run_id"] = self._run
        write_json(self._folder / PREDICTION, record)
        figures = record["report"]["metrics"].items()
        metrics = [(content.key(name), 0, value) for name, value in figures if value is not None]
        warnings = content.text(" ".join(record["report"]["warnings"]))
        self._log(self._run, tags={"calib.warnings": warnings}, metrics=metrics)
        folder, names = self._folder / "_tables", ("summary", "differences")
        self._log_tables({name: pd.read_parquet(folder / f"{name}.parquet") for name in names})


def log_comparison(
    uri: str,
    experiment: str,
    folder: Path,
    metrics: Mapping[str, Mapping[str, float]],
    judged_runs: Mapping[str, tuple[Mapping[str, float], str]],
) -> str:
    """Log a comparison's folder as a run, and note on each posterior's run how it fared.

    Args:
        uri: The store.
        experiment: The experiment's name.
        folder: The comparison's folder.
        metrics: Each metric's values by label, with any winner's first.
        judged_runs: By the id of a study's run, its metrics and a word on its standing.
    """
    store, tags = Store(uri), {"calib.kind": "comparison"}
    if winner := next((label for values in metrics.values() for label in values), None):
        tags["calib.winner"] = content.text(winner)
    with store.writing():
        new = store.client.create_run(
            store.experiment(experiment), tags=tags, run_name="comparison"
        )
        run = store.link(folder, new.info)
        figures = {f"{name}/{k}": each for name, own in metrics.items() for k, each in own.items()}
        store.client.log_batch(run, _as_metrics(figures))
        store.client.log_artifacts(run, str(folder))
        store.client.set_terminated(run)
        for study, (gaps, standing) in judged_runs.items():
            # The study may be in another store.
            with suppress(MlflowException):
                store.client.log_batch(study, _as_metrics(gaps), [], [RunTag(STANDING, standing)])
    return run


def _as_metrics(figures: Mapping[str, float]) -> list[Metric]:
    now = int(time.time() * 1000)
    finite = {name: float(value) for name, value in figures.items() if math.isfinite(value)}
    return [Metric(content.key(name), value, now, 0) for name, value in finite.items()]


def fetch_runs(uri: str, name: str, scratch: Path) -> tuple[list[Path], list[str]]:
    """Download what a comparison needs of an experiment's studies, and name the unfinished ones."""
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
        for path in _artifacts_to_compare(client, run.info.run_id):
            client.download_artifacts(run.info.run_id, path, str(folder))
        _with_absolute_paths(folder, database)
    return folders, unfinished


def _artifacts_to_compare(client: Any, run: str, within: str | None = None) -> Iterator[str]:
    for artifact in client.list_artifacts(run, within):
        if artifact.is_dir:
            yield from _artifacts_to_compare(client, run, artifact.path)
        elif artifact.path in _FILES_TO_COMPARE or Path(artifact.path).name in _FILES_OF_STAGES:
            yield artifact.path


def _with_absolute_paths(folder: Path, database: Path | None) -> None:
    """Point a downloaded study to its files. Its project has moved as its store has, if at all."""
    record = read_json(folder / STUDY)
    place = written_in = Path(record["folder"])
    uri = read_json(folder / LINK)["uri"] if (folder / LINK).exists() else ""
    if database and uri.startswith(SQLITE):
        then = os.path.normpath(written_in / uri.removeprefix(SQLITE))
        place = Path(os.path.normpath(database / os.path.relpath(written_in, then)))
    move = Relocation.of(place, written_in, record["inputs"])
    write_config(folder, move.absolute(read_config(folder / "config.yaml")))
    inputs = {move.absolute(path): digest for path, digest in record["inputs"].items()}
    record.pop("resumed_in", None)
    write_json(folder / STUDY, record | {"folder": str(folder.resolve()), "inputs": inputs})
