"""The cervical model as the engine sees it."""

from dataclasses import dataclass

import numpy as np

from calib.arrays import Bools, Floats
from calib.models.cervical.arrays import readout_of, vitals_of, wiring_of
from calib.models.cervical.cohort import solve_cohort
from calib.models.cervical.country import Country
from calib.models.cervical.layout import Readout, Vitals, Wiring
from calib.models.cervical.microsim import solve_microsim
from calib.problem.model import Batch


@dataclass(frozen=True, eq=False)
class CervicalModel:
    """A microsimulation of `size` women, or the cohort solver when `size` is None."""

    parameters: tuple[str, ...]
    outputs: tuple[str, ...]
    wiring: Wiring
    vitals: Vitals
    readout: Readout
    size: int | None = None

    @classmethod
    def of(
        cls, country: Country, women: int | None = None, local_detection: float = 0.0
    ) -> "CervicalModel":
        return cls(
            (*country.curves["name"], *country.multipliers["name"]),
            tuple(country.targets["name"]),
            wiring_of(country),
            vitals_of(country, local_detection),
            readout_of(country),
            women,
        )

    @property
    def noisy(self) -> bool:
        return self.size is not None

    def simulate(self, batch: Batch) -> Floats:
        sets = np.array(batch.columns(self.parameters), np.float64)
        out = np.empty((len(batch), len(self.outputs)))
        if self.size is None:
            solve_cohort(sets, self.wiring, self.vitals, self.readout, out)
        else:
            seeds, women = np.array(batch.seeds, np.int64), int(batch.size or self.size)
            solve_microsim(sets, seeds, women, self.wiring, self.vitals, self.readout, out)
        out[~self._meaningful(sets)] = np.nan
        return out

    def _meaningful(self, sets: Floats) -> Bools:
        """A config may widen a multiplier's bounds until it makes a probability negative."""
        immune = self.wiring.standard[self.wiring.standard[:, 5] == 1, 0]
        return np.asarray((sets >= 0).all(axis=1) & (sets[:, immune] <= 1).all(axis=1))
