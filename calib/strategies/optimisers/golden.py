"""Golden-section search over one parameter, with the others refitted at each probe."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from pydantic import Field

from calib.arrays import Ints
from calib.errors import listed, suggest
from calib.problem.findings import Chart, Findings, Mark, Panel, Section
from calib.problem.problem import Problem
from calib.strategies.optimisers.base import Optimiser, perturbed, working_start
from calib.strategies.optimisers.best_of import Nested, with_starts_of
from calib.strategies.optimisers.objective import Loss, Objective, Trial, lowest

_SHORT = (3 - math.sqrt(5)) / 2
_MOST_PROBES = 300
_LONGEST_SCAN = 100_000


class Golden(Optimiser):
    """Kiefer's golden section (1953). With other free parameters, `starts` and `restarts` apply
    to each refit; without, each is one more probe."""

    parameter: str | None = None
    """Needed when several parameters are free, unless one is the shift or stretch of `align`."""
    refit: Nested = Field("least_squares", validate_default=True)
    """Fits the other free parameters at each probe."""
    scan: bool = False
    """Try every integer, as a loss with several minima needs."""

    def default_budget(self, problem: Problem) -> int:
        space = problem.space
        if self.unsuited(problem):
            return 1000
        column = self._column(problem)
        probes = int(space.high[column] - space.low[column]) + 1 if self.scan else 40
        if len(space) == 1:
            return max(2000, 2 * probes)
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

    def fit(self, objective: Objective, start: Trial, columns: Ints) -> tuple[Trial, bool]:
        profile = self._profile(objective, start, with_starts_of(self, self.refit))
        if self.scan:
            profile.scan()
            return profile.result(True)
        profile.section()
        closed = profile.narrow()
        if len(columns) == 1 and (self.starts > 1 or self.restarts):
            for point in self._spread(objective, start, columns):
                profile.probe(point[0])
                for width in self._widths():
                    profile.probe(perturbed(objective, profile.best.point, columns, width)[0])
            closed = profile.narrow()
        return profile.result(closed)

    def refine(self, objective: Objective, start: Trial, columns: Ints) -> tuple[Trial, bool]:
        profile = self._profile(objective, start, self.refit, close=True)
        profile.probe(start.point[profile.column])
        return profile.result(profile.narrow())

    def _profile(
        self, objective: Objective, start: Trial, refit: Optimiser, close: bool = False
    ) -> "_Profile":
        profile = _Profile(objective, self._column(objective.problem), start, refit, close)
        if not close:
            objective.describe = profile.findings
        return profile

    def _column(self, problem: Problem) -> int:
        return problem.space.names.index(name) if (name := self._name(problem)) else 0

    def _name(self, problem: Problem) -> str | None:
        timed = (name for name in problem.targets.timed if name in problem.space.names)
        return self.parameter or next(timed, None)


@dataclass(eq=False)
class _Profile:
    """The lowest loss at each probed value of one parameter."""

    objective: Objective
    column: int
    start: Trial
    refit: Optimiser
    close: bool
    """Whether the start is near the minimum already."""
    probes: dict[float, Trial] = field(default_factory=dict)
    settled: dict[float, bool] = field(default_factory=dict)

    def __post_init__(self) -> None:
        space, coordinates = self.objective.space, self.objective.coordinates
        room = space.room
        coordinates.lead_with(self.column)
        self._whole, self._log = space.discrete[self.column], coordinates.log[self.column]
        self._low, self._high = float(room.low[self.column]), float(room.high[self.column])
        self._scale = float(coordinates.scale[self.column])
        self._others = np.delete(np.arange(len(space)), self.column)

    @property
    def best(self) -> Trial:
        return lowest(*self.probes.values())

    def result(self, closed: bool) -> tuple[Trial, bool]:
        best = self.best
        if not best.succeeded:
            return self.start, False
        level = len(self.probes) > 1 and all(
            each.loss == best.loss for each in self.probes.values()
        )
        return best, closed and not level and self.settled[float(best.point[self.column])]

    def probe(self, value: float) -> float:
        value = self._snap(value)
        if value not in self.probes:
            solved = [each for each in self.probes.values() if each.succeeded] or [self.start]
            point = min(solved, key=lambda each: abs(each.point[self.column] - value)).point
            point = self.objective.coordinates.with_value(point, self.column, value)
            with self.objective.holding(self.column):
                trial, settled = working_start(self.objective, point, self._others), True
                if trial.succeeded and len(self._others):
                    fit = self.refit.refine if self.close else self.refit.fit
                    trial, settled = fit(self.objective, trial, self._others)
            self.probes[value], self.settled[value] = trial, settled
        return self.probes[value].loss

    def scan(self) -> None:
        values = np.arange(self._low, self._high + 1)
        # Outwards from the start, so that each refit begins at its neighbour's solution.
        self._probe_all(values[np.argsort(np.abs(values - self.start.point[self.column]))])

    def section(self) -> None:
        prior = self.objective.space.priors[self.column]
        tails = prior.quantile(np.array([0.001, 0.999]))
        bounded = math.isfinite(self._low) and not (self._log and self._low <= 0)
        low = self._low if bounded else float(tails[0])
        high = self._high if math.isfinite(self._high) else float(tails[1])
        left, right = self._between(low, high, _SHORT), self._between(high, low, _SHORT)
        self._probe_all([left, right, low, high])
        while self._apart(low, high) and len(self.probes) < _MOST_PROBES:
            if self.probe(left) == self.probe(right):
                break
            if self.probe(left) < self.probe(right):
                high, right, left = right, left, self._between(low, right, _SHORT)
            else:
                low, left, right = left, right, self._between(high, left, _SHORT)
        if self.start.loss < self.best.loss:
            self.probe(self.start.point[self.column])

    def narrow(self) -> bool:
        """Close in on the best probe from both sides, going outwards where none lies beyond."""
        for _ in range(_MOST_PROBES):
            values = sorted(self.probes)
            best = min(self.probes, key=lambda value: self.probes[value].loss)
            place = values.index(best)
            sides = values[max(place - 1, 0) : place] + values[place + 1 : place + 2]
            if place == len(values) - 1 and best < self._high:
                self.probe(self._beyond(best, sides, 1))
            elif place == 0 and best > self._low:
                self.probe(self._beyond(best, sides, -1))
            elif open_sides := [side for side in sides if self._apart(best, side)]:
                far = max(open_sides, key=lambda side: self._gap(best, side))
                self.probe(self._between(best, far, _SHORT))
            else:
                return True
        return False

    def findings(self) -> Findings:
        import pandas as pd

        name = self.objective.space.names[self.column]
        values = [value for value in sorted(self.probes) if self.probes[value].succeeded]
        if not values:
            return Findings()
        chosen = self.objective.loss.chosen
        losses = np.array(
            [getattr(self.probes[v], "loss" if chosen else "distance") for v in values]
        )
        marks = [
            Mark("line", values, losses, label="Probes", dots=True),
            Mark("vline", [values[losses.argmin()]], label="Lowest", colour="guide", dashed=True),
        ]
        steep = losses.min() > 0 and 30 < losses.max() / losses.min() < 1e6
        label = "Loss" if chosen else f"Loss ({self.objective.problem.distance.name} distance)"
        panel = Panel(marks, x_label=name, y_label=label, x_log=bool(self._log), y_log=bool(steep))
        caption = "The other free parameters are refitted at each probe." * bool(len(self._others))
        if self.objective.noise:
            caption += " All probes share one draw of the model's noise."
        chart = Chart(f"loss_by_{name}", f"Loss by {name}", [panel], caption.strip(), columns=1)
        table = pd.DataFrame({"value": values, "loss": losses})
        return Findings(
            {"probes": len(self.probes)},
            sections=[Section(f"The search over {name}", [chart])],
            files={"probes.csv": table},
        )

    def _probe_all(self, values: Iterable[float]) -> None:
        snapped = list(dict.fromkeys(map(self._snap, values)))
        if not len(self._others):
            at_once = self.objective.search.batch_limit
            for first in range(0, len(snapped), at_once):
                batch = snapped[first : first + at_once]
                with self.objective.holding(self.column):
                    trials = self.objective.measure(np.array(batch)[:, None])
                self.probes.update(zip(batch, trials, strict=True))
                self.settled.update(dict.fromkeys(batch, True))
        for value in snapped:
            self.probe(value)

    def _snap(self, value: float) -> float:
        return float(np.clip(np.rint(value) if self._whole else value, self._low, self._high)) + 0.0

    def _between(self, one: float, other: float, share: float) -> float:
        between = float(one * (other / one) ** share) if self._log else one + share * (other - one)
        if self._whole and abs(between - one) < 1 <= abs(other - one) - 1:
            return one + math.copysign(1, other - one)
        return between

    def _beyond(self, best: float, sides: list[float], direction: int) -> float:
        reach = 1.618 * max([self._gap(best, side) for side in sides] or [0.02]) * self._scale
        reach = min(reach, 50) if self._log else reach
        value = best * math.exp(direction * reach) if self._log else best + direction * reach
        return best + direction * max(abs(value - best), float(self._whole))

    def _gap(self, one: float, other: float) -> float:
        return abs(math.log(one / other) if self._log else one - other) / self._scale

    def _apart(self, one: float, other: float) -> bool:
        if self._whole:
            return abs(one - other) > 1
        if self.objective.noise:
            return self._gap(one, other) > 1e-3
        size = 1.0 if self._log else min(1.0, max(abs(one) / self._scale, 1e-4))
        spacing = 8 * math.ulp(one)
        precision = 1e-6 if len(self._others) else 1e-9
        return self._gap(one, other) > precision * size and abs(one - other) > spacing
