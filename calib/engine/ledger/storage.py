"""Stores every evaluation, in order, in Parquet parts that are each written atomically.

The ledger is also the checkpoint: a resumed strategy asks for the same evaluations again, and
`Ledger.recall` answers. Two more files go with the parts. One holds the evaluations that finished
before an earlier one did. The other holds the *proposal records*, which say from what density each
run was drawn, so that a later study can weigh it.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from calib.arrays import Floats
from calib.engine.ledger.rows import LedgerColumns, LedgerRows
from calib.engine.ledger.temporary import TemporaryLedger
from calib.errors import InputError
from calib.files import replacing
from calib.problem.problem import Problem
from calib.problem.proposal_record import ProposalRecord
from calib.problem.search import Evaluations

_SMALL_CELLS = 100_000
"""A last part with fewer values is rewritten as it grows, so that a long run leaves few files."""
_LARGE_CELLS = 2_000_000
"""This many unsaved values are written at once, without waiting for the next save."""
_AHEAD = "_ahead.parquet"
"""The evaluations that wait for an earlier one. Parquet readers skip names that begin with "_"."""
_PROPOSALS = "../sampling.parquet"
"""The proposal records. They stand beside the folder, so that it can be read as one table."""
_PROPOSAL_ARRAYS = ("shares", "means", "roots", "log_corrections")
_PROPOSAL_NUMBERS = {
    "freedom": pa.float64(),
    "per_run": pa.float64(),
    "first": pa.int64(),
    "count": pa.int64(),
}


def part_name(start: int) -> str:
    """Name the file of the part that begins with this evaluation."""
    return f"part-{start:010d}.parquet"


def parts_in(folder: Path) -> list[Path]:
    """List the files of a ledger's parts, in order."""
    return sorted(folder.glob("part-*.parquet"))


def tables_in(folder: Path) -> Iterator[pa.Table]:
    """Read the parts of a ledger, leaving out a last one that was cut short."""
    parts = parts_in(folder)
    return (_read(part) for part in parts if part != parts[-1] or _footer(part))


def proposals_in(folder: Path) -> list[ProposalRecord]:
    """Read the proposal records of the ledger in this folder."""
    return (
        _proposals_from_table(_read(file)) if (file := _within(folder, _PROPOSALS)).exists() else []
    )


def _within(folder: Path, name: str) -> Path:
    return Path(os.path.normpath(folder / name))


class Ledger:
    """The evaluations of one stage, in a folder or, if there is none, in a `TemporaryLedger`."""

    def __init__(self, folder: Path | None, columns: LedgerColumns) -> None:
        self.folder, self.columns = folder, columns
        self.notices: list[str] = []
        self.stored = 0
        """How many evaluations were there on opening."""
        self.stored_auxiliary: tuple[str, ...] = ()
        self.temporary = TemporaryLedger()
        self._tail: list[LedgerRows] = []
        """The evaluations of the last part, which is still growing."""
        self._cells = 0
        self._unsaved = False
        self._saved_ahead: list[tuple[int, int]] = []
        self._unread: list[Path] = []
        self._reading: LedgerRows | None = None
        self.ahead: list[LedgerRows] = []
        """Stored evaluations that finished before an earlier one, which was lost."""
        if folder is not None:
            self._open(folder)
        self.proposal_log = ProposalLog(self._optional(_PROPOSALS), self.stored)
        self.proposals = self.proposal_log.saved
        """How the evaluations were drawn, as far as that is known."""

    @property
    def full(self) -> bool:
        """Whether so much has been appended that it should be saved at once."""
        return self._cells >= _LARGE_CELLS

    def append(self, rows: LedgerRows) -> None:
        """Add the next evaluations. They stay in memory until `save`."""
        self._tail.append(rows)
        # Many short pieces cost memory and time beyond their cells.
        self._cells += rows.outputs.size + rows.points.size + 3 * len(rows) + 100
        self._unsaved = True

    def save(
        self, ahead: Sequence[LedgerRows] = (), proposals: Sequence[ProposalRecord] | None = None
    ) -> None:
        """Write what was appended, what finished `ahead` of its turn, and the proposal records."""
        if proposals is not None and _extent(proposals) != _extent(self.proposals):
            self.proposals = list(proposals)
            if self.folder is not None:
                self._write(_PROPOSALS, _proposals_to_table(proposals))
        self._flush()
        spans = [(rows.start, rows.stop) for rows in ahead]
        if self.folder is not None and ahead and spans != self._saved_ahead:
            self._write(_AHEAD, self.columns.table(ahead))
            self._saved_ahead = spans

    def finish(self, auxiliary: Sequence[str] = (), ordered: Sequence[str] = ()) -> None:
        """Drop the file of waiting evaluations, and sort the `auxiliary` columns as `ordered`.

        Outputs that only some simulations have then stand in the same order for any number of
        workers.
        """
        if self.folder is not None:
            (self.folder / _AHEAD).unlink(missing_ok=True)
        if next(self._names(), None) is None:
            # A study that only reused runs still has a ledger to open.
            self._write(part_name(0), self.columns.table([self.columns.no_rows()]))
        if ordered != auxiliary:
            headings = dict(zip(auxiliary, self.columns.auxiliary, strict=True))
            moved = dict(zip(headings.values(), map(headings.get, ordered), strict=True))
            self.amend(lambda table: table.select([moved.get(h, h) for h in table.column_names]))

    def close_gaps(self) -> int:
        """Renumber the evaluations that waited for a lost one, and give the ledger's length."""
        count = in_order = self.stored
        for rows in self.ahead:
            self.append(rows.moved_to(count))
            count += len(rows)
            if rows.start == in_order:
                in_order = rows.stop
        # Runs behind a gap were selected by their speed, so they are no sample of their proposal.
        self.save(proposals=proposals_before(self.proposals, in_order))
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

    def add_auxiliary(self, names: Sequence[str]) -> None:
        """Add columns, to earlier parts too: a reader takes its schema from the first."""
        if not names:
            return
        self._flush()
        self.columns.add_auxiliary(names)

        def widen(table: pa.Table) -> pa.Table:
            for heading in self.columns.auxiliary:
                if heading not in table.column_names:
                    place = table.column_names.index("distance")
                    table = table.add_column(place, heading, [np.full(len(table), np.nan)])
            return table

        self.amend(widen)

    def recall(self, start: int, stop: int) -> LedgerRows:
        """Read stored evaluations from `start`, to `stop` or the part's end. Ask in order."""
        while self._reading is None or self._reading.stop <= start:
            (self._reading,) = self.columns.rows(_read(self._unread.pop(0)))
        return self._reading.between(start, stop)

    def tables(self) -> Iterator[pa.Table]:
        """Yield each saved part as a table."""
        return (table for _, table in self._parts())

    def rows(self, before: int | None = None) -> Iterator[LedgerRows]:
        """Yield every saved evaluation, or those before an index, one part at a time."""
        for _, table in self._parts(before):
            for rows in self.columns.rows(table):
                yield rows if before is None else rows.between(0, before)

    def scan(self, problem: Problem) -> Iterator[Evaluations]:
        """Yield every saved evaluation as a strategy sees it, one part at a time."""
        return (rows.evaluations(problem) for rows in self.rows())

    def _flush(self) -> None:
        if self._unsaved and self._tail:
            self._write(part_name(self._tail[0].start), self.columns.table(self._tail))
            self._unsaved = False
            if self._cells >= _SMALL_CELLS or self.folder is None:
                self._tail, self._cells = [], 0

    def _names(self) -> Iterator[str]:
        return iter(
            [path.name for path in parts_in(self.folder)] if self.folder else [*self.temporary]
        )

    def _parts(self, before: int | None = None) -> Iterator[tuple[str, pa.Table]]:
        for name in self._names():
            if before is None or name < part_name(before):
                yield name, _read(self.folder / name) if self.folder else self.temporary[name]

    def _write(self, name: str, table: pa.Table) -> None:
        if self.folder is None:
            self.temporary[name] = table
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
        """Count the stored evaluations from the parts' footers, and read those that wait."""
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
            self.stored_auxiliary = self.columns.read_auxiliary(schema)
            self._unread.append(part)
        if (table := self._optional(_AHEAD)) is not None:
            if not self.stored:
                self.stored_auxiliary = self.columns.read_auxiliary(table.schema)
            waiting = (rows for rows in self.columns.rows(table) if rows.stop > self.stored)
            self.ahead = [rows.between(self.stored, rows.stop) for rows in waiting]

    def _optional(self, name: str) -> pa.Table | None:
        """Read a file that the ledger can do without. One that is damaged is set aside."""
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


def _extent(proposals: Sequence[ProposalRecord]) -> list[tuple[int, int]]:
    return [(each.first, each.count) for each in proposals]


def verify(folder: Path) -> None:
    """Refuse a ledger that cannot be replayed. A last part that was cut short is no obstacle."""
    count, parts = 0, parts_in(folder)
    for part in parts:
        if _footer(part) is None and part == parts[-1]:
            return
        _require_start(part, count)
        count += len(_read(part))


def _footer(part: Path) -> tuple[int, pa.Schema] | None:
    """Read a part's number of rows and its schema, or give None if it was cut short."""
    try:
        with pq.ParquetFile(part) as file:
            return file.metadata.num_rows, file.schema_arrow
    except (pa.ArrowException, OSError):
        return None


def _require_start(part: Path, index: int) -> None:
    if part.name != part_name(index):
        raise InputError(
            f"The ledger lacks {part.with_name(part_name(index))}. Restore that file, or move the "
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


class ProposalLog:
    """The proposal records that were stored, and those that the running strategy has declared.

    Args:
        table: The stored records, if there are any.
        stored: The number of evaluations that the ledger held on opening.
    """

    def __init__(self, table: pa.Table | None, stored: int) -> None:
        self._stored = stored
        self.saved = [] if table is None else _proposals_from_table(table)
        self._declared: list[ProposalRecord] = []

    def add(self, record: ProposalRecord) -> None:
        """Add a record, or extend the last one if this continues it."""
        if self._declared and (joined := self._declared[-1].joined(record)):
            self._declared[-1] = joined
        else:
            self._declared.append(record)

    def before(self, done: int, asked: int) -> list[ProposalRecord]:
        """The records to store, when `asked` evaluations were asked for and `done` have finished.

        A replay may yet diverge, so what it declares counts only as far as it has been retraced.
        """
        replaying = done < self._stored
        if self.saved and (replaying or asked <= self._stored):
            return self.saved
        declared = proposals_before(self._declared, done if replaying else asked)
        first_declared = declared[0].first if declared else self._stored
        return proposals_before(self.saved, first_declared) + declared


def proposals_before(records: Sequence[ProposalRecord], stop: int) -> list[ProposalRecord]:
    """Cut proposal records down to the evaluations before index `stop`."""
    return [each.before(stop) for each in records if each.first < stop]


def _proposals_to_table(records: Sequence[ProposalRecord]) -> pa.Table:
    """Make a table with a row for each record, in which its arrays are flat lists."""
    columns = {
        name: pa.array([getattr(each, name) for each in records], kind)
        for name, kind in _PROPOSAL_NUMBERS.items()
    }
    for name in _PROPOSAL_ARRAYS:
        arrays = (getattr(each, name) for each in records)
        cells = [None if each is None else np.ravel(each) for each in arrays]
        columns[name] = pa.array(cells, pa.list_(pa.float64()))
    return pa.table(columns)


def _proposals_from_table(table: pa.Table) -> list[ProposalRecord]:
    records = []
    for row in range(len(table)):
        cells = (table[name][row].values for name in _PROPOSAL_ARRAYS)
        shares, means, roots, corrections = (None if c is None else c.to_numpy() for c in cells)
        assert shares is not None and means is not None and roots is not None
        if count := len(shares):
            means = means.reshape(count, -1)
            roots = roots.reshape(count, means.shape[1], -1)
        numbers = {name: table[name][row].as_py() for name in _PROPOSAL_NUMBERS}
        records.append(ProposalRecord(shares, means, roots, log_corrections=corrections, **numbers))
    return records
