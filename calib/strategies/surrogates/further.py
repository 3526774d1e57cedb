"""Outputs that are no targets, but must be emulated because a user's function reads them."""

from dataclasses import replace

import numpy as np

from calib.arrays import Floats
from calib.errors import InputError, listed
from calib.problem.search import Evaluations, Search
from calib.strategies.surrogates.misfit import Kind

_MOST_TRIED = 50


def with_further(
    search: Search, kind: Kind, runs: Evaluations, names: tuple[str, ...] | None = None
) -> tuple[tuple[str, ...], Evaluations]:
    """Their names, and the runs with them after the targets. Unless given, the names are found."""
    problem = search.problem
    if not (problem.likelihood.function or (kind == "distance" and problem.distance.function)):
        return (), runs
    every, values = search.further(runs.index)
    if names is None:
        names = _read(search, runs, every, values)
    places = {name: place for place, name in enumerate(every)}
    kept = values[:, [places[name] for name in names]]
    return names, replace(runs, outputs=np.hstack([runs.outputs, kept]))


def _read(
    search: Search, runs: Evaluations, names: tuple[str, ...], values: Floats
) -> tuple[str, ...]:
    problem, rows = search.problem, np.flatnonzero(runs.succeeded)[:_MOST_TRIED]
    distance, outputs, values = problem.distance, runs.outputs[rows], values[rows]
    parameters = problem.space.complete(runs.points[rows])
    whole = distance.by_function(np.hstack([outputs, values]), names, parameters)[0]
    series = tuple(f"{name}[" for name in distance.further)
    read = np.array([name in distance.further or name.startswith(series) for name in names], bool)
    read &= np.isfinite(values).all(axis=0)
    kept = tuple(name for name, each in zip(names, read, strict=True) if each)
    part = distance.by_function(np.hstack([outputs, values[:, read]]), kept, parameters)[0]
    if not np.allclose(part, whole, equal_nan=True):
        raise InputError(
            f"Your function reads {listed(sorted(distance.further))}, whose keys or length differ "
            "between runs, and so cannot be emulated. Return the same summaries from every run, or "
            "choose a strategy without an emulator. `reuse` can take the runs so far."
        )
    return kept
