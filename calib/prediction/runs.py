"""Simulates the scenarios, each with a ledger of its own, in which a row is a draw and a repeat."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from calib.arrays import Bools, Floats
from calib.config.prediction import PredictSettings
from calib.config.study import Resources
from calib.engine.evaluator import Evaluator, Limits
from calib.engine.ledger import Ledger
from calib.engine.seeds import Seeds
from calib.engine.supply import Diverged
from calib.engine.work import Backend
from calib.errors import CalibError, InputError
from calib.prediction.scenarios import Scenario
from calib.problem.problem import Problem
from calib.study.folder import safe_name
from calib.study.jobs import job_of
from calib.study.stages import Observer
from calib.targets.distances import Distance
from calib.targets.targets import Targets

_RUNS_AT_ONCE = 4096
_NOTHING = "The model gave no finite output"


@dataclass(frozen=True, eq=False)
class Runs:
    scenario: Scenario
    ledger: Ledger
    stored: tuple[str, ...]
    names: tuple[str, ...]
    """Of the outputs: in the ledger's order, and in the model's."""
    notices: list[str]

    def parts(self) -> Iterator[tuple[int, Floats, dict[int, str]]]:
        """Each part's first row, its outputs (NaN where not finite), and its failures by row."""
        places = {name: place for place, name in enumerate(self.stored)}
        order = [places[name] for name in self.names]
        for rows in self.ledger.rows():
            # Arrow would keep the memory of several parts.
            pa.default_memory_pool().release_unused()
            outputs = rows.outputs[:, order]
            outputs[~np.isfinite(outputs)] = np.nan
            empty: Bools = np.asarray(np.isnan(outputs).all(axis=1))
            lost = dict.fromkeys((rows.start + np.flatnonzero(empty)).tolist(), _NOTHING)
            yield rows.start, outputs, lost | rows.errors


def folder_name(number: int, scenario: Scenario) -> str:
    return f"scenarios/{number + 1}_{safe_name(scenario.name)}"


def problem_of(scenario: Scenario, declared: Targets) -> Problem:
    """Nothing is fitted, but outputs are named, summed and interpolated as for the targets."""
    rows = tuple(row._replace(is_gap=False) for row in declared.every_row)
    none = replace(declared.where(np.zeros(len(declared), dtype=bool)), rows=rows)
    return Problem(scenario.model, scenario.space, none, Distance("none", none, np.empty(0)))


def simulate(
    scenario: Scenario,
    problem: Problem,
    settings: PredictSettings,
    backend: Backend,
    resources: Resources,
    folder: Path | None,
    observer: Observer,
) -> Runs:
    total, seeds = settings.draws * settings.repeats, Seeds(settings.seed, "a prediction")
    # One generator for a block of sets would fall out of step between the scenarios.
    alone = scenario.model.noisy

    def watch(evaluator: Evaluator) -> None:
        observer.advance(evaluator.supply.done, np.nan)

    observer.begin("", scenario.name, total)
    job = job_of(problem, resources)
    try:
        with Evaluator(
            problem, backend, seeds, Limits((total,)), folder, job, watch, observer.notice
        ) as engine:
            queue: deque[Callable[[], object]] = deque()
            step = total if getattr(scenario.model, "external", False) else _RUNS_AT_ONCE
            for start in range(0, total, step):
                rows = np.arange(start, min(start + step, total))
                points = scenario.points(rows // settings.repeats)
                queue.append(engine.submit(points, noise=rows if alone else None))
                if len(queue) > 1:
                    queue.popleft()()
            engine.finish()
            if engine.tally.untried:
                raise engine.intake.gave_nothing()
    except Diverged:
        raise InputError(
            f"The runs in {folder} are of other parameter sets than are now drawn, as can happen "
            "with another release. They are left as they are: name a new `out`."
        ) from None
    except CalibError as error:
        raise type(error)(f"Scenario {scenario.name}: {error}") from None
    observer.done(total)
    notices = [*engine.ledger.notices, *engine.notices]
    return Runs(
        scenario, engine.ledger, engine.intake.extras, engine.intake.extras_in_order, notices
    )
