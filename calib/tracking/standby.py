"""Starts the tracker's process. MLflow takes seconds to load, which it can do beside calib."""

import atexit
import subprocess
import tempfile
from contextlib import suppress

from calib.processes import python_command


class Follower:
    """The process, which does nothing until it is told its folder."""

    def __init__(self) -> None:
        self.complaints = tempfile.TemporaryFile("w+")  # noqa: SIM115
        self.process = subprocess.Popen(
            python_command("calib.tracking.follow"),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self.complaints,
            text=True,
            start_new_session=True,
        )

    def end(self) -> None:
        self.process.kill()
        self.process.wait()
        self.complaints.close()


_waiting: list[Follower] = []


def start_early() -> None:
    """For a command that will probably track a study."""
    with suppress(OSError):
        _waiting.append(Follower())
        atexit.register(dismiss)


def follower() -> Follower:
    return _waiting.pop() if _waiting else Follower()


def dismiss() -> None:
    while _waiting:
        _waiting.pop().end()
