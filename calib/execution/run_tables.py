"""Reads tables that have a row for each run of a model, and finds the targets among the outputs.

Such tables come from `reuse`, and from `tell` for an external model.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from calib.arrays import Floats
from calib.config.targets.ranges import range_advice
from calib.engine.backends.contract import Simulated
from calib.errors import InputError, listed
from calib.tables import read_table
from calib.tables.grid import MISSING, Source
from calib.targets.keyed.join import Joiner
from calib.targets.keyed.series import TargetSeries, series_of
from calib.targets.targets import Row, Targets

_FAILURE_COLUMNS = ("error", "failed")
"""Columns that mark a run as failed, by a message or by a flag."""
_NOT_FAILED = MISSING | {"0", "0.0", "false", "no", "ok", "none"}
_FAILED = ("1", "1.0", "true", "yes")


def read_runs(
    source: Source, columns: Mapping[str, str], optional: Mapping[str, str], targets: Targets
) -> pd.DataFrame:
    """Read a table of runs. `attrs["errors"]` has each row's cause of failure, or "".

    `columns` and `optional` are as for `read_table`. A column that is named after a target must
    hold numbers, and any other is kept as it comes.
    """
    if isinstance(source, pd.DataFrame):
        source = source.replace([np.inf, -np.inf], np.nan)
    marks = [name for name in _FAILURE_COLUMNS if name not in targets.names]
    kinds = dict.fromkeys(targets.names, "number") | dict.fromkeys(marks, "text") | dict(optional)
    wanted = {name: kind for name, kind in kinds.items() if name not in columns}
    table = read_table(source, columns, optional=wanted, others="auto")
    causes = pd.Series("", index=table.index, dtype=object)
    for mark in marks:
        if mark in table:
            cells = table.pop(mark).astype(str)
            messages = cells.mask(cells.str.lower().isin(_FAILED), "Marked as failed")
            causes = causes.mask(~cells.str.lower().isin(_NOT_FAILED) & (causes == ""), messages)
    table.attrs["errors"] = causes.tolist()
    return table


def outputs_in(table: pd.DataFrame, inputs: Collection[str]) -> Simulated:
    """Take every column of numbers as an output, except the `inputs`."""
    names = [name for name in table if name not in inputs and table[name].dtype.kind in "fiub"]
    errors = {row: cause for row, cause in enumerate(table.attrs["errors"]) if cause}
    return Simulated(tuple(names), table[names].to_numpy(dtype=float, copy=True), errors=errors)


def with_targets(
    runs: Simulated, targets: Targets, where: str, from_study: bool = False
) -> Simulated:
    """Give the runs a column for each target, summed or interpolated where `align` says so.

    Args:
        runs: Outputs by name, such as cases[3].
        targets: The present study's targets.
        where: Names the table in an error.
        from_study: Whether the runs are an earlier study's. Its periods may have been others, so
            its aligned columns are computed again.
    """
    names, values = list(runs.names), runs.values
    for series in series_of(targets.every_row):
        wanted = [row.name for row in series.rows if row.name in targets.names]
        if series.timing and wanted and not from_study:
            raise InputError(f"{where}: the runs of a table cannot be moved by `align`.")
        if series.timing:
            continue
        # A ledger keeps the model's own time steps under this name.
        unaligned = f"{series.name} unaligned"
        steps = _columns_of(unaligned, names)
        if not steps and series.align != "exact":
            steps = _columns_of(series.name, names)
            if not from_study and {names[column] for column in steps} <= set(wanted):
                # Outputs at just the targets' own keys were aligned by whoever made the table.
                steps = []
        if not (steps and wanted and series.is_keyed):
            names, values = _with_repeats(names, values, series)
            continue
        labels = [Row.named(names[column]).labels for column in steps]
        if len(labels[0]) < len(series.columns):
            series = series.pooled()
        aligned = _aligned(values[:, steps], labels, targets, series.rows, wanted, where)
        kept = set(range(len(names))) - set(_columns_of(series.name, names))
        if series.align != "exact":
            kept.update(steps)
            for column in steps:
                names[column] = unaligned + names[column][names[column].rindex("[") :]
        names = [*(names[column] for column in sorted(kept)), *wanted]
        values = np.hstack([values[:, sorted(kept)], aligned])
    present = set(names)
    if missing := [name for name in targets.named(targets.weights > 0) if name not in present]:
        raise InputError(
            f"{where} has no output for the target {listed(map(repr, missing), 4)}. It needs a "
            f"column of numbers with that name. Its outputs are: {listed(names, 6) or 'none'}."
            + range_advice(targets)
        )
    return replace(runs, names=tuple(names), values=values)


def _with_repeats(
    names: list[str], values: Floats, series: TargetSeries
) -> tuple[list[str], Floats]:
    """Copy a column such as cases[3] for each of its repeated observations, as cases[3, 1]."""
    if (pooled := series.pooled()) is series:
        return names, values
    columns = {name: column for column, name in enumerate(names)}
    sources = {
        row.name: columns.get(Row.keyed(row.series, pooled.columns, row.labels).name)
        for row in pooled.rows
        if row.name not in columns
    }
    copied = {name: column for name, column in sources.items() if column is not None}
    return [*names, *copied], np.hstack([values, values[:, list(copied.values())]])


def _columns_of(series: str, names: list[str]) -> list[int]:
    return [column for column, name in enumerate(names) if Row.named(name).series == series]


def _aligned(
    values: Floats,
    labels: list[tuple[str, ...]],
    targets: Targets,
    rows: Sequence[Row],
    wanted: list[str],
    where: str,
) -> Floats:
    """Align one series with its targets. Axes of `values`: run, the model's own step.

    Sums and interpolation are linear. So joining each unit vector once gives a matrix of weights,
    which serves for all runs.
    """
    keys = [key or f"key {place}" for place, key in enumerate(rows[0].columns or ())]
    if any(len(each) != len(keys) for each in labels):
        raise InputError(f"{where}: {rows[0].series} does not have the keys {listed(keys)}.")
    own = replace(targets.where(np.isin(targets.names, wanted)), rows=tuple(rows))
    join, index = Joiner(own), pd.DataFrame(labels, columns=keys).set_index(keys).index
    weights = np.empty((len(labels), len(wanted)))
    for place in range(len(labels)):
        unit = np.eye(1, len(labels), place)[0]
        heading, found = join({rows[0].series: pd.Series(unit, index)})
        if heading.fault:
            raise InputError(f"{where}: {heading.fault.message}")
        weights[place] = pd.Series(found[0], heading.names).reindex(wanted)
    lacking = (~np.isfinite(values)) @ (weights != 0)
    return np.where(lacking, np.nan, np.nan_to_num(values, posinf=0, neginf=0) @ weights)
