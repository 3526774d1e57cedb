"""`calib ui`, which serves MLflow's user interface."""

import os
import signal
import sys
import webbrowser

from calib.errors import without_credentials
from calib.settings import parse
from calib.tracking.settings import Tracking
from calib.tracking.ui import free_port, serving, table_links


def serve(port: int | None, uri: str | None) -> int:
    """Serve a store until Ctrl-C, and open a browser on it if there is a desktop."""
    address = parse(Tracking, {"uri": uri}, "tracking").address()
    if address.startswith("http"):
        print(f"Runs go to a server, which has its own UI: {without_credentials(address)}")
        return 0
    # SIGTERM must stop the server too, which by default it would leave running.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with serving(address, free_port(port)) as (page, server):
        links = table_links(page)
        # Without the query, MLflow opens on its pages for language models.
        page += "/#/experiments?workflowType=machine_learning"
        lines = [f"Compare the runs of {name}: {link}" for name, link in links.items()]
        print(f"The MLflow UI is at {page}", *lines, "Ctrl-C stops it.", sep="\n", flush=True)
        if sys.stdout.isatty() and _has_desktop():
            webbrowser.open(next(iter(links.values())) if len(links) == 1 else page)
        return 1 if server.wait() else 0


def _has_desktop() -> bool:
    return sys.platform != "linux" or bool({"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys())
