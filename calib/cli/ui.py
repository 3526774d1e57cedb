"""`calib ui`."""

import os
import signal
import sys
import webbrowser

from calib.settings import parse
from calib.tracking.credentials import without_credentials
from calib.tracking.settings import Tracking
from calib.tracking.ui import free_port, serving


def serve(port: int | None, uri: str | None) -> int:
    address = parse(Tracking, {"uri": uri}, "tracking").address()
    if address.startswith("http"):
        print(f"Runs go to a server, which has its own UI: {without_credentials(address)}")
        return 0
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with serving(address, free_port(port)) as (page, server):
        # Without the query, MLflow opens on its pages for language models.
        page += "/#/experiments?workflowType=machine_learning"
        print(f"The MLflow UI is at {page}\nCtrl-C stops it.", flush=True)
        if sys.stdout.isatty() and _has_desktop():
            webbrowser.open(page)
        return 1 if server.wait() else 0


def _has_desktop() -> bool:
    return sys.platform != "linux" or bool({"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys())
