"""Many simulations at much the same distance, as when half of all outbreaks die out at once.

A tolerance that takes in such a plateau accepts them wherever they lie, which gives back the prior.
"""

import numpy as np

from calib.arrays import Floats
from calib.priors.scores import to_scores
from calib.priors.space import Space
from calib.problem.search import Posterior
from calib.stats.weighted import weighted_mean, weighted_quantile, weighted_sd
from calib.strategies.abc.weights import merged

_JUST_BENEATH = (1 - 1e-12, 0.9)
"""Shares of a plateau's distance at which to look: beneath a tie, and beneath near ties."""
_WELL_BENEATH = (0.7, 0.5, 0.25)
_REMOTE = 2.0
"""In widths of the closer simulations' region, over the cut. A steady slope reaches under 0.5."""
_RARER = 0.1
"""Closer simulations must be remote at most this many times as often as the others."""
_BY_CHANCE = 1e-5
"""Small, since a search asks again after every generation."""
_FEWEST_BENEATH = 4
_NEARLY_ALL = 0.9
_LIKE_THE_PRIOR, _CONFINED = 0.8, 0.4
"""Standard deviations of normal scores, which have 1 under the prior."""


def beneath_plateau(scores: Floats, distances: Floats) -> float | None:
    """The largest distance beneath a plateau that some of these simulations lie on, if any.

    The sign of one is that, in some parameter, they lie far from all the closer simulations.
    """
    from scipy.special import ndtr

    if len(distances) <= _FEWEST_BENEATH:
        return None
    # Quantiles show a region beside a bound to be small. Over a wider span of distances, they
    # would take a slope in a parameter's logarithm for a plateau.
    quantiles, top, middle = ndtr(scores), distances.max(), np.median(distances)
    looks = [(top, cut, quantiles) for cut in _JUST_BENEATH]
    looks += [(top, cut, scores) for cut in _WELL_BENEATH]
    looks += [(middle, cut, quantiles) for cut in _JUST_BENEATH if middle < top]
    for level, cut, places in sorted(looks, key=lambda look: -look[0] * look[1]):
        closer = distances < cut * level
        if level <= 0 or np.count_nonzero(closer) < _FEWEST_BENEATH:
            continue
        others = ~closer & (distances <= level)
        chance = min(_by_chance(each[closer], each[others], _REMOTE / cut) for each in places.T)
        if chance * scores.shape[1] < _BY_CHANCE:
            return float(distances[closer].max())
    return None


def _by_chance(closer: Floats, others: Floats, widths: float) -> float:
    """How likely so many more of the others are to lie `widths` away, if both spread alike."""
    from scipy.special import bdtr

    line = np.unique(closer)
    if (count := len(line)) < _FEWEST_BENEATH:
        return 1.0
    # The median gap gives a width that is blind to strays, and to the gaps between modes.
    gaps = np.diff(line, prepend=-np.inf, append=np.inf)
    reach = widths * count * np.median(gaps[1:-1]) / np.log(2)
    strays = np.count_nonzero(np.minimum(gaps[:-1], gaps[1:]) > reach)
    after = np.searchsorted(line, others).clip(1, count - 1)
    apart = np.minimum(np.abs(others - line[after - 1]), np.abs(others - line[after]))
    remote, total = np.count_nonzero(apart > reach), count + len(others)
    if strays * len(others) >= _RARER * remote * count:
        return 1.0
    # Two of the closer ones are needed to mark out a region at all.
    among_closer = bdtr(min(strays, count - 2), count - 2, (remote + strays) / total)
    return float(min(among_closer, bdtr(strays, remote + strays, count / total)))


def plateau_in(space: Space, posterior: Posterior, best: float) -> str | None:
    """A sentence if a plateau swells this posterior. `best` is the search's least distance."""
    posterior = merged(posterior)[0]
    weights, distances = posterior.weights, posterior.distances
    scores = to_scores(space, posterior.points)
    if (beneath := beneath_plateau(scores, distances)) is not None:
        return (
            f"Some draws with distances above {beneath:.4g} lie far from all closer ones, as when "
            "many simulations have much the same result, so the posterior is too wide. Raise the "
            "budget, narrow the priors, or set a tolerance below that."
        )
    # There may be too few closer draws to show where they lie, or none.
    level = float(weighted_quantile(distances, weights, 0.5))
    if weights @ (np.abs(distances - level) < (1 - _NEARLY_ALL) * level) < _NEARLY_ALL:
        return None
    vague = weighted_sd(scores, weights) - np.abs(weighted_mean(scores, weights)) > _LIKE_THE_PRIOR
    if len(closer := scores[distances < level / 2]):
        vague &= closer.std(axis=0) < _CONFINED
    tied = weights @ (distances == level) > _NEARLY_ALL
    if not (vague.any() if best < level / 2 else tied and vague.all()):
        return None
    return (
        f"Nearly all draws have much the same distance, {level:.4g}, so this is little more than "
        "the prior. Raise the budget, or narrow the priors."
    )
