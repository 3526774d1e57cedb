"""What a model can declare about its own form, for the strategies that exploit it.

Models and strategies never import each other, so these types stand between them. A model gives one
as its blueprint's `structure`:

- `Steps` tells `curves` which multiplier steers which target, and in which order.
- `Schedule` lets `newton` and `documented` shift intercepts while the model runs year by year.
- `Constants` tells `constant` which target each constant scales.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal, Protocol, runtime_checkable

import numpy as np

from calib.arrays import Floats
from calib.settings import Settings
from calib.targets.targets import Targets

Match = Literal["shape", "level"]
"""Whether `curves` fits each change from one age group to the next, or each level."""


class Step(Settings):
    """One multiplier and the target that it steers.

    `previous` is the target of the age group before, in the same series. The first group of a
    series has none.
    """

    parameter: str
    target: str
    previous: str | None = None


@dataclass(frozen=True)
class Curve:
    """One curve's multipliers from young to old, each with the target that it steers."""

    parameters: Sequence[str]
    targets: Sequence[str]
    ages: Sequence[float]
    """The age at which each multiplier is set, which orders the steps of several curves."""


@dataclass(frozen=True)
class Steps:
    """The steps of the `curves` strategy, from the youngest age group to the oldest."""

    ordered: Sequence[Step]

    @classmethod
    def of(cls, curves: Sequence[Curve], series: Iterable[Sequence[str]]) -> "Steps":
        """Interleave several curves by age. Within one age, they keep the order given.

        Each of the `series` lists its targets from young to old.
        """
        previous = {name: before for each in series for before, name in pairwise(each)}
        steps = [
            (age, Step(parameter=parameter, target=target, previous=previous.get(target)))
            for each in curves
            for parameter, target, age in zip(each.parameters, each.targets, each.ages, strict=True)
        ]
        return cls([step for _, step in sorted(steps, key=lambda each: each[0])])


def shape_errors(pairs: Sequence[tuple[str, str]], targets: Targets, simulated: Floats) -> Floats:
    """Return the relative error of the simulated change across each pair (previous, target).

    >>> targets = Targets.of(["young", "old"], [10.0, 5.0])
    >>> shape_errors([("young", "old")], targets, np.array([10.0, 7.5])).tolist()
    [0.5]
    """
    position = {name: index for index, name in enumerate(targets.names)}
    before, after = ([position[pair[side]] for pair in pairs] for side in (0, 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = simulated / targets.values
        errors = np.abs(ratios[after] / ratios[before] - 1)
    return np.where(np.isnan(errors), np.inf, errors)


Method = Literal["newton", "documented"]
"""How intercepts are solved: by Newton's method, or by the rules that DEMOS documents."""

LARGEST_SHIFT = 30.0
"""This bound keeps intercepts finite. It multiplies odds by 10¹³, so no more is ever needed."""


class Totals(Protocol):
    """Expected totals as a function of intercept shifts, with one shift for each total."""

    @property
    def direction(self) -> int | Floats:
        """It is 1 if a total rises with its shift, and -1 if it falls."""

    @property
    def denominator(self) -> float:
        """The number that a count was divided by to give a share, or 1 for a count."""

    @property
    def empty(self) -> bool:
        """Whether nobody is eligible, so that no shift has any effect."""

    def expected(self, shifts: Floats) -> Floats:
        """Return the expected totals at these shifts."""

    def slopes(self, shifts: Floats) -> Floats:
        """Return the derivatives of the totals. Axes: total, shift."""

    def obstacle(self, targets: Floats) -> str | None:
        """Say in a clause why no finite shifts give exactly these totals, or None if some do."""


@dataclass(frozen=True)
class Rule:
    """The settings of DEMOS's update: momentum if there is a learning rate, else the log ratio."""

    tolerance: float
    max_iter: int = 20
    learning_rate: float | None = None
    momentum_weight: float = 0.3
    weight: float = 1.0
    """The weight that momentum gives the log ratio. Several totals share it as their targets do."""


@dataclass(frozen=True)
class Calibration:
    """The shifts that one step of one year needs, and the totals that they steer."""

    name: str
    year: Any
    """The year or another label of time, or None if the model has no time."""
    parameters: tuple[str, ...]
    targets: tuple[str, ...]
    rule: Rule


Choose = Callable[[Calibration, Totals], Floats]
"""A strategy's callback. It gives the shifts with which a step then draws its outcomes."""


@runtime_checkable
class Schedule(Protocol):
    """A model's calibrations in order. Each one works on the population that earlier ones left."""

    @property
    def calibrations(self) -> Sequence[Calibration]:
        """Every calibration of a run, in the order in which the model reaches them."""

    @property
    def method(self) -> Method:
        """The method that the model's own inputs ask for."""

    def uncalibrated(self) -> Mapping[str, float]:
        """Return every expected total of a run without shifts."""

    def run(self, choose: Choose) -> object:
        """Simulate every year, asking for each calibration's shifts in turn."""


@dataclass(frozen=True)
class Constants:
    """Says which target each constant c scales. The target is proportional to 1 − c."""

    targets: Mapping[str, str]
    """Each target's name, by the name of its constant. No target has two constants."""


Structure = Steps | Schedule | Constants
"""The type of a blueprint's `structure`."""
