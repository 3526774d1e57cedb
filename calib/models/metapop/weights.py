"""The weight of each target's squared error."""

from typing import Literal

import numpy as np

from calib.arrays import Floats
from calib.models.metapop.model import FluModel

Weighting = Literal["normalised", "poisson", "none"]

_NEIGHBOURS = 2


def weights_of(model: FluModel, kind: Weighting) -> Floats:
    """One weight per output. Except under `none`, every region has the same say."""
    values, groups = model.observed[model.present], model.groups
    weights = np.ones(len(values))
    if kind == "none":
        return weights
    if kind == "poisson":
        weights /= 1 + _local_mean(model.observed)[model.present]
        # A model with no admissions then loses 1 in each region.
        scales = groups.total(weights * np.square(values))
    else:
        # Flat counts vary by chance alone, and must not get a weight without limit.
        scales = np.maximum(groups.spread(values, weights), groups.total(values))
    return np.asarray(weights / np.maximum(scales, 1)[groups.members])


def _local_mean(values: Floats) -> Floats:
    """The mean of each count's neighbours in time, which estimates its Poisson variance.

    The count itself is left out: otherwise those that are low by chance would weigh most, and
    the fit would be too low.

    >>> _local_mean(np.array([1.0, 3.0, np.nan, 8.0])).tolist()
    [3.0, 4.5, 4.0, 3.0]
    """
    edges = [(0, 0)] * (values.ndim - 1) + [(_NEIGHBOURS, _NEIGHBOURS)]
    padded = np.pad(values, edges, constant_values=np.nan)
    windows = np.lib.stride_tricks.sliding_window_view(padded, 2 * _NEIGHBOURS + 1, axis=-1)
    around = np.delete(windows, _NEIGHBOURS, axis=-1)
    counts = np.isfinite(around).sum(axis=-1)
    means = np.nansum(around, axis=-1) / np.maximum(counts, 1)
    return np.where(counts > 0, means, np.nan_to_num(values))
