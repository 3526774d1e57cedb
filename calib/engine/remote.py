"""A job as it travels to Ray's workers, and what they do with it."""

import atexit
import hashlib
import importlib.metadata
import pickle
import shutil
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from calib.engine.local import run_kernel
from calib.engine.sandbox import Sandbox, serialise
from calib.engine.work import Job, Simulated
from calib.errors import CalibError, InputError
from calib.problem.model import Batch, UserModel

_MOST_BYTES = 2**30


@dataclass(frozen=True)
class Parcel:
    """Holds all that a worker needs, as it may share no disk with the driver."""

    key: str
    content: bytes

    @classmethod
    def of(cls, job: Job, environment: Mapping[str, str]) -> "Parcel":
        paths = job.model.files if isinstance(job.model, UserModel) else {}
        if sum(path.stat().st_size for path in paths.values()) > _MOST_BYTES:
            raise InputError("model.files hold more than 1 GB. Put such data on each node instead.")
        files = {name: (path.read_bytes(), path.stat().st_mode) for name, path in paths.items()}
        content = pickle.dumps((_version(), serialise(job), files, dict(environment)))
        return cls(hashlib.sha256(content).hexdigest(), content)


def _version() -> str:
    try:
        return importlib.metadata.version("calib")
    except importlib.metadata.PackageNotFoundError:
        return "unknown"


@dataclass
class _Loaded:
    key: str
    run: Callable[[Batch], Simulated]
    sandbox: Sandbox | None = None
    copies: Path | None = None


# One job at a time stays loaded in a worker process, from task to task.
_loaded: list[_Loaded] = []


def run_chunk(key: str, content: bytes | memoryview, chunk: Batch) -> Simulated | CalibError:
    """The body of a Ray task. Errors meant for the user come back as values, undecorated."""
    try:
        if not _loaded or _loaded[0].key != key:
            unload()
            _loaded.append(_load(key, content))
        return _loaded[0].run(chunk)
    except CalibError as error:
        return error


def _load(key: str, content: bytes | memoryview) -> _Loaded:
    version, serialised, files, environment = pickle.loads(content)
    if version != _version():
        raise InputError(f"A Ray worker has calib {_version()}, but the driver has {version}.")
    job: Job = pickle.loads(serialised)
    if not isinstance(job.model, UserModel):
        return _Loaded(key, partial(run_kernel, job.model))
    copies = Path(tempfile.mkdtemp(prefix="calib-files-"))
    for name, (data, mode) in files.items():
        (copies / name).parent.mkdir(parents=True, exist_ok=True)
        (copies / name).write_bytes(data)
        (copies / name).chmod(mode & 0o777)
    sandbox = Sandbox(job, serialised, copies=copies, environment=environment)
    return _Loaded(key, sandbox.run, sandbox, copies)


@atexit.register
def unload() -> None:
    while _loaded:
        loaded = _loaded.pop()
        if loaded.sandbox and loaded.copies:
            loaded.sandbox.close()
            shutil.rmtree(loaded.copies, ignore_errors=True)
