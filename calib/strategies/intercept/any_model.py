"""Meets the totals of any model that has one free parameter for each, through its simulations.

Slopes come from finite differences. If parameters and totals are labelled by year, the years are
solved in turn. A noisy model is first solved on common random numbers, and then refined on new ones
by stochastic approximation (Robbins and Monro 1951, The Annals of Mathematical Statistics).

A *shift* here is a parameter's value, or its logarithm if it is searched in logarithms.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.errors import listed
from calib.inference.budget import BudgetSpent, cut_short
from calib.inference.median_run import median_run
from calib.problem.checks import Check
from calib.problem.findings import Findings
from calib.problem.problem import Problem
from calib.problem.search import Evaluations, Outcome, Search
from calib.problem.structure import Calibration, Method, Rule
from calib.stats.derivatives import FiniteDifferences, finite_differences
from calib.stats.replicates import Replicates
from calib.strategies.intercept import report
from calib.strategies.intercept.rules import (
    Equations,
    Iteration,
    Solution,
    Status,
    plain_step,
    solve,
)
from calib.targets.keyed.labels import coded, on_a_line
from calib.targets.keyed.series import series_of
from calib.targets.targets import Row

_REPLICATES = 4
"""The runs of a noisy model at one point. They share their seeds with those at the next."""
_FIRST_STEP, _FIRST_NOISY_STEP = 1e-3, 0.05
"""The first finite-difference step, as a share of the middle 80% of a prior."""
_LARGEST_STEP = 0.25
"""The cap on an update or a difference, as a share of the same."""
_CLEAR_NOISE, _CLEAR_COUNT, _CLEAR_ROUNDING = 8.0, 20.0, 1e-6
"""A difference shows a slope once it is this many standard deviations of the noise, this many whole
units of a count, and this share of the total.
"""
_RECENT_POINTS = 20
"""A total counts as a whole number if it was one at this many of the latest points."""
_SHARE_MET, _NOISY_SHARE_MET = 1e-6, 1e-3
"""Without a tolerance, a total is met within this share of itself. The second serves the totals of
a noisy model that never vary.
"""
_NEAR = 1.5
"""Within this many standard deviations of one run, averaging gains more than further slopes do."""
_AVERAGING_BATCHES = (8, 16, 32, 64)
"""The new runs that refine a noisy model's shifts, to about a tenth of one run's noise."""
_FINAL_RUNS = 32
"""The new runs by whose mean a noisy model's totals are judged."""
_FALSE_ALARM = 0.001
"""The chance that this judgement rejects shifts that were well found."""
_HALVINGS = 8
"""Each halving of a Newton step costs simulations, so there are fewer than on expected totals."""


def unsuited(problem: Problem, method: Method) -> str | None:
    """Say why the problem is not a set of equations that this method can solve, if it is not."""
    space, targets = problem.space, problem.targets
    totals = int(np.count_nonzero(targets.weights))
    if len(space) != totals:
        return f"it needs one free parameter for each target, but has {len(space)} for {totals}"
    if space.discrete.any():
        return "it cannot solve for whole numbers or choices"
    not_positive = targets.named((targets.values <= 0) & (targets.weights > 0))
    if method == "documented" and not_positive:
        return f"its rules work on ratios, and {listed(not_positive)} is not above 0"
    return None


def usual_budget(problem: Problem) -> int:
    """Allow 100 Jacobians for each year, and a second pass with averaging if there may be noise."""
    blocks = _blocks_by_year(problem)
    one_pass = sum(100 * (len(block.columns) + 1) for block in blocks)
    if not problem.model.noisy:
        return one_pass
    return 2 * one_pass + 2 * sum(_AVERAGING_BATCHES) * len(blocks)


def meet_totals(search: Search, method: Method, rule: Rule, tolerance: float | None) -> Outcome:
    """Solve for every total, and judge the result by runs at the final shifts."""
    solver, blocks = _BlockSolver(search, method, rule, tolerance), _blocks_by_year(search.problem)
    simulator = solver.simulator
    try:
        if not len(simulator.at(solver.shifts[None])[0]):
            ending = "The model fails at the parameters' starting values."
            check = Check("successful_runs", False, ending, value=0, limit=1)
            return Outcome.from_checks(ending, [check])
        simulator.discover_noise(solver.shifts)
        final_runs = solver.solve_in_turn(blocks)
        # Noise may be absent at the start, as when nobody has the outcome.
        if simulator.discover_noise(solver.shifts):
            final_runs = solver.solve_in_turn(blocks)
        if len(blocks) > 1 and solver.disturbed:
            # A later year's parameters reach back, so the years cannot be taken in turn.
            solver.solved.clear()
            final_runs = solver.solve_in_turn([_one_block(search.problem)])
    except BudgetSpent:
        limit = search.stopped or f"The budget of {search.budget:,} simulations is too small."
        check = Check("totals_met", False, "The totals were not all met.", more_runs_help=True)
        findings = report.describe(solver.solved, {})
        return Outcome.from_checks(limit, [check, *cut_short(search)], findings=findings)
    return solver.outcome(final_runs)


class _Block(NamedTuple):
    """Parameters and totals that are solved together."""

    year: str | None
    columns: Ints
    """The positions among the free parameters."""
    places: Ints
    """The positions among the targets."""


def _one_block(problem: Problem) -> _Block:
    return _Block(None, np.arange(len(problem.space)), np.flatnonzero(problem.targets.weights > 0))


def _blocks_by_year(problem: Problem) -> list[_Block]:
    """Make a block for each time, if each has as many totals as parameters. Else make only one."""
    whole, targets = _one_block(problem), problem.targets
    times = {
        row.name: row.labels[series.line.column]
        for series in series_of(targets.every_row)
        if series.line
        for row in series.rows
    }
    total_labels = [times.get(targets.names[place], "") for place in whole.places]
    parameter_labels = [next(iter(Row.named(name).labels), "") for name in problem.space.names]
    if not (all(total_labels) and all(parameter_labels) and (line := on_a_line(total_labels))):
        return [whole]
    totals, parameters = coded(total_labels, parameter_labels)
    if sorted(totals) != sorted(parameters):
        return [whole]
    # One total stands for each time, and they are put in the order of time.
    firsts = sorted(np.unique(totals, return_index=True)[1].tolist(), key=lambda at: line[0][at])
    return [
        _Block(total_labels[at], np.flatnonzero(parameters == code), whole.places[totals == code])
        for at, code in zip(firsts, totals[firsts], strict=True)
    ]


class _ShiftSimulator:
    """Simulates the model at shifts, and caches the runs. At a limit it raises `BudgetSpent`."""

    def __init__(self, search: Search) -> None:
        space = search.problem.space
        self._search = search
        self._log = space.log & (space.low >= 0)
        self._cache: dict[bytes, Evaluations] = {}
        self.low, self.high = self.shifts(space.low), self.shifts(space.high)
        deciles = np.array([prior.quantile(np.array([0.1, 0.9])) for prior in space.priors]).T
        self.largest_step: Floats = _LARGEST_STEP * np.ptp(self.shifts(deciles), axis=0)
        self.noisy = False
        """Whether the model has been seen to give other totals on other seeds."""
        self.reserve = 0
        """How many runs of the budget to keep back."""

    def shifts(self, points: Floats) -> Floats:
        """Convert points to shifts."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self._log, np.log(points), points)

    def points(self, shifts: Floats) -> Floats:
        """Convert shifts to points within the bounds."""
        space = self._search.problem.space
        with np.errstate(over="ignore"):
            points = np.where(self._log, np.exp(shifts), shifts)
        return np.asarray(np.clip(points, space.low, space.high))

    def discover_noise(self, shifts: Floats) -> bool:
        """Try other seeds here. Return whether that shows noise for the first time."""
        if self.noisy or not self._search.problem.model.noisy:
            return False
        first, streams = self.at(shifts[None])[0], np.arange(1, _REPLICATES)
        others = self._evaluate(np.tile(shifts, (len(streams), 1)), streams)
        runs = Evaluations.join([first, others[others.succeeded]])
        if Replicates.in_blocks(runs.outputs, len(runs)).varies:
            # The single runs in the cache cannot be compared with means of replicates.
            self.noisy, self._cache = True, {shifts.tobytes(): runs}
        return self.noisy

    def at(self, shifts: Floats) -> list[Evaluations]:
        """Return the runs that succeed at each row of shifts, on common random numbers."""
        count = _REPLICATES if self.noisy else 1
        new = [each for each in shifts if each.tobytes() not in self._cache]
        if new:
            streams = np.tile(np.arange(count), len(new))
            found = self._evaluate(np.repeat(new, count, axis=0), streams)
            for place, each in enumerate(new):
                own = found[place * count : (place + 1) * count]
                self._cache[each.tobytes()] = own[own.succeeded]
        return [self._cache[each.tobytes()] for each in shifts]

    def on_new_seeds(self, shifts: Floats, count: int) -> Evaluations:
        """Simulate one set of shifts `count` times, and return the runs that succeed."""
        found = self._evaluate(np.tile(shifts, (count, 1)), None)
        return found[found.succeeded]

    def are_counts(self, places: Ints) -> Bools:
        """Whether each of these totals has been a whole number at several points."""
        seen = [each.outputs[0, places] for each in self._cache.values() if len(each)]
        whole = (np.array(seen[-_RECENT_POINTS:]) % 1 == 0).all(axis=0)
        return np.asarray(whole & (len(seen) > 1))

    def _evaluate(self, shifts: Floats, streams: Ints | None) -> Evaluations:
        if len(shifts) > self._search.remaining - self.reserve:
            raise BudgetSpent
        found = self._search.evaluate(self.points(shifts), noise=streams)
        if len(found) < len(shifts):
            raise BudgetSpent
        return found


def _mean(runs: Evaluations) -> Floats:
    """Return each total's mean, or NaN if there is no run."""
    if not len(runs):
        return np.full(runs.outputs.shape[1], np.nan)
    return np.asarray(runs.outputs.mean(axis=0))


def _noise(runs: Evaluations) -> Floats:
    """Return each total's standard deviation: 0 for a single run, and NaN for none."""
    return np.asarray(runs.outputs.std(axis=0, ddof=1) if len(runs) > 1 else 0 * _mean(runs))


class _SimulatedTotals:
    """Implements `Totals` for one block, with the other parameters held at `shifts`."""

    denominator = 1.0
    empty = False

    def __init__(self, simulator: _ShiftSimulator, shifts: Floats, block: _Block) -> None:
        self._simulator, self._shifts, self._columns = simulator, shifts.copy(), block.columns
        self.places = block.places
        self.direction: Floats = np.ones(len(block.columns))
        self.frozen_slopes: Floats | None = None
        """If they are set, `slopes` returns these and simulates nothing."""
        first = _FIRST_NOISY_STEP if simulator.noisy else _FIRST_STEP
        self._steps = simulator.largest_step[block.columns] * first / _LARGEST_STEP

    def with_held(self, shifts: Floats) -> Floats:
        """Fill in the shifts of the parameters that are held. The last axis is the parameter."""
        whole = np.tile(self._shifts, (*shifts.shape[:-1], 1))
        whole[..., self._columns] = shifts
        return whole

    def runs_at(self, shifts: Floats) -> Evaluations:
        """Return the runs that succeed at the block's shifts."""
        return self._simulator.at(self.with_held(shifts[None]))[0]

    def expected(self, shifts: Floats) -> Floats:
        return np.asarray(_mean(self.runs_at(shifts))[self.places])

    def obstacle(self, targets: Floats) -> None:
        return None

    def pair_with_parameters(self, shifts: Floats) -> None:
        """Put the totals in the order of the parameters that move them most."""
        from scipy.optimize import linear_sum_assignment

        sizes = np.maximum(np.abs(self.expected(shifts)), 1e-300)
        effects = np.log(np.abs(self.slopes(shifts)).T / sizes + 1e-300)
        self.places = self.places[linear_sum_assignment(effects, maximize=True)[1]]
        # This sets `direction` for the new order, from runs that are cached.
        self.slopes(shifts)

    def slopes(self, shifts: Floats) -> Floats:
        """Take one-sided differences, and widen each until noise or rounding no longer hides it."""
        if self.frozen_slopes is not None:
            return self.frozen_slopes
        simulator, columns, here = self._simulator, self._columns, self.expected(shifts)
        above, below = simulator.high[columns] - shifts, shifts - simulator.low[columns]
        upwards = (above >= self._steps) | (above >= below)
        turned = np.zeros(len(shifts), dtype=bool)
        slopes, waiting = np.zeros((len(here), len(shifts))), list(range(len(shifts)))
        while waiting:
            widest = np.minimum(simulator.largest_step[columns], np.where(upwards, above, below))
            steps = np.minimum(self._steps, widest)
            found, runs = self._differences(shifts, waiting, steps[waiting], upwards[waiting])
            again = []
            for row, axis in enumerate(waiting):
                if not found.measured[row]:
                    if not turned[axis]:
                        again.append(axis)
                    upwards[axis], turned[axis] = not upwards[axis], True
                    continue
                slopes[:, axis] = found.jacobian[:, row]
                change = np.abs(found.ends[0, row] - here)
                clarity = float(np.max(change / self._least_clear_change(shifts, runs[row])))
                if clarity < 1 and steps[axis] < widest[axis]:
                    self._steps[axis] *= min(max(1.5 / max(clarity, 1e-9), 2), 10)
                    again.append(axis)
            waiting = again
        self.direction = np.where(slopes.diagonal() < 0, -1.0, 1.0)
        return slopes

    def _differences(
        self, shifts: Floats, axes: list[int], steps: Floats, upwards: Bools
    ) -> tuple[FiniteDifferences, list[Evaluations]]:
        """Step along these axes, each to its own side only. Also return the runs of each step."""
        runs: list[Evaluations] = []

        def totals(values: Floats) -> Floats:
            moved = np.tile(shifts, (len(values), 1))
            moved[:, axes] = values
            found = self._simulator.at(self.with_held(moved))
            runs.extend(found)
            return np.array([_mean(each)[self.places] for each in found])

        point = shifts[axes]
        low, high = np.where(upwards, point, -np.inf), np.where(upwards, np.inf, point)
        centre = self.expected(shifts)
        return finite_differences(totals, point, steps, centre=centre, low=low, high=high), runs

    def _least_clear_change(self, shifts: Floats, there: Evaluations) -> Floats:
        """Return the least change in each total that shows a slope."""
        noise = np.hypot(_noise(self.runs_at(shifts)), _noise(there))[self.places] / np.sqrt(2)
        least = np.maximum(
            _CLEAR_NOISE * noise, _CLEAR_ROUNDING * np.abs(self.expected(shifts)) + 1e-300
        )
        if self._simulator.noisy:
            return np.asarray(least)
        counts = self._simulator.are_counts(self.places)
        return np.asarray(np.where(counts, np.maximum(least, _CLEAR_COUNT), least))


class _BlockSolver:
    """Solves blocks one after another, and keeps each one's solution."""

    def __init__(self, search: Search, method: Method, rule: Rule, tolerance: float | None) -> None:
        self._search, self._method, self._tolerance = search, method, tolerance
        # The rule never stops on its tolerance, because `_is_near` says when totals are met.
        self._rule = replace(rule, tolerance=0)
        self._observed = search.problem.targets.values
        self.simulator = _ShiftSimulator(search)
        self.shifts = self.simulator.shifts(search.problem.space.start)
        self.solved: dict[Calibration, Solution] = {}
        self.disturbed = False
        """Whether totals that had been met no longer are."""

    def solve_in_turn(self, blocks: list[_Block]) -> Evaluations:
        """Solve each block, and judge all of them by runs at the final shifts. Return those."""
        simulator = self.simulator
        count = max(min(_FINAL_RUNS, self._search.remaining // 5), 2)
        simulator.reserve = count if simulator.noisy else 0
        self.disturbed = False
        done = [self._solve(block, len(blocks) - at) for at, block in enumerate(blocks)]
        simulator.reserve = 0
        if simulator.noisy:
            final_runs = simulator.on_new_seeds(self.shifts, count)
        else:
            final_runs = simulator.at(self.shifts[None])[0]
        for calibration, places, equations in done:
            solution = self.solved[calibration]
            final = equations.given(solution.shifts, _mean(final_runs)[places])
            allowed = np.maximum(self._allowed_gaps(places), self._chance_gaps(final_runs)[places])
            met = bool((np.abs(final.totals - equations.targets) <= allowed).all())
            self.disturbed |= solution.converged and not met
            unmet: Status = "stalled" if solution.converged else solution.status
            self.solved[calibration] = replace(
                solution,
                iterations=(*solution.iterations[:-1], final),
                tolerance=float(np.sqrt(np.mean((allowed / equations.units) ** 2))),
                status="met" if met else unmet,
            )
        return final_runs

    def outcome(self, final_runs: Evaluations) -> Outcome:
        """Report which totals were met, with the median of the final runs as the best."""
        missed = [
            name
            for calibration, solution in self.solved.items()
            if not solution.converged
            for name in calibration.targets
        ]
        method = "Newton's method" if self._method == "newton" else "DEMOS's rule"
        years = f", over {len(self.solved)} times in turn" if len(self.solved) > 1 else ""
        ending = f"{method} met every total{years}."
        if missed:
            ending = f"{method} did not meet {listed(missed)}."
        total = len(self.shifts)
        check = Check("totals_met", not missed, ending, value=total - len(missed), limit=total)
        findings = report.describe(self.solved, {})
        if self.simulator.noisy:
            headline = (
                f"The model is noisy, so the totals are judged by their means in {len(final_runs)} "
                "new runs. The fit shows the middle one of those."
            )
            findings += Findings(headlines=[headline])
        best = median_run(final_runs)[0] if len(final_runs) else final_runs
        return Outcome.from_checks(ending, [check], best=best, findings=findings)

    def _solve(self, block: _Block, blocks_left: int) -> tuple[Calibration, Ints, Equations]:
        """Solve one block. Return its calibration, its totals' positions and its equations."""
        search, simulator, columns = self._search, self.simulator, block.columns
        totals, start = _SimulatedTotals(simulator, self.shifts, block), self.shifts[columns]
        totals.pair_with_parameters(start)
        targets = self._observed[totals.places]
        equations = Equations(
            totals,
            targets,
            start,
            low=simulator.low[columns],
            high=simulator.high[columns],
            largest_step=simulator.largest_step[columns],
            units=np.where(targets == 0, 1.0, np.abs(targets)),
            halvings=_HALVINGS,
        )
        solution = solve(
            equations, self._method, self._rule, lambda now: not self._is_near(totals, now)
        )
        iterations = list(solution.iterations)
        closest = min(iterations, key=lambda each: each.error)
        if self._is_near(totals, iterations[-1]):
            solution = replace(solution, status="met")
        elif closest is not iterations[-1]:
            iterations.append(closest)
        if simulator.noisy:
            # Each later block is left two shares: one to come near, and one to average.
            share = (search.remaining - simulator.reserve) // (2 * blocks_left - 1)
            iterations += self._robbins_monro(equations, totals, iterations[-1].shifts, share)
        self.shifts = totals.with_held(iterations[-1].shifts)
        calibration = Calibration(
            name="totals",
            year=block.year,
            parameters=tuple(search.problem.space.names[column] for column in columns),
            targets=tuple(search.problem.targets.names[place] for place in totals.places),
            rule=self._rule,
        )
        # The report shows the parameters' values, and not their logarithms.
        shown = tuple(
            replace(each, shifts=simulator.points(totals.with_held(each.shifts))[columns])
            for each in iterations
        )
        self.solved[calibration] = replace(solution, iterations=shown)
        search.trace(search.used, {"error": iterations[-1].error})
        return calibration, totals.places, equations

    def _is_near(self, totals: _SimulatedTotals, now: Iteration) -> bool:
        """Whether every total is met or, for a noisy model, they are within the noise together."""
        noise = _NEAR * _noise(totals.runs_at(now.shifts))[totals.places]
        gaps = np.abs(now.totals - self._observed[totals.places])
        scaled = gaps / np.maximum(self._allowed_gaps(totals.places), noise)
        return bool((np.sqrt(np.mean(scaled**2)) if self.simulator.noisy else scaled.max()) <= 1)

    def _robbins_monro(
        self, equations: Equations, totals: _SimulatedTotals, shifts: Floats, most: int
    ) -> list[Iteration]:
        """Step on batches of new runs, each weighted by its share of all the new runs so far."""
        before = self._search.used
        totals.frozen_slopes = totals.slopes(shifts)
        scale = min((most - self._search.used + before) / sum(_AVERAGING_BATCHES), 1)
        iterations: list[Iteration] = []
        counted = 0
        for size in _AVERAGING_BATCHES:
            if (count := math.floor(scale * size)) <= 0:
                continue
            runs = self.simulator.on_new_seeds(totals.with_held(shifts), count)
            if len(runs):
                iterations.append(equations.given(shifts, _mean(runs)[totals.places]))
                counted += len(runs)
                step = plain_step(equations, self._method, iterations[-1]) * len(runs) / counted
                shifts = np.clip(shifts + step, equations.low, equations.high)
        if iterations:
            # The final runs will give the totals of these last shifts.
            iterations.append(replace(iterations[-1], shifts=shifts))
        return iterations

    def _allowed_gaps(self, places: Ints) -> Floats:
        """Return the gap at which each total is met, leaving noise aside."""
        if self._tolerance is not None:
            return np.full(len(places), max(self._tolerance, 1e-300))
        sizes = np.where(self._observed == 0, 1.0, np.abs(self._observed))[places]
        if self.simulator.noisy:
            return np.asarray(_NOISY_SHARE_MET * sizes)
        one_count = np.where(self.simulator.are_counts(places), 1.0, 0.0)
        return np.asarray(np.maximum(_SHARE_MET * sizes, one_count))

    def _chance_gaps(self, final_runs: Evaluations) -> Floats:
        """Return how far chance may put the final runs' mean from its target, at good shifts."""
        from scipy import stats

        if len(final_runs) < 2:
            return np.zeros(len(self._observed))
        level = stats.t.isf(_FALSE_ALARM / 2 / len(self.shifts), _FINAL_RUNS - 1)
        # The mean has its own error, and the shifts keep some from the runs that refined them.
        share_of_noise = math.sqrt(1 / _FINAL_RUNS + 2 / sum(_AVERAGING_BATCHES))
        return np.asarray(level * _noise(final_runs) * share_of_noise)
