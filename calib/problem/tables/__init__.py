"""Tables as people really save them: one reader and one writer for all of calib.

docs/tables.md lists the accepted forms, the ambiguous ones and the size limits.
"""

from calib.problem.tables.files import find_table, has_table, read_text
from calib.problem.tables.grid import cell_error
from calib.problem.tables.reading import read_table
from calib.problem.tables.writing import write_table

__all__ = ["cell_error", "find_table", "has_table", "read_table", "read_text", "write_table"]
