"""Counter-based random streams for kernels, by SplitMix64 (Steele, Lea and Flood 2014, OOPSLA).

A stream is a 64-bit key, and its numbers are hashes of the key plus an index. It costs nothing to
start one, so every simulated person has their own, which gives common random numbers.
"""

import numpy as np

from calib.compiled import kernel_with

STRIDE = np.uint64(0x9E3779B97F4A7C15)
"""SplitMix64's increment: 2⁶⁴ divided by the golden ratio."""
_BITS_OF_ROOT_HALF = int(np.sqrt(0.5).view(np.int64))
_LOG_TWO = float(np.log(2))


@kernel_with(inline="always")
def bits_at(stream: np.uint64, index: int) -> np.uint64:
    """Return a stream's 64 random bits at `index`. They can serve as the key of another stream."""
    bits = stream + np.uint64(index) * STRIDE
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@kernel_with(inline="always")
def uniform_at(stream: np.uint64, index: int) -> float:
    """Return a stream's uniform number at `index`, which is never 0 or 1."""
    return float((np.int64(bits_at(stream, index) >> np.uint64(12)) + 0.5) * 2.0**-52)


@kernel_with(inline="always")
def exponential_at(stream: np.uint64, index: int) -> float:
    """Return a stream's unit exponential number at `index`: −log(`uniform_at`), to 12 digits.

    The logarithm is written out as a series, because a loop that calls `math.log` is not
    vectorised.
    """
    bits = np.float64(uniform_at(stream, index)).view(np.int64)
    # uniform = 2**power * near_one, and log(near_one) = 2 * artanh(ratio).
    power = (bits - _BITS_OF_ROOT_HALF) >> 52
    near_one = np.int64(bits - (power << 52)).view(np.float64)
    ratio = (near_one - 1) / (near_one + 1)
    series = 0.0
    for odd in range(15, 0, -2):
        series = series * (ratio * ratio) + 2 / odd
    return float(-power * _LOG_TWO - ratio * series)
