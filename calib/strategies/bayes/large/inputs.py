"""The model's inputs as a smooth function of normal scores, with that function's derivatives.

A surrogate learns best from the values that the model is really given. A hierarchy's scores are its
non-centred form, from which it would have to learn the hierarchy as well. So an *input* is a
parameter's value, or its logarithm, wherever the prior's map is quick to differentiate: under a
prior of its own, and in hierarchies and walks of a location-scale family. Any other input is the
score, and the surrogate learns that part of the prior's map too.

Quantile functions are interpolated. Their errors enter only the surrogate, and never a weight.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.priors.scores import to_points
from calib.priors.space import Space
from calib.stats.splines import KNOTS, Splines
from calib.strategies.bayes.large.levels import Centring, Level

_NEARLY_STRAIGHT = 20.0
"""A logarithm that would need a shift of this many times the prior's width is not taken."""
_TINY = 1e-300

Centrings = list[Centring | None]
"""One for each level of the hierarchies. With none at all, the chains' coordinates are scores."""


@dataclass(frozen=True, eq=False)
class Mapped:
    """What some positions of the chains stand for. Arrays have a row for each."""

    scores: Floats
    values: Floats
    """Those of the hierarchies' elements and parents."""
    inputs: Floats
    log_jacobians: Floats
    """Those of the scores by the positions."""
    pullback: Callable[[Floats], Floats]
    """Takes a log-likelihood's gradient by the inputs, and gives the log posterior's by positions.
    """


class ModelInputs:
    """Maps scores to inputs. There is one for each free parameter, and one for each further option.

    Args:
        space: The priors.
        are_scales: The free parameters that are scales of the likelihood. Their input is their
            plain logarithm, in which the surrogate of that scale is exactly linear.
    """

    def __init__(self, space: Space, are_scales: Bools) -> None:
        self._space = space
        self.stepped: Bools = space.discrete & ~space.dependent
        """The integers and choices, whose inputs have no slope."""
        self.has_value: Bools = ~space.dependent
        """The parameters whose input follows from their value, and not from their score."""
        self._levels: list[Level] = []
        for group in space.location_scale_groups:
            if (self.has_value & ~space.categorical)[group.parents.any(axis=0)].all():
                self._levels.append(Level.of(group))
                self.has_value[group.columns] = True
        self._shifts = _symmetrising_shifts(space, self.has_value & ~space.categorical, are_scales)
        self._is_log: Bools = np.isfinite(self._shifts)
        self._tabled = np.flatnonzero(~space.dependent & ~space.discrete)
        self._is_in_level = self.has_value & space.dependent
        self._in_levels = np.flatnonzero(self._is_in_level)
        self._logged_in_levels = np.flatnonzero(self._is_in_level & self._is_log)
        at_knots = to_points(space, np.tile(KNOTS[:, None], len(space)))[:, self._tabled]
        self._splines = Splines(self._transformed(at_knots, self._tabled))
        choices = np.flatnonzero(self.stepped & space.categorical)
        options = [(at, k) for at in choices for k in range(2, len(space.free[at].choices))]
        self._options = np.array(options, dtype=np.int64).reshape(-1, 2).T
        self.owners: Ints = np.append(np.arange(len(space)), self._options[0])
        """Each input's parameter. A choice has an indicator for each option after its second."""

    @property
    def has_levels(self) -> bool:
        """Whether any hierarchy or walk is mapped exactly."""
        return bool(self._levels)

    def __call__(self, scores: Floats) -> Floats:
        """The inputs at these scores. Axes: point, input."""
        with np.errstate(all="ignore"):
            return self.at(scores, []).inputs

    def at(self, positions: Floats, centrings: Centrings) -> Mapped:
        """Map the chains' positions to scores and to inputs."""
        from scipy.special import ndtr

        scores, inputs, values = positions.copy(), positions.copy(), np.zeros(positions.shape)
        tabled, in_levels, log_jacobians = self._tabled, self._in_levels, np.zeros(len(positions))
        steps: list[Callable[[Floats, Floats], None]] = []
        inputs[:, tabled], slopes = self._splines(scores[:, tabled])
        for column in np.flatnonzero(self.stepped).tolist():
            unit = np.nan_to_num(ndtr(scores[:, column])).clip(1e-16, 1 - 1e-16)
            values[:, column] = self._space.priors[column].quantile(unit)
            inputs[:, [column]] = self._transformed(values[:, [column]], [column])
        if self._levels:
            own, is_log = inputs[:, tabled], self._is_log[tabled]
            growth = np.exp(own * is_log)
            values[:, tabled] = np.where(is_log, growth - self._shifts[tabled], own)
            for level, centring in zip_longest(self._levels, centrings):
                log_jacobian, step = level.fill(scores, values, centring)
                steps, log_jacobians = [step, *steps], log_jacobians + log_jacobian
            inputs[:, in_levels] = self._transformed(values[:, in_levels], in_levels)
        if self._options.size:
            inputs = np.hstack([inputs, values[:, self._options[0]] == self._options[1]])

        def pullback(by_inputs: Floats) -> Floats:
            by_inputs = by_inputs[:, : positions.shape[1]]
            by_positions, by_tabled = by_inputs - positions, by_inputs[:, tabled]
            if steps:
                by_values, logged = by_inputs * self._is_in_level, self._logged_in_levels
                by_values[:, logged] /= values[:, logged] + self._shifts[logged]
                for step in steps:
                    step(by_values, by_positions)
                by_tabled += by_values[:, tabled] * growth
            by_positions[:, tabled] = by_tabled * slopes - positions[:, tabled]
            return by_positions

        return Mapped(scores, values, inputs, log_jacobians, pullback)

    def positions(self, scores: Floats, centrings: Centrings) -> Floats:
        """The chains' positions at these scores."""
        found = scores.copy()
        with np.errstate(all="ignore"):
            values = self.at(scores, []).values
            for level, centring in zip(self._levels, centrings, strict=False):
                if centring:
                    found[:, level.group.columns] = level.positions(scores, values, centring)
        return found

    def centrings_for(self, scores: Floats, gradients: Floats) -> Centrings:
        """Those that suit some draws, from the log density's gradients by the scores there."""
        values = self.at(scores, []).values
        return [level.centring_for(scores, values, gradients) for level in self._levels]

    def _transformed(self, values: Floats, columns: Sequence[int] | Ints) -> Floats:
        if not (is_log := self._is_log[columns]).any():
            return values
        shifted = np.where(is_log, np.maximum(values + self._shifts[columns], _TINY), 1)
        return np.where(is_log, np.log(shifted), values)


def _symmetrising_shifts(space: Space, eligible: Bools, are_scales: Bools) -> Floats:
    """For each parameter, the shift that makes the logarithm of its prior symmetric, or infinity.

    It is 0 for a lognormal prior, and infinite for one that is symmetric or has no lower bound.
    """
    from scipy.stats import norm

    levels = np.tile(norm.ppf((np.arange(1000) + 0.5) / 1000)[:, None], len(space))
    points = to_points(space, np.random.default_rng(0).permuted(levels, axis=0))
    low, middle, high = np.nanquantile(points, [0.05, 0.5, 0.95], axis=0)
    with np.errstate(all="ignore"):
        shifts = (middle**2 - low * high) / (low + high - 2 * middle)
        is_skewed = (low + high > 2 * middle) & (shifts + middle < _NEARLY_STRAIGHT * (high - low))
        # A shift that is all but 0 is due to the draws, and would spoil a power law.
        shifts = np.where((space.low >= 0) & (np.abs(shifts) < 0.2 * low), 0, shifts)
    shifts = np.maximum(shifts, 0.5 * space.discrete - space.low)
    shifts = np.where(is_skewed & np.isfinite(space.low), shifts, np.inf)
    return np.where(eligible, np.where(are_scales & (space.low >= 0), 0, shifts), np.inf)
