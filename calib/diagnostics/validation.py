"""Scores predictions of targets that were not fitted."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from calib.arrays import Bools, Floats
from calib.diagnostics.predictive import beyond

if TYPE_CHECKING:
    import pandas as pd

REPLICATES = 4000
"""This many replicates of the data fix an interval's ends to about 0.04 standard deviations."""
_TAILS = np.array([0.01, 0.025, *np.arange(1, 10) / 20])
"""The lower tails of the 11 central intervals that the FluSight forecast hub scores."""


def interval_scores(observed: Floats, replicates: Floats) -> Floats:
    """Return each target's weighted interval score, which for a point is its absolute error.

    See Bracher, Ray, Gneiting and Reich (2021, PLOS Computational Biology).

    >>> interval_scores(np.array([10.0]), np.full((5, 1), 7.0)).round(9).tolist()
    [3.0]
    """
    levels = np.concatenate([_TAILS, [0.5], 1 - _TAILS])[:, None]
    misses = observed - np.quantile(replicates, levels[:, 0], axis=0)
    return np.asarray(2 * np.maximum(levels * misses, (levels - 1) * misses).mean(axis=0))


def validation_table(
    names: Sequence[str], observed: Floats, replicates: Floats, with_noise: Bools
) -> "pd.DataFrame":
    """Tabulate each target's prediction and its score.

    The `replicates` (axes: draw, target) include the observations' noise where `with_noise` says
    so.
    """
    import pandas as pd

    missing, replicates = np.isnan(replicates).mean(axis=0), filled(replicates.copy())
    low, q25, median, q75, high = np.quantile(replicates, [0.025, 0.25, 0.5, 0.75, 0.975], axis=0)
    columns = {
        "name": list(names),
        "observed": observed,
        "mean": replicates.mean(axis=0),
        "low": low,
        "q25": q25,
        "median": median,
        "q75": q75,
        "high": high,
        "inside": ~beyond(observed, low, high) & np.isfinite(median),
        "interval_score": interval_scores(observed, replicates),
        "observation_noise": with_noise,
        "missing": missing,
    }
    return pd.DataFrame(columns)


def filled(replicates: Floats) -> Floats:
    """Fill each column's gaps with its other values, in place. A run may lack a few outputs."""
    known = np.isfinite(replicates)
    for column in np.flatnonzero(known.any(axis=0) & ~known.all(axis=0)):
        replicates[:, column] = np.resize(replicates[known[:, column], column], len(replicates))
    return replicates
