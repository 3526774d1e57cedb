"""Serves MLflow's user interface on this machine."""

import json
import os
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil

from calib.errors import CalibError, InputError
from calib.tracking.settings import database_file, relink_artifacts
from calib.tracking.tracker import USUAL_PORT, table_link
from calib.tracking.view import VIEW_TAG

_HOST = "127.0.0.1"
_START_SECONDS = 120
_MOST_LINKS = 20
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))
"""Opens addresses without any proxy that the environment names, since the server is local."""


def free_port(wanted: int | None) -> int:
    """Give the wanted port if it is free, or by default the first free one from 5000."""
    for port in [wanted] if wanted else range(USUAL_PORT, USUAL_PORT + 100):
        with socket.socket() as probe, suppress(OSError, OverflowError):
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.bind((_HOST, port))
            return port
    raise InputError(f"Port {wanted or USUAL_PORT} is not free. Choose another with --port.")


@contextmanager
def serving(uri: str, port: int) -> Iterator[tuple[str, psutil.Popen]]:
    """Run a server for a database until the block ends, and give its address and its process."""
    if (database := database_file(uri)) and not database.exists():
        raise InputError(f"There is no {database} yet. Run a study first, or give --uri.")
    environment = {
        **os.environ,
        "MLFLOW_DISABLE_TELEMETRY": "true",
        "DO_NOT_TRACK": "true",
        "MLFLOW_BACKEND_STORE_URI": uri,
        # The job runner starts several more processes, and calib has no use for it.
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
        "MLFLOW_ENABLE_AI_GATEWAY": "false",
        # An empty address stops the server from fetching a catalogue of language models.
        "MLFLOW_MODEL_CATALOG_URI": "",
    }
    options = ["--host", _HOST, "--port", str(port), "--workers", "1"]
    if database:
        relink_artifacts(database)
        # Artifacts stay plain files, so that the store also works without this server.
        artifacts = (database.parent / "artifacts").as_uri()
        options += ["--no-serve-artifacts", "--default-artifact-root", artifacts]
    # The server's log is mostly about features that calib does not use.
    with tempfile.TemporaryFile("w+") as log:
        server = psutil.Popen(
            [sys.executable, "-P", "-m", "mlflow", "server", *options],
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
        )
        try:
            if not _answers(address := f"http://{_HOST}:{port}", server):
                log.seek(0)
                raise CalibError(f"The MLflow server did not start:\n{log.read()[-2000:]}")
            yield address, server
        finally:
            with suppress(psutil.NoSuchProcess):
                for process in [*server.children(recursive=True), server]:
                    with suppress(psutil.NoSuchProcess):
                        process.kill()
            server.wait()


def table_links(address: str) -> dict[str, str]:
    """Ask a server for a link to each of calib's experiments, with the latest first."""
    query = f"max_results={_MOST_LINKS}&order_by=last_update_time+DESC"
    with _DIRECT.open(f"{address}/api/2.0/mlflow/experiments/search?{query}", timeout=60) as reply:
        found = json.load(reply).get("experiments", [])
    return {
        each["name"]: table_link(address, each["experiment_id"])
        for each in found
        if any(tag["key"] == VIEW_TAG for tag in each.get("tags", []))
    }


def _answers(address: str, server: psutil.Popen) -> bool:
    """Wait until the server answers, and say whether it did before it ended or the time was up."""
    deadline = time.monotonic() + _START_SECONDS
    while server.poll() is None and time.monotonic() < deadline:
        with suppress(OSError), _DIRECT.open(f"{address}/health", timeout=2):
            return True
        time.sleep(0.2)
    return False
