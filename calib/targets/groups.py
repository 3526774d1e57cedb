"""Targets in groups, such as regions, of which each is to count alike."""

from dataclasses import dataclass

import numpy as np

from calib.arrays import Floats, Ints
from calib.errors import InputError, suggest
from calib.targets.keyed.labels import heading
from calib.targets.targets import Targets

_BY_SERIES = "name"
_FLAT = 0.1
"""Of a group's size. One that varies by less is scaled as if it varied by this much."""


@dataclass(frozen=True, eq=False)
class Groups:
    key: str
    labels: tuple[str, ...]
    members: Ints
    """Each target's group."""
    series: Ints
    """A number for each target, equal for those that are measured from one mean."""

    @classmethod
    def by(cls, key: str, targets: Targets) -> "Groups":
        """A series that lacks the key is a group of its own, as each is under the key `name`."""
        rows = {row.name: row for row in targets.every_row}
        keyed = [
            dict(zip(map(heading, rows[name].columns or ()), rows[name].labels, strict=False))
            for name in targets.names
        ]
        keys = dict.fromkeys(name for each in keyed for name in each if name)
        if heading(key) not in (*keys, _BY_SERIES):
            hint = suggest(key, [*keys, _BY_SERIES])
            raise InputError(f"distance.by: the targets have no key {key!r}. {hint}")
        series = [rows[name].series for name in targets.names]
        own = [each.get(heading(key), name) for each, name in zip(keyed, series, strict=True)]
        labels = {label: place for place, label in enumerate(dict.fromkeys(own))}
        members = np.array([labels[each] for each in own])
        numbers = np.unique(series, return_inverse=True)[1] * len(labels) + members
        return cls(key, tuple(labels), members, numbers)

    def total(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.members, values, len(self.labels)), dtype=float)

    def spread(self, values: Floats, weights: Floats, power: int = 2) -> Floats:
        """Each group's misfit, if the model gave the mean of each of its series.

        >>> groups = Groups("place", ("a", "b"), *[np.array([0, 0, 1, 1])] * 2)
        >>> groups.spread(np.array([1.0, 3, 10, 30]), np.ones(4)).tolist()
        [2.0, 200.0]
        """
        means = np.nan_to_num(ratios(weights * values, weights, self.series))[self.series]
        return self.total(weights * np.abs(values - means) ** power)

    def scales(self, values: Floats, weights: Floats, power: int) -> Floats:
        """What each group's misfit is divided by."""
        sizes = self.total(weights * np.abs(_FLAT * values) ** power)
        scales = np.maximum(self.spread(values, weights, power), sizes)
        # A group of zeros has no scale of its own.
        return np.where(scales > 0, scales, scales[scales > 0].min() if scales.any() else 1.0)


def ratios(above: Floats, below: Floats, pools: Ints, count: int = 0) -> Floats:
    """By pool, of at least `count`: the sum of one over that of the other, where both are known.

    >>> ratios(np.array([1, 3, 5, 7.0]), np.array([2, 6, np.nan, 0]), np.array([0, 0, 0, 1]))
    array([0.5, nan])
    """
    both = np.isfinite(above) & np.isfinite(below)
    top, bottom = (np.bincount(pools, np.where(both, each, 0), count) for each in (above, below))
    return np.asarray(top / np.where(bottom == 0, np.nan, bottom))
