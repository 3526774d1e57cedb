"""Reads a table of targets, by the rules in docs/reference/targets.md.

A table has one of three layouts:

- *named*: columns `name` and `value`, with each name once;
- *long*: a column of names, a column `value`, and *keys* such as year and region;
- *wide*: keys, and a column of values for each output.

Any layout may have columns of *details*, such as a standard error or a weight. The table is first
read as text to find each column's role, and then again with the types that those roles need.
"""

import datetime
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calib import limits
from calib.config.targets.ranges import ENDS
from calib.config.targets.reading import REPLICATE, Reading, numbered
from calib.errors import InputError, listed
from calib.tables import cell_error, dates, numbers, read_table
from calib.tables.grid import MISSING, source_name
from calib.tables.headers import MissingColumnError
from calib.tables.layouts import UntypedTable
from calib.targets.keyed.labels import (
    heading,
    is_remark,
    is_replicate,
    is_usual_key,
    marks_repeats,
    texts,
)
from calib.targets.keyed.lookup import NAME_COLUMNS
from calib.targets.targets import DETAILS, STATED, Row, Targets

_SPELLINGS = {
    "weight": ("weight", "weights", "wt"),
    "se": ("se", "stderr", "std_err", "std_error", "standard_error"),
    "low": ("low", "lower", "lo", "lb", "lci", "lcl", "ci_low", "ci_lower", "lower_ci"),
    "high": ("high", "upper", "hi", "ub", "uci", "ucl", "ci_high", "ci_upper", "upper_ci"),
    **{detail: (detail,) for detail in STATED},
    # A standard deviation describes individuals and is no standard error. It is listed so that it
    # is taken for neither a value nor a key.
    "": ("sd",),
}
"""The headings that each detail may have."""
_DETAIL_BY_SPELLING = {
    spelling: detail for detail, spellings in _SPELLINGS.items() for spelling in spellings
}
_END_BY_SPELLING = ENDS | {each: end for end in ("low", "high") for each in _SPELLINGS[end]}

_RANGE_END = re.compile(
    rf"(.+?)[\s_.-]+({'|'.join(_END_BY_SPELLING).replace('_', '[ _.-]')})", re.IGNORECASE
)
"""A heading such as `cases_low`, with its series and its end."""
_UNNAMED_INDEX = "(index)"
_ASK_FOR_KEYS = "Name the columns that say which value is which in `keys`."
_DETAIL_KINDS = (
    dict.fromkeys([*DETAILS, *STATED], "number")
    | dict.fromkeys(["se", "log_sd", "dispersion", "discrepancy"], "number or name")
    | {"likelihood": "text"}
)
"""The type as which each detail's column is read."""


@dataclass
class _ColumnRoles:
    """The role of each column of a table."""

    keys: list[str]
    names: str | None = None
    """The column of names, in a long table."""
    values: dict[str, dict[str, str]] = field(default_factory=dict)
    """Each column of values, with the columns of its details. That of bare ranges is absent."""


def read_targets(
    source: Path | pd.DataFrame,
    keys: Sequence[str] | None,
    reading: Reading,
    series: str | None = None,
) -> Targets:
    """Read a table of targets in any layout.

    Args:
        source: A file or a data frame.
        keys: The key columns, or None to infer them from their names and contents.
        reading: The study's options, which also gathers what was doubtful.
        series: The name under which an inline table stands, which its values then bear.
    """
    where = str(source) if isinstance(source, Path) else "targets"
    named = None if series else _read_names_and_values(source)
    limits.check(where, 0 if named is None else len(named), limits.OUTPUT_VALUES, "targets")
    if named is not None and not keys and named["name"].is_unique:
        remark = f"{_title(source)}: each name stands once, so no column is a key."
        targets = replace(_named_targets(source, named, reading), remarks=(remark,))
        if reading.columns:
            cells = UntypedTable.open(source, required=["name", "value"], blanks=["value"]).cells
            return _with_columns(targets, cells.reindex(named.index), reading.columns)
        return targets
    source = _with_index_named(source)
    required = [] if named is None else ["name", "value"]
    untyped = UntypedTable.open(source, required=required, blanks=["value"])
    cells, roles = untyped.cells, _assign_roles(source, untyped, keys, reading)
    limits.check(where, len(cells) * len(roles.values), limits.OUTPUT_VALUES, "targets")
    table = _read_typed(untyped, roles)
    labels = [_key_labels(table[key]) for key in roles.keys]
    by_row = list(zip(*labels, strict=True)) if labels else [()] * len(table)
    titles = ["" if key == _UNNAMED_INDEX else key for key in roles.keys]
    parts: list[Targets] = []
    for column, details in roles.values.items():
        names = list(table[roles.names]) if roles.names else [series or column] * len(table)
        if series and len(roles.values) > 1:
            rows = [Row.keyed(series, [*titles, ""], [*each, column]) for each in by_row]
        elif not roles.keys and not roles.names and len(table) > 1:
            rows = [Row.named(f"{name}[{place}]") for place, name in enumerate(names)]
        else:
            rows = [Row.keyed(name, titles, each) for name, each in zip(names, by_row, strict=True)]
        if len({row.name for row in rows}) < len(rows):
            _require_repeats(source, cells, table, roles, rows, reading)
            if not parts:
                reading.note_repeats(_title(source), rows, "a column")
            rows = numbered(rows)
        part = _with_details(source, table, rows, column, details, reading)
        parts.append(_with_columns(part, cells.reindex(table.index), reading.columns))
    joined = Targets.join(parts, where, checked=False)
    return replace(joined, remarks=(_describe_roles(source, cells, roles),))


def _read_names_and_values(source: Path | pd.DataFrame) -> pd.DataFrame | None:
    """Read the columns `name` and `value` with their details, or give None if either is absent."""
    optional = {key: _DETAIL_KINDS[key] for key in DETAILS}
    try:
        return read_table(
            source, {"name": "text", "value": "number"}, optional=optional, blanks=["value"]
        )
    except MissingColumnError:
        return None


def _named_targets(source: Path | pd.DataFrame, table: pd.DataFrame, reading: Reading) -> Targets:
    details = {key: key for key in _DETAIL_KINDS if key in table or key in STATED}
    return _with_details(source, table, [*map(Row.named, table["name"])], "value", details, reading)


def _title(source: Path | pd.DataFrame) -> str:
    return source.name if isinstance(source, Path) else "The table of targets"


def _with_index_named(source: Path | pd.DataFrame) -> Path | pd.DataFrame:
    """Name a frame's unnamed index so that it becomes a key, unless it only numbers the rows."""
    if isinstance(source, Path) or source.index.nlevels > 1 or source.index.name is not None:
        return source
    has_keys = any(is_usual_key(str(name)) or name == "name" for name in source.columns)
    counts = source.index.equals(pd.RangeIndex(len(source)))
    if source.index.dtype.kind in "iu" and (counts or has_keys):
        return source
    return source.rename_axis(_UNNAMED_INDEX)


def _assign_roles(
    source: Path | pd.DataFrame, untyped: UntypedTable, keys: Sequence[str] | None, reading: Reading
) -> _ColumnRoles:
    """Find the column of names, then the keys, then the values, and last their details."""
    cells = untyped.cells
    kinds = {column: _column_kind(cells[column]) for column in cells.columns}
    by_heading = {heading(column): column for column in reversed(cells.columns)}
    ranges = _range_columns(by_heading, kinds, reading)
    by_heading |= {heading(name): name for name in ranges}
    details = {column for column in cells.columns if _parse_detail(column, by_heading)}
    details |= {column for ends in ranges.values() for column in ends.values()}
    index = [] if isinstance(source, Path) else [heading(str(n)) for n in source.index.names if n]

    value = untyped.first_of(["value"], heading)
    ends = {} if value else _bare_ends(untyped, kinds, details, keys, reading)
    details.update(ends.values())
    names = untyped.first_of(NAME_COLUMNS, heading) if value or ends else None
    if names and kinds[names] != "text" and heading(names) != "name":
        names = None
    rest = [column for column in cells.columns if column not in (names, value)]

    if keys is None:
        candidates = [
            column
            for column in rest
            if kinds[column] != "empty" and column not in details
            if heading(column) in index or is_usual_key(column) or kinds[column] in ("text", "date")
        ]
    else:
        candidates = [column for column in rest if heading(column) in map(heading, keys)]
    roles = _ColumnRoles([each for each in candidates if keys or not is_remark(each)], names)
    if ends and names and not keys and cells[names].is_unique:
        roles.keys = []
    if keys != []:
        # Remarks come first, so that a replicate's number adds to the source that it is from.
        others = [each for each in rest if marks_repeats(each) and each not in roles.keys]
        _add_repeat_keys(cells, roles, sorted(others, key=lambda each: each not in candidates))
    rest = [
        column
        for column in rest
        if column not in (*candidates, *roles.keys)
        if not (is_remark(column) or heading(column) == REPLICATE)
    ]

    numeric = [each for each in rest if kinds[each] in ("number", "empty")]
    if value:
        values = [value]
    else:
        # An empty column stands for ranges, if it has their ends beside it.
        filled = [_parse_detail(each, by_heading) for each in details if kinds[each] == "number"]
        values = [
            each
            for each in numeric
            if each not in details
            if kinds[each] != "empty" or {("low", each), ("high", each)} <= {*filled}
        ]
    if not (values or ranges or ends) and len(numeric) == 1:
        # A column such as `n` or `weight` is what was observed, if it is the only numeric one.
        values = numeric
    roles.values = {each: {} for each in values} | ranges | ({"value": ends} if ends else {})

    _attach_details(source, roles, rest, by_heading)
    _refuse_ambiguous(source, cells, roles, keys)
    return roles


def _range_columns(
    by_heading: dict[str, str], kinds: dict[str, str], reading: Reading
) -> dict[str, dict[str, str]]:
    """Find the pairs such as `cases_low` and `cases_high` that are ranges, and note any others."""
    pairs: dict[str, dict[str, str]] = {}
    for name, column in by_heading.items():
        found = _RANGE_END.fullmatch(column.strip())
        if found and kinds[column] == "number" and name not in _DETAIL_BY_SPELLING:
            stem, end = found[1], _END_BY_SPELLING[heading(found[2])]
            if heading(stem) not in by_heading and not is_usual_key(stem):
                pairs.setdefault(stem, {})[end] = column
    return {
        stem: ends
        for stem, ends in reversed(pairs.items())
        if len(ends) == 2 and reading.is_range(stem, [*ends.values()])
    }


def _bare_ends(
    untyped: UntypedTable,
    kinds: dict[str, str],
    details: set[str],
    keys: Sequence[str] | None,
    reading: Reading,
) -> dict[str, str]:
    """Find the columns `low` and `high`, if the table has no other numbers that were observed."""
    named = {*map(heading, keys or ())}
    ends = {}
    for column, kind in kinds.items():
        if kind != "number" or heading(column) in named:
            continue
        if (end := _END_BY_SPELLING.get(heading(column))) and end not in ends:
            ends[end] = column
        elif not (column in details or is_usual_key(column) or marks_repeats(column)):
            return {}
    if len(ends) < 2:
        return {}
    if {*ends.values()} <= details:
        return ends
    # `min` and `max` may themselves be the names of outputs, as they are without a column of names.
    names = untyped.first_of([each for each in NAME_COLUMNS if each not in named], heading)
    series = untyped.cells[names].unique() if names else ()
    are_ranges = [reading.is_range(each, [*ends.values()]) for each in series]
    return ends if any(are_ranges) else {}


def _add_repeat_keys(cells: pd.DataFrame, roles: _ColumnRoles, columns: list[str]) -> None:
    """Make a key of each column that tells rows apart, as a source does two surveys of one year."""
    for column in columns:
        held = [roles.names, *roles.keys] if roles.names else roles.keys
        if held:
            helps = cells.duplicated([*held, column]).sum() < cells.duplicated(held).sum()
        else:
            helps = is_replicate(column) and cells[column].nunique() > 1
        if helps:
            roles.keys.append(column)


def _column_kind(column: pd.Series) -> str:
    """Classify a column of text as "empty", "date", "number" or "text", by most of its cells.

    So a column of numbers with a typing error is still numeric, and the error is reported by its
    row.
    """
    cells = [cell for cell in column.unique().tolist() if cell.lower() not in MISSING]
    if not cells:
        return "empty"
    figures = sum(bool(numbers.readings(cell.removesuffix("%").rstrip())) for cell in cells)
    dated = sum(bool(dates.readings(cell)) for cell in cells)
    is_dated = (
        figures < dated or "date" in heading(str(column.name)) or is_usual_key(str(column.name))
    )
    if dated > len(cells) / 2 and is_dated:
        return "date"
    return "number" if figures >= len(cells) / 2 else "text"


def _parse_detail(column: str, by_heading: dict[str, str]) -> tuple[str, str | None] | None:
    """Read a heading such as `se` or `cases_se` as a detail and the column that it belongs to.

    The column is None if the heading names none. The result is None if the heading is no detail.
    """
    name = heading(column)
    for spelling, detail in _DETAIL_BY_SPELLING.items():
        if name == spelling:
            return detail, None
        for stem in (name.removesuffix(f"_{spelling}"), name.removeprefix(f"{spelling}_")):
            if stem != name and stem in by_heading and not is_usual_key(stem):
                return detail, by_heading[stem]
    return None


def _attach_details(
    source: Path | pd.DataFrame, roles: _ColumnRoles, columns: list[str], by_heading: dict[str, str]
) -> None:
    """Assign each column of details to its column of values."""
    for column in columns:
        detail, owner = _parse_detail(column, by_heading) or ("", None)
        if not detail or column in roles.values:
            continue
        if owner is None and detail in STATED:
            # One survey's `n`, or one likelihood, serves every column that has none of its own.
            for details in roles.values.values():
                details.setdefault(detail, column)
            continue
        if owner is None and len(roles.values) > 1:
            raise InputError(
                f"{source_name(source)}: the column {column!r} could belong to any of "
                f"{listed(roles.values)}. Name it for its values, as in "
                f"{next(iter(roles.values))}_{detail}; or, if some of those are keys, list them in "
                "`keys`."
            )
        details = roles.values.get(owner or next(iter(roles.values), ""), {})
        if detail in STATED:
            details[detail] = column
        elif details.setdefault(detail, column) != column:
            raise InputError(
                f"{source_name(source)}: the columns {details[detail]!r} and {column!r} both give "
                f"the {detail}. Rename or delete one."
            )


def _refuse_ambiguous(
    source: Path | pd.DataFrame,
    cells: pd.DataFrame,
    roles: _ColumnRoles,
    keys: Sequence[str] | None,
) -> None:
    """Refuse a table whose values or keys could not be found, and say how to name them."""
    subject = f"{source_name(source)} has the columns {listed(map(repr, cells.columns), 20)}"
    if not roles.values:
        raise InputError(
            f"{subject}, and none was taken for observed values. It needs `name` and `value`, or "
            f"a column of numbers for each output. {_ASK_FOR_KEYS}"
        )
    if keys is None and not roles.names and "name" in map(heading, roles.keys):
        raise InputError(
            f"{subject}, but no column 'value'. Rename the column of observed values; or, if "
            f"`name` holds groups and not the names of outputs, list it in `keys`."
        )
    if keys != [] and not roles.keys and not roles.names and len(cells) > 1:
        raise InputError(
            f"{subject}, and none was taken for a time or a group. {_ASK_FOR_KEYS} To match the "
            "rows by position, set `keys` to an empty list."
        )


def _read_typed(untyped: UntypedTable, roles: _ColumnRoles) -> pd.DataFrame:
    """Read the table again, with the type that each column's role needs."""
    cells = untyped.cells
    kinds = {column: "number" for column in roles.values if column in cells}
    if roles.names:
        kinds[roles.names] = "text"
    for details in roles.values.values():
        kinds |= {column: _DETAIL_KINDS[key] for key, column in details.items() if key in DETAILS}
    for key in roles.keys:
        kinds[key] = "date" if _column_kind(cells[key]) == "date" else "auto"
        if kinds[key] == "date" and _has_hours(cells[key]):
            kinds[key] = "text"
    return untyped.typed(kinds, filled=[roles.names] if roles.names else [])


def _has_hours(column: pd.Series) -> bool:
    """Whether several of these timestamps lie on one day, so that the time of day matters."""
    try:
        moments = {datetime.datetime.fromisoformat(cell) for cell in column if cell}
    except ValueError:
        return False
    return len({each.date() for each in moments}) < len(moments)


def _key_labels(column: pd.Series) -> list[str]:
    """Give a key's cells as labels, with "" for a missing one."""
    found = texts(column.to_numpy())
    # NA is Namibia among countries, but no value among ages or where there is nothing else.
    numbered = all(any(map(str.isdigit, text)) or text.lower() in MISSING for text in set(found))
    return ["" if numbered and text.lower() in MISSING else text for text in found]


def _require_repeats(
    source: Path | pd.DataFrame,
    cells: pd.DataFrame,
    table: pd.DataFrame,
    roles: _ColumnRoles,
    rows: list[Row],
    reading: Reading,
) -> None:
    """Refuse two rows for one target, unless they are repeated observations.

    The error names the columns that might tell the rows apart.
    """
    names = pd.Series([row.name for row in rows], table.index, dtype=object)
    measured = [each for column, own in roles.values.items() for each in (column, *own.values())]
    most = names.value_counts().max()
    apart = [
        column
        for column in cells.columns
        if column not in roles.keys and heading(column) not in _DETAIL_BY_SPELLING
        # Among several columns of values, one that has the same few at every time may be a key.
        if column not in measured or (len(roles.values) > 1 and cells[column].nunique() <= most)
        if cells[column].groupby(names).nunique().max() > 1
    ]
    numbers = table[[each for each in measured if each in table]].select_dtypes("number")
    if not apart and reading.are_repeats(rows, numbers.to_numpy(dtype=float)):
        return
    second = names.index[names.duplicated()][0]
    first = names.index[names == names[second]][0]
    advice = (
        f"They differ in {listed(map(repr, apart))}. {_ASK_FOR_KEYS}" if apart else "Delete one."
    )
    if reading.takes_repeats and not any(map(is_replicate, roles.keys)):
        advice += f" If they are repeated observations, number them in a column `{REPLICATE}`."
    raise cell_error(
        source,
        int(second),
        roles.names or roles.keys[0],
        f"duplicate target name {names[second]!r}, as in row {first}. {advice}",
    )


def _describe_roles(source: Path | pd.DataFrame, cells: pd.DataFrame, roles: _ColumnRoles) -> str:
    """Tell the user in a sentence how the table was read."""
    details = {column: key for each in roles.values.values() for key, column in each.items()}
    used = {*roles.keys, roles.names, *roles.values, *details}
    parts = {
        "names": [*filter(None, [roles.names])],
        "keys": ["the index" if key == _UNNAMED_INDEX else key for key in roles.keys] or ["none"],
        "values": [column for column in roles.values if column in cells],
        **{key: [column for column in details if details[column] == key] for key in _DETAIL_KINDS},
        "not used": [column for column in cells.columns if column not in used],
    }
    said = (f"{role}: {listed(columns, 20)}" for role, columns in parts.items() if columns)
    form = "long" if roles.names else "wide"
    return f"{_title(source)} was read as a {form} table, with {'; '.join(said)}."


def _with_details(
    source: Path | pd.DataFrame,
    table: pd.DataFrame,
    rows: Sequence[Row],
    values: str,
    columns: Mapping[str, str],
    reading: Reading,
) -> Targets:
    """Make targets of the column `values`. `columns` gives the column of each of its details."""
    # Ranges may have no values, and their low ends then show which rows are the table's.
    observed = table.get(values)
    is_empty = observed is None or observed.isna().all()
    anchor = columns["low"] if is_empty and "low" in columns else values
    stated = _likelihood_cells(
        source, table, anchor, {k: v for k, v in columns.items() if k in STATED}
    )
    given = {key: table[columns[key]] for key in DETAILS if key in columns}
    if "se" in given and given["se"].dtype.kind != "f":
        stated["se"] = [cell if isinstance(cell, str) else None for cell in given["se"]]
        given["se"] = given["se"].mask(pd.notna(stated["se"])).astype(float)
    numbers = [given[key].fillna(each) if key in given else each for key, each in DETAILS.items()]
    where = str(source) if isinstance(source, Path) else "targets"
    targets = reading.targets(rows, observed, numbers, where)
    statements = {
        row.name: {"origin": f"{source_name(source)}, row {line}"}
        | dict(targets.statements.get(row.name, {}))
        | {key: cells[place] for key, cells in stated.items() if _is_filled(cells[place])}
        for place, (row, line) in enumerate(zip(rows, table.index, strict=True))
    }
    return replace(targets, statements=statements)


def _with_columns(targets: Targets, cells: pd.DataFrame, wanted: Collection[str]) -> Targets:
    """Let each target keep its cells of the `wanted` columns. `cells` has a row for each row."""
    columns = {heading(name): cells[name].tolist() for name in cells if heading(name) in wanted}
    statements = dict(targets.statements)
    for place, row in enumerate(targets.rows if columns else ()):
        keys = {"name", *map(heading, row.columns or ())}
        own = {key: each[place] for key, each in columns.items() if key not in keys and each[place]}
        if own:
            statements[row.name] = {**statements.get(row.name, {}), "columns": own}
    return replace(targets, statements=statements)


def _likelihood_cells(
    source: Path | pd.DataFrame, table: pd.DataFrame, values: str, columns: Mapping[str, str]
) -> dict[str, list[Any]]:
    """Read the cells of each detail that only a likelihood uses.

    A study without a likelihood may have anything in such a column. So a column that cannot be read
    gives its error in place of each cell, to be raised only if the cell is needed.
    """
    if not columns:
        return {}
    try:
        optional = {column: _DETAIL_KINDS[key] for key, column in columns.items()}
        read = read_table(source, {values: "number"}, optional=optional, blanks=[values])
    except InputError as error:
        if len(columns) == 1:
            return {key: [error] * len(table) for key in columns}
        apart = (_likelihood_cells(source, table, values, dict([each])) for each in columns.items())
        return {key: cells for each in apart for key, cells in each.items()}
    read = read.reindex(table.index)
    return {key: read[column].tolist() for key, column in columns.items() if column in read}


def _is_filled(cell: Any) -> bool:
    if isinstance(cell, str):
        return cell.lower() not in MISSING
    return cell is not None and not (isinstance(cell, float) and np.isnan(cell))
