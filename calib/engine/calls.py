"""Calls a user's model on a chunk, and gathers what each call gave."""

import random
import sys
import time
import traceback
from array import array
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from calib.engine.arguments import arguments
from calib.engine.work import Chunk, Job, Simulated
from calib.problem.model import UserModel
from calib.problem.outputs import as_mapping, flatten

_PACKAGE = str(Path(__file__).parent.parent)
_LONGEST_ERROR = 1000
# A chunk that proves slower than planned ends early, so that its results are saved in time.
_CHUNK_SECONDS = 1.0


class Failure(NamedTuple):
    cause: str
    traceback: str = ""


Record = tuple[tuple[str, ...] | None, bytes] | Failure
"""One call: output names (None if they are the last record's) and their packed doubles."""


class Caller:
    """A loaded user's model."""

    def __init__(self, job: Job, copies: Path | None = None) -> None:
        assert isinstance(job.model, UserModel)
        self._job, self._model = job, job.model
        self._call = job.model.prepare(copies)
        self._vectorised = job.model.block is not None
        self._scalar_keys: tuple[Any, ...] | None = None

    def records(self, chunk: Chunk) -> Iterator[Record]:
        """A record for each call, or for the first ones if they take long."""
        last, explained, due = None, False, time.perf_counter() + _CHUNK_SECONDS
        seeds = chunk.batch.seeds[:: chunk.block].tolist()
        for call, (params, seed) in enumerate(zip(arguments(self._job, chunk), seeds, strict=True)):
            rows = min(chunk.block, len(chunk.batch) - call * chunk.block)
            try:
                names, packed = self._pack(self._call_seeded(params, seed), rows)
            except KeyboardInterrupt:
                raise
            except BaseException as error:
                yield _failure(error, with_traceback=not explained)
                explained = True
            else:
                yield (None if names == last else names), packed
                last = names
            if time.perf_counter() > due:
                return

    def _call_seeded(self, params: dict[str, Any], seed: int) -> Any:
        had_numba = "numba" in sys.modules
        np.random.seed(seed)
        random.seed(seed)
        if had_numba:
            _seed_numba(seed)
        result = self._call(params if had_numba else dict(params), seed)
        if not had_numba and "numba" in sys.modules:
            # The model imported numba during the call, too late for its generators to be seeded.
            return self._call_seeded(params, seed)
        return result

    def _pack(self, result: Any, rows: int) -> tuple[tuple[str, ...], bytes]:
        if type(result) is dict and tuple(result) == self._scalar_keys:
            try:
                return self._scalar_keys, array("d", result.values()).tobytes()
            except TypeError:
                pass
        named = as_mapping(result)
        if named is None:
            named = self._by_position(result, rows)
        names, values = flatten(named, rows if self._vectorised else None)
        if not names:
            raise TypeError(f"the model must return numbers by name, but gave {result!r:.100}")
        if not self._vectorised and type(result) is dict and names == tuple(result):
            self._scalar_keys = names
        return names, values.tobytes()

    def _by_position(self, result: Any, rows: int) -> dict[str, Any]:
        targets = self._job.positions or self._job.targets
        if result is None:
            return {}
        values: Any = np.ma.asarray(result, dtype=float).filled(np.nan)
        if values.size != rows * len(targets) or (self._vectorised and values.shape[:1] != (rows,)):
            raise TypeError(
                f"the model returned an array of shape {values.shape} for {len(targets)} targets; "
                "return a dict of outputs by name, or one value for each target in order"
            )
        by_target = values.reshape(rows, -1).T if self._vectorised else values.ravel()
        return dict(zip(targets, by_target, strict=True))


def _seed_numba(seed: int) -> None:
    from calib.engine import numba_seeding

    # Numba's two generators would repeat NumPy's global stream if they had its seed.
    numba_seeding.seed(seed + 2**31, (seed * 0x9E3779B1 + 1) % 2**32)


def _failure(error: BaseException, with_traceback: bool) -> Failure:
    frames = error.__traceback__
    while frames and frames.tb_frame.f_code.co_filename.startswith(_PACKAGE):
        frames = frames.tb_next
    cause = f"{type(error).__name__}: {error}".encode(errors="replace").decode()[:_LONGEST_ERROR]
    lines = traceback.format_exception(type(error), error, frames) if with_traceback else []
    return Failure(cause, "".join(lines) if frames else "")


def gather(records: list[Record], chunk: Chunk, job: Job, started: float) -> Simulated:
    """One array from the records of a chunk's calls."""
    count = min(len(chunk.batch), len(records) * chunk.block)
    result = Simulated((), np.empty((count, 0)))
    groups: dict[tuple[str, ...], tuple[list[int], list[bytes]]] = {}
    for start, record in zip(range(0, count, chunk.block), records, strict=True):
        rows = range(start, min(start + chunk.block, count))
        if isinstance(record, Failure):
            result.errors.update(dict.fromkeys(rows, record.cause))
            result.traceback = result.traceback or record.traceback
            continue
        if record[0] is not None:
            group = groups.setdefault(record[0], ([], []))
        group[0].extend(rows)
        group[1].append(record[1])
    columns: dict[str, int] = {}
    places = [_places(names, job.targets, columns) for names in groups]
    result.names, result.values = tuple(columns), np.full((count, len(columns)), np.nan)
    for (names, (members, packed)), place in zip(groups.items(), places, strict=True):
        values = np.frombuffer(b"".join(packed)).reshape(len(members), len(names))
        result.values[np.ix_(members, list(place.values()))] = values
        if not place.keys() >= set(job.targets):
            result.lacking.update(dict.fromkeys(members, tuple(place)))
    result.seconds = time.perf_counter() - started
    return result


def _places(
    names: tuple[str, ...], targets: tuple[str, ...], columns: dict[str, int]
) -> dict[str, int]:
    """Each output's column, adding to `columns`. A vector of one may serve a scalar target."""
    wanted, given = set(targets), set(names)
    place: dict[str, int] = {}
    for name in names:
        stem = name.removesuffix("[0]")
        if stem in wanted and stem not in given and f"{stem}[1]" not in given:
            name = stem
        while name in place:
            name += " (again)"
        place[name] = columns.setdefault(name, len(columns))
    return place
