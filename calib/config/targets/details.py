"""What the other columns of a table say about each observed value."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calib.errors import InputError
from calib.tables import read_table
from calib.tables.grid import MISSING, source_name
from calib.targets.targets import DETAILS, STATED, Row, Targets

KINDS = (
    dict.fromkeys([*DETAILS, *STATED], "number")
    | dict.fromkeys(["se", "log_sd", "dispersion", "discrepancy"], "number or name")
    | {"likelihood": "text"}
)
"""How the column of each detail is read."""


def with_details(
    source: Path | pd.DataFrame,
    table: pd.DataFrame,
    rows: Sequence[Row],
    values: str,
    columns: Mapping[str, str],
) -> Targets:
    """Targets from a table that holds their `values`. `columns` names the column of each detail."""
    stated = _stated(source, table, values, {k: v for k, v in columns.items() if k in STATED})
    given = {key: table[columns[key]] for key in DETAILS if key in columns}
    if "se" in given and given["se"].dtype.kind != "f":
        stated["se"] = [cell if isinstance(cell, str) else None for cell in given["se"]]
        given["se"] = given["se"].mask(pd.notna(stated["se"])).astype(float)
    numbers = [given[key].fillna(each) if key in given else each for key, each in DETAILS.items()]
    where = str(source) if isinstance(source, Path) else "targets"
    statements = {
        row.name: {"origin": f"{source_name(source)}, row {line}"}
        | {key: cells[place] for key, cells in stated.items() if _is_filled(cells[place])}
        for place, (row, line) in enumerate(zip(rows, table.index, strict=True))
    }
    targets = Targets.observed(rows, table[values], *numbers, source=where)
    return replace(targets, statements=statements)


def _stated(
    source: Path | pd.DataFrame, table: pd.DataFrame, values: str, columns: Mapping[str, str]
) -> dict[str, list[Any]]:
    """The cells of each detail. A column that no likelihood needs may hold anything."""
    if not columns:
        return {}
    try:
        optional = {column: KINDS[key] for key, column in columns.items()}
        read = read_table(source, {values: "number"}, optional=optional, blanks=[values])
    except InputError as error:
        if len(columns) == 1:
            return {key: [error] * len(table) for key in columns}
        apart = (_stated(source, table, values, dict([each])) for each in columns.items())
        return {key: cells for each in apart for key, cells in each.items()}
    read = read.reindex(table.index)
    return {key: read[column].tolist() for key, column in columns.items() if column in read}


def _is_filled(cell: Any) -> bool:
    if isinstance(cell, str):
        return cell.lower() not in MISSING
    return cell is not None and not (isinstance(cell, float) and np.isnan(cell))
