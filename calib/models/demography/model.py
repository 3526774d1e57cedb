"""The year loop."""

import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from calib.arrays import Floats
from calib.models.demography import couples, steps
from calib.models.demography.scenario import MODELS_OF, Scenario
from calib.models.demography.variables import Variables
from calib.models.demography.year import Run, Year
from calib.problem.model import Batch
from calib.problem.structure import Calibration, Choose, Method

_STEPS: Mapping[str, Callable[[Year], None]] = {
    "aging": steps.aging,
    "employment": steps.employment,
    "household_reorg": couples.household_reorg,
    "kids_moving": steps.kids_moving,
    "fatality": steps.fatality,
    "birth": steps.birth,
}


@dataclass(frozen=True, eq=False)
class Microsimulation:
    """A `Kernel` from shifts to expected totals, and the `Schedule` of their calibration.

    The draws come from the scenario's seeds, so the same shifts always give the same people.
    """

    scenario: Scenario
    noisy: bool = field(default=False, init=False)
    size: int | None = field(default=None, init=False)

    @cached_property
    def calibrations(self) -> tuple[Calibration, ...]:
        goals = self.scenario.goals
        names = [
            name
            for module in self.scenario.modules
            for name in dict.fromkeys((module, *MODELS_OF.get(module, ())))
            if name in goals
        ]
        return tuple(goals[name].in_year(year) for year in self.scenario.years for name in names)

    @property
    def method(self) -> Method:
        return self.scenario.method

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        return tuple(name for each in self.calibrations for name in each.parameters)

    @cached_property
    def outputs(self) -> tuple[str, ...]:
        return tuple(name for each in self.calibrations for name in each.targets)

    def simulate(self, batch: Batch) -> Floats:
        outputs = np.empty((len(batch), len(self.outputs)))
        for row, values in enumerate(batch.columns(self.parameters)):
            expected = self.run_with(dict(zip(self.parameters, values, strict=True))).expected
            outputs[row] = [expected[name] for name in self.outputs]
        return outputs

    def uncalibrated(self) -> Mapping[str, float]:
        return self._uncalibrated

    @cached_property
    def _uncalibrated(self) -> Mapping[str, float]:
        return self.run_with(dict.fromkeys(self.parameters, 0.0)).expected

    def run_with(self, shifts: Mapping[str, float]) -> Run:
        return self.run(lambda each, _: np.array([shifts[name] for name in each.parameters]))

    def run(self, choose: Choose) -> Run:
        scenario = self.scenario
        run = Run(scenario.population.copy(), {}, {})
        for name, attribute in scenario.attributes.items():
            records = run.population.households if attribute.households else run.population.people
            held = records[name] if name in records else np.zeros(len(records))
            records.live[name] = held.astype(float)
        for number in scenario.years:
            for module in scenario.modules:
                # A stream for each step, so that adding a module leaves the others' numbers alone.
                rng = np.random.default_rng([*scenario.seeds, number, zlib.crc32(module.encode())])
                variables = Variables(run.population, scenario.variables)
                step = _STEPS.get(module) or partial(steps.attribute, module)
                step(Year(number, scenario, run, choose, rng, variables))
        return run

    def check(self) -> None:
        """Raise an InputError if a model's variables cannot be computed on these people."""
        for module in self.scenario.modules:
            alone = replace(
                self.scenario, modules=(module,), years=self.scenario.years[:1], goals={}
            )
            Microsimulation(alone).run_with({})
