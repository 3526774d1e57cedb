"""One factor of a likelihood: targets that share a family.

`expected` has the axes (simulation, the term's target), and `values` (simulation, parameter).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calib.arrays import Floats, Ints
from calib.targets.likelihood.families import (
    FAMILIES,
    TINY,
    Binomial,
    Family,
    LogNormal,
    Multinomial,
    Normal,
    Student,
)

_SUMS_TO_ONE = 0.02
"""Shares may miss a sum of 1 by this much, as they do when rounded to two places."""
_LEAST_SCALE = 1e-9
"""No fitted error is less than this share of the data's size, which bounds the density."""


_STEP = 1e-6
"""The relative length of a finite difference."""


@dataclass(frozen=True, eq=False)
class ErrorScale:
    """A scale for each target, which is either a number or a parameter."""

    numbers: Floats
    parameters: Ints
    """Each target's column of `values`, or -1 if its scale is a number."""

    @cached_property
    def is_fitted(self) -> bool:
        return bool((self.parameters >= 0).any())

    def __getitem__(self, places: Ints) -> "ErrorScale":
        return ErrorScale(self.numbers[places], self.parameters[places])

    @cached_property
    def _is_shared(self) -> bool:
        return self.is_fitted and bool((self.parameters == self.parameters[0]).all())

    def compact_at(self, values: Floats) -> Floats:
        """As `at`, but as a single column if one parameter is every target's scale."""
        return values[:, self.parameters[:1]] if self._is_shared else self.at(values)

    def add_slopes(self, by_scales: Floats, by_values: Floats) -> None:
        """Add derivatives by each target's scale to those by the parameters, in place."""
        if self._is_shared:
            by_values[:, self.parameters[0]] += by_scales.sum(axis=1)
        elif self.is_fitted:
            fitted = self.parameters >= 0
            np.add.at(by_values.T, self.parameters[fitted], by_scales[:, fitted].T)

    def at(self, values: Floats) -> Floats:
        """The scales under these values of the parameters."""
        if not self.is_fitted:
            return self.numbers
        return np.where(self.parameters >= 0, values[:, self.parameters], self.numbers)


@dataclass(frozen=True, eq=False)
class Term:
    """The likelihood of the targets in these `columns`."""

    name: str
    """The name of the family that was stated."""
    family: Family
    """The family that is used, which differs where a discrepancy makes counts overdispersed."""
    columns: Ints
    observed: Floats
    weights: Floats
    scale: ErrorScale
    size: Floats
    discrepancy: ErrorScale | None = None
    root: Floats | None = None
    """For correlated normal errors, the Cholesky factor of their covariance."""
    partial: bool = False
    """Whether a multinomial lacks some of its counts, so that the rest have shares below 1."""

    @property
    def is_fitted(self) -> bool:
        """Whether any of its scales is a parameter."""
        return self.scale.is_fitted or bool(self.discrepancy and self.discrepancy.is_fitted)

    @property
    def is_joint(self) -> bool:
        """Whether its targets can only be observed together."""
        return self.root is not None or isinstance(self.family, Multinomial)

    def is_alike_at(self, places: list[int]) -> bool:
        """Whether these of its targets are observed in one way, which others could share."""
        if self.is_joint or (self.discrepancy and not isinstance(self.family, Normal | Student)):
            return False
        scales = [each for each in (self.scale, self.discrepancy) if each]
        details = [
            self.size,
            *(part for each in scales for part in (each.numbers, each.parameters)),
        ]
        return all(len(np.unique(each[places])) == 1 for each in details)

    def moved(self, places: Ints, columns: Ints) -> "Term":
        """The term for other outputs in these `columns`, each observed as one of its targets is."""
        return replace(
            self,
            columns=columns,
            observed=self.observed[places],
            weights=self.weights[places],
            scale=self.scale[places],
            size=self.size[places],
            discrepancy=self.discrepancy and self.discrepancy[places],
        )

    def expected(self, outputs: Floats) -> Floats:
        """The model's outputs on the scale of the observed values."""
        if isinstance(self.family, Multinomial):
            total = outputs.sum(axis=1, keepdims=True)
            whole = (total < 1 + _SUMS_TO_ONE) & (total > (0 if self.partial else 1 - _SUMS_TO_ONE))
            return np.asarray(self.size * outputs / np.where(whole, total, 1))
        return self.size * outputs if isinstance(self.family, Binomial) else outputs

    def scales(self, values: Floats) -> Floats:
        """The scales under these values of the parameters, with any discrepancy added."""
        scale = self.scale.at(values)
        if self.discrepancy is None:
            return scale
        return self.family.widened(self.observed, scale, self.size, self.discrepancy.at(values))

    def possible(self, expected: Floats) -> Floats:
        return self.family.possible(self.observed, expected, self.size)

    @cached_property
    def ceiling(self) -> float:
        """A log-likelihood that no outputs exceed. With known scales, that of a perfect fit."""
        if not self.is_fitted:
            scale = self.scales(np.empty((1, 0))) if self.root is None else np.diag(self.root)
        elif self.family.counts:
            return 0.0
        else:
            typical = 1 if isinstance(self.family, LogNormal) else np.abs(self.observed).max() or 1
            scale = np.full(len(self.observed), _LEAST_SCALE * typical)
        return float(self.weights @ self.family.peak(self.observed, scale, self.size))

    def deviance(self, expected: Floats, values: Floats) -> Floats:
        """Twice the log-likelihood by which each simulation is below the ceiling."""
        if not self.is_fitted:
            return np.asarray(np.square(self.residuals(expected, values), order="C").sum(axis=1))
        given = self.observed, self.possible(expected), self.scales(values), self.size
        densities = np.multiply(self.weights, self.family.log_density(*given), order="C")
        return np.asarray(2 * (self.ceiling - densities.sum(axis=1)))

    def residuals(self, expected: Floats, values: Floats) -> Floats:
        """The signed deviance residuals."""
        if self.root is not None:
            # Unlike BLAS, einsum gives a row the same digits whatever rows come with it.
            misses = np.ascontiguousarray(expected - self.observed)
            return np.asarray(np.sqrt(self.weights) * np.einsum("st,rt->sr", misses, self._inverse))
        scale, expected = self.scales(values), self.possible(expected)
        deviance = self.family.deviance(self.observed, expected, scale, self.size)
        side = expected - self.family.centre(self.observed, scale, self.size)
        return np.copysign(np.sqrt(self.weights * np.maximum(deviance, 0)), side)

    def slopes(self, expected: Floats, values: Floats, by_values: Floats) -> Floats:
        """The derivatives of the log-likelihood by the expected values.

        Those by the parameters that are scales are added to `by_values`, in place.
        """
        if self.root is not None:
            return np.asarray(self.weights * (self.observed - expected) @ self._precision)
        family, own = self.family, self.scale.compact_at(values)
        scale = self.scales(values) if self.discrepancy else own
        by_expected, by_scale = family.slopes(
            self.observed, expected, scale, self.size, self.is_fitted
        )
        if self._is_weighted:
            by_expected = self.weights * by_expected
            by_scale = None if by_scale is None else self.weights * by_scale
        if by_scale is not None and self.discrepancy:
            other = self.discrepancy.at(values)
            wider = family.widened(self.observed, own, self.size, other * (1 + _STEP))
            self.discrepancy.add_slopes(by_scale * (wider - scale) / (_STEP * other), by_values)
            wider = family.widened(self.observed, own * (1 + _STEP), self.size, other)
            by_scale = by_scale * (wider - scale) / (_STEP * own)
        if by_scale is not None:
            self.scale.add_slopes(by_scale, by_values)
        return by_expected

    def normaliser(self, values: Floats) -> Floats:
        """What fitted scales add to the squares of the residuals, to make the deviance."""
        peaks = self.family.peak(self.observed, self.scales(values), self.size)
        return np.asarray(2 * (self.ceiling - (self.weights * peaks).sum(axis=-1)))

    def draw(self, rng: np.random.Generator, expected: Floats, values: Floats) -> Floats:
        """Draw observations. A row that has no expected values gets NaN."""
        if self.root is not None:
            return np.asarray(expected + rng.standard_normal(expected.shape) @ self.root.T)
        expected, scale = self.possible(expected), self.scales(values)
        known = np.isfinite(expected).all(axis=1)
        if self.family.scale:
            known &= np.broadcast_to(scale > 0, expected.shape).all(axis=1)
        drawn = np.full(expected.shape, np.nan)
        scale = scale[known] if scale.ndim == 2 else scale
        drawn[known] = self.family.draw(rng, expected[known], scale, self.size)
        return drawn

    def spread(self, expected: Floats, values: Floats) -> Floats:
        """About the standard deviation of each observation."""
        if self.root is not None:
            return np.broadcast_to(np.linalg.norm(self.root, axis=1), expected.shape)
        spread = self.family.spread(self.possible(expected), self.scales(values), self.size)
        return np.broadcast_to(spread, expected.shape)

    def errors_towards(self, expected: Floats, values: Floats) -> Floats:
        """The standard errors under which normal residuals would be as surprising as these."""
        spread = self.spread(self.observed[None], values)
        if self.root is not None:
            return spread
        if self.family.counts or isinstance(self.family, LogNormal):
            expected = np.maximum(expected, TINY)
        deviance = self.family.deviance(self.observed, expected, self.scales(values), self.size)
        errors = np.abs(expected - self.observed) / np.sqrt(deviance * np.minimum(self.weights, 1))
        return np.where((deviance > 1) & np.isfinite(errors), errors, spread)

    @cached_property
    def _is_weighted(self) -> bool:
        return bool((self.weights != 1).any())

    @cached_property
    def _precision(self) -> Floats:
        return np.asarray(self._inverse.T @ self._inverse)

    @cached_property
    def _inverse(self) -> Floats:
        assert self.root is not None
        return np.asarray(np.linalg.inv(self.root), dtype=float)


def family_of(name: str, has_discrepancy: bool) -> Family:
    """The family of this name, or its overdispersed form if counts have a discrepancy."""
    overdispersed = {"poisson": "negative_binomial", "binomial": "beta_binomial"}
    return FAMILIES[overdispersed.get(name, name) if has_discrepancy else name]
