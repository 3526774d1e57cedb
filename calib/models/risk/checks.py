"""What each kind of number in a risk model may be."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from calib.arrays import Bools, Floats
from calib.errors import InputError


@dataclass(frozen=True)
class Range:
    wanted: str
    allows: Callable[[Floats], Bools]

    def faults(self, values: Floats) -> Bools:
        return np.asarray(~(np.isfinite(values) & self.allows(values)))

    def checked(self, name: str, given: ArrayLike) -> Floats:
        try:
            values = np.asarray(given, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"{name} must hold numbers, but is {given!r:.80}.") from None
        if (faults := self.faults(values)).any():
            raise InputError(f"{name} must be {self.wanted}, but found {values[faults][0]:g}.")
        return values


FINITE = Range("finite", np.isfinite)
NOT_NEGATIVE = Range("finite and 0 or more", lambda values: values >= 0)
POSITIVE = Range("finite and above 0", lambda values: values > 0)
SHARE = Range("a share from 0 to 1", lambda values: (values >= 0) & (values <= 1))
CONSTANT = Range("finite and below 1", lambda values: values < 1)
