"""Targets as a config or a Python call declares them, and as config.yaml records them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, TypeAlias

import numpy as np
import pandas as pd
import pydantic

from calib.arrays import Floats
from calib.config.targets.likelihood import covariance_rows
from calib.config.targets.table import read_targets
from calib.errors import InputError, listed, suggest
from calib.settings import portable_path, resolve_path
from calib.targets.keyed.labels import heading, is_usual_key, label, texts
from calib.targets.outputs import Leaf, as_mapping, leaves
from calib.targets.targets import DETAILS, STATED, Row, Statement, Targets

Source: TypeAlias = Path | pd.DataFrame | Mapping[Any, Any]
# How config.yaml says where a target belongs, once its table or Series is gone.
_PLACE = ("at", "output", "index")
_KNOWN = ("value", *DETAILS, *STATED, "over", "covariance")


def _validate(given: Any, info: pydantic.ValidationInfo) -> tuple[Source, ...]:
    several = given if isinstance(given, list | tuple) else [given]
    if several and all(
        isinstance(each, Mapping) and {"name", "value"} <= {*each} for each in several
    ):
        several = [pd.DataFrame(several)] if several is given else several
    sources: list[Source] = []
    for each in several or [given]:
        if isinstance(each, str | Path):
            sources.append(resolve_path(each, info.context))
        elif hasattr(each, "to_dataframe"):
            sources.append(each.to_dataframe())
        elif hasattr(each, "to_pandas") and hasattr(each, "schema"):
            sources.append(each.to_pandas())
        elif isinstance(each, pd.Series) and each.name is not None and _runs_along(each.index):
            sources.append({each.name: each})
        elif hasattr(each, "items"):
            sources.append(each)
        else:
            raise ValueError(
                f"expected values by name, a table, or a list of tables, but found {each!r:.60}"
            )
    return tuple(sources)


def _runs_along(index: pd.Index) -> bool:
    """Whether an index holds times or groups, and not the targets' names."""
    return index.dtype.kind == "M" or any(is_usual_key(str(name)) for name in index.names)


DeclaredTargets = Annotated[
    tuple[Any, ...],
    pydantic.PlainValidator(_validate),
    # What is not in a file is written once it has been read, which takes `keys`.
    pydantic.PlainSerializer(
        lambda sources: [portable_path(each) for each in sources if isinstance(each, Path)]
    ),
]


@dataclass(frozen=True)
class Loaded:
    targets: Targets
    parts: list[Targets]
    """Those of each source."""
    notices: list[str]


def load_targets(sources: Sequence[Source], keys: Sequence[str] | None) -> Loaded:
    parts = [
        read_targets(each, keys) if isinstance(each, Path | pd.DataFrame) else _inline(each, keys)
        for each in sources
    ]
    targets = Targets.join(parts)
    used = {heading(column) for row in targets.rows for column in row.columns or ()}
    if unused := [key for key in keys or () if heading(key) not in {*used, "name"}]:
        raise InputError(
            f"keys: no table of targets has values in a column {unused[0]!r}. "
            + " ".join(targets.remarks)
        )
    notices = []
    if gaps := Counter(row.series for row in targets.rows if row.is_gap):
        counts = listed(f"{count:,} in {name}" for name, count in gaps.items())
        total = gaps.total()
        notices.append(
            f"The targets have {total:,} gap{'s' * (total > 1)} (empty values), skipped: {counts}."
        )
    return Loaded(targets, parts, notices)


def _inline(given: Mapping[Any, Any], keys: Sequence[str] | None) -> Targets:
    if {*map(heading, keys or ())} & {heading(str(name)) for name, _ in given.items()}:
        try:
            return read_targets(pd.DataFrame(given), keys)
        except ValueError as error:
            raise InputError(f"targets: {error}") from None
    parts = [_entry(name, entry, keys) for name, entry in given.items()]
    return Targets.join(parts, checked=False)


def _entry(name: Any, entry: Any, keys: Sequence[str] | None) -> Targets:
    if isinstance(entry, pd.DataFrame) and _is_table(entry, keys):
        return read_targets(entry, keys, label(name))
    details = entry if isinstance(entry, Mapping) and "value" in entry else {"value": entry}
    for key in details.keys() - {*_KNOWN, *_PLACE}:
        raise InputError(f"targets.{name}: unknown key {key!r}. {suggest(str(key), _KNOWN)}")
    rows, values = _rows(name, details["value"])
    if "at" in details:
        rows = [_placed(label(name), details)]
    given = {
        key: _for_each(name, key, details[key], rows, values)
        for key in (*DETAILS, *STATED, "over")
        if details.get(key) is not None
    }
    statements: dict[str, dict[str, Any]] = {row.name: {} for row in rows}
    for key, cells in given.items():
        for place, (row, cell) in enumerate(zip(rows, cells, strict=True)):
            if key not in DETAILS or isinstance(cell, str):
                statements[row.name] |= {key: cell} if cell == cell else {}
                cells[place] = np.nan
    if (covariance := details.get("covariance")) is not None:
        for target, pairs in _covariance(covariance, [*statements]).items():
            statements[target]["covariance"] = pairs
    columns = [given.get(key, default) for key, default in DETAILS.items()]
    said = {target: each for target, each in statements.items() if each}
    return replace(Targets.observed(rows, values, *columns), statements=said)


def _for_each(name: Any, key: str, detail: Any, rows: list[Row], values: Floats) -> list[Any]:
    """One detail for each row. Text names a family, a key or a parameter."""
    if key not in ("weight", "low", "high", "n", "df"):
        cells = [*detail] if isinstance(detail, list | tuple) else [detail]
        if any(isinstance(cell, str) for cell in cells) and len(cells) in (1, len(rows)):
            return [np.nan if cell is None else cell for cell in cells] * (len(rows) // len(cells))
    if key in ("likelihood", "over"):
        raise InputError(
            f"targets.{name}.{key} must be one name, but is {detail!r:.60}. A function of your own "
            "is given for the whole study, as `likelihood`."
        )
    labels, numbers = _rows(name, detail)
    by_name = dict(zip((row.name for row in labels), numbers.tolist(), strict=True))
    labelled = as_mapping(detail) is not None
    wanted = {row.name for row, value in zip(rows, values, strict=False) if not np.isnan(value)}
    if labelled and wanted <= by_name.keys() <= {row.name for row in rows}:
        return [by_name.get(row.name, np.nan) for row in rows]
    if labelled or len(numbers) not in (1, len(values)):
        raise InputError(f"targets.{name}.{key} must be one number, or match the values.")
    return [*np.broadcast_to(numbers, len(values)).tolist()]


def _covariance(given: Any, names: list[str]) -> dict[str, dict[str, float]]:
    if isinstance(given, Mapping) and len(names) == 1:
        # As config.yaml has it: one target's row, by the others' names.
        return {names[0]: dict(given)}
    if isinstance(given, pd.DataFrame):
        series = names[0].partition("[")[0]
        rows, columns = ([f"{series}[{label(key)}]" for key in axis] for axis in given.axes)
        if {*names} <= {*rows} & {*columns}:
            given = given.set_axis(rows).set_axis(columns, axis=1).loc[names, names]
    try:
        matrix = np.atleast_2d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        raise InputError(
            f"targets: the covariance of {names[0]} must be rows of numbers."
        ) from None
    return covariance_rows(matrix, names)


def _is_table(frame: pd.DataFrame, keys: Sequence[str] | None) -> bool:
    """Whether a frame has columns of keys or details, and not only one for each group."""
    known = {"value", *map(heading, keys or ())}
    names = [str(column) for column in frame.columns]
    return any(heading(name) in known or is_usual_key(name) for name in names) or any(
        dtype.kind not in "biuf" for dtype in frame.dtypes
    )


def _rows(name: Any, value: Any) -> tuple[list[Row], Floats]:
    rows: list[Row] = []
    values = [np.empty(0)]
    for leaf in leaves({name: value}):
        cells = np.asarray(leaf.cells, dtype=object).ravel() if leaf.shape else [leaf.cells]
        if leaf.values is None or any(isinstance(cell, str) for cell in cells):
            raise InputError(
                f"targets: {leaf.name}: expected numbers, but found {leaf.cells!r:.60}"
            )
        rows += _rows_of(leaf)
        values.append(leaf.values[0])
    return rows, np.concatenate(values)


def _rows_of(leaf: Leaf) -> list[Row]:
    """Labels make keys, unless positions are mixed in with them."""
    series, names = label(leaf.path[0]), leaf.element_names
    steps = [
        text for step in leaf.path[1:] for text in texts(step if type(step) is tuple else [step])
    ]
    own = [key for key in leaf.keys if key.axis is not None]
    if leaf.shape and [key.axis for key in own] == list(range(len(leaf.shape))):
        labels = [texts(key.labels) for key in own]
        columns = [""] * len(steps) + [key.name for key in own]
        return [
            Row.keyed(
                series, columns, steps + [each[at] for each, at in zip(labels, place, strict=True)]
            )
            for place in np.ndindex(leaf.shape)
        ]
    levels = [] if leaf.is_counted else leaf.levels()
    if not levels and (leaf.shape or not steps):
        return [*map(Row.named, names)]
    titles = ("",) * len(steps) + tuple(title for title, _ in levels)
    return [
        Row(name, series, (*steps, *(cells[place] for _, cells in levels)), titles, inline=True)
        for place, name in enumerate(names)
    ]


def _placed(name: str, details: Mapping[str, Any]) -> Row:
    at, series = details["at"], str(details.get("output", name.partition("[")[0]))
    if isinstance(at, Mapping):
        return Row(name, series, tuple(texts(at.values())), tuple(map(str, at)))
    labels = tuple(texts(at if isinstance(at, list) else [at]))
    return Row(name, series, labels, tuple(details.get("index", [""] * len(labels))), inline=True)


def written_targets(sources: Sequence[Source], parts: Sequence[Targets]) -> Any:
    """A path for each file, and otherwise an entry for each target, which reads back alike."""
    written = [
        portable_path(source) if isinstance(source, Path) else _written(part)
        for source, part in zip(sources, parts, strict=True)
    ]
    return written if len(written) > 1 else written[0]


def _plain(statement: Statement) -> dict[str, Any]:
    return {
        key: value.item() if isinstance(value, np.generic) else value
        for key, value in statement.items()
        if key != "origin" and not isinstance(value, InputError)
    }


def _written(targets: Targets) -> dict[str, Any]:
    columns = np.column_stack(
        [targets.values, targets.weights, targets.se, targets.low, targets.high]
    )
    numbers = dict(zip(targets.names, columns.tolist(), strict=True))
    written = {}
    for row in targets.rows:
        value = None if row.is_gap else numbers[row.name][0]
        rest = DETAILS.values() if row.is_gap else numbers[row.name][1:]
        details: dict[str, Any] = {
            key: number
            for (key, default), number in zip(DETAILS.items(), rest, strict=True)
            if number != default and not np.isnan(number)
        }
        details |= _plain(targets.statements.get(row.name, {}))
        if row.columns is not None:
            details["at"] = (
                [*row.labels] if row.inline else dict(zip(row.columns, row.labels, strict=True))
            )
            if row.inline and any(row.columns):
                details["index"] = [*row.columns]
            if row.series != row.name.partition("[")[0]:
                details["output"] = row.series
        written[row.name] = {"value": value, **details} if details else value
    return written
