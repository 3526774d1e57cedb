"""A chunk's parameters, as a user's model gets them."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np

from calib.engine.work import Chunk, Job
from calib.problem.model import UserModel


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
        for start in range(0, len(batch), chunk.block):
            rows = slice(start, start + chunk.block)
            yield {name: values[rows].copy() for name, values in columns.items()} | _copies(
                constants
            )
    else:
        for values in zip(*(column.tolist() for column in columns.values()), strict=True):
            yield dict(zip(columns, values, strict=True), **_copies(constants))


def _copies(constants: dict[str, Any]) -> dict[str, Any]:
    """A model that changes a fixed list or array must not change it for the next call."""
    return constants and {
        name: list(value)
        if type(value) is list and set(map(type, value)) <= {int, float, str}
        else copy.deepcopy(value)
        for name, value in constants.items()
    }
