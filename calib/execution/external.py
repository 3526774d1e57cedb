"""Hands an external model's runs to the user, and takes the results back."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calib.arrays import Floats
from calib.engine.intake import Intake
from calib.engine.ledger import Ledger, tables_in
from calib.engine.rows import Layout, Rows, parameter_heading
from calib.engine.work import Simulated
from calib.errors import InputError
from calib.execution.run_tables import outputs_in, read_runs, with_targets
from calib.problem.problem import Problem
from calib.records import write_files
from calib.tables.grid import Source, source_name
from calib.targets.keyed.join import Joiner
from calib.targets.keyed.series import series_of
from calib.targets.targets import Targets

TO_RUN, _ASKED = "to_run.csv", "_to_run.parquet"
_SAME, _SAME_INPUT = 1e-6, 1e-3
"""A spreadsheet may round an output, and a job script its parameters, by this share."""
_UNFINISHED = 5
"""So many empty rows at the end of a table have not been run, where a few would have failed."""


def hand_out(out: Path, problem: Problem, asked: Sequence[Rows], offset: int) -> int:
    """Write these runs to to_run.csv, numbered on from earlier stages; give how many they are."""
    space = problem.space
    values = space.complete(np.concatenate([rows.points for rows in asked]))
    table = pd.DataFrame(values, columns=[parameter_heading(name) for name in space.all_names])
    table.insert(0, "seed", np.concatenate([rows.seeds for rows in asked]))
    table.index = pd.Index(np.concatenate([np.arange(r.start, r.stop) for r in asked]) + offset)
    return _write(out, problem, table)


def _write(out: Path, problem: Problem, asked: pd.DataFrame) -> int:
    """The user may edit or move the CSV, so calib keeps a copy of its own."""
    table = asked.rename_axis("evaluation").reset_index()
    headings = {parameter_heading(each.name): each for each in problem.space.parameters}
    shown = {name: each.decode(table[name].to_numpy()) for name, each in headings.items()}
    write_files(out, {_ASKED: table, TO_RUN: table.assign(**shown)})
    return len(table)


def nothing_to_run(out: Path) -> None:
    for name in (TO_RUN, _ASKED):
        (out / name).unlink(missing_ok=True)


def take_results(
    out: Path, stages: Sequence[tuple[str, int, Problem]], tables: Sequence[Source]
) -> tuple[int, list[str]]:
    """Store what these tables say, or nothing if any is refused; give the runs left, and remarks.

    `stages` have a folder's name, the number of its first evaluation and its problem.
    """
    name, offset, problem = stages[-1]
    ledger, targets = Ledger(out / name / "evaluations", Layout.of(problem)), problem.targets
    asked = pd.DataFrame(columns=["evaluation"])
    asked = (pd.read_parquet(out / _ASKED) if (out / _ASKED).exists() else asked).set_index(
        "evaluation"
    )
    intake = Intake(targets, ledger.stored_extras, True)
    waiting = {
        at: rows.between(at, at + 1) for rows in ledger.ahead for at in range(rows.start, rows.stop)
    }
    remarks, new, again = list[str](), 0, 0
    for source in tables:
        numbers, lines, runs, table = _read(source, problem, remarks)
        intake.learn_extras(runs, 0)
        outputs, errors, _ = intake.arrange(runs, 0)
        earlier = _earlier(out, stages, numbers)
        for row, number in enumerate(numbers):
            where, at = (
                f"{source_name(source)}, row {lines[row]}: evaluation {number}",
                number - offset,
            )
            told, failed = outputs[row, : len(targets)], row in errors
            if number in earlier:
                _require_same(where, targets, earlier[number], None if failed else told)
            elif at in waiting and not (waiting[at].errors and not failed):
                # A job that failed and was run again has both rows, in any order.
                if not failed:
                    _require_same(where, targets, waiting[at].outputs[0, : len(targets)], told)
            elif number in asked.index or at in waiting:
                if number in asked.index:
                    _require_inputs(where, table.iloc[row], asked.loc[number], problem)
                    point = asked.loc[number, [parameter_heading(n) for n in problem.space.names]]
                    seed = np.array([asked.loc[number, "seed"]], dtype=np.int64)
                    waiting[at] = Rows.asked(at, point.to_numpy(float)[None], seed, None)
                causes = {at: errors[row]} if failed else {}
                waiting[at] = replace(waiting[at], outputs=outputs[[row]], errors=causes)
                new += 1
                continue
            else:
                raise InputError(f"{where} is not one that {out} asked for. Nothing was stored.")
            again += 1
    if new:
        if intake.extras != ledger.stored_extras:
            ledger.add_extras(intake.extras)
        ledger.save([waiting[at] for at in sorted(waiting)])
    failures = sum(bool(rows.errors) for rows in waiting.values())
    said = f"Took {new:,} results" + (f"; {again:,} had been told before" if again else "")
    said += f". {failures:,} of this batch have failed." if failures else "."
    told = asked.index.isin([at + offset for at in waiting]) | (
        asked.index < ledger.stored + offset
    )
    left = asked[~told]
    return _write(out, problem, left) if len(left) else 0, [said, *remarks]


def _read(
    source: Source, problem: Problem, remarks: list[str]
) -> tuple[list[int], list[Any], Simulated, pd.DataFrame]:
    """Each run's number, its row in the file, its outputs, and the row's other cells."""
    targets, name = problem.targets, source_name(source)
    inputs = ["seed", *map(parameter_heading, problem.space.all_names)]
    inputs = [heading for heading in inputs if heading not in targets.names]
    table = read_runs(source, {"evaluation": "integer"}, dict.fromkeys(inputs, "auto"), targets)
    wide = any(each in table for each in targets.named(targets.weights > 0) if "[" in each)
    keyed = [each for each in series_of(targets.every_row) if each.rows[0].labels]
    long = bool(keyed) and not wide and not any(f"{e.name}[" in str(list(table)) for e in keyed)
    if long if len(targets) else table["evaluation"].duplicated().any():
        runs, table = _by_run(table, inputs, targets, name)
    else:
        runs = outputs_in(table, ["evaluation", *inputs])
        if len(runs.errors) < len(table):
            runs = with_targets(runs, targets, name)
    outputs = runs.values[:, np.isin(runs.names, targets.names or runs.names)]
    filled = np.isfinite(outputs).any(axis=1) | np.isin(np.arange(len(table)), list(runs.errors))
    count = int(np.flatnonzero(filled).max(initial=-1)) + 1
    if len(table) - count < _UNFINISHED:
        count = len(table)
    else:
        remarks.append(
            f"The last {len(table) - count:,} rows of {name} are empty, and count as not yet run. "
            "If they failed, say so in a column `error`."
        )
    runs = replace(runs, values=runs.values[:count])
    return table["evaluation"].tolist()[:count], list(table.index), runs, table


def _by_run(
    table: pd.DataFrame, inputs: list[str], targets: Targets, name: str
) -> tuple[Simulated, pd.DataFrame]:
    """From a table with several rows for each run, joined by key like any model's result."""
    join, causes = Joiner(targets), pd.Series(table.attrs.pop("errors"), table.index)
    results, errors, faults = list[dict[str, float]](), {}, {}
    for row, (_, rows) in enumerate(table.groupby("evaluation", sort=False)):
        results.append({})
        if cause := next(filter(None, causes[rows.index]), ""):
            errors[row] = cause
            continue
        own = rows.drop(columns=["evaluation", *inputs], errors="ignore").drop_duplicates()
        heading, values = join(own.reset_index(drop=True))
        if heading.fault and heading.fault.kind == "wrong":
            raise InputError(f"{name}, row {rows.index[0]}: {heading.fault.message}")
        if heading.fault:
            faults[row] = heading.fault
        results[-1] = dict(zip(heading.names, values[0].tolist(), strict=True))
    if len(faults) == len(results):
        raise InputError(
            f"{name}: {faults[0].message} If the runs failed, say so in a column `error`."
        )
    frame = pd.DataFrame(results, dtype=float)
    runs = Simulated(tuple(frame.columns), frame.to_numpy(copy=True), errors=errors, faults=faults)
    return runs, table.drop_duplicates("evaluation")


def _earlier(
    out: Path, stages: Sequence[tuple[str, int, Problem]], numbers: list[int]
) -> dict[int, Floats | None]:
    """The targets' outputs of those that a ledger holds; None for one that failed."""
    found: dict[int, Floats | None] = {}
    names = stages[-1][2].targets.names
    for name, offset, problem in stages:
        headings = dict(zip(problem.targets.names, Layout.of(problem).targets, strict=True))
        for part in tables_in(out / name / "evaluations"):
            index = part["evaluation"].to_numpy() + offset
            frame = part.filter(kept := np.isin(index, numbers)).to_pandas()
            values = frame.reindex(columns=[headings.get(each, each) for each in names]).to_numpy(
                float
            )
            for number, row, failed in zip(
                index[kept].tolist(), values, frame["error"].notna(), strict=True
            ):
                found[number] = None if failed and not np.isfinite(row).all() else row
    return found


def _require_same(where: str, targets: Targets, held: Floats | None, told: Floats | None) -> None:
    if told is None:
        return
    if held is None:
        raise InputError(
            f"{where} was told as failed, and the search has gone on. Nothing was stored."
        )
    if (differs := ~np.isclose(told, held, rtol=_SAME, atol=0) & ~np.isnan(held)).any():
        at = int(differs.argmax())
        raise InputError(
            f"{where} has {targets.names[at]} = {told[at]:.10g}, which conflicts with the "
            f"{held[at]:.10g} told before. Nothing was stored."
        )


def _require_inputs(where: str, told: pd.Series, asked: pd.Series, problem: Problem) -> None:
    """A table that repeats its inputs shows whether it belongs to this study and these numbers."""
    names = [each.name for each in problem.space.free if not each.choices]
    for heading in (parameter_heading(name) for name in names if name not in problem.targets.names):
        value = told.get(heading)
        if isinstance(value, float | int) and abs(value - asked[heading]) > _SAME_INPUT * abs(
            asked[heading]
        ):
            raise InputError(
                f"{where} has {heading} = {value:.7g}, but was to run at {asked[heading]:.7g}. "
                "Check that the table belongs to this study, with every digit. Nothing was stored."
            )
