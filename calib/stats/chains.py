"""R-hat, autocorrelation and effective sample sizes of Markov chains.

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021, Bayesian
Analysis). ArviZ has them too, but takes longer to import than many whole studies: see `startup` in
the benchmarks. The tests hold these to its results. Draws have the axes (chain, step).
"""

import numpy as np

from calib.arrays import Floats, Ints


def r_hat(draws: Floats) -> float:
    """Rank-normalised split R-hat: the larger of the values for the bulk and for the tails."""
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    folded = np.abs(halves - np.median(halves))
    return max(_plain_r_hat(_normal_ranks(halves)), _plain_r_hat(_normal_ranks(folded)))


def autocorrelation(draws: Floats) -> Floats:
    """The autocorrelation at each lag, pooled so that chains which disagree count as correlated."""
    length, (within, total) = draws.shape[1], _variances(draws)
    if not np.ptp(draws):
        return np.ones(length)
    size = 1 << (2 * length - 1).bit_length()
    spectrum = np.fft.rfft(draws - draws.mean(axis=1, keepdims=True), size)
    covariances = np.fft.irfft(np.square(np.abs(spectrum)).mean(axis=0), size)[:length] / length
    return np.append(1.0, 1 - (within - covariances[1:]) / total)


def chain_effective_sizes(points: Floats, chains: Ints) -> Floats:
    """The bulk effective sample size of each column of `points`, whose rows lie in these chains.

    Longer chains are cut to the shortest one's length, from the front. A column that never moved
    gets NaN.
    """
    order = np.argsort(chains, kind="stable")
    lengths = np.unique(chains, return_counts=True)[1]
    half = int(lengths.min()) // 2
    if half < 2:
        return np.full(points.shape[1], float(len(lengths)))
    rows = order[np.cumsum(lengths)[:, None] + np.arange(-2 * half, 0)].ravel()
    sizes = np.full(points.shape[1], np.nan)
    for column in range(points.shape[1]):
        if np.ptp(points[rows, column]):
            scores = _normal_ranks(points[rows, column])
            sizes[column] = len(rows) / _autocorrelation_time(scores.reshape(-1, half))
    return sizes


def autocorrelation_times(states: Floats) -> Floats:
    """The states that it takes for a new independent draw, in each column.

    `states` has the axes (step, chain, column). The time is 1 for a column that never moved.
    """
    steps, chains, columns = states.shape
    if not steps:
        return np.ones(columns)
    sizes = chain_effective_sizes(states.reshape(-1, columns), np.tile(np.arange(chains), steps))
    return np.asarray(np.nan_to_num(max(steps // 2 * 2, 1) * chains / sizes, nan=1))


def discriminant(states: Floats) -> Floats:
    """The direction in which the chains' means differ most, for the spread within each chain.

    That is Fisher's discriminant, scaled to a variance of about 1 within a chain. `states` has the
    axes (step, chain, column).
    """
    from scipy.linalg import eigh

    means = states.mean(axis=0)
    within = np.atleast_2d(np.cov((states - means).reshape(-1, states.shape[2]).T))
    between = np.atleast_2d(np.cov(means.T))
    steadied = within + np.diag(1e-2 * within.diagonal() + 1e-9 * between.diagonal() + 1e-200)
    return np.asarray(eigh(between, steadied)[1][:, -1])


def widest_gap(states: Floats) -> float:
    """The widest gap between groups of two or more chains, along the `discriminant`."""
    return float(np.diff(np.sort(states.mean(axis=0) @ discriminant(states))[1:-1]).max())


def along_the_discriminant(states: Floats) -> Floats:
    """Each half of the states, projected on the other half's `discriminant`. Axes: step, chain.

    Chains that keep apart only along a diagonal of many columns do so here too, and others do not.
    """
    first, second = np.array_split(states - states.mean(axis=(0, 1)), 2)
    one, other = first @ discriminant(second), second @ discriminant(first)
    sign = 1 if one.mean(axis=0) @ other.mean(axis=0) >= 0 else -1
    return np.vstack([one / (one.std() or 1), sign * other / (other.std() or 1)])


def farthest_chain(draws: Floats) -> float:
    """The most by which one chain's mean differs from that of all, on the scale of normal ranks."""
    return float(np.abs(_normal_ranks(draws).mean(axis=1)).max())


def _normal_ranks(draws: Floats) -> Floats:
    """Each draw's rank among all, as a quantile of the standard normal."""
    from scipy.special import ndtri

    _, places, counts = np.unique(draws, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return np.asarray(ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))[places].reshape(draws.shape))


def _variances(draws: Floats) -> tuple[float, float]:
    """The variance within chains, and the estimate of the whole posterior's variance."""
    within, length = float(draws.var(axis=1, ddof=1).mean()), draws.shape[1]
    between = float(draws.mean(axis=1).var(ddof=1)) if len(draws) > 1 else 0.0
    return within, within * (length - 1) / length + between


def _plain_r_hat(draws: Floats) -> float:
    within, total = _variances(draws)
    if within < 1e-20:
        return np.inf if total > 1e-20 else 1.0
    return float(np.sqrt(total / within))


def _autocorrelation_time(draws: Floats) -> float:
    """The initial monotone sequence estimate of Geyer (1992, Statistical Science)."""
    pairs = autocorrelation(draws)[: draws.shape[1] // 2 * 2].reshape(-1, 2).sum(axis=1)
    return max(1.0, float(2 * np.maximum(np.minimum.accumulate(pairs), 0).sum() - 1))
