"""Fetches an MLflow experiment's runs for a comparison, and logs the comparison."""

import math
from collections.abc import Mapping
from pathlib import Path

from calib.errors import InputError, suggest
from calib.tracking import content
from calib.tracking.settings import database_file
from calib.tracking.store import Store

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
