"""The updates that bring expected totals to their targets.

The documented rules are those of DEMOS (Alliance for Sustainable Energy).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count
from typing import Literal

import numpy as np

from calib.arrays import Floats
from calib.problem.structure import LARGEST_SHIFT, Method, Rule, Totals

NEWTON_TOLERANCE = 1e-5  # people
NEWTON_UPDATES = 50
_LARGEST_STEP = 2.0
_HALVINGS = 30
_SLIGHT_GAIN = 1e-3
_TINY = 1e-300

Status = Literal["met", "unreachable", "max_iter", "stalled", "stopped"]


@dataclass(frozen=True, eq=False)
class Iteration:
    shifts: Floats
    totals: Floats
    error: float
    """The root mean square of the totals' gaps."""


@dataclass(frozen=True, eq=False)
class Solution:
    """The course of one calibration. The first iteration is the start, before any update."""

    method: str
    """newton, log_ratio or momentum."""
    targets: Floats
    tolerance: float
    iterations: tuple[Iteration, ...]
    status: Status
    obstacle: str | None
    """Why no finite shifts give exactly the targets. They may still be within tolerance."""

    @property
    def shifts(self) -> Floats:
        return self.iterations[-1].shifts

    @property
    def shift(self) -> float:
        """The shift of a calibration that has only one."""
        return float(self.shifts.item())

    @property
    def totals(self) -> Floats:
        return self.iterations[-1].totals

    @property
    def gaps(self) -> Floats:
        """Expected totals minus their targets."""
        return self.totals - self.targets

    @property
    def error(self) -> float:
        return self.iterations[-1].error

    @property
    def updates(self) -> int:
        return len(self.iterations) - 1

    @property
    def converged(self) -> bool:
        return self.status == "met"

    @property
    def reason(self) -> str:
        """A sentence on how the calibration ended, with the remaining gap."""
        ending = {
            "met": "The tolerance was met",
            "unreachable": "The target is unreachable",
            "max_iter": "The calibration stopped at max_iter",
            "stalled": "The shifts could go no further",
            "stopped": "The study's limit stopped the calibration",
        }[self.status]
        if self.obstacle:
            still = ", but the target itself is unreachable" if self.converged else ""
            ending += f"{still}: {self.obstacle}"
        gaps = " and ".join(
            f"{gap:+,.6g} (expected {total:,.7g}, target {target:,.7g})"
            for gap, total, target in zip(self.gaps, self.totals, self.targets, strict=True)
        )
        updates = f"{self.updates} update{'' if self.updates == 1 else 's'}"
        return f"{ending}. After {updates} the remaining gap is {gaps}."


@dataclass(frozen=True, eq=False)
class Task:
    """Totals, their targets, and where the shifts start and must stay."""

    totals: Totals
    targets: Floats
    start: Floats
    low: Floats | float = -LARGEST_SHIFT
    high: Floats | float = LARGEST_SHIFT
    largest_step: Floats | float = _LARGEST_STEP
    units: Floats | float = 1.0
    """In which the totals' gaps are measured."""
    halvings: int = _HALVINGS

    def at(self, shifts: Floats) -> Iteration:
        shifts = np.clip(shifts, self.low, self.high)
        return self.given(shifts, self.totals.expected(shifts))

    def given(self, shifts: Floats, totals: Floats) -> Iteration:
        error = float(np.sqrt(np.mean(((totals - self.targets) / self.units) ** 2)))
        return Iteration(shifts, totals, np.inf if np.isnan(error) else error)


def newton_rule(task: Task, people: float = NEWTON_TOLERANCE, most: int = NEWTON_UPDATES) -> Rule:
    """Newton's limits, with a tolerance in the totals' unit that rounding error can meet."""
    floor = 1e-13 * float(np.abs(task.targets).max())
    return Rule(max(people / task.totals.denominator, floor), most)


def solve(
    task: Task, method: Method, rule: Rule, record: Callable[[Iteration], bool] = lambda _: True
) -> Solution:
    """Evaluate, then update while the error exceeds the tolerance and `max_iter` allows.

    `record` gets every iteration, and ends the calibration by returning False.
    """
    obstacle = task.totals.obstacle(task.targets)
    iterations = [task.at(task.start)]
    if method == "newton":
        name, updates = "newton", _newton(task, iterations[0], obstacle is not None)
    elif rule.learning_rate is None:
        name, updates = "log_ratio", _log_ratio(task, iterations[0])
    else:
        name, updates = "momentum", _momentum(task, iterations[0], rule, rule.learning_rate)
    status: Status | None = None
    while status is None:
        may_go_on = record(iterations[-1])
        if iterations[-1].error <= rule.tolerance:
            status = "met"
        elif len(iterations) > rule.max_iter:
            status = "unreachable" if obstacle else "max_iter"
        elif not may_go_on:
            status = "stopped"
        elif task.totals.empty or (following := next(updates, None)) is None:
            status = "unreachable" if obstacle else "stalled"
        elif np.isinf(following.error):
            status = "stalled"
        else:
            iterations.append(following)
    return Solution(name, task.targets, rule.tolerance, tuple(iterations), status, obstacle)


def plain_step(task: Task, method: Method, now: Iteration) -> Floats:
    """One update, with neither momentum nor a look at where it leads."""
    return _newton_step(task, now) if method == "newton" else _ratio(task, now)


def _ratio(task: Task, now: Iteration) -> Floats:
    """ln(T/Y), signed so that adding it to the shifts moves Y towards T. Finite even at zero."""
    logs = np.log(np.maximum(task.targets, _TINY)) - np.log(np.maximum(now.totals, _TINY))
    return np.asarray(task.totals.direction * logs)


def _log_ratio(task: Task, now: Iteration) -> Iterator[Iteration]:
    while True:
        following = task.at(now.shifts + _ratio(task, now))
        if np.array_equal(following.shifts, now.shifts):
            return
        yield (now := following)


def _momentum(task: Task, now: Iteration, rule: Rule, learning_rate: float) -> Iterator[Iteration]:
    sizes = np.maximum(task.targets, _TINY)
    weights = rule.weight * sizes / sizes.sum()
    step, kept = np.zeros(len(sizes)), rule.momentum_weight
    for made in count():
        rate = learning_rate * (rule.max_iter - made + 0.5) / rule.max_iter
        step = rate * (kept * step + (1 - kept) * weights * _ratio(task, now))
        # With rate × momentum above 1 the step grows without end; past this it only hits a bound.
        step = np.clip(step, -2 * LARGEST_SHIFT, 2 * LARGEST_SHIFT)
        yield (now := task.at(now.shifts + step))


def _newton(task: Task, now: Iteration, unreachable: bool) -> Iterator[Iteration]:
    """Capped Newton steps, halved until the error does not grow."""
    last_gain = 0.0
    while True:
        step = _newton_step(task, now)
        trials = (task.at(now.shifts + step / 2**halvings) for halvings in range(task.halvings))
        following = next((each for each in trials if each.error <= now.error), now)
        if np.array_equal(following.shifts, now.shifts):
            return
        gain = now.error - following.error
        yield (now := following)
        # The closest approach lies at an infinite shift, and is now as good as reached.
        if unreachable and gain < min(last_gain, _SLIGHT_GAIN * now.error):
            return
        last_gain = gain


def _newton_step(task: Task, now: Iteration) -> Floats:
    slopes, wanted = task.totals.slopes(now.shifts), task.targets - now.totals
    low = np.maximum(task.low - now.shifts, -task.largest_step)
    high = np.minimum(task.high - now.shifts, task.largest_step)
    if len(wanted) == 1:
        slope = task.totals.direction * max(abs(slopes.item()), 1e-100)
        return np.asarray(np.clip(wanted / slope, low, high))
    from scipy.optimize import lsq_linear

    # Clipping one shift's step would leave the others' steps wrong, so solve within the caps.
    units, reach = np.reshape(task.units, (-1, 1)), task.largest_step / _LARGEST_STEP
    system = slopes * reach / units, wanted / units[:, 0]
    solved = lsq_linear(*system, (low / reach, high / reach), method="bvls", tol=1e-14)
    return np.asarray(solved.x * reach)
