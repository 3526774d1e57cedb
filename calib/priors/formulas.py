"""Computes the expressions of a vector's elements all at once.

Each element has an expression of its own, such as `mean[north] + 1`. Those that differ only in the
parameters that they name have one `pattern`, and take one pass through NumPy.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from calib.arrays import Floats, Ints
from calib.errors import InputError
from calib.priors.conditional import Argument
from calib.priors.expressions import Expression
from calib.priors.parameters import Parameter


def pattern(argument: Argument) -> str:
    """What is left of an expression without its names. All numbers have the same pattern."""
    return argument.pattern if isinstance(argument, Expression) else ""


@dataclass(frozen=True, eq=False)
class Formula:
    """Call it on values with the axes (point, column), for an array that broadcasts to (point,
    element).
    """

    first: Expression | Floats
    """The first element's expression, or every element's number."""
    columns: Mapping[str, Ints] = field(default_factory=dict)
    """For each name in `first`, the column that each element reads in its place."""
    choices: Mapping[str, Sequence[Parameter]] = field(default_factory=dict)
    """The parameters in those columns, where any of them is a choice."""
    constants: Mapping[str, Floats] = field(default_factory=dict)
    """The values of any names that need no column."""

    @classmethod
    def of(
        cls,
        arguments: Sequence[Argument],
        parameters: Sequence[Parameter],
        column_of: Mapping[str, int],
    ) -> "Formula":
        """Join arguments that have one `pattern`, and that name these `parameters`."""
        expressions = [each for each in arguments if isinstance(each, Expression)]
        if not expressions:
            return cls(np.array([arguments], dtype=float))
        read = np.array(
            [[column_of[name] for name in each.ordered_names] for each in expressions], np.int64
        )
        columns = {
            name: own[:1] if (own == own[0]).all() else own
            for name, own in zip(expressions[0].ordered_names, read.T, strict=True)
        }
        named = {name: [parameters[at] for at in own] for name, own in columns.items()}
        choices = {name: own for name, own in named.items() if any(each.choices for each in own)}
        return cls(expressions[0], columns, choices)

    def __call__(self, values: Floats) -> Floats:
        if not isinstance(self.first, Expression):
            return self.first
        named: dict[str, Any] = {name: values[:, own] for name, own in self.columns.items()}
        for name, parameters in self.choices.items():
            named[name] = np.column_stack(list(map(_decoded, parameters, named[name].T)))
        try:
            return np.asarray(self.first({**named, **self.constants}), dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"The expression {self.first.text!r} must give a number.") from None

    def on_points(self, places: Mapping[int, int], held: Mapping[int, float]) -> "Formula | None":
        """The formula as a function of points, unless it needs values that must be derived.

        `places` has each free parameter's column in a point, and `held` the others' values.
        """
        columns, constants = {}, {}
        for name, own in self.columns.items():
            if all(at in places for at in own):
                columns[name] = np.array([places[at] for at in own])
            elif all(at in held for at in own) and name not in self.choices:
                constants[name] = np.array([[held[at] for at in own]])
            else:
                return None
        return replace(self, columns=columns, constants=constants)


def _decoded(parameter: Parameter, numbers: Floats) -> Any:
    """A choice's values. A point that is not allowed may hold any number in its place."""
    if not parameter.choices:
        return numbers
    return parameter.decode(np.clip(np.nan_to_num(numbers), 0, len(parameter.choices) - 1))
