"""The Ray backend."""

import time
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from typing import Any

import numpy as np

from calib.engine.local import available_cores
from calib.engine.ray_session import import_ray, session
from calib.engine.remote import Parcel, run_chunk
from calib.engine.work import Job, Simulated
from calib.errors import CalibError, InputError
from calib.problem.model import Batch

# Ray runs a task again when its worker or node is lost; its seeds make the result the same.
_RETRIES = 20
_RECOUNT_SECONDS = 1.0


class RayBackend:
    """Connects on first use, so that a study that only replays its ledger needs no cluster."""

    def __init__(self, address: str | None, workers: int | None) -> None:
        self._address, self._workers = address, workers
        self._stack = ExitStack()
        self._environment: dict[str, str] | None = None

    def open(self, job: Job) -> "RayWorkers":
        if self._environment is None:
            cores = (
                self._workers * job.cores if self._workers else max(job.cores, available_cores())
            )
            self._environment = self._stack.enter_context(session(self._address, cores))
        return RayWorkers(job, self._environment, self._workers)

    def close(self) -> None:
        self._stack.close()


class RayWorkers:
    overhead = 2e-3

    def __init__(self, job: Job, environment: dict[str, str], most: int | None) -> None:
        self._ray, self._most = import_ray(), most
        self.needs = {"CPU": float(job.cores)}
        if job.memory:
            self.needs["memory"] = job.memory * 1e9
        parcel = Parcel.of(job, environment)
        self.key = parcel.key
        # As an array, the parcel is read in place from each node's object store.
        self.content = self._ray.put(np.frombuffer(parcel.content, dtype=np.uint8))
        options = {
            "num_cpus": job.cores,
            "memory": self.needs.get("memory"),
            "max_retries": _RETRIES,
        }
        self._task = self._ray.remote(**options)(run_chunk)
        self._running: dict[Future[Simulated], Any] = {}
        self._capacity, self._counted = 0, -np.inf
        self._refuse_if_too_large()

    @property
    def count(self) -> int:
        if time.monotonic() > self._counted + _RECOUNT_SECONDS:
            self._capacity, self._counted = sum(self._room_by_node()), time.monotonic()
        # An autoscaler adds nodes only for tasks that wait, so there is always one.
        return max(1, min(self._capacity, self._most or self._capacity))

    @property
    def slots(self) -> int:
        # A second chunk per worker hides the round trip, unless it would break the user's limit.
        return self.count if self.count < self._capacity else 2 * self.count

    def submit(self, chunk: Batch, brief: bool) -> Future[Simulated]:
        reference = self._task.remote(self.key, self.content, chunk)
        future: Future[Simulated] = Future()
        self._running[future] = reference

        def settle(finished: Future[Any]) -> None:
            self._running.pop(future, None)
            result = finished.exception() or finished.result()
            if isinstance(result, Simulated):
                future.set_result(result)
            elif isinstance(result, CalibError):
                future.set_exception(result)
            else:
                future.set_exception(CalibError(f"Ray could not run a task: {result}"))

        reference.future().add_done_callback(settle)
        return future

    def close(self) -> None:
        for reference in list(self._running.values()):
            with suppress(self._ray.exceptions.RayError):
                self._ray.cancel(reference)

    def _room_by_node(self) -> list[int]:
        return [
            int(min(node["Resources"].get(name, 0) // need for name, need in self.needs.items()))
            for node in self._ray.nodes()
            if node["Alive"] and node["Resources"].get("CPU")
        ]

    def _refuse_if_too_large(self) -> None:
        if (room := self._room_by_node()) and not any(room):
            raise InputError(
                "resources: no node of the Ray cluster has the cores and memory that one "
                "simulation asks for. Lower resources.cores or resources.memory."
            )
