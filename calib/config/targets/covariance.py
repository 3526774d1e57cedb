"""Reads the covariance of the targets' errors, for a distance, a likelihood or an inline target.

A user gives a bare matrix in the targets' order, or a table or mapping whose rows and columns bear
the targets' names. `_read` turns each of these into rows by name.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, cast

import numpy as np
import pandas as pd
import pydantic

from calib.arrays import Floats
from calib.errors import InputError, listed, suggest
from calib.settings import portable_path, resolve_path
from calib.tables import read_table
from calib.targets.keyed.labels import label

CovarianceRows = dict[str, dict[str, float]]
"""A covariance matrix by the names of its row and its column."""


def _validate_covariance(given: Any, info: pydantic.ValidationInfo) -> Any:
    """Reduce a covariance to what config.yaml can record: a path, rows by name, or lists."""
    if isinstance(given, str | Path):
        return resolve_path(given, info.context)
    if hasattr(given, "columns") and all(isinstance(name, str) for name in given.columns):
        if "name" in given:
            given = given.set_index("name")
        elif given.index.dtype.kind != "O":
            # Rows without labels are in the order of the columns.
            given = given.set_axis(given.columns)
        return given.astype(float).to_dict("index")
    return given if isinstance(given, dict) else np.asarray(given, dtype=float).tolist()


Covariance = Annotated[
    Any,
    pydantic.PlainValidator(_validate_covariance),
    pydantic.PlainSerializer(lambda c: portable_path(c) if isinstance(c, Path) else c),
]
"""The type of a setting that holds a covariance."""


def covariance_matrix(given: Any, names: Sequence[str]) -> Floats:
    """Read a distance's covariance, which must cover all these targets and may cover others."""
    rows = _read(given, names, all_required=True)
    try:
        return np.array([[rows[first][second] for second in names] for first in names], float)
    except KeyError as absent:
        raise InputError(f"distance.covariance lacks the target {absent}.") from None


def covariance_rows(given: Any, names: Sequence[str]) -> CovarianceRows:
    """Read a likelihood's covariance, which may cover only some of these targets, and no others."""
    rows = _read(given, names, all_required=False)
    for name, row in rows.items():
        if name not in names:
            raise InputError(f"The covariance names {name!r}, no target. {suggest(name, names)}")
        if row.keys() != rows.keys():
            unpaired = listed(sorted(row.keys() ^ rows.keys()))
            raise InputError(f"The covariance needs both a row and a column for {unpaired}.")
    return rows


def inline_covariance_rows(given: Any, names: Sequence[str]) -> CovarianceRows:
    """Read the covariance within an inline target, whose values have these names."""
    if isinstance(given, Mapping) and len(names) == 1:
        # config.yaml records each target with its own row of the matrix.
        return {names[0]: dict(given)}
    if isinstance(given, pd.DataFrame):
        # A frame may be labelled by the keys of the values, in any order.
        series = names[0].partition("[")[0]
        rows, columns = ([f"{series}[{label(key)}]" for key in axis] for axis in given.axes)
        if {*names} <= {*rows} & {*columns}:
            given = given.set_axis(rows).set_axis(columns, axis=1).loc[list(names), list(names)]
    try:
        matrix = np.atleast_2d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        raise InputError(
            f"targets: the covariance of {names[0]} must be rows of numbers."
        ) from None
    return covariance_rows(matrix, names)


def _read(given: Any, names: Sequence[str], all_required: bool) -> CovarianceRows:
    """Read a file, rows by name, or a bare matrix with a row for each of `names`."""
    if isinstance(given, dict):
        return given
    if isinstance(given, Path):
        return _read_file(given, names if all_required else ())
    matrix = np.array(given, dtype=float)
    if matrix.shape != (len(names), len(names)):
        raise InputError(
            f"The covariance of {listed(names, 3)} has shape {matrix.shape}, but needs "
            f"{len(names)} rows and columns."
        )
    return {
        name: dict(zip(names, row, strict=True))
        for name, row in zip(names, matrix.tolist(), strict=True)
    }


def _read_file(path: Path, required: Sequence[str]) -> CovarianceRows:
    """Read the rows and columns of the `required` targets, or the whole table if none is."""
    if required:
        table = read_table(path, {"name": "text"} | dict.fromkeys(required, "number"))
        table = table[table["name"].isin(required)]
    else:
        table = read_table(path, {"name": "text"}, others="number")
    table = table.set_index("name")
    if missing := [name for name in required if name not in table.index]:
        raise InputError(f"{path}: no row for the target {listed(missing)}.")
    if repeated := table.index[table.index.duplicated()].unique().tolist():
        raise InputError(f"{path}: more than one row for {listed(repeated)}. Keep one.")
    return cast(CovarianceRows, table.to_dict("index"))
