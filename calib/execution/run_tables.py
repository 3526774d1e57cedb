"""Reads tables that have a row for each run of a model, and finds the targets among its outputs."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from calib.arrays import Floats
from calib.engine.work import Simulated
from calib.errors import InputError, listed
from calib.tables import read_table
from calib.tables.grid import MISSING, Source
from calib.targets.keyed.join import Joiner
from calib.targets.keyed.series import series_of
from calib.targets.targets import Row, Targets

_NO_ERROR = MISSING | {"0", "false", "no", "ok", "none"}
_MARKS = ("error", "failed")


def read_runs(
    source: Source, columns: Mapping[str, str], optional: Mapping[str, str], targets: Targets
) -> pd.DataFrame:
    """These columns, any marks of failure as `error`, and every other column as it comes."""
    if isinstance(source, pd.DataFrame):
        source = source.replace([np.inf, -np.inf], np.nan)
    own = {*columns, *optional, *_MARKS} - set(targets.names)
    wanted = dict.fromkeys(targets.names, "number") | dict.fromkeys(own & {*_MARKS}, "text")
    wanted = {name: kind for name, kind in (wanted | dict(optional)).items() if name not in columns}
    table = read_table(source, columns, optional=wanted, others="auto")
    causes = pd.Series("", index=table.index, dtype=object)
    for mark in (each for each in _MARKS if each in own and each in table):
        cells = table.pop(mark).astype(str)
        said = cells.mask(cells.str.lower().isin(["1", "1.0", "true", "yes"]), "Marked as failed")
        causes = causes.mask(~cells.str.lower().isin(_NO_ERROR | {"0.0"}) & (causes == ""), said)
    table.attrs["errors"] = causes.tolist()
    return table


def outputs_in(table: pd.DataFrame, apart: Sequence[str]) -> Simulated:
    """The columns of numbers, but for those set `apart`."""
    names = [name for name in table if name not in apart and table[name].dtype.kind in "fiub"]
    errors = {row: cause for row, cause in enumerate(table.attrs["errors"]) if cause}
    return Simulated(tuple(names), table[names].to_numpy(dtype=float, copy=True), errors=errors)


def with_targets(runs: Simulated, targets: Targets, where: str, afresh: bool = False) -> Simulated:
    """The runs with a column for each target, summed or interpolated where it asks for that.

    `afresh` distrusts such columns of an earlier study, whose periods may have been others.
    """
    names, values = list(runs.names), runs.values
    for series in series_of(targets.every_row):
        wanted = [row.name for row in series.rows if row.name in targets.names]
        if series.timing and wanted and not afresh:
            raise InputError(f"{where}: the runs of a table cannot be moved by `align`.")
        if series.timing:
            continue
        stem = f"{series.name} unaligned"
        fine = [at for at, name in enumerate(names) if Row.named(name).series == stem]
        if not fine and series.align != "exact":
            fine = [at for at, name in enumerate(names) if Row.named(name).series == series.name]
            # Outputs at just the targets' own keys were aligned by whoever made the table.
            fine = [] if not afresh and {names[at] for at in fine} <= {*wanted} else fine
        if not (fine and wanted and series.is_keyed):
            continue
        labels = [Row.named(names[at]).labels for at in fine]
        joined = _joined(values[:, fine], labels, targets, series.rows, wanted, where)
        kept = [at for at, name in enumerate(names) if Row.named(name).series != series.name]
        if series.align != "exact":
            kept = sorted({*kept, *fine})
            names = [stem + n[n.rindex("[") :] if at in fine else n for at, n in enumerate(names)]
        names, values = [*(names[at] for at in kept), *wanted], np.hstack([values[:, kept], joined])
    needed = targets.named(targets.weights > 0)
    if missing := [name for name in needed if name not in set(names)]:
        raise InputError(
            f"{where} has no output for the target {listed(map(repr, missing), 4)}. It needs a "
            f"column of numbers with that name. Its outputs are: {listed(names, 6) or 'none'}."
        )
    return replace(runs, names=tuple(names), values=values)


def _joined(
    values: Floats,
    labels: list[tuple[str, ...]],
    targets: Targets,
    rows: Sequence[Row],
    wanted: list[str],
    where: str,
) -> Floats:
    """A join is linear, so one pass over each fine value gives it for all runs."""
    keys = [key or f"key {place}" for place, key in enumerate(rows[0].columns or ())]
    if any(len(each) != len(keys) for each in labels):
        raise InputError(f"{where}: {rows[0].series} does not have the keys {listed(keys)}.")
    own = replace(targets.where(np.isin(targets.names, wanted)), rows=tuple(rows))
    join, index = Joiner(own), pd.DataFrame(labels, columns=keys).set_index(keys).index
    weights = np.empty((len(labels), len(wanted)))
    for place, unit in enumerate(np.eye(len(labels))):
        heading, found = join({rows[0].series: pd.Series(unit, index)})
        if heading.fault:
            raise InputError(f"{where}: {heading.fault.message}")
        weights[place] = pd.Series(found[0], heading.names).reindex(wanted)
    lacking = (~np.isfinite(values)) @ (weights != 0)
    return np.where(lacking, np.nan, np.nan_to_num(values, posinf=0, neginf=0) @ weights)
