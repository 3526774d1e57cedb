"""The last steps of reading targets, which tables and inline values share.

They decide which rows are only a range, and which are repeated observations. A `Reading` holds what
the study says of those, and gathers what was doubtful.
"""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np
from numpy.typing import ArrayLike

from calib.arrays import Floats
from calib.errors import InputError, listed
from calib.targets.keyed.labels import is_replicate
from calib.targets.targets import Row, Targets

REPLICATE = "replicate"
"""The key that numbers repeated observations."""

_FEWEST_REPEATS = 2
"""One row too many is more likely a slip than a design."""


@dataclass(frozen=True)
class Reading:
    """The options and the findings of one reading of a study's targets."""

    ranges: Collection[str] = ()
    """The series whose low and high are the ends of a range."""
    fills_gaps: bool = True
    """Whether an empty value beside a low and a high is a range in any other series too."""
    takes_repeats: bool = True
    """Whether rows that differ only in their values may be repeated observations."""
    columns: Collection[str] = ()
    """The headings by which `fit` selects targets. Each target keeps its cells of those."""
    doubts: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """For each series that may be a range but is not among `ranges`, the series it was read as."""
    filled: list[Row] = field(default_factory=list)
    """The rows that are a range only because of `fills_gaps`."""
    notices: list[str] = field(default_factory=list)
    """Warnings for the user."""

    def is_range(self, series: str, otherwise: Sequence[str]) -> bool:
        """Whether a low and a high are a range. If not, note the series that they are instead."""
        # A name such as y[1] is an element of the series y, which is what config.yaml records.
        if series in self.ranges or Row.named(series).series in self.ranges:
            return True
        self.doubts[series] = tuple(otherwise)
        return False

    def targets(
        self,
        rows: Sequence[Row],
        values: ArrayLike | None,
        details: Sequence[ArrayLike],
        source: str = "targets",
    ) -> Targets:
        """Make targets of values and their `DETAILS`. A range gets its middle as its value.

        `values` is None where the source has only the ends of ranges.
        """
        given, low, high = (
            np.broadcast_to(np.asarray(each, dtype=float), len(rows))
            for each in (np.nan if values is None else values, *details[2:])
        )
        is_range = np.isnan(given) & np.isfinite(low) & np.isfinite(high)
        if values is not None:
            # Ends such as 0 and 0 beside an empty value only mark a gap.
            is_named = np.array([row.series in self.ranges for row in rows], dtype=bool)
            is_range &= (low < high) & (is_named | self.fills_gaps)
            self.filled.extend(compress(rows, is_range & ~is_named))
        elif row := next(compress(rows, ~is_range & ~(np.isnan(low) & np.isnan(high))), None):
            raise InputError(
                f"{source}: the range {row.name!r} needs a finite low and a finite high."
            )
        with np.errstate(invalid="ignore"):
            middles = np.where(is_range, low / 2 + high / 2, given)
        return replace(
            Targets.observed(rows, middles, *details, source=source),
            statements={row.name: {"is_range": True} for row in compress(rows, is_range)},
        )

    def are_repeats(self, rows: Sequence[Row], values: Floats) -> bool:
        """Whether the rows that share a name seem to be repeated observations, and not a mistake.

        Rows that only copy others, as in a table that was pasted twice, do not count. Axes of
        `values`: row, column of values.
        """
        counts = Counter(row.name for row in rows)
        shared = [row for row in rows if counts[row.name] > 1]
        is_positional = any(row.columns is None and row.labels for row in shared)
        is_numbered = any(is_replicate(key) for row in shared for key in row.columns or ())
        if is_positional or is_numbered or not self.takes_repeats:
            return False
        observed = np.flatnonzero(~np.isnan(values).all(axis=1)).tolist()
        distinct = {(rows[place].name, values[place].tobytes()) for place in observed}
        return len(distinct) - len({name for name, _ in distinct}) >= _FEWEST_REPEATS

    def note_repeats(self, where: str, rows: Sequence[Row], place: str) -> None:
        """Warn that the rows which share a name were taken for repeated observations.

        `place` says where the user could number them, as "a column" does.
        """
        names = [name for name, count in Counter(row.name for row in rows).items() if count > 1]
        self.notices.append(
            f"{where} has several values for {listed(names, 3)}, which are taken for independent, "
            f"repeated observations. To confirm that, number them in {place} `{REPLICATE}`. If "
            "they are of different groups, add that key."
        )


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
