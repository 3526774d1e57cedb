"""Works out how large a Parquet file would be in memory, before it is read.

Parquet stores a repeated value once, so that a few kilobytes can stand for gigabytes.
"""

from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from calib import limits
from calib.tables.grid import Cells

_VALUE_BYTES = {"BOOLEAN": 1, "INT32": 4, "FLOAT": 4, "BYTE_ARRAY": 4, "INT96": 12}
"""The bytes of one value of each of Parquet's types that has not 8. For text it is the offset."""
_DELTA_ROWS = 64
"""Text that is stored as differences has no dictionary, and is measured in so many rows at once."""


def check_expansion(name: str, size: int) -> None:
    """Refuse a table that would take this many bytes."""
    limits.check(name, size, limits.TABLE_BYTES, "bytes after expansion")


def check_parquet(data: bytes, about: Any, name: str) -> None:
    """Refuse a Parquet file that would expand too far. `about` is its metadata."""
    limits.check_shape(name, about.num_rows, about.num_columns)
    groups = [about.row_group(place) for place in range(about.num_row_groups)]
    check_expansion(name, sum(group.total_byte_size for group in groups))
    size, texts = 0, {}
    for place in range(about.num_columns):
        column, chunks = about.schema.column(place), [group.column(place) for group in groups]
        width = column.length or _VALUE_BYTES.get(column.physical_type, 8)
        size += width * sum(chunk.num_values for chunk in chunks)
        if column.physical_type == "BYTE_ARRAY":
            texts[column.path] = any("DELTA" in str(chunk.encodings) for chunk in chunks)
    check_expansion(name, size)
    for cells in _unexpanded(data, texts):
        size += text_bytes(cells)
        check_expansion(name, size)


def _unexpanded(data: bytes, texts: dict[str, bool]) -> Iterator[Cells]:
    """Read columns of text in small parts. `texts` says of each if it is stored as differences."""
    import pyarrow.parquet

    coded = [path for path, is_delta in texts.items() if not is_delta]
    file = pyarrow.parquet.ParquetFile(
        pa.BufferReader(data), read_dictionary=coded, pre_buffer=False
    )
    for path, is_delta in texts.items():
        if is_delta:
            batches = file.iter_batches(_DELTA_ROWS, columns=[path], use_threads=False)
            yield from (cells for batch in batches for cells in batch.columns)
            continue
        for group in range(file.num_row_groups):
            table = file.read_row_group(group, [path], use_threads=False)
            yield from (cells for column in table.columns for cells in column.chunks)


def text_bytes(cells: Cells) -> int:
    """Count the bytes of text that an array holds, with each repeated value written out.

    >>> text_bytes(pa.DictionaryArray.from_arrays([0, 0, 1], ["north", "east"]))
    14
    """
    if pa.types.is_struct(cells.type):
        return sum(map(text_bytes, cells.flatten()))
    if pa.types.is_nested(cells.type):
        return text_bytes(cells.values)
    is_coded = pa.types.is_dictionary(cells.type)
    values = cells.dictionary if is_coded else cells
    if values.type not in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary()):
        return 0
    lengths = pc.binary_length(values)
    return int(pc.sum(lengths.take(cells.indices) if is_coded else lengths).as_py() or 0)
