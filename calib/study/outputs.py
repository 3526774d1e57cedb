"""The tables of a study and of its stages, and how they are laid out in the output folder.

A study without stages keeps everything at the top of its folder. Otherwise each stage has a
subfolder, and the main stage's ledger and tables appear at the top as well.
"""

import os
import shutil
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from calib.arrays import Floats
from calib.config.parameters.posterior_as_prior import DESCRIPTION, describe_space
from calib.engine.ledger.rows import parameter_heading
from calib.engine.ledger.storage import parts_in
from calib.engine.progress import PROGRESS, TRACE, write_progress
from calib.files import replacing, write_json
from calib.problem.blueprint import StageResult
from calib.records import StageSummary, check_records, finite_or_none, for_parquet, write_files
from calib.study.result import TABLES, Result

Progress = list[tuple[int, float, float]]
"""Rows of the evaluations so far, the seconds so far and the best distance so far."""


def best_values(stages: Sequence[StageResult]) -> dict[str, Any]:
    """Every parameter that these stages calibrated or derived, as the last one left it."""
    best: dict[str, Any] = {}
    for stage in stages:
        space = stage.problem.space
        columns = space.columns(space.point(stage.values)[np.newaxis])
        best |= {name: values.tolist()[0] for name, values in columns.items()}
    return best


def fit_table(stage: StageResult) -> pd.DataFrame:
    """Each target's observed and simulated value, and any emulated one."""
    targets = stage.problem.targets
    columns = {"name": targets.names, "observed": targets.values, "simulated": stage.simulated}
    emulated = stage.outcome.emulated
    return pd.DataFrame(columns if emulated is None else columns | {"emulated": emulated})


def posterior_table(stage: StageResult, offset: int = 0) -> pd.DataFrame | None:
    """The posterior's draws, if there is one. `offset` counts the evaluations of earlier rounds."""
    if (posterior := stage.outcome.posterior) is None:
        return None
    table = _parameter_table(stage, posterior.points).assign(weight=posterior.weights)
    if (index := posterior.index) is not None and (index >= 0).any():
        numbers = pd.Series(index + offset)
        # A reused run has a negative index, and no row in this study's ledger.
        table["evaluation"] = (
            numbers if index.min() >= 0 else numbers.astype("Int64").mask(index < 0)
        )
    table.attrs[DESCRIPTION] = describe_space(stage.problem.space)
    return table


def stage_summary(stage: StageResult) -> StageSummary:
    """How a stage ended, for summary.json and for its own stage.json."""
    return StageSummary(
        name=stage.name,
        strategy=stage.strategy,
        evaluations=stage.evaluations,
        failed=stage.failed,
        best_distance=finite_or_none(stage.distance),
        converged=bool(stage.outcome.converged),
        reason=stage.outcome.reason,
        checks=check_records(stage.outcome.checks),
        search_seconds=round(stage.seconds, 4),
    )


def handed_on(stage: StageResult) -> dict[str, Any]:
    """What later stages, and predictions, take from a stage."""
    return {
        "name": stage.name,
        "derived": dict(stage.outcome.derived),
        "values": dict(stage.values),
    }


def write_stage(folder: Path, stage: StageResult, details: Mapping[str, Any]) -> None:
    """Write a stage's tables, and then its stage.json with these further `details`."""
    write_files(folder, {**_stage_tables(stage), "best.csv": _best_table(best_values([stage]))})
    metrics = {name: finite_or_none(each) for name, each in stage.outcome.findings.metrics.items()}
    record = {**stage_summary(stage), **details, **handed_on(stage)}
    write_json(folder / "stage.json", record | {"metrics": metrics, "noise": stage.outcome.noise})


def write_study(
    out: Path,
    result: Result,
    rounds: Sequence[StageResult],
    chains: list[int] | None,
    findings: Mapping[str, Any],
) -> None:
    """Write the tables at the top of the output folder.

    Args:
        out: The output folder.
        result: The study's result.
        rounds: The results of the main stage.
        chains: Each posterior draw's Markov chain, if it has one.
        findings: Further files, by their relative paths.
    """
    files = {**findings, "best.csv": _best_table(result.best)}
    if rounds[-1].name:
        _copy_main_stage_to_top(out, rounds)
        files = _stage_tables(rounds[-1]) | {"posterior.csv": result.posterior} | files
    # A CSV is for people. `Result.load` reads these copies, which keep their types.
    for name in ("posterior", *TABLES):
        if (table := getattr(result, name)) is not None:
            files[f"{name}.parquet"] = for_parquet(table)
    if result.posterior is not None:
        files["posterior.parquet"].attrs["chains"] = chains
    write_files(out, files)


def join_progress(rounds: Iterable[Sequence[tuple[int, float, float]]]) -> Progress:
    """Join the progress of a stage's rounds, as if they were one search."""
    joined: Progress = []
    for progress in rounds:
        count, seconds, _ = joined[-1] if joined else (0, 0.0, 0.0)
        joined += [(count + row[0], seconds + row[1], row[2]) for row in progress]
    return joined


def renumbered(table: pa.Table, offset: int) -> pa.Table:
    """A part of a ledger, with `offset` added to the number of each evaluation."""
    return table.set_column(0, "evaluation", [table["evaluation"].to_numpy() + offset])


def _best_table(best: Mapping[str, Any]) -> pd.DataFrame:
    return pd.DataFrame({"name": list(best), "value": pd.Series(list(best.values()), dtype=object)})


def _parameter_table(stage: StageResult, points: Floats) -> pd.DataFrame:
    columns = stage.problem.space.columns(points)
    return pd.DataFrame({parameter_heading(name): values for name, values in columns.items()})


def _stage_tables(stage: StageResult) -> dict[str, Any]:
    tables = {"fit.csv": fit_table(stage), "posterior.csv": posterior_table(stage)}
    if (trials := stage.outcome.trials) is not None:
        sets = _parameter_table(stage, trials.points)
        tables["trials.csv"] = sets.assign(evaluation=trials.index, distance=trials.distances)
    return {**tables, **stage.outcome.findings.files}


def _copy_main_stage_to_top(out: Path, rounds: Sequence[StageResult]) -> None:
    """Put the main stage's ledger, progress, trace and record at the top of the output folder."""
    shutil.rmtree(out / "evaluations", ignore_errors=True)
    offset = 0
    for result in rounds:
        for part in parts_in(out / result.name / "evaluations"):
            name = f"part-{int(part.stem.removeprefix('part-')) + offset:010d}.parquet"
            with replacing(out / "evaluations" / name) as scratch:
                if offset:
                    pq.write_table(renumbered(pq.read_table(part), offset), scratch)
                else:
                    _link_or_copy(part, scratch)
        offset += result.evaluations
    write_progress(out / PROGRESS, join_progress(result.progress for result in rounds))
    files = (out / rounds[-1].name / name for name in (TRACE, "stage.json"))
    write_files(out, {file.name: file.read_bytes() for file in files if file.exists()})


def _link_or_copy(source: Path, destination: Path) -> None:
    """A hard link takes no room, but not every file system has them."""
    try:
        os.link(source, destination)
    except OSError:
        shutil.copyfile(source, destination)
