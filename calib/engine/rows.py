"""Evaluations as the ledger holds them, and their form as a table."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from calib.arrays import Floats, Ints
from calib.problem.space import Space

_RESERVED = ("evaluation", "distance", "seed", "size", "error", "weight")


@dataclass(eq=False)
class Rows:
    """Consecutive evaluations."""

    start: int
    points: Floats
    seeds: Ints
    outputs: Floats
    """The targets, then any further outputs."""
    distances: Floats
    size: int | None = None
    errors: dict[int, str] = field(default_factory=dict)
    """By evaluation index."""

    def __len__(self) -> int:
        return len(self.seeds)

    @property
    def stop(self) -> int:
        return self.start + len(self)


def parameter_heading(name: str) -> str:
    """A parameter's column in the ledger and in posterior.csv."""
    return f"parameter.{name}" if name in _RESERVED else name


class Layout:
    """The ledger's columns."""

    def __init__(self, space: Space, targets: Sequence[str], sized: bool) -> None:
        self._space, self._sized = space, sized
        self._parameters = [parameter_heading(each.name) for each in space.free + space.derived]
        self._taken = {*_RESERVED, *self._parameters}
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
            columns["size"] = np.repeat([each.size or 0 for each in rows], list(map(len, rows)))
        columns["error"] = (
            pa.array([errors.get(at) for at in index.tolist()], pa.string())
            if errors
            else pa.nulls(len(index), pa.string())
        )
        return pa.table(columns)

    def _output_heading(self, name: str) -> str:
        return f"output.{name}" if name in self._taken else name


class Stored:
    """A stored table of evaluations, unpacked for replay."""

    def __init__(self, table: pa.Table, layout: Layout) -> None:
        self._table, self._layout = table, layout
        self.index: Ints = table["evaluation"].to_numpy()
        self.seeds: Ints = table["seed"].to_numpy()
        # Parts from before the further outputs were known lack their columns.
        present = set(table.column_names)
        self.outputs: Floats = np.column_stack(
            [table[name].to_numpy() for name in layout.targets + layout.extras if name in present]
        )
        self.errors = table["error"].to_pylist() if table["error"].null_count < len(table) else None
        self._columns: dict[str, np.ndarray[Any, Any]] = {}

    def column(self, heading: str) -> np.ndarray[Any, Any]:
        if heading not in self._columns:
            self._columns[heading] = self._table[heading].to_numpy()
        return self._columns[heading]

    def first_difference(self, rows: slice, points: Floats, seeds: Ints) -> int | None:
        """The index of the first of these rows that is not the evaluation now asked for."""
        same = self.seeds[rows] == seeds
        for heading, asked in self._layout.parameters(points).items():
            held = self.column(heading)[rows]
            if asked.dtype.kind == "f":
                # Another processor may round the last digits differently.
                same &= np.abs(held - asked) <= 1e-9 * np.abs(asked) + 1e-12 * np.abs(asked).max()
            else:
                same &= held == asked
        return None if same.all() else int(self.index[rows][np.argmin(same)])

    def points(self, rows: slice, space: Space) -> Floats:
        columns = []
        for parameter in space.free:
            values = self.column(parameter_heading(parameter.name))[rows]
            choices = [str(choice) for choice in parameter.choices]
            columns.append([choices.index(str(each)) for each in values] if choices else values)
        return np.column_stack(columns).astype(float)

    def errors_in(self, rows: slice) -> dict[int, str]:
        if self.errors is None:
            return {}
        pairs = zip(self.index[rows].tolist(), self.errors[rows], strict=True)
        return {at: cause for at, cause in pairs if cause is not None}
