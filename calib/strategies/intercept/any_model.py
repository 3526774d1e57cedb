"""Splits a model's parameters and totals into years, which can then be met in turn."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calib.arrays import Floats, Ints
from calib.errors import listed
from calib.problem.findings import Findings
from calib.problem.problem import Problem
from calib.problem.search import Evaluations, Outcome, Search
from calib.problem.structure import Calibration, Method, Rule
from calib.strategies.intercept import report
from calib.strategies.intercept.rules import Iteration, Solution, Status, Task, plain_step, solve
from calib.targets.keyed.labels import coded, on_a_line
from calib.targets.keyed.series import series_of
from calib.targets.targets import Row


class Block(NamedTuple):
    year: str | None
    columns: Ints
    places: Ints
    """Among the free parameters, and among the targets."""


def all_at_once(problem: Problem) -> Block:
    return Block(None, np.arange(len(problem.space)), np.flatnonzero(problem.targets.weights > 0))


def by_year(problem: Problem) -> list[Block]:
    """One for each time, if each has as many totals as parameters with its label; else just one."""
    whole, targets = all_at_once(problem), problem.targets
    times = {
        row.name: row.labels[series.line.column]
        for series in series_of(targets.every_row)
        if series.line
        for row in series.rows
    }
    theirs = [times.get(targets.names[place], "") for place in whole.places]
    ours = [(*Row.named(name).labels, "")[0] for name in problem.space.names]
    if not (all(theirs) and all(ours) and (line := on_a_line(theirs))):
        return [whole]
    totals, parameters = coded(theirs, ours)
    if sorted(totals) != sorted(parameters):
        return [whole]
    firsts = sorted(np.unique(totals, return_index=True)[1].tolist(), key=lambda at: line[0][at])
    return [
        Block(theirs[at], np.flatnonzero(parameters == code), whole.places[totals == code])
        for at, code in zip(firsts, totals[firsts], strict=True)
    ]


_REPLICATES = 4
"""Runs of a noisy model at one point. They share their seeds with those at the next."""
_FIRST_STEP, _FIRST_NOISY_STEP, _LARGEST_STEP = 1e-3, 0.05, 0.25
"""Shares of the middle 80% of a prior: for differences, and at most for an update."""
_CLEAR_NOISE, _CLEAR_COUNT, _CLEAR_ROUNDING = 8.0, 20.0, 1e-6
"""A difference shows a slope once it is so many sds, whole units, or shares of a total."""


class Spent(Exception):
    """The study's budget or time is used up."""


class ShiftSimulator:
    """Simulates at shifts, which are logarithms for a parameter that is searched in them."""

    def __init__(self, search: Search) -> None:
        self.search, space = search, search.problem.space
        self._log = space.log & (space.low >= 0)
        self.low, self.high = self.shifts(space.low), self.shifts(space.high)
        ends = np.array([prior.quantile(np.array([0.1, 0.9])) for prior in space.priors]).T
        self.largest_step: Floats = _LARGEST_STEP * np.ptp(self.shifts(ends), axis=0)
        self.noisy, self.reserve = False, 0
        """`reserve` runs are kept back from `at` and `afresh`."""
        self._known: dict[bytes, Evaluations] = {}

    def shifts(self, points: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self._log, np.log(points), points)

    def points(self, shifts: Floats) -> Floats:
        space = self.search.problem.space
        with np.errstate(over="ignore"):
            return np.asarray(
                np.clip(np.where(self._log, np.exp(shifts), shifts), space.low, space.high)
            )

    def find_noise(self, shifts: Floats) -> bool:
        """Whether other seeds give other totals here, though none had so far."""
        if self.noisy or not self.search.problem.model.noisy:
            return False
        first, streams = self.at(shifts[None])[0], np.arange(1, _REPLICATES)
        others = self._evaluate(np.tile(shifts, (len(streams), 1)), streams)
        runs = Evaluations.join([first, others[others.succeeded]])
        same = np.isclose(runs.outputs, runs.outputs[:1], rtol=1e-9, atol=0, equal_nan=True)
        if not same.all():
            self.noisy, self._known = True, {shifts.tobytes(): runs}
        return self.noisy

    def at(self, shifts: Floats) -> list[Evaluations]:
        """For each row, the runs that succeeded."""
        count = _REPLICATES if self.noisy else 1
        new = [each for each in shifts if each.tobytes() not in self._known]
        if new:
            streams = np.tile(np.arange(count), len(new))
            found = self._evaluate(np.repeat(new, count, axis=0), streams)
            for place, each in enumerate(new):
                own = found[place * count : (place + 1) * count]
                self._known[each.tobytes()] = own[own.succeeded]
        return [self._known[each.tobytes()] for each in shifts]

    def afresh(self, shifts: Floats, count: int) -> Evaluations:
        """With new seeds."""
        found = self._evaluate(np.tile(shifts, (count, 1)), None)
        return found[found.succeeded]

    def are_counts(self, places: Ints) -> Floats:
        """1 for a total that has been a whole number at several points, and else 0."""
        seen = [each.outputs[0, places] for each in self._known.values() if len(each)][-20:]
        return np.asarray((np.array(seen) % 1 == 0).all(axis=0) * float(len(seen) > 1))

    def _evaluate(self, shifts: Floats, streams: Ints | None) -> Evaluations:
        if len(shifts) > self.search.remaining - self.reserve:
            raise Spent
        found = self.search.evaluate(self.points(shifts), noise=streams)
        if len(found) < len(shifts):
            raise Spent
        return found


def mean_of(runs: Evaluations) -> Floats:
    return np.asarray(runs.outputs.mean(axis=0) if len(runs) else runs.outputs.sum(axis=0) * np.nan)


def noise_of(runs: Evaluations) -> Floats:
    """Each total's sd from one run to another."""
    return np.asarray(runs.outputs.std(axis=0, ddof=1) if len(runs) > 1 else 0 * mean_of(runs))


class SimulatedTotals:
    """Implements `Totals` for some parameters and targets, with the others held at `shifts`."""

    denominator, empty = 1.0, False

    def __init__(self, runs: ShiftSimulator, shifts: Floats, columns: Ints, places: Ints) -> None:
        self._runs, self._shifts, self._columns, self.places = runs, shifts.copy(), columns, places
        self.direction: Floats = np.ones(len(columns))
        self.held: Floats | None = None
        """Slopes to give in place of measuring them again."""
        first = _FIRST_NOISY_STEP if runs.noisy else _FIRST_STEP
        self._steps = runs.largest_step[columns] * first / _LARGEST_STEP

    def whole(self, shifts: Floats) -> Floats:
        """With the parameters that are held. The last axis is the parameter."""
        whole = np.tile(self._shifts, (*shifts.shape[:-1], 1))
        whole[..., self._columns] = shifts
        return whole

    def runs_at(self, shifts: Floats) -> Evaluations:
        return self._runs.at(self.whole(shifts[None]))[0]

    def expected(self, shifts: Floats) -> Floats:
        return np.asarray(mean_of(self.runs_at(shifts))[self.places])

    def obstacle(self, targets: Floats) -> None:
        return None

    def pair_up(self, shifts: Floats) -> None:
        """Put the totals in the order of the parameters that move them most."""
        from scipy.optimize import linear_sum_assignment

        sizes = np.maximum(np.abs(self.expected(shifts)), 1e-300)
        effects = np.log(np.abs(self.slopes(shifts)).T / sizes + 1e-300)
        self.places = self.places[linear_sum_assignment(effects, maximize=True)[1]]
        self.slopes(shifts)

    def slopes(self, shifts: Floats) -> Floats:
        """By differences, over steps that widen until noise or rounding no longer hides them."""
        if self.held is not None:
            return self.held
        runs, columns, here = self._runs, self._columns, self.expected(shifts)
        above, below = runs.high[columns] - shifts, shifts - runs.low[columns]
        sides = np.where((above >= self._steps) | (above >= below), 1.0, -1.0)
        slopes, waiting = np.zeros((len(here), len(shifts))), np.arange(len(shifts))
        turned = np.zeros(len(shifts), dtype=bool)
        while len(waiting):
            widest = np.minimum(runs.largest_step[columns], np.where(sides > 0, above, below))
            steps, again = sides * np.minimum(self._steps, widest), []
            found = runs.at(self.whole(shifts + np.diag(steps)[waiting]))
            for axis, there in zip(waiting.tolist(), found, strict=True):
                if not (len(there) and steps[axis]):
                    again += [axis] * (not turned[axis])
                    sides[axis], turned[axis] = -sides[axis], True
                    continue
                change = mean_of(there)[self.places] - here
                slopes[:, axis] = change / steps[axis]
                clarity = float(np.max(np.abs(change) / self._clear(shifts, there)))
                if clarity < 1 and abs(steps[axis]) < widest[axis]:
                    self._steps[axis] *= min(max(1.5 / max(clarity, 1e-9), 2), 10)
                    again.append(axis)
            waiting = np.array(again, dtype=np.int64)
        self.direction = np.where(slopes.diagonal() < 0, -1.0, 1.0)
        return slopes

    def _clear(self, shifts: Floats, there: Evaluations) -> Floats:
        """The least change in each total that shows a slope."""
        noise = np.hypot(noise_of(self.runs_at(shifts)), noise_of(there))[self.places] / np.sqrt(2)
        counts = _CLEAR_COUNT * self._runs.are_counts(self.places) * (not self._runs.noisy)
        rounding = _CLEAR_ROUNDING * np.abs(self.expected(shifts)) + 1e-300
        return np.asarray(np.maximum(np.maximum(_CLEAR_NOISE * noise, counts), rounding))


_SHARE_MET, _NOISY_SHARE_MET = 1e-6, 1e-3
"""Of a total, without a tolerance. The second serves those of a noisy model that never vary."""
_NEAR = 1.5
"""In sds of one run. From this close, averaging gains more than further slopes."""
_BATCHES = (8, 16, 32, 64)
"""New runs that refine a noisy model's shifts, to about a tenth of one run's noise."""
_CHECKS, _FALSE_ALARMS = 32, 0.001
_HALVINGS = 8


def unsuited(problem: Problem, method: Method) -> str | None:
    space, targets = problem.space, problem.targets
    totals = int(np.count_nonzero(targets.weights))
    if len(space) != totals:
        return f"it needs one free parameter for each target, but has {len(space)} for {totals}"
    if space.discrete.any():
        return "it cannot solve for whole numbers or choices"
    if method == "documented" and (
        low := targets.named((targets.values <= 0) & (targets.weights > 0))
    ):
        return f"its rules work on ratios, and {listed(low)} is not above 0"
    return None


def usual_budget(problem: Problem) -> int:
    blocks = by_year(problem)
    each = sum(100 * (len(block.columns) + 1) for block in blocks)
    return each + problem.model.noisy * (each + 2 * sum(_BATCHES) * len(blocks))


def meet_totals(search: Search, method: Method, rule: Rule, tolerance: float | None) -> Outcome:
    walk, blocks = _Walk(search, method, rule, tolerance), by_year(search.problem)
    try:
        if not len(walk.runs.at(walk.shifts[None])[0]):
            return Outcome(False, "The model fails at the parameters' starting values.")
        walk.runs.find_noise(walk.shifts)
        last = walk.through(blocks)
        # Noise may be absent at the start, as when nobody has the outcome.
        if walk.runs.find_noise(walk.shifts):
            last = walk.through(blocks)
        if len(blocks) > 1 and walk.disturbed:
            # A later year's parameters reach back, so the years cannot be taken in turn.
            walk.solved.clear()
            last = walk.through([all_at_once(search.problem)])
    except Spent:
        limit = search.stopped or f"The budget of {search.budget:,} simulations is too small."
        return Outcome(False, f"{limit} The totals were not all met.", findings=walk.findings())
    return walk.outcome(last)


class _Walk:
    def __init__(self, search: Search, method: Method, rule: Rule, tolerance: float | None):
        self._search, self._method, self._tolerance = search, method, tolerance
        # The walk itself says when the totals are met.
        self._rule, self._observed = replace(rule, tolerance=0), search.problem.targets.values
        self.runs = ShiftSimulator(search)
        self.shifts = self.runs.shifts(search.problem.space.start)
        self.solved: dict[Calibration, Solution] = {}
        self.disturbed = False
        """Whether totals that had been met no longer are."""

    def through(self, blocks: list[Block]) -> Evaluations:
        """Solve each in turn, and judge all by the runs at the last shifts, which it gives."""
        runs = self.runs
        checks = max(min(_CHECKS, self._search.remaining // 5), 2)
        runs.reserve, self.disturbed = checks * runs.noisy, False
        done = [self._solve(block, len(blocks) - at) for at, block in enumerate(blocks)]
        runs.reserve = 0
        last = runs.afresh(self.shifts, checks) if runs.noisy else runs.at(self.shifts[None])[0]
        for calibration, places, task in done:
            solution, final = (
                self.solved[calibration],
                task.given(np.empty(0), mean_of(last)[places]),
            )
            allowed = np.maximum(self._allowed(places), self._chance(last)[places])
            met = bool((np.abs(final.totals - task.targets) <= allowed).all())
            self.disturbed |= solution.converged and not met
            status: Status = "stalled" if solution.converged else solution.status
            ending = replace(final, shifts=solution.shifts)
            self.solved[calibration] = replace(
                solution,
                iterations=(*solution.iterations[:-1], ending),
                tolerance=float(np.sqrt(np.mean((allowed / task.units) ** 2))),
                status="met" if met else status,
            )
        return last

    def outcome(self, last: Evaluations) -> Outcome:
        missed = [
            name for e, found in self.solved.items() if not found.converged for name in e.targets
        ]
        method = "Newton's method" if self._method == "newton" else "DEMOS's rule"
        years = f", over {len(self.solved)} times in turn" if len(self.solved) > 1 else ""
        reason = f"{method} met every total{years}."
        if missed:
            reason = f"{method} did not meet {listed(missed)}."
        headlines = []
        if self.runs.noisy:
            headlines = [
                f"The model is noisy, so the totals are judged by their means in {len(last)} new "
                "runs. The fit shows the middle one of those."
            ]
        middle = last[np.argsort(last.distances, kind="stable")[len(last) // 2 :][:1]]
        return Outcome(
            not missed, reason, middle, findings=self.findings() + Findings({}, headlines)
        )

    def findings(self) -> Findings:
        return report.describe(self.solved, {})

    def _solve(self, block: Block, blocks_left: int) -> tuple[Calibration, Ints, Task]:
        runs, columns, problem = self.runs, block.columns, self._search.problem
        totals, start = (
            SimulatedTotals(runs, self.shifts, columns, block.places),
            self.shifts[columns],
        )
        totals.pair_up(start)
        targets = self._observed[totals.places]
        task = Task(
            totals,
            targets,
            start,
            runs.low[columns],
            runs.high[columns],
            runs.largest_step[columns],
            np.where(targets == 0, 1.0, np.abs(targets)),
            _HALVINGS,
        )
        near = self._nearness(totals, targets)
        solution = solve(task, self._method, self._rule, lambda each: not near(each))
        iterations = list(solution.iterations)
        if near(iterations[-1]):
            solution = replace(solution, status="met")
        elif (closest := min(iterations, key=lambda each: each.error)) is not iterations[-1]:
            iterations.append(closest)
        if runs.noisy:
            share = (self._search.remaining - runs.reserve) // (2 * blocks_left - 1)
            iterations += self._averaged(task, totals, iterations[-1].shifts, share)
        self.shifts = totals.whole(iterations[-1].shifts)
        calibration = Calibration(
            "totals",
            block.year,
            tuple(problem.space.names[column] for column in columns),
            tuple(problem.targets.names[place] for place in totals.places),
            self._rule,
        )
        shown = (
            replace(e, shifts=runs.points(totals.whole(e.shifts))[columns]) for e in iterations
        )
        self.solved[calibration] = replace(solution, iterations=tuple(shown))
        self._search.trace(self._search.used, {"error": iterations[-1].error})
        return calibration, totals.places, task

    def _nearness(self, totals: SimulatedTotals, targets: Floats) -> Callable[[Iteration], bool]:
        def near(now: Iteration) -> bool:
            noise = _NEAR * noise_of(totals.runs_at(now.shifts))[totals.places]
            misses = np.abs(now.totals - targets) / np.maximum(self._allowed(totals.places), noise)
            return bool((np.sqrt(np.mean(misses**2)) if self.runs.noisy else misses.max()) <= 1)

        return near

    def _averaged(
        self, task: Task, totals: SimulatedTotals, shifts: Floats, most: int
    ) -> list[Iteration]:
        """Robbins and Monro's steps (1951), each weighed by its share of the new runs so far."""
        before, iterations, counted = self._search.used, list[Iteration](), 0
        totals.held = totals.slopes(shifts)
        scale = min((most - self._search.used + before) / sum(_BATCHES), 1)
        for count in filter(None, (max(math.floor(scale * each), 0) for each in _BATCHES)):
            if len(found := self.runs.afresh(totals.whole(shifts), count)):
                iterations.append(now := task.given(shifts, mean_of(found)[totals.places]))
                counted += len(found)
                step = plain_step(task, self._method, now) * len(found) / counted
                shifts = np.clip(shifts + step, task.low, task.high)
        # The check of the last shifts will give their totals.
        return iterations and [*iterations, replace(iterations[-1], shifts=shifts)]

    def _allowed(self, places: Ints) -> Floats:
        """The gap at which each total is met, but for noise."""
        if self._tolerance is not None:
            return np.full(len(places), max(self._tolerance, 1e-300))
        sizes = np.where(self._observed == 0, 1.0, np.abs(self._observed))[places]
        if self.runs.noisy:
            return np.asarray(_NOISY_SHARE_MET * sizes)
        return np.asarray(np.maximum(_SHARE_MET * sizes, self.runs.are_counts(places)))

    def _chance(self, last: Evaluations) -> Floats:
        """How far from its target chance may put the mean of these runs, at well-found shifts."""
        from scipy import stats

        if len(last) < 2:
            return np.zeros(len(self._observed))
        level = stats.t.isf(_FALSE_ALARMS / 2 / len(self.shifts), _CHECKS - 1)
        return np.asarray(level * noise_of(last) * math.sqrt(1 / _CHECKS + 2 / sum(_BATCHES)))
