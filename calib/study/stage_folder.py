"""A stage's folder from one run of its study to the next, and its record, stage.json."""

import hashlib
import itertools
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calib.engine.evaluator import Evaluator
from calib.engine.rows import parameter_heading
from calib.files import read_json, write_json
from calib.problem.findings import Findings
from calib.problem.problem import Problem
from calib.problem.search import Evaluations, Outcome, Posterior
from calib.tables import read_table


def start_of(problem: Problem) -> str:
    """A hash of what earlier stages handed to this one, blind to the last digits."""
    handed = [
        f"{each.start:.8g} {each.expression is not None}" for each in problem.space.parameters
    ]
    return hashlib.sha256(" ".join(handed).encode()).hexdigest()[:16]


def prepare(
    folder: Path, problem: Problem, shared: Path | None, tell: Callable[[str], None]
) -> dict[str, Any]:
    """Make the folder ready, and give its record. `shared` is the same stage of another run."""
    file = folder / "stage.json"
    record = read_json(file) if file.exists() else {}
    staged = not (folder / "study.json").exists()
    if staged and record and record["start"] != start_of(problem):
        places = (folder.parent / "superseded" / f"{folder.name}-{n}" for n in itertools.count(1))
        aside = next(place for place in places if not place.exists())
        aside.parent.mkdir(exist_ok=True)
        folder.rename(aside)
        tell(f"Stage {folder.name} has a new start; its old run is in {aside}.")
        record = {}
    if not folder.exists() and shared and shared.exists():
        shutil.copytree(shared, folder)
    elif not record:
        held = {each.name: each.start for each in problem.space.parameters if not each.expression}
        write_json(file, record := {"start": start_of(problem), "held": held})
    return record


def is_finished(record: dict[str, Any], budgets: tuple[int, ...]) -> bool:
    """Whether the stage has ended under the last of these budgets."""
    if "reason" not in record or record.get("out_of_time"):
        return False
    if "budget" in record:
        return bool(record["budget"] == budgets[-1])
    return bool(record["evaluations"] > (0, *budgets)[-2])


def stored_outcome(folder: Path, record: dict[str, Any], evaluator: Evaluator) -> Outcome:
    """A finished stage's result, for the stages after it, when its search cannot be replayed."""
    space = evaluator.problem.space
    points, posterior = space.point(record["values"])[np.newaxis], None
    if (folder / "posterior.csv").exists():
        table = read_table(folder / "posterior.csv", {"weight": "number"}, others="auto")
        columns = [_encoded(table[parameter_heading(e.name)], e.choices) for e in space.free]
        drawn = np.column_stack(columns)
        runs = _nearest(evaluator, drawn)
        weights, index = table["weight"].to_numpy(), None
        if "evaluation" in table:
            index = table["evaluation"].astype(float).fillna(-1).to_numpy(dtype=np.int64)
        posterior = Posterior(drawn, weights, runs.outputs, runs.distances, index=index)
    best = _nearest(evaluator, points)
    distances = np.array([record["best_distance"]], dtype=float)
    metrics = {name: each for name, each in record["metrics"].items() if each is not None}
    return Outcome(
        record["converged"],
        record["reason"],
        Evaluations(best.index, points, best.outputs, distances),
        posterior,
        Findings(metrics),
        record["derived"],
        strategy=record["strategy"],
    )


def _encoded(cells: pd.Series, choices: tuple[Any, ...]) -> Any:
    texts = [str(choice) for choice in choices]
    places = (texts.index(each) if each in texts else choices.index(each) for each in cells)
    return np.array(list(places), dtype=float) if choices else cells.to_numpy(dtype=float)


def _nearest(evaluator: Evaluator, points: Any) -> Evaluations:
    """The run at each point, or the one nearest to it, as a draw may have been adjusted."""
    from scipy.spatial import KDTree

    space = evaluator.problem.space
    found = Evaluations.none(points, len(evaluator.problem.targets))
    gaps, unit = np.full(len(points), np.inf), space.to_unit(points)
    for part in evaluator.known.scan():
        if len(part := part[part.succeeded]):
            near, rows = KDTree(space.to_unit(part.points)).query(unit)
            closer = np.flatnonzero(near < gaps)
            found.fill(closer, part[rows[closer]])
            gaps[closer] = near[closer]
    return found
