"""The Ray backend."""

import os
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from typing import Any

import numpy as np

from calib.engine.ray_session import import_ray, session
from calib.engine.remote import Parcel, run_chunk
from calib.engine.work import Job, Simulated
from calib.errors import CalibError, InputError
from calib.problem.model import Batch
from calib.processes import available_cores

# Ray runs a task again when its worker or node is lost; its seeds make the result the same.
_RETRIES = 20
_RECOUNT_SECONDS = 1.0
# An autoscaler adds nodes for the tasks that wait. A search that is over sooner needs none.
_BACKLOG, _BACKLOG_AFTER_SECONDS = 256, 2.0


class RayBackend:
    """Connects on first use, so that a study that only replays its ledger needs no cluster."""

    def __init__(
        self,
        address: str | None,
        workers: int | None,
        tell: Callable[[str], None] = lambda text: None,
        in_place: bool = False,
    ) -> None:
        """`in_place` stands in for the local backend: its own Ray, and no copies of files."""
        self._address = None if in_place else address or _address_of_this_job()
        self._workers, self._tell, self._in_place = workers, tell, in_place
        self._stack = ExitStack()
        self._environment: dict[str, str] | None = None
        self._joined = False

    def open(self, job: Job) -> "RayWorkers":
        if self._environment is None:
            cores = (
                self._workers * job.cores if self._workers else max(job.cores, available_cores())
            )
            self._joined = bool(self._address or import_ray().is_initialized())
            self._environment = self._stack.enter_context(session(self._address, cores))
        parcel = Parcel.of(job, self._environment, self._in_place and not self._joined)
        workers = RayWorkers(job, parcel, self._workers, may_grow=self._joined)
        if not workers.capacity:
            wanted = "resources.cores, resources.memory and resources.gpus"
            lack = f"No node of the Ray cluster has what one simulation asks for in {wanted}."
            if not self._joined:
                raise InputError(f"{lack} Lower them.")
            self._tell(f"{lack} The tasks wait for one to join, as an autoscaler would add it.")
        return workers

    def close(self) -> None:
        self._stack.close()


def _address_of_this_job() -> str | None:
    """Ray sets it for a submitted job. A web address is only for submitting jobs."""
    address = os.environ.get("RAY_ADDRESS", "").strip()
    return None if address in ("", "local") or address.startswith("http") else address


class RayWorkers:
    overhead = 2e-3

    def __init__(self, job: Job, parcel: Parcel, most: int | None, may_grow: bool) -> None:
        self._ray, self._most, self._may_grow = import_ray(), most, may_grow
        self.needs = {"CPU": float(job.cores)}
        if job.memory:
            self.needs["memory"] = job.memory * 1e9
        if job.gpus:
            self.needs["GPU"] = job.gpus
        self.key = parcel.key
        # As an array, the parcel is read in place from each node's object store.
        self.content = self._ray.put(np.frombuffer(parcel.content, dtype=np.uint8))
        options = {
            "num_cpus": job.cores,
            "memory": self.needs.get("memory"),
            "num_gpus": job.gpus,
            "max_retries": _RETRIES,
            # Ray would otherwise start a new worker, and load the model, for each task with a GPU.
            "max_calls": 0,
        }
        self._task = self._ray.remote(**options)(run_chunk)
        self._running: dict[Future[Simulated], Any] = {}
        self._capacity, self._counted = 0, -np.inf
        self._opened = time.monotonic()

    @property
    def capacity(self) -> int:
        """How many simulations the present nodes can run at once."""
        if time.monotonic() > self._counted + _RECOUNT_SECONDS:
            self._capacity, self._counted = sum(self._room_by_node()), time.monotonic()
        return self._capacity

    @property
    def count(self) -> int:
        return max(1, min(self.capacity, self._most or self.capacity))

    @property
    def wanted(self) -> int:
        """How many could run, if the cluster grew towards the demand."""
        return (self._most or 2 * self.count) if self._may_grow else self.count

    @property
    def slots(self) -> int:
        if self._most and self._most != self.capacity:
            return self._most
        lasting = (
            self._may_grow
            and not self._most
            and time.monotonic() > self._opened + _BACKLOG_AFTER_SECONDS
        )
        # A second chunk per worker hides the round trip.
        return 2 * self.count + _BACKLOG * lasting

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
