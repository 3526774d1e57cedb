"""A mixture of normal distributions as a joint prior, within bounds and constraints.

Unlike the samplers' `Mixture`, it is a map from uniform coordinates, as every prior must be. Each
column is drawn from its distribution given those before it, which is again a mixture.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from calib.arrays import Bools, Floats
from calib.priors.constraint_transform import ConstraintTransform
from calib.priors.joint import Block

_CELLS = 2_000_000
"""The most values to hold at once, over points, components and columns."""


@dataclass(frozen=True, eq=False)
class NormalComponents:
    """The components of a mixture. The first axis of each array is the component."""

    weights: Floats
    means: Floats
    covariances: Floats


@dataclass(frozen=True)
class YeoJohnson:
    """The power transform of Yeo and Johnson (2000, Biometrika), which takes out a score's skew."""

    centre: float
    spread: float
    power: float

    def forward(self, score: Floats) -> tuple[Floats, Floats]:
        """The transformed score, and the logarithm of the transform's slope."""
        offset = (score - self.centre) / self.spread
        power, logs = np.where(offset < 0, 2 - self.power, self.power), np.log1p(np.abs(offset))
        unskewed = np.sign(offset) * np.expm1(power * logs) / power
        return unskewed, (power - 1) * logs - math.log(self.spread)

    def back(self, unskewed: Floats) -> Floats:
        """The inverse of `forward`."""
        power = np.where(unskewed < 0, 2 - self.power, self.power)
        offset = np.sign(unskewed) * np.expm1(np.log1p(power * np.abs(unskewed)) / power)
        return np.asarray(self.centre + self.spread * offset)


@dataclass(frozen=True, eq=False)
class ScoreMap:
    """Maps each column to the whole real line, given the columns before it.

    Between two limits the map is the probit, under which a uniform prior is exactly normal. With
    one limit it is the logarithm.
    """

    transform: ConstraintTransform
    power_transforms: Mapping[int, YeoJohnson] = field(default_factory=dict)

    def of(self, values: Floats, column: int) -> tuple[Floats, Floats]:
        """A column's score, and the logarithm of its slope against the value."""
        from scipy.special import ndtri

        known, tiny = np.arange(values.shape[1]) < column, np.finfo(float).tiny
        score, slope = self.transform.place(values, column, known)
        first, last = self.transform.span(column, known)
        if last == 1:
            score = ndtri(np.clip(score, tiny, 1 - 2.0**-53))
            slope = slope + (score**2 + math.log(2 * math.pi)) / 2
        elif first == 0 or last == 0:
            side = 1 if first == 0 else -1
            logs = np.log(np.maximum(side * score, tiny))
            score, slope = side * logs, slope - logs
        if column not in self.power_transforms:
            return score, slope
        unskewed, steeper = self.power_transforms[column].forward(score)
        return unskewed, slope + steeper

    def value(self, values: Floats, column: int, score: Floats) -> Floats:
        """The inverse of `of`."""
        from scipy.special import ndtr

        known = np.arange(values.shape[1]) < column
        first, last = self.transform.span(column, known)
        place = (
            self.power_transforms[column].back(score) if column in self.power_transforms else score
        )
        if last == 1:
            place = ndtr(place)
        elif first == 0 or last == 0:
            place = np.exp(place) if first == 0 else -np.exp(-place)
        return self.transform.value(values, column, known, place)


@dataclass(frozen=True, eq=False)
class MixtureBlock:
    """Implements `Block`, for the columns that follow the `held` ones.

    A component has a single value of each `listed` column, such as a choice, and is normal in the
    scores of the others. Those of them that are `whole` are rounded to integers.
    """

    components: NormalComponents
    scores: ScoreMap
    listed: Bools
    whole: Bools
    held: Floats

    def from_unit(self, unit: Floats) -> Floats:
        return np.asarray(self._in_parts(unit, drawing=True)[0])

    def to_unit(self, points: Floats) -> Floats:
        return np.asarray(self._in_parts(points, drawing=False)[1])

    def log_density(self, points: Floats) -> Floats:
        return np.asarray(self._in_parts(points, drawing=False)[2].sum(axis=1))

    def _in_parts(self, given: Floats, drawing: bool) -> Floats:
        parts = np.array_split(given, 1 + len(given) * self.components.means.size // _CELLS)
        with np.errstate(divide="ignore", invalid="ignore"):
            walked = np.concatenate([self._walk(part, drawing) for part in parts], axis=1)
        return walked[:, :, len(self.held) :]

    def _walk(self, given: Floats, drawing: bool) -> Floats:
        """Go through the columns, reweighting the components by each, and give three arrays.

        They are the values, the quantiles and the log densities. `given` has the quantiles if
        `drawing`, and otherwise the values.
        """
        from scipy.special import ndtr

        count, means = len(given), self.components.means
        given = np.column_stack([np.tile(self.held, (count, 1)), given])
        walked = np.stack([given, given, np.zeros(given.shape)])
        points, unit, logs = walked
        factors = np.asarray(np.linalg.cholesky(self.components.covariances), dtype=float)
        weights = np.tile(self.components.weights, (count, 1))
        residuals = np.zeros((count, *means.shape))
        for column in range(given.shape[1]):
            drawn = drawing and column >= len(self.held)
            if self.listed[column]:
                values = means[:, column]
                if drawn:
                    order = np.argsort(values, kind="stable")
                    upto = np.cumsum(weights[:, order], axis=1)
                    passed = (upto < unit[:, [column]] * upto[:, -1:]).sum(axis=1)
                    points[:, column] = values[order][passed]
                likelihoods = np.log(values == points[:, [column]])
                mass = (weights * (values == points[:, [column]])).sum(axis=1)
                unit[:, column] = (weights * (values < points[:, [column]])).sum(axis=1) + mass / 2
                logs[:, column] = np.log(mass)
            else:
                row, spreads = factors[:, column, :column], factors[:, column, column]
                centres = means[:, column] + np.einsum("nkj,kj->nk", residuals[..., :column], row)
                if drawn:
                    score = _quantile(weights, centres, spreads, unit[:, column])
                    points[:, column] = self.scores.value(points, column, score)
                    if self.whole[column]:
                        transform = self.scores.transform
                        inner = transform.low[column] + 0.5, transform.high[column] - 0.5
                        points[:, column] = np.clip(np.rint(points[:, column]), *inner)
                score, slope = self.scores.of(points, column)
                residuals[..., column] = (score[:, None] - centres) / spreads
                likelihoods = -(residuals[..., column] ** 2) / 2 - np.log(spreads)
                if self.whole[column]:
                    edges = (self.scores.of(points + half, column)[0] for half in (-0.5, 0.5))
                    under, upto = (
                        (weights * ndtr((edge[:, None] - centres) / spreads)).sum(axis=1)
                        for edge in edges
                    )
                    unit[:, column], logs[:, column] = (under + upto) / 2, np.log(upto - under)
                elif not drawing:
                    unit[:, column] = (weights * ndtr(residuals[..., column])).sum(axis=1)
                    total = np.logaddexp.reduce(np.log(weights) + likelihoods, axis=1)
                    logs[:, column] = total + slope - math.log(2 * math.pi) / 2
            memberships = np.log(weights) + likelihoods
            memberships = np.exp(memberships - memberships.max(axis=1, keepdims=True))
            memberships /= memberships.sum(axis=1, keepdims=True)
            # A value that no component has says nothing about the others.
            weights = np.where(np.isnan(memberships), weights, memberships)
        return walked


@dataclass(frozen=True, eq=False)
class KernelDensity:
    """Implements `Joint` for a mixture that is given in full, as a kernel density estimate is."""

    components: NormalComponents

    def given(self, free: Sequence[int], held: Mapping[int, float]) -> Block:
        order, components = [*held, *free], self.components
        covariances = components.covariances[:, order][:, :, order]
        endless, none = np.full(len(order), np.inf), np.zeros(len(order), dtype=bool)
        return MixtureBlock(
            NormalComponents(components.weights, components.means[:, order], covariances),
            ScoreMap(ConstraintTransform(-endless, endless, none)),
            none,
            none,
            np.array(list(held.values())),
        )


def _quantile(weights: Floats, centres: Floats, spreads: Floats, unit: Floats) -> Floats:
    """The quantile of each row's univariate mixture, by Newton's method within a bracket."""
    from scipy.special import ndtr, ndtri

    # The upper half is mirrored, as small probabilities have more digits.
    side = np.where(unit > 0.5, -1.0, 1.0)
    centres, wanted = centres * side[:, None], np.minimum(unit, 1 - unit)
    own = centres + spreads * ndtri(wanted)[:, None]
    low, high, found = own.min(axis=1), own.max(axis=1), (weights * own).sum(axis=1)
    rows = np.arange(len(unit))
    for _ in range(200):
        here, scores = found[rows], (found[rows, None] - centres[rows]) / spreads
        reached = (weights[rows] * ndtr(scores)).sum(axis=1)
        density = (weights[rows] * np.exp(-(scores**2) / 2) / spreads).sum(axis=1)
        excess = np.log(reached / wanted[rows])
        low[rows], high[rows] = np.where(excess < 0, [here, high[rows]], [low[rows], here])
        with np.errstate(over="ignore"):
            step = here - excess * reached * math.sqrt(2 * math.pi) / density
        step = np.where((low[rows] < step) & (step < high[rows]), step, (low + high)[rows] / 2)
        going = (np.abs(excess) > 1e-13) & (step != here)
        rows = rows[going]
        found[rows] = step[going]
        if not len(rows):
            break
    return np.asarray(side * found)
