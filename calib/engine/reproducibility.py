"""Checks that a model gives the same result again for the same parameters and seed.

`SeedCheck` repeats an early evaluation, to find a model that ignores its seed or keeps state.
`changed_output` repeats stored evaluations, to find a model that has changed where no hash can see
it. Neither measures noise, which `calib.stats.replicates` does from runs with different seeds. The
repeats are no evaluations: they are not stored, and take nothing from the budget.
"""

import itertools
from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from calib.arrays import Bools, Floats
from calib.engine.backends.contract import Backend, Job, Simulated, Workers
from calib.engine.ledger.rows import LedgerColumns, LedgerRows
from calib.engine.scoring import OutputAligner
from calib.errors import listed
from calib.problem.findings import Notice
from calib.problem.model import Batch, Model, UserModel, is_external
from calib.problem.problem import Problem

_REPEAT_ROUNDING = 1e-6
"""The relative difference allowed on one machine, for sums in a varying order and for solvers that
start from their last answer.
"""
_MOST_TRIES = 2
"""The most evaluations that the seed check repeats, if the first ones could agree by chance."""
_STORED_ROUNDING = 1e-5
"""The relative difference allowed from a stored run, which another processor may have made. Its
last digits grow in a long sum, or in a solver's steps.
"""
_MOST_PAIRS = 8
"""The number of stored runs that are each repeated twice, if no seed makes the model repeatable."""
_BEYOND_NOISE = 4
"""A stored value is far from two new runs if it lies this many times their gap from their mean.
Chance puts it so far to one side about once in 15 times.
"""
_FEW_VALUES = 4
"""Two runs may agree by chance if they have at most this many distinct whole numbers."""


class SeedCheck:
    """Runs an early evaluation a second time, beside the search, and compares the two results."""

    def __init__(self) -> None:
        self.running: Future[Simulated] | None = None
        self.notice: Notice | None = None
        self._first = Simulated((), np.empty((0, 0)))
        self._tries = _MOST_TRIES

    def offer(self, chunk: Batch, result: Simulated, workers: Workers) -> None:
        """Repeat the first call of a finished chunk, if a check is still wanted."""
        if self._tries and self.running is None and 0 not in result.errors | result.faults:
            self._tries -= 1
            rows = slice(chunk.block)
            self._first = Simulated(result.names, result.values[rows].copy())
            self.running = workers.submit(chunk[rows], brief=False)

    def collect(self) -> None:
        """Compare the repeat if it has finished, and set `notice` if it differs."""
        if self.running is None or not self.running.done():
            return
        again, self.running = self.running.result(), None
        # A crash or a timeout may come from outside, and proves nothing.
        if again.errors.get(0, "").startswith(("Crashed", "Timed out")):
            return
        self.notice = _mismatch_notice(self._first, again)
        if self.notice or _is_distinctive(again.values) or not np.isfinite(again.values).any():
            self._tries = 0


def _mismatch_notice(first: Simulated, second: Simulated) -> Notice | None:
    """Make a notice if two runs of the same parameters and seed gave different outputs."""
    one, two = (dict(zip(each.names, each.values.T, strict=True)) for each in (first, second))
    absent = np.full(len(first.values), np.nan)
    names = [*dict.fromkeys([*one, *two])]
    before, after = (np.array([each.get(name, absent) for name in names]) for each in (one, two))
    alike = np.isclose(before, after, rtol=_REPEAT_ROUNDING, atol=0, equal_nan=True).all(axis=1)
    if alike.all():
        return None
    what = listed((name for name, same in zip(names, alike, strict=True) if not same), 3)
    what = f"the second time it failed with {second.errors[0]:.200}" if second.errors else what
    return Notice(
        "repeat",
        "",
        f"The model gave two results for the same seed and parameters ({what}). With two results "
        "for one seed, runs will not repeat, and the fit may be wrong. Take all of its randomness "
        "from the generator or seed that it is given, and keep no state from one call to the next, "
        "such as a global array that it changes or a file that it writes.",
    )


def can_change_unseen(model: Model) -> bool:
    """Whether calib can run a model that may read more than the files whose hashes it has."""
    return isinstance(model, UserModel) and not is_external(model)


def stored_rows(
    problem: Problem, tables: Iterable[pa.Table], count: int | None = None
) -> Iterator[LedgerRows]:
    """Read the evaluations in a ledger's parts, or only the first `count` of them."""
    for rows in itertools.chain.from_iterable(map(LedgerColumns.of(problem).rows, tables)):
        if count is not None and rows.start >= count:
            return
        yield rows if count is None else rows.between(0, count)


def changed_output(
    problem: Problem,
    parts: Iterable[LedgerRows],
    backend: Backend,
    job: Job,
    auxiliary: tuple[str, ...] = (),
) -> str | None:
    """Describe an output that the model no longer gives, or give None if it seems unchanged.

    A repeatable model costs one run. One that no seed makes repeatable is run twice at each of a
    few stored points, and has changed only if an output lies far to the same side every time.
    The outputs that count are the fitted targets, and any `auxiliary` ones that the rows have next.
    """
    names = (*problem.targets.names, *auxiliary)
    if not (samples := list(_stored_samples(problem, parts, len(names)))):
        return None
    needed = np.append(problem.targets.weights > 0, np.ones(len(auxiliary), dtype=bool))
    mismatches: list[str] = []
    repeatable = True
    # The outputs that have been far above, or far below, their stored value at every sample.
    above, below = needed.copy(), needed.copy()
    with closing(backend.open(job)) as workers:
        run_again = partial(_run_again, problem, auxiliary, workers)
        for call, row, slack in samples:
            stored = call.outputs[row, : len(needed)]
            first, cause = run_again(call, row)
            differs = _differs(first, stored, slack) & needed
            if differs.any() and len(call) > 1:
                # Equal seeds may be common random numbers, and not one vectorised call.
                alone = call.between(call.start + row, call.start + row + 1)
                differs &= _differs(run_again(alone, 0)[0], stored, slack)
            if not differs.any() and (_is_distinctive(stored) or not mismatches):
                return None

            second = run_again(call, row)[0]
            repeatable &= not (_differs(first, second, slack) & needed).any()
            if differs.any():
                column = int(differs.argmax())
                name = names[column]
                now = f"fails ({cause:.200})" if cause else f"is {first[column]:.7g}"
                mismatches.append(f"{name} was {stored[column]:.7g}, and now {now}")
            if repeatable and (_is_distinctive(stored) or len(mismatches) >= _FEW_VALUES):
                return mismatches[0]

            shift = (first + second) / 2 - stored
            limit = _BEYOND_NOISE * np.abs(first - second) + slack
            above, below = above & (shift > limit), below & (-shift > limit)
            if not (repeatable or above.any() or below.any()):
                return None
    enough = len(samples) >= _MOST_PAIRS or repeatable
    return mismatches[0] if enough and (above | below).any() else None


def _is_distinctive(outputs: Floats) -> bool:
    """Whether two runs could hardly agree on these outputs by chance, as they can on few counts."""
    values = np.unique(outputs[np.isfinite(outputs)])
    return bool(len(values) > _FEW_VALUES or (values % 1).any())


def _differs(one: Floats, other: Floats, slack: Floats) -> Bools:
    return ~np.isclose(one, other, rtol=_STORED_ROUNDING, atol=slack, equal_nan=True)


def _stored_samples(
    problem: Problem, parts: Iterable[LedgerRows], width: int
) -> Iterator[tuple[LedgerRows, int, Floats]]:
    """Choose runs from the first part that has a success: the closest, then an even spread.

    Each comes as the rows of its call, its row among those, and each output's absolute tolerance.
    """
    vectorised = isinstance(problem.model, UserModel) and problem.model.block
    for rows in parts:
        # A run from a user's own table may have no seed, which the ledger holds as negative.
        failed = np.array([*rows.errors]) - rows.start
        good = np.setdiff1d(np.flatnonzero(rows.seeds >= 0), failed).astype(int)
        if not len(good) or rows.outputs.shape[1] < width:
            continue
        outputs = np.nan_to_num(np.abs(rows.outputs[good, :width]), posinf=0)
        slack = _STORED_ROUNDING / 1000 * np.median(outputs, axis=0) + 1e-14
        spread = good[np.linspace(0, len(good) - 1, _MOST_PAIRS).astype(int)]
        # The rows of one vectorised call share a seed.
        calls = (
            np.cumsum(np.diff(rows.seeds, prepend=-1) != 0) if vectorised else np.arange(len(rows))
        )
        for row in dict.fromkeys([good[rows.distances[good].argmin()], *spread.tolist()]):
            first, last = np.flatnonzero(calls == calls[row])[[0, -1]].tolist()
            yield rows.between(rows.start + first, rows.start + last + 1), row - first, slack
        return


def _run_again(
    problem: Problem, auxiliary: tuple[str, ...], workers: Workers, call: LedgerRows, row: int
) -> tuple[Floats, str]:
    """Repeat a call, and give one row's outputs, and the cause if it failed."""
    batch = problem.batch(call.points, call.seeds, block=len(call))
    if (size := int(call.sizes[row])) not in (0, problem.model.size):
        batch = replace(batch, size=size)
    result = workers.submit(batch, brief=False).result()
    outputs, errors, _ = OutputAligner(problem.targets, auxiliary, keeps_all=False).align(result, 0)
    return outputs[row], errors.get(row, "")
