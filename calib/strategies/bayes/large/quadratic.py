"""Quadratic surrogates: of a user's own log-likelihood, and of the log odds that a run succeeds."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.inference.surrogate.success import fit_logistic
from calib.stats.weighted import weighted_quantile
from calib.strategies.bayes.large.regression import whitening_of

_MOST_UNKNOWNS = 4000
"""The largest system of equations that is solved for a quadratic, which takes about two seconds."""

_MARGIN = 1.5
"""The runs count as reaching this many standard deviations beyond nearly all of them."""
_FEWEST_FAILURES = 10
_PENALTIES = (10.0, 1.0, 0.1, 0.01)
_PATTERN = 0.85
"""Failures follow a pattern if a classifier leaves less than this share of the log loss."""


@dataclass(frozen=True, eq=False)
class Quadratic:
    """A quadratic function of some inputs, in coordinates that whiten them."""

    columns: Ints
    centre: Floats
    whitening: Floats
    constant: float
    slopes: Floats
    curvature: Floats
    """The matrix of second derivatives."""
    reach: float = math.inf
    """Beyond this radius it bends downwards, so that chains stay near the runs that it knows."""

    def with_gradient(self, inputs: Floats) -> tuple[Floats, Floats]:
        """The values, and their gradients by all the inputs."""
        whitened = (inputs[:, self.columns] - self.centre) @ self.whitening
        bent = whitened @ self.curvature
        values = self.constant + (whitened * (self.slopes + bent / 2)).sum(axis=1)
        bent += self.slopes
        if math.isfinite(self.reach):
            radii = np.linalg.norm(whitened, axis=1) + 1e-300
            beyond = np.maximum(radii - self.reach, 0)
            values -= self._steepness * beyond**2 / 2
            bent -= (self._steepness * beyond / radii)[:, None] * whitened
        gradients = np.zeros(inputs.shape)
        gradients[:, self.columns] = bent @ self.whitening.T
        return values, gradients

    @cached_property
    def _steepness(self) -> float:
        """A curvature that outweighs any rise of the quadratic, within about twice its reach."""
        rise = np.linalg.eigvalsh(self.curvature).max(initial=0)
        return float(1 + 2 * rise + np.linalg.norm(self.slopes) / self.reach)


def fit_quadratic(
    columns: Ints, inputs: Floats, values: Floats, weights: Floats, trust: float
) -> Quadratic:
    """Fit a log-likelihood by weighted least squares, with all the cross terms.

    The runs were drawn from about the posterior, so that in whitened coordinates the squares matter
    most. Those are fitted first, and what they leave by ridge regression, which needs no more runs
    than there are terms. It is believed `trust` times as far as the runs reach.
    """
    centre, whitening, whitened = _whitened(inputs[:, columns], weights)
    size, roots = len(columns), np.sqrt(weights / np.quantile(weights, 0.9))
    design = _with_squares(whitened)
    first = np.linalg.lstsq(design * roots[:, None], values * roots)[0]
    constant, slopes, crossed = _ridge_quadratic(whitened, values - design @ first, roots)
    radius = weighted_quantile(np.linalg.norm(whitened, axis=1), weights, 0.99)
    return Quadratic(
        columns,
        centre,
        whitening,
        constant=float(first[0] - first[size + 1 :].sum() + constant),
        slopes=first[1 : size + 1] + slopes,
        curvature=np.diag(2 * first[size + 1 :]) + crossed,
        reach=trust * (float(radius) + _MARGIN),
    )


def _ridge_quadratic(inputs: Floats, values: Floats, roots: Floats) -> tuple[float, Floats, Floats]:
    """The constant, slopes and curvature that fit the values, with the weights `roots`².

    It solves for the terms or for the runs, whichever are fewer.
    """
    from scipy.linalg import solve

    rows = np.column_stack([np.ones(len(inputs)), inputs])
    ones, others = np.triu_indices(rows.shape[1])
    ridge = min(len(ones) / len(rows), 1) ** 4
    if len(ones) <= min(len(rows), _MOST_UNKNOWNS):
        design, form = (
            rows[:, ones] * rows[:, others] * roots[:, None],
            np.zeros((rows.shape[1],) * 2),
        )
        gram = design.T @ design
        gram[np.diag_indices_from(gram)] += ridge + 1e-13 * gram.diagonal()
        form[ones, others] = solve(gram, (values * roots) @ design, assume_a="pos")
    else:
        rows, values, roots = (each[-_MOST_UNKNOWNS:] for each in (rows, values, roots))
        scaled = rows * np.sqrt(roots)[:, None]
        gram = np.square(scaled @ scaled.T)
        gram[np.diag_indices_from(gram)] += ridge + 1e-13 * gram.diagonal()
        form = (scaled.T * solve(gram, values * roots, assume_a="pos")) @ scaled
    form = form + form.T
    return float(form[0, 0] / 2), form[0, 1:], form[1:, 1:]


def fit_log_odds(inputs: Floats, succeeded: Bools) -> Quadratic | None:
    """The log odds of success, by logistic regression on the inputs and their squares.

    It is None if the failures are few, or seem to come at random.
    """
    if min(np.count_nonzero(succeeded), np.count_nonzero(~succeeded)) < _FEWEST_FAILURES:
        return None
    size, centre, spreads = inputs.shape[1], np.median(inputs, axis=0), inputs.std(axis=0)
    scaling = np.diag(1 / np.where(spreads > 0, spreads, np.inf))
    design, is_held = _with_squares((inputs - centre) @ scaling), np.arange(len(inputs)) % 4 == 0
    share, signs = succeeded.mean(), np.where(succeeded[is_held], -1, 1)
    least = -_PATTERN * (share * np.log(share) + (1 - share) * np.log1p(-share))
    found, blank = None, Quadratic(np.arange(size), centre, scaling, 0.0, centre, scaling)
    for width in (size + 1, 2 * size + 1):
        terms = np.zeros(2 * size + 1)
        for penalty in _PENALTIES:
            taught = design[~is_held, :width], succeeded[~is_held]
            terms[:width] = fit_logistic(*taught, penalty, terms[:width])
            if (loss := np.logaddexp(0, signs * (design[is_held] @ terms)).mean()) < least:
                squares, least = terms[size + 1 :], loss
                found = replace(
                    blank,
                    constant=float(terms[0] - squares.sum()),
                    slopes=terms[1 : size + 1].copy(),
                    curvature=np.diag(2 * squares),
                )
    return found


def _whitened(inputs: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    centres, whitening = whitening_of(inputs[None], weights)
    return centres[0, 0], whitening[0], (inputs - centres[0]) @ whitening[0]


def _with_squares(standard: Floats) -> Floats:
    return np.column_stack([np.ones(len(standard)), standard, standard**2 - 1])
