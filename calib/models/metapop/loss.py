"""The parts of the least-squares loss: each target's weight, and penalties on beta and seeds.

The original pipeline weighs all counts alike, so its largest region dominates. calib adds the other
weightings, which give every region the same say.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import NonNegativeFloat, model_validator

from calib.arrays import Floats
from calib.errors import InputError, listed
from calib.models.metapop.model import FluModel, ParameterLayout
from calib.problem.model import Batch
from calib.settings import Settings

Weighting = Literal["normalised", "poisson", "none"]

_NEIGHBOURS = 2
"""A count's Poisson variance is estimated from this many periods on each side of it."""


def target_weights(model: FluModel, kind: Weighting) -> Floats:
    """Return the weight of each output's squared error."""
    values, groups = model.observed[model.present], model.groups
    weights = np.ones(len(values))
    if kind == "none":
        return weights
    if kind == "poisson":
        weights /= 1 + _local_mean(model.observed)[model.present]
        # A model that gives no admissions then has a loss of 1 in each region.
        scales = groups.total(weights * np.square(values))
    else:
        # Flat counts vary by chance alone, and must not get a weight without limit.
        scales = np.maximum(groups.spread(values, weights), groups.total(values))
    return np.asarray(weights / np.maximum(scales, 1)[groups.members])


def _local_mean(values: Floats) -> Floats:
    """Return the mean of each count's neighbours in time, which estimates its Poisson variance.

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


class SeedPenalty(Settings):
    """A penalty of weight × Σ (seed − target)², where the target is 0 or `location` times `age`."""

    weight: NonNegativeFloat = 1e-12
    """The weight of each squared difference, in squared admissions."""
    location: list[NonNegativeFloat] | None = None
    """Each region's factor of the target."""
    age: list[NonNegativeFloat] | None = None
    """Each age group's factor of the target."""
    weight_elsewhere: NonNegativeFloat | None = None
    """If it is given, it replaces `weight` where the target is 0."""

    @model_validator(mode="after")
    def _check(self) -> "SeedPenalty":
        if (self.location is None) != (self.age is None):
            raise ValueError("give both location and age, or neither")
        return self


@dataclass(frozen=True, eq=False)
class RidgePenalty:
    """A quadratic penalty that pulls some parameters towards their targets."""

    names: tuple[str, ...]
    targets: Floats
    weights: Floats

    def __call__(self, batch: Batch) -> Floats:
        return np.asarray((batch.columns(self.names) - self.targets) * np.sqrt(self.weights))


def ridge_penalty(
    layout: ParameterLayout, beta: float, seeds: Iterable[tuple[str, SeedPenalty]], unit: float
) -> RidgePenalty | None:
    """Join the penalties on beta and on seeds, or return None if all their weights are 0.

    The config's weights are in squared admissions, and `unit` is the loss of one squared admission.
    """
    area, names = layout.area, layout.groups["beta"]
    targets, weights = [np.zeros(len(names))], [np.full(len(names), beta)]
    for compartment, own in seeds:
        target = np.zeros((len(area.regions), len(area.ages)))
        if own.location is not None and own.age is not None:
            if (len(own.location), len(own.age)) != target.shape:
                raise InputError(
                    f"model.seeds.{compartment} needs a location for each of "
                    f"{listed(area.regions)} and an age for each of {listed(area.ages)}, "
                    f"but has {len(own.location)} and {len(own.age)}."
                )
            target = np.outer(own.location, own.age)
        elsewhere = own.weight if own.weight_elsewhere is None else own.weight_elsewhere
        names += layout.groups[f"seed_{compartment}"]
        targets.append(target.ravel())
        weights.append(np.where(target.ravel() > 0, own.weight, elsewhere))
    joined = np.concatenate(weights)
    return RidgePenalty(names, np.concatenate(targets), joined * unit) if joined.any() else None
