"""Seeds that depend only on the study's seed, the stage and the evaluation's index.

So neither the number of workers nor the order in which they finish can change a result.
"""

import copy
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
        self._keys = self._shared_keys = _keys(for_evaluations)
        self._entropy = root.entropy

    def renewed(self, salt: int) -> "Seeds":
        """Make seeds for a search that must not repeat the draws or noise of earlier runs.

        The common random numbers stay the same, so that it can compare its points with theirs.
        """
        other = copy.copy(self)
        root = np.random.SeedSequence(self._entropy, spawn_key=[2, salt])
        for_evaluations, other._for_strategy = root.spawn(2)
        other._keys = _keys(for_evaluations)
        return other

    def strategy_rng(self) -> np.random.Generator:
        """Make the generator for the strategy's own choices."""
        return np.random.default_rng(self._for_strategy)

    def of(self, index: Ints) -> Ints:
        """The seeds of the evaluations with these indices."""
        return _permuted(index, self._keys)

    def shared(self, noise: Ints) -> Ints:
        """The seeds of common random numbers, counted down from the last possible index."""
        return _permuted(_MASK - noise, self._shared_keys)


def seeds_of_repeat(seeds: Ints, repeat: int) -> Ints:
    """Derive the seeds of another run of the same evaluations, for a mean over runs."""
    return _permuted(seeds, _keys(np.random.SeedSequence(repeat)))


def _keys(sequence: np.random.SeedSequence) -> list[int]:
    return [int(key) & _MASK for key in sequence.generate_state(3)]


def _permuted(index: Ints, keys: list[int]) -> Ints:
    mixed = index & _MASK
    # Each step is invertible modulo 2**31: an xor, an odd factor, an xor with high bits.
    for key, factor in zip(keys, (0x2C1B3C6D, 0x297A2D39, 0x45D9F3B), strict=True):
        mixed = ((mixed ^ key) * factor) & _MASK
        mixed ^= mixed >> 15
    return mixed
