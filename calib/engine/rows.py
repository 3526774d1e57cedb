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


@dataclass(eq=False)
class Rows:
    """Consecutive evaluations."""

    start: int
    points: Floats
    seeds: Ints
    sizes: Ints
    """0 for a model that has no size."""
    outputs: Floats
    """The model's own: the targets, then any further outputs."""
    distances: Floats
    errors: dict[int, str] = field(default_factory=dict)
    """By evaluation index."""

    @classmethod
    def asked(cls, start: int, points: Floats, seeds: Ints, size: int | None) -> "Rows":
        """Evaluations that have yet to run."""
        count = len(points)
        sizes, none = np.full(count, size or 0), np.empty((count, 0))
        return cls(start, points, seeds, sizes, none, np.full(count, np.inf))

    def __len__(self) -> int:
        return len(self.seeds)

    @property
    def stop(self) -> int:
        return self.start + len(self)

    def between(self, start: int, stop: int) -> "Rows":
        """Those with these indices."""
        start, stop = max(start, self.start), min(stop, self.stop)
        if (start, stop) == (self.start, self.stop):
            return self
        here, causes = slice(start - self.start, stop - self.start), self.errors
        errors = {at: causes[at] for at in range(start, stop) if at in causes} if causes else {}
        given = self.points[here], self.seeds[here], self.sizes[here]
        return Rows(start, *given, self.outputs[here], self.distances[here], errors)

    def moved_to(self, start: int) -> "Rows":
        errors = {at + start - self.start: cause for at, cause in self.errors.items()}
        return replace(self, start=start, errors=errors)

    def evaluations(self, problem: Problem) -> Evaluations:
        """As a strategy sees them."""
        outputs = problem.expected(self.outputs[:, : len(problem.targets)])
        return Evaluations(np.arange(self.start, self.stop), self.points, outputs, self.distances)

    def repeats(self, other: "Rows") -> bool:
        """Whether they are the same runs. Another processor may round the last digits otherwise."""
        sizes = np.abs(other.points)
        close = np.abs(self.points - other.points) <= 1e-9 * sizes + 1e-12 * sizes.max(axis=0)
        return bool(close.all() and (self.seeds == other.seeds).all())


def parameter_heading(name: str) -> str:
    """A parameter's column in the ledger and in posterior.csv."""
    return f"parameter.{name}" if name in RESERVED else name


class Layout:
    """The ledger's columns."""

    @classmethod
    def of(cls, problem: Problem) -> "Layout":
        return cls(problem.space, problem.targets.names, problem.model.size is not None)

    def __init__(self, space: Space, targets: Sequence[str], sized: bool) -> None:
        self._space, self._sized = space, sized
        self._parameters = [parameter_heading(each.name) for each in space.free + space.derived]
        self._taken = {*RESERVED, *self._parameters}
        self.targets = [self._output_heading(name) for name in targets]
        self.extras: list[str] = []

    def add_extras(self, names: Sequence[str]) -> None:
        self.extras = [self._output_heading(name) for name in names]

    def read_extras(self, schema: pa.Schema) -> tuple[str, ...]:
        """Take the further outputs from a stored table; give their names."""
        known = self._taken.union(self.targets)
        self.extras = [heading for heading in schema.names if heading not in known]
        plain = (heading.removeprefix("output.") for heading in self.extras)
        return tuple(
            name if name in self._taken else heading
            for name, heading in zip(plain, self.extras, strict=True)
        )

    def parameters(self, points: Floats) -> dict[str, np.ndarray[Any, Any]]:
        return {
            parameter_heading(name): np.array([str(each) for each in values], dtype=object)
            if values.dtype == object
            else values
            for name, values in self._space.columns(points).items()
        }

    def no_rows(self) -> Rows:
        return Rows.asked(0, np.empty((0, len(self._space))), np.empty(0, dtype=np.int64), None)

    def table(self, rows: Sequence[Rows]) -> pa.Table:
        index = np.concatenate([np.arange(each.start, each.stop) for each in rows])
        headings = self.targets + self.extras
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

    def rows(self, table: pa.Table) -> list[Rows]:
        """The inverse of `table`."""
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
        # Parts from before the further outputs were known lack their columns.
        headings = self.targets + [each for each in self.extras if each in present]
        causes = table["error"].to_pylist() if table["error"].null_count < len(table) else []
        whole = Rows(
            0,
            points,
            table["seed"].to_numpy(),
            table["size"].to_numpy() if self._sized else np.zeros(len(table), dtype=np.int64),
            np.column_stack([table[each].to_numpy() for each in headings]),
            np.nan_to_num(table["distance"].to_numpy(), nan=np.inf),
            {row: cause for row, cause in enumerate(causes) if cause is not None},
        )
        edges = [0, *(np.flatnonzero(np.diff(index) != 1) + 1).tolist(), len(index)]
        return [whole.between(a, b).moved_to(int(index[a])) for a, b in pairwise(edges) if a < b]

    def _output_heading(self, name: str) -> str:
        return f"output.{name}" if name in self._taken else name
