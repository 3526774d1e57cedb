"""Tests whether parameter sets of unknown origin are draws from the prior.

A user's table of runs is often a random sample or a Latin hypercube over the priors, which can be
weighted into a posterior. It may also be the path of an optimiser, which cannot. The sets are
mapped to the unit cube, and set against true draws in five families of tests:

1. each margin's distribution, by Kolmogorov–Smirnov;
2. each margin's extremes, which show a range that was narrower;
3. each margin's spread about the prior's median, by a t-test;
4. each pair's covariance, by a t-test;
5. clusters, such as a search's last steps leave, by the distances to nearest neighbours.

Each family has a Bonferroni correction. The combination is calib's own.
"""

import numpy as np

from calib.arrays import Floats
from calib.priors.scores import spread_in_cells
from calib.priors.space import Space

_LEVEL = 2e-4
"""The level of each family, so that about one true sample in a thousand is doubted."""
_FEWEST_POINTS = 100
"""A smaller sample would pass for want of power."""
_MOST_POINTS = 50_000
_MOST_FOR_MOMENTS = 20_000
_MOST_CENTRES = 1000
"""These three bound the time and the memory that the tests take."""
_FEWEST_REFERENCES = 20_000
_NEIGHBOURS = (4, 16, 64, 256)
"""The sizes of cluster that are looked for."""


def resembles_prior(space: Space, points: Floats) -> bool:
    """Whether there are enough points to test, and they pass every test."""
    from scipy import stats

    if len(points) < _FEWEST_POINTS:
        return False
    rng = np.random.default_rng(0)
    points = points[rng.permutation(len(points))[:_MOST_POINTS]]
    count, dimensions = points.shape
    unit = spread_in_cells(space, points, rng.random(points.shape))
    reference = rng.random((max(5 * count, _FEWEST_REFERENCES), dimensions))
    allowed = space.allowed(space.from_unit(reference))
    reference = reference[allowed]
    if len(reference) < count:
        # The constraints refuse most of the cube.
        reference = spread_in_cells(space, space.sample(rng, count), rng.random(points.shape))

    margins = stats.ks_2samp(unit, reference, method="asymp").pvalue
    below, above = (reference < unit.min(axis=0)).mean(0), (reference > unit.max(axis=0)).mean(0)
    effective_count = count * len(reference) / (count + len(reference))
    extremes = 2 * (1 - np.maximum(below, above)) ** effective_count
    first, second = np.triu_indices(dimensions)
    centred = [each[:_MOST_FOR_MOMENTS] - 0.5 for each in (unit, reference)]
    moments = stats.ttest_ind(*(each[:, first] * each[:, second] for each in centred)).pvalue
    clusters = _cluster_p_values(unit, count / max(allowed.mean(), 1 / len(allowed)))
    families = margins, extremes, moments[first == second], moments[first != second], clusters
    return all(each.min(initial=1) * each.size > _LEVEL for each in families if each.size)


def _cluster_p_values(unit: Floats, intensity: float) -> Floats:
    """The chance of as many neighbours in as small a box, for a Poisson process of this intensity.

    Axes of the result: the point at the box's centre, the number of neighbours.
    """
    from scipy import spatial, special

    ranks = np.array([each for each in _NEIGHBOURS if each < len(unit) / 2])
    centres = unit[:_MOST_CENTRES, None]
    radii = spatial.KDTree(unit).query(centres[:, 0], ranks + 1, p=np.inf)[0][..., None]
    volumes = (np.minimum(centres + radii, 1) - np.maximum(centres - radii, 0)).prod(axis=2)
    return np.asarray(special.gammainc(ranks, intensity * volumes))
