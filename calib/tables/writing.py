"""Writes CSV that a spreadsheet opens without running any of its text as a formula."""

import os
import re
from collections.abc import Callable

import numpy as np
import pandas as pd

# Text that already begins with apostrophes gets one more, so that reading can always remove one.
_FORMULA = re.compile(r"['\s]*[=+\-@]")
_SIGNS = re.compile(r"[+-]+(?:/[+-]+)?")
# Semicolons and tabs are quoted too, since a spreadsheet in another locale splits at them.
_NEEDS_QUOTES = re.compile(r'[",;\t|\r\n]')
_BLOCK_CELLS = 500_000


def guard(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would take for a formula.

    >>> guard("=1+1"), guard("beta[0]")
    ("'=1+1", 'beta[0]')
    """
    return "'" + text if _FORMULA.match(text) else text


def guard_value(text: str) -> str:
    """Guard a value, unless it is only signs. Those make no formula, and may be a model's choices.

    >>> guard_value("+/-"), guard_value("-ve")
    ('+/-', "'-ve")
    """
    return text if _SIGNS.fullmatch(text) else guard(text)


def unguard(text: str) -> str:
    """Remove the apostrophe that `guard` added."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def write_table(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a frame, without its index, as UTF-8 CSV that `read_table` reads back exactly."""
    step = max(1, _BLOCK_CELLS // max(1, frame.shape[1]))
    with open(path, "w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        file.write(",".join(_cell(label, guard) for label in frame.columns) + "\n")
        for start in range(0, len(frame), step):
            columns = [_cells(values) for _, values in frame.iloc[start : start + step].items()]
            file.writelines((",".join(row) or '""') + "\n" for row in zip(*columns, strict=True))


def _cells(values: pd.Series) -> list[str]:
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "fiu" and not values.hasnans:
        return list(map(repr, values.tolist()))
    guarded = guard if values.name == "name" else guard_value
    return [_cell(value, guarded) for value in values.tolist()]


def _cell(value: object, guarded: Callable[[str], str]) -> str:
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else repr(float(value))
    if isinstance(value, int | np.integer):
        return str(value)
    if isinstance(value, pd.Timestamp):
        return str(value).removesuffix(" 00:00:00")
    text = guarded(str(value))
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
