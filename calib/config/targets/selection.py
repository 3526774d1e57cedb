"""The `fit` key, which selects targets by their names, or by conditions on their columns."""

import operator
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np
import pydantic

from calib.config.parameters.building import matching_names
from calib.errors import InputError, listed, suggest
from calib.targets.keyed.labels import coded, heading, label, on_a_line
from calib.targets.targets import Targets

_CONDITION = re.compile(
    r"\s*([^\[\]<>=!]*[^\[\]<>=!\s])\s*(==|!=|<=|>=|=|<|>)\s*(.*?)\s*", re.DOTALL
)

_ORDERS: dict[str, Callable[[Any, Any], Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


class _Condition(NamedTuple):
    """An entry of `fit` such as `source!=survey`."""

    column: str
    sign: str
    value: str


def _as_entries(given: Any) -> Any:
    """Spell out one entry alone, or a mapping of columns to the values that are fitted."""
    if not isinstance(given, Mapping):
        return [given] if isinstance(given, str) else given
    return [
        f"{column}={label(each)}"
        for column, values in given.items()
        for each in (values if isinstance(values, list | tuple) else [values])
    ]


Selection = Annotated[list[str], pydantic.BeforeValidator(_as_entries)]
"""The type of the `fit` setting."""


def _condition(entry: str) -> _Condition | None:
    found = _CONDITION.fullmatch(entry)
    return found and _Condition(heading(found[1]), found[2].replace("==", "="), found[3])


def columns_in(entries: Iterable[str]) -> set[str]:
    """The headings of the columns that these entries of `fit` may refer to."""
    return {each.column for each in map(_condition, entries) if each}


def selected(targets: Targets, entries: Sequence[str]) -> Targets:
    """The targets that match any of the names, if there are any, and meet every condition.

    Conditions by `=` on one column are alternatives.
    """
    names: set[str] = set()
    equal: dict[str, set[str]] = {}
    kept = set(targets.names)
    for entry in entries:
        try:
            names |= matching_names("fit", [entry], targets.names, {})
        except InputError:
            # A target's own name may look like a condition, as `age<5` does.
            if (condition := _condition(entry)) is None:
                raise
            meeting = _meeting(targets, entry, condition)
            if condition.sign == "=":
                equal.setdefault(condition.column, set()).update(meeting)
            else:
                kept &= meeting
    kept = kept.intersection(names or kept, *equal.values())
    if not kept:
        raise InputError(f"fit: no target meets all of {', '.join(entries)}. Remove one.")
    return targets.where(np.array([name in kept for name in targets.names]))


def _meeting(targets: Targets, entry: str, condition: _Condition) -> set[str]:
    """Name the targets that meet a condition. One without that column meets all but `=`."""
    column, sign, value = condition
    by_target = _cells(targets)
    cells = {name: own[column] for name, own in by_target.items() if own.get(column)}
    if not cells:
        known = dict.fromkeys(key for own in by_target.values() for key in own if key)
        raise InputError(
            f"fit: for {entry!r}, no target has a value in a column {column!r}. Check the table's "
            f"header. {suggest(column, known)}"
        )
    distinct = list(dict.fromkeys(cells.values()))
    if sign in _ORDERS:
        if (line := on_a_line([*distinct, value])) is None:
            raise InputError(
                f"fit: {entry!r} needs numbers or dates on both sides, but {column} has "
                f"{listed(distinct, 4)}. Use = or != for text."
            )
        meets = _ORDERS[sign](line[0][:-1], line[0][-1])
    else:
        codes, (code,) = coded([*map(_spelling, distinct)], [_spelling(value)])
        if code < 0:
            raise InputError(
                f"fit: no target has the {column} {value!r}. {suggest(value, distinct)}"
            )
        meets = (codes == code) if sign == "=" else (codes != code)
    allowed = {text for text, is_met in zip(distinct, meets, strict=True) if is_met}
    met = {name for name, text in cells.items() if text in allowed}
    return met if sign == "=" else met | (by_target.keys() - cells.keys())


def _spelling(text: str) -> str:
    """Reduce words to one spelling, so that no row slips past a condition by its case or spacing.

    >>> _spelling("Lab  A.") == _spelling("lab a"), _spelling("-0.5")
    (True, '-0.5')
    """
    has_words = any(map(str.isalpha, text)) and not on_a_line([text])
    return (
        " ".join(unicodedata.normalize("NFKC", text).casefold().split()).rstrip(".")
        if has_words
        else text
    )


def _cells(targets: Targets) -> dict[str, dict[str, str]]:
    """Each target's series, its keys and its other cells, by their headings."""
    names = set(targets.names)
    return {
        row.name: {
            "name": row.series,
            **dict(zip(map(heading, row.columns or ()), row.labels, strict=False)),
            **targets.statements.get(row.name, {}).get("columns", {}),
        }
        for row in targets.every_row
        if row.name in names
    }
