"""Strategies that meet totals. A model with a `Schedule` has each settled within its one run."""

from dataclasses import replace
from typing import ClassVar

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat

from calib.arrays import Floats
from calib.errors import listed
from calib.problem.problem import Problem
from calib.problem.search import Evaluations, Outcome, Search, Strategy
from calib.problem.structure import Calibration, Method, Rule, Schedule, Totals
from calib.strategies.intercept import any_model, report
from calib.strategies.intercept.rules import (
    NEWTON_TOLERANCE,
    NEWTON_UPDATES,
    Iteration,
    Solution,
    Task,
    newton_rule,
    solve,
)

_ANY_MODEL = Rule(0, max_iter=100)
"""As for DEMOS's kids. The log ratio creeps towards a large share."""


class _Solver(Strategy):
    method: ClassVar[Method]

    tolerance: NonNegativeFloat | None = None
    """In the totals' unit. In demography, a share's gap is first multiplied by its denominator."""
    max_iter: NonNegativeInt | None = None

    def rule(self, documented: Rule, task: Task | None = None) -> Rule:
        """The model's own rule, with the settings that are given here."""
        return replace(documented, **self.model_dump(exclude_none=True))

    def default_budget(self, problem: Problem) -> int:
        if not isinstance(problem.structure, Schedule):
            return any_model.usual_budget(problem)
        return 1 + sum(1 + self.rule(each.rule).max_iter for each in _wanted(problem))

    def unsuited(self, problem: Problem) -> str | None:
        if isinstance(problem.structure, Schedule):
            return _unsuited(problem)
        return any_model.unsuited(problem, self.method)

    def run(self, search: Search) -> Outcome:
        if not isinstance(search.problem.structure, Schedule):
            return any_model.meet_totals(search, self.method, self.rule(_ANY_MODEL), self.tolerance)
        walk = _Walk(search, self)
        _schedule(search.problem).run(walk.choose)
        best, solved = walk.finish(), walk.solved
        wanted = _wanted(search.problem)
        missed = [each for each in wanted if each not in solved or not solved[each].converged]
        method = "Newton's method" if self.method == "newton" else "DEMOS's rules"
        reason = f"{method} met {len(wanted) - len(missed)} of {len(wanted)} calibrations."
        if missed:
            reason += f" Missed: {listed(f'{each.name} in {each.year}' for each in missed)}."
        if missed and walk.cut_short:
            reason += f" {search.stopped} Later shifts were left at their start."
        findings = report.describe(solved, walk.compared)
        return Outcome(not missed, reason, best, findings=findings)


class Newton(_Solver):
    """Newton's method on expected totals, whatever rules the model's config names."""

    method: ClassVar[Method] = "newton"

    def rule(self, documented: Rule, task: Task | None = None) -> Rule:
        people = NEWTON_TOLERANCE if self.tolerance is None else self.tolerance
        most = NEWTON_UPDATES if self.max_iter is None else self.max_iter
        return newton_rule(task, people, most) if task else Rule(people, most)


class Documented(_Solver):
    """DEMOS's log-ratio rule or, with a learning rate, its momentum rule."""

    method: ClassVar[Method] = "documented"

    learning_rate: PositiveFloat | None = None
    momentum_weight: float | None = Field(None, ge=0, lt=1)


class Intercept(Strategy):
    """`newton`, unless the model's inputs ask for `documented`."""

    def default_budget(self, problem: Problem) -> int:
        return _named(problem).default_budget(problem)

    def unsuited(self, problem: Problem) -> str | None:
        return _named(problem).unsuited(problem)

    def run(self, search: Search) -> Outcome:
        chosen = _named(search.problem)
        return replace(chosen.run(search), strategy=chosen.method)


def _schedule(problem: Problem) -> Schedule:
    assert isinstance(problem.structure, Schedule)
    return problem.structure


def _named(problem: Problem) -> _Solver:
    documented = isinstance(problem.structure, Schedule) and problem.structure.method != "newton"
    return Documented() if documented else Newton()


def _wanted(problem: Problem) -> list[Calibration]:
    """The calibrations whose shifts are all free and whose totals are all fitted."""
    free, fitted = set(problem.space.names), set(problem.targets.named(problem.targets.weights > 0))
    return [
        each
        for each in _schedule(problem).calibrations
        if free.issuperset(each.parameters) and fitted.issuperset(each.targets)
    ]


def _unsuited(problem: Problem) -> str | None:
    space = problem.space
    if space.constraints or space.derived or space.discrete.any():
        return "it cannot keep to constraints, or to derived or whole-number shifts"
    wanted, fitted = _wanted(problem), set(problem.targets.named(problem.targets.weights > 0))
    for each in _schedule(problem).calibrations:
        asked = set(each.parameters) & set(space.names) and set(each.targets) & fitted
        if asked and each not in wanted:
            return f"it must free {listed(each.parameters)} and fit {listed(each.targets)} together"
    return None if wanted else "no free shift steers a fitted total"


class _Walk:
    """One pass through the years, with a row of the ledger for each iteration.

    A row holds the latest shifts and totals. Totals not yet reached are the uncalibrated ones.
    """

    def __init__(self, search: Search, strategy: _Solver) -> None:
        self._search, self._strategy = search, strategy
        space, targets = search.problem.space, search.problem.targets
        self._wanted = set(_wanted(search.problem))
        self._shifts = dict(zip(space.all_names, space.complete(space.start[None])[0], strict=True))
        self._totals = dict(_schedule(search.problem).uncalibrated())
        self._observed = dict(zip(targets.names, targets.values, strict=True))
        self._last: Evaluations | None = None
        self.cut_short = False
        self.solved: dict[Calibration, Solution] = {}
        self.compared: dict[str, Solution] = {}
        """The other method on each calibration's first year, from the same start."""

    def choose(self, calibration: Calibration, totals: Totals) -> Floats:
        start = np.array([self._shifts[name] for name in calibration.parameters])
        if calibration not in self._wanted or not self._has_room():
            self._totals.update(zip(calibration.targets, totals.expected(start), strict=True))
            return start
        space = self._search.problem.space
        columns = [space.names.index(name) for name in calibration.parameters]
        targets = np.array([self._observed[name] for name in calibration.targets])
        task = Task(totals, targets, start, space.low[columns], space.high[columns])
        self.solved[calibration] = solve(
            task,
            self._strategy.method,
            self._strategy.rule(calibration.rule, task),
            lambda iteration: self._record(calibration, iteration),
        )
        if calibration.name not in self.compared:
            other = Documented() if self._strategy.method == "newton" else Newton()
            self.compared[calibration.name] = solve(
                task, other.method, other.rule(calibration.rule, task)
            )
        return self.solved[calibration].shifts

    def finish(self) -> Evaluations | None:
        """The row of the whole run, which is what the model gives at the final shifts."""
        point, outputs = self._row()
        if self._last and np.array_equal(self._last.outputs, outputs):
            return self._last
        if entered := self._search.enter(point, outputs):
            return entered
        if not self._search.used:
            return None
        # The time limit has closed the ledger.
        distance = self._search.problem.score(point, outputs)
        return Evaluations(np.array([-1]), point, outputs, distance)

    def _has_room(self) -> bool:
        # One row is kept for the whole run.
        self.cut_short = self.cut_short or self._search.remaining <= 1
        return not self.cut_short

    def _record(self, calibration: Calibration, iteration: Iteration) -> bool:
        self._shifts.update(zip(calibration.parameters, iteration.shifts, strict=True))
        self._totals.update(zip(calibration.targets, iteration.totals, strict=True))
        step = self._search.used
        self._last = self._search.enter(*self._row())
        figures = {"year": calibration.year, f"{calibration.name}/error": iteration.error}
        for name in (*calibration.parameters, *calibration.targets):
            value = self._shifts[name] if name in calibration.parameters else self._totals[name]
            figures[f"{calibration.name}/{name.partition('[')[0]}"] = value
        self._search.trace(step, figures)
        return self._has_room()

    def _row(self) -> tuple[Floats, Floats]:
        problem = self._search.problem
        outputs = np.array([[self._totals[name] for name in problem.targets.names]])
        return problem.space.point(self._shifts)[None], outputs
