"""TODO."""

import itertools
import os
import re
import shlex
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock

from calib.errors import InputError


def safe_name(text: str) -> str:
    return re.sub(r"[^\w.=,+-]+", "_", text).strip(".")[:100] or "study"


def new_folder(experiment: str, label: str) -> Path:
    """Make a folder under outputs/ that no other run has."""
    stem = Path.cwd() / "outputs" / safe_name(experiment) / time.strftime("%Y%m%d-%H%M%S")
    for attempt in itertools.count(1):
        folder = Path(f"{stem}_{safe_name(label)}" + (f"_{attempt}" if attempt > 1 else ""))
        with suppress(FileExistsError), _creating(folder):
            folder.mkdir(parents=True)
            return folder
    raise AssertionError


@contextmanager
def _creating(folder: Path) -> Iterator[None]:
    try:
        yield
    except FileExistsError:
        raise
    except OSError as error:
        raise InputError(f"out: cannot write to {folder}: {error.strerror}.") from None


def require_unused(folder: Path) -> None:
    if folder.is_file():
        raise InputError(f"out: {folder} is a file. Name a new or empty folder.")
    if folder.is_dir() and any(each.name != ".lock" for each in folder.iterdir()):
        holds_study = (folder / "study.json").exists()
        advice = (
            f", or go on with that study: calib resume {shlex.quote(str(folder))}"
            if holds_study
            else "."
        )
        raise InputError(f"out: {folder} is not empty, and is left as it is. Name another{advice}")


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other processes out. The system frees the lock if this one is killed."""
    lock = filelock.FileLock(folder / ".lock", blocking=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"{folder} is in use by another calib process. Wait for it to end, or stop it."
        ) from None
    except OSError as error:
        raise InputError(f"out: cannot write to {folder}: {error.strerror}.") from None
    try:
        yield
    finally:
        lock.release()


_forking = threading.local()


def _interrupt(number: int, frame: Any) -> None:
    raise KeyboardInterrupt


@contextmanager
def terminate_as_interrupt() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, _interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def _before_fork() -> None:
    """A model's own pool ends its workers by this signal, even before they have started.

    Python forgets a signal that reaches its handler that early, so it is held back until the
    child has dropped the handler.
    """
    ours = signal.getsignal(signal.SIGTERM) is _interrupt
    _forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM]) if ours else None


def _after_fork(in_child: bool) -> None:
    if (mask := getattr(_forking, "mask", None)) is not None:
        if in_child:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork,
        after_in_parent=lambda: _after_fork(False),
        after_in_child=lambda: _after_fork(True),
    )
