"""Numbers observations that share all their keys, so that each is a target of its own."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from calib.arrays import Floats
from calib.errors import listed
from calib.targets.keyed.labels import is_replicate
from calib.targets.targets import Row

REPLICATE = "replicate"
"""The key that holds their numbers."""

HOW_TO_REPEAT = f"If they are repeated observations, number them in a column `{REPLICATE}`."

_FEWEST_REPEATS = 2
"""One row too many is more likely a slip than a design."""


def are_repeats(rows: Sequence[Row], values: Floats) -> bool:
    """Whether the rows that share a name seem to be repeated observations, and not a mistake.

    Rows that only copy others, as in a table that was pasted twice, do not count. Axes of `values`:
    row, column of values.
    """
    counts = Counter(row.name for row in rows)
    shared = [row for row in rows if counts[row.name] > 1]
    is_positional = any(row.columns is None and row.labels for row in shared)
    if is_positional or any(is_replicate(key) for row in shared for key in row.columns or ()):
        return False
    filled = np.flatnonzero(~np.isnan(values).all(axis=1)).tolist()
    distinct = {(rows[place].name, values[place].tobytes()) for place in filled}
    return len(distinct) - len({name for name, _ in distinct}) >= _FEWEST_REPEATS


def numbered(rows: Sequence[Row]) -> list[Row]:
    """Add the key `REPLICATE` to each series in which a name stands more than once.

    >>> days = [Row.keyed("y", ["day"], [each]) for each in "121"]
    >>> [row.name for row in numbered([*days, Row.named("z")])]
    ['y[1, 1]', 'y[2, 1]', 'y[1, 2]', 'z']
    """
    counts, seen = Counter(row.name for row in rows), Counter[str]()
    repeated = {(row.series, row.columns) for row in rows if counts[row.name] > 1}
    found = list(rows)
    for place, row in enumerate(rows):
        if (row.series, row.columns) in repeated:
            seen[row.name] += 1
            columns = [*(row.columns or [""] * len(row.labels)), REPLICATE]
            found[place] = Row.keyed(row.series, columns, [*row.labels, str(seen[row.name])])
    return found


def repeats_notice(where: str, rows: Sequence[Row], remedy: str) -> str:
    """Say that the rows which share a name were taken for repeated observations."""
    names = [name for name, count in Counter(row.name for row in rows).items() if count > 1]
    return (
        f"{where} has several values for {listed(names, 3)}, which are taken for independent, "
        f"repeated observations. If they are of different groups, add that key. {remedy}"
    )
