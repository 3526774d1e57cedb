"""Penalties on beta and on seeds."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from pydantic import NonNegativeFloat, model_validator

from calib.arrays import Floats
from calib.errors import InputError, listed
from calib.models.metapop.layout import Layout
from calib.problem.model import Batch
from calib.settings import Settings


class SeedPenalty(Settings):
    """weight × Σ (seed − target)², where the target is 0, or `location` times `age`."""

    weight: NonNegativeFloat = 1e-12
    location: list[NonNegativeFloat] | None = None
    age: list[NonNegativeFloat] | None = None
    weight_elsewhere: NonNegativeFloat | None = None
    """Replaces `weight` where the target is 0."""

    @model_validator(mode="after")
    def _check(self) -> "SeedPenalty":
        if (self.location is None) != (self.age is None):
            raise ValueError("give both location and age, or neither")
        return self


@dataclass(frozen=True, eq=False)
class Ridge:
    """Pulls some parameters towards their targets."""

    names: tuple[str, ...]
    targets: Floats
    weights: Floats

    def __call__(self, batch: Batch) -> Floats:
        return np.asarray((batch.columns(self.names) - self.targets) * np.sqrt(self.weights))


def penalty_of(
    layout: Layout, beta: float, seeds: Iterable[tuple[str, SeedPenalty]], unit: float
) -> Ridge | None:
    """Weights are in squared admissions, and `unit` is what the loss makes of one of those."""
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
    return Ridge(names, np.concatenate(targets), joined * unit) if joined.any() else None
