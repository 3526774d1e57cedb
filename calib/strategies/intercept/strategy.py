"""The strategies that solve for one parameter for each total.

A model with a `Schedule` has every calibration solved inside its one run, on expected totals. Any
other model goes to `any_model.py`.
"""

from dataclasses import replace
from typing import ClassVar

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat

from calib.arrays import Floats
from calib.errors import listed
from calib.inference.budget import cut_short
from calib.problem.checks import Check
from calib.problem.problem import Problem
from calib.problem.search import Evaluations, Outcome, Search, Strategy
from calib.problem.structure import Calibration, Method, Rule, Schedule, Totals
from calib.strategies.intercept import any_model, report
from calib.strategies.intercept.rules import (
    NEWTON_TOLERANCE,
    NEWTON_UPDATES,
    Equations,
    Iteration,
    Solution,
    newton_rule,
    solve,
)

_ANY_MODEL = Rule(0, max_iter=100)
"""The limit of DEMOS's calibration of kids. The log ratio only creeps towards a large share."""


class _Solver(Strategy):
    """What `Newton` and `Documented` share."""

    method: ClassVar[Method]

    tolerance: NonNegativeFloat | None = None
    """The gap at which a total is met, in the totals' unit. In demography, a share's gap is first
    multiplied by its denominator.
    """
    max_iter: NonNegativeInt | None = None
    """The most updates of each calibration."""

    def rule(self, documented: Rule, equations: Equations | None = None) -> Rule:
        """Return the model's own rule, changed by any settings that are given here."""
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
        solver = _ScheduleSolver(search, self)
        _schedule(search.problem).run(solver.choose)
        best, solved = solver.finish(), solver.solved
        wanted = _wanted(search.problem)
        missed = [each for each in wanted if each not in solved or not solved[each].converged]
        method = "Newton's method" if self.method == "newton" else "DEMOS's rules"
        met = len(wanted) - len(missed)
        ending = f"{method} met {met} of {len(wanted)} calibrations."
        if missed:
            ending += f" Missed: {listed(f'{each.name} in {each.year}' for each in missed)}."
        stopped = bool(missed) and solver.ran_out
        checks = [
            Check(
                "totals_met",
                not missed,
                ending,
                value=met,
                limit=len(wanted),
                more_runs_help=stopped,
            )
        ]
        if stopped:
            message = "A limit was reached, and later shifts were left at their start."
            checks += [Check("complete", False, message, more_runs_help=True), *cut_short(search)]
        findings = report.describe(solved, solver.compared)
        return Outcome.from_checks(ending, checks, best=best, findings=findings)


class Newton(_Solver):
    """Solves for the totals by Newton's method, whatever rules the model's config names."""

    method: ClassVar[Method] = "newton"

    def rule(self, documented: Rule, equations: Equations | None = None) -> Rule:
        people = NEWTON_TOLERANCE if self.tolerance is None else self.tolerance
        most = NEWTON_UPDATES if self.max_iter is None else self.max_iter
        return newton_rule(equations, people, most) if equations else Rule(people, most)


class Documented(_Solver):
    """Solves for the totals by DEMOS's log ratio or, with a learning rate, by its momentum."""

    method: ClassVar[Method] = "documented"

    learning_rate: PositiveFloat | None = None
    """The first rate of the momentum rule, which falls linearly over `max_iter` updates."""
    momentum_weight: float | None = Field(default=None, ge=0, lt=1)
    """The share of the last step that the momentum rule keeps."""


class Intercept(Strategy):
    """Runs `newton`, unless the model's inputs ask for `documented`."""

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
    """Return the solver that the model's inputs ask for."""
    documented = isinstance(problem.structure, Schedule) and problem.structure.method != "newton"
    return Documented() if documented else Newton()


def _wanted(problem: Problem) -> list[Calibration]:
    """List the calibrations whose shifts are all free and whose totals are all fitted."""
    free, fitted = set(problem.space.names), set(problem.targets.named(problem.targets.weights > 0))
    return [
        each
        for each in _schedule(problem).calibrations
        if free.issuperset(each.parameters) and fitted.issuperset(each.targets)
    ]


def _unsuited(problem: Problem) -> str | None:
    """Say why a model's schedule cannot be solved, if it cannot."""
    space = problem.space
    if space.constraints or space.derived or space.discrete.any():
        return "it cannot keep to constraints, or to derived or whole-number shifts"
    wanted, fitted = _wanted(problem), set(problem.targets.named(problem.targets.weights > 0))
    for each in _schedule(problem).calibrations:
        asked = set(each.parameters) & set(space.names) and set(each.targets) & fitted
        if asked and each not in wanted:
            return f"it must free {listed(each.parameters)} and fit {listed(each.targets)} together"
    return None if wanted else "no free shift steers a fitted total"


class _ScheduleSolver:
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
        self.ran_out = False
        """Whether the budget or the time ended before every calibration was solved."""
        self.solved: dict[Calibration, Solution] = {}
        self.compared: dict[str, Solution] = {}
        """The other method on each calibration's first year, from the same start."""

    def choose(self, calibration: Calibration, totals: Totals) -> Floats:
        """Solve one calibration when the model reaches it, and return its shifts."""
        start = np.array([self._shifts[name] for name in calibration.parameters])
        if calibration not in self._wanted or not self._has_budget():
            self._totals.update(zip(calibration.targets, totals.expected(start), strict=True))
            return start
        space = self._search.problem.space
        columns = [space.names.index(name) for name in calibration.parameters]
        targets = np.array([self._observed[name] for name in calibration.targets])
        equations = Equations(totals, targets, start, space.low[columns], space.high[columns])
        self.solved[calibration] = solve(
            equations,
            self._strategy.method,
            self._strategy.rule(calibration.rule, equations),
            lambda iteration: self._record(calibration, iteration),
        )
        if calibration.name not in self.compared:
            other = Documented() if self._strategy.method == "newton" else Newton()
            self.compared[calibration.name] = solve(
                equations, other.method, other.rule(calibration.rule, equations)
            )
        return self.solved[calibration].shifts

    def finish(self) -> Evaluations | None:
        """Return the row of the whole run, which is what the model gives at the final shifts."""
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

    def _has_budget(self) -> bool:
        # One row is kept for the whole run.
        self.ran_out = self.ran_out or self._search.remaining <= 1
        return not self.ran_out

    def _record(self, calibration: Calibration, iteration: Iteration) -> bool:
        """Enter an iteration in the ledger and the trace. Return whether another may follow."""
        self._shifts.update(zip(calibration.parameters, iteration.shifts, strict=True))
        self._totals.update(zip(calibration.targets, iteration.totals, strict=True))
        step = self._search.used
        self._last = self._search.enter(*self._row())
        figures = {"year": calibration.year, f"{calibration.name}/error": iteration.error}
        for name in (*calibration.parameters, *calibration.targets):
            value = self._shifts[name] if name in calibration.parameters else self._totals[name]
            figures[f"{calibration.name}/{name.partition('[')[0]}"] = value
        self._search.trace(step, figures)
        return self._has_budget()

    def _row(self) -> tuple[Floats, Floats]:
        problem = self._search.problem
        outputs = np.array([[self._totals[name] for name in problem.targets.names]])
        return problem.space.point(self._shifts)[None], outputs
