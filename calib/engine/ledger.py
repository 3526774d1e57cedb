"""Every evaluation, in order, in Parquet parts. It is also the checkpoint."""

import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from calib.arrays import Floats
from calib.engine.densities import Densities, cut_at, draws_in, table_of
from calib.engine.rows import Layout, Rows
from calib.engine.shelf import Shelf
from calib.errors import InputError
from calib.files import replacing
from calib.problem.problem import Problem
from calib.problem.proposal_record import ProposalRecord
from calib.problem.search import Evaluations

# A small last part is rewritten as it grows, so that a run of days leaves few files.
_SMALL_CELLS = 100_000
_LARGE_CELLS = 2_000_000
# Finished evaluations that wait for an earlier one. Readers pass over names that begin with "_".
_AHEAD = "_ahead.parquet"
# How they were drawn. It stands beside the folder, which then holds nothing but evaluations.
_DRAWS = "../sampling.parquet"


def _part_name(start: int) -> str:
    return f"part-{start:010d}.parquet"


def parts_in(folder: Path) -> list[Path]:
    return sorted(folder.glob("part-*.parquet"))


def tables_in(folder: Path) -> Iterator[pa.Table]:
    """The parts of a ledger, but for a last one that was cut short."""
    parts = parts_in(folder)
    return (_read(part) for part in parts if part != parts[-1] or _footer(part))


def drawn_in(folder: Path) -> list[ProposalRecord]:
    return draws_in(_read(file)) if (file := _within(folder, _DRAWS)).exists() else []


def _within(folder: Path, name: str) -> Path:
    return Path(os.path.normpath(folder / name))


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
        self._saved_ahead: list[tuple[int, int]] = []
        self._unread: list[Path] = []
        self._reading: Rows | None = None
        self.ahead: list[Rows] = []
        """Stored evaluations that finished before an earlier one, which was lost."""
        if folder is not None:
            self._open(folder)
        self.draws = Densities(self._optional(_DRAWS), self.stored)
        self.drawn = self.draws.saved
        """How the evaluations were drawn, as far as that is known."""

    @property
    def full(self) -> bool:
        return self._cells >= _LARGE_CELLS

    def append(self, rows: Rows) -> None:
        self._tail.append(rows)
        # Many short pieces cost memory and time beyond their cells.
        self._cells += rows.outputs.size + rows.points.size + 3 * len(rows) + 100
        self._unsaved = True

    def save(
        self, ahead: Sequence[Rows] = (), drawn: Sequence[ProposalRecord] | None = None
    ) -> None:
        """Write what was appended, what has finished `ahead` of its turn, and how it was drawn."""
        if drawn is not None and _extent(drawn) != _extent(self.drawn):
            self.drawn = list(drawn)
            if self.folder is not None:
                self._write(_DRAWS, table_of(drawn))
        self._flush()
        spans = [(rows.start, rows.stop) for rows in ahead]
        if self.folder is not None and ahead and spans != self._saved_ahead:
            self._write(_AHEAD, self.layout.table(ahead))
            self._saved_ahead = spans

    def finish(self, extras: Sequence[str] = (), ordered: Sequence[str] = ()) -> None:
        """Drop the waiting evaluations, now that each has its place, and put `extras` in order.

        Outputs that only some simulations have then stand alike for any number of workers.
        """
        if self.folder is not None:
            (self.folder / _AHEAD).unlink(missing_ok=True)
        if next(self._names(), None) is None:
            # A study that only reused runs still has a ledger to open.
            self._write(_part_name(0), self.layout.table([self.layout.no_rows()]))
        if ordered != extras:
            headings = dict(zip(extras, self.layout.extras, strict=True))
            moved = dict(zip(headings.values(), map(headings.get, ordered), strict=True))
            self.amend(lambda table: table.select([moved.get(h, h) for h in table.column_names]))

    def close_gaps(self) -> int:
        """Renumber the evaluations that waited for a lost one, and give the ledger's length."""
        count = in_order = self.stored
        for rows in self.ahead:
            self.append(rows.moved_to(count))
            # Those behind a gap were chosen by their speed, and are no fair sample.
            in_order, count = rows.stop if rows.start == in_order else in_order, count + len(rows)
        self.save(drawn=cut_at(self.drawn, in_order))
        self.finish()
        return count

    def rescore(self, distances: Floats) -> None:
        """Give the first evaluations their distances."""

        def change(table: pa.Table) -> pa.Table:
            index, held = table["evaluation"].to_numpy(), table["distance"].to_numpy().copy()
            held[index < len(distances)] = distances[index[index < len(distances)]]
            held[np.isinf(held)] = np.nan
            return table.set_column(table.column_names.index("distance"), "distance", [held])

        self.amend(change, len(distances))

    def amend(self, change: Callable[[pa.Table], pa.Table], before: int | None = None) -> None:
        """Rewrite the parts so far, or those that start before an index."""
        self._flush()
        self._tail, self._cells = [], 0
        for name, table in self._parts(before):
            self._write(name, change(table))

    def add_extras(self, names: Sequence[str]) -> None:
        """Add columns, to earlier parts too: a reader takes its schema from the first."""
        if not names:
            return
        self._flush()
        self.layout.add_extras(names)

        def widen(table: pa.Table) -> pa.Table:
            for heading in self.layout.extras:
                if heading not in table.column_names:
                    place = table.column_names.index("distance")
                    table = table.add_column(place, heading, [np.full(len(table), np.nan)])
            return table

        self.amend(widen)

    def recall(self, start: int, stop: int) -> Rows:
        """Stored evaluations from `start`, as many as one part holds. Ask for them in order."""
        while self._reading is None or self._reading.stop <= start:
            (self._reading,) = self.layout.rows(_read(self._unread.pop(0)))
        return self._reading.between(start, stop)

    def tables(self) -> Iterator[pa.Table]:
        return (table for _, table in self._parts())

    def rows(self, before: int | None = None) -> Iterator[Rows]:
        """Every saved evaluation, or those before an index, one part at a time."""
        for _, table in self._parts(before):
            for rows in self.layout.rows(table):
                yield rows if before is None else rows.between(0, before)

    def scan(self, problem: Problem) -> Iterator[Evaluations]:
        return (rows.evaluations(problem) for rows in self.rows())

    def _flush(self) -> None:
        if self._unsaved and self._tail:
            self._write(_part_name(self._tail[0].start), self.layout.table(self._tail))
            self._unsaved = False
            if self._cells >= _SMALL_CELLS or self.folder is None:
                self._tail, self._cells = [], 0

    def _names(self) -> Iterator[str]:
        return iter([path.name for path in parts_in(self.folder)] if self.folder else [*self.shelf])

    def _parts(self, before: int | None = None) -> Iterator[tuple[str, pa.Table]]:
        for name in self._names():
            if before is None or name < _part_name(before):
                yield name, _read(self.folder / name) if self.folder else self.shelf[name]

    def _write(self, name: str, table: pa.Table) -> None:
        if self.folder is None:
            self.shelf[name] = table
            return
        with replacing(_within(self.folder, name), durable=True) as scratch:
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
            if (footer := _footer(part)) is None:
                if part != parts[-1]:
                    raise _damaged(part)
                self._set_aside(part)
                break
            _require_start(part, self.stored)
            count, schema = footer
            self.stored += count
            self.stored_extras = self.layout.read_extras(schema)
            self._unread.append(part)
        if (table := self._optional(_AHEAD)) is not None:
            if not self.stored:
                self.stored_extras = self.layout.read_extras(table.schema)
            waiting = (rows for rows in self.layout.rows(table) if rows.stop > self.stored)
            self.ahead = [rows.between(self.stored, rows.stop) for rows in waiting]

    def _optional(self, name: str) -> pa.Table | None:
        if self.folder is None or not (file := _within(self.folder, name)).exists():
            return None
        try:
            return _read(file)
        except InputError:
            file.replace(file.with_name(f"_damaged-{file.name}"))
            self.notices.append(f"{file} was damaged, and is set aside.")
            return None

    def _set_aside(self, part: Path) -> None:
        kept = part.with_name(f"_damaged-{part.name}")
        part.replace(kept)
        self.notices.append(
            f"The last ledger part was truncated or damaged, and is kept as {kept}. The "
            f"{self.stored:,} evaluations before it are intact; its own are simulated again."
        )


def _extent(drawn: Sequence[ProposalRecord]) -> list[tuple[int, int]]:
    return [(each.first, each.count) for each in drawn]


def verify(folder: Path) -> None:
    """Refuse a ledger that could not be replayed. A last part that is cut short can be."""
    count, parts = 0, parts_in(folder)
    for part in parts:
        if _footer(part) is None and part == parts[-1]:
            return
        _require_start(part, count)
        count += len(_read(part))


def _footer(part: Path) -> tuple[int, pa.Schema] | None:
    try:
        with pq.ParquetFile(part) as file:
            return file.metadata.num_rows, file.schema_arrow
    except (pa.ArrowException, OSError):
        return None


def _require_start(part: Path, index: int) -> None:
    if part.name != _part_name(index):
        raise InputError(
            f"The ledger lacks {part.with_name(_part_name(index))}. Restore that file, or move the "
            "later parts away to go on from there."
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
