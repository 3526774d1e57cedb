"""Starts parts of calib in new Python processes, and says how a process ended."""

import os
import signal
import sys
from pathlib import Path


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def python_command(module: str) -> list[str]:
    """The command that runs a module's `main`, whatever files lie in the current folder."""
    root = str(Path(__file__).parent.parent)
    code = f"import sys; sys.path.append({root!r}); from {module} import main; main()"
    return [sys.executable, "-P", "-c", code]


def ending(status: int) -> str:
    if status < 0:
        return f"was killed by signal {-status} ({signal.strsignal(-status)})"
    return f"exited with status {status}"
