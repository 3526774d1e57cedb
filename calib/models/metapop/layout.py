"""The parameters' names and order, and how a set of them becomes a simulation."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calib.arrays import Floats, Ints
from calib.errors import InputError
from calib.models.metapop.inputs import Area, by_cell, by_region
from calib.models.metapop.solver import ISH, STATES, Constants, E, solve

INFECTED = slice(E, ISH + 1)


@dataclass(frozen=True, eq=False)
class Layout:
    """Parameters come in groups, each with a name and a shape."""

    area: Area
    beta_by_age: bool = False
    seeded: tuple[str, ...] = ()
    """The compartments whose initial numbers are parameters."""
    drift: float = 0.0
    """The sd of each step in the logarithm of transmission, from one knot to the next."""
    knots: tuple[int, ...] = ()
    """The days between which it changes, in a straight line."""

    @cached_property
    def groups(self) -> dict[str, tuple[str, ...]]:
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
        names = tuple(name for group in self.groups.values() for name in group)
        for name, count in Counter(names).items():
            if count > 1:
                raise InputError(f"Two parameters would be named {name}. Rename a region or age.")
        return names

    @cached_property
    def places(self) -> dict[str, slice]:
        edges = np.cumsum([0, *map(len, self.groups.values())]).tolist()
        return dict(zip(self.groups, map(slice, edges, edges[1:]), strict=True))

    def given(self, offset: int = 0) -> dict[str, Floats]:
        """What the inputs file says of each group. It may lack beta, or have it by age."""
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
        return np.array([values[name] for name in self.names], dtype=float)

    def ihr(self, values: Floats) -> Floats:
        """With the regions' severity applied. Axes: region, age."""
        ihr = values[self.places["ihr"]].reshape(len(self.area.regions), -1)
        return np.minimum(ihr * values[self.places["severity"], None], 1.0)

    def initial(self, values: Floats) -> Floats:
        """Axes: state, region, age."""
        state = self.area.initial.copy()
        for compartment in self.seeded:
            state[STATES.index(compartment)].flat = values[self.places[f"seed_{compartment}"]]
        state[INFECTED] *= values[self.places["seed_scale"], None]
        return state

    def admissions(self, values: Floats, days: Ints) -> Floats:
        """Sums over the data's days (axes: period, day of it). Axes: period, region, age."""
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

    def _constants(self, values: Floats) -> Constants:
        constants = self.area.constants
        if "drift" not in self.groups:
            return constants
        steps = values[self.places["drift"]].reshape(len(self.area.regions), -1)
        factors = np.tile(np.exp(self.drift * self._ramps @ steps.T), len(self.area.ages))
        return constants._replace(susceptibility=constants.susceptibility * factors)

    @cached_property
    def _ramps(self) -> Floats:
        """How much of each step has been taken. Axes: day, step."""
        days, knots = np.arange(len(self.area.constants.susceptibility)), np.array(self.knots)
        return np.asarray(np.clip((days[:, None] - knots[:-1]) / np.diff(knots), 0, 1))
