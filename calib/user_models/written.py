"""Reads the CSV or JSON that a program wrote, by the conventions of R and pandas.

A program writes no thousands separators, totals or notes, and an empty row is a row of missing
values. So the guesses that suit a typed table would be wrong here.
"""

import csv
import json
import math
from typing import Any

import numpy as np

from calib.targets.keyed.labels import heading, is_number, is_usual_key
from calib.targets.outputs import Cells, ForeignTable, Pairs

_MOST_LINES_ABOVE = 100
_WORDS = {"": math.nan, "na": math.nan, "<na>": math.nan, "null": math.nan, "none": math.nan}
_WORDS |= {"n/a": math.nan, ".": math.nan, "missing": math.nan, "true": 1.0, "false": 0.0}
_JSONLITE_WORDS = {"NA": math.nan, "NaN": math.nan, "Inf": math.inf, "-Inf": -math.inf}


def from_json(text: str) -> Any:
    """
    >>> from_json('{"cases": [1, "NA", 3]}')
    [('cases', [1, nan, 3])]
    """
    return _tidied(json.loads(text, object_pairs_hook=Pairs))


def _tidied(value: Any) -> Any:
    if isinstance(value, Pairs):
        pairs = Pairs((key, _tidied(each)) for key, each in value)
        return _as_table(pairs) or pairs
    if not isinstance(value, list):
        return _JSONLITE_WORDS.get(value, value) if isinstance(value, str) else value
    if not any(isinstance(each, Pairs) for each in value):
        words = {each for each in value if isinstance(each, str)}
        is_text = not words <= _JSONLITE_WORDS.keys()
        return value if is_text else [*map(_tidied, value)]
    # jsonlite writes a data frame as a list of rows. One row holds plain values.
    if len(value) == 1 and "value" not in (heading(key) for key, _ in value[0]):
        return _tidied(value[0])
    return value


def _as_table(pairs: Pairs) -> ForeignTable | None:
    """A DataFrame in one of pandas' layouts: by column, which is its default, by row, or split."""
    named = dict(pairs)
    if named.keys() - {"index"} == {"columns", "data"} and isinstance(named["data"], list):
        columns = Pairs(
            zip(named["columns"], map(list, zip(*named["data"], strict=True)), strict=False)
        )
        return ForeignTable(columns, _row_names([*map(str, named.get("index", ()))]))
    if not pairs or not all(isinstance(each, Pairs) for _, each in pairs):
        return None
    inner = {tuple(key for key, _ in each) for _, each in pairs}
    cells = [[cell for _, cell in each] for _, each in pairs]
    if len(inner) > 1 or any(isinstance(cell, list | tuple) for each in cells for cell in each):
        return None
    keys, names = [*inner.pop()], [name for name, _ in pairs]
    counted = [[*map(str, range(len(each)))] == each for each in (keys, names)]
    if counted[1] and not counted[0] and not any(map(is_number, keys)):
        return ForeignTable(Pairs(zip(keys, map(list, zip(*cells, strict=True)), strict=True)))
    if counted[0] or any(map(is_usual_key, names)) or any(str in map(type, each) for each in cells):
        return ForeignTable(Pairs(zip(names, cells, strict=True)), _row_names(keys))
    return None


def _row_names(names: list[str]) -> list[str] | None:
    """None if they only count the rows, from 0 as pandas does or from 1 as R does."""
    counts = ([*map(str, range(first, first + len(names)))] for first in (0, 1))
    return None if names in counts else names


def from_csv(text: str) -> Any:
    """Values by name if there is one row, or a `name` and a `value` in each; otherwise a table.

    >>> [(name, float(cell.numbers)) for name, cell in from_csv('"r0";"total"\\n1,234;860')]
    [('r0', 1.234), ('total', 860.0)]
    """
    lines = [each for each in text.split("\n") if not each.startswith(("# ", "sep="))]
    header, rows, delimiter = _layout("\n".join(lines).strip("\n").split("\n"))
    cells = [[row[place].strip() for row in rows] for place in range(len(header))]
    names = _row_names(cells[0]) if not header[0] else None
    columns = {place: _column(each, delimiter) for place, each in enumerate(cells) if header[place]}
    places = {heading(header[place]): place for place in columns}
    if names and header[1:] in (["0"], ["x"]) and not any(each[:1].isdigit() for each in names):
        # A pandas Series, or a named vector from R.
        return _by_name(names, columns[1])
    if {"name", "value"} <= places.keys():
        names = cells[places["name"]]
        is_long = any(map(is_usual_key, places)) or len(places) > 2 + len(
            {"se", "note"} & {*places}
        )
        if not is_long or (len(set(names)) == len(names) and any("[" in each for each in names)):
            return _by_name(names, columns[places["value"]])
        return ForeignTable(Pairs((header[place], each) for place, each in columns.items()))
    if len(rows) == 1 and not (names and names[0][:1].isdigit()):
        return Pairs(_by_name([header[place]], each)[0] for place, each in columns.items())
    return ForeignTable(Pairs((header[place], each) for place, each in columns.items()), names)


def _by_name(names: list[str], column: Cells) -> Pairs:
    """A row of text, such as a note, stays text."""
    return Pairs(
        (
            name,
            Cells(text, None if _number(text) is None and math.isnan(number) else np.array(number)),
        )
        for name, text, number in zip(
            names,
            column.labels,
            [math.nan] * len(names) if column.numbers is None else column.numbers,
            strict=True,
        )
    )


def _layout(lines: list[str]) -> tuple[list[str], list[list[str]], str]:
    """The header and the rows. A program may print its progress above them."""
    for start, line in enumerate(lines[:_MOST_LINES_ABOVE]):
        delimiter = max(";\t,|", key=lambda each: len(next(csv.reader([line], delimiter=each))))
        first, *rows = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=True)
        header = [cell.strip() for cell in first]
        if len(header) == 1:
            # No delimiter shows, and a comma is then write.csv2's decimal mark.
            numbers = all(len(row) < 2 and _number("".join(row)) is not None for row in rows)
            if numbers and (rows or not start):
                return header, [row or [""] for row in rows], delimiter
            continue
        rows = [row for row in rows if row]
        if header and rows and all(len(row) == len(header) + 1 and row[-1] for row in rows):
            # R's write.table gives the row names no heading. Unquoted, this may be any misfit.
            header = ["", *header] if line.startswith('"') else header
        fits = all(len(row) >= len(header) and not any(row[len(header) :]) for row in rows)
        if header and fits and (rows or not start):
            return header, rows, delimiter
    raise ValueError("it is neither JSON nor a table with a header and rows of the same length")


def _number(cell: str) -> float | None:
    try:
        return float(cell.replace(",", ".")) if "_" not in cell else None
    except ValueError:
        return _WORDS.get(cell.strip().lower())


def _column(cells: list[str], delimiter: str) -> Cells:
    found = [*map(_number, cells)]
    # Among commas, a number with a comma of its own was formatted for people.
    if any("," in cell for cell in cells) and (delimiter == "," or None in found):
        found = _formatted(cells, found, delimiter)
    filled = [number for number in found if number is None or not math.isnan(number)]
    if filled and not any(number is not None for number in filled):
        return Cells(cells, None)
    labels = [
        cell if number is None or cell.isalpha() else repr(number).removesuffix(".0")
        for cell, number in zip(cells, found, strict=True)
    ]
    labels = [
        "" if n is not None and math.isnan(n) else text
        for text, n in zip(labels, found, strict=True)
    ]
    return Cells(labels, np.array(found, dtype=float))


def _formatted(cells: list[str], found: list[float | None], delimiter: str) -> list[float | None]:
    from calib.tables.numbers import readings

    options = [*map(readings, cells)]
    marks = {mark for each in options if len(each) == 1 for mark in each}
    doubtful = [
        cell for cell, each in zip(cells, options, strict=True) if len({*each.values()}) > 1
    ]
    if len(marks) != 1:
        if doubtful and delimiter == ",":
            raise ValueError(
                f"{doubtful[0]!r} is ambiguous. Write numbers unformatted, like 1234.5"
            )
        return found
    (mark,) = marks
    return [
        float(each[mark]) if mark in each else n for each, n in zip(options, found, strict=True)
    ]
