"""Splits CSV and TSV text into cells.

pyarrow's parser splits a large file that is well formed. Any other goes through Python's `csv`,
which is slower but lets an error name the faulty row.
"""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from calib import limits
from calib.errors import InputError
from calib.tables.files import decode
from calib.tables.grid import SPACES, TEXT, CellGrid, Cells, Column, shown
from calib.tables.headers import (
    NOTE,
    SEARCHED_ROWS,
    ColumnRequest,
    find_header,
    refuse_data_above,
    refuse_late_header,
    tidy,
    width,
)

_DELIMITERS = ",;\t|"
_DECLARED = re.compile(r'"?sep=([,;\t|:~^ ])"?[,;\t ]*', re.IGNORECASE)
"""This matches Excel's first line that declares the delimiter, such as `sep=;`."""
_HEAD_BYTES = 4_000_000
"""The header is looked for within this many bytes."""
_LARGE_BYTES = 100_000  # below this, pyarrow's parser saves nothing
_BLOCK_CELLS = 20_000
"""Rows are converted to arrays in blocks of about this many cells, which bounds the memory."""
_SPLIT_NUMBER = re.compile(r"(?:^|,) *[+-]?\d+,\d")
_SPLIT_THOUSANDS = re.compile(r"(?:^|,) *[+-]?\d{1,3},\d{3}(?:[.,]|$)")


def read_delimited(data: bytes, name: str, request: ColumnRequest) -> CellGrid:
    """Load a text file's cells, after finding its encoding, its delimiter and its header row."""
    if not data.isascii() or b"\0" in data[:4096]:
        data = decode(data, name).encode()
    if re.search(rb"[\x01-\x08]|\0{64}", data[:4096]):
        raise InputError(f"{name} is not a text file. Save the table as CSV or xlsx.")
    delimiter, head, ends, position = _layout(data, name, request)
    header = [tidy(cell) for cell in head[position]]
    limits.check(name, len(header), limits.COLUMNS, "columns")
    start = ends[position]
    if len(data) > min(limits.ROWS, limits.CELLS):
        rows = max(data.count(end, start) for end in b"\n\r") + (data[-1] not in b"\n\r")
        limits.check(name, rows, limits.ROWS, "rows")
        limits.check(name, data.count(delimiter.encode(), start) + rows, limits.CELLS, "cells")
    first_row = position + 2
    if not request.names_in(header) >= set(request.required):
        # The missing column is the fault to report, not what follows from it in the rows.
        return CellGrid(name, [Column(each, pa.array([], TEXT)) for each in header], np.arange(0))
    refuse_data_above(name, head, position)
    cells = _split_regular(data, start, delimiter, header) if len(data) > _LARGE_BYTES else None
    if cells is None:
        cells = _split_any(data[start:], delimiter, header, name, first_row, request)
    columns = [Column(*each) for each in zip(header, cells, strict=False)]
    return CellGrid(name, columns, np.arange(len(cells[0])) + first_row, delimiter)


def _layout(
    data: bytes, name: str, request: ColumnRequest
) -> tuple[str, list[list[str]], list[int], int]:
    """Return the delimiter, the first rows, the byte at which each ends, and the header's position.

    Each delimiter is tried, and the one that gives the best header wins.
    """
    lines = []
    for line in io.TextIOWrapper(io.BytesIO(data[:_HEAD_BYTES]), "latin-1", newline=""):
        lines.append(line.encode("latin-1"))
        if len(lines) > SEARCHED_ROWS:
            break
    ends = np.cumsum([len(line) for line in lines]).tolist()
    text = [line.decode(errors="replace") for line in lines]
    if text and (declared := _DECLARED.fullmatch(text[0].rstrip("\r\n"))):
        delimiters, text[0] = declared[1], "\n"
    else:
        top = text[: 2 * limits.TITLE_ROWS + 1]
        delimiters = "".join(d for d in _DELIMITERS if any(d in line for line in top)) or ","

    candidates = []
    for delimiter in delimiters:
        reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
        rows, row_ends = [], []
        try:
            for row in islice(reader, limits.TITLE_ROWS + 2):
                rows.append(row)
                row_ends.append(ends[reader.line_num - 1])
        except csv.Error as error:
            if len(delimiters) == 1 and not rows:
                raise _malformed(name, 1, error) from None
        if header := find_header(rows[: limits.TITLE_ROWS + 1], request):
            # With no name to go by, the right delimiter gives the header's width to most rows.
            alike = sum(len(row) == len(rows[header.position]) > 1 for row in rows)
            merit = (header.complete, header.matches, alike * (not header.matches), header.width)
            candidates.append((merit, (delimiter, rows, row_ends, header.position)))
    if not any(complete and count > 1 for (complete, *_, count), _ in candidates):
        for delimiter in _DELIMITERS:
            with suppress(csv.Error):
                refuse_late_header(name, csv.reader(text, delimiter=delimiter), request)
    if not candidates:
        raise InputError(f"{name} is empty. It needs a header row and data below it.")
    return max(candidates, key=lambda candidate: candidate[0])[1]


def _split_regular(
    data: bytes, start: int, delimiter: str, header: Sequence[str]
) -> list[Cells] | None:
    """Split a well-formed file quickly into columns, or return None if it needs a closer look."""
    import pyarrow.csv

    # The bytes are copied to pyarrow's own memory, which its threads can release without the GIL.
    body = pa.allocate_buffer(len(data) - start)
    memoryview(body).cast("B")[:] = memoryview(data)[start:]
    quoted = data.find(b'"', start) >= 0
    if quoted:
        # pyarrow would let a stray quote swallow rows.
        stop = rf"\x{ord(delimiter):02x}\r\n"
        cell = rf'(?:"(?:[^"]|"")*"|[^"{stop}]*)'
        offsets = pa.array([0, body.size], pa.int64()).buffers()[1]
        whole = pa.Array.from_buffers(pa.large_binary(), 1, [None, offsets, body])
        if not pc.match_substring_regex(whole, rf"\A{cell}(?:[{stop}]{cell})*\z")[0].as_py():
            return None
    names = [str(position) for position in range(len(header))]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 24),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=quoted, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, TEXT), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    chunked = table.columns[::-1]
    del table, body
    cells = [chunked.pop().combine_chunks() for _ in names]
    if any(
        (pc.max(pc.binary_length(each)).as_py() or 0) > limits.CELL_CHARACTERS for each in cells
    ):
        return None
    unnamed = [i for i in range(1, len(header)) if not header[i]]
    return cells if all(Column("", cells[i]).empty.all() for i in unnamed) else None


def _split_any(
    body: bytes,
    delimiter: str,
    header: Sequence[str],
    name: str,
    first_row: int,
    request: ColumnRequest,
) -> list[Cells]:
    """Split any file into its named columns, or refuse the first row that does not fit."""
    rows = _RowChecker(name, delimiter, header, request)
    blocks: list[list[Cells]] = [[pa.array([], TEXT)] for _ in range(rows.named)]
    fitted = (rows.fit(*each) for each in _records(body, delimiter, name, first_row))
    count = 0
    while block := list(islice(fitted, max(100, _BLOCK_CELLS // rows.named))):
        count += len(block)
        limits.check_shape(name, count, rows.named)
        for parts, cells in zip(blocks, zip(*block, strict=False), strict=False):
            parts.append(pa.array(cells, TEXT))
    rows.finish()
    return [pa.concat_arrays(parts) for parts in blocks]


def _records(
    body: bytes, delimiter: str, name: str, number: int
) -> Iterator[tuple[int, list[str]]]:
    """Yield each row's cells with its number in the file, which starts at `number`."""
    if b'" ' in body:
        # The strict parser, which alone notices an unclosed quote, refuses spaces after a quote.
        stop = re.escape(delimiter.encode()) + rb"\r\n"
        padded = rb'(?<![^%s])( *"(?:[^"]|"")*+") *(?![^%s])' % (stop, stop)
        body = re.sub(padded, rb"\1", body)
    lines = io.TextIOWrapper(io.BytesIO(body), "utf-8", newline="")
    try:
        for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True):
            yield number, row
            number += 1
    except csv.Error as error:
        raise _malformed(name, number, error) from None


def _malformed(name: str, row: int, error: csv.Error) -> InputError:
    if "limit" in str(error):
        return InputError(
            f"{name}, row {row}: a cell is longer than the limit of {limits.CELL_CHARACTERS:,} "
            "characters. Shorten it, or look for a quotation mark that is never closed."
        )
    return InputError(
        f'{name}, row {row}: a cell opens with a quotation mark (") and does not end with one. '
        'Close it or remove it; inside quotes, write the mark twice ("").'
    )


class _RowChecker:
    """Checks that each row's cells line up with the header.

    The main danger is an unquoted 1,234, which a comma splits into two cells.
    """

    def __init__(
        self, name: str, delimiter: str, header: Sequence[str], request: ColumnRequest
    ) -> None:
        self.name, self.delimiter, self.header = name, delimiter, header
        self.named = width(header)
        # The first column may have no name: R and pandas put row labels there.
        first = next(i for i, each in enumerate(header) if each)
        self.unnamed = [i for i in range(first, self.named) if not header[i]]
        # A number split at its comma passes for a trailing comma if the last column may be empty.
        last = request.names_in([header[self.named - 1]])
        self.may_hide_split = delimiter == "," and not any(map(request.must_be_filled, last))
        self.suspects: dict[int, tuple[int, list[str]]] = {}  # the first of each length
        self.shortest = limits.CELLS
        self.all_look_split = True

    def fit(self, number: int, row: list[str]) -> list[str]:
        """Return the row with at least one cell for each named column, or refuse it."""
        length = len(row)
        if length != self.named or self.unnamed:
            filled = width(row)
            if filled == 0 or (filled == 1 and NOTE.match(row[0].strip(SPACES))):
                return [""] * self.named
            if length < self.named:
                raise InputError(
                    f"{self.name}, row {number}, column {self.header[length]!r}: the row ends "
                    f"early, with {length} of {self.named} cells: {self._shown(row)}. Give it "
                    "a cell for every column, even if empty, or delete it if it is a note."
                )
            if filled > self.named or any(row[i].strip(SPACES) for i in self.unnamed):
                raise self._too_long(number, row)
        if self.may_hide_split:
            self.shortest = min(self.shortest, length)
            if length > len(self.header):
                line = ",".join(row)
                self.all_look_split &= bool(_SPLIT_THOUSANDS.search(line))
                if length not in self.suspects and _SPLIT_NUMBER.search(line):
                    self.suspects[length] = number, row
        return row

    def finish(self) -> None:
        """Refuse a trailing comma that may be the trace of a split number."""
        for length, (number, row) in self.suspects.items():
            if length > self.shortest or self.all_look_split:
                raise self._too_long(number, row)

    def _shown(self, row: Sequence[str]) -> str:
        return shown(self.delimiter.join(row))

    def _too_long(self, number: int, row: Sequence[str]) -> InputError:
        where = f"{self.name}, row {number}"
        for pattern in (_SPLIT_THOUSANDS, _SPLIT_NUMBER) if self.delimiter == "," else ():
            for i in range(min(self.named, len(row) - 1)):
                if pattern.match(pair := f"{row[i]},{row[i + 1]}"):
                    return InputError(
                        f"{where}, column {self.header[i]!r}: the row has more cells than the "
                        f"header has names, perhaps because {shown(pair)} is one number that its "
                        "comma splits. Write numbers like 1234.5, or remove the extra cell."
                    )
        return InputError(
            f"{where}: the row has more cells than the header has names: {self._shown(row)}. Name "
            f"every column, and put quotes around any cell that holds {self.delimiter!r}."
        )
