"""Summaries of many outputs: regression estimates of each parameter (Fearnhead and Prangle 2012).

Any summary gives a valid posterior, which is the wider the more it loses. A run's own summary comes
from regressions that have not seen it, as the observed one's does. In every array of outputs or
features, the last row is the observed one.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from calib.arrays import Floats, Ints
from calib.stats.regression import ridge_k_fold

_FOLDS = 10
_MOST_FEATURES, _CENTRES, _COMPONENTS = 250, 120, 8
_SHORTEST_SERIES, _BANDS = 8, 12
_LAGS = (1, 2, 3, 5, 8)
_FARTHEST = 4.0
"""Features are drawn in beyond this many standard deviations, so that no wild run decides a fit."""
_LEAST_EXPLAINED = (0.03, 0.1)
"""The share of the variance that a summary must explain: of a parameter, and of its error's size.
"""
_JITTER = 0.1
"""Noise of this share of a summary's error blurs equal runs, and widens the posterior by 0.5%."""


def summarise(
    rng: np.random.Generator,
    outputs: Floats,
    series: Sequence[Ints],
    inputs: Floats,
    weights: Floats,
) -> Floats:
    """Up to two summaries for each input: its estimate, and the expected size of that one's error.

    A summary that tells nothing is left out.
    """
    kinds = [_fewer(standardised(each)) for each in _features(rng, outputs, series)]
    folds = rng.permutation(len(inputs)) % _FOLDS

    def learn(wanted: Floats) -> Floats:
        guesses = np.hstack([_ridge(each, wanted, weights, folds) for each in kinds])
        guesses = standardised(guesses)
        # The kinds are weighed for each input alone, as it has only its own guesses to go by.
        own = (guesses[:, at :: wanted.shape[1]] for at in range(wanted.shape[1]))
        return np.hstack([_ridge(e, wanted[:, [at]], weights, folds) for at, e in enumerate(own)])

    means = learn(inputs)
    # Where a parameter's sign is open, its size is still known.
    misses = np.abs(inputs - means[:-1])
    found, wanted = np.hstack([means, learn(misses)]), np.hstack([inputs, misses])
    left = np.average(np.square(wanted - found[:-1]), axis=0, weights=weights)
    whole = np.average(np.square(wanted - np.average(wanted, 0, weights)), axis=0, weights=weights)
    found[:-1] += _JITTER * np.sqrt(left) * rng.standard_normal(wanted.shape)
    return found[:, left < whole * (1 - np.repeat(_LEAST_EXPLAINED, inputs.shape[1]))]


def standardised(features: Floats) -> Floats:
    """Centre and scale features by the runs, and draw in those far out."""
    spreads = features[:-1].std(axis=0)
    standard = (features - features[:-1].mean(axis=0)) / np.where(spreads > 1e-12, spreads, np.inf)
    inside = np.clip(standard, -_FARTHEST, _FARTHEST)
    return np.asarray(inside + np.arcsinh(standard - inside))


def textures(outputs: Floats, series: Sequence[Ints]) -> Floats:
    """A series' quantiles, roughness, autocorrelations and spectrum, which weighted sums miss."""
    found = [np.empty((len(outputs), 0))]
    for values in (outputs[:, each] for each in series if len(each) >= _SHORTEST_SERIES):
        centred = values - values.mean(axis=1, keepdims=True)
        variances, steps = centred.var(axis=1, keepdims=True), np.diff(values, axis=1)
        least = 1e-3 * float(variances.mean()) + 1e-300
        power = np.abs(np.fft.rfft(centred)[:, 1:]) ** 2 / values.shape[1]
        edges = np.unique(np.geomspace(1, power.shape[1], _BANDS + 1).astype(int))[:-1] - 1
        lagged = [
            (centred[:, lag:] * centred[:, :-lag]).mean(axis=1)
            for lag in _LAGS
            if lag < values.shape[1]
        ]
        pieces = np.array_split(steps**2, min(4, steps.shape[1] // 4), axis=1)
        roughness = np.column_stack([each.mean(axis=1) for each in pieces])
        found += [
            np.quantile(values, [0, 0.1, 0.3, 0.5, 0.7, 0.9, 1], axis=1).T,
            np.log(
                np.hstack([variances, roughness, np.add.reduceat(power, edges, axis=1)]) + least
            ),
            np.column_stack(lagged) / (variances + least),
        ]
    return np.hstack(found)


def _features(
    rng: np.random.Generator, outputs: Floats, series: Sequence[Ints]
) -> Iterator[Floats]:
    """Several sets of features, each of which gets its own regression."""
    standard, texture = standardised(outputs), textures(outputs, series)
    yield standard
    yield np.abs(standard)
    smooth = [_blocks(outputs[:, each]) for each in series if len(each) >= _SHORTEST_SERIES]
    whole = np.hstack([*smooth, texture]) if smooth else standard
    if smooth:
        yield whole
    # Kernels on the main components follow what is curved, such as a peak that shifts.
    places = _fewer(standardised(whole), _COMPONENTS)
    places /= np.sqrt(places[:-1].std(axis=0) + 1e-300)
    centres = places[rng.permutation(len(places) - 1)[:_CENTRES]]
    gaps = (places**2).sum(axis=1)[:, None] + (centres**2).sum(axis=1) - 2 * places @ centres.T
    yield np.hstack([_fewer(standardised(whole)), np.exp(-gaps / (gaps[:-1].mean() + 1e-300))])


def _blocks(values: Floats) -> Floats:
    """Means over the whole series, its halves, and so on down to sixteenths."""
    counts = [each for each in (1, 2, 4, 8, 16) if each <= values.shape[1]]
    parts = (part for count in counts for part in np.array_split(values, count, axis=1))
    return np.column_stack([each.mean(axis=1) for each in parts])


def _fewer(features: Floats, most: int = _MOST_FEATURES) -> Floats:
    """The features, or their leading principal components if there are more than `most`."""
    from sklearn.utils.extmath import randomized_svd

    if features.shape[1] <= most:
        return features
    axes = randomized_svd(features[:-1], min(most, len(features) - 1), n_iter=2, random_state=0)[2]
    return np.asarray(features @ axes.T)


def _ridge(features: Floats, wanted: Floats, weights: Floats, folds: Ints) -> Floats:
    """Each run's prediction from the other folds, and then the observed row's."""
    return np.vstack(ridge_k_fold(features[:-1], wanted, weights, features[-1], folds, _FOLDS))
