"""How a model that runs year by year lets a strategy shift its intercepts as it goes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol, runtime_checkable

from calib.arrays import Floats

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
