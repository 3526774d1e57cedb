"""The table of every parameter and output, with a row for each scenario and draw."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from calib.arrays import Floats, Ints
from calib.prediction.paired import Paired, mean_of_repeats
from calib.prediction.runs import Runs
from calib.prediction.scenarios import Scenario
from calib.priors.parameters import Parameter

_OWN = ("scenario", "draw")


def parameter_columns(scenario: Scenario, draws: Ints) -> dict[str, Any]:
    """As a user reads them. A fixed list or table is left out."""
    values = scenario.values(draws)
    return {
        each.name: each.decode(values[:, column])
        for column, each in enumerate(scenario.space.parameters)
        if _is_shown(each)
    }


def draw_tables(paired: Paired) -> Iterator[pa.Table]:
    """In parts that share one schema. Outputs are means over the repeats."""
    samples = [parameter_columns(each.scenario, np.arange(1)) for each in paired.runs]
    types: dict[str, pa.DataType] = {}
    for name, values in (pair for each in samples for pair in each.items()):
        own = pa.string() if values.dtype == object else pa.from_numpy_dtype(values.dtype)
        if types.setdefault(name, own) != own:
            types[name] = pa.string() if pa.string() in (own, types[name]) else pa.float64()
    for runs in paired.runs:
        places = {name: place for place, name in enumerate(runs.names)}
        for draws, means in _means(runs, paired):
            given, count = parameter_columns(runs.scenario, draws), len(draws)
            columns = {"scenario": pa.repeat(runs.scenario.name, count), "draw": draws}
            for name, kind in types.items():
                heading = f"parameter.{name}" if name in _OWN else name
                columns[heading] = _column(given.get(name), kind, count)
            for name in paired.names:
                heading = f"output.{name}" if name in _OWN or name in types else name
                columns[heading] = (
                    means[:, places[name]] if name in places else np.full(count, np.nan)
                )
            yield pa.table(columns)


def _is_shown(parameter: Parameter) -> bool:
    return not parameter.is_constant or isinstance(parameter.choices[0], str | bool | float)


def _column(values: Any, kind: pa.DataType, count: int) -> pa.Array:
    if values is None:
        return pa.nulls(count, kind)
    return pa.array([*map(str, values.tolist())] if kind == pa.string() else values).cast(kind)


def _means(runs: Runs, paired: Paired) -> Iterator[tuple[Ints, Floats]]:
    repeats, done = paired.failed.shape[1], 0
    waiting = np.empty((0, len(runs.names)))
    for _, outputs, _ in runs.parts():
        waiting = np.vstack([waiting, outputs]) if len(waiting) else outputs
        draws = done + np.arange(count := len(waiting) // repeats)
        whole, waiting = np.split(waiting, [count * repeats])
        whole, failed = whole.reshape(count, repeats, len(runs.names)), paired.failed[draws]
        whole[failed], done = np.nan, done + count
        if (kept := ~failed.all(axis=1)).any():
            yield draws[kept], mean_of_repeats(whole[kept])
