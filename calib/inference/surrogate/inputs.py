"""Scales parameters as a surrogate's inputs: of like size, and in two forms that it may blend."""

import numpy as np

from calib.arrays import Bools, Floats
from calib.priors.space import Space

_LEVELS = (np.arange(200) + 0.5) / 200
"""The quantiles of each prior from which its centre and spread are taken."""
_FARTHEST = 6.0
"""Beyond this many standard deviations, a heavy tail is drawn in."""


class InputScaling:
    """Call it on points for an array with the axes (form, point, input).

    The first form is the plain values, and the second their logarithms. A parameter that may be
    negative is plain in both. A choice has an indicator for each option. Parameters that are
    `unread` give no input.
    """

    def __init__(self, space: Space, unread: Bools | None = None) -> None:
        self._options = [len(each.choices) for each in space.free]
        self.owners = np.repeat(np.arange(len(space)), np.maximum(self._options, 1))
        """Each input's parameter."""
        if unread is not None:
            self.owners = self.owners[~unread[self.owners]]
        grid = np.column_stack([prior.quantile(_LEVELS) for prior in space.priors])
        self._positive = (space.low >= 0) & ~space.categorical
        near_zero = np.where(space.discrete, 0.5, np.maximum(0.01 * grid[50], 1e-300))
        self._shift = np.where(space.low > 0, 0, near_zero)
        forms = self._forms(grid)
        low, self._centre, high = np.quantile(forms, [0.05, 0.5, 0.95], axis=1, keepdims=True)
        spread = np.where(high > low, (high - low) / 3.2, forms.std(axis=1, keepdims=True))
        self._spread = np.where(spread > 0, spread, 1)
        skews = np.abs((high + low) / 2 - self._centre)[:, 0] / self._spread[:, 0]
        self.skewed = skews[1] < skews[0]
        """For each input, whether its prior is more symmetric in the logarithm."""

    def __len__(self) -> int:
        """The number of inputs."""
        return len(self.owners)

    def __call__(self, points: Floats) -> Floats:
        standard = (self._forms(points) - self._centre) / self._spread
        inside = np.clip(standard, -_FARTHEST, _FARTHEST)
        if (beyond := standard - inside).any():
            inside += np.arcsinh(beyond)
        return np.asarray(inside)

    def _forms(self, points: Floats) -> Floats:
        logs = np.log(np.where(self._positive, points + self._shift, 1))
        forms = np.stack([points, np.where(self._positive, logs, points)])[:, :, self.owners]
        for column in np.flatnonzero(self._options):
            forms[:, :, self.owners == column] = points[:, [column]] == np.arange(
                self._options[column]
            )
        return forms
