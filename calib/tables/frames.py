"""Take the cells of a table from a DataFrame or a Parquet file."""

import numpy as np
import pandas as pd
import pyarrow as pa

from calib.errors import InputError
from calib.tables import limits
from calib.tables.grid import TEXT, Cells, Column, Grid, distinct, spell
from calib.tables.headers import tidy


def read_frame(frame: pd.DataFrame, name: str) -> Grid:
    """The cells of a frame, in which a named index counts as a column."""
    limits.check_shape(name, *frame.shape)
    series = [
        (label, frame.index.get_level_values(level))
        for level, label in enumerate(frame.index.names)
        if label is not None and label not in frame.columns
    ]
    columns = []
    for label, values in [*series, *frame.items()]:
        header = tidy(spell(label))
        try:
            if _needs_python(values):
                columns.append(Column.from_values(header, values.tolist()))
            else:
                columns.append(_column(header, pa.array(values, from_pandas=True)))
        except UnicodeError:
            raise InputError(
                f"{name}, column {header!r}: some text is not valid Unicode."
            ) from None
        except pa.ArrowException:
            columns.append(Column.from_values(header, values.tolist()))
    return Grid(name, columns, np.arange(len(frame)) + 1)


def _needs_python(values: pd.Series) -> bool:
    """Whether pyarrow would coerce a mix of types, or show a type's storage for its meaning."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return _needs_python(values.dtype.categories)
    if isinstance(values.dtype, pd.PeriodDtype | pd.IntervalDtype):
        return True
    return bool(values.dtype == object and pd.api.types.infer_dtype(values) != "string")


def read_parquet(data: bytes, name: str) -> Grid:
    """The cells of a Parquet file."""
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(data), pre_buffer=False)
        about = file.metadata
        limits.check_shape(name, about.num_rows, about.num_columns)
        size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        limits.check(name, size, limits.TABLE_BYTES, "bytes after expansion")
        table = file.read(use_threads=False)
        table.validate(full=True)
        columns = [
            _column(tidy(header), cells)
            for header, cells in zip(table.column_names, table.columns, strict=True)
            if not header.startswith("__index_level_")
        ]
    except (pa.ArrowException, OSError, UnicodeError, OverflowError) as error:
        raise InputError(f"{name} is a damaged Parquet file ({error}). Write it again.") from None
    return Grid(name, columns, np.arange(table.num_rows) + 1)


def _column(header: str, cells: Cells) -> Column:
    if isinstance(cells, pa.ChunkedArray):
        cells = cells.combine_chunks()
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    kind = cells.type
    if pa.types.is_integer(kind):
        return Column(header, cells)
    if pa.types.is_floating(kind):
        return Column(header, cells.cast(pa.float64()))
    if kind in (pa.string(), TEXT):
        return Column(header, cells.cast(TEXT).fill_null(""))
    if pa.types.is_temporal(kind) or pa.types.is_boolean(kind):
        values, codes = distinct(cells)
        return Column.from_values(header, values).take(codes)
    return Column.from_values(header, cells.to_pylist())
