"""The limits on the size of an input, which stop a wrong file before it fills the memory."""

from calib.errors import InputError

TABLE_BYTES = 1_000_000_000  # also after gzip or Parquet is expanded
TEXT_BYTES = 100_000_000
WORKBOOK_BYTES = 200_000_000  # after expansion
WORKBOOK_CELLS = 5_000_000
ROWS = 20_000_000
COLUMNS = 16_384  # a spreadsheet's own limit
CELLS = 200_000_000
TITLE_ROWS = 100
"""The most rows that may stand above a header."""


def check(name: object, found: int, most: int, unit: str, fix: str = "") -> None:
    """Refuse an input that has more than `most` of something."""
    if found > most:
        fix = fix or "Check that it is the right file, and keep only what the study needs."
        raise InputError(f"{name} is too large: the limit is {most:,} {unit}. {fix}")


def check_shape(name: object, rows: int, columns: int) -> None:
    """Refuse a table with too many rows, columns or cells."""
    check(name, rows, ROWS, "rows")
    check(name, columns, COLUMNS, "columns")
    check(name, rows * columns, CELLS, "cells")
