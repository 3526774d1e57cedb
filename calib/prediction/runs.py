"""Simulates the scenarios, and pairs their runs.

Each scenario has a ledger of its own, in which row `draw * repeats + repeat` has the same seed in
every scenario. These common random numbers keep most of a model's noise out of the differences.
"""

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
from calib.engine.backends.contract import Backend
from calib.engine.evaluator import Evaluator, Limits
from calib.engine.ledger.storage import Ledger
from calib.engine.run_queue import Diverged
from calib.engine.seeds import Seeds
from calib.errors import CalibError, InputError
from calib.execution.workers import Observer, job_of
from calib.prediction.scenarios import Scenario
from calib.problem.model import is_external
from calib.problem.problem import Problem
from calib.spool import Spool
from calib.targets.distances import Distance
from calib.targets.targets import Targets

_RUNS_AT_ONCE = 4096
"""The size of a batch. Two are under way at a time, so that the workers never wait."""
_CELLS_AT_ONCE = 1_000_000
_MOST_OUTPUTS_AT_ONCE = 250
"""These two bound an `OutputChunk`, so that memory stays level however many outputs there are."""
_NO_OUTPUT = "The model gave no finite output"
_KEY_COLUMNS = ("scenario", "draw")


@dataclass(frozen=True, eq=False, kw_only=True)
class ScenarioRuns:
    """The finished runs of one scenario."""

    scenario: Scenario
    ledger: Ledger
    stored: tuple[str, ...]
    """The names of the outputs, in the ledger's order."""
    names: tuple[str, ...]
    """The same in the model's order."""
    notices: list[str]

    def parts(self) -> Iterator[tuple[Floats, dict[int, str]]]:
        """Give each part's outputs, with NaN for any that is not finite, and its errors by row."""
        columns = {name: column for column, name in enumerate(self.stored)}
        order = [columns[name] for name in self.names]
        for rows in self.ledger.rows():
            # Arrow would otherwise keep the memory of several parts.
            pa.default_memory_pool().release_unused()
            outputs = rows.outputs[:, order]
            outputs[~np.isfinite(outputs)] = np.nan
            empty = rows.start + np.flatnonzero(np.isnan(outputs).all(axis=1))
            yield outputs, dict.fromkeys(empty.tolist(), _NO_OUTPUT) | rows.errors


def problem_of(scenario: Scenario, declared: Targets) -> Problem:
    """A problem without targets, whose outputs are yet named and aligned as the study's were."""
    rows = tuple(row._replace(is_gap=False) for row in declared.every_row)
    none = replace(declared.where(np.zeros(len(declared), dtype=bool)), rows=rows)
    return Problem(scenario.model, scenario.space, none, Distance("none", none, np.empty(0)))


def simulate(
    scenario: Scenario,
    problem: Problem,
    settings: PredictSettings,
    *,
    backend: Backend,
    resources: Resources,
    folder: Path | None,
    observer: Observer,
) -> ScenarioRuns:
    """Run every draw and repeat of a scenario, or as many as its ledger in `folder` lacks."""
    total = settings.draws * settings.repeats
    # An external model's user should get all of its runs in one table.
    batch = total if is_external(scenario.model) else _RUNS_AT_ONCE
    observer.begin("", scenario.name, total)
    job = job_of(problem, resources)
    try:
        with Evaluator(
            problem,
            backend,
            Seeds(settings.seed, "a prediction"),
            Limits((total,)),
            folder=folder,
            job=job,
            watch=lambda evaluator: observer.advance(evaluator.queue.done, np.nan),
            tell=observer.notice,
        ) as evaluator:
            wait_for_previous: Callable[[], object] | None = None
            for start in range(0, total, batch):
                rows = np.arange(start, min(start + batch, total))
                # Each run gets its own generator. One that a vectorised model shared among a block
                # of runs would fall out of step between the scenarios.
                noise = rows if scenario.model.noisy else None
                wait = evaluator.submit(scenario.points(rows // settings.repeats), noise=noise)
                if wait_for_previous:
                    wait_for_previous()
                wait_for_previous = wait
            evaluator.finish()
            if evaluator.status.never_succeeded:
                raise evaluator.failures.no_success_error()
    except Diverged:
        raise InputError(
            f"The runs in {folder} are of other parameter sets than are now drawn, as can happen "
            "with another release. They are left as they are: name a new `out`."
        ) from None
    except CalibError as error:
        raise type(error)(f"Scenario {scenario.name}: {error}") from None
    observer.done(total)
    return ScenarioRuns(
        scenario=scenario,
        ledger=evaluator.ledger,
        stored=evaluator.aligner.auxiliary,
        names=evaluator.aligner.auxiliary_in_order,
        notices=[*evaluator.ledger.notices, *evaluator.notices],
    )


@dataclass(frozen=True, eq=False)
class OutputChunk:
    """A few outputs, in every run of every scenario."""

    names: list[str]
    present: Bools
    """Whether a scenario has an output at all. Axes: scenario, output."""
    values: Floats
    """Axes: scenario, draw, repeat, output. A value that one scenario lacks is NaN in all."""
    lacking: Ints
    """For each output, how many runs lack it although they did not fail."""


class PairedRuns:
    """The runs of all scenarios side by side.

    A ledger is stored by run, but quantiles need all runs of an output. So the ledgers are
    transposed once into a temporary file, from which `chunks` reads a few outputs at a time.
    """

    def __init__(
        self,
        runs: Sequence[ScenarioRuns],
        draws: int,
        repeats: int,
        together: Sequence[Sequence[str]],
    ) -> None:
        """Each group of outputs in `together` is observed jointly, and comes in one chunk."""
        self.runs, self._shape = runs, (draws, repeats)
        self.names = list(dict.fromkeys(name for each in runs for name in each.names))
        width = min(max(_CELLS_AT_ONCE // (draws * repeats * len(runs)), 1), _MOST_OUTPUTS_AT_ONCE)
        self._chunks = [list(group) for group in together if set(group) <= set(self.names)]
        grouped = {name for group in self._chunks for name in group}
        rest = [name for name in self.names if name not in grouped]
        self._chunks += [rest[start : start + width] for start in range(0, len(rest), width)]
        self._spool = Spool()
        self._places: list[list[list[slice]]] = [[[] for _ in runs] for _ in self._chunks]
        """Where the spool holds the values, by chunk, scenario and part of the ledger."""
        failures = [
            (each.scenario.name, *divmod(row, repeats), error)
            for position, each in enumerate(runs)
            for row, error in self._transpose(position, each)
        ]
        self.failures = pd.DataFrame(failures, columns=["scenario", "draw", "repeat", "error"])
        self.failed: Bools = np.zeros(self._shape, dtype=bool)
        """Whether a run failed in any scenario, and so counts in none. Axes: draw, repeat."""
        self.failed[self.failures["draw"].tolist(), self.failures["repeat"].tolist()] = True
        self.kept: Ints = np.flatnonzero(~self.failed.all(axis=1))
        """The draws that have a repeat left."""

    def chunks(self) -> Iterator[OutputChunk]:
        """Go through the outputs, in the draws that are `kept`."""
        failed = self.failed[self.kept]
        for names, places in zip(self._chunks, self._places, strict=True):
            values = np.array([self._read(parts)[self.kept] for parts in places])
            values[:, failed] = np.nan
            missing = np.isnan(values)
            present = ~missing.all(axis=(1, 2))
            dropped = (missing & present[:, None, None]).any(axis=0)
            values[:, dropped] = np.nan
            yield OutputChunk(names, present, values, dropped[~failed].sum(axis=0))

    def _read(self, parts: list[slice]) -> Floats:
        """One scenario's values in one chunk. Axes: draw, repeat, output."""
        return np.frombuffer(b"".join(map(self._spool.read, parts))).reshape(*self._shape, -1)

    def _transpose(self, position: int, runs: ScenarioRuns) -> list[tuple[int, str]]:
        """Write one scenario's outputs to the spool, and give its failed rows with their errors."""
        columns = {name: column for column, name in enumerate(runs.names)}
        # An output that this scenario lacks takes the last column, which is filled with NaN.
        by_chunk = [[columns.get(name, -1) for name in names] for names in self._chunks]
        failures = []
        for outputs, errors in runs.parts():
            outputs = np.column_stack([outputs, np.full(len(outputs), np.nan)])
            for chosen, places in zip(by_chunk, self._places, strict=True):
                places[position].append(self._spool.write(outputs[:, chosen].tobytes()))
            failures += sorted(errors.items())
        return failures


def mean_of_repeats(values: Floats) -> Floats:
    """Average over the last axis but one, ignoring NaN. The mean of no values is NaN."""
    known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return np.asarray(values.sum(axis=-2, where=known) / known.sum(axis=-2))


def parameter_columns(scenario: Scenario, draws: Ints) -> dict[str, Any]:
    """The parameters in these draws, as a user reads them. A fixed list or table is left out."""
    values = scenario.values(draws)
    return {
        each.name: each.decode(values[:, column])
        for column, each in enumerate(scenario.space.parameters)
        if not each.is_constant or isinstance(each.choices[0], str | bool | float)
    }


def draw_tables(paired: PairedRuns) -> Iterator[pa.Table]:
    """Make `Prediction.draws`, in parts that share one schema. Outputs are means of repeats."""
    types = _parameter_types([each.scenario for each in paired.runs])
    for runs in paired.runs:
        positions = {name: position for position, name in enumerate(runs.names)}
        for draws, means in _means_by_draw(runs, paired.failed):
            parameters, count = parameter_columns(runs.scenario, draws), len(draws)
            columns = {"scenario": pa.repeat(runs.scenario.name, count), "draw": draws}
            for name, kind in types.items():
                heading = f"parameter.{name}" if name in _KEY_COLUMNS else name
                columns[heading] = _arrow_column(parameters.get(name), kind, count)
            for name in paired.names:
                heading = f"output.{name}" if name in _KEY_COLUMNS or name in types else name
                columns[heading] = (
                    means[:, positions[name]] if name in positions else np.full(count, np.nan)
                )
            yield pa.table(columns)


def _parameter_types(scenarios: Sequence[Scenario]) -> dict[str, pa.DataType]:
    """A type for each parameter's column that holds its values in every scenario."""
    types: dict[str, pa.DataType] = {}
    for scenario in scenarios:
        for name, values in parameter_columns(scenario, np.arange(1)).items():
            own = pa.string() if values.dtype == object else pa.from_numpy_dtype(values.dtype)
            if types.setdefault(name, own) != own:
                types[name] = pa.string() if pa.string() in (own, types[name]) else pa.float64()
    return types


def _arrow_column(values: Any, kind: pa.DataType, count: int) -> pa.Array:
    if values is None:
        return pa.nulls(count, kind)
    return pa.array([*map(str, values.tolist())] if kind == pa.string() else values).cast(kind)


def _means_by_draw(runs: ScenarioRuns, failed: Bools) -> Iterator[tuple[Ints, Floats]]:
    """Give draws and their mean outputs, part by part. Axes of `failed`: draw, repeat."""
    repeats, done = failed.shape[1], 0
    # A part of the ledger may end among a draw's repeats, which then wait for the next.
    waiting = np.empty((0, len(runs.names)))
    for outputs, _ in runs.parts():
        waiting = np.vstack([waiting, outputs]) if len(waiting) else outputs
        count = len(waiting) // repeats
        draws = done + np.arange(count)
        complete, waiting = np.split(waiting, [count * repeats])
        complete = complete.reshape(count, repeats, len(runs.names))
        complete[failed[draws]] = np.nan
        done += count
        if (kept := ~failed[draws].all(axis=1)).any():
            yield draws[kept], mean_of_repeats(complete[kept])
