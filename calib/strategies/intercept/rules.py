"""The updates that bring expected totals to their targets.

Newton's method is damped: each step is capped, and halved until the error does not grow. The log
ratio and momentum rules are those that DEMOS documents (Alliance for Sustainable Energy).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count
from typing import Literal

import numpy as np

from calib.arrays import Floats
from calib.problem.structure import LARGEST_SHIFT, Method, Rule, Totals

NEWTON_TOLERANCE = 1e-5
"""The default gap, in people, at which Newton's method stops."""
NEWTON_UPDATES = 50
_LARGEST_STEP = 2.0
"""The cap on one Newton step in log odds, beyond which a logistic curve is far from its tangent."""
_HALVINGS = 30
_SLIGHT_GAIN = 1e-3
"""An approach to an unreachable target ends once a step gains less than this share of the error."""
_TINY = 1e-300

Status = Literal["met", "unreachable", "max_iter", "stalled", "stopped"]


@dataclass(frozen=True, eq=False)
class Iteration:
    """The shifts after one update, and the expected totals that they give."""

    shifts: Floats
    totals: Floats
    error: float
    """The root mean square of the totals' gaps."""


@dataclass(frozen=True, eq=False)
class Solution:
    """The course of one calibration. The first iteration is the start, before any update."""

    method: str
    """The update that was used: newton, log_ratio or momentum."""
    targets: Floats
    tolerance: float
    iterations: tuple[Iteration, ...]
    status: Status
    obstacle: str | None
    """Why no finite shifts give exactly the targets. They may still be within tolerance."""

    @property
    def shifts(self) -> Floats:
        """The final shifts."""
        return self.iterations[-1].shifts

    @property
    def shift(self) -> float:
        """The shift of a calibration that has only one."""
        return float(self.shifts.item())

    @property
    def totals(self) -> Floats:
        """The expected totals at the final shifts."""
        return self.iterations[-1].totals

    @property
    def gaps(self) -> Floats:
        """The expected totals minus their targets."""
        return self.totals - self.targets

    @property
    def error(self) -> float:
        """The root mean square of the final gaps."""
        return self.iterations[-1].error

    @property
    def updates(self) -> int:
        """The number of updates that were made."""
        return len(self.iterations) - 1

    @property
    def converged(self) -> bool:
        """Whether the tolerance was met."""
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
class Equations:
    """The equations totals(shifts) = targets, with the start and the bounds of the shifts."""

    totals: Totals
    targets: Floats
    start: Floats
    low: Floats | float = -LARGEST_SHIFT
    high: Floats | float = LARGEST_SHIFT
    largest_step: Floats | float = _LARGEST_STEP
    units: Floats | float = 1.0
    """The units in which the totals' gaps are measured."""
    halvings: int = _HALVINGS
    """How many ever shorter forms of a Newton step are tried."""

    def at(self, shifts: Floats) -> Iteration:
        """Evaluate the totals at these shifts, once they are clipped to the bounds."""
        shifts = np.clip(shifts, self.low, self.high)
        return self.given(shifts, self.totals.expected(shifts))

    def given(self, shifts: Floats, totals: Floats) -> Iteration:
        """Make an iteration of totals that are already known."""
        error = float(np.sqrt(np.mean(((totals - self.targets) / self.units) ** 2)))
        return Iteration(shifts, totals, np.inf if np.isnan(error) else error)


def newton_rule(
    equations: Equations, people: float = NEWTON_TOLERANCE, most: int = NEWTON_UPDATES
) -> Rule:
    """Return Newton's limits, with a tolerance in the totals' unit that rounding error can meet."""
    floor = 1e-13 * float(np.abs(equations.targets).max())
    return Rule(max(people / equations.totals.denominator, floor), most)


def solve(
    equations: Equations,
    method: Method,
    rule: Rule,
    record: Callable[[Iteration], bool] = lambda _: True,
) -> Solution:
    """Evaluate, then update while the error exceeds the tolerance and `max_iter` allows.

    `record` gets every iteration, and ends the calibration by returning False.
    """
    obstacle = equations.totals.obstacle(equations.targets)
    iterations = [equations.at(equations.start)]
    if method == "newton":
        name, updates = "newton", _newton(equations, iterations[0], obstacle is not None)
    elif rule.learning_rate is None:
        name, updates = "log_ratio", _log_ratio(equations, iterations[0])
    else:
        name, updates = "momentum", _momentum(equations, iterations[0], rule, rule.learning_rate)
    status: Status | None = None
    while status is None:
        may_go_on = record(iterations[-1])
        if iterations[-1].error <= rule.tolerance:
            status = "met"
        elif len(iterations) > rule.max_iter:
            status = "unreachable" if obstacle else "max_iter"
        elif not may_go_on:
            status = "stopped"
        elif equations.totals.empty or (following := next(updates, None)) is None:
            status = "unreachable" if obstacle else "stalled"
        elif np.isinf(following.error):
            status = "stalled"
        else:
            iterations.append(following)
    return Solution(name, equations.targets, rule.tolerance, tuple(iterations), status, obstacle)


def plain_step(equations: Equations, method: Method, now: Iteration) -> Floats:
    """Return one update's step, with neither momentum nor a line search."""
    return _newton_step(equations, now) if method == "newton" else _ratio(equations, now)


def _ratio(equations: Equations, now: Iteration) -> Floats:
    """Return ln(target / total), signed to move each total to its target, and finite at 0."""
    logs = np.log(np.maximum(equations.targets, _TINY)) - np.log(np.maximum(now.totals, _TINY))
    return np.asarray(equations.totals.direction * logs)


def _log_ratio(equations: Equations, now: Iteration) -> Iterator[Iteration]:
    """Add the log ratio to the shifts, until they no longer change."""
    while True:
        following = equations.at(now.shifts + _ratio(equations, now))
        if np.array_equal(following.shifts, now.shifts):
            return
        now = following
        yield now


def _momentum(
    equations: Equations, now: Iteration, rule: Rule, learning_rate: float
) -> Iterator[Iteration]:
    """Take steps that blend the log ratio with the last step, at a rate that falls linearly."""
    sizes = np.maximum(equations.targets, _TINY)
    weights = rule.weight * sizes / sizes.sum()
    step, kept = np.zeros(len(sizes)), rule.momentum_weight
    for made in count():
        rate = learning_rate * (rule.max_iter - made + 0.5) / rule.max_iter
        step = rate * (kept * step + (1 - kept) * weights * _ratio(equations, now))
        # With rate × momentum above 1 the step grows without end; past this it only hits a bound.
        step = np.clip(step, -2 * LARGEST_SHIFT, 2 * LARGEST_SHIFT)
        now = equations.at(now.shifts + step)
        yield now


def _newton(equations: Equations, now: Iteration, unreachable: bool) -> Iterator[Iteration]:
    """Take capped Newton steps, each halved until the error does not grow."""
    last_gain = 0.0
    while True:
        step = _newton_step(equations, now)
        trials = (
            equations.at(now.shifts + step / 2**halvings) for halvings in range(equations.halvings)
        )
        following = next((each for each in trials if each.error <= now.error), now)
        if np.array_equal(following.shifts, now.shifts):
            return
        gain = now.error - following.error
        now = following
        yield now
        # The closest approach lies at an infinite shift, and is now as good as reached.
        if unreachable and gain < min(last_gain, _SLIGHT_GAIN * now.error):
            return
        last_gain = gain


def _newton_step(equations: Equations, now: Iteration) -> Floats:
    """Solve the linearised equations, within the bounds and the cap on a step."""
    slopes, wanted = equations.totals.slopes(now.shifts), equations.targets - now.totals
    low = np.maximum(equations.low - now.shifts, -equations.largest_step)
    high = np.minimum(equations.high - now.shifts, equations.largest_step)
    if len(wanted) == 1:
        slope = equations.totals.direction * max(abs(slopes.item()), 1e-100)
        return np.asarray(np.clip(wanted / slope, low, high))
    from scipy.optimize import lsq_linear

    # Clipping one shift's step would leave the others' steps wrong, so solve within the caps.
    units, reach = np.reshape(equations.units, (-1, 1)), equations.largest_step / _LARGEST_STEP
    system = slopes * reach / units, wanted / units[:, 0]
    solved = lsq_linear(*system, (low / reach, high / reach), method="bvls", tol=1e-14)
    return np.asarray(solved.x * reach)
