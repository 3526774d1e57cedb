"""The tables of an output folder."""

import os
import shutil
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from calib.config.parameters.posterior_as_prior import DESCRIPTION, describe
from calib.engine.history import PROGRESS, TRACE, write_progress
from calib.engine.ledger import parts_in
from calib.engine.rows import parameter_heading
from calib.files import replacing, write_json
from calib.problem.blueprint import StageResult
from calib.records import finite_or_none, write_files


def best_values(stages: Sequence[StageResult]) -> dict[str, Any]:
    """Every parameter that these stages calibrated or derived, as the last one left it."""
    best: dict[str, Any] = {}
    for stage in stages:
        space = stage.problem.space
        columns = space.columns(space.point(stage.values)[np.newaxis])
        best |= {name: values.tolist()[0] for name, values in columns.items()}
    return best


def best_table(best: Mapping[str, Any]) -> pd.DataFrame:
    return pd.DataFrame({"name": list(best), "value": pd.Series(list(best.values()), dtype=object)})


def fit_table(stage: StageResult) -> pd.DataFrame:
    targets = stage.problem.targets
    columns = {"name": targets.names, "observed": targets.values, "simulated": stage.simulated}
    emulated = stage.outcome.emulated
    return pd.DataFrame(columns if emulated is None else columns | {"emulated": emulated})


def posterior_table(stage: StageResult, offset: int = 0) -> pd.DataFrame | None:
    """`offset` counts the evaluations of earlier rounds, which share its ledger."""
    if (posterior := stage.outcome.posterior) is None:
        return None
    table = _sets(stage, posterior.points).assign(weight=posterior.weights)
    if (index := posterior.index) is not None and (index >= 0).any():
        numbers = pd.Series(index + offset)
        table["evaluation"] = (
            numbers if index.min() >= 0 else numbers.astype("Int64").mask(index < 0)
        )
    table.attrs[DESCRIPTION] = describe(stage.problem.space)
    return table


def _sets(stage: StageResult, points: Any) -> pd.DataFrame:
    columns = stage.problem.space.columns(points)
    return pd.DataFrame({parameter_heading(name): values for name, values in columns.items()})


def stage_record(stage: StageResult) -> dict[str, Any]:
    return {
        "name": stage.name,
        "strategy": stage.strategy,
        "evaluations": stage.evaluations,
        "failed": stage.failed,
        "best_distance": finite_or_none(stage.distance),
        "converged": bool(stage.outcome.converged),
        "reason": stage.outcome.reason,
        "search_seconds": round(stage.seconds, 4),
    }


def write_stage(folder: Path, stage: StageResult, details: Mapping[str, Any]) -> None:
    write_files(folder, {**stage_tables(stage), "best.csv": best_table(best_values([stage]))})
    metrics = {
        name: finite_or_none(value) for name, value in stage.outcome.findings.metrics.items()
    }
    record = stage_record(stage) | dict(details) | found_by(stage)
    write_json(folder / "stage.json", record | {"metrics": metrics})


def found_by(stage: StageResult) -> dict[str, Any]:
    """What later stages, and predictions, take from it."""
    return {
        "name": stage.name,
        "derived": dict(stage.outcome.derived),
        "values": dict(stage.values),
    }


def stage_tables(stage: StageResult) -> dict[str, Any]:
    tables = {"fit.csv": fit_table(stage), "posterior.csv": posterior_table(stage)}
    if (trials := stage.outcome.trials) is not None:
        sets = _sets(stage, trials.points)
        tables["trials.csv"] = sets.assign(evaluation=trials.index, distance=trials.distances)
    return {**tables, **stage.outcome.findings.files}


def join_progress(
    rounds: Iterable[Sequence[tuple[int, float, float]]],
) -> list[tuple[int, float, float]]:
    """The progress of a repeated stage, as if it were one search."""
    joined: list[tuple[int, float, float]] = []
    for progress in rounds:
        count, seconds, _ = joined[-1] if joined else (0, 0.0, 0.0)
        joined += [(count + row[0], seconds + row[1], row[2]) for row in progress]
    return joined


def renumbered(table: pa.Table, offset: int) -> pa.Table:
    return table.set_column(0, "evaluation", [table["evaluation"].to_numpy() + offset])


def lift_main_stage(
    out: Path, rounds: Sequence[tuple[Path, int]], progress: list[tuple[int, float, float]]
) -> None:
    """Show the main stage's ledger and progress at the top of a folder with stages."""
    shutil.rmtree(out / "evaluations", ignore_errors=True)
    offset = 0
    for folder, count in rounds:
        for part in parts_in(folder / "evaluations"):
            name = f"part-{int(part.stem.removeprefix('part-')) + offset:010d}.parquet"
            with replacing(out / "evaluations" / name) as scratch:
                if offset:
                    pq.write_table(renumbered(pq.read_table(part), offset), scratch)
                    continue
                try:
                    os.link(part, scratch)
                except OSError:
                    shutil.copyfile(part, scratch)
        offset += count
    write_progress(out / PROGRESS, progress)
    last = (rounds[-1][0] / name for name in (TRACE, "stage.json"))
    write_files(out, {file.name: file.read_bytes() for file in last if file.exists()})
