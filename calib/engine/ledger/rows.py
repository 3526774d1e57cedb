"""Evaluations as the ledger holds them, and their form as a table."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from calib.arrays import Floats, Ints
from calib.priors.space import Space
from calib.problem.problem import Problem
from calib.problem.search import Evaluations

RESERVED = ("evaluation", "distance", "seed", "size", "error", "weight")
"""Headings that the ledger and posterior.csv use. A parameter or output so named gets a prefix."""


@dataclass(eq=False)
class LedgerRows:
    """Consecutive evaluations, the first of which has the index `start`."""

    start: int
    points: Floats
    seeds: Ints
    sizes: Ints
    """The size at which each was run, or 0 for a model that has no size."""
    outputs: Floats
    """The model's own outputs: the targets, then any auxiliary ones. Axes: row, output."""
    distances: Floats
    errors: dict[int, str] = field(default_factory=dict)
    """The cause of each failure, by evaluation index."""

    @classmethod
    def asked(cls, start: int, points: Floats, seeds: Ints, size: int | None) -> "LedgerRows":
        """Make evaluations that have yet to run."""
        count = len(points)
        return cls(
            start,
            points,
            seeds,
            sizes=np.full(count, size or 0),
            outputs=np.empty((count, 0)),
            distances=np.full(count, np.inf),
        )

    def __len__(self) -> int:
        return len(self.seeds)

    @property
    def stop(self) -> int:
        """The index after the last of these evaluations."""
        return self.start + len(self)

    def between(self, start: int, stop: int) -> "LedgerRows":
        """Select the evaluations whose indices lie from `start` to just before `stop`."""
        start, stop = max(start, self.start), min(stop, self.stop)
        if (start, stop) == (self.start, self.stop):
            return self
        here, causes = slice(start - self.start, stop - self.start), self.errors
        errors = {at: causes[at] for at in range(start, stop) if at in causes} if causes else {}
        return LedgerRows(
            start=start,
            points=self.points[here],
            seeds=self.seeds[here],
            sizes=self.sizes[here],
            outputs=self.outputs[here],
            distances=self.distances[here],
            errors=errors,
        )

    def moved_to(self, start: int) -> "LedgerRows":
        """Renumber these evaluations from `start`."""
        errors = {at + start - self.start: cause for at, cause in self.errors.items()}
        return replace(self, start=start, errors=errors)

    def evaluations(self, problem: Problem) -> Evaluations:
        """Convert to the form that a strategy sees, which has no auxiliary outputs."""
        outputs = problem.expected(self.outputs[:, : len(problem.targets)])
        return Evaluations(np.arange(self.start, self.stop), self.points, outputs, self.distances)

    def repeats(self, other: "LedgerRows") -> bool:
        """Whether these are the same runs as `other`, but for another processor's rounding."""
        sizes = np.abs(other.points)
        close = np.abs(self.points - other.points) <= 1e-9 * sizes + 1e-12 * sizes.max(axis=0)
        return bool(close.all() and (self.seeds == other.seeds).all())


def parameter_heading(name: str) -> str:
    """The heading of a parameter's column, in the ledger and in posterior.csv."""
    return f"parameter.{name}" if name in RESERVED else name


class LedgerColumns:
    """The ledger's columns, by which `LedgerRows` are turned into a table and back."""

    @classmethod
    def of(cls, problem: Problem) -> "LedgerColumns":
        """The columns of a problem's ledger, before any auxiliary output is known."""
        return cls(problem.space, problem.targets.names, problem.model.size is not None)

    def __init__(self, space: Space, targets: Sequence[str], sized: bool) -> None:
        self._space, self._sized = space, sized
        self._parameters = [parameter_heading(each.name) for each in space.free + space.derived]
        self._taken = {*RESERVED, *self._parameters}
        self.targets = [self._output_heading(name) for name in targets]
        self.auxiliary: list[str] = []

    def add_auxiliary(self, names: Sequence[str]) -> None:
        """Set the auxiliary outputs. `names` includes those that were known before."""
        self.auxiliary = [self._output_heading(name) for name in names]

    def read_auxiliary(self, schema: pa.Schema) -> tuple[str, ...]:
        """Set the auxiliary outputs from a stored table's schema, and give their names."""
        known = self._taken.union(self.targets)
        self.auxiliary = [heading for heading in schema.names if heading not in known]
        plain = (heading.removeprefix("output.") for heading in self.auxiliary)
        return tuple(
            name if name in self._taken else heading
            for name, heading in zip(plain, self.auxiliary, strict=True)
        )

    def parameters(self, points: Floats) -> dict[str, np.ndarray[Any, Any]]:
        """The columns of the free and the derived parameters, by heading."""
        return {
            parameter_heading(name): np.array([str(each) for each in values], dtype=object)
            if values.dtype == object
            else values
            for name, values in self._space.columns(points).items()
        }

    def no_rows(self) -> LedgerRows:
        """Make an empty set of evaluations, for a table that has only headings."""
        return LedgerRows.asked(
            0, np.empty((0, len(self._space))), np.empty(0, dtype=np.int64), None
        )

    def table(self, rows: Sequence[LedgerRows]) -> pa.Table:
        """Make one table of these evaluations. A failed run's distance is stored as NaN."""
        index = np.concatenate([np.arange(each.start, each.stop) for each in rows])
        headings = self.targets + self.auxiliary
        outputs = np.full((len(index), len(headings)), np.nan, order="F")
        filled = 0
        for each in rows:
            outputs[filled : filled + len(each), : each.outputs.shape[1]] = each.outputs
            filled += len(each)
        distances = np.concatenate([each.distances for each in rows])
        errors = {at: cause for each in rows for at, cause in each.errors.items()}
        columns: dict[str, Any] = {
            "evaluation": index,
            **self.parameters(np.concatenate([each.points for each in rows])),
            **dict(zip(headings, outputs.T, strict=True)),
            "distance": np.where(np.isfinite(distances), distances, np.nan),
            "seed": np.concatenate([each.seeds for each in rows]),
        }
        if self._sized:
            columns["size"] = np.concatenate([each.sizes for each in rows])
        columns["error"] = (
            pa.array([errors.get(at) for at in index.tolist()], pa.string())
            if errors
            else pa.nulls(len(index), pa.string())
        )
        return pa.table(columns)

    def rows(self, table: pa.Table) -> list[LedgerRows]:
        """Read a table back, as one `LedgerRows` for each stretch of consecutive indices."""
        index, present = table["evaluation"].to_numpy(), set(table.column_names)
        points = np.empty((len(table), len(self._space)))
        for column, parameter in enumerate(self._space.free):
            values = table[parameter_heading(parameter.name)]
            if parameter.choices and pa.types.is_string(values.type):
                places = {str(each): place for place, each in enumerate(parameter.choices)}
                points[:, column] = [places[each] for each in values.to_pylist()]
            elif parameter.choices:
                points[:, column] = list(map(parameter.choices.index, values.to_pylist()))
            else:
                points[:, column] = values.to_numpy()
        # Parts from before the auxiliary outputs were known lack their columns.
        headings = self.targets + [each for each in self.auxiliary if each in present]
        causes = table["error"].to_pylist() if table["error"].null_count < len(table) else []
        whole = LedgerRows(
            start=0,
            points=points,
            seeds=table["seed"].to_numpy(),
            sizes=table["size"].to_numpy() if self._sized else np.zeros(len(table), dtype=np.int64),
            outputs=np.column_stack([table[each].to_numpy() for each in headings]),
            distances=np.nan_to_num(table["distance"].to_numpy(), nan=np.inf),
            errors={row: cause for row, cause in enumerate(causes) if cause is not None},
        )
        edges = [0, *(np.flatnonzero(np.diff(index) != 1) + 1).tolist(), len(index)]
        return [whole.between(a, b).moved_to(int(index[a])) for a, b in pairwise(edges) if a < b]

    def _output_heading(self, name: str) -> str:
        return f"output.{name}" if name in self._taken else name
