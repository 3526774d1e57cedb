"""The Ray backend, which runs each chunk as a task.

The driver packs the job with the user's files, since a node may share no disk with it. A worker
unpacks that once, and runs chunks as the local backend does: a kernel directly, and a user's model
in a sandbox.
"""

import atexit
import hashlib
import importlib.metadata
import os
import pickle
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from calib.engine.backends.contract import Backend, Job, Simulated
from calib.engine.backends.local import LocalBackend, run_kernel
from calib.engine.backends.ray_session import import_ray, session
from calib.engine.backends.sandbox import Sandbox, serialise
from calib.errors import CalibError, InputError
from calib.files import files_in
from calib.problem.model import Batch, UserModel
from calib.processes import available_cores

_RETRIES = 20
"""How often Ray reruns a task whose worker or node is lost. Its seeds make the result the same."""
_RECOUNT_SECONDS = 1.0
"""The time for which a count of the cluster's nodes is trusted."""
_BACKLOG, _BACKLOG_AFTER_SECONDS = 256, 2.0
"""An autoscaler adds nodes only for tasks that wait. So this many more are submitted to a user's
cluster, once a search has lasted long enough to need more nodes.
"""
_MOST_BYTES, _MOST_PACKAGE_BYTES = 2**30, 2**27
"""The most bytes of the model's own files that are sent, and of the rest of its packages."""


class RayBackend:
    """Runs simulations on a Ray cluster.

    It connects on first use, so that a study that only replays its ledger needs no cluster.

    Args:
        address: The cluster to join. None uses that of the present Ray job, or else starts one.
        workers: The most simulations to run at once, or None for as many as fit.
        tell: Called with any notice for the user.
        in_place: Whether to stand in for the local backend, with a private Ray and no copied files.
    """

    def __init__(
        self,
        address: str | None,
        workers: int | None,
        tell: Callable[[str], None] = lambda text: None,
        in_place: bool = False,
    ) -> None:
        self._address = None if in_place else address or _address_of_this_job()
        self._workers, self._tell, self._in_place = workers, tell, in_place
        self._stack = ExitStack()
        self._environment: dict[str, str] | None = None
        self._joined = False

    def open(self, job: Job) -> "RayWorkers":
        """Connect if need be, and send the job to the cluster."""
        if self._environment is None:
            cores = (
                self._workers * job.cores if self._workers else max(job.cores, available_cores())
            )
            self._joined = bool(self._address or import_ray().is_initialized())
            self._environment = self._stack.enter_context(session(self._address, cores))
        packed = PackedJob.of(job, self._environment, self._in_place and not self._joined)
        workers = RayWorkers(job, packed, self._workers, may_grow=self._joined)
        if not workers.capacity:
            wanted = "resources.cores, resources.memory and resources.gpus"
            lack = f"No node of the Ray cluster has what one simulation asks for in {wanted}."
            if not self._joined:
                raise InputError(f"{lack} Lower them.")
            self._tell(f"{lack} The tasks wait for one to join, as an autoscaler would add it.")
        return workers

    def close(self) -> None:
        """Disconnect, and shut down the cluster if this backend started it."""
        self._stack.close()


def _address_of_this_job() -> str | None:
    """The address that Ray sets for a submitted job. A web address serves only to submit jobs."""
    address = os.environ.get("RAY_ADDRESS", "").strip()
    return None if address in ("", "local") or address.startswith("http") else address


class RayWorkers:
    """`Workers` that submit each chunk as a Ray task.

    Args:
        job: The job, which says what resources one simulation needs.
        packed: The same job, as it is sent.
        most: The most simulations to run at once, or None for as many as fit.
        may_grow: Whether the cluster is a user's, to which an autoscaler may add nodes.
    """

    overhead = 2e-3

    def __init__(self, job: Job, packed: "PackedJob", most: int | None, may_grow: bool) -> None:
        self._ray, self._most, self._may_grow = import_ray(), most, may_grow
        self.needs = {"CPU": float(job.cores)}
        if job.memory:
            self.needs["memory"] = job.memory * 1e9
        if job.gpus:
            self.needs["GPU"] = job.gpus
        self.key = packed.key
        # As an array, the job is read without a copy from each node's object store.
        self.content = self._ray.put(np.frombuffer(packed.content, dtype=np.uint8))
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
            self._capacity, self._counted = sum(self._capacity_by_node()), time.monotonic()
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
        return 2 * self.count + (_BACKLOG if lasting else 0)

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

    def _capacity_by_node(self) -> list[int]:
        return [
            int(min(node["Resources"].get(name, 0) // need for name, need in self.needs.items()))
            for node in self._ray.nodes()
            if node["Alive"] and node["Resources"].get("CPU")
        ]


@contextmanager
def on_ray(backend: Backend) -> Iterator[RayBackend]:
    """Yield the study's Ray backend, or a private one for the block if the study's is local.

    This serves Ray Tune, which runs its own tasks.
    """
    if isinstance(backend, RayBackend):
        yield backend
        return
    assert isinstance(backend, LocalBackend)
    workers = 1 if backend.workers == 0 else backend.workers
    with closing(RayBackend(None, workers, in_place=True)) as own:
        yield own


class _Contents(NamedTuple):
    """What a `PackedJob` holds."""

    job: bytes
    """The job, which can be unpickled only once the user's files are in place."""
    sandbox: tuple[int, float | None] | None
    """The cores and the timeout of a user's model, or None for a kernel."""
    files: dict[str, tuple[bytes, int]]
    """The content and the permissions of each file, by its relative path."""
    links: dict[str, Path]
    """Files of packages that are too large to send, and are linked in case the disk is shared."""
    in_place: tuple[str, list[str]] | None
    """The driver's working folder and import path, if the job runs there and not from copies."""
    environment: dict[str, str]


@dataclass(frozen=True)
class PackedJob:
    """A job with all the files that it needs, as bytes."""

    key: str
    """A hash of the content, by which a worker knows a job that it has loaded already."""
    content: bytes

    @classmethod
    def of(cls, job: Job, environment: Mapping[str, str], in_place: bool) -> "PackedJob":
        """Pack a job. One that runs `in_place` does so as it would locally, with no copied file."""
        paths = {**job.modules, **(job.model.files if isinstance(job.model, UserModel) else {})}
        if in_place:
            paths = {}
        if sum(path.stat().st_size for path in paths.values()) > _MOST_BYTES:
            raise InputError("model.files hold more than 1 GB. Put such data on each node instead.")
        links, size = dict[str, Path](), 0
        for name, path in sorted(_rest_of_packages(paths), key=lambda e: e[1].stat().st_size):
            size += path.stat().st_size
            if size <= _MOST_PACKAGE_BYTES:
                paths[name] = path
            else:
                links[name] = path
        contents = _Contents(
            job=serialise(job),
            sandbox=(job.cores, job.model.timeout) if isinstance(job.model, UserModel) else None,
            files={name: (path.read_bytes(), path.stat().st_mode) for name, path in paths.items()},
            links=links,
            in_place=(os.getcwd(), [*map(os.path.abspath, sys.path)]) if in_place else None,
            environment=dict(environment),
        )
        # A plain tuple can be read by any version of calib, which can then report the mismatch.
        content = pickle.dumps((_version(), *contents))
        return cls(hashlib.sha256(content).hexdigest(), content)


def _rest_of_packages(paths: Mapping[str, Path]) -> Iterator[tuple[str, Path]]:
    """Yield the other files of each package that has a module among `paths`.

    A copy of part of a package would hide the whole, with its data and the modules that load late.
    """
    packages = {}
    for name, path in paths.items():
        parts = Path(name).parts
        if name.endswith(".py") and len(parts) > 1:
            packages[parts[0]] = path.parents[len(parts) - 2]
    for top, package in packages.items():
        for file in files_in(package):
            if (name := f"{top}/{file.relative_to(package).as_posix()}") not in paths:
                yield name, file


def _version() -> str:
    try:
        return importlib.metadata.version("calib")
    except importlib.metadata.PackageNotFoundError:
        return "unknown"


@dataclass
class _LoadedJob:
    """A job that a worker has unpacked, with what must be released when it is unloaded."""

    key: str
    run: Callable[[Batch], Simulated]
    sandbox: Sandbox | None = None
    copies: Path | None = None


# One job at a time stays loaded in a worker process, from task to task.
_loaded: list[_LoadedJob] = []


def run_chunk(key: str, content: bytes | memoryview, chunk: Batch) -> Simulated | CalibError:
    """Run a chunk within a Ray task. An error for the user is returned, since Ray would wrap it."""
    # A worker may be given another GPU for its next task.
    key += os.environ.get("CUDA_VISIBLE_DEVICES", "")
    try:
        if not _loaded or _loaded[0].key != key:
            unload()
            _loaded.append(_load(key, content))
        return _loaded[0].run(chunk)
    except CalibError as error:
        return error


def _load(key: str, content: bytes | memoryview) -> _LoadedJob:
    version, *rest = pickle.loads(content)
    if version != _version():
        raise InputError(f"A Ray worker has calib {_version()}, but the driver has {version}.")
    contents, copies = _Contents(*rest), None
    if contents.in_place:
        folder, import_path = contents.in_place
        os.chdir(folder)
        sys.path[:] = dict.fromkeys([*import_path, *sys.path])
    else:
        copies = _unpacked(contents.files, contents.links)
    if contents.sandbox:
        # Only the sandbox unpickles the job, once it can import the user's modules.
        cores, timeout = contents.sandbox
        sandbox = Sandbox(
            contents.job, cores, timeout, copies=copies, environment=contents.environment
        )
        return _LoadedJob(key, sandbox.run, sandbox, copies)
    if contents.files:
        sys.path.insert(0, str(copies))
    return _LoadedJob(key, partial(run_kernel, pickle.loads(contents.job).model), copies=copies)


def _unpacked(files: Mapping[str, tuple[bytes, int]], links: Mapping[str, Path]) -> Path:
    """Write the files and links to a new temporary folder."""
    copies = Path(tempfile.mkdtemp(prefix="calib-files-"))
    for name in (*files, *links):
        (copies / name).parent.mkdir(parents=True, exist_ok=True)
    for name, (data, mode) in files.items():
        (copies / name).write_bytes(data)
        (copies / name).chmod(mode & 0o777)
    for name, original in links.items():
        (copies / name).symlink_to(original)
    return copies


@atexit.register
def unload() -> None:
    """Release the job that this worker has loaded, with its sandbox and its copied files."""
    while _loaded:
        loaded = _loaded.pop()
        if loaded.sandbox:
            loaded.sandbox.close()
        if loaded.copies:
            shutil.rmtree(loaded.copies, ignore_errors=True)
