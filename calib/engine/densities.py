"""The ledger's record of how its evaluations were drawn."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from calib.problem.proposal_record import ProposalRecord

_ARRAYS = ("shares", "means", "roots", "log_corrections")
_NUMBERS = {
    "freedom": pa.float64(),
    "per_run": pa.float64(),
    "first": pa.int64(),
    "count": pa.int64(),
}


class Densities:
    def __init__(self, table: pa.Table | None, stored: int) -> None:
        self._stored, self.saved = stored, draws_in(table)
        self._declared: list[ProposalRecord] = []

    def add(self, draws: ProposalRecord) -> None:
        joined = self._declared[-1].joined(draws) if self._declared else None
        self._declared[len(self._declared) - bool(joined) :] = [joined or draws]

    def before(self, done: int, asked: int) -> list[ProposalRecord]:
        """Those of the evaluations asked for. A replay's word counts as far as it is borne out."""
        replaying = done < self._stored
        if self.saved and (replaying or asked <= self._stored):
            return self.saved
        declared = cut_at(self._declared, done if replaying else asked)
        return cut_at(self.saved, declared[0].first if declared else self._stored) + declared


def cut_at(draws: Sequence[ProposalRecord], stop: int) -> list[ProposalRecord]:
    return [each.before(stop) for each in draws if each.first < stop]


def table_of(draws: Sequence[ProposalRecord]) -> pa.Table:
    columns = {
        name: pa.array([getattr(each, name) for each in draws], kind)
        for name, kind in _NUMBERS.items()
    }
    for name in _ARRAYS:
        arrays = (getattr(each, name) for each in draws)
        cells = [None if each is None else np.ravel(each) for each in arrays]
        columns[name] = pa.array(cells, pa.list_(pa.float64()))
    return pa.table(columns)


def draws_in(table: pa.Table | None) -> list[ProposalRecord]:
    found = []
    for row in range(0 if table is None else len(table)):
        assert table is not None
        cells = (table[name][row].values for name in _ARRAYS)
        shares, means, roots, corrections = (None if c is None else c.to_numpy() for c in cells)
        assert shares is not None and means is not None and roots is not None
        if count := len(shares):
            means = means.reshape(count, -1)
            roots = roots.reshape(count, means.shape[1], -1)
        numbers = {name: table[name][row].as_py() for name in _NUMBERS}
        found.append(ProposalRecord(shares, means, roots, log_corrections=corrections, **numbers))
    return found
