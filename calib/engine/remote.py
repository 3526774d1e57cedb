"""A job as it travels to Ray's workers, and what they do with it."""

import atexit
import hashlib
import importlib.metadata
import os
import pickle
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from calib.engine.local import run_kernel
from calib.engine.sandbox import Sandbox, serialise
from calib.engine.work import Job, Simulated
from calib.errors import CalibError, InputError
from calib.files import files_in
from calib.problem.model import Batch, UserModel

_MOST_BYTES, _MOST_PACKAGE_BYTES = 2**30, 2**27


@dataclass(frozen=True)
class Parcel:
    """Holds all that a worker needs, as it may share no disk with the driver."""

    key: str
    content: bytes

    @classmethod
    def of(cls, job: Job, environment: Mapping[str, str], in_place: bool) -> "Parcel":
        """A job `in_place` runs as it would locally: no file is copied."""
        paths = {**job.modules, **(job.model.files if isinstance(job.model, UserModel) else {})}
        place = (os.getcwd(), [*map(os.path.abspath, sys.path)]) if in_place else None
        paths = {} if in_place else paths
        if sum(path.stat().st_size for path in paths.values()) > _MOST_BYTES:
            raise InputError("model.files hold more than 1 GB. Put such data on each node instead.")
        links, size = dict[str, Path](), 0
        for name, path in sorted(_rest_of_packages(paths), key=lambda e: e[1].stat().st_size):
            size += path.stat().st_size
            (paths if size <= _MOST_PACKAGE_BYTES else links)[name] = path
        files = {name: (path.read_bytes(), path.stat().st_mode) for name, path in paths.items()}
        needs = (job.cores, job.model.timeout) if isinstance(job.model, UserModel) else None
        parts = _version(), serialise(job), needs, files, links, place, dict(environment)
        return cls(hashlib.sha256(content := pickle.dumps(parts)).hexdigest(), content)


def _rest_of_packages(paths: Mapping[str, Path]) -> Iterator[tuple[str, Path]]:
    """A part of a package would hide the whole, with its data and what it imports late."""
    depths = {name: len(Path(name).parts) for name in paths if name.endswith(".py")}
    tops = {Path(n).parts[0]: paths[n].parents[d - 2] for n, d in depths.items() if d > 1}
    for top, package in tops.items():
        for file in files_in(package):
            if (name := f"{top}/{file.relative_to(package).as_posix()}") not in paths:
                yield name, file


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
    # A worker may be given another GPU for its next task.
    key += os.environ.get("CUDA_VISIBLE_DEVICES", "")
    try:
        if not _loaded or _loaded[0].key != key:
            unload()
            _loaded.append(_load(key, content))
        return _loaded[0].run(chunk)
    except CalibError as error:
        return error


def _load(key: str, content: bytes | memoryview) -> _Loaded:
    version, serialised, needs, files, links, place, environment = pickle.loads(content)
    if version != _version():
        raise InputError(f"A Ray worker has calib {_version()}, but the driver has {version}.")
    copies = None if place else _unpacked(files, links)
    if place:
        os.chdir(place[0])
        sys.path[:] = dict.fromkeys([*place[1], *sys.path])
    if needs:
        # Only the sandbox unpickles the job, once it can import the user's modules.
        sandbox = Sandbox(serialised, needs[0], needs[1], None, copies, environment)
        return _Loaded(key, sandbox.run, sandbox, copies)
    sys.path[:0] = [str(copies)] if files else []
    return _Loaded(key, partial(run_kernel, pickle.loads(serialised).model), None, copies)


def _unpacked(files: Mapping[str, tuple[bytes, int]], links: Mapping[str, Path]) -> Path:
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
    while _loaded:
        loaded = _loaded.pop()
        if loaded.sandbox:
            loaded.sandbox.close()
        if loaded.copies:
            shutil.rmtree(loaded.copies, ignore_errors=True)
