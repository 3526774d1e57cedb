"""Splits totals into parts, in proportion to another table that has those parts."""

import warnings
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from calib.arrays import Floats, Ints
from calib.config.targets.reading import Reading
from calib.config.targets.table import read_targets
from calib.errors import InputError, listed, suggest
from calib.tables import read_table
from calib.targets.distances import ratios
from calib.targets.keyed.labels import coded, heading, on_a_line

_Source: TypeAlias = pd.DataFrame | str | PathLike[str]
_VISITS_ALIAS = "number of visits"
"""Stands in for a column `visits`, which a table of targets would take for a key."""


class _LongTable(NamedTuple):
    """A table with one value in each row, beside its series and its label for each key."""

    keys: dict[str, list[str]]
    series: list[str]
    values: Floats
    """The values, with NaN for a gap."""


def split(
    totals: _Source,
    proxy: _Source,
    *,
    over: str | Sequence[str] = (),
    keys: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Split an aggregate series by a proxy's shares, such as admissions by the ages of visits.

    Both are tables as for targets. The result is one too: a row for each of the proxy's, with its
    keys, and a column for each series of the totals. Parts that cannot be found are left empty.

    Args:
        totals: Values by some keys, such as week and region.
        proxy: One series by the same keys and more, such as age. Or a column for each part, which
            the result then names in its key `group`.
        over: Keys to pool, such as "week". One ratio of totals to proxy then serves all weeks, so
            the parts follow the proxy's curves, and match the totals only in their sum.
        keys: The key columns, if their names do not tell.

    >>> admitted = pd.DataFrame({"week": [1, 2], "admitted": [10, 60]})
    >>> visits = pd.DataFrame({"week": [1, 2], "children": [1, 5], "adults": [4, 5]})
    >>> split(admitted, visits)
       week     group  admitted
    0     1  children       2.0
    1     2  children      30.0
    2     1    adults       8.0
    3     2    adults      30.0
    """
    whole, parts = _read_long(totals, keys), _read_long(proxy, keys)
    if len(set(parts.series)) > 1:
        parts.keys["group"] = parts.series
    if (parts.values < 0).any():
        raise InputError("proxy: a value is negative, so it has no share.")
    theirs = {heading(name): labels for name, labels in parts.keys.items()}
    if lacking := [name for name in whole.keys if heading(name) not in theirs]:
        raise InputError(
            f"proxy: there is no key {listed(map(repr, lacking))}, which the totals have. "
            f"{suggest(lacking[0], parts.keys)}"
        )
    pooled = [over] if isinstance(over, str) else list(over)
    for name in pooled:
        if heading(name) not in map(heading, whole.keys):
            raise InputError(f"over: the totals have no key {name!r}. {suggest(name, whole.keys)}")
    codes = {
        heading(name): _label_codes(theirs[heading(name)], labels)
        for name, labels in whole.keys.items()
    }
    # Each array of codes has the proxy's `count` rows first, and then the totals' rows. A cell is
    # a combination of all the totals' keys, and a pool is a set of cells that share one ratio.
    count, rows = len(parts.values), len(parts.values) + len(whole.values)
    cells = _combination_codes(list(codes.values()), rows)
    pools = _combination_codes(
        [e for key, e in codes.items() if key not in map(heading, pooled)], rows
    )
    # A gap in one part leaves the others' shares unknown.
    sums = np.asarray(np.bincount(cells[:count], parts.values, cells.max() + 1), dtype=float)
    sums[np.bincount(cells[:count], minlength=len(sums)) == 0] = np.nan
    table = pd.DataFrame({name: _typed_labels(labels) for name, labels in parts.keys.items()})
    for name in dict.fromkeys(whole.series):
        own = np.flatnonzero(np.array(whole.series) == name)
        values, pool = whole.values[own], pools[count + own]
        found = ratios(values, sums[cells[count + own]], pool, pools.max() + 1)
        # A total of zero has parts of zero, whatever the shares.
        if not pooled:
            found[pool[(values == 0) & np.isnan(found[pool])]] = 0
        table[name] = parts.values * found[pools[:count]]
        unsplit = np.isfinite(values) & np.isnan(found[pool])
        if unsplit.sum() == np.isfinite(values).sum():
            raise InputError(f"proxy: it has no values at the keys of {name}. Check both tables.")
        if unsplit.any():
            warnings.warn(
                f"{unsplit.sum():,} of {len(own):,} totals of {name} are not split, since the "
                "proxy is missing or 0 there.",
                stacklevel=2,
            )
    return table


def _read_long(source: _Source, keys: Sequence[str] | None) -> _LongTable:
    """Read a table by the rules for targets, in long form."""
    table = source if isinstance(source, pd.DataFrame) else Path(source)
    if keys is None and "visits" in map(heading, read_table(table, {}, others="text")):
        table = read_table(table, {"visits": "number"}, others="text", blanks=["visits"])
        table = table.rename(columns={"visits": _VISITS_ALIAS})
    targets = read_targets(table, keys, Reading(fills_gaps=False, takes_repeats=False))
    values, rows = dict(zip(targets.names, targets.values, strict=True)), targets.every_row
    cells = [dict(zip(row.columns or (), row.labels, strict=False)) for row in rows]
    names = dict.fromkeys(name for each in cells for name in each)
    return _LongTable(
        {name: [each.get(name, "") for each in cells] for name in names},
        ["visits" if row.series == _VISITS_ALIAS else row.series for row in rows],
        np.array([values.get(row.name, np.nan) for row in rows]),
    )


def _label_codes(parts: list[str], totals: list[str]) -> Ints:
    """Number the proxy's labels and then the totals', so that labels of one key share a code."""
    ours, theirs = coded(parts, totals)
    apart = ours.max() + 1 + np.unique(totals, return_inverse=True)[1]
    return np.concatenate([ours, np.where(theirs < 0, apart, theirs)])


def _combination_codes(columns: list[Ints], rows: int) -> Ints:
    """Number the distinct combinations of these columns of codes."""
    table = np.column_stack([np.zeros(rows, dtype=np.int64), *columns])
    return np.unique(table, axis=0, return_inverse=True)[1].ravel()


def _typed_labels(labels: list[str]) -> Any:
    """Turn labels back into numbers or dates, if all are such."""
    if (line := on_a_line(labels)) is None:
        return labels
    positions, are_dates = line
    if are_dates:
        return pd.to_datetime(positions, unit="D")
    return positions if (positions % 1).any() else positions.astype(np.int64)
