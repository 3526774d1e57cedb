"""Treats a scheduler's SIGTERM like Ctrl-C, in the study's own process only."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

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
