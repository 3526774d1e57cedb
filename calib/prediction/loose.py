"""Parameters without their priors and bounds, which do not hold a scenario."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

from calib.priors.parameters import Parameter
from calib.priors.space import Space
from calib.priors.univariate import Uniform, integers

_ANYWHERE = Uniform(-math.inf, math.inf)


def loose_space(parameters: Sequence[Parameter], varying: Collection[str]) -> Space:
    return Space([_loosened(each, each.name in varying) for each in parameters], varying)


def _loosened(parameter: Parameter, varies: bool) -> Parameter:
    prior = integers(0, len(parameter.choices) - 1) if varies and parameter.choices else _ANYWHERE
    return Parameter(
        parameter.name,
        prior if varies else None,
        None if parameter.expression else parameter.start,
        choices=parameter.choices,
        expression=parameter.expression,
        integer=parameter.discrete and not parameter.choices,
        vector=parameter.vector and replace(parameter.vector, shares=False),
    )
