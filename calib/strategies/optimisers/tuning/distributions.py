"""A space as Optuna's distributions, and Optuna's values as points."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from calib.arrays import Floats
from calib.priors.space import Space
from calib.priors.univariate import Prior, Rounded, Uniform

if TYPE_CHECKING:
    from optuna.distributions import BaseDistribution


def distributions_of(space: Space) -> dict[str, "BaseDistribution"]:
    """One distribution per free parameter, under which uniform draws follow its prior.

    A uniform prior keeps its own scale, and a choice is its position. Any other prior, which may
    have no bounds or depend on others, is searched by its quantile from 0 to 1.
    """
    from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution

    found: dict[str, BaseDistribution] = {}
    for parameter, prior, by_quantile in zip(
        space.free, space.priors, _by_quantile(space), strict=True
    ):
        uniform = None if by_quantile else _uniform(prior)
        if parameter.choices and not by_quantile:
            found[parameter.name] = CategoricalDistribution(range(len(parameter.choices)))
        elif uniform is None:
            found[parameter.name] = FloatDistribution(0.0, 1.0)
        elif prior.discrete:
            found[parameter.name] = IntDistribution(int(prior.low), int(prior.high), uniform.log)
        else:
            found[parameter.name] = FloatDistribution(prior.low, prior.high, uniform.log)
    return found


def points_of(space: Space, proposals: Sequence[Mapping[str, Any]]) -> Floats:
    """The points that values drawn from `distributions_of` stand for."""
    values = np.array([[each[name] for name in space.names] for each in proposals], dtype=float)
    values = values.reshape(len(proposals), len(space))
    by_quantile = _by_quantile(space)
    return np.where(by_quantile, space.from_unit(np.where(by_quantile, values, 0.5)), values)


def proposals_of(space: Space, points: Floats) -> list[dict[str, Any]]:
    """The inverse of `points_of`."""
    by_quantile = _by_quantile(space)
    values = np.where(by_quantile, np.clip(space.to_unit(points), 0, 1), points)
    kinds = [int if whole else float for whole in space.discrete & ~np.array(by_quantile)]
    return [
        {name: kind(value) for name, kind, value in zip(space.names, kinds, row, strict=True)}
        for row in values.tolist()
    ]


def _by_quantile(space: Space) -> list[bool]:
    return [
        bool(dependent) or (not parameter.choices and _uniform(prior) is None)
        for parameter, prior, dependent in zip(
            space.free, space.priors, space.dependent, strict=True
        )
    ]


def _uniform(prior: Prior) -> Uniform | None:
    whole = prior.continuous if isinstance(prior, Rounded) else prior
    return whole if isinstance(whole, Uniform) else None
