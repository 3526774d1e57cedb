"""Runs stored evaluations again, to notice a model that has changed where no hash can see it."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace

import numpy as np

from calib.arrays import Bools, Floats
from calib.engine.intake import Intake
from calib.engine.rows import Rows
from calib.engine.work import Backend, Job, Workers
from calib.problem.model import UserModel
from calib.problem.problem import Problem

_ROUNDING = 1e-5
"""Another processor's last digits grow in a long sum, or in a solver's steps."""
_MOST_PAIRS = 8
_BEYOND_NOISE = 4
"""In gaps between two new runs. Chance puts a stored value so far to one side once in 15 times."""
_FEW_VALUES = 4


def changed_output(
    problem: Problem, parts: Iterable[Rows], backend: Backend, job: Job
) -> str | None:
    """A clause on an output that the model no longer gives; None if it seems the same.

    A model that repeats costs one run. One that no seed makes repeatable is run twice at each of a
    few stored sets, and has changed only if an output is far to the same side every time.
    """
    needed, mismatches, repeatable = problem.targets.weights > 0, list[str](), True
    above, below = needed.copy(), needed.copy()
    if not (samples := list(_samples(problem, parts))):
        return None
    with closing(backend.open(job)) as workers:
        for call, row, slack in samples:
            stored = call.outputs[row, : len(needed)]
            first, cause = _again(problem, workers, call, row)
            differs = _differs(first, stored, slack) & needed
            if differs.any() and len(call) > 1:
                # Equal seeds may be common random numbers, and not one vectorised call.
                alone = call.between(call.start + row, call.start + row + 1)
                differs &= _differs(_again(problem, workers, alone, 0)[0], stored, slack)
            if not differs.any() and (_is_rich(stored) or not mismatches):
                return None
            second = _again(problem, workers, call, row)[0]
            repeatable &= not (_differs(first, second, slack) & needed).any()
            if differs.any():
                at = int(differs.argmax())
                now = f"fails ({cause:.200})" if cause else f"is {first[at]:.7g}"
                mismatches.append(
                    f"{problem.targets.names[at]} was {stored[at]:.7g}, and now {now}"
                )
            if repeatable and (_is_rich(stored) or len(mismatches) >= _FEW_VALUES):
                return mismatches[0]
            shift, gap = (first + second) / 2 - stored, _BEYOND_NOISE * np.abs(first - second)
            above, below = above & (shift > gap + slack), below & (-shift > gap + slack)
            if not (repeatable or above.any() or below.any()):
                return None
    enough = len(samples) >= _MOST_PAIRS or repeatable
    return mismatches[0] if enough and (above | below).any() else None


def _is_rich(outputs: Floats) -> bool:
    """Whether two runs could hardly agree on these by chance, as a few counts can."""
    values = np.unique(outputs[np.isfinite(outputs)])
    return bool(len(values) > _FEW_VALUES or (values % 1).any())


def _differs(one: Floats, other: Floats, slack: Floats) -> Bools:
    return ~np.isclose(one, other, rtol=_ROUNDING, atol=slack, equal_nan=True)


def _samples(problem: Problem, parts: Iterable[Rows]) -> Iterator[tuple[Rows, int, Floats]]:
    """A call, a row of it and each output's rounding error: the closest run, then a spread."""
    vectorised = isinstance(problem.model, UserModel) and problem.model.block
    for rows in parts:
        good = np.setdiff1d(np.flatnonzero(rows.seeds >= 0), np.array([*rows.errors]) - rows.start)
        if not len(good := good.astype(int)):
            continue
        outputs = np.nan_to_num(np.abs(rows.outputs[good, : len(problem.targets)]), posinf=0)
        slack = _ROUNDING / 1000 * np.median(outputs, axis=0) + 1e-14
        spread = good[np.linspace(0, len(good) - 1, _MOST_PAIRS).astype(int)]
        calls = np.cumsum(
            np.diff(rows.seeds, prepend=-1) != 0 if vectorised else rows.seeds * 0 + 1
        )
        for row in dict.fromkeys([good[rows.distances[good].argmin()], *spread.tolist()]):
            first, last = np.flatnonzero(calls == calls[row])[[0, -1]].tolist()
            yield rows.between(rows.start + first, rows.start + last + 1), row - first, slack
        return


def _again(problem: Problem, workers: Workers, call: Rows, row: int) -> tuple[Floats, str]:
    """The targets' outputs, and the cause of any failure."""
    size, batch = int(call.sizes[row]), problem.batch(call.points, call.seeds, block=len(call))
    batch = batch if size in (0, problem.model.size) else replace(batch, size=size)
    outputs, errors, _ = Intake(problem.targets, (), False).arrange(
        workers.submit(batch, False).result(), 0
    )
    return outputs[row], errors.get(row, "")
