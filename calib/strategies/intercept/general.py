"""Meets the totals of any model that has one free parameter for each."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from calib.arrays import Floats, Ints
from calib.errors import listed
from calib.problem.findings import Findings
from calib.problem.problem import Problem
from calib.problem.search import Evaluations, Outcome, Search
from calib.problem.totals import Calibration, Method, Rule
from calib.strategies.intercept import report
from calib.strategies.intercept.rules import Iteration, Solution, Status, Task, plain_step, solve
from calib.strategies.intercept.simulated import Runs, SimulatedTotals, Spent, mean_of, noise_of
from calib.strategies.intercept.years import Block, all_at_once, by_year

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
        self.runs = Runs(search)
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
