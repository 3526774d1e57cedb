"""Smooths a weighted sample, such as an earlier posterior, into a joint prior.

The prior is a mixture of normal distributions in transformed coordinates, so that it keeps the
sample's bounds and constraints. The Bayesian information criterion (BIC) chooses its size.
"""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.priors.constraint_transform import ConstraintTransform
from calib.priors.joint import Block
from calib.priors.mixture_prior import MixtureBlock, NormalComponents, ScoreMap, YeoJohnson
from calib.stats.resampling import systematic_resample
from calib.stats.weighted import (
    effective_sample_size,
    weighted_covariance,
    weighted_mean,
    weighted_sd,
)

_MOST_COMPONENTS = 16
_MOST_FITTED_DRAWS = 4000
_PATIENCE = 3
"""The search ends after this many further components that do not lower the BIC."""
_POWERS = np.linspace(0.25, 1.75, 31)
"""The powers that the Yeo-Johnson transform may take. Beyond these, one side would get a tail that
the draws cannot vouch for.
"""
_FLOOR = 1e-7
"""This share of the sample's variance is added to each, so that a perfect ridge has a width."""


@dataclass(frozen=True, eq=False)
class SmoothedSample:
    """Implements `Joint` for a weighted sample.

    Draws that differ in a `listed` column, such as a choice, are smoothed separately. Other `whole`
    numbers are smoothed as reals and rounded, so their bounds reach half a unit further.
    """

    draws: Floats
    weights: Floats
    transform: ConstraintTransform
    listed: Bools
    whole: Bools
    _fits: dict[tuple[int, ...], MixtureBlock] = field(default_factory=dict)

    def given(self, free: Sequence[int], held: Mapping[int, float]) -> Block:
        # Integers come first, so that moving a real's coordinate leaves them as they are.
        rank = np.argsort(~(self.listed | self.whole)[list(free)], kind="stable")
        order = [*held, *(free[each] for each in rank)]
        transform, listed, whole = (
            self.transform.reordered(order),
            self.listed[order],
            self.whole[order],
        )
        if (key := tuple(order)) not in self._fits:
            self._fits[key] = _fitted(self.draws[:, order], self.weights, transform, listed, whole)
        return _Reordered(replace(self._fits[key], held=np.array(list(held.values()))), rank)


@dataclass(frozen=True, eq=False)
class _Reordered:
    """A block that takes its columns in another order."""

    block: Block
    order: Ints

    def from_unit(self, unit: Floats) -> Floats:
        return self.block.from_unit(unit[:, self.order])[:, np.argsort(self.order)]

    def to_unit(self, points: Floats) -> Floats:
        return self.block.to_unit(points[:, self.order])[:, np.argsort(self.order)]

    def log_density(self, points: Floats) -> Floats:
        return self.block.log_density(points[:, self.order])


def _fitted(
    draws: Floats, weights: Floats, transform: ConstraintTransform, listed: Bools, whole: Bools
) -> MixtureBlock:
    """Fit with and without power transforms, and keep the better, as they also curve a ridge."""
    spread = draws + whole * np.random.default_rng(0).uniform(-0.5, 0.5, draws.shape)
    smooth, size = np.flatnonzero(~listed).tolist(), effective_sample_size(weights, draws)
    scores, inside = np.empty((len(draws), len(smooth))), np.ones(len(draws), dtype=bool)
    for place, column in enumerate(smooth):
        score = ScoreMap(transform).of(spread, column)[0]
        low, high = transform.limits(spread, column, np.arange(len(listed)) < column)
        # A draw that lies on a limit has no score of its own.
        inner = (spread[:, column] > low) & (spread[:, column] < high)
        scores[:, place] = (
            np.clip(score, score[inner].min(), score[inner].max()) if inner.any() else 0
        )
        inside &= inner
    found = {
        column: _power_transform(each, weights, size)
        for column, each in zip(smooth, scores.T, strict=True)
    }
    power_transforms = {column: bend for column, bend in found.items() if bend}
    candidates = []
    for own in [{}, power_transforms] if power_transforms else [{}]:
        unskewed = scores.copy()
        for column, bend in own.items():
            unskewed[:, smooth.index(column)] = bend.forward(scores[:, smooth.index(column)])[0]
        components = _normals(draws, unskewed, weights, listed)
        candidates.append(
            MixtureBlock(components, ScoreMap(transform, own), listed, whole, np.empty(0))
        )

    def criterion(mixture: MixtureBlock) -> float:
        logs = np.maximum(mixture.log_density(draws[inside]), -1e3)
        each = (len(smooth) + 1) * (len(smooth) + 2) / 2
        count = each * len(mixture.components.weights) + len(mixture.scores.power_transforms)
        return float(count - size * (weights[inside] @ logs) / weights.sum())

    return min(candidates, key=criterion)


def _power_transform(scores: Floats, weights: Floats, size: float) -> YeoJohnson | None:
    """The transform that makes a column most nearly normal, if chance cannot explain the gain."""
    centre, spread = float(weighted_mean(scores, weights)), float(weighted_sd(scores, weights))

    def fit(power: float) -> float:
        unskewed, slopes = YeoJohnson(centre, spread, power).forward(scores)
        return float(weighted_mean(slopes, weights) - np.log(weighted_sd(unskewed, weights)))

    if not spread > 0:
        return None
    best = max(_POWERS.tolist(), key=fit)
    return (
        YeoJohnson(centre, spread, best)
        if 2 * size * (fit(best) - fit(1)) > math.log(size)
        else None
    )


def _normals(draws: Floats, scores: Floats, weights: Floats, listed: Bools) -> NormalComponents:
    """Fit components for each combination of listed values, which they hold as their means."""
    smooth = np.flatnonzero(~listed)
    combinations, group = np.unique(draws[:, listed], axis=0, return_inverse=True)
    members = [group.ravel() == each for each in range(len(combinations))]
    centred = scores.copy()
    for rows in members:
        centred[rows] -= weighted_mean(scores[rows], weights[rows])
    variances = np.diag(weighted_covariance(scores, weights))
    floor = _FLOOR * np.diag(np.where(variances > 0, variances, 1))
    pooled = weighted_covariance(centred, weights)
    shares, means, covariances = [], [], []
    for combination, rows in zip(combinations, members, strict=True):
        size = effective_sample_size(weights[rows], draws[rows])
        for memberships in _memberships(scores[rows], weights[rows], size).T * weights[rows]:
            own = weighted_covariance(scores[rows], memberships)
            # A combination with few draws borrows the spread of the others.
            trust = size / (size + len(smooth) + 1)
            own = own if trust > 0.9 else trust * own + (1 - trust) * pooled
            shares.append(memberships.sum())
            means.append(np.empty(len(listed)))
            means[-1][listed], means[-1][smooth] = (
                combination,
                weighted_mean(scores[rows], memberships),
            )
            covariances.append(np.eye(len(listed)))
            covariances[-1][np.ix_(smooth, smooth)] = own + floor
    return NormalComponents(np.array(shares) / sum(shares), np.array(means), np.array(covariances))


def _memberships(scores: Floats, weights: Floats, size: float) -> Floats:
    """Each draw's responsibilities, for as many components as the BIC supports at this size."""
    dimension = scores.shape[1]
    fewest = 2 * dimension + 4
    if not dimension or size < 4 * fewest:
        return np.ones((len(scores), 1))
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.mixture import GaussianMixture
    from threadpoolctl import threadpool_limits

    scaled = (scores - scores.mean(axis=0)) / np.maximum(scores.std(axis=0), 1e-300)
    count = min(round(size), _MOST_FITTED_DRAWS)
    sample = scaled[systematic_resample(weights, count, np.random.default_rng(0))]
    distinct = np.unique(sample, axis=0)
    best, least, chosen = GaussianMixture(), math.inf, 0
    # Threads would sum in a varying order, and a resumed study needs the same prior.
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        for components in range(1, min(_MOST_COMPONENTS, len(distinct) // fewest) + 1):
            fit = GaussianMixture(components, tol=2e-4, max_iter=200, random_state=0).fit(sample)
            # A component on a few repeated draws would be a spike that the posterior lacks.
            backed = fit.predict_proba(distinct).sum(axis=0).min() >= fewest
            if backed and (criterion := fit.bic(sample)) < least:
                best, least, chosen = fit, criterion, components
            elif components >= chosen + _PATIENCE:
                break
        return np.asarray(best.predict_proba(scaled)) if chosen else np.ones((len(scores), 1))
