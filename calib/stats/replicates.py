"""Measures a model's noise from runs that were repeated at the same parameter set."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calib.arrays import Bools, Floats, Ints

ROUNDING = 1e-9
"""Two results count as equal within this share of themselves, as sums in another order are."""


@dataclass(frozen=True, eq=False)
class Replicates:
    """Results of runs, in groups that each share a parameter set and differ only in their seeds.

    This is the one-way analysis of variance: the variation within groups is the model's noise.

    >>> points, values = np.array([[0.0], [1.0], [0.0]]), np.array([[1.0], [9.0], [3.0]])
    >>> replicates = Replicates.at_points(points, values)
    >>> replicates.varies, replicates.variance
    (True, array([2.]))
    """

    values: Floats
    """Axes: run, output. A value that is not finite counts as missing."""
    groups: Ints
    """Each run's group, numbered from 0."""

    @classmethod
    def at_points(cls, points: Floats, values: Floats) -> "Replicates":
        """Group the runs whose points are exactly equal. A run without a repeat adds nothing."""
        order = np.lexsort(points.T)
        starts_a_group = np.diff(points[order], axis=0).any(axis=1)
        groups = np.zeros(len(points), dtype=np.int64)
        groups[order[1:]] = np.cumsum(starts_a_group)
        return cls(values, groups)

    @classmethod
    def in_blocks(cls, values: Floats, size: int) -> "Replicates":
        """Take each `size` successive runs for a group."""
        return cls(values, np.arange(len(values)) // max(size, 1))

    @classmethod
    def paired(cls, first: Floats, second: Floats) -> "Replicates":
        """Take each row of `second` for a repeat of the same row of `first`."""
        return cls(np.concatenate([first, second]), np.tile(np.arange(len(first)), 2))

    @cached_property
    def pairs(self) -> tuple[Ints, Ints]:
        """The rows of each run that was repeated, and of the next run in its group."""
        order = np.argsort(self.groups, kind="stable")
        repeated = np.flatnonzero(np.diff(self.groups[order]) == 0)
        return order[repeated], order[repeated + 1]

    @property
    def pairs_differ(self) -> Bools:
        """Whether the two runs of each of the `pairs` differ by more than rounding error."""
        first, second = (self.values[rows] for rows in self.pairs)
        equal = np.isclose(first, second, rtol=ROUNDING, atol=0, equal_nan=True)
        return np.asarray(~equal.all(axis=1))

    @property
    def varies(self) -> bool | None:
        """Whether any repeat gave another result, or None if no run was repeated."""
        differ = self.pairs_differ
        return bool(differ.any()) if len(differ) else None

    @property
    def noise_draws(self) -> Floats:
        """A draw of the noise from each pair, with the variance of one run. Axes: pair, output."""
        first, second = self.pairs
        return np.asarray((self.values[second] - self.values[first]) / math.sqrt(2))

    @cached_property
    def means(self) -> Floats:
        """Each group's mean, or NaN where it has no value. Axes: group, output."""
        with np.errstate(invalid="ignore"):
            return np.asarray(self._sums(self.values) / self._counts)

    @property
    def degrees_of_freedom(self) -> Floats:
        """For each output, the number of its values less the number of groups that have any."""
        return np.asarray(np.maximum(self._counts - 1, 0).sum(axis=0))

    @property
    def variance(self) -> Floats:
        """Each output's pooled variance within groups, or 0 if it has no repeat."""
        known = np.isfinite(self.values)
        deviations = np.where(known, self.values, 0) - np.where(known, self.means[self.groups], 0)
        return np.asarray(
            np.square(deviations).sum(axis=0) / np.maximum(self.degrees_of_freedom, 1)
        )

    @property
    def sd(self) -> Floats:
        """Each output's pooled standard deviation. One that is only rounding error counts as 0."""
        sd = np.sqrt(self.variance)
        size = np.abs(self.values).max(axis=0, where=np.isfinite(self.values), initial=0)
        return np.where(sd > ROUNDING * size, sd, 0)

    @cached_property
    def _counts(self) -> Floats:
        return self._sums(np.ones(self.values.shape))

    def _sums(self, terms: Floats) -> Floats:
        """Add up each group's terms, leaving out those whose value is missing."""
        sums = np.zeros((self.groups.max(initial=-1) + 1, self.values.shape[1]))
        np.add.at(sums, self.groups, np.where(np.isfinite(self.values), terms, 0))
        return sums
