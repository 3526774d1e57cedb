"""Keeps MLflow in a process of its own, where it can neither slow a search nor end one."""

import json
import os
import shlex
import subprocess
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from calib.files import read_json
from calib.processes import python_command
from calib.tracking.credentials import without_credentials
from calib.tracking.settings import Tracking

LINK = "tracking.json"
"""In an output folder: the MLflow run that holds it."""
PREDICTION = "prediction.json"
"""The record by which a prediction's folder is told from a study's."""


def logged_at(folder: Path) -> dict[str, str]:
    link: dict[str, str] = read_json(folder / LINK) if (folder / LINK).exists() else {}
    return link


class Tracker:
    """Copies one output folder to MLflow."""

    def __init__(self, folder: Path, settings: Tracking, notice: Callable[[str], None]) -> None:
        self._folder, self._notice = folder, notice
        self._uri = settings.address(logged_at(folder).get("uri"))
        self._process: subprocess.Popen[str] | None = None
        with suppress(OSError):
            self._complaints = tempfile.TemporaryFile("w+")  # noqa: SIM115
            # MLflow takes seconds to load, which it can do beside the search.
            self._process = subprocess.Popen(
                [*python_command("calib.tracking.follow"), str(folder)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._complaints,
                text=True,
                # The environment keeps credentials out of the list of processes.
                env={**os.environ, "MLFLOW_TRACKING_URI": self._uri},
                start_new_session=True,
            )

    def update(self) -> None:
        """Have the progress logged now, and not at the next interval."""
        if self._process and self._process.stdin:
            with suppress(OSError):
                os.write(self._process.stdin.fileno(), b"update\n")

    def finish(self) -> str | None:
        """Log the folder as it now is; give the run's id, or None after saying what went wrong."""
        if process := self._process:
            try:
                answer = process.communicate("finish\n")[0].strip().rpartition("\n")[2]
                self._complaints.seek(0)
                reply = json.loads(answer) if answer.startswith("{") else {}
                error = reply.get("error") or self._complaints.read()[-500:]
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
        if self._process:
            self._process.kill()
            self._process.wait()
            self._complaints.close()
