"""How far the curve multipliers jump from one age group to the next."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from calib.arrays import Floats
from calib.models.cervical.country import Country
from calib.problem.model import Batch


@dataclass(frozen=True)
class Roughness:
    """A penalty of `strength` times the mean squared step in the curves' logarithms."""

    younger: tuple[str, ...]
    older: tuple[str, ...]
    strength: float

    @classmethod
    def of(cls, country: Country, strength: float = 1.0) -> "Roughness":
        """A curve whose targets all have weight 0 is left out: nothing would resist flattening."""
        curves = country.curves.sort_values(["age_from", "age_to", "name"])
        weighted = country.targets["name"][country.targets["weight"] > 0]
        pairs = [
            pair
            for _, rows in curves.groupby(["kind", "strain", "hiv"])
            if rows["target"].isin(weighted).any()
            for pair in pairwise(rows["name"])
        ]
        return cls(tuple(pair[0] for pair in pairs), tuple(pair[1] for pair in pairs), strength)

    def __call__(self, batch: Batch) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            steps = np.log(batch.columns(self.older) / batch.columns(self.younger))
        return np.asarray(steps * math.sqrt(self.strength / max(len(self.older), 1)))

    def at(self, values: Mapping[str, float]) -> float:
        """The root of the penalty."""
        return float(np.linalg.norm(self(Batch.of([values]))))
