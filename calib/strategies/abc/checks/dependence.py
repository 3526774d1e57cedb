"""Measures how much the accepted draws still depend on how their simulations missed the targets.

Under the exact posterior they would not depend on it at all. The mutual information of draws and
outputs is the mean Kullback-Leibler divergence of each accepted simulation's own posterior from the
pooled one. If the tolerance makes one normal parameter w times too wide, it is log w. This use of
it is calib's own.
"""

from dataclasses import dataclass

import numpy as np

from calib.arrays import Floats, Ints
from calib.priors.scores import to_scores
from calib.problem.problem import Problem
from calib.problem.search import Posterior
from calib.stats.resampling import systematic_resample
from calib.stats.weighted import effective_sample_size
from calib.strategies.abc.adjustment import output_features

_MOST_DRAWS, _MOST_NEIGHBOURS, _MOST_CELLS = 4000, 1000, 2_000_000
_FEWEST_DRAWS = 20
_MOST_MULTIPLIED = 10
"""The most directions whose products are features, since their number grows with its square."""
_DRAWS_PER_FEATURE = 3
_NEIGHBOURS_ON_A_LINE = 4
_OUTLYING = 3.0
"""Values are clipped at this many standard deviations, so that no few draws decide."""
_EXTRAPOLATED = 2.0
"""A slope is followed up to this many times as far as the outputs that were seen."""
_JITTER = 1e-4
"""Noise of this many standard deviations breaks the ties between equal counts."""


@dataclass(frozen=True)
class Dependence:
    """An estimate of the mutual information."""

    nats: float
    error: float
    """Its approximate standard error."""
    resolution: float
    """The number of draws along each direction in which the outputs can inform the parameters."""


def dependence_of(problem: Problem, accepted: Posterior, points: Floats) -> Dependence | None:
    """The dependence between the accepted outputs and `points`, which may have been adjusted.

    Each of the estimators misses some forms of dependence, so the largest counts. The result is
    None if there are too few draws.
    """
    rng = np.random.default_rng(0)
    rows = _equally_weighted(accepted, rng)
    if len(rows) < _FEWEST_DRAWS:
        return None
    even = np.full(len(rows), 1 / len(rows))
    sample = Posterior(points[rows], even, accepted.outputs[rows], accepted.distances[rows])
    draws = _whitened(to_scores(problem.space, sample.points))
    features = output_features(problem, sample)
    if not draws.size or not features.size:
        return Dependence(0, 0, np.inf)
    near = [each[:_MOST_NEIGHBOURS] for each in (draws, features[1:])]
    near = [each + _JITTER * rng.standard_normal(each.shape) for each in near]
    singly = _by_output(draws, sample.outputs[:, problem.targets.weights > 0])
    nats = max(_by_moments(draws, features[1:]), _by_neighbours(*near), singly, 0.0)
    nats += _off_centre(draws, features, adjusted=points is not accepted.points)
    count, directions = len(near[0]), min(draws.shape[1], features.shape[1])
    return Dependence(nats, count**-0.5, count ** (1 / directions))


def _equally_weighted(accepted: Posterior, rng: np.random.Generator) -> Ints:
    """Shuffled rows, chosen by their weights, of which no two are one simulation."""
    runs = np.arange(len(accepted.weights)) if accepted.index is None else accepted.index
    _, first, copies = np.unique(runs, return_index=True, return_inverse=True)
    weights = np.bincount(copies, accepted.weights).astype(float)
    most = min(_MOST_DRAWS, max(_MOST_NEIGHBOURS, _MOST_CELLS // accepted.outputs.shape[1]))
    count = min(round(effective_sample_size(weights)), most)
    return rng.permutation(first[np.unique(systematic_resample(weights, count, rng))])


def _whitened(columns: Floats) -> Floats:
    """Uncorrelated columns of unit variance that span these."""
    columns = columns[:, np.ptp(columns, axis=0) > 0]
    if not columns.size:
        return columns
    standard = (columns - columns.mean(axis=0)) / columns.std(axis=0)
    directions, sizes, _ = np.linalg.svd(standard, full_matrices=False)
    return np.asarray(directions[:, sizes > 1e-8 * sizes[0]] * np.sqrt(len(columns)))


def _by_moments(draws: Floats, misses: Floats) -> float:
    """Half the sum of the squared canonical correlations of quadratic features, less its null mean.

    It sees means, spreads and correlations that shift, in any number of dimensions.
    """
    count, one, other = len(draws), _quadratic(draws), _quadratic(misses)
    chance = one.shape[1] * other.shape[1] / (count - 1)
    return float(np.square(one.T @ other / count).sum() - chance) / 2


def _by_output(draws: Floats, outputs: Floats) -> float:
    """The information in the one output whose ranks the draws predict best, less its null median.

    It sees one informative output among many that are noise.
    """
    from scipy.special import betaincinv
    from scipy.stats import rankdata

    ranks = rankdata(outputs[:, np.ptp(outputs, axis=0) > 0], axis=0)
    if not ranks.size:
        return 0.0
    features, (count, width) = _quadratic(draws), ranks.shape
    explained = np.square(features.T @ ranks / count).sum(axis=0) / ranks.var(axis=0)
    shapes = features.shape[1] / 2, (count - 1 - features.shape[1]) / 2
    chance = betaincinv(*shapes, 0.5 ** (1 / width))
    return float(np.log((1 - chance) / max(1 - explained.max(), 1e-9)) / 2)


def _quadratic(columns: Floats) -> Floats:
    """Whitened linear, square and product terms, as many as the draws can support."""
    tame = np.clip(columns, -_OUTLYING, _OUTLYING)
    left, right = np.tril_indices(min(tame.shape[1], _MOST_MULTIPLIED), -1)
    features = np.hstack([tame, np.square(tame), tame[:, left] * tame[:, right]])
    return _whitened(features[:, : len(features) // _DRAWS_PER_FEATURE])


def _by_neighbours(draws: Floats, misses: Floats) -> float:
    """The nearest-neighbour estimate of Kraskov, Stögbauer and Grassberger (2004, Phys. Rev. E).

    It sees curves and peaks, in few dimensions.
    """
    from scipy.spatial.distance import pdist, squareform
    from scipy.special import digamma

    gaps = [squareform(pdist(each, "sqeuclidean") / each.shape[1]) for each in (draws, misses)]
    joint = np.maximum(*gaps)
    np.fill_diagonal(joint, np.inf)
    # More neighbours steady the estimate, but blur the thin ridges that several parameters form.
    rank = _NEIGHBOURS_ON_A_LINE if draws.shape[1] == 1 else 1
    nearest = np.partition(joint, rank - 1, axis=1)[:, [rank - 1]]
    crowding = sum(digamma((each < nearest).sum(axis=1)).mean() for each in gaps)
    return float(digamma(rank) + digamma(len(draws)) - crowding)


def _off_centre(draws: Floats, features: Floats, adjusted: bool) -> float:
    """The divergence that comes of the targets, row 0, lying to one side of the accepted outputs.

    An adjustment takes out that shift, and leaves the error of its estimate.
    """
    (count, width), squares = draws.shape, np.square(features).sum(axis=1)
    reach = min(squares[0], _EXTRAPOLATED**2 * squares[1:].max())
    error = reach / count / 2
    if adjusted:
        return float(width * error)
    shift = draws.T @ features[1:] @ features[0] / count
    found = shift @ shift * reach / (squares[0] + 1e-300) / 2
    return float(max(found - error * (width + 3 * np.sqrt(2 * width)), 0))
