"""How an age-structured model tells the `curves` strategy what to fit, and in which order."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from calib.arrays import Floats
from calib.problem.targets import Targets
from calib.settings import Settings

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
class Steps:
    """A blueprint's `structure`: the steps, from the youngest age group to the oldest."""

    ordered: Sequence[Step]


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
