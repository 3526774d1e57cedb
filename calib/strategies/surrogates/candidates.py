"""Parameter sets that a user asks history matching about."""

from pathlib import Path

import numpy as np
import pandas as pd

from calib.arrays import Floats
from calib.priors.space import Space
from calib.problem.findings import Findings
from calib.strategies.surrogates.region import Rule
from calib.tables import read_table


def read_candidates(path: Path, space: Space) -> tuple[pd.DataFrame, Floats]:
    """The table, and its points. A value that a parameter cannot take is NaN."""
    kinds = {each.name: "auto" if each.choices else "number" for each in space.free}
    table = read_table(path, kinds, others="auto")
    return table, np.column_stack([each.encode(table[each.name].tolist()) for each in space.free])


def judge_candidates(path: Path, rule: Rule) -> Findings:
    space, names = rule.emulation.misfit.problem.space, rule.emulation.misfit.names
    table, points = read_candidates(path, space)
    allowed = space.allowed(points) & (space.snap(points) == points).all(axis=1)
    found, left = rule.of_points(points[allowed]), allowed.copy()
    left[allowed] = rule.excess(points[allowed]) == 0
    worst, targets = np.full(len(table), np.nan), np.full(len(table), "", dtype=object)
    worst[allowed], targets[allowed] = found.max(axis=1), np.array(names)[found.argmax(axis=1)]
    judged = table.assign(implausibility=worst, worst_target=targets, ruled_out=~left)
    headline = f"Of the {len(table):,} candidate sets, {left.sum():,} are not ruled out."
    if outside := np.count_nonzero(~allowed):
        headline += f" {outside:,} of the others lie outside the priors or constraints."
    metrics = {"candidates_left": float(left.mean())}
    return Findings(metrics, [headline], files={"candidates.csv": judged})
