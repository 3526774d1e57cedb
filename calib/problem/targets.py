"""The observed values that a model should reproduce."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from calib.arrays import Bools, Floats
from calib.errors import InputError, listed


@dataclass(frozen=True, eq=False)
class Targets:
    """Arrays with one entry per target. `se`, `low` and `high` are NaN where not given."""

    names: tuple[str, ...]
    values: Floats
    weights: Floats
    se: Floats
    low: Floats
    high: Floats

    @classmethod
    def of(
        cls,
        names: Sequence[str],
        values: ArrayLike,
        weights: ArrayLike = 1.0,
        se: ArrayLike = np.nan,
        low: ArrayLike = np.nan,
        high: ArrayLike = np.nan,
        source: str = "targets",
    ) -> "Targets":
        """Check and build targets. `source` says in messages where they came from."""
        columns = (
            np.array(np.broadcast_to(np.asarray(each, dtype=float), len(names)))
            for each in (values, weights, se, low, high)
        )
        targets = cls(tuple(names), *columns)
        targets._check(source)
        return targets

    def __len__(self) -> int:
        return len(self.names)

    def where(self, keep: Bools) -> "Targets":
        """The targets that a mask selects."""
        columns = (each[keep] for each in (self.values, self.weights, self.se, self.low, self.high))
        return Targets(tuple(self.named(keep)), *columns)

    def named(self, mask: Bools) -> list[str]:
        return [self.names[position] for position in np.flatnonzero(mask)]

    @property
    def standard_errors(self) -> Floats:
        """`se`, or else what an interval implies when it is read as a 95% one."""
        return np.where(np.isnan(self.se), (self.high - self.low) / (2 * 1.959964), self.se)

    def _check(self, source: str) -> None:
        if not self.names:
            raise InputError(f"{source}: there are no targets.")
        if repeated := [name for name, count in Counter(self.names).items() if count > 1]:
            raise InputError(f"{source}: duplicate target name {listed(map(repr, repeated))}.")
        faults = {
            "needs a finite value": ~np.isfinite(self.values),
            "needs a weight of 0 or more": ~(np.isfinite(self.weights) & (self.weights >= 0)),
            "needs a positive, finite se": (self.se <= 0) | np.isinf(self.se),
            "needs both low and high, or neither": np.isnan(self.low) != np.isnan(self.high),
            "needs low below high": self.low >= self.high,
            "has a value outside its own low and high": (self.values < self.low)
            | (self.values > self.high),
        }
        for problem, mask in faults.items():
            if mask.any():
                raise InputError(
                    f"{source}: target {listed(map(repr, self.named(mask)))} {problem}."
                )
        if not self.weights.any():
            raise InputError(f"{source}: every weight is 0, so there is nothing to fit.")
