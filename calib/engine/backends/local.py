"""The local backend: threads for calib's own kernels, and processes for users' models.

A kernel releases the GIL. A user's model may crash, hang or use global generators.
"""

import os
import random
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from calib.engine.backends.calls import ModelCaller, gather
from calib.engine.backends.contract import Job, Simulated, Workers, run_averaged
from calib.engine.backends.sandbox import Sandbox, serialise
from calib.engine.backends.shared_files import shared_files_notice
from calib.problem.model import Batch, Kernel, UserModel
from calib.processes import available_cores

_SLOTS = 4
"""The number of chunks that are queued for each worker, to go on with while the strategy thinks."""


def run_kernel(model: Kernel, chunk: Batch) -> Simulated:
    """Simulate a chunk on the calling thread, and time it."""

    def once(batch: Batch) -> Simulated:
        started = time.perf_counter()
        values = model.simulate(batch)
        return Simulated(model.outputs, values, time.perf_counter() - started)

    return run_averaged(once, chunk)


@dataclass(frozen=True)
class LocalBackend:
    """Runs simulations on this machine."""

    workers: int | None = None
    """The number of workers. None uses every core, and 0 runs the model in this process, as a
    debugger needs.
    """

    def open(self, job: Job) -> Workers:
        """Provide the kind of workers that suits the job's model."""
        count = self.workers or max(1, available_cores() // job.cores)
        if not isinstance(job.model, UserModel):
            return _Threads(job.model, 1 if self.workers == 0 else count)
        return _InProcess(job) if self.workers == 0 else _Processes(job, count)

    def close(self) -> None:
        """Do nothing, since the workers hold all that there is to release."""


def _finished(result: Simulated) -> Future[Simulated]:
    future: Future[Simulated] = Future()
    future.set_result(result)
    return future


class _Threads:
    """`Workers` for a kernel."""

    overhead = 1e-4

    def __init__(self, model: Kernel, count: int) -> None:
        self._model, self.count, self.slots = model, count, _SLOTS * count
        self._pool = ThreadPoolExecutor(count, "calib")

    def submit(self, chunk: Batch, brief: bool) -> Future[Simulated]:
        if brief:
            return _finished(run_kernel(self._model, chunk))
        return self._pool.submit(run_kernel, self._model, chunk)

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)


class _Processes:
    """`Workers` for a user's model: sandboxes, each of which a thread waits on while it runs."""

    overhead = 3e-4

    def __init__(self, job: Job, count: int) -> None:
        self.count, self.slots = count, _SLOTS * count
        self._cancelled = threading.Event()
        assert isinstance(job.model, UserModel)
        serialised = serialise(job)
        self._all = [
            Sandbox(serialised, job.cores, job.model.timeout, cancelled=self._cancelled)
            for _ in range(count)
        ]
        # This is a stack, so that a search of one point at a time starts only one process.
        self._idle = list(self._all)
        self._writers: dict[str, Sandbox] = {}
        """For each file that the model rewrites, the first sandbox that was seen to do so."""
        self._pool = ThreadPoolExecutor(count, "calib")

    def submit(self, chunk: Batch, brief: bool) -> Future[Simulated]:
        return self._pool.submit(self._run, chunk)

    def _run(self, chunk: Batch) -> Simulated:
        sandbox = self._idle.pop()
        try:
            result = sandbox.run(chunk)
        finally:
            self._idle.append(sandbox)
        writers = {path: self._writers.setdefault(path, sandbox) for path in result.rewritten}
        if shared := [path for path, writer in writers.items() if writer is not sandbox]:
            result.notices[shared_files_notice(shared)] = 0
        return result

    def close(self) -> None:
        self._cancelled.set()
        self._pool.shutdown(cancel_futures=True)
        for sandbox in self._all:
            sandbox.close()


class _InProcess:
    """`Workers` that call a user's model here, then restore the folder and global generators."""

    overhead = 1e-4
    count = slots = 1

    def __init__(self, job: Job) -> None:
        self._folder = os.getcwd()
        self._numpy_state, self._python_state = np.random.get_state(), random.getstate()
        try:
            self._caller = ModelCaller(job)
        finally:
            os.chdir(self._folder)

    def submit(self, chunk: Batch, brief: bool) -> Future[Simulated]:
        try:
            return _finished(run_averaged(self._once, chunk))
        finally:
            os.chdir(self._folder)

    def _once(self, chunk: Batch) -> Simulated:
        started = time.perf_counter()
        return gather([*self._caller.records(chunk)], chunk, started)

    def close(self) -> None:
        self._caller.close()
        np.random.set_state(self._numpy_state)
        random.setstate(self._python_state)
