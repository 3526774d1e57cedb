"""Runs a plan's stages in turn, each from the results of those before it."""

import hashlib
import itertools
import json
import shutil
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Protocol

import numpy as np

from calib.engine.evaluator import Evaluator, Limits
from calib.engine.ledger import Ledger
from calib.engine.seeds import Seeds
from calib.engine.work import Backend, Job
from calib.errors import CalibError, listed
from calib.files import read_json, write_json
from calib.problem.blueprint import Fit, StageResult
from calib.problem.model import UserModel
from calib.problem.parameters import Parameter
from calib.problem.problem import Problem
from calib.problem.search import Outcome
from calib.strategies.sampling import pilot_size
from calib.study import outputs
from calib.study.folder import CHANGEABLE
from calib.study.plan import Group, Plan, Stage


class Observer(Protocol):
    """Follows a study as it runs."""

    def begin(self, stage: str, strategy: str, budget: int) -> None: ...
    def advance(self, used: int, best_distance: float) -> None: ...
    def end(self, result: StageResult, replayed: int) -> None: ...
    def notice(self, text: str) -> None: ...
    def close(self) -> None: ...


class Unobserved:
    def begin(self, stage: str, strategy: str, budget: int) -> None: ...
    def advance(self, used: int, best_distance: float) -> None: ...
    def end(self, result: StageResult, replayed: int) -> None: ...
    def notice(self, text: str) -> None: ...
    def close(self) -> None: ...


@dataclass(eq=False)
class Ran:
    """A finished stage, with what the engine knows of it."""

    stage: Stage
    result: StageResult
    folder: Path | None
    progress: list[tuple[int, float, float]]
    causes: dict[str, int]
    ledger: Ledger
    final: bool = True
    """False once a later round has repeated the stage."""


@dataclass(eq=False)
class Runner:
    plan: Plan
    backend: Backend
    budgets: tuple[int, ...]
    """The main stage's."""
    out: Path | None
    observer: Observer
    shared: dict[str, Path] = field(default_factory=dict)
    """Finished stages that other runs of a sweep may reuse."""
    ran: list[Ran] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    settled: bool = True
    _checked: bool = False
    """Whether this run has seen that one seed gives one result."""
    _found: dict[str, Parameter] = field(default_factory=dict)
    _derived: dict[str, str] = field(default_factory=dict)

    def run(self) -> Fit:
        space = next(self.plan.stages).problem({}, {}).space
        initial = dict(
            zip(space.all_names, space.complete(space.start[None])[0].tolist(), strict=True)
        )
        for group in self.plan.groups:
            self._run_group(group)
        main = [each.result for each in self.ran if each.stage.main][-1]
        return Fit(initial, [each.result for each in self.ran], main, self.plan.config.seed)

    def _run_group(self, group: Group) -> None:
        previous = first = np.inf
        for round_number in range(1, group.repeat + 1):
            if any(stage.main for stage in group.stages) and self._spent >= self.budgets[-1]:
                break
            for stage in group.stages:
                self._run_stage(
                    stage, f"{stage.name}_{round_number}" if group.repeat > 1 else stage.name
                )
            distance = self.ran[-1].result.distance
            first = distance if round_number == 1 else first
            # A distance that falls steadily to 0 would never settle by its own measure.
            scale = max(distance, 1e-4 * first)
            if group.repeat == 1 or abs(previous - distance) <= group.tolerance * scale:
                return
            previous = distance
        self.settled = False
        self.warnings.append(
            f"The stages of {group.name} had not settled when their rounds or the budget ran out."
        )

    @property
    def _spent(self) -> int:
        return sum(each.result.evaluations for each in self.ran if each.stage.main)

    def _run_stage(self, stage: Stage, name: str) -> None:
        problem, config = stage.problem(self._found, self._derived), self.plan.config
        budgets: tuple[int, ...] = (stage.budget or stage.strategy.default_budget(problem),)
        if stage.main:
            budgets = tuple(each - self._spent for each in self.budgets if each > self._spent)
        folder = self.out and self.out / name
        key = "" if stage.main else self._key(name)
        time_limit = stage.time_limit
        if folder and name:
            record = self._prepare(folder, problem, key)
            if record.get("out_of_time") and not stage.main:
                # Later stages built on this result, so it stands.
                budgets, time_limit = (budgets[0], record["evaluations"]), None
        job = Job.of(problem, config.resources.cores, config.resources.memory)
        untried = isinstance(problem.model, UserModel) and not self._checked
        limits = Limits(budgets, time_limit, config.give_up_after, checks_seeds=untried)
        seeds = Seeds(config.seed, name)
        self.observer.begin(name, stage.strategy_name, budgets[-1])
        with Evaluator(
            problem, self.backend, seeds, limits, folder, job, self._advance, self.observer.notice
        ) as evaluator:
            for notice in evaluator.ledger.notices:
                self.observer.notice(notice)
                self.warnings.append(notice)
            result = self._result(stage, name, evaluator, _search(stage, evaluator))
            out_of_time = evaluator.out_of_time
        self.warnings += evaluator.notices
        self._checked |= not evaluator.ledger.stored
        ran = Ran(
            stage,
            result,
            folder,
            evaluator.history.progress(evaluator.used),
            dict(evaluator.intake.causes),
            evaluator.ledger,
        )
        for earlier in self.ran:
            earlier.final = earlier.final and earlier.stage is not stage
        self.ran.append(ran)
        for each in problem.space.parameters:
            if each.prior or each.name not in self._found:
                self._found[each.name] = replace(each, value=result.values[each.name])
        self._derived.update(result.outcome.derived)
        if folder:
            outputs.write_stage(folder, result, _start_of(problem), out_of_time)
            if key and not out_of_time:
                self.shared.setdefault(key, folder)
        self.observer.end(result, evaluator.ledger.stored)

    def _advance(self, evaluator: Evaluator) -> None:
        best = evaluator.best.distances
        self.observer.advance(evaluator.used, float(best[0]) if len(best) else np.nan)

    def _key(self, name: str) -> str:
        """Equal for the same stage of runs that differ only in their main stage; else empty."""
        if any(each.stage.main for each in self.ran):
            return ""
        apart = ("strategy", *CHANGEABLE)
        config = {key: value for key, value in self.plan.written.items() if key not in apart}
        before = [each.result.name for each in self.ran]
        return json.dumps([name, before, config, self.plan.inputs], sort_keys=True)

    def _prepare(self, folder: Path, problem: Problem, key: str) -> dict[str, int]:
        """Make a stage's folder ready, and give its record if it has run before."""
        record = read_json(folder / "stage.json") if (folder / "stage.json").exists() else {}
        if record and record["start"] != _start_of(problem):
            places = (
                folder.parent / "superseded" / f"{folder.name}-{n}" for n in itertools.count(1)
            )
            aside = next(place for place in places if not place.exists())
            aside.parent.mkdir(exist_ok=True)
            folder.rename(aside)
            self.observer.notice(f"Stage {folder.name} has a new start; its old run is in {aside}.")
            record = {}
        if not folder.exists() and key in self.shared and self.shared[key].exists():
            shutil.copytree(self.shared[key], folder)
        elif not record:
            write_json(folder / "stage.json", {"start": _start_of(problem)})
        return record

    def _result(
        self, stage: Stage, name: str, evaluator: Evaluator, outcome: Outcome
    ) -> StageResult:
        problem = evaluator.problem
        best = outcome.best if outcome.best is not None and len(outcome.best) else evaluator.best
        if not len(best):
            raise CalibError(f"No simulation gave a result. {outcome.reason}")
        if (
            not evaluator.varied
            and evaluator.used - evaluator.failed >= 10
            and not stage.strategy.advises
        ):
            self.warnings.append(
                f"All {evaluator.used - evaluator.failed:,} simulations had the same distance, so "
                "the result means nothing. Check that the model uses its parameters."
            )
        if problem.distance.constant:
            self.warnings.append(
                f"These outputs never varied, so the distance leaves them out: "
                f"{listed(problem.distance.constant, 20)}."
            )
        posterior, space = outcome.posterior, problem.space
        return StageResult(
            name,
            outcome.strategy or stage.strategy_name,
            problem,
            outcome,
            dict(zip(space.all_names, space.complete(best.points)[0].tolist(), strict=True)),
            posterior.weights @ posterior.outputs if posterior else best.outputs[0],
            float(best.distances[0]),
            evaluator.used,
            evaluator.failed,
            evaluator.history.seconds,
            partial(evaluator.ledger.scan, problem),
        )


def _search(stage: Stage, evaluator: Evaluator) -> Outcome:
    if not stage.distance.ready:
        evaluator.run_pilot(pilot_size(stage.distance, evaluator.budgets[0], stage.pilot))
    try:
        outcome = stage.strategy.run(evaluator)
    except CalibError:
        # The model's own error is more use than what a strategy makes of it.
        if evaluator.used == evaluator.failed and evaluator.stopped:
            evaluator.require_a_success()
        raise
    evaluator.require_a_success()
    evaluator.require_full_replay()
    return outcome


def _start_of(problem: Problem) -> str:
    """A hash of what earlier stages handed to this one, blind to the last digits."""
    handed = [
        f"{each.start:.8g} {each.expression is not None}" for each in problem.space.parameters
    ]
    return hashlib.sha256(" ".join(handed).encode()).hexdigest()[:16]
