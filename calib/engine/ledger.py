"""Every evaluation, in order, in Parquet parts. It is also the checkpoint."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from calib.engine.rows import Layout, Rows, Stored
from calib.engine.shelf import Shelf
from calib.errors import InputError
from calib.files import replacing
from calib.problem.problem import Problem
from calib.problem.search import Evaluations

# A small last part is rewritten as it grows, so that a run of days leaves few files.
_SMALL_CELLS = 100_000
_LARGE_CELLS = 2_000_000
# Finished evaluations that wait for an earlier one. Readers pass over names that begin with "_".
_AHEAD = "_ahead.parquet"


def _part_name(start: int) -> str:
    return f"part-{start:010d}.parquet"


def parts_in(folder: Path) -> list[Path]:
    return sorted(folder.glob("part-*.parquet"))


def shelved(folder: Path) -> Shelf:
    """A ledger's tables, which then outlast its folder."""
    return Shelf(_read(part) for part in parts_in(folder))


class Ledger:
    """Appends to a folder, or to a shelf when there is none."""

    def __init__(self, folder: Path | None, layout: Layout) -> None:
        self.folder, self.layout = folder, layout
        self.notices: list[str] = []
        self.stored = 0
        """How many evaluations were there on opening."""
        self.stored_extras: tuple[str, ...] = ()
        self.shelf = Shelf()
        self._tail: list[Rows] = []
        self._cells = 0
        self._unsaved = False
        self._saved_ahead: list[int] = []
        self._unread: list[Path] = []
        self._reading: Stored | None = None
        self._ahead: Stored | None = None
        if folder is not None:
            self._open(folder)

    @property
    def full(self) -> bool:
        return self._cells >= _LARGE_CELLS

    def append(self, rows: Rows) -> None:
        self._tail.append(rows)
        # Many short pieces cost memory and time beyond their cells.
        self._cells += rows.outputs.size + rows.points.size + 3 * len(rows) + 100
        self._unsaved = True

    def flush(self, ahead: Sequence[Rows] = ()) -> None:
        if self._unsaved and self._tail:
            self._write(_part_name(self._tail[0].start), self.layout.table(self._tail))
            self._unsaved = False
            if self._cells >= _SMALL_CELLS or self.folder is None:
                self._tail, self._cells = [], 0
        starts = [rows.start for rows in ahead]
        if self.folder is not None and ahead and starts != self._saved_ahead:
            self._write(_AHEAD, self.layout.table(ahead))
            self._saved_ahead = starts

    def finish(self) -> None:
        """Drop the waiting evaluations, now that each has its place."""
        if self.folder is not None:
            (self.folder / _AHEAD).unlink(missing_ok=True)

    def amend(self, change: Callable[[pa.Table], pa.Table], before: int | None = None) -> None:
        """Rewrite the parts so far, or those that start before an index."""
        self.flush()
        self._tail, self._cells = [], 0
        for name, table in self._parts(before):
            self._write(name, change(table))

    def add_extras(self, names: Sequence[str]) -> None:
        """Add columns, to earlier parts too: a reader takes its schema from the first."""
        if not names:
            return
        self.flush()
        self.layout.add_extras(names)

        def widen(table: pa.Table) -> pa.Table:
            for heading in self.layout.extras:
                if heading not in table.column_names:
                    place = table.column_names.index("distance")
                    table = table.add_column(place, heading, [np.full(len(table), np.nan)])
            return table

        self.amend(widen)

    def recall(self, start: int, stop: int) -> Iterator[tuple[Stored, slice]]:
        """The stored runs of consecutive evaluations in a range. Ranges must be asked in order."""
        while start < min(stop, self.stored):
            while self._reading is None or self._reading.index[-1] < start:
                self._reading = Stored(_read(self._unread.pop(0)), self.layout)
            first = int(self._reading.index[0])
            end = min(stop, first + len(self._reading.index))
            yield self._reading, slice(start - first, end - first)
            start = end
        if self._ahead is not None:
            low, high = np.searchsorted(self._ahead.index, [start, stop]).tolist()
            breaks = (low + 1 + np.flatnonzero(np.diff(self._ahead.index[low:high]) > 1)).tolist()
            for begin, end in zip([low, *breaks], [*breaks, high], strict=True):
                if begin < end:
                    yield self._ahead, slice(begin, end)

    def tables(self) -> Iterator[pa.Table]:
        return (table for _, table in self._parts())

    def scan(self, problem: Problem) -> Iterator[Evaluations]:
        """Every saved evaluation, one part at a time."""
        for _, table in self._parts():
            stored = Stored(table, self.layout)
            outputs = problem.expected(stored.outputs[:, : len(self.layout.targets)])
            distances = np.nan_to_num(stored.column("distance"), nan=np.inf)
            points = stored.points(slice(None), problem.space)
            yield Evaluations(stored.index, points, outputs, distances)

    def _parts(self, before: int | None = None) -> Iterator[tuple[str, pa.Table]]:
        names = [path.name for path in parts_in(self.folder)] if self.folder else list(self.shelf)
        for name in names:
            if before is None or name < _part_name(before):
                yield name, _read(self.folder / name) if self.folder else self.shelf[name]

    def _write(self, name: str, table: pa.Table) -> None:
        if self.folder is None:
            self.shelf[name] = table
            return
        with replacing(self.folder / name, durable=True) as scratch:
            pq.write_table(
                table,
                scratch,
                use_dictionary=["error"],
                write_statistics=False,
                store_schema=False,
                write_page_checksum=True,
            )

    def _open(self, folder: Path) -> None:
        parts = parts_in(folder)
        for part in parts:
            try:
                with pq.ParquetFile(part) as file:
                    count, schema = file.metadata.num_rows, file.schema_arrow
            except (pa.ArrowException, OSError):
                if part != parts[-1]:
                    raise _damaged(part) from None
                self._set_aside(part)
                break
            if part.name != _part_name(self.stored):
                raise InputError(
                    f"The ledger lacks {folder / _part_name(self.stored)}. Restore that file, or "
                    "move the later parts away to go on from there."
                )
            self.stored += count
            self.stored_extras = self.layout.read_extras(schema)
            self._unread.append(part)
        if (folder / _AHEAD).exists():
            try:
                self._ahead = Stored(_read(folder / _AHEAD), self.layout)
            except InputError:
                self._set_aside(folder / _AHEAD)

    def _set_aside(self, part: Path) -> None:
        kept = part.with_name(f"_damaged-{part.name}")
        part.replace(kept)
        self.notices.append(
            f"The last ledger part was truncated or damaged, and is kept as {kept}. The "
            f"{self.stored:,} evaluations before it are intact; its own are simulated again."
        )


def _read(part: Path) -> pa.Table:
    try:
        with pq.ParquetFile(part, page_checksum_verification=True) as file:
            return file.read(use_threads=False)
    except (pa.ArrowException, OSError):
        raise _damaged(part) from None


def _damaged(part: Path) -> InputError:
    return InputError(
        f"The ledger part {part} is damaged. Restore it, or move it and the later parts away to "
        "go on from there. Nothing was changed."
    )
