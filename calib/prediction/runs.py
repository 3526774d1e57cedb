"""Simulates the scenarios, each with a ledger of its own, in which a row is a draw and a repeat."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from calib.arrays import Bools, Floats, Ints
from calib.config.prediction import PredictSettings
from calib.config.study import Resources
from calib.engine.evaluator import Evaluator, Limits
from calib.engine.ledger import Ledger
from calib.engine.seeds import Seeds
from calib.engine.supply import Diverged
from calib.engine.work import Backend
from calib.errors import CalibError, InputError
from calib.execution.folder import safe_name
from calib.execution.workers import Observer, job_of
from calib.prediction.scenarios import Scenario
from calib.priors.parameters import Parameter
from calib.problem.problem import Problem
from calib.spool import Spool
from calib.targets.distances import Distance
from calib.targets.targets import Targets

_RUNS_AT_ONCE = 4096
_NOTHING = "The model gave no finite output"


@dataclass(frozen=True, eq=False)
class ScenarioRuns:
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
) -> ScenarioRuns:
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
    return ScenarioRuns(
        scenario, engine.ledger, engine.intake.extras, engine.intake.extras_in_order, notices
    )


_CELLS_AT_ONCE, _MOST_OUTPUTS_AT_ONCE = 1_000_000, 250


@dataclass(frozen=True, eq=False)
class OutputChunk:
    names: list[str]
    present: Bools
    """Axes: scenario, output."""
    values: Floats
    """Axes: scenario, draw, repeat, output. What one scenario lacks is NaN in all."""
    lacking: Ints
    """For each output, the runs that were dropped for want of it alone."""


class PairedRuns:
    def __init__(
        self,
        runs: Sequence[ScenarioRuns],
        draws: int,
        repeats: int,
        together: Sequence[Sequence[str]],
    ) -> None:
        """Outputs that are `together` come in one chunk."""
        self.runs, self._shape = runs, (draws, repeats)
        self.names = list(dict.fromkeys(name for each in runs for name in each.names))
        width = min(max(_CELLS_AT_ONCE // (draws * repeats * len(runs)), 1), _MOST_OUTPUTS_AT_ONCE)
        self._chunks = [list(each) for each in together if set(each) <= set(self.names)]
        grouped = {name for each in self._chunks for name in each}
        rest = [name for name in self.names if name not in grouped]
        self._chunks += [rest[start : start + width] for start in range(0, len(rest), width)]
        self._spool = Spool()
        self._places = [[list[slice]() for _ in runs] for _ in self._chunks]
        failures = [
            (each.scenario.name, *divmod(row, repeats), cause)
            for number, each in enumerate(runs)
            for row, cause in self._transpose(number, each)
        ]
        self.failures = pd.DataFrame(failures, columns=["scenario", "draw", "repeat", "error"])
        self.failed: Bools = np.zeros(self._shape, dtype=bool)
        """The draws and repeats that failed in any scenario, and so count in none."""
        self.failed[self.failures["draw"].tolist(), self.failures["repeat"].tolist()] = True
        self.kept: Ints = np.flatnonzero(~self.failed.all(axis=1))

    def chunks(self) -> Iterator[OutputChunk]:
        """With the draws that are `kept`."""
        for names, places in zip(self._chunks, self._places, strict=True):
            stored = (b"".join(map(self._spool.read, each)) for each in places)
            values = np.array(
                [np.frombuffer(e).reshape(*self._shape, -1)[self.kept] for e in stored]
            )
            failed = self.failed[self.kept]
            values[:, failed] = np.nan
            missing = np.isnan(values)
            present = ~missing.all(axis=(1, 2))
            dropped = (missing & present[:, None, None]).any(axis=0)
            values[:, dropped] = np.nan
            yield OutputChunk(names, present, values, dropped[~failed].sum(axis=0))

    def _transpose(self, number: int, runs: ScenarioRuns) -> Iterator[tuple[int, str]]:
        places = {name: place for place, name in enumerate(runs.names)}
        columns = [[places.get(name, -1) for name in each] for each in self._chunks]
        for _, outputs, errors in runs.parts():
            outputs = np.column_stack([outputs, np.full(len(outputs), np.nan)])
            for own, stored in zip(columns, self._places, strict=True):
                stored[number].append(self._spool.write(outputs[:, own].tobytes()))
            yield from sorted(errors.items())


def mean_of_repeats(values: Floats) -> Floats:
    """Over the last axis but one; NaN where there is none."""
    known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return np.asarray(values.sum(axis=-2, where=known) / known.sum(axis=-2))


_OWN = ("scenario", "draw")


def parameter_columns(scenario: Scenario, draws: Ints) -> dict[str, Any]:
    """As a user reads them. A fixed list or table is left out."""
    values = scenario.values(draws)
    return {
        each.name: each.decode(values[:, column])
        for column, each in enumerate(scenario.space.parameters)
        if _is_shown(each)
    }


def draw_tables(paired: PairedRuns) -> Iterator[pa.Table]:
    """In parts that share one schema. Outputs are means over the repeats."""
    samples = [parameter_columns(each.scenario, np.arange(1)) for each in paired.runs]
    types: dict[str, pa.DataType] = {}
    for name, values in (pair for each in samples for pair in each.items()):
        own = pa.string() if values.dtype == object else pa.from_numpy_dtype(values.dtype)
        if types.setdefault(name, own) != own:
            types[name] = pa.string() if pa.string() in (own, types[name]) else pa.float64()
    for runs in paired.runs:
        places = {name: place for place, name in enumerate(runs.names)}
        for draws, means in _means(runs, paired):
            given, count = parameter_columns(runs.scenario, draws), len(draws)
            columns = {"scenario": pa.repeat(runs.scenario.name, count), "draw": draws}
            for name, kind in types.items():
                heading = f"parameter.{name}" if name in _OWN else name
                columns[heading] = _column(given.get(name), kind, count)
            for name in paired.names:
                heading = f"output.{name}" if name in _OWN or name in types else name
                columns[heading] = (
                    means[:, places[name]] if name in places else np.full(count, np.nan)
                )
            yield pa.table(columns)


def _is_shown(parameter: Parameter) -> bool:
    return not parameter.is_constant or isinstance(parameter.choices[0], str | bool | float)


def _column(values: Any, kind: pa.DataType, count: int) -> pa.Array:
    if values is None:
        return pa.nulls(count, kind)
    return pa.array([*map(str, values.tolist())] if kind == pa.string() else values).cast(kind)


def _means(runs: ScenarioRuns, paired: PairedRuns) -> Iterator[tuple[Ints, Floats]]:
    repeats, done = paired.failed.shape[1], 0
    waiting = np.empty((0, len(runs.names)))
    for _, outputs, _ in runs.parts():
        waiting = np.vstack([waiting, outputs]) if len(waiting) else outputs
        draws = done + np.arange(count := len(waiting) // repeats)
        whole, waiting = np.split(waiting, [count * repeats])
        whole, failed = whole.reshape(count, repeats, len(runs.names)), paired.failed[draws]
        whole[failed], done = np.nan, done + count
        if (kept := ~failed.all(axis=1)).any():
            yield draws[kept], mean_of_repeats(whole[kept])
