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
"""The most lines of progress that a program may print above its table."""
_NUMBER_WORDS = {"": math.nan, "na": math.nan, "<na>": math.nan, "null": math.nan, "none": math.nan}
_NUMBER_WORDS |= {"n/a": math.nan, ".": math.nan, "missing": math.nan, "true": 1.0, "false": 0.0}
_JSONLITE_WORDS = {"NA": math.nan, "NaN": math.nan, "Inf": math.inf, "-Inf": -math.inf}


def from_json(text: str) -> Any:
    """Read JSON. An object becomes `Pairs`, or a table if it has one of pandas' layouts.

    >>> from_json('{"cases": [1, "NA", 3]}')
    [('cases', [1, nan, 3])]
    """
    return _interpret_json(json.loads(text, object_pairs_hook=Pairs))


def _interpret_json(value: Any) -> Any:
    """Find the tables within parsed JSON, and the words that R's jsonlite writes for numbers."""
    if isinstance(value, Pairs):
        pairs = Pairs((key, _interpret_json(each)) for key, each in value)
        return _as_table(pairs) or pairs
    if not isinstance(value, list):
        return _JSONLITE_WORDS.get(value, value) if isinstance(value, str) else value
    if not any(isinstance(each, Pairs) for each in value):
        words = {each for each in value if isinstance(each, str)}
        is_text = not words <= _JSONLITE_WORDS.keys()
        return value if is_text else [*map(_interpret_json, value)]
    # jsonlite writes a data frame as a list of rows. One row holds plain values.
    if len(value) == 1 and "value" not in (heading(key) for key, _ in value[0]):
        return _interpret_json(value[0])
    return value


def _as_table(pairs: Pairs) -> ForeignTable | None:
    """Recognise a DataFrame that pandas wrote in its layout "split", "index" or "columns"."""
    named = dict(pairs)
    if named.keys() - {"index"} == {"columns", "data"} and isinstance(named["data"], list):
        columns = Pairs(zip(named["columns"], _transposed(named["data"]), strict=False))
        return ForeignTable(columns, _row_names([*map(str, named.get("index", ()))]))

    # The other two layouts are objects of objects, which all have the same keys and hold scalars.
    if not pairs or not all(isinstance(each, Pairs) for _, each in pairs):
        return None
    key_sets = {tuple(key for key, _ in each) for _, each in pairs}
    cells = [[cell for _, cell in each] for _, each in pairs]
    if len(key_sets) > 1 or any(isinstance(cell, list | tuple) for each in cells for cell in each):
        return None
    inner, outer = [*key_sets.pop()], [name for name, _ in pairs]
    if _counts_from(0, outer) and not _counts_from(0, inner) and not any(map(is_number, inner)):
        return ForeignTable(Pairs(zip(inner, _transposed(cells), strict=True)))
    has_text = any(str in map(type, each) for each in cells)
    if _counts_from(0, inner) or any(map(is_usual_key, outer)) or has_text:
        return ForeignTable(Pairs(zip(outer, cells, strict=True)), _row_names(inner))
    return None


def _transposed(rows: list[list[Any]]) -> list[list[Any]]:
    return [list(column) for column in zip(*rows, strict=True)]


def _counts_from(first: int, names: list[str]) -> bool:
    return names == [str(number) for number in range(first, first + len(names))]


def _row_names(names: list[str]) -> list[str] | None:
    """Drop names that only count the rows, from 0 as pandas does or from 1 as R does."""
    return None if _counts_from(0, names) or _counts_from(1, names) else names


def from_csv(text: str) -> Any:
    """Read CSV: as values by name if it has one row, or just names and values; else as a table.

    >>> [(name, float(cell.numbers)) for name, cell in from_csv('"r0";"total"\\n1,234;860')]
    [('r0', 1.234), ('total', 860.0)]
    """
    lines = [each for each in text.split("\n") if not each.startswith(("# ", "sep="))]
    header, rows, delimiter = _find_table("\n".join(lines).strip("\n").split("\n"))
    cells = [[row[place].strip() for row in rows] for place in range(len(header))]
    names = _row_names(cells[0]) if not header[0] else None
    columns = {place: _column(each, delimiter) for place, each in enumerate(cells) if header[place]}
    places = {heading(header[place]): place for place in columns}
    if names and header[1:] in (["0"], ["x"]) and not any(each[:1].isdigit() for each in names):
        # A pandas Series, or a named vector from R.
        return _by_name(names, columns[1])
    if {"name", "value"} <= places.keys():
        names = cells[places["name"]]
        has_more = bool(places.keys() - {"name", "value", "se", "note"})
        is_long = has_more or any(map(is_usual_key, places))
        if not is_long or (len(set(names)) == len(names) and any("[" in each for each in names)):
            return _by_name(names, columns[places["value"]])
        return ForeignTable(Pairs((header[place], each) for place, each in columns.items()))
    if len(rows) == 1 and not (names and names[0][:1].isdigit()):
        return Pairs(_by_name([header[place]], each)[0] for place, each in columns.items())
    return ForeignTable(Pairs((header[place], each) for place, each in columns.items()), names)


def _by_name(names: list[str], column: Cells) -> Pairs:
    """Pair each name with its cell. A cell of text, such as a note, stays text."""
    numbers = [math.nan] * len(names) if column.numbers is None else column.numbers
    pairs = Pairs()
    for name, text, number in zip(names, column.labels, numbers, strict=True):
        is_text = _number(text) is None and math.isnan(number)
        pairs.append((name, Cells(text, None if is_text else np.array(number))))
    return pairs


def _find_table(lines: list[str]) -> tuple[list[str], list[list[str]], str]:
    """Find the header, the rows and the delimiter, below any progress that the program printed."""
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
            # R's write.table gives the row names no heading. It quotes the header, and without the
            # quotes this may be any malformed table.
            header = ["", *header] if line.startswith('"') else header
        fits = all(len(row) >= len(header) and not any(row[len(header) :]) for row in rows)
        if header and fits and (rows or not start):
            return header, rows, delimiter
    raise ValueError("it is neither JSON nor a table with a header and rows of the same length")


def _number(cell: str) -> float | None:
    """Read a cell as a number, with a decimal point or comma, or give None for text."""
    try:
        return float(cell.replace(",", ".")) if "_" not in cell else None
    except ValueError:
        return _NUMBER_WORDS.get(cell.strip().lower())


def _column(cells: list[str], delimiter: str) -> Cells:
    """Read a column both as labels, in case it is a key, and as numbers."""
    found = [*map(_number, cells)]
    # Among commas, a number with a comma of its own was formatted for people.
    if any("," in cell for cell in cells) and (delimiter == "," or None in found):
        found = _read_formatted(cells, found, delimiter)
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


def _read_formatted(
    cells: list[str], found: list[float | None], delimiter: str
) -> list[float | None]:
    """Read numbers with thousands separators, if the column shows which mark is the decimal one."""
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
