"""What is special to a model and known to some strategy, such as the order of its curves."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal, Protocol, runtime_checkable

import numpy as np

from calib.arrays import Floats
from calib.settings import Settings
from calib.targets.targets import Targets

Match = Literal["shape", "level"]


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
    """Multipliers from young to old, each with the target that it steers."""

    parameters: Sequence[str]
    targets: Sequence[str]
    turns: Sequence[float]
    """The age at which each is set."""


@dataclass(frozen=True)
class Steps:
    """A blueprint's `structure`: the steps, from the youngest age group to the oldest."""

    ordered: Sequence[Step]

    @classmethod
    def of(cls, curves: Sequence[Curve], series: Iterable[Sequence[str]]) -> "Steps":
        """Within one age, curves go in the order given. `series` list targets from young to old."""
        previous = {name: before for each in series for before, name in pairwise(each)}
        steps = [
            (turn, Step(parameter=parameter, target=target, previous=previous.get(target)))
            for each in curves
            for parameter, target, turn in zip(
                each.parameters, each.targets, each.turns, strict=True
            )
        ]
        return cls([step for _, step in sorted(steps, key=lambda each: each[0])])


def shape_errors(pairs: Sequence[tuple[str, str]], targets: Targets, simulated: Floats) -> Floats:
    """For each (previous, target), how far the simulated change is from the observed, relatively.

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

LARGEST_SHIFT = 30.0
"""Keeps intercepts finite. It multiplies odds by 10**13, so a larger one would change nothing."""


class Totals(Protocol):
    """Expected totals as a function of intercept shifts, with one shift for each total."""

    @property
    def direction(self) -> int | Floats:
        """1 if a total rises with its shift, and -1 if it falls."""

    @property
    def denominator(self) -> float:
        """What a count was divided by to give a share; 1 for a count."""

    @property
    def empty(self) -> bool:
        """Whether nobody is eligible, so that no shift has any effect."""

    def expected(self, shifts: Floats) -> Floats: ...

    def slopes(self, shifts: Floats) -> Floats:
        """Axes: total, shift."""

    def obstacle(self, targets: Floats) -> str | None:
        """Why no finite shifts give exactly these totals, as a clause; None if some do."""


@dataclass(frozen=True)
class Rule:
    """The settings of a documented rule: momentum with a learning rate, else the log ratio."""

    tolerance: float
    max_iter: int = 20
    learning_rate: float | None = None
    momentum_weight: float = 0.3
    weight: float = 1.0
    """Momentum's weight on the log ratio. Several totals divide it as their targets do."""


@dataclass(frozen=True)
class Calibration:
    """The shifts that one step of one year needs, and the totals that they steer."""

    name: str
    year: Any
    """Or the label of another time; None if there is none."""
    parameters: tuple[str, ...]
    targets: tuple[str, ...]
    rule: Rule


Choose = Callable[[Calibration, Totals], Floats]
"""Gives the shifts with which a step then draws its outcomes."""


@runtime_checkable
class Schedule(Protocol):
    """A blueprint's `structure`: calibrations in order, each on what the earlier ones left."""

    @property
    def calibrations(self) -> Sequence[Calibration]: ...

    @property
    def method(self) -> Method:
        """The method that the model's own inputs ask for."""

    def uncalibrated(self) -> Mapping[str, float]:
        """Every expected total of a run without shifts."""

    def run(self, choose: Choose) -> object:
        """Simulate every year, asking for each calibration's shifts in turn."""


@dataclass(frozen=True)
class Constants:
    """A blueprint's `structure`. A target is proportional to 1 − c, and has no other constant."""

    targets: Mapping[str, str]
    """By the name of the parameter c."""


Structure = Steps | Schedule | Constants
