"""Turns arrays of parameter values into the dicts that a user's function is called with."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from calib.arrays import Floats
from calib.priors.parameters import Parameter, vectors_of


def arguments(
    parameters: Sequence[Parameter],
    sets: Floats,
    replaced: Mapping[str, Any] | None = None,
    block: int | None = None,
    labelled: bool = True,
) -> Iterator[dict[str, Any]]:
    """Yield the parameters of each call.

    Args:
        parameters: All of the model's parameters.
        sets: Their values. Axes: set, parameter.
        replaced: Values by name that take the place of those in `sets`.
        block: The number of sets in each call of a vectorised function. By default, each has one.
        labelled: Whether a vector with labels becomes a pandas object, or stays an array.
    """
    constants = {each.name: each.choices[0] for each in parameters if each.is_constant}
    constants |= replaced or {}
    columns = {
        each.name: each.decode(sets[:, column])
        for column, each in enumerate(parameters)
        if not each.is_constant
    }
    if block is not None:
        for name in columns.keys() & constants.keys():
            columns[name] = np.full(len(sets), constants.pop(name))
    columns, indexes = _with_vectors(columns, parameters, labelled)
    if block is not None:
        for start in range(0, len(sets), block):
            rows = slice(start, start + block)
            part = {name: values[rows].copy() for name, values in columns.items()}
            yield _labelled(part, indexes) | _copies(constants)
    else:
        cells = (
            each.tolist() if each.ndim == 1 else map(np.copy, each) for each in columns.values()
        )
        for values in zip(*cells, strict=True):
            yield _labelled(dict(zip(columns, values, strict=True)), indexes) | _copies(constants)


def _with_vectors(
    columns: dict[str, Any], parameters: Sequence[Parameter], labelled: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Stack each vector's columns into one array, and give the index of each that has labels."""
    owners = {name: vector for vector in vectors_of(parameters) for name in vector.names}
    gathered, indexes = {}, {}
    for name, values in columns.items():
        if (vector := owners.get(name)) is None:
            gathered[name] = values
        elif vector.name not in gathered:
            gathered[vector.name] = np.column_stack([columns[each] for each in vector.names])
            if vector.indexed and labelled:
                import pandas as pd

                indexes[vector.name] = pd.Index(vector.labels)
    return gathered, indexes


def _labelled(params: dict[str, Any], indexes: dict[str, Any]) -> dict[str, Any]:
    """Make each labelled vector a Series for one set, or a DataFrame for a block of them."""
    for name, index in indexes.items():
        import pandas as pd

        if params[name].ndim == 1:
            params[name] = pd.Series(params[name], index.copy(), name=name, copy=False)
        else:
            params[name] = pd.DataFrame(params[name], columns=index.copy(), copy=False)
    return params


def _copies(constants: dict[str, Any]) -> dict[str, Any]:
    """Copy the constants, so that a list which the model changes is whole for the next call."""
    return constants and {
        name: list(value)
        if type(value) is list and set(map(type, value)) <= {int, float, str}
        else copy.deepcopy(value)
        for name, value in constants.items()
    }
