"""Keeps MLflow in a process of its own, where it can neither slow a search nor end one."""

import json
import os
import shlex
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from calib.errors import without_credentials
from calib.records import logged_at
from calib.tracking.process import Follower, follower
from calib.tracking.settings import Tracking


class Tracker:
    """Copies one output folder to MLflow."""

    def __init__(self, folder: Path, settings: Tracking, notice: Callable[[str], None]) -> None:
        self._folder, self._notice = folder, notice
        self._uri = settings.address(logged_at(folder).get("uri"))
        self._follower: Follower | None = None
        with suppress(OSError):
            self._follower = follower()
        # The pipe keeps credentials out of the list of processes.
        self._tell(json.dumps([os.path.abspath(folder), self._uri]))

    def _tell(self, line: str) -> None:
        if self._follower and (pipe := self._follower.process.stdin):
            with suppress(OSError):
                os.write(pipe.fileno(), f"{line}\n".encode())

    def update(self) -> None:
        """Have the progress logged now, and not at the next interval."""
        self._tell("update")

    def finish(self) -> str | None:
        """Log the folder as it now is; give the run's id, or None after saying what went wrong."""
        if self._follower:
            process, complaints = self._follower.process, self._follower.complaints
            try:
                answer = process.communicate("finish\n")[0].strip().rpartition("\n")[2]
                complaints.seek(0)
                reply = json.loads(answer) if answer.startswith("{") else {}
                error = reply.get("error") or complaints.read()[-500:]
            finally:
                self.cancel()
            if "run" in reply:
                return str(reply["run"])
        else:
            error = "its process could not start"
        self._notice(
            without_credentials(f"Logging to MLflow at {self._uri} failed: {error.strip()}\n")
            + "The study is safe on disk. Log it later with: python -m calib report "
            + shlex.quote(str(self._folder))
        )
        return None

    def cancel(self) -> None:
        if self._follower:
            self._follower.end()


USUAL_PORT = 5000
VIEW_TAG = "mlflow.sharedViewState.calib"
"""A link cannot name columns. It can name a view that is stored with the experiment."""
VIEW = json.dumps(
    {
        "selectedColumns": [
            "tags.`calib.strategy`",
            "metrics.`best_distance`",
            "metrics.`evaluations`",
            "tags.`calib.verdict`",
            "metrics.`log_evidence`",
        ],
        "searchFilter": "tags.`calib.kind` = 'study'",
        "orderByKey": "metrics.`best_distance`",
        "orderByAsc": True,
    }
)


def table_link(server: str, experiment: str) -> str:
    # Without a workflow type, MLflow opens on its pages for language models.
    query = "viewStateShareKey=calib&workflowType=machine_learning"
    return f"{server.rstrip('/')}/#/experiments/{experiment}/runs?{query}"


def where_to_look(folder: Path) -> str:
    """A clause with the link for a folder that has been logged."""
    link = logged_at(folder)
    if "experiment" not in link:
        return "see it with: python -m calib ui"
    if link["uri"].startswith("http"):
        return f"compare runs at {table_link(link['uri'], link['experiment'])}"
    own = link["uri"] != f"sqlite:///{Path('mlruns/mlflow.db').resolve()}"
    command = "python -m calib ui" + f" --uri {shlex.quote(link['uri'])}" * own
    address = table_link(f"http://127.0.0.1:{USUAL_PORT}", link["experiment"])
    return f"start `{command}`, and compare runs at {address}"
