"""One stage's search: replayed from its ledger if it can be, and otherwise gone on with."""

import hashlib
import itertools
import shutil
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calib.config.plan import Plan, Stage
from calib.engine.evaluator import Evaluator, Limits
from calib.engine.head_start import head_start
from calib.engine.ledger import Ledger
from calib.engine.recheck import changed_output
from calib.engine.rows import Layout, parameter_heading
from calib.engine.seeds import Seeds
from calib.engine.supply import Diverged
from calib.engine.work import Backend, Job
from calib.errors import CalibError, InputError, listed
from calib.execution.workers import job_of
from calib.files import read_json, write_json
from calib.inference.budget import pilot_size
from calib.problem.blueprint import StageResult
from calib.problem.findings import Findings
from calib.problem.model import UserModel, is_external
from calib.problem.problem import Problem
from calib.problem.search import Evaluations, Known, Outcome, Posterior
from calib.study import outputs
from calib.study.reuse.copying import INSIST, Reused, take_in
from calib.study.reuse.report import with_known
from calib.study.validation import validate
from calib.tables import read_table
from calib.targets.keyed.timing import beyond_name

_MANY_WORKERS, _IDLE, _LONG_SECONDS = 8, 3, 30.0
"""A notice needs this many workers, this many for each busy one, and a search this long unless the
user chose their number."""


@dataclass(eq=False)
class StageSearch:
    plan: Plan
    stage: Stage
    name: str
    problem: Problem
    folder: Path | None
    record: dict[str, Any]
    """stage.json, which this keeps up to date."""
    backend: Backend
    warnings: list[str] = field(default_factory=list)
    stood: bool = False
    """Whether the stage had finished but could not be replayed, so that its result was read."""
    ledger: Ledger = field(init=False)

    def limits(self, budgets: tuple[int, ...], checks_seeds: bool) -> Limits:
        config, seconds = self.plan.config, self.stage.time_limit
        if self.record.get("out_of_time") and not self.stage.main:
            # Later stages built on this result, so it stands.
            budgets, seconds = (budgets[0], self.record["evaluations"]), None
        checks_seeds &= isinstance(self.problem.model, UserModel)
        return Limits(budgets, seconds, config.give_up_after, checks_seeds, config.parallel)

    def take_in(self, limits: Limits) -> Reused:
        """The runs to reuse. Before new ones join them, one is run again."""
        reused, problem = take_in(self.plan, self.problem, self.folder), self.problem
        begun = self.folder and (self.folder / "evaluations").exists()
        cheap = not isinstance(problem.model, UserModel)
        unchecked = begun or self.plan.config.trust_model or is_external(problem.model)
        if unchecked or not (limits.budgets[-1] or cheap or reused.relabelled):
            return reused
        stored = reused.ledger.rows(reused.seeded)
        if change := changed_output(problem, stored, self.backend, self._job):
            raise InputError(
                "reuse: the earlier runs are of a different model, or its data has changed: at "
                f"one's parameters and seed, {change}. {INSIST}"
            )
        return reused

    def run(
        self,
        limits: Limits,
        reused: Reused | None,
        watch: Callable[[Evaluator], None],
        tell: Callable[[str], None],
    ) -> StageResult:
        attempt = partial(self._attempt, limits, reused, watch, tell)
        try:
            return attempt(self.record.get("diverged_at", 0))
        except Diverged:
            assert self.folder
        count = Ledger(self.folder / "evaluations", Layout.of(self.problem)).close_gaps()
        cut_short = self.record.get("out_of_time") and not self.stage.main
        finished = cut_short or is_finished(self.record, limits.budgets)
        self.stood = bool(finished and self.record["evaluations"] == count)
        if not self.stood:
            tell(f"The replay diverges, so the search goes on from its {count:,} stored runs.")
            self.record["diverged_at"] = count
            write_json(self.folder / "stage.json", self.record)
        return attempt(count)

    @cached_property
    def _job(self) -> Job:
        return job_of(self.problem, self.plan.config.resources)

    def _attempt(
        self,
        limits: Limits,
        reused: Reused | None,
        watch: Callable[[Evaluator], None],
        tell: Callable[[str], None],
        own: int,
    ) -> StageResult:
        """The strategy begins after the ledger's first `own` evaluations."""
        seeds, budgets, pilot = Seeds(self.plan.config.seed, self.name), limits.budgets, 0
        if own or reused:
            seeds = seeds.renewed(own + (reused.ledger.stored if reused else 0))
        if not self.stage.distance.ready:
            pilot = pilot_size(self.stage.distance, budgets[0], self.stage.pilot, bool(reused))
        if own:
            limits = replace(limits, budgets=(*(b for b in budgets[:-1] if b > own), budgets[-1]))
        with Evaluator(
            self.problem, self.backend, seeds, limits, self.folder, self._job, watch, tell
        ) as evaluator:
            self.ledger = evaluator.ledger
            for notice in self.ledger.notices:
                tell(notice)
                self.warnings.append(notice)
            head_start(
                evaluator, pilot, min(own, self.ledger.stored), reused.ledger if reused else None
            )
            if self.stood and self.folder:
                outcome = stored_outcome(self.folder, self.record, evaluator)
            else:
                outcome = self._search(evaluator)
                outcome = with_known(outcome, self.stage.strategy, evaluator, reused, own)
            result, out_of_time = self._result(evaluator, outcome), evaluator.out_of_time
        self.warnings += evaluator.notices
        if self.folder and not self.stood:
            self.record["out_of_time"] = out_of_time
            details = {"start": start_of(self.problem), "budget": budgets[-1]}
            details |= {"out_of_time": out_of_time} | ({"diverged_at": own} if own else {})
            outputs.write_stage(self.folder, result, details)
        return result

    def _search(self, evaluator: Evaluator) -> Outcome:
        try:
            outcome = self.stage.strategy.run(evaluator)
        except CalibError:
            # The model's own error is more use than what a strategy makes of it.
            if evaluator.stopped:
                evaluator.tally.require_a_success()
            raise
        evaluator.finish()
        self._warn(evaluator)
        return outcome

    def _warn(self, evaluator: Evaluator) -> None:
        tally, dispatcher = evaluator.tally, evaluator.supply.dispatcher
        good = tally.count - tally.failed
        if not tally.varied and good >= 10 and not self.stage.strategy.advises:
            self.warnings.append(
                f"All {good:,} simulations had the same distance, so the result means nothing. "
                "Check that the model uses its parameters."
            )
        if constant := evaluator.problem.distance.constant:
            self.warnings.append(
                "These outputs never varied, so the distance leaves them out: "
                f"{listed(constant, 20)}."
            )
        config = self.plan.config
        minded = config.backend.workers or evaluator.history.seconds > _LONG_SECONDS
        count, usable = (dispatcher.workers.count, dispatcher.usable) if dispatcher else (0, 0)
        if minded and count >= _MANY_WORKERS and count > _IDLE * usable:
            helps = (
                self.stage.strategy.reuses in ("weights", "training") and config.parallel < count
            )
            self.warnings.append(
                f"The study has {count:,} workers, but {self.stage.strategy_name} could use only "
                f"about {max(round(usable), 1):,} at a time, so most were idle. "
                + (f"Give parallel={count}, or" if helps else "Run several seeds at once, or")
                + " ask for fewer workers."
            )

    def _result(self, evaluator: Evaluator, outcome: Outcome) -> StageResult:
        problem = evaluator.problem
        best = outcome.best if outcome.best is not None and len(outcome.best) else evaluator.best
        if not len(best):
            raise CalibError(f"No simulation gave a result. {outcome.reason}")
        self.warnings += _beyond_the_output(evaluator, best)
        posterior, space, history = outcome.posterior, problem.space, evaluator.history
        return StageResult(
            self.name,
            outcome.strategy or self.stage.strategy_name,
            problem,
            outcome,
            dict(zip(space.all_names, space.complete(best.points)[0].tolist(), strict=True)),
            posterior.runs.weights @ posterior.runs.outputs if posterior else best.outputs[0],
            float(best.distances[0]),
            evaluator.used,
            evaluator.tally.failed,
            history.seconds,
            partial(_scan, evaluator.ledger, problem, evaluator.known),
            history.progress(evaluator.used),
            dict(evaluator.intake.causes),
            validate(self.stage, evaluator, best, posterior),
        )


def _beyond_the_output(evaluator: Evaluator, best: Evaluations) -> list[str]:
    series = [*dict.fromkeys(row.series for row in evaluator.problem.targets.rows if row.timing)]
    counts = evaluator.further(best.index, tuple(map(beyond_name, series)))[1][0] if series else []
    return [
        f"At the best set, `align` moves {count:.0f} targets of {name} beyond the model's output, "
        "where it can only be guessed at. Let the model begin earlier or run longer."
        for name, count in zip(series, counts, strict=True)
        if count > 0
    ]


def _scan(ledger: Ledger, problem: Problem, known: Known) -> Iterator[Evaluations]:
    yield from (part[part.index < 0] for part in (known.scan() if known.reused else ()))
    yield from ledger.scan(problem)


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
