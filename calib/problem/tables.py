"""`calib.tables`, under the name that release 1 documented."""

from calib.tables import cell_error, find_table, has_table, read_table, read_text, write_table

__all__ = ["cell_error", "find_table", "has_table", "read_table", "read_text", "write_table"]
