"""The demography model's kernel, which runs each module in turn in every year."""

import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from calib.arrays import Floats
from calib.models.demography import steps
from calib.models.demography import steps as couples
from calib.models.demography.specification import MODULE_MODELS, Specification
from calib.models.demography.steps import Projection, Year
from calib.models.demography.variables import Variables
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
"""The function of each built-in module. Any other module draws one model's outcome into a column.
"""


@dataclass(frozen=True, eq=False)
class Microsimulation:
    """A `Kernel` from intercept shifts to expected totals, and the `Schedule` that calibrates them.

    The draws come from the specification's seeds, so the same shifts always give the same people.
    """

    specification: Specification
    noisy: bool = field(default=False, init=False)
    size: int | None = field(default=None, init=False)

    @cached_property
    def calibrations(self) -> tuple[Calibration, ...]:
        """Every calibration of a run, in the order in which the model reaches them."""
        goals = self.specification.goals
        names = [
            name
            for module in self.specification.modules
            for name in dict.fromkeys((module, *MODULE_MODELS.get(module, ())))
            if name in goals
        ]
        return tuple(
            goals[name].in_year(year) for year in self.specification.years for name in names
        )

    @property
    def method(self) -> Method:
        """The inputs' method: DEMOS's own rules with a DEMOS config, or else Newton's."""
        return self.specification.method

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        """The names of the shifts, such as `birth_shift[2011]`."""
        return tuple(name for each in self.calibrations for name in each.parameters)

    @cached_property
    def outputs(self) -> tuple[str, ...]:
        """The names of the totals, such as `births[2011]`."""
        return tuple(name for each in self.calibrations for name in each.targets)

    def simulate(self, batch: Batch) -> Floats:
        """Run every set of shifts in a batch. Axes: simulation, output."""
        outputs = np.empty((len(batch), len(self.outputs)))
        for row, values in enumerate(batch.columns(self.parameters)):
            expected = self.run_with(dict(zip(self.parameters, values, strict=True))).expected
            outputs[row] = [expected[name] for name in self.outputs]
        return outputs

    def uncalibrated(self) -> Mapping[str, float]:
        """Return the expected totals of a run without shifts, which is made only once."""
        return self._uncalibrated

    @cached_property
    def _uncalibrated(self) -> Mapping[str, float]:
        return self.run_with(dict.fromkeys(self.parameters, 0.0)).expected

    def run_with(self, shifts: Mapping[str, float]) -> Projection:
        """Simulate every year with shifts that are already known."""
        return self.run(lambda each, _: np.array([shifts[name] for name in each.parameters]))

    def run(self, choose: Choose) -> Projection:
        """Simulate every year, and ask `choose` for each calibration's shifts on reaching it."""
        specification = self.specification
        run = Projection(specification.population.copy(), {}, {})
        for name, attribute in specification.attributes.items():
            records = run.population.households if attribute.households else run.population.people
            held = records[name] if name in records else np.zeros(len(records))
            records.live[name] = held.astype(float)
        for number in specification.years:
            for module in specification.modules:
                # Each step has its own stream, so adding a module changes no other's draws.
                rng = np.random.default_rng(
                    [*specification.seeds, number, zlib.crc32(module.encode())]
                )
                variables = Variables(run.population, specification.variables)
                step = _STEPS.get(module) or partial(steps.attribute, module)
                step(Year(number, specification, run, choose, rng, variables))
        return run

    def check(self) -> None:
        """Raise an InputError if a model's variables cannot be computed on these people."""
        for module in self.specification.modules:
            alone = replace(
                self.specification, modules=(module,), years=self.specification.years[:1], goals={}
            )
            Microsimulation(alone).run_with({})
