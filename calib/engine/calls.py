"""Calls a user's model on a chunk, and gathers what each call gave."""

import os
import random
import sys
import time
import traceback
from array import array
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from calib.engine.shared_files import FileWatch
from calib.engine.work import Job, Simulated
from calib.priors.arguments import arguments
from calib.priors.parameters import Parameter
from calib.problem.findings import Notice
from calib.problem.model import Batch, CallFailed, UserModel
from calib.targets.keyed.join import Joiner, ResultLayout
from calib.targets.keyed.timing import retime
from calib.targets.named_outputs import RETURNED_NAN
from calib.targets.outputs import has_names

_PACKAGE = str(Path(__file__).parent.parent)
_LONGEST_ERROR = 1000
# A chunk that proves slower than planned ends early, so that its results are saved in time.
_CHUNK_SECONDS = 1.0


class Failure(NamedTuple):
    cause: str
    traceback: str = ""


class Returned(NamedTuple):
    heading: ResultLayout | None
    """None if it is the last record's."""
    packed: bytes
    rewritten: tuple[str, ...] = ()
    drew: bool = True


Record = Returned | Failure
"""What one call gave."""


class Caller:
    """A loaded user's model."""

    def __init__(self, job: Job, copies: Path | None = None, watch: FileWatch | None = None):
        assert isinstance(job.model, UserModel)
        self._job, self._watch = job, watch
        self._call = job.model.prepare(copies)
        self._folder = os.getcwd()
        notice = getattr(self._call, "notice", "")
        self._vectorised = job.model.block is not None
        self._join = Joiner(job.targets, [Notice("call", "", notice)] if notice else [])
        self._scalars, self._timed = ResultLayout(()), job.targets.timed

    def records(self, chunk: Batch) -> Iterator[Record]:
        """A record for each call, or for the first ones if they take long."""
        last, explained, due = None, False, time.perf_counter() + _CHUNK_SECONDS
        seeds = chunk.seeds[:: chunk.block].tolist()
        for call, (params, seed) in enumerate(zip(self._arguments(chunk), seeds, strict=True)):
            rows = min(chunk.block, len(chunk) - call * chunk.block)
            if self._watch:
                self._watch.begin()
            try:
                # The last call may have moved elsewhere.
                os.chdir(self._folder)
                if chunk.derivatives:
                    heading, packed = self._derivatives(chunk, params, seed)
                else:
                    heading, packed = self._pack(self._call_seeded(params, seed), rows)
            except KeyboardInterrupt:
                raise
            except BaseException as error:
                yield _failure(error, with_traceback=not explained)
                explained = True
            else:
                rewritten = self._watch.end() if self._watch else ()
                drew = not self._timed or self._drew(seed)
                yield Returned(None if heading is last else heading, packed, rewritten, drew)
                last = heading
            if time.perf_counter() > due:
                return

    def close(self) -> None:
        """End any process that the model keeps."""
        if close := getattr(self._call, "close", None):
            close()

    def _arguments(self, chunk: Batch) -> Iterator[dict[str, Any]]:
        model = self._job.model
        assert isinstance(model, UserModel)
        size = {model.size_parameter: chunk.size} if model.size_parameter and chunk.size else {}
        block = chunk.block if self._vectorised and not chunk.derivatives else None
        # A function of one matrix gets bare columns.
        labelled = not getattr(model, "matrix", False)
        sets = chunk.values[:1] if chunk.derivatives else chunk.values
        for params in arguments(self._job.parameters, sets, size, block, labelled):
            for name in self._timed:
                del params[name]
            yield params

    def _derivatives(
        self, chunk: Batch, params: dict[str, Any], seed: int
    ) -> tuple[ResultLayout, bytes]:
        if self._join.last is None:
            # Only a result shows which of the Jacobian's numbers belong to which target.
            one = next(self._arguments(replace(chunk[:1], block=1, derivatives=False)))
            self._pack(self._call_seeded(one, seed), 1)
        _seed_globals(seed)
        given = self._call.jacobian(params, seed)  # type: ignore[attr-defined]
        # The model does not get the parameters of a timing, so a matrix has no columns for them.
        parameters = [
            Parameter(each.name) if each.name in self._timed else each
            for each in self._job.parameters
        ]
        heading, values = self._join.derivatives(given, parameters)
        return heading, values.tobytes()

    def _drew(self, seed: int) -> bool:
        if getattr(self._call, "drew", lambda: True)():
            return True
        after = _next_draws()
        _seed_globals(seed)
        return after != _next_draws()

    def _call_seeded(self, params: dict[str, Any], seed: int) -> Any:
        had_numba = "numba" in sys.modules
        _seed_globals(seed)
        result = self._call(params if had_numba else dict(params), seed)
        if not had_numba and "numba" in sys.modules:
            # The model imported numba during the call, too late for its generators to be seeded.
            return self._call_seeded(params, seed)
        return result

    def _pack(self, result: Any, rows: int) -> tuple[ResultLayout, bytes]:
        if type(result) is dict and result and tuple(result) == self._scalars.names:
            try:
                return self._scalars, array("d", result.values()).tobytes()
            except TypeError:
                pass
        named = result if has_names(result) else self._by_position(result, rows)
        heading, values = self._join(named, rows if self._vectorised else None)
        if not heading.names and not (heading.fault and heading.fault.kind != "absent"):
            raise TypeError(f"the model must return numbers by name, but gave {result!r:.100}")
        if not self._vectorised and type(result) is dict and heading.names == tuple(result):
            self._scalars = heading
        if self._job.whole_outputs:
            values = np.where(np.isnan(values), RETURNED_NAN, values)
        return heading, values.tobytes()

    def _by_position(self, result: Any, rows: int) -> Any:
        """A bare array has a value for each target in order, or is the one keyed series."""
        if result is None:
            return {}
        first, *others = series = self._join.series
        if any(each.timing or (each.is_keyed and not each.rows[0].inline) for each in series):
            if hasattr(result, "coords"):
                return result
            if not others:
                return {first.name: result}
            raise TypeError(
                "the model returned a bare array, but the targets are a table with keys; return a "
                "DataFrame with the same columns, or a dict of Series"
            )
        values: Any = np.ma.asarray(result, dtype=float).filled(np.nan)
        declared = self._job.targets.every_row
        if values.size != rows * len(declared):
            declared = tuple(row for row in declared if not row.is_gap)
        if values.size != rows * len(declared) or (
            self._vectorised and values.shape[:1] != (rows,)
        ):
            if hasattr(result, "coords") and result.coords:
                return result
            raise TypeError(
                f"the model returned an array of shape {values.shape} for {len(declared)} targets; "
                "return a dict of outputs by name, or one value for each target in order"
            )
        if hasattr(result, "coords") and result.coords and first.is_keyed:
            return result
        by_target = values.reshape(rows, -1).T if self._vectorised else values.ravel()
        return dict(zip((row.name for row in declared), by_target, strict=True))


def _seed_globals(seed: int) -> None:
    np.random.seed(seed)
    random.seed(seed)
    if "numba" in sys.modules:
        from calib.engine import numba_seeding

        # Numba's two generators would repeat NumPy's global stream if they had its seed.
        numba_seeding.seed(seed + 2**31, (seed * 0x9E3779B1 + 1) % 2**32)


def _next_draws() -> tuple[float, ...]:
    """From each global generator."""
    draws = np.random.random(), random.random()
    if "numba" not in sys.modules:
        return draws
    from calib.engine import numba_seeding

    return (*draws, *numba_seeding.next_draws())


def _failure(error: BaseException, with_traceback: bool) -> Failure:
    frames = error.__traceback__
    while frames and frames.tb_frame.f_code.co_filename.startswith(_PACKAGE):
        frames = frames.tb_next
    said = str(error) if isinstance(error, CallFailed) else f"{type(error).__name__}: {error}"
    cause = said.encode(errors="replace").decode()[:_LONGEST_ERROR]
    lines = traceback.format_exception(type(error), error, frames) if with_traceback else []
    return Failure(cause, "".join(lines) if frames else "")


def gather(records: list[Record], chunk: Batch, started: float) -> Simulated:
    """One array from the records of a chunk's calls."""
    count = min(len(chunk), len(records) * chunk.block)
    result = Simulated((), np.empty((count, 0)))
    groups: dict[ResultLayout, tuple[list[int], list[bytes]]] = {}
    for start, record in zip(range(0, count, chunk.block), records, strict=True):
        rows = range(start, min(start + chunk.block, count))
        if isinstance(record, Failure):
            result.errors.update(dict.fromkeys(rows, record.cause))
            result.traceback = result.traceback or record.traceback
            continue
        if record.heading is not None:
            group = groups.setdefault(record.heading, ([], []))
        group[0].extend(rows)
        group[1].append(record.packed)
        result.rewritten.update(record.rewritten)
        result.drew |= record.drew
    first_rows: dict[str, int] = {}
    for heading, (members, _) in groups.items():
        first_rows |= {name: members[0] for name in heading.names if name not in first_rows}
        for notice in heading.notices:
            result.notices.setdefault(notice, members[0])
        if heading.fault:
            result.faults.update(dict.fromkeys(members, heading.fault))
    result.names, result.first_rows = tuple(first_rows), list(first_rows.values())
    result.values = np.full((count, len(first_rows)), np.nan)
    for heading, (members, packed) in groups.items():
        values = np.frombuffer(b"".join(packed)).reshape(len(members), len(heading.names))
        if heading.courses:
            retime(heading.courses, heading.names, values := values.copy(), chunk[members])
            result.courses.update(dict.fromkeys(members, heading.courses))
        if heading.names == result.names:
            result.values[members] = values
        else:
            columns = {name: column for column, name in enumerate(result.names)}
            places = np.array([columns[name] for name in heading.names], dtype=np.int64)
            result.values[np.ix_(np.array(members), places)] = values
    result.seconds = time.perf_counter() - started
    return result
