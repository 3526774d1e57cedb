"""A surrogate of the log-likelihood by local polynomial regression.

The method is that of Cleveland and Devlin (1988, JASA). There is one regression around each
component of a mixture. Its responses are the targets' residuals, which bend far less than the sum
of their squares does.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from calib.arrays import Floats, Ints
from calib.stats.mixture import Mixture
from calib.strategies.bayes.particles import LikelihoodParticles

_MOST_TERMS = 1400
_MOST_CUBIC_TERMS = 220
_POINTS_PER_TERM = 4
_EXACT = 0.01
"""A fit is near-exact if its error of the tempered log-likelihood is less than this."""
_LEAST_RESPONSIBILITY = 0.1
"""A regression with less than this share of the largest responsibility at a point is left out."""


@cache
def term_counts(dimension: int) -> tuple[int, ...]:
    """The sizes of nested polynomials: linear, with squares, cross terms, cubes, and all cubics."""
    crossed, cubic = math.comb(dimension + 2, 2), math.comb(dimension + 3, 3)
    counts = {1, 1 + dimension, 1 + 2 * dimension}
    if crossed <= _MOST_TERMS:
        counts |= {crossed, crossed + dimension}
    return tuple(sorted(counts | ({cubic} if cubic <= _MOST_CUBIC_TERMS else set())))


@cache
def _factors(dimension: int) -> Ints:
    """Each term as a product of three rows of (1, x₁, x₂, …). Axes: factor, term."""
    each = range(1, dimension + 1)
    pairs = [(one, other) for one in each for other in range(1, one)]
    terms = [(0, 0, 0), *((one, 0, 0) for one in each), *((one, one, 0) for one in each)]
    terms += [(*pair, 0) for pair in pairs] + [(one, one, one) for one in each]
    if term_counts(dimension)[-1] > len(terms):
        terms += [(*pair, third) for pair in pairs for third in range(1, pair[1] + 1)]
        terms += [(one, one, other) for one, other in pairs]
    return np.array(terms).T


def _terms(standard: Floats, count: int) -> Floats:
    """The first `count` terms at these points. Axes: term, point."""
    rows = np.vstack([np.ones(standard.shape[1]), standard])
    first, second, third = _factors(len(standard))[:, :count]
    terms = rows[first] * rows[second]
    terms[third > 0] *= rows[third[third > 0]]
    return np.asarray(terms)


def _combined(responses: Floats) -> Floats:
    """The log-likelihood, which is the first response less half the squares of the others."""
    return np.asarray(responses[0] - 0.5 * np.square(responses[1:]).sum(axis=0))


@dataclass(frozen=True, eq=False)
class _Polynomial:
    """The polynomials around one component, in its standardised coordinates."""

    coefficients: Floats
    """Axes: response, term."""
    success: Floats | None
    """The coefficients for whether a run's likelihood is above 0, if some nearby were not."""
    reach: float
    """The radius beyond which there were few points."""
    ceiling: float
    """The highest log-likelihood that is believed."""
    error: float
    """The leave-one-out error of the log-likelihood, times the power that it was fitted for."""

    def __call__(self, standard: Floats, power: float) -> Floats:
        responses = self.coefficients @ _terms(standard, self.coefficients.shape[1])
        logs = power * np.minimum(_combined(responses), self.ceiling)
        if self.success is not None:
            chance = (self.success @ _terms(standard, self.success.shape[1]))[0]
            logs += np.log(np.clip(1.5 * chance - 0.25, 0.01, 1))
        beyond = np.maximum(np.sqrt(np.square(standard).sum(axis=0)) - self.reach, 0)
        return np.asarray(logs - 0.5 * beyond**2)


@dataclass(frozen=True, eq=False)
class LocalPolynomials:
    """A `Surrogate` that blends the regressions by the components' responsibilities."""

    regions: Mixture
    regressions: list[_Polynomial]

    @classmethod
    def fit(cls, regions: Mixture, pool: LikelihoodParticles, power: float) -> "LocalPolynomials":
        """Fit to the runs that matter under this power of the likelihood."""
        fits = [
            _regression(regions[[each]].standardised(pool.cells)[0], pool, power)
            for each in range(len(regions))
        ]
        return cls(regions, fits)

    @property
    def error(self) -> float:
        """The regressions' mean error."""
        return float(self.regions.shares @ [each.error for each in self.regressions])

    def __call__(self, cells: Floats, power: float) -> Floats:
        """Predict the log of the likelihood to this power."""
        parts = np.split(cells, range(2048, len(cells), 2048))
        return np.concatenate([self._blended(part, power) for part in parts])

    def _blended(self, cells: Floats, power: float) -> Floats:
        standard = self.regions.standardised(cells)
        shares = self.regions.flattened().responsibilities(standard)[0]
        shares = np.maximum(shares - _LEAST_RESPONSIBILITY * shares.max(axis=0), 0)
        total = np.zeros(len(cells))
        for regression, own, share in zip(self.regressions, standard, shares, strict=True):
            if len(rows := np.flatnonzero(share)):
                total[rows] += share[rows] * regression(own[:, rows], power)
        return np.asarray(total / shares.sum(axis=0))


def _regression(standard: Floats, pool: LikelihoodParticles, power: float) -> _Polynomial:
    dimension, squares = len(standard), np.square(standard).sum(axis=0)
    most = max(_POINTS_PER_TERM * term_counts(dimension)[-1], 150)
    order, scale = np.argsort(squares), dimension + 4
    rows = order[pool.possible[order]][:most]
    logs = pool.log_likelihoods[rows]
    top = logs.max()
    # Far and unlikely points are the least like a polynomial, and matter least.
    typical = np.quantile(logs[: max(len(rows) // 4, 1)], 0.75)
    depths = np.minimum(power * np.maximum(typical - logs, 0), 1e30)
    roots = 1 / ((1 + squares[rows] / scale) * (1 + depths / scale) ** 1.5)
    residuals = pool.residuals[rows].T
    responses = np.vstack([logs + 0.5 * np.square(residuals).sum(axis=0), residuals])
    coefficients, error = _least_squares(standard[:, rows], responses, roots)
    near, success = order[squares[order] <= max(squares[rows[-1]], scale)][: 2 * most], None
    if not pool.possible[near].all():
        known = pool.possible[None, near].astype(float)
        success = _least_squares(standard[:, near], known, 1 / (1 + squares[near] / scale))[0]
    reach = math.sqrt(max(squares[rows[-1]], scale)) + 1
    # Only a near-exact fit is believed far above the best run so far.
    optimism = math.sqrt(dimension) * float(np.clip(_EXACT / max(power * error, 1e-9), 1, 100))
    return _Polynomial(coefficients, success, reach, top + optimism / power, power * error)


def _least_squares(standard: Floats, responses: Floats, roots: Floats) -> tuple[Floats, float]:
    """The polynomial with the least leave-one-out error, and that error. The weights are `roots`².

    The design is orthogonalised once, so that each nested polynomial only adds to the last.
    """
    from scipy.linalg import solve_triangular

    counts = [each for each in term_counts(len(standard)) if each == 1 or 1.15 * each < len(roots)]
    roots = roots / math.sqrt(roots @ roots)
    design = _terms(standard, counts[-1]) * roots
    gram = design @ design.T
    gram[np.diag_indices_from(gram)] *= 1 + 1e-11
    gram[np.diag_indices_from(gram)] += 1e-20
    lower = np.linalg.cholesky(gram)
    basis = solve_triangular(lower, design, lower=True, check_finite=False)
    centre = responses @ roots**2
    misses = (responses - centre[:, None]) * roots
    projected, spare = misses @ basis.T, np.ones(len(roots))
    truth, errors = _combined(responses), []
    for start, stop in zip([0, *counts], counts, strict=False):
        misses = misses - projected[:, start:stop] @ basis[start:stop]
        spare -= np.square(basis[start:stop]).sum(axis=0)
        left_out = responses - misses / (roots * np.maximum(spare, 1e-6))
        errors.append(float(roots**2 @ np.abs(_combined(left_out) - truth)))
    count = counts[int(np.argmin(errors))]
    fitted = solve_triangular(lower[:count, :count].T, projected[:, :count].T, check_finite=False).T
    fitted[:, 0] += centre
    return fitted, min(errors)
