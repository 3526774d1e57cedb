"""The life of an output folder, which is the same for a study and for a prediction.

A folder is claimed, which locks it. It then runs, and ends in one of four states, which its
record names as `status`:

- `finished`;
- `waiting`, for the results of an external model;
- `interrupted`, by Ctrl-C or a scheduler's SIGTERM;
- `failed`.

A folder in any of them can be claimed and run again, and then goes on from its ledgers.
"""

import itertools
import os
import re
import shlex
import shutil
import signal
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import filelock

from calib.errors import CalibError, InputError
from calib.execution.external import remove_to_run
from calib.files import StorageError, write_json
from calib.records import STUDY, read_record
from calib.tracking.settings import Tracking
from calib.tracking.tracker import Tracker

REUSED = "_reused"
"""The folder, within a stage's, that holds its copy of the runs from `reuse`."""
_LOCK = ".lock"


class Waiting(Exception):
    """The work cannot go on until it is told the results of an external model."""

    def __init__(self, count: int, **position: Any) -> None:
        self.count = count
        """How many runs to_run.csv lists."""
        self.position = position
        """Entries for the folder's record, from which `tell` knows where the results belong."""


@dataclass(eq=False)
class RunFolder:
    """An output folder, with its lock, its record and its copy in MLflow."""

    path: Path
    record_name: str
    """`records.STUDY` or `records.PREDICTION`."""
    notice: Callable[[str], None]
    """Tells the user something at once."""
    is_temporary: bool = False
    """Whether the user asked only for tracking. MLflow copies a folder, so one is needed."""
    run_id: str | None = field(default=None, init=False)
    """The MLflow run that holds the folder, once it has finished and been logged."""
    _tracking: Tracking | None = field(default=None, init=False)
    _tracker: Tracker | None = field(default=None, init=False)

    @classmethod
    def temporary(cls, record_name: str, notice: Callable[[str], None]) -> "RunFolder":
        """Make a folder for work that goes only to MLflow.

        The caller discards it once it has a `run_id`. Until then it holds the only copy of the
        runs.
        """
        path = tempfile.mkdtemp(prefix=f"calib-{Path(record_name).stem}-")
        return cls(Path(path), record_name, notice, is_temporary=True)

    def read(self) -> dict[str, Any]:
        """Read the folder's record."""
        return read_record(self.path, self.record_name)

    def update(self, **changes: Any) -> None:
        """Change some entries of the folder's record."""
        write_json(self.path / self.record_name, self.read() | changes)

    def discard(self) -> None:
        """Delete the folder and all that it holds."""
        shutil.rmtree(self.path, ignore_errors=True)

    @contextmanager
    def claimed(self, require_usable: Callable[[Path], object]) -> Iterator[None]:
        """Hold the folder's lock, if `require_usable` raises no objection to it.

        New work leaves nothing behind if it is refused for its input before any run is stored, or
        if not even its record can be written. The same `out` can then be used again.
        """
        require_usable(self.path)
        keep_folder = self.path.exists() and not self.is_temporary
        with locked(self.path):
            # Another process may have used the folder between the first look and the lock.
            require_usable(self.path)
            is_new = not (self.path / self.record_name).exists()
            try:
                yield
            except InputError:
                if is_new and not self._has_runs():
                    self._clear(keep_folder)
                raise
            except StorageError:
                if is_new and not (self.path / self.record_name).exists():
                    self._clear(keep_folder)
                raise

    @contextmanager
    def running(self, tracking: Tracking, how_to_resume: str, *, external: bool) -> Iterator[None]:
        """Record and track how the block ends. Any exception passes on, `Waiting` included.

        Args:
            tracking: Where the folder is logged, if anywhere.
            how_to_resume: A sentence for a user whose work was interrupted.
            external: Whether the work may have to wait for an external model. MLflow, which takes
                seconds to load, is then not started until there is an end to log.
        """
        self._tracking = tracking
        with terminate_as_interrupt():
            if not external:
                self._start_tracker()
            try:
                yield
            except Waiting as waiting:
                self._cancel_tracker()
                self.update(status="waiting", **waiting.position)
                raise
            except BaseException as error:
                self._abandon(error, how_to_resume)
                raise
            self.update(status="finished")
            remove_to_run(self.path)
            if tracker := self._start_tracker():
                self.run_id = tracker.finish()

    def log_progress(self) -> None:
        """Have the searches logged, so that MLflow works while the report is being drawn."""
        if tracker := self._start_tracker():
            tracker.update()

    def _abandon(self, error: BaseException, how_to_resume: str) -> None:
        interrupted = isinstance(error, KeyboardInterrupt)
        # The disk may be full, and the error at hand says more than a second one would.
        with suppress(CalibError):
            self.update(status="interrupted" if interrupted else "failed")
        if interrupted or isinstance(error, StorageError):
            self.notice(f"{self._what_is_saved(interrupted)} {how_to_resume}")
        if isinstance(error, InputError) and not self._has_runs():
            self._cancel_tracker()
        elif self._tracker:
            self._tracker.finish()

    def _what_is_saved(self, interrupted: bool) -> str:
        """Say what the folder holds, after an interrupt or else a failure to write."""
        if interrupted:
            return "What was done is saved." if self._has_runs() else "No run had been stored yet."
        if self._has_runs():
            return "The runs that were written before the error are kept, and any others are lost."
        return "Nothing could be stored, so every run is lost."

    def _start_tracker(self) -> Tracker | None:
        if self._tracker is None and self._tracking and self._tracking.enabled:
            self._tracker = Tracker(self.path, self._tracking, self.notice)
        return self._tracker

    def _cancel_tracker(self) -> None:
        if self._tracker:
            self._tracker.cancel()

    def _has_runs(self) -> bool:
        """Whether any simulation is stored. Reused runs do not count, since they are copies."""
        parts = self.path.rglob("evaluations/part-*.parquet")
        return any(part.parents[1].name != REUSED for part in parts)

    def _clear(self, keep_folder: bool) -> None:
        if not keep_folder:
            self.discard()
            return
        for path in self.path.iterdir():
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink()


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other calib processes out of a folder. The system frees the lock if this one dies."""
    lock = filelock.FileLock(folder / _LOCK, blocking=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"{folder} is in use by another calib process. Wait for it to end, or stop it."
        ) from None
    except OSError as error:
        raise _unwritable(folder, error) from None
    try:
        yield
    finally:
        lock.release()


def require_unused(folder: Path) -> None:
    """Refuse an `out` that is a file, or a folder with anything in it."""
    if folder.is_file():
        raise InputError(f"out: {folder} is a file. Name a new or empty folder.")
    if folder.is_dir() and any(each.name != _LOCK for each in folder.iterdir()):
        advice = "Name another."
        if (folder / STUDY).exists():
            command = f"calib resume {shlex.quote(str(folder))}"
            advice = f"Name another, or go on with that study: {command}"
        raise InputError(f"out: {folder} is not empty, and is left as it is. {advice}")


def new_folder(experiment: str, label: str) -> Path:
    """Make a folder under outputs/, named by the time, that no other run has."""
    parent = Path.cwd() / "outputs" / safe_name(experiment)
    name = f"{time.strftime('%Y%m%d-%H%M%S')}_{safe_name(label)}"
    folder, numbers = parent / name, itertools.count(2)
    while True:
        try:
            folder.mkdir(parents=True)
        except FileExistsError:
            folder = parent / f"{name}_{next(numbers)}"
        except OSError as error:
            raise _unwritable(folder, error) from None
        else:
            return folder


def safe_name(text: str) -> str:
    """Make a file name of any text."""
    return re.sub(r"[^\w.=,+-]+", "_", text).strip(".")[:100] or "study"


def _unwritable(folder: Path, error: OSError) -> InputError:
    return InputError(f"out: cannot write to {folder}: {error.strerror}.")


@contextmanager
def terminate_as_interrupt() -> Iterator[None]:
    """Treat SIGTERM, which a scheduler sends at the end of a job's time, like Ctrl-C."""
    # Python lets only the main thread set a handler.
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, _interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def _interrupt(number: int, frame: Any) -> None:
    raise KeyboardInterrupt


_forking = threading.local()


def _before_fork() -> None:
    """Block SIGTERM until a forked child has dropped calib's handler.

    A model's own process pool ends its workers by SIGTERM, sometimes before they have started.
    Python forgets a signal that reaches a handler that early, and the pool would wait for ever.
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
        after_in_parent=lambda: _after_fork(in_child=False),
        after_in_child=lambda: _after_fork(in_child=True),
    )
