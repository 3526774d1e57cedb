"""The inputs of a model: single parameters, and vectors of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from calib.arrays import Floats
from calib.priors.conditional import ConditionalPrior
from calib.priors.expressions import Expression
from calib.priors.joint import Joint
from calib.priors.univariate import Prior


@dataclass(frozen=True)
class Vector:
    """Parameters that a user's model gets as one array, or as a Series if they are `indexed`."""

    name: str
    labels: tuple[str | int | float, ...]
    indexed: bool = False
    shares: bool = False
    """Whether the elements sum to 1."""
    smooth: float | None = None
    """The standard deviation of a step from one element to the next, under a roughness penalty."""
    groups: tuple[str | int | float, ...] = ()
    """Each element's group, such as a county's state, if the elements have groups."""

    @property
    def names(self) -> list[str]:
        """The names of its elements."""
        return [f"{self.name}[{label}]" for label in self.labels]

    @cached_property
    def previous(self) -> dict[str, str]:
        """By an element's name, that of the one before it in its group. The first has none."""
        previous: dict[str, str] = {}
        last: dict[str, str] = {}
        for name, group in zip(self.names, self.groups or [""] * len(self.labels), strict=True):
            if str(group) in last:
                previous[name] = last[str(group)]
            last[str(group)] = name
        return previous


@dataclass(frozen=True)
class Parameter:
    """A parameter can be calibrated (it has a prior), is derived (an expression), or is fixed.

    `value` is where optimisers start, and what the model gets in a stage that does not free the
    parameter; it defaults to the prior's median. `log` asks for a search in logarithms. With
    `choices`, every number that stands for the parameter is a position among them.
    """

    name: str
    prior: Prior | None = None
    value: float | None = None
    log: bool = False
    choices: tuple[Any, ...] = ()
    expression: Expression | None = None
    integer: bool = False
    """Whether a fixed or derived value is an integer. A discrete prior implies it."""
    known: float | None = None
    """It replaces `value` if no stage frees the parameter, so that a fit need not start from it."""
    vector: Vector | None = None
    """The vector that it is an element of."""
    joint: Joint | None = None
    """A prior that it shares with others. Its position there is `place`, and `prior` is its
    marginal.
    """
    place: int = 0
    conditions: tuple[Expression, ...] = ()
    """Constraints that are part of its prior, such as the order of a vector."""
    conditional: ConditionalPrior | None = None
    """Its prior given other parameters, if it names any. `prior` is then an estimate of its
    marginal, for plots and a search's scale.
    """

    @property
    def inputs(self) -> list[Expression]:
        """The expression that derives it, or else those among its prior's arguments."""
        if self.expression:
            return [self.expression]
        return list(self.conditional.expressions.values()) if self.conditional else []

    @property
    def discrete(self) -> bool:
        """Whether it is an integer or a choice."""
        return self.integer or bool(self.choices) or bool(self.prior and self.prior.discrete)

    @property
    def is_constant(self) -> bool:
        """Whether this is a fixed value that is not a number, such as text or a list."""
        return self.prior is None and len(self.choices) == 1

    @property
    def start(self) -> float:
        """Its `value`, or else its prior's median."""
        if self.value is not None:
            return self.value
        return float(self.prior.quantile(np.array([0.5]))[0]) if self.prior else np.nan

    def encode(self, cells: Sequence[Any]) -> Floats:
        """Turn a table's cells into numbers, which undoes `decode`. An unknown choice is NaN."""
        if not self.choices:
            return np.array(cells, dtype=float)
        places: dict[Any, int] = {}
        for place, choice in enumerate(self.choices):
            number = [float(choice)] if isinstance(choice, int | float) else []
            places |= dict.fromkeys([str(choice).lower(), *number], place)
        folded = (cell.lower() if isinstance(cell, str) else cell for cell in cells)
        return np.array([places.get(cell, np.nan) for cell in folded], dtype=float)

    def decode(self, numbers: Floats) -> np.ndarray[Any, Any]:
        """The values as the model and the user know them: choices, integers or floats."""
        if self.choices:
            alike = len({type(choice) for choice in self.choices}) == 1
            if alike and isinstance(self.choices[0], int | float):
                options = np.array(self.choices)
            else:
                options = np.fromiter(self.choices, dtype=object, count=len(self.choices))
            return options[numbers.astype(np.int64)]
        return np.rint(numbers).astype(np.int64) if self.discrete else numbers


def vectors_of(parameters: Sequence[Parameter]) -> dict[Vector, list[int]]:
    """Each vector, with the positions of its elements in its own order."""
    position = {each.name: place for place, each in enumerate(parameters)}
    vectors = {each.vector.name: each.vector for each in parameters if each.vector}
    return {each: [position[name] for name in each.names] for each in vectors.values()}
