"""Names for the values that no target takes, which the ledger keeps too."""

from collections.abc import Sequence

import numpy as np

from calib.targets.keyed.labels import heading, is_number, is_remark, label
from calib.targets.keyed.lookup import NAME_COLUMNS, Column, Found, Lookup
from calib.targets.keyed.series import Series


def name_by_keys(
    lookup: Lookup, keys: Sequence[str], names: list[str | None], only_long: bool
) -> None:
    """Name the elements of every output that has keys by those, with `keys` first."""
    order = list(dict.fromkeys(map(heading, filter(None, keys))))
    used = set()
    for leaf in lookup.numeric:
        if only_long and not lookup.is_long(leaf):
            continue
        if lookup.is_key(leaf) or (found := lookup.whole(leaf)).has_bare_axis:
            continue
        stems, columns = [leaf.name or label(leaf.title or "output")] * len(found), []
        is_long = lookup.is_long(leaf)
        for name, labels in found.columns:
            if is_long and heading(name) in NAME_COLUMNS and heading(name) not in order:
                stems, is_long = labels, False
            else:
                columns.append((name, labels))
        if not found.columns or not all(map(_is_steady, columns)):
            continue
        asked = {heading(name): (name, labels) for name, labels in columns}
        first = [asked[name] for name in order if name in asked]
        _rename(found, stems, first, [each for each in columns if each not in first], names)
        used.add((leaf.path[:-1], leaf.shape))
    for leaf in lookup.read:
        if leaf in lookup.elements and (leaf.path[:-1], leaf.shape) in used:
            for element in lookup.elements[leaf].tolist():
                names[element] = None


def name_series(series: Series, found: Found, paired: list[int], names: list[str | None]) -> None:
    """Name an output's elements as its targets are named."""
    stem = series.name if series.align == "exact" else f"{series.name} unaligned"
    first = [found.columns[place] for place in paired]
    others = [column for place, column in enumerate(found.columns) if place not in paired]
    if not all(map(_is_steady, first)):
        stem, first, others = f"{series.name} by row", [("", [*map(str, range(len(found)))])], []
    _rename(found, [stem] * len(found), first, others, names)


def _rename(
    found: Found,
    stems: list[str],
    first: list[Column],
    others: list[Column],
    names: list[str | None],
) -> None:
    """Use the `first` columns, and as many of the `others` as tell the elements apart."""
    keys = list(zip(stems, *(labels for _, labels in first), strict=True))
    for _, labels in sorted(others, key=lambda column: is_remark(column[0])):
        longer = [(*key, text) for key, text in zip(keys, labels, strict=True)]
        if len(set(longer)) > len(set(keys)):
            keys = longer
    for element, (stem, *labels) in zip(found.elements.tolist(), keys, strict=True):
        names[element] = f"{stem}[{', '.join(filter(None, labels))}]" if any(labels) else stem


def _is_steady(column: Column) -> bool:
    """False for the times of events or of a solver's own steps, which no two runs share."""
    labels = set(column[1]) - {""}
    if len(labels) < 3 or not all(map(is_number, labels)):
        return True
    times = np.sort(np.array(list(labels), dtype=float))
    steps = np.diff(times)
    return bool(np.ptp(steps) <= 1e-3 * steps.min() or np.allclose(times, times.round(3), 0, 1e-9))
