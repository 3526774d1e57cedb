"""Seeds that depend only on the study's seed, the stage and the evaluation's index."""

import zlib

import numpy as np

from calib.arrays import Ints

# 31 bits suit R's set.seed, NumPy's legacy generator and a spreadsheet alike.
_MASK = 2**31 - 1


class Seeds:
    """A keyed permutation of the 31-bit integers, so that no two evaluations share a seed."""

    def __init__(self, study_seed: int, stage: str = "") -> None:
        root = np.random.SeedSequence([study_seed, zlib.crc32(stage.encode())])
        for_evaluations, self._for_strategy = root.spawn(2)
        self._keys = [int(key) & _MASK for key in for_evaluations.generate_state(3)]

    def strategy_rng(self) -> np.random.Generator:
        return np.random.default_rng(self._for_strategy)

    def of(self, index: Ints) -> Ints:
        """The seeds of these evaluations."""
        mixed = index & _MASK
        # Each step is invertible modulo 2**31: an xor, an odd factor, an xor with high bits.
        for key, factor in zip(self._keys, (0x2C1B3C6D, 0x297A2D39, 0x45D9F3B), strict=True):
            mixed = ((mixed ^ key) * factor) & _MASK
            mixed ^= mixed >> 15
        return mixed

    def shared(self, noise: Ints) -> Ints:
        """Seeds for common random numbers, counted from the far end of the indices."""
        return self.of(_MASK - noise)
