"""Runs a user's model in a process of its own, so that a crash or a hang costs one call.

This is the driver's side, and `worker.py` is the process's. They share three things:

- a *connection*, for chunks one way and for "done" or an error the other way;
- a *journal*, a file to which each call's record is appended as it ends;
- a *lifeline*, a pipe whose closing tells the process that its driver has died.
"""

import io
import os
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Mapping
from concurrent.futures import CancelledError
from multiprocessing import Pipe
from pathlib import Path

import cloudpickle

from calib.engine.backends.calls import CallFailure, CallRecord, gather
from calib.engine.backends.contract import Job, Simulated, run_averaged
from calib.engine.backends.worker import kill_family
from calib.errors import InputError
from calib.files import StorageError
from calib.problem.model import Batch
from calib.processes import ending, python_command

THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)
"""The variables that keep numerical libraries to a worker's own share of the cores."""
_POLL_SECONDS = 0.05


def serialise(job: Job) -> bytes:
    """Pickle a job, with any function that the user defined in a script or a notebook."""
    try:
        return bytes(cloudpickle.dumps(job))
    except Exception as error:
        raise InputError(
            f"The model cannot be sent to a worker: {error}. Create such objects inside the "
            "model, or run it in this process with backend.workers=0."
        ) from None


class _Process:
    """One process of a sandbox, from its start to its death."""

    def __init__(self, environment: Mapping[str, str]) -> None:
        self.scratch = tempfile.mkdtemp(prefix="calib-")
        self.journal = os.open(
            Path(self.scratch, ".journal"), os.O_RDWR | os.O_CREAT | os.O_APPEND, 0o600
        )
        self.connection, theirs = Pipe()
        lifeline, self._lifeline = os.pipe()
        shared = (theirs.fileno(), self.journal, lifeline)
        self.popen = subprocess.Popen(
            [*python_command("calib.engine.backends.worker"), *map(str, shared)],
            stdin=subprocess.DEVNULL,
            pass_fds=shared,
            env={**environment, "TMPDIR": self.scratch},
            start_new_session=True,
        )
        theirs.close()
        os.close(lifeline)

    def reply(self, timeout: float | None, cancelled: threading.Event) -> str | None:
        """Wait for the next message, which is None for success, or else an error's text.

        This raises TimeoutError if the journal does not grow for `timeout` seconds, and EOFError if
        the process dies.
        """
        written, since = 0, time.monotonic()
        while not self.connection.poll(_POLL_SECONDS):
            if cancelled.is_set():
                raise CancelledError
            if self.popen.poll() is not None:
                raise EOFError
            if (size := os.fstat(self.journal).st_size) != written:
                written, since = size, time.monotonic()
            elif timeout is not None and time.monotonic() - since > timeout:
                raise TimeoutError
        message: str | None = self.connection.recv()
        return message

    def take_records(self) -> list[CallRecord]:
        """Read and empty the journal. A last record that a crash cut short is dropped."""
        with open(self.journal, "rb", closefd=False) as file:
            file.seek(0)
            journal = io.BytesIO(file.read())
        os.ftruncate(self.journal, 0)
        records = []
        try:
            while True:
                records.append(pickle.load(journal))
        except (EOFError, pickle.UnpicklingError):
            return records

    def kill(self) -> int:
        """End the process and all that it started, and give its exit status."""
        kill_family(self.popen.pid)
        return self.popen.wait()

    def release(self) -> None:
        """Close the files that were shared with the process, and delete its scratch folder."""
        self.connection.close()
        os.close(self.journal)
        os.close(self._lifeline)
        shutil.rmtree(self.scratch, ignore_errors=True)


class Sandbox:
    """Runs chunks one at a time, and starts a new process after each death.

    Args:
        serialised: The job, from `serialise`.
        cores: The number of threads that numerical libraries may use.
        timeout: The most seconds that one call may take.
        cancelled: An event that abandons the running chunk when it is set.
        copies: The folder with copies of the user's files, on a node that lacks the originals.
        environment: Variables to set for the model, beyond this process's own.
    """

    def __init__(
        self,
        serialised: bytes,
        cores: int,
        timeout: float | None,
        *,
        cancelled: threading.Event | None = None,
        copies: Path | None = None,
        environment: Mapping[str, str] | None = None,
    ) -> None:
        if os.name != "posix":
            raise InputError("Worker processes need Linux, macOS or WSL; or set backend.workers=0.")
        self._timeout = timeout
        self._greeting = ([os.path.abspath(entry) for entry in sys.path], serialised, copies)
        self._cancelled = cancelled or threading.Event()
        self._environment = {
            **os.environ,
            **dict.fromkeys(THREAD_LIMITS, str(cores)),
            # A model that loops over a set must meet the same order in every worker.
            "PYTHONHASHSEED": "0",
            **(environment or {}),
        }
        self._process: _Process | None = None

    def run(self, chunk: Batch) -> Simulated:
        """Simulate a chunk, or its first rows."""
        try:
            return run_averaged(self._once, chunk)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """End the process, if there is one."""
        if process := self._process:
            self._process = None
            process.kill()
            process.release()

    def _once(self, chunk: Batch) -> Simulated:
        self._running()
        started = time.perf_counter()
        return gather(self._records(chunk), chunk, started)

    def _records(self, chunk: Batch) -> list[CallRecord]:
        """Run a chunk up to its first crash or timeout, which becomes the last record."""
        records: list[CallRecord] = []
        retried = -1
        while (done := len(records) * chunk.block) < len(chunk):
            process = self._running()
            try:
                process.connection.send(chunk[done:])
                if trouble := process.reply(self._timeout, self._cancelled):
                    raise StorageError(f"Cannot write in {tempfile.gettempdir()}: {trouble}.")
                return records + process.take_records()
            except (EOFError, OSError) as error:
                status = process.kill()
                records += process.take_records()
                self.close()
                if len(records) * chunk.block >= len(chunk):
                    break
                if isinstance(error, TimeoutError):
                    return [*records, CallFailure(f"Timed out: no result in {self._timeout:g} s")]
                if -status in (signal.SIGKILL, signal.SIGTERM) and retried != len(records):
                    # These signals mostly come from outside, and are then no fault of the model.
                    retried = len(records)
                else:
                    return [*records, CallFailure(f"Crashed: the model's process {ending(status)}")]
        return records

    def _running(self) -> _Process:
        """Give the live process. If there is none, try twice to start one."""
        for last_try in (False, True):
            if self._process:
                break
            try:
                self._process = process = _Process(self._environment)
            except OSError as error:
                raise StorageError(f"Cannot start a worker process: {error}.") from error
            try:
                process.connection.send(self._greeting)
                if refusal := process.reply(None, self._cancelled):
                    raise InputError(refusal)
            except (EOFError, OSError):
                status = process.kill()
                self.close()
                if last_try:
                    raise InputError(f"Loading the model: its process {ending(status)}.") from None
        assert self._process
        return self._process
