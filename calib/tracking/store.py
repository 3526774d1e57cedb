"""Opens an MLflow store. Only this module imports MLflow, after setting its environment."""

import logging
import os
import re
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import filelock

from calib.errors import without_credentials
from calib.records import write_link
from calib.tracking.settings import database_file, relink_artifacts
from calib.tracking.view import VIEW_TAG, view

# MLflow reports its use to its makers unless told not to, before it is imported.
os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
os.environ["DO_NOT_TRACK"] = "true"
# By default, it would retry a server that is down for several minutes.
os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "2")
os.environ.setdefault("MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR", "1")
os.environ.setdefault("MLFLOW_HTTP_REQUEST_TIMEOUT", "30")
os.environ.setdefault("MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT", "true")
os.environ.setdefault("MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR", "false")

from mlflow import MlflowClient
from mlflow.entities import Dataset, DatasetInput, InputTag, Metric, Param, RunTag
from mlflow.exceptions import MlflowException

__all__ = [
    "Dataset",
    "DatasetInput",
    "InputTag",
    "Metric",
    "MlflowException",
    "Param",
    "RunTag",
    "Store",
]

logging.getLogger("mlflow").setLevel(logging.ERROR)


class Store:
    """A client of one MLflow store, which may be an SQLite file or a server."""

    def __init__(self, uri: str) -> None:
        self.public_uri = without_credentials(uri)
        self._database = database_file(uri)
        address = urlsplit(uri)
        if address.scheme in ("http", "https") and address.username:
            # MLflow would copy the URI, credentials and all, into its messages.
            os.environ["MLFLOW_TRACKING_USERNAME"] = unquote(address.username)
            os.environ["MLFLOW_TRACKING_PASSWORD"] = unquote(address.password or "")
            uri = address._replace(netloc=address.netloc.rpartition("@")[2]).geturl()
            os.environ["MLFLOW_TRACKING_URI"] = uri
        if self._database:
            self._database.parent.mkdir(parents=True, exist_ok=True)
        with self.writing():
            self.client: Any = MlflowClient(uri)
            if self._database:
                # The first query creates the tables, which must happen under the lock.
                self.client.get_experiment_by_name("Default")
                relink_artifacts(self._database)

    def writing(self) -> AbstractContextManager[Any]:
        """Lock an SQLite store for a block. Parallel first runs would race to create its tables."""
        return filelock.FileLock(f"{self._database}.lock") if self._database else nullcontext()

    def link(self, folder: Path, info: Any) -> str:
        """Note in a folder which run holds it, from that run's RunInfo, and give the run's id."""
        ids = {"run": info.run_id, "experiment": info.experiment_id}
        write_link(folder, {"uri": self.public_uri, **ids})
        return str(info.run_id)

    def experiment(self, name: str) -> str:
        """Give the id of the experiment with this name, which is made if need be."""
        found = self.client.get_experiment_by_name(name)
        if found is not None and found.lifecycle_stage == "deleted":
            # A deleted experiment keeps its name, and only an active one can be renamed. To leave
            # it restored would bring back all its runs.
            self.client.restore_experiment(key := found.experiment_id)
            try:
                self.client.rename_experiment(key, f"{name} (deleted, {key})")
            finally:
                self.client.delete_experiment(key)
            found = None
        if found is None:
            folder = re.sub(r"[^\w-]+", "_", name)[:100]
            artifacts = self._database and (self._database.parent / "artifacts" / folder).as_uri()
            # The tag makes the UI open on the table of runs.
            kind = {"mlflow.experimentKind": "custom_model_development", VIEW_TAG: view()}
            try:
                return str(self.client.create_experiment(name, artifacts, kind))
            except MlflowException:
                # Another study may have made it on the server in the meantime.
                if (found := self.client.get_experiment_by_name(name)) is None:
                    raise
        self.show(found.experiment_id, [])
        return str(found.experiment_id)

    def show(self, experiment: str, means: Sequence[str]) -> None:
        """Bring an experiment's view up to date, and add columns for these posterior means."""
        earlier = self.client.get_experiment(experiment).tags.get(VIEW_TAG, "")
        if (present := view(means, earlier)) != earlier:
            self.client.set_experiment_tag(experiment, VIEW_TAG, present)
