"""Reads and writes tables as people really save them, for all of calib.

Open `reading.py` first. Its `read_table` takes three steps:

1. It loads the cells into a `CellGrid` (`grid.py`), from text (`delimited.py`, `files.py`), a
   workbook (`workbook.py`), Parquet (`expansion.py`) or a DataFrame, within `calib.limits`.
2. It finds the header, the wanted columns and the rows of data (`headers.py`).
3. It converts each column to its kind (`numbers.py`, `dates.py`).

A cell that could mean two things is refused by its row and column, and never guessed. `layouts.py`
reads tables whose columns are not known beforehand, and `writing.py` writes CSV.
docs/reference/tables.md lists the accepted forms and the ambiguous ones.
"""

from calib.tables.files import find_table, has_table, read_text
from calib.tables.grid import cell_error
from calib.tables.reading import read_table
from calib.tables.writing import write_table

__all__ = ["cell_error", "find_table", "has_table", "read_table", "read_text", "write_table"]
