"""Calls a user's model on each parameter set of a chunk, and gathers what the calls gave.

`ModelCaller` runs beside the model, and gives a compact record of each call. `gather` runs in the
process that waits for it, and makes one array of the records.
"""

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

from calib.engine.backends.contract import Job, Simulated
from calib.engine.backends.shared_files import FileWatch
from calib.limits import OversizedInputError
from calib.priors.arguments import arguments
from calib.priors.parameters import Parameter
from calib.problem.findings import Notice
from calib.problem.model import Batch, CallFailed, UserModel
from calib.targets.keyed.join import Joiner, JoinFault, ResultLayout
from calib.targets.keyed.timing import retime
from calib.targets.named_outputs import RETURNED_NAN
from calib.targets.outputs import check_size, has_names

_PACKAGE = str(Path(__file__).parents[2])
"""calib's folder, whose frames are left out of a model's traceback."""
_LONGEST_ERROR = 1000
"""The most characters of an error message that the ledger stores."""
_CHUNK_SECONDS = 1.0
"""A chunk that proves slower than planned ends after this long, so that its results are saved."""


class CallFailure(NamedTuple):
    """A call that raised an error, crashed or timed out."""

    cause: str
    traceback: str = ""


class CallOutputs(NamedTuple):
    """The outputs of a call that returned."""

    layout: ResultLayout | None
    """The outputs' names, or None if they are those of the last call that returned."""
    packed: bytes
    """The values, as 64-bit floats. Axes: row, output."""
    rewritten: tuple[str, ...] = ()
    """The files that this call and an earlier one both rewrote."""
    drew: bool = True
    """Whether the call may have drawn random numbers."""


CallRecord = CallOutputs | CallFailure
"""What one call gave."""


class ModelCaller:
    """Loads a user's model, and calls it with seeded generators.

    Args:
        job: The job, whose model is a `UserModel`.
        copies: The folder with copies of the model's files, on a worker that lacks the originals.
        watch: A watch on the files that the calls write.
    """

    def __init__(self, job: Job, copies: Path | None = None, watch: FileWatch | None = None):
        assert isinstance(job.model, UserModel)
        self._job, self._watch = job, watch
        self._call = job.model.prepare(copies)
        self._folder = os.getcwd()
        notice = getattr(self._call, "notice", "")
        self._vectorised = job.model.block is not None
        self._join = Joiner(job.targets, [Notice("call", "", notice)] if notice else [])
        self._scalars, self._timed = ResultLayout(()), job.targets.timed

    def records(self, chunk: Batch) -> Iterator[CallRecord]:
        """Yield a record for each call, or only for the first ones if they take long."""
        last, explained, due = None, False, time.perf_counter() + _CHUNK_SECONDS
        seeds = chunk.seeds[:: chunk.block].tolist()
        for call, (params, seed) in enumerate(zip(self._arguments(chunk), seeds, strict=True)):
            rows = min(chunk.block, len(chunk) - call * chunk.block)
            if self._watch:
                self._watch.begin()
            try:
                # The last call may have changed the working folder.
                os.chdir(self._folder)
                if chunk.derivatives:
                    layout, packed = self._derivatives(chunk, params, seed)
                else:
                    layout, packed = self._pack(self._call_seeded(params, seed), rows)
            except KeyboardInterrupt:
                raise
            except OversizedInputError as error:
                # As a fault of the outputs, it ends a study at its first run.
                last = ResultLayout((), JoinFault(str(error), "wrong"))
                yield CallOutputs(last, b"")
            except BaseException as error:
                yield _failure(error, with_traceback=not explained)
                explained = True
            else:
                rewritten = self._watch.end() if self._watch else ()
                drew = not self._timed or self._drew(seed)
                yield CallOutputs(None if layout is last else layout, packed, rewritten, drew)
                last = layout
            if time.perf_counter() > due:
                return

    def close(self) -> None:
        """End any process that the model keeps."""
        if close := getattr(self._call, "close", None):
            close()

    def _arguments(self, chunk: Batch) -> Iterator[dict[str, Any]]:
        """Yield each call's parameters by name, without those that only move outputs in time."""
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
        """Call the model's Jacobian, and pack it with a row for each parameter."""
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
        layout, values = self._join.derivatives(given, parameters)
        return layout, values.tobytes()

    def _drew(self, seed: int) -> bool:
        """Whether the last call used its own generator, or advanced a global one from this seed."""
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
        """Turn what the model returned into named floats."""
        # A dict of the same scalars as before is the usual result, and needs no join.
        if type(result) is dict and result and tuple(result) == self._scalars.names:
            try:
                return self._scalars, array("d", result.values()).tobytes()
            except TypeError:
                pass
        named = result if has_names(result) else self._by_position(result, rows)
        layout, values = self._join(named, rows if self._vectorised else None)
        if not layout.names and not (layout.fault and layout.fault.kind != "absent"):
            raise TypeError(f"the model must return numbers by name, but gave {result!r:.100}")
        if not self._vectorised and type(result) is dict and layout.names == tuple(result):
            self._scalars = layout
        if self._job.whole_outputs:
            values = np.where(np.isnan(values), RETURNED_NAN, values)
        return layout, values.tobytes()

    def _by_position(self, result: Any, rows: int) -> Any:
        """Name a bare array's values.

        It has one for each target in order, or is the only keyed series.
        """
        if result is None:
            return {}
        check_size(result, rows)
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
    """Seed every global generator that a model might draw from."""
    np.random.seed(seed)
    random.seed(seed)
    if "numba" in sys.modules:
        from calib.engine.backends import numba_seeding

        # Numba's two generators would repeat NumPy's global stream if they had its seed.
        numba_seeding.seed(seed + 2**31, (seed * 0x9E3779B1 + 1) % 2**32)


def _next_draws() -> tuple[float, ...]:
    """Draw one number from each global generator, which shows the state that it was in."""
    draws = np.random.random(), random.random()
    if "numba" not in sys.modules:
        return draws
    from calib.engine.backends import numba_seeding

    return (*draws, *numba_seeding.next_draws())


def _failure(error: BaseException, with_traceback: bool) -> CallFailure:
    """Describe an error, with a traceback that starts in the user's own code."""
    frames = error.__traceback__
    while frames and frames.tb_frame.f_code.co_filename.startswith(_PACKAGE):
        frames = frames.tb_next
    said = str(error) if isinstance(error, CallFailed) else f"{type(error).__name__}: {error}"
    cause = said.encode(errors="replace").decode()[:_LONGEST_ERROR]
    lines = traceback.format_exception(type(error), error, frames) if with_traceback else []
    return CallFailure(cause, "".join(lines) if frames else "")


def gather(records: list[CallRecord], chunk: Batch, started: float) -> Simulated:
    """Make one array of the records of a chunk's calls, which began at the time `started`."""
    count = min(len(chunk), len(records) * chunk.block)
    result = Simulated((), np.empty((count, 0)))
    # Calls may return different outputs. For each set of names: its rows, and their values.
    groups: dict[ResultLayout, tuple[list[int], list[bytes]]] = {}
    for start, record in zip(range(0, count, chunk.block), records, strict=True):
        rows = range(start, min(start + chunk.block, count))
        if isinstance(record, CallFailure):
            result.errors.update(dict.fromkeys(rows, record.cause))
            result.traceback = result.traceback or record.traceback
            continue
        if record.layout is not None:
            members, packed = groups.setdefault(record.layout, ([], []))
        members.extend(rows)
        packed.append(record.packed)
        result.rewritten.update(record.rewritten)
        result.drew |= record.drew

    first_rows: dict[str, int] = {}
    for layout, (members, _) in groups.items():
        first_rows |= {name: members[0] for name in layout.names if name not in first_rows}
        for notice in layout.notices:
            result.notices.setdefault(notice, members[0])
        if layout.fault:
            result.faults.update(dict.fromkeys(members, layout.fault))
    result.names, result.first_rows = tuple(first_rows), list(first_rows.values())

    result.values = np.full((count, len(first_rows)), np.nan)
    for layout, (members, packed) in groups.items():
        values = np.frombuffer(b"".join(packed)).reshape(len(members), len(layout.names))
        if layout.courses:
            values = values.copy()
            retime(layout.courses, layout.names, values, chunk[members])
            result.courses.update(dict.fromkeys(members, layout.courses))
        if layout.names == result.names:
            result.values[members] = values
        else:
            columns = {name: column for column, name in enumerate(result.names)}
            places = np.array([columns[name] for name in layout.names], dtype=np.int64)
            result.values[np.ix_(np.array(members), places)] = values
    result.seconds = time.perf_counter() - started
    return result
