"""Keeps MLflow in a process of its own, where it can neither slow a search nor end one."""

import json
import os
import shlex
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from calib.files import read_json
from calib.tracking.credentials import without_credentials
from calib.tracking.settings import Tracking
from calib.tracking.standby import Follower, follower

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
