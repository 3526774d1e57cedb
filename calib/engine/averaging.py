"""Evaluations that are each the mean of several runs."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from calib.engine.seeds import seeds_of_repeat
from calib.engine.work import Simulated
from calib.problem.model import Batch


def averaged(run: Callable[[Batch], Simulated], chunk: Batch) -> Simulated:
    """`run` may give only a chunk's first rows. One failed run fails its evaluation, since the mean
    of the others would be that of another model."""
    total = run(chunk)
    if chunk.repeats == 1:
        return total
    count, total.values = len(total.values), total.values.copy()
    for repeat in range(1, chunk.repeats):
        again, done = replace(chunk, seeds=seeds_of_repeat(chunk.seeds, repeat))[:count], 0
        while done < count and len(total.errors) < count:
            _add(total, part := run(again[done:]), done)
            done += len(part.values)
    total.values /= chunk.repeats
    total.values[list(total.errors)] = np.nan
    return total


def _add(total: Simulated, part: Simulated, start: int) -> None:
    rows, values = range(start, start + len(part.values)), part.values
    if part.names != total.names:
        places = {name: place for place, name in enumerate(part.names)}
        padded = np.column_stack([values, np.full(len(values), np.nan)])
        values = padded[:, [places.get(name, -1) for name in total.names]]
    total.values[rows.start : rows.stop] += values
    total.seconds += part.seconds
    total.traceback = total.traceback or part.traceback
    total.errors = {start + row: each for row, each in part.errors.items()} | total.errors
    total.faults = {start + row: each for row, each in part.faults.items()} | total.faults
    total.faults = {row: each for row, each in total.faults.items() if row not in total.errors}
    total.notices = {each: start + row for each, row in part.notices.items()} | total.notices
    total.rewritten |= part.rewritten
    total.drew |= part.drew
    for row in rows if total.courses else ():
        if total.courses.get(row) != part.courses.get(row - start):
            total.courses.pop(row, None)
