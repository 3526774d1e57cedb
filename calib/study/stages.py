"""Runs a plan's stages in turn, each from the results of those before it."""

import itertools
import json
import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from calib.config.plan import Plan, Stage, StageGroup
from calib.engine.backends.contract import Backend
from calib.engine.ledger.storage import Ledger
from calib.engine.run_queue import Awaiting
from calib.errors import InputError
from calib.execution.external import hand_out
from calib.execution.folder import Waiting
from calib.execution.workers import Observer
from calib.priors.parameters import Parameter
from calib.problem.blueprint import Fit, StageResult
from calib.problem.checks import Check
from calib.problem.problem import Problem
from calib.records import stage_folder
from calib.study.earlier_studies import stale_source_warnings
from calib.study.record import CHANGEABLE
from calib.study.reuse.copying import Reused
from calib.study.reuse.sources import Origin, RunSource, study_source
from calib.study.stage_search import StageSearch, prepare_folder

_LEAST_SCALE = 1e-4
"""A round's change is measured against at least this share of the first round's distance.

A distance that falls steadily towards 0 would never settle relative to itself.
"""


@dataclass(eq=False)
class Runner:
    """One pass through a study's stages. After `run`, it holds what `conclude` needs."""

    plan: Plan
    backend: Backend
    budgets: tuple[int, ...]
    """The main stage's first budget, and each one that it has been raised to."""
    out: Path | None
    observer: Observer
    shared: dict[str, Path] = field(default_factory=dict)
    """The folders of finished stages that the runs of a sweep have in common, by `_sharing_key`."""
    ran: dict[StageResult, Stage] = field(default_factory=dict, init=False)
    """Each result in order, with its stage. A stage that repeats has one for each round."""
    ledgers: list[Ledger] = field(default_factory=list, init=False)
    """The ledger of each round of the main stage."""
    reused: Reused | None = field(default=None, init=False)
    warnings: list[str] = field(default_factory=list, init=False)
    group_checks: list[Check] = field(default_factory=list, init=False)
    """For each group that repeats, whether its rounds settled."""
    took_stored_result: bool = field(default=False, init=False)
    """Whether a finished stage could not be replayed, so that its stored result was taken."""
    simulated: bool = field(default=False, init=False)
    """Whether any evaluation was new."""
    _found: dict[str, Parameter] = field(default_factory=dict, init=False)
    _derived: dict[str, str] = field(default_factory=dict, init=False)
    _seeds_checked: bool = field(default=False, init=False)
    """Whether a stage has already tested that one seed gives one result."""

    def run(self) -> Fit:
        """Run every stage. The backend and the observer are closed afterwards."""
        with closing(self.backend), closing(self.observer):
            self.warnings += stale_source_warnings(self.plan, self.backend)
            space = next(self.plan.stages).problem().space
            start = space.complete(space.start[np.newaxis])[0].tolist()
            for group in self.plan.groups:
                self._run_group(group)
        return Fit(
            initial=dict(zip(space.all_names, start, strict=True)),
            stages=list(self.ran),
            main=self.main_rounds[-1],
            seed=self.plan.config.seed,
            out=self.out,
        )

    @property
    def main_rounds(self) -> list[StageResult]:
        """The main stage's results, of which there are several if its group repeats."""
        return [result for result, stage in self.ran.items() if stage.main]

    @property
    def last_rounds(self) -> list[StageResult]:
        """Each stage's last result."""
        return list({stage: result for result, stage in self.ran.items()}.values())

    def run_sources(self) -> list[RunSource]:
        """The main stage's runs, and any that it reused, for another study's `reuse`."""
        plan, rounds = self.plan, self.main_rounds
        parts: list[tuple[Ledger, Sequence[dict[str, Any] | None], StageResult, int | None]] = [
            (ledger, [None] * len(ledger.proposals), result, None)
            for ledger, result in zip(self.ledgers, rounds, strict=True)
        ]
        if reused := self.reused:
            parts.append((reused.ledger, reused.priors, rounds[0], reused.seeded))
        sources = []
        for ledger, priors, result, seeded in parts:
            origin = Origin(plan.written, plan.inputs, result.values)
            draws = [replace(each, space=None) for each in ledger.proposals]
            source = study_source("a Result", ledger.temporary.tables, origin, draws, priors)
            sources.append(replace(source, seeded=seeded))
        return sources

    def _run_group(self, group: StageGroup) -> None:
        """Run rounds until the last stage's distance settles, or the rounds or the budget end."""
        distances: list[float] = []
        change, settled = math.inf, False
        for turn in range(1, group.repeat + 1):
            is_spent = self.main_rounds and self._main_evaluations >= self.budgets[-1]
            if is_spent and self.plan.main in group.stages:
                break
            for stage in group.stages:
                self._run_stage(stage, stage_folder(stage.name, turn, group.repeat))
            distances.append(list(self.ran)[-1].distance)
            if turn > 1:
                step = abs(distances[-1] - distances[-2])
                scale = max(distances[-1], _LEAST_SCALE * distances[0])
                change = step / scale if scale > 0 else math.inf if step else 0.0
                if settled := step <= group.tolerance * scale:
                    break
        if group.repeat > 1:
            self.group_checks.append(check := _settling_check(group, settled, change))
            if not check.passed:
                self.warnings.append(check.message)

    def _run_stage(self, stage: Stage, name: str) -> None:
        problem = stage.problem(self._found, self._derived)
        folder, key = self.out / name if self.out else None, self._sharing_key(stage, name)
        record = {}
        if folder:
            record = prepare_folder(folder, problem, self.shared.get(key), self.observer.notice)
        search = StageSearch(
            plan=self.plan,
            stage=stage,
            name=name,
            problem=problem,
            folder=folder,
            record=record,
            backend=self.backend,
            observer=self.observer,
        )
        limits = search.limits(self._budgets(stage, problem), checks_seeds=not self._seeds_checked)
        reused = None
        if stage.main and self.plan.config.reuse and not self.main_rounds:
            self.reused = reused = search.take_in()
        self.observer.begin(name, stage.strategy_name, limits.budgets[-1])
        try:
            result = search.run(limits, reused)
        except Awaiting as awaited:
            raise self._hand_out(name, problem, awaited) from None
        self._keep(stage, search, result)
        if folder and key and not record.get("out_of_time"):
            self.shared.setdefault(key, folder)
        self.observer.end(result, search.ledger.stored)

    def _keep(self, stage: Stage, search: StageSearch, result: StageResult) -> None:
        """Note a stage's result, and what it hands to the stages after it."""
        replayed = search.ledger.stored
        self.ran[result] = stage
        if stage.main:
            self.ledgers.append(search.ledger)
        self.warnings += search.warnings
        self._seeds_checked |= not replayed
        self.took_stored_result |= search.took_stored_result
        self.simulated |= result.evaluations > replayed
        for parameter in search.problem.space.parameters:
            if parameter.prior or parameter.name not in self._found:
                value = result.values[parameter.name]
                self._found[parameter.name] = replace(parameter, value=value)
        self._derived.update(result.outcome.derived)

    def _hand_out(self, name: str, problem: Problem, awaited: Awaiting) -> Waiting:
        """List the runs that a stage awaits, numbered on from those of the stages before it."""
        if self.out is None:
            raise InputError("out: an external model needs a folder, for to_run.csv.") from None
        names = [*(result.name for result in self.ran), name]
        firsts = list(itertools.accumulate((each.evaluations for each in self.ran), initial=0))
        count = hand_out(self.out, problem, awaited.asked, firsts[-1])
        return Waiting(count, numbering=list(zip(names, firsts, strict=True)))

    @property
    def _main_evaluations(self) -> int:
        return sum(each.evaluations for each in self.main_rounds)

    def _budgets(self, stage: Stage, problem: Problem) -> tuple[int, ...]:
        """A stage's budgets. The rounds of the main stage share the study's."""
        if not stage.main:
            return (stage.budget or stage.strategy.default_budget(problem),)
        spent = self._main_evaluations
        return tuple(each - spent for each in self.budgets if each > spent or not spent)

    def _sharing_key(self, stage: Stage, name: str) -> str:
        """A key that is equal for the same stage in runs that differ only in their main stage.

        It is empty for the main stage and all after it, which cannot be shared.
        """
        if stage.main or self.main_rounds:
            return ""
        of_main_stage = ("strategy", "reuse", *CHANGEABLE)
        config = {key: each for key, each in self.plan.written.items() if key not in of_main_stage}
        before = [result.name for result in self.ran]
        return json.dumps([name, before, config, self.plan.inputs], sort_keys=True)


def _settling_check(group: StageGroup, settled: bool, change: float) -> Check:
    """`change` is that of the distance in the last round, as a share."""
    ending = "settled" if settled else "had not settled when their rounds or the budget ran out"
    return Check(
        "rounds_settled",
        settled,
        f"The stages of {group.name} {ending}.",
        value=change,
        limit=group.tolerance,
        remedy="Raise the group's `repeat` or `tolerance`, or the budget if that was spent.",
    )
