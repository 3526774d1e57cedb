"""The process that talks to MLflow, and how it is started.

MLflow takes seconds to import. The command line therefore starts this process before it imports
anything heavy itself, so that the two load side by side. This module must stay light.

The process reads lines from its standard input. The first is the folder and the store's URI, as
JSON. Any number of "update" may follow, and then "finish". It answers with one line of JSON, which
has either the `run` or an `error`.
"""

import atexit
import gc
import importlib
import json
import os
import queue
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from pathlib import Path

import filelock

from calib.processes import python_command

_INTERVAL_SECONDS = 10.0
"""How often the progress is logged without being asked."""


class TrackingProcess:
    """A handle on the process, which does nothing until it is told its folder."""

    def __init__(self) -> None:
        self.stderr = tempfile.TemporaryFile("w+")  # noqa: SIM115
        self.popen = subprocess.Popen(
            python_command("calib.tracking.process"),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self.stderr,
            text=True,
            # Ctrl-C must not reach it, since it has the interrupt to log.
            start_new_session=True,
        )

    def end(self) -> None:
        """Stop the process, whatever it is doing."""
        self.popen.kill()
        self.popen.wait()
        self.stderr.close()


_started_early: list[TrackingProcess] = []


def start_early() -> None:
    """Start a process for a command that will probably track a study."""
    with suppress(OSError):
        _started_early.append(TrackingProcess())
        atexit.register(dismiss)


def take_process() -> TrackingProcess:
    """Take the process that was started early, or else start one."""
    return _started_early.pop() if _started_early else TrackingProcess()


def dismiss() -> None:
    """End any process that was started early and has not been taken."""
    while _started_early:
        _started_early.pop().end()


def main() -> None:
    """Log one folder's progress until the order to finish, and then log the whole folder."""
    orders: queue.SimpleQueue[str] = queue.SimpleQueue()

    def read_orders() -> None:
        for line in sys.stdin:
            orders.put(line.strip())
        # The input ends without "finish" only if the study's process was killed.
        orders.put("killed")

    def next_order() -> str:
        try:
            return orders.get(timeout=_INTERVAL_SECONDS)
        except queue.Empty:
            return "update"

    threading.Thread(target=read_orders, daemon=True).start()
    # The imports make a great many lasting objects, which the collector would search in vain.
    gc.disable()

    from calib.records import is_prediction
    from calib.tracking.runs import FolderLog, PredictionLog, StudyLog

    importlib.import_module("mlflow.store.tracking.sqlalchemy_store")
    gc.freeze()
    gc.enable()
    if (first := orders.get()) == "killed":
        os._exit(0)
    path, uri = json.loads(first)
    folder, os.environ["MLFLOW_TRACKING_URI"] = Path(path), uri
    open_log = PredictionLog if is_prediction(folder) else StudyLog
    log: FolderLog | None = None
    try:
        # Nothing is written at first, so that a study that is refused for its input leaves no run.
        order = next_order()
        with filelock.FileLock(folder / ".tracking.lock"):
            while order == "update":
                # A server that is down now may be back by the end.
                with suppress(Exception):
                    log = log or open_log(folder, uri)
                    log.update()
                order = next_order()
            log = log or open_log(folder, uri)
            reply = {"run": log.close(killed=order == "killed")}
    except Exception as error:
        reply = {"error": f"{type(error).__name__}: {error}"[:400]}
    with suppress(OSError):
        print(json.dumps(reply), flush=True)
    # MLflow's exit handlers take long, and have nothing left to do.
    os._exit(0)
