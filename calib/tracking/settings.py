"""Where runs are logged."""

import os
import sqlite3
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, Literal
from urllib.parse import urlsplit
from urllib.request import url2pathname

import pydantic

from calib.errors import without_credentials
from calib.records import SQLITE
from calib.settings import Settings, resolve_path


class Tracking(Settings):
    """Written in short as true, false, a name or a URI."""

    name: Literal["mlflow", "off"] = "mlflow"
    uri: str | None = pydantic.Field(None, repr=False)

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
        return self.name == "mlflow"

    def address(self, earlier: str | None = None) -> str:
        """The URI to use, credentials included. `earlier` is where the study was logged before."""
        variable = os.environ.get("MLFLOW_TRACKING_URI", "")
        was = database_file(earlier or "")
        chosen = self.uri or (None if was and not was.exists() else earlier)
        # Stored URIs lack their credentials, which the environment can supply again.
        if variable and (not chosen or without_credentials(variable) == chosen):
            chosen = variable
        database = database_file(chosen or f"{SQLITE}mlruns/mlflow.db")
        return f"{SQLITE}{database}" if database else str(chosen)


def database_file(uri: str) -> Path | None:
    return Path(uri.removeprefix(SQLITE)).resolve() if uri.startswith(SQLITE) else None


def follow_artifacts(database: Path) -> None:
    """Point experiments and runs to the folder `artifacts` beside the database, if it is theirs."""
    if not database.exists():
        return
    # A store that is read-only, or has no tables yet, is left as it is.
    with suppress(sqlite3.Error), closing(sqlite3.connect(database, timeout=30)) as store, store:
        for key, then in store.execute(
            "SELECT experiment_id, artifact_location FROM experiments"
        ).fetchall():
            old = Path(url2pathname(urlsplit(then or "").path))
            new = database.parent / "artifacts" / old.name
            ours = str(then).startswith("file:") and old.parent.name == "artifacts"
            if ours and old != new and new.is_dir():
                now = new.as_uri()
                store.execute(
                    "UPDATE experiments SET artifact_location = ? WHERE experiment_id = ?",
                    (now, key),
                )
                store.execute(
                    "UPDATE runs SET artifact_uri = ? || substr(artifact_uri, ?) "
                    "WHERE experiment_id = ? AND substr(artifact_uri, 1, ?) = ?",
                    (now, len(then) + 1, key, len(then), then),
                )
