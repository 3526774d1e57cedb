"""Starts parts of calib in new Python processes, and says how a process ended."""

import os
import signal
import sys
from pathlib import Path


def available_cores() -> int:
    """Count the cores that this process may use, which a scheduler may have restricted."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def python_command(module: str) -> list[str]:
    """Build the command that runs a module's `main`, which no local file can shadow."""
    root = str(Path(__file__).parent.parent)
    code = f"import sys; sys.path.append({root!r}); from {module} import main; main()"
    return [sys.executable, "-P", "-c", code]


def ending(status: int) -> str:
    """Say in a clause how a process ended, from its return code."""
    if status < 0:
        return f"was killed by signal {-status} ({signal.strsignal(-status)})"
    return f"exited with status {status}"
