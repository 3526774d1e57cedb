"""The quantity that an optimiser descends, as a function of the residuals."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from calib.arrays import Floats
from calib.problem.problem import Problem

LossName = Literal["linear", "soft_l1", "huber", "cauchy", "arctan"]

_TINY = 1e-300


@dataclass(frozen=True)
class Loss:
    """A sum over the residuals, whose last `penalties` entries always count as plain squares."""

    kind: LossName | Literal["absolute", "euclidean", "function"]
    penalties: int = 0
    scale: float = 1.0
    chosen: bool = False
    """Whether the user chose this loss, so that its minimum may not be the distance's."""

    @classmethod
    def of(cls, problem: Problem, name: LossName | None = None, scale: float = 1.0) -> "Loss":
        """The named loss, or else one that has the same minimum as the study's distance."""
        penalties = problem.penalty_terms(problem.space.start[None]).shape[1]
        distance = problem.distance
        if name:
            return cls(name, penalties, scale, chosen=True)
        if distance.function:
            return cls("function", penalties)
        if distance.norm == "absolute":
            return cls("absolute", penalties)
        # Squaring removes the norm's kink at zero, but would shift its balance with a penalty.
        rooted = distance.norm == "euclidean" and penalties
        return cls("euclidean" if rooted else "linear", penalties)

    @property
    def kinked(self) -> bool:
        return self.kind in ("absolute", "euclidean")

    def terms(self, squares: Floats, rounding: float = 0.0) -> tuple[Floats, Floats]:
        """Each residual's part of the loss, and the loss's derivative by its square.

        `rounding` is the size of residual within which a kink is rounded off.
        """
        values, slopes = squares.copy(), np.ones(len(squares))
        fitted = slice(len(squares) - self.penalties)
        values[fitted], slopes[fitted] = self._shape(squares[fitted], rounding)
        return values, slopes

    def _shape(self, squares: Floats, rounding: float) -> tuple[Floats, Floats]:
        if self.kinked:
            pooled = squares if self.kind == "absolute" else np.full_like(squares, squares.sum())
            root = np.sqrt(pooled + rounding**2 + _TINY)
            return squares / (root + rounding), 0.5 / root
        unit = self.scale**2
        scaled = squares / unit
        match self.kind:
            case "soft_l1":
                root = np.sqrt(1 + scaled)
                return 2 * squares / (root + 1), 1 / root
            case "huber":
                root = np.sqrt(np.maximum(scaled, 1))
                return np.where(scaled > 1, unit * (2 * root - 1), squares), 1 / root
            case "cauchy":
                return unit * np.log1p(scaled), 1 / (1 + scaled)
            case "arctan":
                return unit * np.arctan(scaled), 1 / (1 + scaled**2)
        return squares, np.ones(len(squares))
