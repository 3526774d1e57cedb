"""The tracker's process: logs a folder's progress until it is told to finish."""

import json
import os
import sys
import threading
from contextlib import suppress
from pathlib import Path

import filelock

_INTERVAL_SECONDS = 10.0


def main() -> None:
    folder, uri = Path(sys.argv[1]), os.environ["MLFLOW_TRACKING_URI"]
    told: list[str] = []
    listener = threading.Thread(target=lambda: told.append(sys.stdin.readline()), daemon=True)
    listener.start()
    from calib.tracking.predictions import PredictionLog
    from calib.tracking.runs import RunLog
    from calib.tracking.tracker import PREDICTION

    log, kind = None, PredictionLog if (folder / PREDICTION).exists() else RunLog
    try:
        with filelock.FileLock(folder / ".tracking.lock"):
            while listener.is_alive():
                # A server that is down now may be back by the end.
                with suppress(Exception):
                    log = log or kind(folder, uri)
                    log.update()
                listener.join(_INTERVAL_SECONDS)
            # Silence means that the study's process was killed.
            log = log or kind(folder, uri)
            reply = {"run": log.close(killed=not told[0])}
    except Exception as error:
        reply = {"error": f"{type(error).__name__}: {error}"[:400]}
    with suppress(OSError):
        print(json.dumps(reply), flush=True)
    # MLflow's exit handlers take long and have nothing left to do.
    os._exit(0)
