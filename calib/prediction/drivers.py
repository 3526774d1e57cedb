"""Which parameters drive a prediction."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from calib.arrays import Floats

COLUMNS = ["output", "parameter", "share", "partial_correlation"]
MOST_DRAWS = 5000
_DEGREE = 3
_MOST_LISTED = 10
_FEWEST_DRAWS = 20


class Drivers:
    """`share` is of the variance, and what a cubic in the parameter's rank explains.

    A parameter shares in the effects of those that it is correlated with. Its partial rank
    correlation is free of that, but sees only what rises or falls throughout.
    """

    def __init__(self, columns: Mapping[str, Floats]) -> None:
        varying = {name: each[:MOST_DRAWS] for name, each in columns.items()}
        varying = {
            n: each for n, each in varying.items() if len(each) >= _FEWEST_DRAWS and np.ptp(each)
        }
        self._names = np.array(list(varying), dtype=object)
        if not varying:
            return
        self._ranks = ranks = _unit(_ranked(np.column_stack(list(varying.values()))))
        powers = ranks.T[:, :, None] ** np.arange(1, _DEGREE + 1)
        bases, sizes, _ = np.linalg.svd(_unit(powers, axis=1), full_matrices=False)
        # A parameter with two or three values has fewer shapes than a cubic.
        self._bases, self._freedom = bases * (sizes > 1e-8)[:, None], (sizes > 1e-8).sum(axis=1)
        self._inverse = np.linalg.pinv(ranks.T @ ranks, 1e-10, hermitian=True)

    def of(self, names: Sequence[str], values: Floats) -> pd.DataFrame:
        """The strongest few for each output. Axes of `values`: draw, output."""
        values = values[:MOST_DRAWS]
        known = ~np.isnan(values)
        means = values.sum(axis=0, where=known) / np.maximum(known.sum(axis=0), 1)
        values = np.where(known, values, means)
        varies = np.ptp(values, axis=0) > 1e-10 * np.abs(means)
        if not len(self._names) or not varies.any():
            return pd.DataFrame(columns=COLUMNS)
        values, count = values[:, varies], len(values)
        explained = np.square(self._bases.mT @ _unit(values)).sum(axis=1)
        freedom = self._freedom[:, None]
        shares = np.maximum(1 - (1 - explained) * (count - 1) / (count - 1 - freedom), 0)
        along = self._ranks.T @ _unit(_ranked(values))
        slopes = self._inverse @ along
        left = np.maximum(1 - (slopes * along).sum(axis=0), 1e-12)
        partial = slopes / np.sqrt(slopes**2 + left * self._inverse.diagonal()[:, None])
        partial = partial if count > 2 * len(self._names) else np.full(partial.shape, np.nan)
        order = np.argsort(-shares, axis=0, kind="stable")[:_MOST_LISTED]
        columns = [
            np.repeat(np.array(names, dtype=object)[varies], len(order)),
            self._names[order.T.ravel()],
            *(np.take_along_axis(each, order, axis=0).T.ravel() for each in (shares, partial)),
        ]
        return pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)))


def _ranked(values: Floats) -> Floats:
    return np.asarray(pd.DataFrame(values).rank().to_numpy())


def _unit(values: Floats, axis: int = 0) -> Floats:
    """Centred, and of length 1."""
    centred = values - values.mean(axis=axis, keepdims=True)
    lengths = np.linalg.norm(centred, axis=axis, keepdims=True)
    return np.asarray(
        centred
        / np.where(lengths > 1e-12 * np.abs(values).max(axis, keepdims=True), lengths, np.inf)
    )
