"""Cubic splines of many functions of a normal score at once, such as priors' quantiles."""

import numpy as np

from calib.arrays import Floats

_REACH, _SPACING = 7.0, 0.125
KNOTS = np.arange(-_REACH, _REACH + _SPACING / 2, _SPACING)
"""The scores at which a function must be given. It goes on in straight lines beyond them."""


class Splines:
    """A spline for each column of `values`, whose rows are at the `KNOTS`.

    >>> values, slopes = Splines(KNOTS[:, None] ** [1, 2])(np.array([[9.0, 0.3]]))
    >>> values.round(6).tolist(), slopes.round(6).tolist()
    ([[9.0, 0.09]], [[1.0, 0.6]])
    """

    def __init__(self, values: Floats) -> None:
        from scipy.interpolate import CubicSpline

        spline = CubicSpline(np.arange(len(KNOTS)), np.nan_to_num(values).clip(-1e150, 1e150))
        self._coefficients = spline.c.reshape(4, -1)
        self._columns = np.arange(values.shape[1])

    def __call__(self, scores: Floats) -> tuple[Floats, Floats]:
        """The values and the slopes, each column's at its own scores."""
        places = (scores + _REACH) / _SPACING
        inside = np.fmax(np.fmin(places, len(KNOTS) - 1 - 1e-9), 0)
        pieces = inside.astype(np.int64)
        offsets = inside - pieces
        cubic, square, linear, constant = self._coefficients.take(
            pieces * len(self._columns) + self._columns, axis=1
        )
        slopes = (3 * cubic * offsets + 2 * square) * offsets + linear
        values = ((cubic * offsets + square) * offsets + linear) * offsets + constant
        return values + slopes * (places - inside), slopes / _SPACING
