"""The `targets` key: reads targets as they are declared, and records them for config.yaml.

A source of targets is a table, which `table.py` reads, or a mapping of names to *inline* values. An
inline value is a number, an array, a Series or nested mappings of those. It may stand under
`value`, beside *details* such as its standard error.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, TypeAlias

import numpy as np
import pandas as pd
import pydantic

from calib.arrays import Floats
from calib.config.parameters.shorthands import as_number
from calib.config.targets.covariance import inline_covariance_rows
from calib.config.targets.ranges import ENDS, inline_range, ranges_in
from calib.config.targets.reading import REPLICATE, Reading, numbered
from calib.config.targets.table import read_targets
from calib.errors import InputError, listed, nearest_name, suggest
from calib.settings import portable_path, resolve_path
from calib.targets.keyed.labels import heading, is_remark, is_usual_key, label, texts
from calib.targets.outputs import Leaf, as_mapping, leaves
from calib.targets.targets import DETAILS, STATED, Row, Statement, Targets

TargetSource: TypeAlias = Path | pd.DataFrame | Mapping[Any, Any]
# config.yaml records each target alone, so these keys say where it stood in its table or Series.
_PLACEMENT_KEYS = ("at", "output", "index")
_NUMERIC_KEYS = ("value", *DETAILS, *STATED)
_DECLARED_KEYS = (*_NUMERIC_KEYS, "over", "covariance", "repeated", "columns")


def _validate_sources(given: Any, info: pydantic.ValidationInfo) -> tuple[TargetSource, ...]:
    """Make a tuple of paths, data frames and mappings of whatever a user gave as targets."""
    several = given if isinstance(given, list | tuple) else [given]
    are_records = all(isinstance(each, Mapping) and _is_record(each) for each in several)
    if several and several is given and are_records:
        several = [pd.DataFrame(several)]
    sources: list[TargetSource] = []
    for each in several or [given]:
        if isinstance(each, str | Path):
            sources.append(resolve_path(each, info.context))
        elif hasattr(each, "to_dataframe"):
            sources.append(each.to_dataframe())
        elif hasattr(each, "to_pandas") and hasattr(each, "schema"):
            sources.append(each.to_pandas())
        elif isinstance(each, pd.Series) and each.name is not None and _is_key_index(each.index):
            sources.append({each.name: each})
        elif hasattr(each, "items"):
            sources.append(each)
        else:
            raise ValueError(
                f"expected values by name, a table, or a list of tables, but found {each!r:.60}"
            )
    return tuple(sources)


def _is_record(given: Mapping[Any, Any]) -> bool:
    """Whether a mapping is a row of a table: it has a name, and a value or a range."""
    is_range = isinstance(given.get("name"), str) and {"low", "high"} <= {*map(ENDS.get, given)}
    return {"name", "value"} <= {*given} or is_range


def _is_key_index(index: pd.Index) -> bool:
    """Whether an index holds times or groups, and not the targets' names."""
    return index.dtype.kind == "M" or any(is_usual_key(str(name)) for name in index.names)


DeclaredTargets = Annotated[
    tuple[Any, ...],
    pydantic.PlainValidator(_validate_sources),
    # Only files are recorded here. `written_targets` records the rest, which cannot be read without
    # the setting `keys`.
    pydantic.PlainSerializer(
        lambda sources: [portable_path(each) for each in sources if isinstance(each, Path)]
    ),
]
"""The type of the `targets` setting, which holds a `TargetSource` for each source."""


@dataclass(frozen=True)
class LoadedTargets:
    """The targets of all sources together, with notices for the user."""

    targets: Targets
    parts: list[Targets]
    """The targets of each source."""
    notices: list[str]


def load_targets(
    sources: Sequence[TargetSource], keys: Sequence[str] | None, reading: Reading | None = None
) -> LoadedTargets:
    """Read and join the sources. `keys` names the key columns of tables, or None infers them."""
    reading = reading or Reading()
    parts = [
        read_targets(each, keys, reading)
        if isinstance(each, Path | pd.DataFrame)
        else _inline_targets(each, keys, reading)
        for each in sources
    ]
    sources_of = Counter(name for part in parts for name in set(part.names))
    if shared := [name for name, count in sources_of.items() if count > 1]:
        raise InputError(
            f"targets: duplicate target name {listed(map(repr, shared))}. Delete one. If they are "
            f"repeated observations, put them in one table with a column `{REPLICATE}`."
        )
    targets = Targets.join(parts)
    used = {heading(column) for row in targets.rows for column in row.columns or ()}
    if unused := [key for key in keys or () if heading(key) not in {*used, "name"}]:
        raise InputError(
            f"keys: no table of targets has values in a column {unused[0]!r}. "
            + " ".join(targets.remarks)
        )
    if ranges := ranges_in(targets):
        remark = f"The centre of a range stands for the value of {listed(ranges, 3)}."
        targets = replace(targets, remarks=(*targets.remarks, remark))
    notices = list(reading.notices)
    if reading.filled and len(ranges) < len(targets):
        series = listed(dict.fromkeys(row.series for row in reading.filled), 3)
        notices.append(
            f"{listed([row.name for row in reading.filled], 3)} has a low and a high but an empty "
            f"value, and is taken as a range. To confirm that, give `ranges: [{series}]`; to skip "
            "it as a gap, `ranges: []`."
        )
    if gaps := Counter(row.series for row in targets.rows if row.is_gap):
        counts = listed(f"{count:,} in {name}" for name, count in gaps.items())
        total = gaps.total()
        noun = "gap" if total == 1 else "gaps"
        notices.append(f"The targets have {total:,} {noun} (empty values), skipped: {counts}.")
    return LoadedTargets(targets, parts, notices)


def load_finding_ranges(
    sources: Sequence[TargetSource],
    keys: Sequence[str] | None,
    reading: Reading,
    outputs: Callable[[list[Targets]], set[str] | None],
) -> LoadedTargets:
    """Load targets in which a low and a high are two groups, unless the model lacks those.

    `outputs` names what the model gives for any of these readings, or gives None if it cannot be
    asked.
    """

    def with_ranges(ranges: Iterable[str]) -> LoadedTargets:
        return load_targets(sources, keys, Reading(list(ranges), columns=reading.columns))

    try:
        as_groups = load_targets(sources, keys, reading)
    except InputError:
        if not reading.doubts:
            raise
        return with_ranges(reading.doubts)
    if not reading.doubts:
        return as_groups
    readings = [as_groups.targets]
    with suppress(InputError):
        readings.append(with_ranges(reading.doubts).targets)
    if (names := outputs(readings)) is None:
        series = listed(reading.doubts, 3)
        notice = (
            f"The low and the high of {series} are fitted as two values of the model, which calib "
            f"could not ask. To confirm that, give `ranges: []`; for a range, `ranges: [{series}]`."
        )
        return replace(as_groups, notices=[*as_groups.notices, notice])
    served = _stems(names.intersection(as_groups.targets.names))
    doubts = reading.doubts.items()
    return with_ranges(name for name, groups in doubts if served.isdisjoint(_stems(groups)))


def _stems(names: Iterable[str]) -> set[str]:
    """These names without their labels in brackets."""
    return {name.partition("[")[0] for name in names}


def _inline_targets(
    given: Mapping[Any, Any], keys: Sequence[str] | None, reading: Reading
) -> Targets:
    """Read a mapping of names to values. If it holds a key, it is a table's columns."""
    if {*map(heading, keys or ())} & {heading(str(name)) for name, _ in given.items()}:
        try:
            return read_targets(pd.DataFrame(given), keys, reading)
        except ValueError as error:
            raise InputError(f"targets: {error}") from None
    parts = [_read_entry(name, entry, keys, reading) for name, entry in given.items()]
    return Targets.join(parts, checked=False)


def _read_entry(name: Any, entry: Any, keys: Sequence[str] | None, reading: Reading) -> Targets:
    """Read the targets that stand under one name."""
    if isinstance(entry, pd.DataFrame) and _is_table(entry, keys):
        return read_targets(entry, keys, reading, label(name))
    details = inline_range(entry)
    if details is None or not reading.is_range(label(name), [label(name)]):
        details = {**entry} if _has_details(entry) else {"value": entry}
    for key in details:
        if key not in (*_DECLARED_KEYS, *_PLACEMENT_KEYS) and not is_remark(str(key)):
            advice = suggest(str(key), _DECLARED_KEYS)
            raise InputError(f"targets.{name}: unknown key {key!r}. {advice}")
    details |= {key: _with_exponents(details[key]) for key in details.keys() & _NUMERIC_KEYS}
    rows, values = _entry_rows(name, details, reading)
    repeated = bool(details.get("repeated"))
    # A range's rows all count as having a value, so that its details must cover them.
    held = np.zeros(len(rows)) if details.get("value") is None else values
    given = {
        key: _detail_by_row(name, key, details[key], rows, held, repeated)
        for key in (*DETAILS, *STATED, "over")
        if details.get(key) is not None
    }
    # Numbers among the `DETAILS` become arrays. All else is a statement for the likelihood.
    statements: dict[str, dict[str, Any]] = {row.name: {} for row in rows}
    for key, cells in given.items():
        for place, (row, cell) in enumerate(zip(rows, cells, strict=True)):
            if key not in DETAILS or isinstance(cell, str):
                if not (isinstance(cell, float | np.floating) and np.isnan(cell)):
                    statements[row.name][key] = cell
                cells[place] = np.nan
    if (covariance := details.get("covariance")) is not None:
        for target, pairs in inline_covariance_rows(covariance, [*statements]).items():
            statements[target]["covariance"] = pairs
    columns = [given.get(key, default) for key, default in DETAILS.items()]
    targets = reading.targets(rows, values if "value" in details else None, columns)
    cells_by_column = _own_columns(name, details)
    for target, each in statements.items():
        each |= targets.statements.get(target, {})
        each |= {"columns": cells_by_column} if cells_by_column else {}
    return replace(targets, statements={key: each for key, each in statements.items() if each})


def _with_exponents(value: Any) -> Any:
    """Make numbers of such text as 1e-4, which plain YAML does not take for one."""
    if type(value) is dict:
        return {key: _with_exponents(each) for key, each in value.items()}
    if type(value) is list:
        return [*map(_with_exponents, value)]
    return as_number(value) if isinstance(value, str) else value


def _has_details(entry: Any) -> bool:
    """Whether it is a mapping of `value` and its details, perhaps misspelt, and not of labels."""
    if not isinstance(entry, Mapping):
        return False
    if "value" in entry:
        return True
    others = [str(key) for key in entry if key not in (*DETAILS, *STATED)]
    if len(others) != 1 or len(entry) == 1:
        return False
    # Groups may be called `low` and `higher`, so only swapped letters count as a detail's slip.
    is_swapped = any(sorted(others[0]) == sorted(key) for key in DETAILS if key not in entry)
    return is_swapped or bool(nearest_name(others[0], ["value"], cutoff=0.75))


def _entry_rows(
    name: Any, details: Mapping[Any, Any], reading: Reading
) -> tuple[list[Row], Floats]:
    """Give a row and a value for each target of an entry. Those of a range come from its ends."""
    ends = [details[key] for key in ("low", "high") if details.get(key) is not None]
    repeated = bool(details.get("repeated"))
    if details.get("value") is None and ends:
        rows = max((_flatten(name, each, repeated)[0] for each in ends), key=len)
        values = np.full(len(rows), np.nan)
    else:
        rows, values = _flatten(name, details.get("value"), repeated)
    if "at" in details:
        return [_recorded_row(label(name), details)], values
    if reading.are_repeats(rows, values[:, np.newaxis]):
        reading.note_repeats(f"targets.{name}", rows, "an index level")
        rows = numbered(rows)
    return rows, values


def _own_columns(name: Any, details: Mapping[Any, Any]) -> dict[str, str]:
    """Read the cells by which `fit` may select an entry: its `columns`, and any remarks."""
    columns = details.get("columns") or {}
    if not isinstance(columns, Mapping):
        raise InputError(f"targets.{name}.columns must be text by name, but is {columns!r:.60}.")
    remarks = {key: each for key, each in details.items() if is_remark(str(key))}
    if several := [key for key, each in {**columns, **remarks}.items() if np.ndim(each)]:
        raise InputError(
            f"targets.{name}: {several[0]} must be one text for all its values. Or give a table."
        )
    return {heading(str(key)): texts([each])[0] for key, each in {**columns, **remarks}.items()}


def _detail_by_row(
    name: Any, key: str, detail: Any, rows: list[Row], values: Floats, repeated: bool
) -> list[Any]:
    """Spread a detail over the rows. Text in it names a family, a key or a parameter."""
    if key not in ("weight", "low", "high", "n", "df"):
        cells = [*detail] if isinstance(detail, list | tuple) else [detail]
        if any(isinstance(cell, str) for cell in cells) and len(cells) in (1, len(rows)):
            return [np.nan if cell is None else cell for cell in cells] * (len(rows) // len(cells))
    if key in ("likelihood", "over"):
        raise InputError(
            f"targets.{name}.{key} must be one name, but is {detail!r:.60}. A function of your own "
            "is given for the whole study, as `likelihood`."
        )
    labels, numbers = _flatten(name, detail, repeated)
    by_name = dict(zip((row.name for row in numbered(labels)), numbers.tolist(), strict=True))
    labelled = as_mapping(detail) is not None
    wanted = {row.name for row, value in zip(rows, values, strict=False) if not np.isnan(value)}
    if labelled and wanted <= by_name.keys() <= {row.name for row in rows}:
        return [by_name.get(row.name, np.nan) for row in rows]
    if labelled or len(numbers) not in (1, len(values)):
        raise InputError(f"targets.{name}.{key} must be one number, or match the values.")
    return [*np.broadcast_to(numbers, len(values)).tolist()]


def _is_table(frame: pd.DataFrame, keys: Sequence[str] | None) -> bool:
    """Whether a frame has columns of keys or details, rather than one column for each group."""
    known = {"value", *map(heading, keys or ())}
    names = [str(column) for column in frame.columns]
    return any(heading(name) in known or is_usual_key(name) for name in names) or any(
        dtype.kind not in "biuf" for dtype in frame.dtypes
    )


def _flatten(name: Any, value: Any, repeated: bool) -> tuple[list[Row], Floats]:
    """Give a row and a number for each element of an inline value."""
    rows: list[Row] = []
    values = [np.empty(0)]
    for leaf in leaves({name: value}):
        cells = np.asarray(leaf.cells, dtype=object).ravel() if leaf.shape else [leaf.cells]
        if leaf.values is None or any(isinstance(cell, str) for cell in cells):
            raise InputError(
                f"targets: {leaf.name}: expected numbers, but found {leaf.cells!r:.60}"
            )
        rows += _repeated_rows(leaf) if repeated else _leaf_rows(leaf)
        values.append(leaf.values[0])
    return rows, np.concatenate(values)


def _repeated_rows(leaf: Leaf) -> list[Row]:
    """Make the rows of one list of repeated observations. The keys above it say of what."""
    if len(leaf.shape) > 1 or leaf.keys or (leaf.index is not None and not leaf.is_counted):
        raise InputError(
            f"targets.{leaf.name}: with `repeated`, give a list of observations, or one by key."
        )
    steps = texts(leaf.path[1:])
    return [
        Row.keyed(label(leaf.path[0]), [*[""] * len(steps), REPLICATE], [*steps, str(place + 1)])
        for place in range(math.prod(leaf.shape))
    ]


def _leaf_rows(leaf: Leaf) -> list[Row]:
    """Make the rows of one array or Series. Its labels become keys if every axis has labels."""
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


def _recorded_row(name: str, details: Mapping[str, Any]) -> Row:
    """Rebuild a row from the `_PLACEMENT_KEYS` that `_as_entries` wrote."""
    at, series = details["at"], str(details.get("output", name.partition("[")[0]))
    if isinstance(at, Mapping):
        return Row(name, series, tuple(texts(at.values())), tuple(map(str, at)))
    labels = tuple(texts(at if isinstance(at, list) else [at]))
    return Row(name, series, labels, tuple(details.get("index", [""] * len(labels))), inline=True)


def written_targets(sources: Sequence[TargetSource], parts: Sequence[Targets]) -> Any:
    """Record the targets for config.yaml: a file by its path, and any other as inline entries."""
    written = [
        portable_path(source) if isinstance(source, Path) else _as_entries(part)
        for source, part in zip(sources, parts, strict=True)
    ]
    return written if len(written) > 1 else written[0]


def _plain_statement(statement: Statement) -> dict[str, Any]:
    """Keep what YAML can hold of a statement."""
    return {
        key: value.item() if isinstance(value, np.generic) else value
        for key, value in statement.items()
        if key not in ("origin", "is_range") and not isinstance(value, InputError)
    }


def _as_entries(targets: Targets) -> dict[str, Any]:
    """Write an inline entry for each target, which `_read_entry` reads back as the same target."""
    columns = np.column_stack(
        [targets.values, targets.weights, targets.se, targets.low, targets.high]
    )
    numbers = dict(zip(targets.names, columns.tolist(), strict=True))
    written = {}
    for row in targets.rows:
        is_range = targets.statements.get(row.name, {}).get("is_range")
        value = None if row.is_gap or is_range else numbers[row.name][0]
        rest = DETAILS.values() if row.is_gap else numbers[row.name][1:]
        details: dict[str, Any] = {
            key: number
            for (key, default), number in zip(DETAILS.items(), rest, strict=True)
            if number != default and not np.isnan(number)
        }
        details |= _plain_statement(targets.statements.get(row.name, {}))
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
