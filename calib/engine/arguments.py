"""A chunk's parameters, as a user's model gets them."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np

from calib.engine.work import Chunk, Job
from calib.problem.model import UserModel
from calib.problem.parameters import vectors_of


def arguments(job: Job, chunk: Chunk) -> Iterator[dict[str, Any]]:
    """The parameters of each call."""
    assert isinstance(job.model, UserModel)
    batch = chunk.batch
    constants = {each.name: each.choices[0] for each in job.parameters if each.is_constant}
    if batch.size is not None and job.model.size_parameter:
        constants[job.model.size_parameter] = batch.size
    columns = {
        each.name: each.decode(batch.values[:, column])
        for column, each in enumerate(job.parameters)
        if not each.is_constant
    }
    if job.model.block is not None:
        for name in columns.keys() & constants.keys():
            columns[name] = np.full(len(batch), constants.pop(name))
    # A function of one matrix gets bare columns.
    labelled = not getattr(job.model, "matrix", False)
    columns, indexes = _with_vectors(columns, job, labelled)
    if job.model.block is not None:
        for start in range(0, len(batch), chunk.block):
            rows = slice(start, start + chunk.block)
            block = {name: values[rows].copy() for name, values in columns.items()}
            yield _labelled(block, indexes) | _copies(constants)
    else:
        cells = (
            each.tolist() if each.ndim == 1 else map(np.copy, each) for each in columns.values()
        )
        for values in zip(*cells, strict=True):
            yield _labelled(dict(zip(columns, values, strict=True)), indexes) | _copies(constants)


def _with_vectors(
    columns: dict[str, Any], job: Job, labelled: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The columns with each vector's side by side, and the index of each vector that has one."""
    owners = {name: vector for vector in vectors_of(job.parameters) for name in vector.names}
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
    """One set's vector becomes a Series, and a block's a DataFrame with a column per label."""
    for name, index in indexes.items():
        import pandas as pd

        if params[name].ndim == 1:
            params[name] = pd.Series(params[name], index.copy(), name=name, copy=False)
        else:
            params[name] = pd.DataFrame(params[name], columns=index.copy(), copy=False)
    return params


def _copies(constants: dict[str, Any]) -> dict[str, Any]:
    """A model that changes a fixed list or array must not change it for the next call."""
    return constants and {
        name: list(value)
        if type(value) is list and set(map(type, value)) <= {int, float, str}
        else copy.deepcopy(value)
        for name, value in constants.items()
    }
