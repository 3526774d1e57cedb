"""Chooses a tolerance: for an effective sample size, between ties, and beneath a plateau.

A *plateau* is many simulations at much the same distance, as when half of all outbreaks die out at
once. A tolerance that takes one in accepts those runs wherever they lie, which gives back the
prior. The test for it is calib's own.
"""

import numpy as np

from calib.arrays import Floats

FEWEST_DRAWS = 30
"""Below this effective sample size, an ABC posterior does not count as converged."""

_JUST_BENEATH = (1 - 1e-12, 0.9)
"""The shares of a plateau's distance at which to cut: beneath a tie, and beneath near ties."""
_WELL_BENEATH = (0.7, 0.5, 0.25)
"""Deeper cuts, for a plateau that noise has blurred."""
_REMOTE = 2.0
"""A run is remote beyond this many widths of the closer runs' region, divided by the cut. Where the
distance has a steady slope, no run lies beyond 0.5.
"""
_RARER = 0.1
"""The closer runs must be remote at most this many times as often as the others."""
_SIGNIFICANCE = 1e-5
"""The test's level. It is small, since a search tests again after every generation."""
_FEWEST_BENEATH = 4
_FEWEST_RUNS = 30
"""Fewer runs cannot reach that level however they lie, so they are not tested."""


def below(epsilon: float) -> float:
    """The largest distance that a tolerance accepts: less than it, or 0 for an exact match."""
    return float(np.nextafter(epsilon, 0))


def rows_to_keep(distances: Floats, sizes: Floats, wanted: float) -> int:
    """How many sorted distances give the effective size `wanted`, without splitting a tie.

    `sizes` is the running effective size. Where the last draws would cost a much wider tolerance,
    such as a whole tier of worse counts, as few as half will do.

    >>> rows_to_keep(np.array([0.0, 0, 0, 1, 1, 1, 1, 1]), np.arange(1.0, 9), 4)
    3
    """
    ends = np.flatnonzero(np.append(distances[1:] > distances[:-1], True))
    enough = np.flatnonzero(sizes[ends] >= wanted * (1 - 1e-9))
    ends = ends[: enough[0] + 1] if len(enough) else ends
    ends = ends[(sizes[ends] >= wanted / 2) | (ends == ends[-1])]
    # Twice the draws are worth a tolerance that is 16 times as far above the least distance.
    merits = np.minimum(sizes[ends], wanted) / (distances[ends] - distances[0] + 1e-300) ** 0.25
    # The full size is preferred where it costs little.
    merits[-1] *= 1.05
    return int(ends[merits.argmax()]) + 1


def beneath_plateau(scores: Floats, distances: Floats) -> float | None:
    """The largest distance beneath a plateau that some of these runs lie on, if there is one.

    The sign of a plateau is that, in some parameter, its runs lie far from all the closer runs.
    """
    from scipy.special import ndtr

    if len(distances) < _FEWEST_RUNS:
        return None
    # Quantiles show a region beside a bound to be small. Over a wider span of distances, they
    # would take a slope in a parameter's logarithm for a plateau, so deep cuts use scores.
    quantiles, top, middle = ndtr(scores), distances.max(), np.median(distances)
    tests = [(top, cut, quantiles) for cut in _JUST_BENEATH]
    tests += [(top, cut, scores) for cut in _WELL_BENEATH]
    tests += [(middle, cut, quantiles) for cut in _JUST_BENEATH if middle < top]
    for level, cut, places in sorted(tests, key=lambda test: -test[0] * test[1]):
        closer = distances < cut * level
        if level <= 0 or np.count_nonzero(closer) < _FEWEST_BENEATH:
            continue
        others = ~closer & (distances <= level)
        p_value = min(_p_value(each[closer], each[others], _REMOTE / cut) for each in places.T)
        if p_value * scores.shape[1] < _SIGNIFICANCE:
            return float(distances[closer].max())
    return None


def _p_value(closer: Floats, others: Floats, widths: float) -> float:
    """The chance that so many more of the others lie `widths` away, if both spread alike."""
    from scipy.special import bdtr

    line = np.unique(closer)
    if (count := len(line)) < _FEWEST_BENEATH:
        return 1.0
    # The median gap gives a width that is blind to outliers, and to the gaps between modes.
    gaps = np.diff(line, prepend=-np.inf, append=np.inf)
    reach = widths * count * np.median(gaps[1:-1]) / np.log(2)
    isolated = np.count_nonzero(np.minimum(gaps[:-1], gaps[1:]) > reach)
    after = np.searchsorted(line, others).clip(1, count - 1)
    apart = np.minimum(np.abs(others - line[after - 1]), np.abs(others - line[after]))
    remote, total = np.count_nonzero(apart > reach), count + len(others)
    if isolated * len(others) >= _RARER * remote * count:
        return 1.0
    # Two of the closer runs are needed to mark out a region at all.
    among_closer = bdtr(min(isolated, count - 2), count - 2, (remote + isolated) / total)
    return float(min(among_closer, bdtr(isolated, remote + isolated, count / total)))
