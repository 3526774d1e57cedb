"""What the engine needs of a model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import numpy as np

from calib.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Batch:
    """Parameter sets to simulate."""

    names: tuple[str, ...]
    values: Floats
    """Axes: simulation, parameter. The blueprint's parameters come first, in its order."""
    seeds: Ints
    """One seed for each simulation, below 2**31. All of its randomness must come from that."""
    size: int | None = None
    """If it is given, it replaces the model's own size, such as its number of people."""
    block: int = 1
    """How many parameter sets go into one call of a user's vectorised function."""
    repeats: int = 1
    """The engine runs each set this often, and takes the mean."""
    derivatives: bool = False
    """Whether to ask a user's model for its Jacobian at one set, with a row for each parameter."""

    @classmethod
    def of(cls, sets: Sequence[Mapping[str, float]], seed: int = 0) -> "Batch":
        """Build a batch from values by name, with consecutive seeds."""
        names = tuple(sets[0])
        values = np.array([[each[name] for name in names] for each in sets], dtype=float)
        return cls(names, values, (seed + np.arange(len(sets), dtype=np.int64)) % 2**31)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice | list[int]) -> "Batch":
        return replace(self, values=self.values[rows], seeds=self.seeds[rows])

    def columns(self, names: tuple[str, ...]) -> Floats:
        """Return the named parameters as one C-contiguous array."""
        if self.names[: len(names)] == names:
            return np.ascontiguousarray(self.values[:, : len(names)])
        return np.ascontiguousarray(self.values[:, [self.names.index(name) for name in names]])


class Kernel(Protocol):
    """A model that is trusted to run on threads of calib's own process. It must pickle.

    A row's outputs depend on its values and seed alone. A row of NaN is a failed simulation.
    """

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the outputs, in the order of the columns that `simulate` returns."""

    @property
    def noisy(self) -> bool:
        """Whether the outputs depend on the seed."""

    @property
    def size(self) -> int | None:
        """The setting that trades noise for time, if the model has one."""

    def simulate(self, batch: Batch) -> Floats:
        """Run every parameter set of a batch. Axes: simulation, output."""


Call = Callable[[dict[str, Any], int], Any]
"""A loaded user's model. It takes parameters by name and a seed, and gives outputs by name.

It may also have a `close` method, a `notice` about how the model is called, a `jacobian` that takes
the same arguments, and a method `drew`, which says whether the last call may have used its seed.
"""


class CallFailed(Exception):
    """A call gave no outputs. The message is the whole cause, as the ledger shows it."""


@runtime_checkable
class UserModel(Protocol):
    """A model that may crash, hang or use global generators, and so runs in worker processes."""

    @property
    def noisy(self) -> bool:
        """Whether the outputs may depend on the seed."""

    @property
    def size(self) -> int | None:
        """The setting that trades noise for time, if the model has one."""

    @property
    def size_parameter(self) -> str | None:
        """The parameter that a batch's size replaces."""

    @property
    def block(self) -> int | None:
        """For a vectorised model, the most parameter sets in one call."""

    @property
    def timeout(self) -> float | None:
        """The seconds that one call may take."""

    @property
    def files(self) -> Mapping[str, Path]:
        """The files that must travel to another machine, by their relative paths there."""

    def prepare(self, copies: Path | None) -> Call:
        """Load the model, once in each worker. On another machine, `copies` holds its files."""


Model = Kernel | UserModel


def has_jacobian(model: Model) -> bool:
    """Whether the model offers its own derivatives."""
    return getattr(model, "jacobian", None) is not None


def is_external(model: Model) -> bool:
    """Whether the user runs the model outside calib, and tells calib the results."""
    return getattr(model, "external", False)


Penalty = Callable[[Batch], Floats]
"""Gives terms whose squares are added to the distance. Axes: parameter set, term."""
