"""Lets a store find its artifacts after its project has moved. MLflow records absolute paths."""

import sqlite3
from contextlib import closing, suppress
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname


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
