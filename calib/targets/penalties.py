"""Penalties on parameters: terms whose squares are added to the distance.

Under a likelihood the distance is the deviance, so each term is a standard normal prior.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from calib.arrays import Floats
from calib.priors.parameters import Parameter, vectors_of
from calib.problem.model import Batch, Penalty


@dataclass(frozen=True)
class Roughness:
    """Penalises each difference between neighbouring parameters of a curve, times `factor`."""

    before: tuple[str, ...]
    after: tuple[str, ...]
    factor: float
    log: bool

    @classmethod
    def of(cls, curves: Iterable[Sequence[str]], factor: float, log: bool) -> "Roughness":
        """Build the penalty for these curves, each of which lists its parameters in order.

        >>> Roughness.of([["a", "b", "c"]], 2, log=False).at({"a": 1, "b": 4, "c": 0})
        10.0
        """
        pairs = [pair for curve in curves for pair in pairwise(curve)]
        return cls(tuple(pair[0] for pair in pairs), tuple(pair[1] for pair in pairs), factor, log)

    def __call__(self, batch: Batch) -> Floats:
        before, after = batch.columns(self.before), batch.columns(self.after)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(
                (np.log(after / before) if self.log else after - before) * self.factor
            )

    def at(self, values: Mapping[str, float]) -> float:
        """Return the square root of the penalty at one parameter set."""
        return float(np.linalg.norm(self(Batch.of([values]))))


@dataclass(frozen=True)
class _SumOfPenalties:
    parts: tuple[Penalty, ...]

    def __call__(self, batch: Batch) -> Floats:
        return np.hstack([each(batch) for each in self.parts])


def with_smoothness(
    penalty: Penalty | None, parameters: Sequence[Parameter], free: Collection[str]
) -> Penalty | None:
    """Add a roughness penalty for each free vector that is declared `smooth` to a model's own."""
    parts: list[Penalty] = [penalty] if penalty else []
    for vector, columns in vectors_of(parameters).items():
        if vector.smooth and any(name in free for name in vector.names):
            log = any(parameters[column].log for column in columns)
            parts.append(Roughness.of([vector.names], 1 / vector.smooth, log))
    if not parts:
        return None
    return parts[0] if len(parts) == 1 else _SumOfPenalties(tuple(parts))
