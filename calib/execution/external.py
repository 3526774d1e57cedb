"""Hands out the runs of a model that the user runs, and takes back the results.

`hand_out` lists the runs in to_run.csv. `take_results` stores what the user tells in the ledger,
ahead of the search, which finds the results there when it is replayed.
"""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from calib.arrays import Floats
from calib.config.targets.ranges import range_advice
from calib.engine.backends.contract import Simulated
from calib.engine.ledger.rows import LedgerColumns, LedgerRows, parameter_heading
from calib.engine.ledger.storage import Ledger, tables_in
from calib.engine.scoring import OutputAligner
from calib.errors import InputError
from calib.execution.run_tables import outputs_in, read_runs, with_targets
from calib.problem.problem import Problem
from calib.records import write_files
from calib.tables.grid import Source, source_name
from calib.targets.keyed.join import Joiner
from calib.targets.keyed.series import series_of
from calib.targets.targets import Targets

TO_RUN = "to_run.csv"
_PENDING = "_to_run.parquet"
"""calib's own copy of to_run.csv, which the user is free to edit or move."""
_OUTPUT_TOLERANCE = 1e-6
"""Results that differ by no more than this share agree, since a spreadsheet may round."""
_INPUT_TOLERANCE = 1e-3
"""The same for a parameter, which a job script may print with few digits."""
_FEWEST_UNRUN = 5
"""This many empty rows at the end of a table count as not yet run, and fewer count as failed."""


class NumberedLedger(NamedTuple):
    """A stage's or a scenario's ledger. Runs are numbered on from one to the next."""

    folder: str
    """Its folder, relative to the output folder."""
    first: int
    """The number that its first run has in to_run.csv."""
    problem: Problem


@dataclass(frozen=True)
class Receipt:
    """What `take_results` made of some tables."""

    left: int
    """How many of the runs that were handed out have yet to be told."""
    headline: str
    warnings: list[str]


def hand_out(out: Path, problem: Problem, asked: Sequence[LedgerRows], first: int) -> int:
    """Write runs to to_run.csv, and count them. Their ledger's numbering starts at `first`."""
    space = problem.space
    values = space.complete(np.concatenate([rows.points for rows in asked]))
    table = pd.DataFrame(values, columns=[parameter_heading(name) for name in space.all_names])
    table.insert(0, "seed", np.concatenate([rows.seeds for rows in asked]))
    table.index = pd.Index(np.concatenate([np.arange(r.start, r.stop) for r in asked]) + first)
    _write_pending(out, problem, table)
    return len(table)


def how_to_tell(out: Path, count: int, scenario: str = "") -> str:
    """Tell the user what to do with to_run.csv."""
    file, folder = shlex.quote(str(out / TO_RUN)), shlex.quote(str(out))
    purpose = f", for {scenario}" if scenario else ""
    return f"Run the {count:,} rows of {file}{purpose}. Then: calib tell {folder} RESULTS.csv"


def remove_to_run(out: Path) -> None:
    """Remove to_run.csv, once nothing is left to run."""
    for name in (TO_RUN, _PENDING):
        (out / name).unlink(missing_ok=True)


def take_results(out: Path, ledgers: Sequence[NumberedLedger], tables: Sequence[Source]) -> Receipt:
    """Store the results in these tables, or none of them if any is refused.

    The last of the `ledgers` is the one that waits. A result that an earlier one holds may be told
    again, so that a user can keep all results in one growing file.
    """
    batch = _PendingBatch(out, ledgers)
    for source in tables:
        batch.read(source)
    return batch.store()


def _write_pending(out: Path, problem: Problem, pending: pd.DataFrame) -> None:
    table = pending.rename_axis("evaluation").reset_index()
    parameters = {parameter_heading(each.name): each for each in problem.space.parameters}
    decoded = {name: each.decode(table[name].to_numpy()) for name, each in parameters.items()}
    write_files(out, {_PENDING: table, TO_RUN: table.assign(**decoded)})


class _PendingBatch:
    """The runs that were handed out last, and the results that have been told of them."""

    def __init__(self, out: Path, ledgers: Sequence[NumberedLedger]) -> None:
        self._out, self._ledgers = out, ledgers
        folder, self._first, self._problem = ledgers[-1]
        self._ledger = Ledger(out / folder / "evaluations", LedgerColumns.of(self._problem))
        self._aligner = OutputAligner(self._problem.targets, self._ledger.stored_auxiliary, True)
        pending = pd.DataFrame(columns=["evaluation"])
        if (out / _PENDING).exists():
            pending = pd.read_parquet(out / _PENDING)
        self._pending = pending.set_index("evaluation")
        self._told = {
            index: rows.between(index, index + 1)
            for rows in self._ledger.ahead
            for index in range(rows.start, rows.stop)
        }
        """Results that the search has not yet used, by their row in the ledger."""
        self._warnings: list[str] = []
        self._new = self._repeated = 0

    def read(self, source: Source) -> None:
        """Take in one table of results, without storing anything yet."""
        targets = self._problem.targets
        runs, table = _read_results(source, self._problem, self._warnings)
        self._aligner.learn_auxiliary(runs, 0)
        outputs, errors, _ = self._aligner.align(runs, 0)
        numbers = table["evaluation"].tolist()
        used = _used_results(self._out, self._ledgers, numbers)
        for row, number in enumerate(numbers):
            where = f"{source_name(source)}, row {table.index[row]}: evaluation {number}"
            index, failed = number - self._first, row in errors
            before = self._told.get(index)
            # A job that failed and was run again has both rows, in any order. Its success counts.
            mends_failure = before is not None and bool(before.errors) and not failed
            if number in used:
                if not failed:
                    _require_same(where, targets, used[number], outputs[row, : len(targets)])
                self._repeated += 1
            elif before is not None and not mends_failure:
                if not failed:
                    held = before.outputs[0, : len(targets)]
                    _require_same(where, targets, held, outputs[row, : len(targets)])
                self._repeated += 1
            else:
                if number in self._pending.index:
                    before = self._as_handed_out(where, number, table.iloc[row])
                if before is None:
                    raise InputError(
                        f"{where} is not one that {self._out} asked for. Nothing was stored."
                    )
                causes = {index: errors[row]} if failed else {}
                self._told[index] = replace(before, outputs=outputs[[row]], errors=causes)
                self._new += 1

    def store(self) -> Receipt:
        """Save what was read, and cut to_run.csv down to the runs that are left."""
        ledger, numbers = self._ledger, self._pending.index
        if self._new:
            if self._aligner.auxiliary != ledger.stored_auxiliary:
                ledger.add_auxiliary(self._aligner.auxiliary)
            ledger.save([self._told[index] for index in sorted(self._told)])
        is_told = numbers.isin([index + self._first for index in self._told])
        left = self._pending[~(is_told | (numbers < ledger.stored + self._first))]
        if len(left):
            _write_pending(self._out, self._problem, left)
        headline = f"Took {self._new:,} results"
        headline += f"; {self._repeated:,} had been told before." if self._repeated else "."
        if failures := sum(bool(rows.errors) for rows in self._told.values()):
            headline += f" {failures:,} of this batch have failed."
        return Receipt(len(left), headline, self._warnings)

    def _as_handed_out(self, where: str, number: int, told: pd.Series) -> LedgerRows:
        """The ledger's row for a pending run, as yet without outputs."""
        _require_same_inputs(where, told, self._pending.loc[number], self._problem)
        headings = [parameter_heading(name) for name in self._problem.space.names]
        point = self._pending.loc[number, headings].to_numpy(float)
        seeds = np.array([self._pending.loc[number, "seed"]], dtype=np.int64)
        return LedgerRows.asked(number - self._first, point[np.newaxis], seeds, None)


def _read_results(
    source: Source, problem: Problem, warnings: list[str]
) -> tuple[Simulated, pd.DataFrame]:
    """Read the runs' outputs, and a row of the table for each run, indexed by its line."""
    targets, name = problem.targets, source_name(source)
    inputs = ["seed", *map(parameter_heading, problem.space.all_names)]
    inputs = [heading for heading in inputs if heading not in targets.names]
    table = read_runs(source, {"evaluation": "integer"}, dict.fromkeys(inputs, "auto"), targets)
    if _is_long(table, targets):
        runs, table = _from_long_table(table, inputs, targets, name)
    else:
        runs = outputs_in(table, ["evaluation", *inputs])
        if len(runs.errors) < len(table):
            runs = with_targets(runs, targets, name)
    outputs = runs.values[:, np.isin(runs.names, targets.names or runs.names)]
    filled = np.isfinite(outputs).any(axis=1) | np.isin(np.arange(len(table)), list(runs.errors))
    count = int(np.flatnonzero(filled).max(initial=-1)) + 1
    if len(table) - count < _FEWEST_UNRUN:
        return runs, table
    warnings.append(
        f"The last {len(table) - count:,} rows of {name} are empty, and count as not yet run. "
        "If they failed, say so in a column `error`."
    )
    return replace(runs, values=runs.values[:count]), table.iloc[:count]


def _is_long(table: pd.DataFrame, targets: Targets) -> bool:
    """Whether a table has several rows for each run, and not a column such as cases[3]."""
    if not len(targets):
        # A prediction has no targets to go by.
        return bool(table["evaluation"].duplicated().any())
    if any(name in table for name in targets.named(targets.weights > 0) if "[" in name):
        return False
    keyed = [series.name for series in series_of(targets.every_row) if series.pooled().columns]
    if not keyed and any(series.columns for series in series_of(targets.every_row)):
        # Repeated observations of one value may each have a row of their own.
        return bool(table["evaluation"].duplicated().any())
    return bool(keyed) and not any(f"{name}[" in str(column) for name in keyed for column in table)


def _from_long_table(
    table: pd.DataFrame, inputs: list[str], targets: Targets, name: str
) -> tuple[Simulated, pd.DataFrame]:
    """Join each run's rows to the targets by their keys, as for any model that returns a table."""
    join, causes = Joiner(targets), pd.Series(table.attrs.pop("errors"), table.index)
    results: list[dict[str, float]] = []
    errors, faults = {}, {}
    for run, (_, rows) in enumerate(table.groupby("evaluation", sort=False)):
        if cause := next(filter(None, causes[rows.index]), ""):
            errors[run] = cause
            results.append({})
            continue
        outputs = rows.drop(columns=["evaluation", *inputs], errors="ignore").drop_duplicates()
        heading, values = join(outputs.reset_index(drop=True))
        if heading.fault and heading.fault.kind == "wrong":
            fault = heading.fault.message + range_advice(targets)
            raise InputError(f"{name}, row {rows.index[0]}: {fault}")
        if heading.fault:
            faults[run] = heading.fault
        results.append(dict(zip(heading.names, values[0].tolist(), strict=True)))
    if len(faults) == len(results):
        raise InputError(
            f"{name}: {faults[0].message} If the runs failed, say so in a column `error`."
            + range_advice(targets)
        )
    frame = pd.DataFrame(results, dtype=float)
    runs = Simulated(tuple(frame.columns), frame.to_numpy(copy=True), errors=errors, faults=faults)
    return runs, table.drop_duplicates("evaluation")


def _used_results(
    out: Path, ledgers: Sequence[NumberedLedger], numbers: list[int]
) -> dict[int, Floats | None]:
    """Look up those of these runs that a search has used: their outputs, or None if they failed."""
    found: dict[int, Floats | None] = {}
    names = ledgers[-1].problem.targets.names
    for folder, first, problem in ledgers:
        headings = dict(zip(problem.targets.names, LedgerColumns.of(problem).targets, strict=True))
        columns = [headings.get(name, name) for name in names]
        for part in tables_in(out / folder / "evaluations"):
            held = part["evaluation"].to_numpy() + first
            wanted = np.isin(held, numbers)
            frame = part.filter(wanted).to_pandas()
            outputs = frame.reindex(columns=columns).to_numpy(float)
            failed = frame["error"].notna().to_numpy() & ~np.isfinite(outputs).all(axis=1)
            for row, number in enumerate(held[wanted].tolist()):
                found[number] = None if failed[row] else outputs[row]
    return found


def _require_same(where: str, targets: Targets, held: Floats | None, told: Floats) -> None:
    """Refuse outputs that conflict with those told before. `held` is None for a failed run."""
    if held is None:
        raise InputError(
            f"{where} was told as failed, and the search has gone on. Nothing was stored."
        )
    differs = ~np.isclose(told, held, rtol=_OUTPUT_TOLERANCE, atol=0) & ~np.isnan(held)
    if differs.any():
        column = int(differs.argmax())
        raise InputError(
            f"{where} has {targets.names[column]} = {told[column]:.10g}, which conflicts with the "
            f"{held[column]:.10g} told before. Nothing was stored."
        )


def _require_same_inputs(where: str, told: pd.Series, asked: pd.Series, problem: Problem) -> None:
    """Refuse a row whose parameters, if it repeats them, are not those that were handed out."""
    for parameter in problem.space.free:
        if parameter.choices or parameter.name in problem.targets.names:
            continue
        heading = parameter_heading(parameter.name)
        value, wanted = told.get(heading), asked[heading]
        if isinstance(value, float | int) and abs(value - wanted) > _INPUT_TOLERANCE * abs(wanted):
            raise InputError(
                f"{where} has {heading} = {value:.7g}, but was to run at {wanted:.7g}. "
                "Check that the table belongs to this study, with every digit. Nothing was stored."
            )
