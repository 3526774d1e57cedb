"""Tests whether parameter sets of unknown origin are draws from the prior."""

import numpy as np

from calib.arrays import Floats
from calib.priors.scores import spread_in_cells
from calib.priors.space import Space

_LEVEL = 2e-4
"""For each of the five tests, so that one true sample in a thousand is doubted."""
_FEWEST, _MOST_COMPARED, _MOST_CENTRES = 100, 50_000, 1000
_NEIGHBOURS = (4, 16, 64, 256)


def resembles_prior(space: Space, points: Floats) -> bool:
    """By each parameter's distribution, ends and spread, by each pair, and by clumps."""
    from scipy import stats

    if len(points) < _FEWEST:
        return False
    rng = np.random.default_rng(0)
    points = points[rng.permutation(len(points))[:_MOST_COMPARED]]
    count, size = points.shape
    unit = spread_in_cells(space, points, rng.random(points.shape))
    drawn = space.from_unit(true := rng.random((max(5 * count, 20_000), size)))
    allowed = space.allowed(drawn)
    if len(true := true[allowed]) < count:
        true = spread_in_cells(space, space.sample(rng, count), rng.random(points.shape))
    shapes = stats.ks_2samp(unit, true, method="asymp").pvalue
    beyond = np.maximum((true < unit.min(axis=0)).mean(0), (true > unit.max(axis=0)).mean(0))
    ends = 2 * (1 - beyond) ** (count * len(true) / (count + len(true)))
    first, second = np.triu_indices(size)
    ours, theirs = ((u - 0.5)[:20_000, first] * (u - 0.5)[:20_000, second] for u in (unit, true))
    moments = stats.ttest_ind(ours, theirs).pvalue
    clumps = _clumps(unit, count / max(allowed.mean(), 1 / len(allowed)))
    tests = shapes, ends, moments[first == second], moments[first != second], clumps
    return all(each.min(initial=1) * each.size > _LEVEL for each in tests if each.size)


def _clumps(unit: Floats, density: float) -> Floats:
    """The chance of so many neighbours in so small a box, as a search's last steps leave."""
    from scipy import spatial, special

    ranks = np.array([each for each in _NEIGHBOURS if each < len(unit) / 2])
    centres = unit[:_MOST_CENTRES, None]
    reach = spatial.KDTree(unit).query(centres[:, 0], ranks + 1, p=np.inf)[0][..., None]
    volumes = (np.minimum(centres + reach, 1) - np.maximum(centres - reach, 0)).prod(axis=2)
    return np.asarray(special.gammainc(ranks, density * volumes))
