"""Holds the ledger of a study that has no output folder: in memory, or else in a temporary file."""

import warnings
from collections.abc import Iterable, Iterator
from functools import partial
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from calib.spool import Spool

_MOST_BYTES_IN_MEMORY = 32_000_000
"""This holds half a million evaluations of a small model, and is little beside Python's needs."""


class TemporaryLedger:
    """Tables by name, in order of arrival. The first stay in memory, and the rest go to a file."""

    def __init__(self, tables: Iterable[pa.Table] = ()) -> None:
        self._held: dict[str, pa.Table | slice] = {}
        self._lengths: dict[str, int] = {}
        self._bytes = 0
        self._spool: Spool | None = None
        for number, table in enumerate(tables):
            self[str(number)] = table

    def __iter__(self) -> Iterator[str]:
        return iter(self._held)

    def __setitem__(self, name: str, table: pa.Table) -> None:
        if isinstance(replaced := self._held.get(name), pa.Table):
            self._bytes -= replaced.get_total_buffer_size()
        self._lengths[name], size = len(table), table.get_total_buffer_size()
        if self._bytes + size <= _MOST_BYTES_IN_MEMORY:
            self._held[name], self._bytes = table, self._bytes + size
            return
        self._spool = self._spool or Spool()
        self._held[name] = self._spool.write_with(partial(_pack, table))

    def __getitem__(self, name: str) -> pa.Table:
        held = self._held[name]
        if self._spool and isinstance(held, slice):
            return pa.ipc.open_stream(self._spool.read(held)).read_all()
        return held

    def __reduce__(self) -> tuple[Any, ...]:
        # The temporary file cannot be pickled, so a copy is filled one table at a time.
        return TemporaryLedger, (), None, None, ((name, self[name]) for name in self)

    def tables(self) -> Iterator[pa.Table]:
        """Yield each table in turn."""
        return (self[name] for name in self)

    def frame(self) -> pd.DataFrame:
        """Join the tables into one frame.

        If any is on disk, the floats stay there until they are used.
        """
        if self._spool is None:
            return pa.concat_tables(self.tables(), promote_options="default").to_pandas()
        schema = pa.unify_schemas([table.schema for table in self.tables()])
        numbers = [each.name for each in schema if each.type == pa.float64()]
        count, columns, others, done = sum(self._lengths.values()), Spool(), [], 0
        for table in self.tables():
            present = set(table.column_names)
            for place, name in enumerate(numbers):
                values = table[name].to_numpy() if name in present else np.full(len(table), np.nan)
                columns.write(values.data, at=values.itemsize * (place * count + done))
            # A mere selection would keep its whole table alive.
            others.append(table.select(list(present - set(numbers))).take(np.arange(len(table))))
            done += len(table)
        frame = pd.DataFrame(columns.as_array((len(numbers), count)).T, columns=numbers, copy=False)
        rest = pa.concat_tables(others, promote_options="default").to_pandas()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.PerformanceWarning)
            for place, name in enumerate(schema.names):
                if name in rest:
                    frame.insert(place, name, rest[name])
        return frame


def _pack(table: pa.Table, file: IO[bytes]) -> None:
    with pa.ipc.new_stream(file, table.schema) as writer:
        writer.write_table(table)
