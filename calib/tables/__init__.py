"""Tables as people really save them: one reader and one writer for all of calib.

docs/reference/tables.md lists the accepted forms, the ambiguous ones and the size limits.
"""

from calib.tables.files import find_table, has_table, read_text
from calib.tables.grid import cell_error
from calib.tables.reading import read_table
from calib.tables.writing import write_table

__all__ = ["cell_error", "find_table", "has_table", "read_table", "read_text", "write_table"]
