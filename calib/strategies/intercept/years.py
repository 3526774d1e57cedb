"""Splits a model's parameters and totals into years, which can then be met in turn."""

from typing import NamedTuple

import numpy as np

from calib.arrays import Ints
from calib.problem.problem import Problem
from calib.targets.keyed.labels import coded, on_a_line
from calib.targets.keyed.series import series_of
from calib.targets.targets import Row


class Block(NamedTuple):
    year: str | None
    columns: Ints
    places: Ints
    """Among the free parameters, and among the targets."""


def all_at_once(problem: Problem) -> Block:
    return Block(None, np.arange(len(problem.space)), np.flatnonzero(problem.targets.weights > 0))


def by_year(problem: Problem) -> list[Block]:
    """One for each time, if each has as many totals as parameters with its label; else just one."""
    whole, targets = all_at_once(problem), problem.targets
    times = {
        row.name: row.labels[series.line.column]
        for series in series_of(targets.every_row)
        if series.line
        for row in series.rows
    }
    theirs = [times.get(targets.names[place], "") for place in whole.places]
    ours = [(*Row.named(name).labels, "")[0] for name in problem.space.names]
    if not (all(theirs) and all(ours) and (line := on_a_line(theirs))):
        return [whole]
    totals, parameters = coded(theirs, ours)
    if sorted(totals) != sorted(parameters):
        return [whole]
    firsts = sorted(np.unique(totals, return_index=True)[1].tolist(), key=lambda at: line[0][at])
    return [
        Block(theirs[at], np.flatnonzero(parameters == code), whole.places[totals == code])
        for at, code in zip(firsts, totals[firsts], strict=True)
    ]
