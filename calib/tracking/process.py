"""Starts the tracker's process. MLflow takes seconds to load, which it can do beside calib."""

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


class Follower:
    """The process, which does nothing until it is told its folder."""

    def __init__(self) -> None:
        self.complaints = tempfile.TemporaryFile("w+")  # noqa: SIM115
        self.process = subprocess.Popen(
            python_command("calib.tracking.process"),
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


_INTERVAL_SECONDS = 10.0


def main() -> None:
    told: queue.SimpleQueue[str] = queue.SimpleQueue()

    def read_orders() -> None:
        for line in sys.stdin:
            told.put(line.strip())
        # The input ends without "finish" only if the study's process was killed.
        told.put("killed")

    def next_order() -> str:
        try:
            return told.get(timeout=_INTERVAL_SECONDS)
        except queue.Empty:
            return "update"

    threading.Thread(target=read_orders, daemon=True).start()
    gc.disable()
    from calib.records import PREDICTION
    from calib.tracking.runs import PredictionLog, RunLog

    importlib.import_module("mlflow.store.tracking.sqlalchemy_store")
    gc.freeze()
    gc.enable()
    if (first := told.get()) == "killed":
        os._exit(0)
    place, uri = json.loads(first)
    folder, os.environ["MLFLOW_TRACKING_URI"] = Path(place), uri
    log, kind = None, PredictionLog if (folder / PREDICTION).exists() else RunLog
    try:
        # Nothing is written at first, so that a study refused for its input leaves no run.
        order = next_order()
        with filelock.FileLock(folder / ".tracking.lock"):
            while order == "update":
                # A server that is down now may be back by the end.
                with suppress(Exception):
                    log = log or kind(folder, uri)
                    log.update()
                order = next_order()
            log = log or kind(folder, uri)
            reply = {"run": log.close(killed=order == "killed")}
    except Exception as error:
        reply = {"error": f"{type(error).__name__}: {error}"[:400]}
    with suppress(OSError):
        print(json.dumps(reply), flush=True)
    # MLflow's exit handlers take long and have nothing left to do.
    os._exit(0)
