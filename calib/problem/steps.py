"""How an age-structured model tells the `curves` strategy what to fit, and in which order."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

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
