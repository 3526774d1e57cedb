"""Looks up the outputs beyond the targets, which a strategy's `Evaluations` leave out."""

from collections.abc import Iterable, Sequence

import numpy as np

from calib.arrays import Floats, Ints
from calib.engine.rows import Rows

Source = tuple[Sequence[str], Iterable[Rows]]
"""The names of some runs' further outputs, and those runs."""


def further_outputs(
    sources: Sequence[Source], names: Sequence[str], index: Ints, targets: Sequence[str]
) -> Floats:
    """Axes: evaluation, name. NaN where a run lacks one."""
    found = np.full((len(index), len(names)), np.nan)
    places = {name: place for place, name in enumerate(names)}
    for own, parts in sources:
        wanted = np.array([places.get(name, -1) for name in (*targets, *own)], dtype=np.int64)
        for rows in parts:
            here = np.flatnonzero((rows.start <= index) & (index < rows.stop))
            held = np.flatnonzero(wanted[: rows.outputs.shape[1]] >= 0)
            values = rows.outputs[np.ix_(index[here] - rows.start, held)]
            found[np.ix_(here, wanted[held])] = values
    return found
