"""Reads a spreadsheet of parameters, which has a row for each, into declarations."""

import re
from collections.abc import Sequence
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calib import limits
from calib.config.parameters import elicitation
from calib.config.parameters.named_arguments import parse_named
from calib.errors import InputError, listed
from calib.priors.expressions import Expression
from calib.tables import cell_error, read_table
from calib.tables.grid import source_name
from calib.tables.headers import key

_NUMBERS = ("low", "high", "mean", "median", "mode", "sd", "interval_low", "interval_high", "level")
_TEXTS = ("prior", "index", "interval", "choices", "derive", "ordered", "log", "integer")
_NUMBER_OR_TEXT = ("value", "start", "walk")
_MAY_NAME_PARAMETERS = ("low", "high", "mean", "sd")
"""The columns of numbers in which a cell may also be an expression in the table's parameters."""
_SHAPES = ("size", "group")
"""These headings often mean something else, such as a trial's size. So they count only in a table
that has a walk, or a prior that names a parameter.
"""
_ALIASES = {
    "name": ("parameter", "param", "parameter_name", "variable"),
    "prior": ("distribution", "dist", "family"),
    "low": ("min", "minimum", "lower", "lower_bound", "lb"),
    "high": ("max", "maximum", "upper", "upper_bound", "ub"),
    "sd": ("se", "std", "standard_deviation", "standard_error"),
    "mode": ("most_likely",),
    "value": ("base_case", "base", "estimate"),
    "start": ("initial",),
    "interval": ("ci", "95%_ci"),
    "interval_low": ("ci_low", "ci_lower", "lower_ci", "lower_95", "lcl", "2.5%"),
    "interval_high": ("ci_high", "ci_upper", "upper_ci", "upper_95", "ucl", "97.5%"),
}
"""The other headings that each column may have."""
_TRUTHS = {
    **dict.fromkeys(("true", "yes", "y", "t", "x", "1", "wahr", "vrai"), True),
    **dict.fromkeys(("false", "no", "n", "f", "0", "falsch", "faux"), False),
}
_MISSING = ("", "na", "n/a", "nan", "#n/a", "null", "none", "-", "–")
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_PAIR = re.compile(rf"[(\[]?\s*({_NUMBER})\s*(?:[,;–-]|to)\s*({_NUMBER})\s*[)\]]?")
"""An interval in one cell, such as "0.1 to 0.35" or "(0.1, 0.35)"."""


def read_parameters(source: Path | pd.DataFrame) -> dict[str, dict[str, Any]]:
    """Read each row's declaration. Rows with an `index` are the elements of a vector."""
    objects: dict[tuple[int, str], Any] = {}
    if isinstance(source, pd.DataFrame):
        source, objects = _without_objects(source)
    table = _read(source)
    limits.check(source_name(source), len(table), limits.PARAMETERS, "parameters")
    declared: dict[str, dict[str, Any]] = {}
    spellings: dict[str, str] = {}
    columns = {*_NUMBERS, *_TEXTS, *_NUMBER_OR_TEXT}
    if _has_hierarchy(table):
        table = table.rename(columns=lambda each: key(each) if key(each) in _SHAPES else each)
        columns.update(_SHAPES)
    walks: dict[str, Any] = {}
    for row, cells in table.to_dict("index").items():
        own = {}
        for column in cells.keys() & columns:
            try:
                own[column] = _read_cell(column, cells[column])
            except ValueError as error:
                raise cell_error(source, row, column, str(error)) from None
        own |= {column: value for (at, column), value in objects.items() if at == row}
        own = {column: own[column] for column in sorted(own) if own[column] is not None}
        name, group = cells["name"], own.pop("group", None)
        if "index" in own:
            # A walk goes on through the rows below the one that states it.
            if "walk" in own:
                walks[name] = own["walk"]
            elif name in walks and not (own.keys() & {"value", "derive"} and "prior" not in own):
                own["walk"] = walks[name]
            own.pop("size", None)
            # A name that differs only in case or spacing, and adds a new label, is a typing error.
            first = spellings.setdefault(key(name).rstrip("."), name)
            is_new = first != name and name not in declared
            if is_new and own["index"] not in declared[first]["index"]:
                raise cell_error(source, row, "name", f"{name!r} is spelled {first!r} above.")
            vector = declared.setdefault(name, {"index": []})
            if "index" not in vector:
                raise cell_error(source, row, "name", f"{name!r} also has a row with no index.")
            vector["index"].append(own.pop("index"))
            if group is not None:
                vector.setdefault("group", {})[vector["index"][-1]] = group
            if "ordered" in own:
                vector["ordered"] = own.pop("ordered")
            name = f"{name}[{vector['index'][-1]}]"
        if name in declared:
            raise cell_error(
                source, row, "name", f"{name!r} is a duplicate name. A vector needs a column index."
            )
        if ("interval_low" in own) != ("interval_high" in own):
            raise cell_error(source, row, "interval_low", "an interval needs both of its ends.")
        if not own:
            raise cell_error(source, row, "name", f"{name!r} has no range, prior or value.")
        declared[name] = _declaration(own)
    return declared


def _read(source: Path | pd.DataFrame) -> pd.DataFrame:
    """Read the table, and refuse a totals row or a heading that seems misspelt."""
    kinds = dict.fromkeys(_NUMBERS, "number") | dict.fromkeys(_TEXTS, "text")

    def read(mixed: Sequence[str]) -> pd.DataFrame:
        optional = kinds | dict.fromkeys((*_NUMBER_OR_TEXT, *mixed), "auto")
        return read_table(
            source, {"name": "text"}, optional=optional, others="text", aliases=_ALIASES
        )

    try:
        table = read(())
    except InputError:
        mixed = []
        with suppress(InputError):
            mixed = _naming_columns(read(_MAY_NAME_PARAMETERS))
        # Text that names no parameter is a slip, which the first error describes.
        if not mixed:
            raise
        table = read(mixed)
    _refuse_slips(source, table, list(kinds))
    return table


def _naming_columns(table: pd.DataFrame) -> list[str]:
    """Find the columns of numbers that have an expression in the table's own parameters."""
    known = set(table["name"])

    def names_parameters(cell: Any) -> bool:
        with suppress(InputError):
            names = Expression(cell).names if isinstance(cell, str) else set()
            return bool(names) and all(known & {each, each.partition("[")[0]} for each in names)
        return False

    return [
        each for each in _MAY_NAME_PARAMETERS if any(map(names_parameters, table.get(each, ())))
    ]


def _has_hierarchy(table: pd.DataFrame) -> bool:
    """Whether any row walks, or has a prior that names a parameter."""
    if _naming_columns(table) or any(
        pd.notna(each) and each != "" for each in table.get("walk", ())
    ):
        return True
    for text in table.get("prior", ()):
        with suppress(InputError):
            if parse_named(text):
                return True
    return False


def _refuse_slips(source: Path | pd.DataFrame, table: pd.DataFrame, kinds: Sequence[str]) -> None:
    """Refuse a totals row, a heading that seems misspelt, and a table without any known column."""
    if len(table) > 2 and re.fullmatch(r"(?i)(grand )?total|sum", table["name"].iloc[-1]):
        numbers = table.select_dtypes("number")
        last = numbers.iloc[-1].dropna()
        if len(last) > 1 and np.allclose(last, numbers.iloc[:-1].sum()[last.index], rtol=0.01):
            raise cell_error(source, table.index[-1], "name", "this is a totals row. Delete it.")
    known = ["name", *kinds, *_NUMBER_OR_TEXT]
    for header in table.columns.difference(known):
        # A column of notes may well resemble the word walk.
        for column in (each for each in known if each != "walk"):
            spellings = [column, *_ALIASES.get(column, ())]
            misspelt = column not in table and (
                get_close_matches(key(header), [column], cutoff=0.8)
                or sorted(key(header)) == sorted(column)
            )
            if misspelt or key(header) in spellings:
                raise cell_error(
                    source,
                    table.index[0],
                    header,
                    f"this column may mean {column!r}. Have one column of that name, and give "
                    "others quite different ones.",
                )
    if not set(table.columns) & {*kinds, *_NUMBER_OR_TEXT}:
        raise InputError(
            f"A table of parameters needs columns such as low and high, or prior. It has "
            f"{listed(table.columns)}."
        )


def _without_objects(frame: pd.DataFrame) -> tuple[pd.DataFrame, dict[tuple[int, str], Any]]:
    """Take the distributions and lists out of a frame. They are returned by row and column."""
    headers = {key(str(each)) for each in (*frame.columns, *frame.index.names)}
    if headers.isdisjoint(("name", *_ALIASES["name"])):
        frame = frame.rename_axis("name")
    frame, objects = frame.copy(), {}
    names = {
        each: name
        for name in (*_TEXTS, *_NUMBER_OR_TEXT)
        for each in (name, *_ALIASES.get(name, ()))
    }
    for place, header in enumerate(frame.columns):
        for row, cell in enumerate(frame.iloc[:, place].tolist()):
            if key(str(header)) in names and not pd.api.types.is_scalar(cell):
                objects[row + 1, names[key(str(header))]] = cell
                frame.iat[row, place] = None
    return frame, objects


def _read_cell(column: str, cell: Any) -> Any:
    """Read a cell as its column's key needs it, or give None for an empty one."""
    if not isinstance(cell, str):
        if pd.isna(cell):
            return None
        return int(cell) if column in _NUMBER_OR_TEXT and float(cell).is_integer() else float(cell)
    if not cell or (cell.lower() in _MISSING and column not in ("index", "value", "start")):
        return None
    if column in ("log", "integer"):
        if (word := cell.lower().removesuffix(".0")) not in _TRUTHS:
            raise ValueError(f"{cell!r} is neither true nor false.")
        return _TRUTHS[word] or None
    if column == "interval":
        if not (pair := _PAIR.fullmatch(cell)):
            raise ValueError(
                f"cannot read {cell!r}. Write 0.1 to 0.35, or use the columns interval_low and "
                "interval_high."
            )
        return [float(pair[1]), float(pair[2])]
    if column == "choices":
        separator = next((each for each in "|;" if each in cell), ",")
        return [_typed(each.strip(" '\"")) for each in cell.strip("[]").split(separator)]
    # A number with separators or a percent sign cannot be read safely among text.
    is_formatted = re.fullmatch(r"(?!0\d+$)[+-]?[\d\s.,']*\d[\s%]*", cell) and _typed(cell) == cell
    may_be_number = column in (*_NUMBER_OR_TEXT, *_MAY_NAME_PARAMETERS, "size")
    if may_be_number and is_formatted:
        raise ValueError(f"{cell!r} is in a column with text. Write it plainly, as in 1234.5.")
    if column in ("index", "group"):
        return _typed(cell) if re.fullmatch(r"-?\d+", cell) else cell
    if may_be_number:
        return None if cell in ("NA", "NaN", "nan", "#N/A") else _typed(cell)
    return cell.lower() if column == "ordered" else cell


def _typed(text: str) -> Any:
    """Read text as a number or a boolean if it plainly is one. A code such as 007 stays text."""
    if re.fullmatch(_NUMBER, text) and not re.match(r"0\d", text):
        with suppress(ValueError):
            return int(text)
        return float(text)
    return {"true": True, "false": False}.get(text.lower(), text)


def _declaration(own: dict[str, Any]) -> dict[str, Any]:
    """Make a row's keys valid. Its `value` is a base case: a family's centre, or else the start."""
    if "interval_low" in own:
        own["interval"] = [own.pop("interval_low"), own.pop("interval_high")]
    family = elicitation.family_of(own.get("prior"))
    if family == "fixed":
        return {"value": own.get("value", own.get("mean"))}
    if "value" in own and own.keys() & {"prior", "low", "high", "choices", "walk"}:
        if family in (None, "uniform", "loguniform") or own.keys() & {"mean", "median", "mode"}:
            role = "start"
        else:
            role = "mode" if family in elicitation.BOUNDED_FAMILIES else "mean"
        own.setdefault(role, own.pop("value"))
    return own
