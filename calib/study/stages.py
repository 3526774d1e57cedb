"""Runs a plan's stages in turn, each from the results of those before it."""

import itertools
import json
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from calib.config.plan import Plan, Stage, StageGroup
from calib.engine.evaluator import Evaluator
from calib.engine.ledger import Ledger
from calib.engine.supply import Awaiting
from calib.engine.work import Backend
from calib.errors import InputError
from calib.execution.external import hand_out
from calib.execution.workers import Observer
from calib.priors.parameters import Parameter
from calib.problem.blueprint import Fit, StageResult
from calib.problem.problem import Problem
from calib.study.record import CHANGEABLE
from calib.study.reuse.copying import Reused
from calib.study.reuse.sources import Origin, RunSource, keys_of, of_study
from calib.study.stage_search import StageSearch, prepare


class Waiting(Exception):
    """The study cannot go on until it is told the results of an external model."""

    def __init__(self, count: int, stages: list[tuple[str, int]]) -> None:
        self.count, self.stages = count, stages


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
    ran: dict[StageResult, Stage] = field(default_factory=dict)
    ledgers: list[Ledger] = field(default_factory=list)
    """Of the main stage's rounds."""
    reused: Reused | None = None
    warnings: list[str] = field(default_factory=list)
    settled: bool = True
    stood: bool = False
    """Whether a finished stage could not be replayed, so that its stored result was taken."""
    simulated: bool = False
    _found: dict[str, Parameter] = field(default_factory=dict)
    _derived: dict[str, str] = field(default_factory=dict)
    _checked: bool = False
    """Whether this run has seen that one seed gives one result."""

    @property
    def main_rounds(self) -> list[StageResult]:
        return [result for result, stage in self.ran.items() if stage.main]

    @property
    def last_rounds(self) -> list[StageResult]:
        """Each stage's result, but for those that a later round has repeated."""
        return list({stage: result for result, stage in self.ran.items()}.values())

    @property
    def numbering(self) -> list[tuple[str, int]]:
        """Each stage's folder, and how many evaluations came before it."""
        firsts = itertools.accumulate((each.evaluations for each in self.ran), initial=0)
        return [(each.name, first) for each, first in zip(self.ran, firsts, strict=False)]

    def origin(self) -> list[RunSource]:
        """The main stage's runs, for another study's `reuse`."""
        plan, sources = self.plan, []
        rounds: list[tuple[Ledger, Any]] = [(e, [None] * len(e.drawn)) for e in self.ledgers]
        parts = list(zip(rounds, self.main_rounds, strict=True))
        if self.reused:
            parts.append(((self.reused.ledger, self.reused.priors), self.main_rounds[0]))
        for (ledger, priors), result in parts:
            origin = Origin(plan.written, plan.inputs, result.values, keys_of(plan.main.targets))
            drawn = [replace(each, space=None) for each in ledger.drawn]
            sources.append(of_study("a Result", ledger.shelf.tables, origin, drawn, priors))
        return sources

    def run(self) -> Fit:
        space = next(self.plan.stages).problem({}, {}).space
        initial = dict(
            zip(space.all_names, space.complete(space.start[None])[0].tolist(), strict=True)
        )
        for group in self.plan.groups:
            self._run_group(group)
        return Fit(initial, list(self.ran), self.main_rounds[-1], self.plan.config.seed, self.out)

    def _run_group(self, group: StageGroup) -> None:
        previous = first = np.inf
        for round_number in range(1, group.repeat + 1):
            if (
                self.main_rounds
                and self.plan.main in group.stages
                and self._spent >= self.budgets[-1]
            ):
                break
            for stage in group.stages:
                self._run_stage(
                    stage, f"{stage.name}_{round_number}" if group.repeat > 1 else stage.name
                )
            distance = list(self.ran)[-1].distance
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
        return sum(each.evaluations for each in self.main_rounds)

    def _run_stage(self, stage: Stage, name: str) -> None:
        problem, folder = stage.problem(self._found, self._derived), self.out and self.out / name
        key, record = "" if stage.main else self._key(name), {}
        if folder:
            record = prepare(folder, problem, self.shared.get(key), self.observer.notice)
        search = StageSearch(self.plan, stage, name, problem, folder, record, self.backend)
        limits = search.limits(self._budgets(stage, problem), checks_seeds=not self._checked)
        reused = None
        if stage.main and self.plan.config.reuse and not self.main_rounds:
            self.reused = reused = search.take_in(limits)
        self.observer.begin(name, stage.strategy_name, limits.budgets[-1])
        try:
            result = search.run(limits, reused, self._advance, self.observer.notice)
        except Awaiting as awaited:
            if self.out is None:
                raise InputError("out: an external model needs a folder, for to_run.csv.") from None
            offset = sum(each.evaluations for each in self.ran)
            count = hand_out(self.out, problem, awaited.asked, offset)
            raise Waiting(count, [*self.numbering, (name, offset)]) from None
        self.ran[result], stored = stage, search.ledger.stored
        self.ledgers += [search.ledger] * stage.main
        self.warnings += search.warnings
        self._checked |= not stored
        self.stood |= search.stood
        self.simulated |= result.evaluations > stored
        for each in problem.space.parameters:
            if each.prior or each.name not in self._found:
                self._found[each.name] = replace(each, value=result.values[each.name])
        self._derived.update(result.outcome.derived)
        if folder and key and not record.get("out_of_time"):
            self.shared.setdefault(key, folder)
        self.observer.end(result, stored)

    def _budgets(self, stage: Stage, problem: Problem) -> tuple[int, ...]:
        if not stage.main:
            return (stage.budget or stage.strategy.default_budget(problem),)
        spent = self._spent
        return tuple(each - spent for each in self.budgets if each > spent or not spent)

    def _advance(self, evaluator: Evaluator) -> None:
        best = evaluator.best.distances
        self.observer.advance(evaluator.supply.done, float(best[0]) if len(best) else np.nan)

    def _key(self, name: str) -> str:
        """Equal for the same stage of runs that differ only in their main stage; else empty."""
        if self.main_rounds:
            return ""
        apart = ("strategy", "reuse", *CHANGEABLE)
        config = {key: value for key, value in self.plan.written.items() if key not in apart}
        before = [each.name for each in self.ran]
        return json.dumps([name, before, config, self.plan.inputs], sort_keys=True)
