"""What a step works with in one year."""

from dataclasses import dataclass

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.models.demography.population import Population
from calib.models.demography.scenario import Scenario
from calib.models.demography.totals import Binary, logistic, softmax
from calib.models.demography.variables import Variables
from calib.problem.structure import Choose, Totals


@dataclass(frozen=True, eq=False)
class Run:
    """A population, and its totals so far by target name."""

    population: Population
    expected: dict[str, float]
    drawn: dict[str, float]


@dataclass(frozen=True, eq=False)
class Year:
    """A step first finds who is eligible, then has its shifts chosen, and then draws once."""

    number: int
    scenario: Scenario
    run: Run
    choose: Choose
    rng: np.random.Generator
    variables: Variables

    @property
    def population(self) -> Population:
        return self.run.population

    def utilities(self, model: str, rows: Ints, households: bool = False) -> Floats:
        """Axes: outcome, row."""
        return self.variables.utilities(self.scenario.models[model], rows, households)

    def denominator(self, name: str, eligible: int) -> float:
        """What turns a count into the unit of this calibration's targets."""
        goal = self.scenario.goals.get(name)
        return max(eligible, 1) if goal and goal.shares else 1

    def shifts(self, name: str, totals: Totals, count: int = 1) -> Floats:
        """The calibration's shifts, or zeros if the study does not calibrate it."""
        if name not in self.scenario.goals:
            return np.zeros(count)
        calibration = self.scenario.goals[name].in_year(self.number)
        shifts = self.choose(calibration, totals)
        expected = totals.expected(shifts).tolist()
        self.run.expected.update(zip(calibration.targets, expected, strict=True))
        return shifts

    def note(self, name: str, *drawn: float) -> None:
        """Record what the draw made of a calibration's totals."""
        if name in self.scenario.goals:
            targets = self.scenario.goals[name].in_year(self.number).targets
            self.run.drawn.update(zip(targets, map(float, drawn), strict=True))

    def draw(self, utilities: Floats) -> Bools:
        return self.rng.random(len(utilities)) < logistic(utilities)

    def draw_among(self, utilities: Floats) -> Ints:
        """0 for the base outcome, and the others' numbers from 1."""
        tails = np.cumsum(softmax(utilities)[::-1], axis=0)
        return np.asarray((self.rng.random(utilities.shape[1]) < tails).sum(axis=0))

    def calibrated_draw(self, model: str, utilities: Floats) -> Bools:
        """Who has the outcome of a binary logit that is calibrated on its own."""
        totals = Binary(utilities, self.denominator(model, len(utilities)))
        happens = self.draw(utilities + self.shifts(model, totals)[0])
        self.note(model, happens.sum() / totals.denominator)
        return happens
