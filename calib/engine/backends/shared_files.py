"""Finds files that a model rewrites in every call, and that its workers would therefore share.

A model that reads such a file back gets another simulation's results, and no error shows it.
"""

import contextlib
import itertools
import os
import re
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterable
from typing import Any

from calib.errors import listed
from calib.problem.findings import Notice

_WATCHED_CALLS = 3
"""Only a worker's first calls are watched, since listing a folder takes time."""
_MOST_ENTRIES = 2000
"""The most files of the working folder that are looked at."""
_TICK_NANOSECONDS = 20_000_000
"""A file's clock may lag the system's by this much."""
_NUMBERED = re.compile(r"\d{3}")
"""A name with a process or a seed in it is one worker's own, though it changes as others run."""


class FileWatch:
    """Watches a worker's first calls for files that they rewrite.

    An audit hook sees the files that Python opens. A listing of the working folder shows those that
    another language or a compiled library writes.
    """

    def __init__(self) -> None:
        self._calls = 0
        self._opened: dict[str, int] | None = None
        self._before: dict[str, tuple[int, int]] = {}
        self._rewritten: Counter[str] = Counter()
        self._began = 0
        sys.addaudithook(self._hear)

    def begin(self) -> None:
        """Start to watch a call, if it is one of the first."""
        if self._calls < _WATCHED_CALLS:
            self._before, self._began = _listing(), time.time_ns() - _TICK_NANOSECONDS
            self._opened = {}

    def end(self) -> tuple[str, ...]:
        """Stop watching, and give the files that this call and an earlier one both rewrote."""
        if self._opened is None:
            return ()
        opened, self._opened = self._opened, None
        self._calls += 1
        changed = {
            path
            for path, (moment, size) in _listing().items()
            if path in self._before and not _NUMBERED.search(os.path.basename(path))
            # A log only grows.
            if moment != self._before[path][0] and size <= self._before[path][1]
        }
        private = (tempfile.gettempdir() + os.sep, "/dev/", "/proc/")
        for path, flags in opened.items():
            if flags & os.O_APPEND or path.startswith(private):
                changed.discard(path)
            elif flags & (os.O_TRUNC | os.O_EXCL) or _changed_since(path, self._began):
                changed.add(path)
        self._rewritten.update(changed)
        return tuple(sorted(path for path in changed if self._rewritten[path] > 1))

    def _hear(self, event: str, arguments: tuple[Any, ...]) -> None:
        if self._opened is not None and event == "open" and not isinstance(arguments[0], int):
            with contextlib.suppress(OSError, TypeError, ValueError):
                path = os.path.abspath(os.fsdecode(arguments[0]))
                self._opened[path] = self._opened.get(path, 0) | arguments[2]


def _listing() -> dict[str, tuple[int, int]]:
    """The time of last change and the size of each file in the working folder."""
    found = {}
    with contextlib.suppress(OSError), os.scandir(os.getcwd()) as entries:
        for entry in itertools.islice(entries, _MOST_ENTRIES):
            with contextlib.suppress(OSError):
                if entry.is_file():
                    found[entry.path] = entry.stat().st_mtime_ns, entry.stat().st_size
    return found


def _changed_since(path: str, moment: int) -> bool:
    try:
        return os.path.isfile(path) and moment <= os.stat(path).st_mtime_ns <= time.time_ns()
    except OSError:
        return False


def shared_files_notice(paths: Iterable[str]) -> Notice:
    """Warn that several workers write these files."""
    return Notice(
        "shared files",
        "",
        f"Several workers write the same file at once: {listed(sorted(paths), 3)}. If the model "
        "reads it back, simulations get each other's results and the fit is wrong. Use a temporary "
        "file (Python's tempfile, or R's tempfile()), or set backend.workers=1 (in Python, "
        "workers=1).",
    )
