"""The dementia model as the engine sees it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calib.arrays import Floats
from calib.models.dementia.cohort import Stratum, draw_cohort
from calib.models.dementia.trajectories import MONTHS_IN_HOME, follow
from calib.problem.model import Batch

_TERMS = ("intercept", "shape", "age", "female", "black", "other")
PARAMETERS = (*_TERMS, *(f"discharge_{term}" for term in _TERMS))
UNCALIBRATED = (
    *(-9.337, 1.362, 0.02, 0.101, -0.712, -0.556),
    *(-3.0, 0.7, 0.0, 0.0, 0.0, 0.0),
)


@dataclass(frozen=True)
class DementiaModel:
    """`size` people in each stratum, or in the whole population, each followed `repeats` times."""

    strata: tuple[Stratum, ...]
    size: int
    repeats: int
    cohort_seed: int
    noisy = True

    @cached_property
    def outputs(self) -> tuple[str, ...]:
        return tuple(each.name for each in self.strata) or ("months_in_home", "died_in_home")

    def simulate(self, batch: Batch) -> Floats:
        cohort = draw_cohort(self.strata, int(batch.size or self.size), self.cohort_seed)
        coefficients = np.array(batch.columns(PARAMETERS), np.float64).reshape(-1, 2, len(_TERMS))
        means = follow(coefficients, np.array(batch.seeds, np.int64), *cohort, self.repeats)
        return means[:, :, MONTHS_IN_HOME] if self.strata else means[:, 0]
