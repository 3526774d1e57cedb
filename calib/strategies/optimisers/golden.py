"""Golden-section search over one parameter, with the others refitted at each probe.

See Kiefer (1953, Proceedings of the American Mathematical Society). calib adds integers, and goes
on beyond the first bracket where a parameter has no bound.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np
from pydantic import Field

from calib.arrays import Ints
from calib.errors import listed, suggest
from calib.problem.findings import Chart, Findings, Mark, Panel, Section
from calib.problem.problem import Problem
from calib.strategies.optimisers.base import Minimum, Optimiser, perturbed, working_start
from calib.strategies.optimisers.best_of import Nested, with_starts_of
from calib.strategies.optimisers.objective import Loss, Objective, Trial, lowest

_GOLDEN_SECTION = (3 - math.sqrt(5)) / 2
"""The shorter part of a golden section, about 0.382."""
_EXPANSION = 1.618
"""Each step beyond the bracket is longer than the last by the golden ratio."""
_FIRST_GAP = 0.02
"""The share of the prior's spread that stands for the last step, while there is only one probe."""
_LONGEST_LOG_STEP = 50
_USUAL_PROBES, _MOST_PROBES = 40, 300
_LONGEST_SCAN = 100_000
_NOISY_PRECISION, _REFITTED_PRECISION, _PRECISION = 1e-3, 1e-6, 1e-9
"""The share of the prior's spread to which the bracket closes. A loss that is noisy, or that comes
from a refit, cannot support as many digits as an exact one.
"""


class Golden(Optimiser):
    """Searches one parameter by golden section, and refits any others at each probe.

    With other free parameters, `starts` and `restarts` apply to each refit. Without any, each start
    or restart is one more probe.
    """

    parameter: str | None = None
    """The parameter to search. It is needed if several are free, unless one is the shift or the
    stretch of `align`.
    """
    refit: Nested = Field(default="least_squares", validate_default=True)
    """The optimiser that fits the other free parameters at each probe."""
    scan: bool = False
    """Whether to try every integer, as a loss with several minima needs."""

    def default_budget(self, problem: Problem) -> int:
        space = problem.space
        if self.unsuited(problem):
            return 1000
        column = self._column(problem)
        probes = int(space.high[column] - space.low[column]) + 1 if self.scan else _USUAL_PROBES
        if len(space) == 1:
            return max(2000, 2 * probes)
        # A refit starts from a nearby solution, and so needs only a part of its usual budget.
        return probes * with_starts_of(self, self.refit).default_budget(problem) // 4

    def loss_for(self, problem: Problem) -> Loss:
        return self.refit.loss_for(problem)

    def unsuited(self, problem: Problem) -> str | None:
        space = problem.space
        if self._name(problem) is None and len(space) > 1:
            return (
                f"it searches one parameter: set strategy.parameter to one of {listed(space.names)}"
            )
        if self.parameter in [each.name for each in space.derived if not each.expression]:
            return f"{self.parameter} is what the other shares leave: search one of those"
        if self.parameter is not None and self.parameter not in space.names:
            hint = suggest(self.parameter, space.names).rstrip(".")
            return f"strategy.parameter is {self.parameter!r}, which is not free here. {hint}"
        column = self._column(problem)
        width = space.high[column] - space.low[column]
        if self.scan and not (space.discrete[column] and width < _LONGEST_SCAN):
            return (
                f"strategy.scan needs an integer with at most {_LONGEST_SCAN:,} values, which "
                f"{space.names[column]} is not"
            )
        return super().unsuited(problem)

    def fit(self, objective: Objective, start: Trial, columns: Ints) -> Minimum:
        refit = with_starts_of(self, self.refit)
        profile = _Profile(objective, self._column(objective.problem), start, refit.fit)
        objective.describe = profile.findings
        if self.scan:
            profile.scan()
            return profile.minimum(bracketed=True)
        profile.golden_section()
        bracketed = profile.close_bracket()
        if len(columns) == 1 and (self.starts > 1 or self.restarts):
            for point in self._start_points(objective, start, columns):
                profile.probe(point[0])
                for width in self._each_restart_width():
                    profile.probe(perturbed(objective, profile.best.point, columns, width)[0])
            bracketed = profile.close_bracket()
        return profile.minimum(bracketed)

    def refine(self, objective: Objective, start: Trial, columns: Ints) -> Minimum:
        column = self._column(objective.problem)
        profile = _Profile(objective, column, start, self.refit.refine)
        profile.probe(start.point[column])
        return profile.minimum(profile.close_bracket())

    def _column(self, problem: Problem) -> int:
        name = self._name(problem)
        return problem.space.names.index(name) if name else 0

    def _name(self, problem: Problem) -> str | None:
        timing = (name for name in problem.targets.timed if name in problem.space.names)
        return self.parameter or next(timing, None)


class _Profile:
    """The profile loss: the lowest loss at each probed value of one parameter."""

    def __init__(
        self,
        objective: Objective,
        column: int,
        start: Trial,
        refit: Callable[[Objective, Trial, Ints], Minimum],
    ) -> None:
        space, coordinates = objective.space, objective.coordinates
        coordinates.lead_with(column)
        self._objective, self._column, self._start, self._refit = objective, column, start, refit
        self._integer, self._log = space.discrete[column], coordinates.log[column]
        self._low, self._high = (
            float(space.constraint_transform.low[column]),
            float(space.constraint_transform.high[column]),
        )
        self._scale = float(coordinates.scale[column])
        self._others = np.delete(np.arange(len(space)), column)
        self._probes: dict[float, Trial] = {}
        self._refit_converged: dict[float, bool] = {}

    @property
    def best(self) -> Trial:
        """The probe of lowest loss."""
        return lowest(*self._probes.values())

    def minimum(self, bracketed: bool) -> Minimum:
        """Return the best probe. It has not converged if every probe had the same loss."""
        best = self.best
        if not best.succeeded:
            return Minimum(self._start, False)
        flat = len(self._probes) > 1 and all(
            each.loss == best.loss for each in self._probes.values()
        )
        value = float(best.point[self._column])
        return Minimum(best, bracketed and not flat and self._refit_converged[value])

    def probe(self, value: float) -> float:
        """Return the loss at a value, refitting the others from the nearest probe's solution."""
        objective, column, value = self._objective, self._column, self._snap(value)
        if value not in self._probes:
            solved = [each for each in self._probes.values() if each.succeeded] or [self._start]
            nearest = min(solved, key=lambda each: abs(each.point[column] - value))
            point = objective.coordinates.with_value(nearest.point, column, value)
            with objective.holding(column):
                trial, converged = working_start(objective, point, self._others), True
                if trial.succeeded and len(self._others):
                    trial, converged = self._refit(objective, trial, self._others)
            self._probes[value], self._refit_converged[value] = trial, converged
        return self._probes[value].loss

    def scan(self) -> None:
        """Probe every integer, outwards from the start, so that each refit has a neighbour."""
        values = np.arange(self._low, self._high + 1)
        self._probe_all(values[np.argsort(np.abs(values - self._start.point[self._column]))])

    def golden_section(self) -> None:
        """Search between the bounds, or between the prior's tails where it has none."""
        tails = self._objective.space.priors[self._column].quantile(np.array([0.001, 0.999]))
        bounded_below = math.isfinite(self._low) and not (self._log and self._low <= 0)
        low = self._low if bounded_below else float(tails[0])
        high = self._high if math.isfinite(self._high) else float(tails[1])
        left, right = self._section(low, high), self._section(high, low)
        self._probe_all([left, right, low, high])
        while self._apart(low, high) and len(self._probes) < _MOST_PROBES:
            if self.probe(left) == self.probe(right):
                break
            if self.probe(left) < self.probe(right):
                high, right, left = right, left, self._section(low, right)
            else:
                low, left, right = left, right, self._section(high, left)
        if self._start.loss < self.best.loss:
            self.probe(self._start.point[self._column])

    def close_bracket(self) -> bool:
        """Close in on the best probe from both sides, going outwards where none lies beyond it.

        Return whether it ends with a worse probe, or a bound, right beside it on each side.
        """
        for _ in range(_MOST_PROBES):
            values = sorted(self._probes)
            best = min(self._probes, key=lambda value: self._probes[value].loss)
            place = values.index(best)
            neighbours = values[max(place - 1, 0) : place] + values[place + 1 : place + 2]
            if place == len(values) - 1 and best < self._high:
                self.probe(self._beyond(best, neighbours, direction=1))
            elif place == 0 and best > self._low:
                self.probe(self._beyond(best, neighbours, direction=-1))
            elif distant := [each for each in neighbours if self._apart(best, each)]:
                farthest = max(distant, key=lambda each: self._gap(best, each))
                self.probe(self._section(best, farthest))
            else:
                return True
        return False

    def findings(self) -> Findings:
        """Chart the loss at each probe, and list it in probes.csv."""
        import pandas as pd

        objective = self._objective
        name = objective.space.names[self._column]
        values = [value for value in sorted(self._probes) if self._probes[value].succeeded]
        if not values:
            return Findings()
        chosen = objective.loss.chosen
        trials = [self._probes[value] for value in values]
        losses = np.array([each.loss if chosen else each.distance for each in trials])
        marks = [
            Mark("line", values, losses, label="Probes", dots=True),
            Mark("vline", [values[losses.argmin()]], label="Lowest", colour="guide", dashed=True),
        ]
        # A nearly exact fit would stretch a logarithmic axis over many empty decades.
        steep = losses.min() > 0 and 30 < losses.max() / losses.min() < 1e6
        label = "Loss" if chosen else f"Loss ({objective.problem.distance.name} distance)"
        panel = Panel(marks, x_label=name, y_label=label, x_log=bool(self._log), y_log=bool(steep))
        notes = []
        if len(self._others):
            notes.append("The other free parameters are refitted at each probe.")
        if objective.noise:
            notes.append("All probes share one draw of the model's noise.")
        chart = Chart(f"loss_by_{name}", f"Loss by {name}", [panel], " ".join(notes), columns=1)
        return Findings(
            metrics={"probes": len(self._probes)},
            sections=[Section(f"The search over {name}", [chart])],
            files={"probes.csv": pd.DataFrame({"value": values, "loss": losses})},
        )

    def _probe_all(self, values: Iterable[float]) -> None:
        """Probe several values. They run in parallel if there is nothing to refit."""
        objective = self._objective
        snapped = list(dict.fromkeys(map(self._snap, values)))
        if not len(self._others):
            at_once = objective.search.batch_limit
            for first in range(0, len(snapped), at_once):
                batch = snapped[first : first + at_once]
                with objective.holding(self._column):
                    trials = objective.measure(np.array(batch)[:, None])
                self._probes.update(zip(batch, trials, strict=True))
                self._refit_converged.update(dict.fromkeys(batch, True))
        for value in snapped:
            self.probe(value)

    def _snap(self, value: float) -> float:
        rounded = np.rint(value) if self._integer else value
        # Adding zero turns -0.0 into 0.0.
        return float(np.clip(rounded, self._low, self._high)) + 0.0

    def _section(self, near: float, far: float) -> float:
        """Return the golden section that is closer to `near`. An integer moves by at least 1."""
        if self._log:
            between = float(near * (far / near) ** _GOLDEN_SECTION)
        else:
            between = near + _GOLDEN_SECTION * (far - near)
        if self._integer and abs(between - near) < 1 <= abs(far - near) - 1:
            return near + math.copysign(1, far - near)
        return between

    def _beyond(self, best: float, neighbours: list[float], direction: int) -> float:
        """Return the next value outside the probes, on the side of `direction`."""
        last_gap = max((self._gap(best, each) for each in neighbours), default=_FIRST_GAP)
        reach = _EXPANSION * last_gap * self._scale
        if self._log:
            value = best * math.exp(direction * min(reach, _LONGEST_LOG_STEP))
        else:
            value = best + direction * reach
        return best + direction * max(abs(value - best), 1.0 if self._integer else 0.0)

    def _gap(self, one: float, other: float) -> float:
        """Return the distance between two values, in the prior's spread."""
        return abs(math.log(one / other) if self._log else one - other) / self._scale

    def _apart(self, one: float, other: float) -> bool:
        """Whether a probe between two values could still tell anything."""
        if self._integer:
            return abs(one - other) > 1
        if self._objective.noise:
            return self._gap(one, other) > _NOISY_PRECISION
        magnitude = 1.0 if self._log else min(1.0, max(abs(one) / self._scale, 1e-4))
        precision = _REFITTED_PRECISION if len(self._others) else _PRECISION
        resolvable = abs(one - other) > 8 * math.ulp(one)
        return self._gap(one, other) > precision * magnitude and resolvable
