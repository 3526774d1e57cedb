"""The `tracking` key, and where the store that it names is to be found."""

import os
import sqlite3
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, Literal
from urllib.parse import urlsplit

import pydantic

from calib.errors import without_credentials
from calib.relocation import SQLITE
from calib.settings import Settings, resolve_path


class Tracking(Settings):
    """Where runs are logged. True, false, a name or a URI alone will do."""

    name: Literal["mlflow", "off"] = "mlflow"
    """Whether the study is logged to MLflow."""
    uri: str | None = pydantic.Field(None, repr=False)
    """A server, or a database such as sqlite:///mlflow.db. By default, mlruns/mlflow.db."""

    @pydantic.model_validator(mode="wrap")
    @classmethod
    def _from_shorthand(cls, given: Any, validate: Any) -> Any:
        if isinstance(given, bool) or given is None:
            given = "mlflow" if given else "off"
        if isinstance(given, str):
            given = {"uri" if ":" in given else "name": given}
        return validate(given)

    @pydantic.field_validator("uri")
    @classmethod
    def _absolute(cls, uri: str | None, info: pydantic.ValidationInfo) -> str | None:
        if uri and uri.startswith(SQLITE):
            locate = info.context and (lambda _: info.context(uri))
            return SQLITE + str(resolve_path(uri.removeprefix(SQLITE), locate))
        if uri and (uri.startswith("file:") or ("://" not in uri and uri != "databricks")):
            raise ValueError(
                "expected a server (http://host:5000) or a database (sqlite:///mlflow.db)"
            )
        return uri

    @pydantic.field_serializer("uri")
    def _public(self, uri: str | None) -> str | None:
        return uri and without_credentials(uri)

    @property
    def enabled(self) -> bool:
        """Whether anything is logged."""
        return self.name == "mlflow"

    def address(self, earlier: str | None = None) -> str:
        """Choose the URI to use, with its credentials.

        `earlier` is where the study was logged before.

        The config's own URI comes first. Then come that one, the variable MLFLOW_TRACKING_URI, and
        the default.
        """
        variable = os.environ.get("MLFLOW_TRACKING_URI", "")
        chosen = self.uri or earlier
        # Stored URIs lack their credentials, which the environment can supply again.
        if variable and (not chosen or without_credentials(variable) == chosen):
            chosen = variable
        database = database_file(chosen or f"{SQLITE}mlruns/mlflow.db")
        return f"{SQLITE}{database}" if database else str(chosen)


def database_file(uri: str) -> Path | None:
    """The file of an SQLite store, or None for any other kind."""
    return Path(uri.removeprefix(SQLITE)).resolve() if uri.startswith(SQLITE) else None


def relink_artifacts(database: Path) -> None:
    """Mend a store whose project has moved. MLflow records where artifacts are by absolute paths.

    An experiment is pointed to the folder `artifacts` beside the database, so that a copy never
    writes into its original. So are its runs, if their files came along.
    """
    # This module is loaded by every study, and urllib.request is slow to import.
    from urllib.request import url2pathname

    if not database.exists():
        return
    # A store that is read-only, or has no tables yet, is left as it is.
    with suppress(sqlite3.Error), closing(sqlite3.connect(database, timeout=30)) as store, store:
        query = "SELECT experiment_id, artifact_location FROM experiments"
        for experiment, old_uri in store.execute(query).fetchall():
            old = Path(url2pathname(urlsplit(old_uri or "").path))
            new = database.parent / "artifacts" / old.name
            made_by_calib = str(old_uri).startswith("file:") and old.parent.name == "artifacts"
            if not made_by_calib or old == new:
                continue
            # A folder that never lay beside this database is one that the user chose.
            if old.exists() and not new.is_dir() and not (old.parents[1] / database.name).exists():
                continue
            store.execute(
                "UPDATE experiments SET artifact_location = ? WHERE experiment_id = ?",
                (new.as_uri(), experiment),
            )
            if old.exists() and not new.is_dir():
                continue
            store.execute(
                "UPDATE runs SET artifact_uri = ? || substr(artifact_uri, ?) "
                "WHERE experiment_id = ? AND substr(artifact_uri, 1, ?) = ?",
                (new.as_uri(), len(old_uri) + 1, experiment, len(old_uri), old_uri),
            )
