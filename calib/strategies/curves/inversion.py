"""Solves for one multiplier: simulates a net of trial values, and interpolates inversely."""

import numpy as np

from calib.arrays import Floats

_FOCUS, _NOISY_FOCUS = 0.1, 0.7
"""How far a net stays dense from the last value, in natural logarithms of the multiplier. A noisy
model needs a longer lever to show a slope.
"""
_BANDWIDTHS = (0.3, 0.5, 0.8, 1.3, 2.0)
"""The widths of smoothing among which cross-validation chooses, in the same logarithms."""


def net(low: float, high: float, points: int, near: float | None, noisy: bool) -> Floats:
    """Space multipliers from `low` to `high`: evenly in logarithms, or densest `near` a value.

    >>> net(0.01, 10, 4, None, False).round(6).tolist()
    [0.01, 0.1, 1.0, 10.0]
    """
    if near is None:
        return np.geomspace(low, high, points)
    focus = _NOISY_FOCUS if noisy else _FOCUS
    first, last = np.arcsinh(np.log([low / near, high / near]) / focus)
    values: Floats = near * np.exp(focus * np.sinh(np.linspace(first, last, points)))
    values[[0, -1]] = low, high
    return values


def read_off(
    multipliers: Floats, changes: Floats, desired: float, current: float, noisy: bool
) -> tuple[float, bool]:
    """Return the multiplier that gives the desired change, and whether the net reaches it.

    `multipliers` rise. A change may be 0 or infinite, when a simulation counted nobody. Of
    several answers that are equally good, the one nearest `current` wins.

    >>> multiplier, reached = read_off(np.array([1.0, 4.0]), np.array([1.0, 16.0]), 4, 1, False)
    >>> round(multiplier, 9), reached
    (2.0, True)
    """
    known = changes >= 0
    measured = changes[(changes > 0) & np.isfinite(changes)]
    if known.sum() < 2 or not len(measured):
        return current, False
    multipliers = multipliers[known]
    # The axes are swapped: y is the multiplier, as a function of x, the log ratio to the goal.
    y = np.log(multipliers)
    x = np.log(np.clip(changes[known], measured.min() / 2, measured.max() * 2) / desired)
    if noisy and len(x) > 3:
        x = _smoothed(y, x, float(np.log(current)))

    crossings = np.flatnonzero((x[:-1] * x[1:] <= 0) & (x[:-1] != x[1:]))
    if not len(crossings):
        gaps = np.abs(x)
        if np.ptp(x) < 1e-12:
            return current, bool(gaps[0] < 1e-12)
        closest = np.flatnonzero(gaps == gaps.min())
        return float(multipliers[closest[np.abs(y[closest] - np.log(current)).argmin()]]), False

    # Only a stretch on which the change rises throughout, or falls throughout, can be inverted.
    middles = (y[crossings] + y[crossings + 1]) / 2
    first = last = int(crossings[np.abs(middles - np.log(current)).argmin()])
    x = x * np.sign(x[first + 1] - x[first])
    while first > 0 and x[first - 1] < x[first]:
        first -= 1
    while last + 1 < len(x) and x[last + 1] > x[last]:
        last += 1
    found = monotone_at_zero(x[first : last + 1], y[first : last + 1])
    return float(np.clip(np.exp(found), multipliers[0], multipliers[-1])), True


def monotone_at_zero(x: Floats, y: Floats) -> float:
    """Evaluate the monotone cubic interpolant (PCHIP) through rising points, at x = 0.

    The slopes are those of Fritsch and Butland (1984, SIAM Journal on Scientific and Statistical
    Computing). scipy has this, but takes about as long to import as a whole search takes to run.
    """
    steps = np.diff(x)
    rises = np.diff(y) / steps

    def slope(point: int) -> float:
        if len(steps) == 1:
            return float(rises[0])
        if point in (0, len(steps)):
            end, inner = (0, 1) if point == 0 else (-1, -2)
            weighted = (2 * steps[end] + steps[inner]) * rises[end] - steps[end] * rises[inner]
            return max(0.0, float(weighted / (steps[end] + steps[inner])))
        if not (rises[point - 1] and rises[point]):
            return 0.0
        # An inner slope is a weighted harmonic mean of the secants on either side.
        left, right = 2 * steps[point] + steps[point - 1], steps[point] + 2 * steps[point - 1]
        return float(1 / ((left / rises[point - 1] + right / rises[point]) / (left + right)))

    i = int(np.clip(np.searchsorted(x, 0, "right") - 1, 0, len(steps) - 1))
    start, t = slope(i), -x[i]
    bend = (start + slope(i + 1) - 2 * rises[i]) / steps[i]
    square, cube = (rises[i] - start) / steps[i] - bend, bend / steps[i]
    return float(y[i] + start * t + square * (t * t) + cube * (t * t * t))


def _smoothed(positions: Floats, values: Floats, centre: float) -> Floats:
    """Smooth by local quadratic regression, with the bandwidth that cross-validates best."""
    offsets = positions[None, :] - positions[:, None]  # (fitted point, neighbour)
    design = offsets[:, :, None] ** np.arange(3)
    # The fit matters near the answer, and the far ends of a net are often much noisier.
    relevance = np.exp(-0.5 * (positions - centre) ** 2)
    smallest, chosen = np.inf, values
    for bandwidth in _BANDWIDTHS:
        # A lone point at the end of a net still needs neighbours to be fitted from.
        reach = np.maximum(bandwidth, np.sort(np.abs(offsets))[:, 3:4] / 2)
        root_weights = np.exp(-0.25 * (offsets / reach) ** 2)
        smoother = np.linalg.pinv(design * root_weights[:, :, None])[:, 0] * root_weights
        fitted = smoother @ values
        left_out = (values - fitted) / np.maximum(1 - smoother.diagonal(), 1e-9)
        if (loss := relevance @ np.abs(left_out)) < smallest:
            smallest, chosen = loss, fitted
    return chosen
