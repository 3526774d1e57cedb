"""The observed values that a model should reproduce."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from calib.arrays import Bools, Floats
from calib.errors import InputError, listed

DETAILS = {"weight": 1.0, "se": np.nan, "low": np.nan, "high": np.nan}
"""What may be said of a target beside its value, with the defaults."""
STATED = ("likelihood", "n", "log_sd", "df", "dispersion", "discrepancy")
"""What may be said of a target's likelihood."""
Statement = Mapping[str, Any]
"""What is known of a target besides its value: its `STATED` details, an `se` that names a
parameter, its row of a `covariance`, the key that a multinomial is `over`, whether it `is_range`
and has no value of its own, the `columns` by which `fit` may select it, and its `origin`, for
messages. A cell that could not be read holds an InputError, which is raised if the cell is needed.
"""
Alignment = Literal["exact", "interpolate", "sum", "mean"]
_ELEMENT = re.compile(r"(.+)\[([^\[\]]+)\]", re.DOTALL)


class Timing(NamedTuple):
    """How an output is moved in time. Each field is a number or the name of a parameter.

    A time that is t after the output's first is observed at shift + stretch × t after it.
    """

    shift: str | float = 0.0
    stretch: str | float = 1.0


class Row(NamedTuple):
    """Where an observation belongs: to which output, and at which keys."""

    name: str
    series: str
    """The name of the output."""
    labels: tuple[str, ...] = ()
    columns: tuple[str, ...] | None = None
    """The keys' names, each of which may be empty. None for a target known only by its name."""
    inline: bool = False
    """Whether its labels come from a dict or a Series, and so may also be positions."""
    is_gap: bool = False
    """Whether the row was declared without a value."""
    align: Alignment = "exact"
    timing: Timing | None = None

    @classmethod
    def named(cls, name: str) -> "Row":
        """The row of a target that is known only by its name.

        >>> Row.named("by[male][2,0]")[1:3]
        ('by[male]', ('2', '0'))
        """
        if element := _ELEMENT.fullmatch(name):
            return cls(name, element[1], tuple(each.strip() for each in element[2].split(",")))
        return cls(name, name)

    @classmethod
    def keyed(cls, series: str, columns: Sequence[str], labels: Sequence[str]) -> "Row":
        """A row of a table, without the keys that it leaves empty."""
        filled = [(column, text) for column, text in zip(columns, labels, strict=True) if text]
        if not filled:
            return cls.named(series)
        names, texts = zip(*filled, strict=True)
        return cls(f"{series}[{', '.join(texts)}]", series, texts, names)


@dataclass(frozen=True, eq=False)
class Targets:
    """Arrays with one entry per target. `se`, `low` and `high` are NaN where not given."""

    names: tuple[str, ...]
    values: Floats
    weights: Floats
    se: Floats
    low: Floats
    high: Floats
    rows: tuple[Row, ...] = ()
    """All the rows that were declared, in order, with gaps and with targets that a stage does not
    fit.
    """
    remarks: tuple[str, ...] = ()
    """A sentence for each table of targets, on which columns were taken as what."""
    statements: Mapping[str, Statement] = field(default_factory=dict)
    """What is said of each target's likelihood, for those of which anything is."""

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
        targets = cls._unchecked(names, values, weights, se, low, high)
        targets._check(source)
        return targets

    @classmethod
    def observed(
        cls, rows: Sequence[Row], *columns: ArrayLike, source: str = "targets"
    ) -> "Targets":
        """Make targets for `join` from their values and `DETAILS`. A value of NaN is a gap."""
        every = cls._unchecked([row.name for row in rows], *columns)
        gaps = np.isnan(every.values)
        marked = (row._replace(is_gap=gap) for row, gap in zip(rows, gaps.tolist(), strict=True))
        targets = replace(every, rows=tuple(marked)).where(~gaps)
        targets._check_each(source)
        return targets

    @classmethod
    def join(
        cls, parts: Sequence["Targets"], source: str = "targets", checked: bool = True
    ) -> "Targets":
        """All these targets as one.

        Unless it is `checked`, the result may be empty or without weight.
        """
        columns = zip(*(each._columns for each in parts), strict=True) if parts else [[()]] * 5
        names = [name for each in parts for name in each.names]
        targets = replace(
            cls._unchecked(names, *map(np.concatenate, columns)),
            rows=tuple(row for each in parts for row in each.every_row),
            remarks=tuple(remark for each in parts for remark in each.remarks),
            statements={name: said for each in parts for name, said in each.statements.items()},
        )
        if checked:
            targets._check(source)
        return targets

    @classmethod
    def _unchecked(cls, names: Sequence[str], *given: ArrayLike) -> "Targets":
        values, weights, se, low, high = (
            np.array(np.broadcast_to(np.asarray(each, dtype=float), len(names))) for each in given
        )
        return cls(tuple(names), values, weights, se, low, high)

    @property
    def _columns(self) -> tuple[Floats, ...]:
        return self.values, self.weights, self.se, self.low, self.high

    def __len__(self) -> int:
        return len(self.names)

    def where(self, keep: Bools) -> "Targets":
        """The targets that a mask selects."""
        kept = self._unchecked(self.named(keep), *(each[keep] for each in self._columns))
        return replace(kept, rows=self.every_row, remarks=self.remarks, statements=self.statements)

    @property
    def every_row(self) -> tuple[Row, ...]:
        """The `rows`, or rows made from the names if none was declared."""
        return self.rows or tuple(map(Row.named, self.names))

    @property
    def timed(self) -> tuple[str, ...]:
        """The parameters that move outputs in time, and do not reach the model."""
        timings = dict.fromkeys(row.timing for row in self.rows if row.timing)
        return tuple(dict.fromkeys(e for each in timings for e in each if isinstance(e, str)))

    def named(self, mask: Bools) -> list[str]:
        """The names of the targets that a mask selects."""
        return [self.names[position] for position in np.flatnonzero(mask)]

    @property
    def standard_errors(self) -> Floats:
        """`se`, or else what an interval implies when it is read as a 95% one."""
        return np.where(np.isnan(self.se), (self.high - self.low) / (2 * 1.959964), self.se)

    def _check(self, source: str) -> None:
        if not self.names:
            lack = "no target has a finite value" if self.rows else "there are no targets"
            raise InputError(f"{source}: {lack}.")
        if repeated := [name for name, count in Counter(self.names).items() if count > 1]:
            raise InputError(f"{source}: duplicate target name {listed(map(repr, repeated))}.")
        self._check_each(source)
        if not self.weights.any():
            raise InputError(f"{source}: every weight is 0, so there is nothing to fit.")

    def _check_each(self, source: str) -> None:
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
