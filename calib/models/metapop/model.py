"""The influenza model's parameters, and the kernel that turns a set of them into admissions."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.errors import InputError
from calib.models.metapop.area import MOST_DAYS, Area, by_cell, by_region
from calib.models.metapop.series import CountSeries
from calib.models.metapop.solver import ISH, STATES, E, SolverInputs, solve
from calib.problem.model import Batch
from calib.targets.distances import TargetGroups

INFECTED = slice(E, ISH + 1)
"""The states of people who are infected and not in hospital."""


@dataclass(frozen=True, eq=False)
class ParameterLayout:
    """The names and order of the parameters, which come in groups such as `beta` and `ihr`."""

    area: Area
    beta_by_age: bool = False
    seeded: tuple[str, ...] = ()
    """The compartments whose initial numbers are parameters."""
    drift: float = 0.0
    """The standard deviation of each step of a random walk in the logarithm of transmission."""
    knots: tuple[int, ...] = ()
    """The days between which that walk is linear."""

    @cached_property
    def groups(self) -> dict[str, tuple[str, ...]]:
        """The names of each group's parameters."""
        regions = self.area.regions
        cells = tuple(f"{region}_{age}" for region in regions for age in self.area.ages)
        suffixes = {
            "beta": cells if self.beta_by_age else regions,
            "stretch": (),
            "offset": (),
            "ihr": cells,
            "severity": regions,
            "seed_scale": regions,
            **{f"seed_{compartment}": cells for compartment in self.seeded},
        }
        if steps := range(1, len(self.knots)):
            suffixes["drift"] = tuple(f"{region}_{step}" for region in regions for step in steps)
        return {
            group: tuple(f"{group}_{each}" for each in own) or (group,)
            for group, own in suffixes.items()
        }

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The names of all parameters, group by group."""
        names = tuple(name for group in self.groups.values() for name in group)
        for name, count in Counter(names).items():
            if count > 1:
                raise InputError(f"Two parameters would be named {name}. Rename a region or age.")
        return names

    @cached_property
    def places(self) -> dict[str, slice]:
        """Each group's positions in a vector of parameters."""
        edges = np.cumsum([0, *map(len, self.groups.values())]).tolist()
        return dict(zip(self.groups, map(slice, edges, edges[1:]), strict=True))

    def given(self, offset: int = 0) -> dict[str, Floats]:
        """Return each group's values as the area's file gives them. Beta may be absent."""
        area = self.area
        ones = np.ones(len(area.regions))
        given = {
            "stretch": np.array([area.stretch]),
            "offset": np.array([float(offset)]),
            "ihr": area.rates["ihr"].ravel(),
            "severity": ones,
            "seed_scale": ones,
            **{f"seed_{each}": area.initial[STATES.index(each)].ravel() for each in self.seeded},
        }
        if "drift" in self.groups:
            given["drift"] = np.zeros(len(self.groups["drift"]))
        if area.beta is not None:
            given["beta"] = area.beta.ravel() if self.beta_by_age else area.beta[:, 0]
        return given

    def vector(self, values: Mapping[str, float]) -> Floats:
        """Put values by name into the order of `names`."""
        return np.array([values[name] for name in self.names], dtype=float)

    def ihr(self, values: Floats) -> Floats:
        """Return the IHR with the regions' severity applied. Axes: region, age."""
        ihr = values[self.places["ihr"]].reshape(len(self.area.regions), -1)
        return np.minimum(ihr * values[self.places["severity"], None], 1.0)

    def initial(self, values: Floats) -> Floats:
        """Return the state on day 0, with the seeds and their scale. Axes: state, region, age."""
        state = self.area.initial.copy()
        for compartment in self.seeded:
            state[STATES.index(compartment)].flat = values[self.places[f"seed_{compartment}"]]
        state[INFECTED] *= values[self.places["seed_scale"], None]
        return state

    def admissions(self, values: Floats, days: Ints) -> Floats:
        """Solve the model, and sum its admissions over each period. Axes: period, region, age.

        `days` lists each period's days on the data's calendar, as `CountSeries.days` does.
        """
        area, places = self.area, self.places
        regions, ages = len(area.regions), len(area.ages)
        # Row 0 stands for every day before the model's first.
        rows = np.maximum(days + 1 - round(values[places["offset"]][0]), 0)
        daily = np.zeros((rows[-1, -1] + 1, regions * ages))
        beta = np.broadcast_to(values[places["beta"]].reshape(regions, -1), (regions, ages))
        state, ihr = by_cell(self.initial(values)), by_cell(self.ihr(values))
        constants, stretch = self._constants(values), values[places["stretch"]][0]
        solve(constants, state, by_cell(beta), ihr, stretch, daily[1:])
        return by_region(daily[rows].sum(axis=1), regions)

    def _constants(self, values: Floats) -> SolverInputs:
        """Return the solver's inputs, with any drift applied to susceptibility."""
        constants = self.area.constants
        if "drift" not in self.groups:
            return constants
        steps = values[self.places["drift"]].reshape(len(self.area.regions), -1)
        factors = np.tile(np.exp(self.drift * self._ramps @ steps.T), len(self.area.ages))
        return constants._replace(susceptibility=constants.susceptibility * factors)

    @cached_property
    def _ramps(self) -> Floats:
        """The share of each step of the drift that has been taken. Axes: day, step."""
        days, knots = np.arange(len(self.area.constants.susceptibility)), np.array(self.knots)
        return np.asarray(np.clip((days[:, None] - knots[:-1]) / np.diff(knots), 0, 1))


@dataclass(frozen=True, eq=False)
class FluModel:
    """The kernel. It has one output for each value of `series` that is fitted or forecast."""

    layout: ParameterLayout
    series: CountSeries
    by_age: bool = False
    """Whether the outputs are by age, and not the regions' totals."""
    hold_out: int = 0
    """The number of periods at the end that are not fitted."""
    rescaled: bool = False
    """Whether each region's outputs are scaled to its observed sum, so that only shapes count."""
    noisy: bool = False
    """Whether the outputs are Poisson draws, and not expected counts."""
    size: int | None = None
    ahead: int = 0
    """The number of periods at the end that are forecast, whether or not they have data."""

    @cached_property
    def observed(self) -> Floats:
        """The data that are not held out. Axes: region, age (only one, for totals), period."""
        series = self.series
        values = series.by_age if self.by_age else series.totals[..., None]
        return np.moveaxis(values[: max(0, len(values) - self.hold_out)], 0, -1)

    @cached_property
    def present(self) -> Bools:
        """Which cells of `observed` have an output, because they have data or are forecast."""
        present = np.isfinite(self.observed)
        present[..., present.shape[2] - self.ahead :] = True
        return present

    @cached_property
    def groups(self) -> TargetGroups:
        """The outputs grouped by region. Within a region, each age is a series."""
        regions, ages, _ = np.nonzero(self.present)
        series = regions * self.present.shape[1] + ages
        return TargetGroups("region", tuple(self.layout.area.regions), regions, series)

    @cached_property
    def outputs(self) -> tuple[str, ...]:
        """The names of the outputs, such as `Texas:0-4[2024-11-09]`."""
        area, labels = self.layout.area, self.series.labels
        ages = [f":{age}" for age in area.ages] if self.by_age else [""]
        return tuple(
            f"{area.regions[region]}{ages[age]}[{labels[period]}]"
            for region, age, period in np.argwhere(self.present).tolist()
        )

    def simulate(self, batch: Batch) -> Floats:
        """Run every parameter set of a batch. Axes: simulation, output."""
        layout, days = self.layout, self.series.days[: self.observed.shape[2]]
        sets = batch.columns(layout.names)
        out = np.full((len(batch), len(self.outputs)), np.nan)
        for row in np.flatnonzero(self._meaningful(sets)):
            admissions = layout.admissions(sets[row], days)
            if not self.by_age:
                admissions = admissions.sum(axis=2, keepdims=True)
            expected = admissions.transpose(1, 2, 0)[self.present]
            if self.rescaled:
                expected = self._rescale(expected)
            out[row] = expected
            if self.noisy and np.isfinite(expected).all():
                out[row] = np.random.default_rng(batch.seeds[row]).poisson(expected.clip(0))
        return out

    def _rescale(self, expected: Floats) -> Floats:
        wanted = np.nansum(self.observed, axis=(1, 2))
        factors = wanted / np.maximum(self.groups.total(expected), 1e-200)
        return np.asarray(expected * factors[self.groups.members])

    def _meaningful(self, sets: Floats) -> Bools:
        """Say which sets the equations can take, since a config may widen a range beyond that."""
        places = self.layout.places
        fine = sets >= 0
        fine[:, places["offset"]] = np.abs(sets[:, places["offset"]]) <= MOST_DAYS
        fine[:, places["stretch"]] = sets[:, places["stretch"]] > 0
        fine[:, places.get("drift", [])] = True
        fine[:, places["ihr"]] &= sets[:, places["ihr"]] <= 1
        return np.asarray(fine.all(axis=1))
