"""Reads a model's own derivatives, in the forms in which JAX, PyTorch and people give them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np

from calib.arrays import Floats
from calib.errors import listed, suggest
from calib.priors.parameters import Parameter, vectors_of
from calib.problem.model import CallFailed
from calib.targets.keyed.labels import label
from calib.targets.outputs import Leaf

_Path = tuple[str, ...]


@runtime_checkable
class Differentiable(Protocol):
    """A search that can ask its model for derivatives."""

    def jacobian(self, point: Floats, noise: int) -> Floats:
        """The model's derivatives at a point, which cost no evaluation. Axes: parameter, target.

        There is a row for each of the space's parameters, which is NaN if the model does not give
        it. `noise` is as in `evaluate`. It raises `CallFailed` if the model's function does.
        """


def derivatives_in(given: Any, parts: Sequence[Leaf], parameters: Sequence[Parameter]) -> Floats:
    """The Jacobian that a user `given`, as a matrix, with NaN wherever none is given.

    Its axes are the parameter, and the element of the result whose `parts` these are.
    """
    spans = _spans(parts)
    rows = {each.name: [place] for place, each in enumerate(parameters)}
    rows |= {vector.name: places for vector, places in vectors_of(parameters).items()}
    found = np.full((len(parameters), len(spans[()])), np.nan)
    if hasattr(given, "columns"):
        given = {name: given[name].to_numpy() for name in given.columns}
    if not isinstance(given, Mapping):
        return _from_matrix(given, found, parameters)
    described = np.zeros(found.shape[1], dtype=bool)
    mentioned = np.zeros(len(parameters), dtype=bool)
    for path, by_parameter in _innermost((), given):
        if (span := spans.get(path)) is None:
            hint = suggest(path[0], {each[0] for each in spans if each})
            raise CallFailed(f"The Jacobian has {'/'.join(path)!r}, which is no output. {hint}")
        described[span] = True
        for name, values in by_parameter.items():
            if name not in rows:
                hint = suggest(str(name), rows)
                raise CallFailed(f"The Jacobian has {name!r}, which is no parameter. {hint}")
            if not (parameters[rows[name][0]].discrete or parameters[rows[name][0]].is_constant):
                what = f"of {'/'.join(path) or 'the outputs'} by {name}"
                found[np.ix_(rows[name], span)] = _shaped(values, len(span), len(rows[name]), what)
                mentioned[rows[name]] = True
    # An output that leaves out a parameter does not depend on it.
    return np.where(np.isnan(found) & np.outer(mentioned, described), 0, found)


def _spans(parts: Sequence[Leaf]) -> dict[_Path, range]:
    """Where each output's numbers stand among all. The empty path has them all."""
    spans, count = dict[_Path, range](), 0
    for part in (each for each in parts if each.values is not None):
        path, size = tuple(map(label, part.path)), math.prod(part.shape)
        spans[path] = range(count, count + size)
        for place, key in enumerate(() if part.index is None else part.index, count):
            spans[*path, label(key)] = range(place, place + 1)
        count += size
    return spans | {(): range(count)}


def _innermost(path: _Path, tree: Mapping[Any, Any]) -> Iterator[tuple[_Path, Mapping[Any, Any]]]:
    """Yield the innermost dicts of a tree, which are by parameter, each with its path."""
    inner = {key: each for key, each in tree.items() if isinstance(each, Mapping)}
    if not inner:
        yield path, tree
    for key, each in inner.items():
        yield from _innermost((*path, label(key)), each)


def _shaped(given: Any, outputs: int, parameters: int, what: str) -> Floats:
    """One block of the Jacobian, checked. Axes: parameter, element."""
    values = np.asarray(given.detach() if hasattr(given, "detach") else given, dtype=float)
    if not values.ndim and parameters == 1:
        values = np.full(outputs, values)
    if values.size != outputs * parameters or (parameters > 1 and values.shape[-1] != parameters):
        raise CallFailed(
            f"The Jacobian {what} has the shape {values.shape}, but needs {outputs} outputs, and "
            f"then {parameters} parameters along its last axis."
        )
    # NaN will stand for what was not given.
    return np.where(np.isnan(values), np.inf, values).reshape(outputs, parameters).T


def _from_matrix(given: Any, found: Floats, parameters: Sequence[Parameter]) -> Floats:
    rows = [at for at, each in enumerate(parameters) if each.prior or each.expression]
    what = f"by {listed(parameters[row].name for row in rows)}"
    found[rows] = _shaped(given, found.shape[1], len(rows), what)
    return found
