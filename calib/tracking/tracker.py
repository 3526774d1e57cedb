"""Has an output folder logged by another process, and says where to look at the result."""

import json
import os
import shlex
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from calib.errors import without_credentials
from calib.records import logged_at
from calib.relocation import SQLITE
from calib.tracking.process import TrackingProcess, take_process
from calib.tracking.settings import Tracking

USUAL_PORT = 5000


class Tracker:
    """Copies one output folder to MLflow. A failure to do so is a notice, and never an error."""

    def __init__(self, folder: Path, settings: Tracking, notice: Callable[[str], None]) -> None:
        self._folder, self._notice = folder, notice
        self._uri = settings.address(logged_at(folder).get("uri"))
        self._process: TrackingProcess | None = None
        with suppress(OSError):
            self._process = take_process()
        # An argument would show any credentials in the list of processes, and a pipe does not.
        self._send(json.dumps([os.path.abspath(folder), self._uri]))

    def update(self) -> None:
        """Have the progress logged now, and not at the next interval."""
        self._send("update")

    def finish(self) -> str | None:
        """Log the folder as it now is. Give the run's id, or None after saying what went wrong."""
        error = "its process could not start"
        if self._process:
            try:
                last_line = self._process.popen.communicate("finish\n")[0].strip().split("\n")[-1]
                reply = json.loads(last_line) if last_line.startswith("{") else {}
                self._process.stderr.seek(0)
                error = reply.get("error") or self._process.stderr.read()[-500:]
            finally:
                self.cancel()
            if "run" in reply:
                return str(reply["run"])
        self._notice(
            without_credentials(f"Logging to MLflow at {self._uri} failed: {error.strip()}\n")
            + "The study is safe on disk. Log it later with: python -m calib report "
            + shlex.quote(str(self._folder))
        )
        return None

    def cancel(self) -> None:
        """Stop without logging anything more."""
        if self._process:
            self._process.end()

    def _send(self, line: str) -> None:
        if self._process and (pipe := self._process.popen.stdin):
            with suppress(OSError):
                os.write(pipe.fileno(), f"{line}\n".encode())


def table_link(server: str, experiment: str) -> str:
    """The address of an experiment's runs, in calib's view."""
    # Without a workflow type, MLflow opens on its pages for language models.
    query = "viewStateShareKey=calib&workflowType=machine_learning"
    return f"{server.rstrip('/')}/#/experiments/{experiment}/runs?{query}"


def where_to_look(folder: Path) -> str:
    """Say in a clause how to see a logged folder in MLflow's UI."""
    link = logged_at(folder)
    if "experiment" not in link or "uri" not in link:
        return "see it with: python -m calib ui"
    if link["uri"].startswith("http"):
        return f"compare runs at {table_link(link['uri'], link['experiment'])}"
    command = "python -m calib ui"
    if link["uri"] != f"{SQLITE}{Path('mlruns/mlflow.db').resolve()}":
        command += f" --uri {shlex.quote(link['uri'])}"
    address = table_link(f"http://127.0.0.1:{USUAL_PORT}", link["experiment"])
    return f"start `{command}`, and compare runs at {address}"
