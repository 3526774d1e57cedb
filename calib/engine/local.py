"""The local backend: threads for kernels, and processes for users' models."""

import os
import random
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from calib.engine.averaging import averaged
from calib.engine.calls import Caller, gather
from calib.engine.sandbox import Sandbox, serialise
from calib.engine.shared_files import sharing
from calib.engine.work import Job, Simulated, Workers
from calib.problem.model import Batch, Kernel, UserModel
from calib.processes import available_cores

_SLOTS = 4
"""Chunks for each worker, which it goes on with while the strategy is busy."""


def run_kernel(model: Kernel, chunk: Batch) -> Simulated:
    def once(batch: Batch) -> Simulated:
        started = time.perf_counter()
        values = model.simulate(batch)
        return Simulated(model.outputs, values, time.perf_counter() - started)

    return averaged(once, chunk)


@dataclass(frozen=True)
class LocalBackend:
    workers: int | None = None
    """None uses every core, and 0 runs the model in this process, as a debugger needs."""

    def open(self, job: Job) -> Workers:
        count = self.workers or max(1, available_cores() // job.cores)
        if not isinstance(job.model, UserModel):
            return _Threads(job.model, 1 if self.workers == 0 else count)
        return _InProcess(job) if self.workers == 0 else _Processes(job, count)

    def close(self) -> None:
        pass


def _finished(result: Simulated) -> Future[Simulated]:
    future: Future[Simulated] = Future()
    future.set_result(result)
    return future


class _Threads:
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
    overhead = 3e-4

    def __init__(self, job: Job, count: int) -> None:
        self.count, self.slots = count, _SLOTS * count
        self._cancelled = threading.Event()
        assert isinstance(job.model, UserModel)
        given = serialise(job), job.cores, job.model.timeout
        self._all = [Sandbox(*given, self._cancelled) for _ in range(count)]
        # A stack, so that a search of one point at a time starts only one process.
        self._idle = list(self._all)
        self._writers: dict[str, Sandbox] = {}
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
            result.notices[sharing(shared)] = 0
        return result

    def close(self) -> None:
        self._cancelled.set()
        self._pool.shutdown(cancel_futures=True)
        for sandbox in self._all:
            sandbox.close()


class _InProcess:
    overhead = 1e-4
    count = slots = 1

    def __init__(self, job: Job) -> None:
        self._before = os.getcwd(), np.random.get_state(), random.getstate()
        try:
            self._caller = Caller(job)
        finally:
            os.chdir(self._before[0])

    def submit(self, chunk: Batch, brief: bool) -> Future[Simulated]:
        try:
            return _finished(averaged(self._once, chunk))
        finally:
            os.chdir(self._before[0])

    def _once(self, chunk: Batch) -> Simulated:
        started = time.perf_counter()
        return gather([*self._caller.records(chunk)], chunk, started)

    def close(self) -> None:
        self._caller.close()
        np.random.set_state(self._before[1])
        random.setstate(self._before[2])
