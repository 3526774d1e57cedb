"""The tracker's process: logs a folder's progress until it is told to finish."""

import gc
import importlib
import json
import os
import queue
import sys
import threading
from contextlib import suppress
from pathlib import Path

import filelock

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
    from calib.tracking.predictions import PredictionLog
    from calib.tracking.runs import RunLog
    from calib.tracking.tracker import PREDICTION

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
