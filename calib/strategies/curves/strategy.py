"""The curve-multiplier calibration of RTI International's cervical-cancer-abm, for any model.

A sweep sets each multiplier in turn, from young to old. It simulates a net of trial values, and
reads off the one at which the multiplier's own target is met. This is a nonlinear Gauss–Seidel
iteration. calib adds nets that close in on the last value, and Anderson acceleration, because
multipliers that pull against each other can make plain sweeps creep or circle.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from pydantic import Field, field_validator, model_validator

from calib.arrays import Floats
from calib.errors import listed, suggest
from calib.inference.budget import cut_short
from calib.problem.checks import Check, failed
from calib.problem.findings import Findings, Section, Table
from calib.problem.problem import Problem
from calib.problem.search import Evaluations, Outcome, Search, Strategy
from calib.problem.structure import Match, Step, Steps, shape_errors
from calib.stats.replicates import Replicates
from calib.strategies.curves.inversion import net, read_off
from calib.strategies.curves.pairing import Unpaired, paired_steps

_FEWEST_POINTS = 5
"""A net needs this many points for a smooth curve to be fitted through them."""
_LOW, _HIGH = 0.01, 10.0
"""The ends of the net in the original model's calibration."""
_TAIL = 1e-4
"""Where a prior reaches 0 or infinity, a net ends at this value or this upper tail."""


_ANDERSON_MEMORY = 5
"""How many recent sweeps the acceleration blends."""
_LONGEST_LOG_JUMP = 1.0
"""The acceleration changes no multiplier by more than a factor of e."""


@dataclass(frozen=True, eq=False)
class _Sweep:
    """Where a sweep ended."""

    run: Evaluations
    errors: Floats
    """Each step's relative error."""
    noise: Floats
    """The standard deviation of each step's error, from one simulation to another."""
    unreachable: set[Step]

    @property
    def mean_error(self) -> float:
        """The mean error. Each is capped, so that one hopeless target does not hide the others."""

        return float(np.minimum(self.errors, 1.0).mean())


class Curves(Strategy):
    """Sets each multiplier in turn from a net of trial values, and repeats until errors settle."""

    match: Match | None = None
    """Whether to fit each change from one age group to the next, or each level. By default vectors
    are fitted to levels, and listed steps to changes.
    """
    low: float | None = Field(default=None, gt=0)
    """The lower end of a net. By default it is a vector's own bound, or 0.01 for listed steps."""
    high: float | None = Field(default=None, gt=0)
    """The upper end of a net. By default it is a vector's own bound, or 10 for listed steps."""
    points: int = Field(default=14, ge=_FEWEST_POINTS)
    """The number of simulations in one net."""
    sweeps: int = Field(default=30, ge=1)
    """The most passes through the steps."""
    tolerance: float = Field(default=0.001, gt=0)
    """Errors have settled when all are this small, but for unreachable ones that stay put."""
    steps: tuple[Step, ...] | None = None
    """The steps, for multipliers that are not vectors, of a model that brings none of its own."""
    pairs: dict[str, str] | None = Field(default=None, min_length=1)
    """The series that each vector steers. Within one age, they are set in this order."""

    @field_validator("pairs", mode="before")
    @classmethod
    def _from_list(cls, given: Any) -> Any:
        listed_pairs = isinstance(given, list | tuple) and all(
            isinstance(each, list | tuple) and len(each) == 2 for each in given
        )
        return dict(given) if listed_pairs else given

    @model_validator(mode="after")
    def _check_net(self) -> Self:
        if self.steps is not None and self.pairs:
            raise ValueError("give either steps or pairs")
        if self.low and self.high and self.low >= self.high:
            raise ValueError(f"low ({self.low:g}) must be below high ({self.high:g})")
        return self

    def default_budget(self, problem: Problem) -> int:
        steps = [] if self.unsuited(problem) else self._fitted(problem)
        return 2 + self.sweeps * self.points * (len(steps) + 1)

    def fits_shapes(self, problem: Problem) -> bool:
        return self.match == "shape" or (self.match is None and not self._by_vectors(problem))

    def unsuited(self, problem: Problem) -> str | None:
        space, targets = problem.space, problem.targets
        try:
            steps = self._given(problem)
        except Unpaired as reason:
            return str(reason)
        for step in steps:
            if step.parameter not in space.all_names:
                hint = suggest(step.parameter, space.all_names).rstrip(".")
                return f"a step names {step.parameter!r}, which is not a parameter. {hint}"
            for name in filter(None, (step.target, step.previous)):
                if name not in targets.names:
                    hint = suggest(name, targets.names).rstrip(".")
                    return f"a step names {name!r}, which is not a target. {hint}"
                if (value := targets.values[targets.names.index(name)]) <= 0:
                    return f"it works on ratios, and target {name!r} is {value:g}, not above 0"
            if step.previous == step.target:
                return f"the step of {step.parameter!r} has its own target as `previous`"
        counts = Counter(step.parameter for step in steps)
        if repeated := [name for name, count in counts.items() if count > 1]:
            return f"{listed(map(repr, repeated))} is in more than one step"
        if not (fitted := self._fitted(problem)):
            needs = " and a `previous` target" if self.fits_shapes(problem) else ""
            return f"no step has a free parameter{needs}"
        low, high = self._limits(problem)
        for step in fitted:
            column = space.names.index(step.parameter)
            if space.discrete[column]:
                return f"{step.parameter!r} is not a real number"
            if (vector := space.free[column].vector) and vector.shares:
                return f"{step.parameter!r} is a share, which cannot be set on its own"
            if low[column] >= high[column]:
                net_ends = f"{self.low or _LOW:g} to {self.high or _HIGH:g}"
                return f"the bounds of {step.parameter!r} miss the net, {net_ends}"
        return None

    def run(self, search: Search) -> Outcome:
        problem, steps = search.problem, self._fitted(search.problem)
        point = self._start(problem)
        # Users' models count as noisy unless they say otherwise, so ask the model itself.
        first = search.evaluate(np.tile(point, (2 if problem.model.noisy else 1, 1)))
        varies = Replicates.in_blocks(first.outputs, 2).varies
        shown_exact = varies is False and not np.isnan(first.outputs).any()
        noisy = problem.model.noisy and not shown_exact
        results = [self._assess(search, steps, first[:1], unreachable=set(), number=0)]
        # On a short budget, two sweeps with a coarse net beat one with a fine net.
        wanted = min(2, self.sweeps)
        affordable = (search.budgets[0] - search.used) // (wanted * (len(steps) + 1))
        size = min(self.points, max(_FEWEST_POINTS, affordable))

        starts: list[Floats] = []
        ends: list[Floats] = []
        ending = f"The errors had not settled after {_sweeps(self.sweeps)}."
        checks = [Check("errors_settled", False, ending, remedy="Raise strategy.sweeps.")]
        for number in range(1, self.sweeps + 1):
            # The first sweep moves too far to tell how later ones behave.
            if len(ends) > 2:
                point = self._accelerated(problem, steps, starts[1:], ends[1:])
            starts.append(point.copy())
            done, unreachable = self._sweep(
                search, steps, point, size=size, focused=number > 1, noisy=noisy
            )
            ends.append(point.copy())
            if done:
                if results[-1]:
                    unreachable |= results[-1].unreachable.intersection(steps[done:])
                # Repeats tell a noisy model's remaining errors from its noise.
                run = search.evaluate(np.tile(point, (size if noisy else 1, 1)))
                results.append(self._assess(search, steps, run, unreachable, number))
            if done < len(steps):
                limit = search.stopped or f"The budget of {search.budget:,} allows no further net."
                message = f"Sweep {number} had set {done} of {len(steps)} multipliers."
                unsettled = Check("errors_settled", False, message, more_runs_help=True)
                ending, checks = limit, [unsettled, *cut_short(search)]
                break
            if self._settled(steps, results[-1], results[-2] if number > 1 else None, noisy):
                level = " at the level of the model's noise" if noisy else ""
                ending = f"The errors settled{level} after {_sweeps(number)}."
                checks = [Check("errors_settled", True, ending)]
                break

        if not (usable := [each for each in results if each]):
            ending = "No sweep ended in a successful simulation."
            check = Check("successful_runs", False, ending, value=0, limit=1)
            return Outcome.from_checks(ending, [check, *cut_short(search)])
        best = min(usable, key=lambda each: each.mean_error) if failed(checks) else usable[-1]
        findings = self._findings(problem, steps, best, len(results) - 1)
        return Outcome.from_checks(ending, checks, best=best.run, findings=findings)

    def _by_vectors(self, problem: Problem) -> bool:
        """Whether the steps come from pairing vectors with series, and not from a list."""
        return bool(self.pairs) or not (self.steps or isinstance(problem.structure, Steps))

    def _given(self, problem: Problem) -> Sequence[Step]:
        """Return every step: from the vectors, from the settings, or from the model."""
        if self._by_vectors(problem):
            return paired_steps(problem, self.pairs).ordered
        if self.steps:
            return self.steps
        assert isinstance(problem.structure, Steps)
        # A study may fit only some of its model's targets.
        fitted = {None, *problem.targets.names}
        return [
            each for each in problem.structure.ordered if {each.target, each.previous} <= fitted
        ]

    def _fitted(self, problem: Problem) -> list[Step]:
        """Return the steps to take. A step that matches a level has no `previous` target."""
        free = [step for step in self._given(problem) if step.parameter in problem.space.names]
        if not self.fits_shapes(problem):
            return [Step(parameter=step.parameter, target=step.target) for step in free]
        return [step for step in free if step.previous]

    def _start(self, problem: Problem) -> Floats:
        """Return the start, where a multiplier without a value of its own is 1."""
        space, stepped = problem.space, {step.parameter for step in self._given(problem)}
        unset = np.array([each.name in stepped and each.value is None for each in space.free])
        if self._by_vectors(problem):
            # A vector may also hold rates or probabilities.
            unset &= (space.low < 1) & (space.high > 1)
        return np.where(unset, np.clip(1.0, space.low, space.high), space.start)

    def _limits(self, problem: Problem) -> tuple[Floats, Floats]:
        """Return the ends of each parameter's net."""
        space, low, high = problem.space, np.array(_LOW), np.array(_HIGH)
        if self._by_vectors(problem):
            high = space.high.copy()
            for column in np.flatnonzero(np.isinf(high)):
                high[column] = space.priors[column].quantile(np.array([1 - _TAIL]))[0]
            low = np.where(space.low > 0, space.low, _TAIL * np.minimum(np.abs(high), 1))
        return np.maximum(self.low or low, space.low), np.minimum(self.high or high, space.high)

    def _accelerated(
        self, problem: Problem, steps: list[Step], starts: list[Floats], ends: list[Floats]
    ) -> Floats:
        """Extrapolate the next sweep's start, unless that would break a constraint."""
        space, point = problem.space, ends[-1].copy()
        columns = [space.names.index(step.parameter) for step in steps]
        low, high = (limit[columns] for limit in self._limits(problem))
        past = (np.clip(np.array(each)[:, columns], low, high) for each in (starts, ends))
        point[columns] = np.clip(extrapolate(*past), low, high)
        return point if space.allowed(point[None])[0] else ends[-1].copy()

    def _sweep(
        self,
        search: Search,
        steps: list[Step],
        point: Floats,
        *,
        size: int,
        focused: bool,
        noisy: bool,
    ) -> tuple[int, set[Step]]:
        """Update `point` in place. Return the number of steps taken, and those out of reach.

        Each net has `size` points, and is densest near the present value if it is `focused`.
        """
        space, targets = search.problem.space, search.problem.targets
        unreachable: set[Step] = set()
        limits = self._limits(search.problem)
        for done, step in enumerate(steps):
            # One simulation is kept back, to run the multipliers that were read off.
            if search.remaining <= size:
                return done, unreachable
            column = space.names.index(step.parameter)
            low, high = (limit[column] for limit in limits)
            current = float(np.clip(point[column], low, high))
            trials = np.tile(point, (size, 1))
            trials[:, column] = net(low, high, size, current if focused else None, noisy)
            # Each trial has its own noise, which smoothing then averages away. With common
            # random numbers, the multiplier would be fitted to one sample's accidents.
            outputs = search.evaluate(trials).outputs
            if len(outputs) < size:
                return done, unreachable
            changes = _change(step, targets.names, outputs)
            desired = float(_change(step, targets.names, targets.values))
            before = point[column]
            point[column], reached = read_off(trials[:, column], changes, desired, current, noisy)
            if space.constraints and not space.allowed(point[None])[0]:
                point[column], reached = before, False
            if not reached:
                unreachable.add(step)
        return len(steps), unreachable

    def _assess(
        self,
        search: Search,
        steps: list[Step],
        run: Evaluations,
        unreachable: set[Step],
        number: int,
    ) -> _Sweep | None:
        """Measure the errors of the runs that ended a sweep, or return None if none succeeded."""
        if not run.succeeded.any():
            return None
        targets, run = search.problem.targets, run[run.succeeded]
        simulated = run.outputs.mean(axis=0)
        if self.fits_shapes(search.problem):
            pairs = [(step.previous or "", step.target) for step in steps]
            errors = shape_errors(pairs, targets, simulated)
        else:
            steered = [targets.names.index(step.target) for step in steps]
            errors = np.abs(simulated[steered] / targets.values[steered] - 1)
        figures = {
            "median_error": float(np.median(errors)),
            "largest_error": float(errors.max()),
            "unreachable": len(unreachable),
        }
        search.trace(number, figures)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = [
                _change(step, targets.names, run.outputs)
                / _change(step, targets.names, targets.values)
                for step in steps
            ]
            noise = np.nan_to_num(np.std(ratios, axis=1))
        return _Sweep(run[:1], errors, noise, unreachable)

    def _settled(
        self, steps: list[Step], last: _Sweep | None, before: _Sweep | None, noisy: bool
    ) -> bool:
        """Whether the last sweep's errors are as small as the tolerance or the noise allows."""
        if last is None or not np.isfinite(np.median(last.errors)):
            return False
        if before is None:
            return bool(last.errors.max() <= self.tolerance)
        flagged = np.array([step in last.unreachable for step in steps])
        if noisy:
            # Errors below one simulation's noise are as small as such a model can show.
            left = np.where(flagged, last.errors - before.errors, last.errors)
            return bool(np.mean((left / (last.noise + self.tolerance)) ** 2) <= 1)
        # A target out of reach keeps its error, but must have stopped moving.
        still = np.isclose(last.errors, before.errors, self.tolerance, self.tolerance)
        return bool(np.where(flagged, still, last.errors <= self.tolerance).all())

    def _findings(self, problem: Problem, steps: list[Step], best: _Sweep, sweeps: int) -> Findings:
        """List the steps in steps.csv, and warn of the targets that no multiplier could reach."""
        targets, what = problem.targets, "change" if self.fits_shapes(problem) else "level"
        values = dict(zip(problem.space.names, best.run.points[0], strict=True))
        with np.errstate(divide="ignore", invalid="ignore"):
            table = pd.DataFrame(
                {
                    "parameter": [step.parameter for step in steps],
                    "target": [step.target for step in steps],
                    "multiplier": [values[step.parameter] for step in steps],
                    "desired": [
                        float(_change(step, targets.names, targets.values)) for step in steps
                    ],
                    "simulated": [
                        float(_change(step, targets.names, best.run.outputs[0])) for step in steps
                    ],
                    "error": best.errors,
                    "unreachable": [step in best.unreachable for step in steps],
                }
            )
        flagged = table[table["unreachable"]]
        findings = Findings(
            {"sweeps": sweeps, "unreachable": len(flagged)}, files={"steps.csv": table}
        )
        if problem.penalty and self._by_vectors(problem):
            text = "curves meets each target alone, so `smooth` has no effect. Use least_squares."
            findings += Findings(warnings=[text])
        if flagged.empty:
            return findings
        places = [problem.space.names.index(name) for name in flagged["parameter"]]
        low, high = (limit[places] for limit in self._limits(problem))
        problem_text = (
            f"{len(flagged)} of {len(steps)} targets are unreachable: no allowed multiplier from "
            f"{low.min():g} to {high.max():g} gives the desired {what}, so the closest was kept"
        )
        columns = flagged.drop(columns="unreachable").to_dict("list")
        explanation = (
            f"{problem_text}. Check these targets and their neighbours. If they are right, the "
            "model cannot follow them with these multipliers alone."
        )
        if best.noise.any():
            explanation += " Noise can also hide a reachable target: try a larger simulation."
        ratio = ", as ratios to the age group before" if self.fits_shapes(problem) else ""
        listing = Table(f"Desired and simulated {what}s{ratio}", columns)
        return findings + Findings(
            warnings=[f"{problem_text} ({listed(flagged['target'], 4)})."],
            sections=[Section("Unreachable targets", [explanation, listing])],
        )


def _change(step: Step, names: tuple[str, ...], values: Floats) -> Floats:
    """Divide the step's target by the one before, if it has one. The last axis is the target."""
    change = values[..., names.index(step.target)]
    if step.previous is None:
        return change
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(change / values[..., names.index(step.previous)])


def _sweeps(count: int) -> str:
    return "1 sweep" if count == 1 else f"{count} sweeps"


def extrapolate(starts: Floats, ends: Floats) -> Floats:
    """Blend recent sweeps' results into the one that a further sweep should change least.

    This is the acceleration of Anderson (1965, Journal of the ACM), in logarithms. The axes are
    sweep and multiplier. Sweeps that take square roots lead towards 1:

    >>> starts = np.array([[4.0], [2.0]])
    >>> extrapolate(starts, np.sqrt(starts)).round(9).tolist()
    [1.0]
    """
    results = np.log(ends[-_ANDERSON_MEMORY:])
    moves = results - np.log(starts[-_ANDERSON_MEMORY:])
    blend = np.linalg.lstsq(np.diff(moves, axis=0).T, moves[-1], rcond=1e-4)[0]
    jump = -blend @ np.diff(results, axis=0)
    return np.asarray(ends[-1] * np.exp(jump / max(1.0, np.abs(jump).max() / _LONGEST_LOG_JUMP)))
