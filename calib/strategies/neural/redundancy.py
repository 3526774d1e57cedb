"""Finds the outputs that tell nothing beyond the others, and whose density would be degenerate."""

import numpy as np

from calib.arrays import Floats

_EXACT = 0.02
"""Of an output's noise: a rule that leaves less holds exactly, but for rounding."""
_RUNS_PER_TERM = 4
_FEWEST_CHANGES = 10
"""Among fewer runs that differ from the usual value, two rare counts may be alike by chance."""


def informative(values: Floats, noise: Floats) -> list[int]:
    """The columns that vary, and do not follow from earlier ones. `noise` has each one's sd."""
    kept: list[int] = []
    for column in np.flatnonzero(np.ptp(values, axis=0) > 0).tolist():
        if not (kept and _follows(values[:, column], values[:, kept], noise[column])):
            kept.append(column)
    return kept


def _follows(own: Floats, others: Floats, noise: float) -> bool:
    """As a rising or falling function of one, a sum, a product or ratio, or a quadratic."""
    ranks, unusual = _ranks(own), np.count_nonzero(own != np.median(own))
    if unusual < _FEWEST_CHANGES:
        return False
    if any(np.array_equal(ranks, _ranks(sign * each)) for each in others.T for sign in (1, -1)):
        return True
    standard = (others - others.mean(axis=0)) / others.std(axis=0)
    first, second = np.triu_indices(others.shape[1])
    for terms in (standard, np.hstack([standard, standard[:, first] * standard[:, second]])):
        if _RUNS_PER_TERM * terms.shape[1] < unusual and _left(own, terms) < _EXACT * noise:
            return True
    # A ratio's parts may be 0 in some runs.
    rows = (own > 0) & (others[:, (usable := (others > 0).mean(axis=0) > 0.5)] > 0).all(axis=1)
    if np.count_nonzero(rows) <= max(len(own) / 2, _RUNS_PER_TERM * (usable.sum() + 1)):
        return False
    logs = np.log(own[rows])
    limit = float(_EXACT * logs.std() * noise / own.std())
    return _left(logs, np.log(others[rows][:, usable])) < limit


def _ranks(values: Floats) -> Floats:
    return np.unique(values, return_inverse=True)[1].astype(float)


def _left(values: Floats, terms: Floats) -> float:
    design = np.column_stack([np.ones(len(values)), terms])
    return float(np.std(values - design @ np.linalg.lstsq(design, values)[0]))
