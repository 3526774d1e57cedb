"""Reads a table of targets: named, long or wide. docs/reference/targets.md gives the rules."""

import datetime
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from calib.config.targets.details import KINDS, with_details
from calib.errors import InputError, listed
from calib.tables import cell_error, dates, numbers, read_table
from calib.tables.grid import MISSING, source_name
from calib.tables.headers import MissingColumnError
from calib.targets.keyed.labels import heading, is_remark, is_usual_key, texts
from calib.targets.keyed.lookup import NAME_COLUMNS
from calib.targets.targets import DETAILS, STATED, Row, Targets

_SPELLINGS = {
    "weight": ("weight", "weights", "wt"),
    "se": ("se", "stderr", "std_err", "std_error", "standard_error"),
    "low": ("low", "lower", "lo", "lb", "lci", "lcl", "ci_low", "ci_lower", "lower_ci"),
    "high": ("high", "upper", "hi", "ub", "uci", "ucl", "ci_high", "ci_upper", "upper_ci"),
    **{detail: (detail,) for detail in STATED},
    # The spread of individuals says more about a value, and so is neither a value nor a key.
    "": ("sd",),
}
_DETAIL = {spelling: detail for detail, spellings in _SPELLINGS.items() for spelling in spellings}
_UNNAMED = "(index)"
_ASK = "Name the columns that say which value is which in `keys`."


@dataclass
class _Roles:
    """What each column of a table is."""

    keys: list[str]
    names: str | None = None
    """The column of names, in a long table."""
    values: dict[str, dict[str, str]] = field(default_factory=dict)
    """Each column of values, with the columns of its details."""


def read_targets(
    source: Path | pd.DataFrame, keys: Sequence[str] | None, series: str | None = None
) -> Targets:
    """With `series`, the table stands under that name, which its values then bear."""
    where = str(source) if isinstance(source, Path) else "targets"
    named = None if series else _named(source)
    if named is not None and not keys and named["name"].is_unique:
        remark = f"{_title(source)}: each name stands once, so no column is a key."
        return replace(_as_named(source, named), remarks=(remark,))
    source = _with_index(source)
    required = {} if named is None else {"name": "text", "value": "text"}
    cells = read_table(source, required, others="text", blanks=["value"])
    roles = _roles(source, cells, keys)
    table = _typed(source, cells, roles)
    labels = [_labels(table[key]) for key in roles.keys]
    by_row = list(zip(*labels, strict=True)) if labels else [()] * len(table)
    titles = ["" if key == _UNNAMED else key for key in roles.keys]
    parts = []
    for column, details in roles.values.items():
        names = list(table[roles.names]) if roles.names else [series or column] * len(table)
        if series and len(roles.values) > 1:
            rows = [Row.keyed(series, [*titles, ""], [*each, column]) for each in by_row]
        elif not roles.keys and not roles.names and len(table) > 1:
            rows = [Row.named(f"{name}[{place}]") for place, name in enumerate(names)]
        else:
            rows = [Row.keyed(name, titles, each) for name, each in zip(names, by_row, strict=True)]
        _refuse_repeats(source, cells, roles, rows)
        parts.append(with_details(source, table, rows, column, details))
    joined = Targets.join(parts, where, checked=False)
    return replace(joined, remarks=(_remark(source, cells, roles),))


def _named(source: Path | pd.DataFrame) -> pd.DataFrame | None:
    optional = {key: KINDS[key] for key in DETAILS}
    try:
        return read_table(
            source, {"name": "text", "value": "number"}, optional=optional, blanks=["value"]
        )
    except MissingColumnError:
        return None


def _as_named(source: Path | pd.DataFrame, table: pd.DataFrame) -> Targets:
    details = {key: key for key in KINDS if key in table or key in STATED}
    return with_details(source, table, [*map(Row.named, table["name"])], "value", details)


def _title(source: Path | pd.DataFrame) -> str:
    return source.name if isinstance(source, Path) else "The table of targets"


def _with_index(source: Path | pd.DataFrame) -> Path | pd.DataFrame:
    """An index without a name is a key too, unless it only numbers the rows."""
    if isinstance(source, Path) or source.index.nlevels > 1 or source.index.name is not None:
        return source
    has_keys = any(is_usual_key(str(name)) or name == "name" for name in source.columns)
    counts = source.index.equals(pd.RangeIndex(len(source)))
    if source.index.dtype.kind in "iu" and (counts or has_keys):
        return source
    return source.rename_axis(_UNNAMED)


def _roles(source: Path | pd.DataFrame, cells: pd.DataFrame, keys: Sequence[str] | None) -> _Roles:
    kinds = {column: _kind(cells[column]) for column in cells.columns}
    spelled = {heading(column): column for column in reversed(cells.columns)}
    index = [] if isinstance(source, Path) else [heading(str(n)) for n in source.index.names if n]
    value = spelled.get("value")
    names = next((spelled[each] for each in NAME_COLUMNS if value and each in spelled), None)
    names = names if names and (kinds[names] == "text" or heading(names) == "name") else None
    rest = [column for column in cells.columns if column not in (names, value)]
    if keys is None:
        chosen = [
            column
            for column in rest
            if kinds[column] != "empty" and _stem(column, spelled) is None
            if heading(column) in index or is_usual_key(column) or kinds[column] in ("text", "date")
        ]
    else:
        chosen = [column for column in rest if heading(column) in map(heading, keys)]
    roles = _Roles([each for each in chosen if keys or not is_remark(each)], names)
    # Two surveys of one year are told apart by their source.
    for remark in [each for each in chosen if each not in roles.keys]:
        held = [*filter(None, [names]), *roles.keys]
        if held and cells.duplicated([*held, remark]).sum() < cells.duplicated(held).sum():
            roles.keys.append(remark)
    rest = [column for column in rest if column not in chosen and not is_remark(column)]
    measured = [each for each in rest if kinds[each] in ("number", "empty")]
    values = [value] if value else [each for each in measured if _stem(each, spelled) is None]
    values = [each for each in values if kinds[each] != "empty" or each == value]
    # Alone, a column such as `n` or `weight` is what was observed.
    roles.values = {each: {} for each in values or measured[:1] * (len(measured) == 1)}
    _attach_details(source, roles, rest, spelled)
    _refuse_doubt(source, cells, roles, keys)
    return roles


def _kind(column: pd.Series) -> str:
    """A column of numbers with a slip in it is still one, and the slip is then refused by row."""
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


def _stem(column: str, spelled: dict[str, str]) -> tuple[str, str | None] | None:
    """For a column of details: which detail, and of which column if it says so."""
    name = heading(column)
    for spelling, detail in _DETAIL.items():
        if name == spelling:
            return detail, None
        for stem in (name.removesuffix(f"_{spelling}"), name.removeprefix(f"{spelling}_")):
            if stem != name and stem in spelled and not is_usual_key(stem):
                return detail, spelled[stem]
    return None


def _attach_details(
    source: Path | pd.DataFrame, roles: _Roles, columns: list[str], spelled: dict[str, str]
) -> None:
    for column in columns:
        detail, owner = _stem(column, spelled) or ("", None)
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


def _refuse_doubt(
    source: Path | pd.DataFrame, cells: pd.DataFrame, roles: _Roles, keys: Sequence[str] | None
) -> None:
    subject = f"{source_name(source)} has the columns {listed(map(repr, cells.columns), 20)}"
    if not roles.values:
        raise InputError(
            f"{subject}, and none was taken for observed values. It needs `name` and `value`, or "
            f"a column of numbers for each output. {_ASK}"
        )
    if keys is None and not roles.names and "name" in map(heading, roles.keys):
        raise InputError(
            f"{subject}, but no column 'value'. Rename the column of observed values; or, if "
            f"`name` holds groups and not the names of outputs, list it in `keys`."
        )
    if keys != [] and not roles.keys and not roles.names and len(cells) > 1:
        raise InputError(
            f"{subject}, and none was taken for a time or a group. {_ASK} To match the rows by "
            "position, set `keys` to an empty list."
        )


def _typed(source: Path | pd.DataFrame, cells: pd.DataFrame, roles: _Roles) -> pd.DataFrame:
    kinds = dict.fromkeys(roles.values, "number") | dict.fromkeys(
        filter(None, [roles.names]), "text"
    )
    for details in roles.values.values():
        kinds |= {column: KINDS[key] for key, column in details.items() if key in DETAILS}
    for key in roles.keys:
        kinds[key] = "date" if _kind(cells[key]) == "date" else "auto"
        if kinds[key] == "date" and _has_hours(cells[key]):
            kinds[key] = "text"
    return read_table(source, kinds, blanks=[each for each in kinds if each != roles.names])


def _has_hours(column: pd.Series) -> bool:
    """Whether several of these moments lie on one day, which the time must then tell apart."""
    try:
        moments = {datetime.datetime.fromisoformat(cell) for cell in column if cell}
    except ValueError:
        return False
    return len({each.date() for each in moments}) < len(moments)


def _labels(column: pd.Series) -> list[str]:
    found = texts(column.to_numpy())
    # NA is Namibia among countries, but no value among ages or where there is nothing else.
    numbered = all(any(map(str.isdigit, text)) or text.lower() in MISSING for text in set(found))
    return ["" if numbered and text.lower() in MISSING else text for text in found]


def _refuse_repeats(
    source: Path | pd.DataFrame, cells: pd.DataFrame, roles: _Roles, rows: list[Row]
) -> None:
    names = [row.name for row in rows]
    for name in (name for name, count in Counter(names).items() if count > 1):
        first, second = np.flatnonzero(np.array(names, dtype=object) == name)[:2].tolist()
        apart = [
            column
            for column in cells.columns
            if cells[column].iloc[first] != cells[column].iloc[second]
            if column not in (*roles.keys, "value") and heading(column) not in _DETAIL
        ]
        advice = f"They differ in {listed(map(repr, apart))}. {_ASK}" if apart else "Delete one."
        raise cell_error(
            source,
            int(cells.index[second]),
            roles.names or roles.keys[0],
            f"duplicate target name {name!r}, as in row {cells.index[first]}. {advice}",
        )


def _remark(source: Path | pd.DataFrame, cells: pd.DataFrame, roles: _Roles) -> str:
    details = {column: key for each in roles.values.values() for key, column in each.items()}
    used = {*roles.keys, roles.names, *roles.values, *details}
    parts = {
        "names": [*filter(None, [roles.names])],
        "keys": ["the index" if key == _UNNAMED else key for key in roles.keys] or ["none"],
        "values": [*roles.values],
        **{key: [column for column in details if details[column] == key] for key in KINDS},
        "not used": [column for column in cells.columns if column not in used],
    }
    said = (f"{role}: {listed(columns, 20)}" for role, columns in parts.items() if columns)
    form = "long" if roles.names else "wide"
    return f"{_title(source)} was read as a {form} table, with {'; '.join(said)}."
