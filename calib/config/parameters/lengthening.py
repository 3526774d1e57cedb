"""Gives a prior to the elements that a longer `index` or `size` adds to a hierarchy or a walk."""

from dataclasses import replace
from typing import Any

import numpy as np

from calib.errors import InputError, listed
from calib.priors.expressions import Expression
from calib.priors.parameters import Parameter, Vector

_LEVELS = np.array([0.01, 0.3, 0.5, 0.9])
"""Two ordinary priors count as one if they agree at these quantiles."""


def prior_signature(parameter: Parameter) -> tuple[Any, ...]:
    """Something that is equal for parameters with the same prior, or the same derivation."""
    if parameter.expression:
        return (parameter.expression.text,)
    if prior := parameter.conditional:
        return prior.family, prior.is_log, prior.rounded, repr(prior.arguments)
    return (
        (*parameter.prior.quantile(_LEVELS).tolist(), *parameter.choices) if parameter.prior else ()
    )


def lengthened(elements: list[Parameter], earlier: Vector) -> list[Parameter]:
    """Continue a walk through its new elements, and give any others the prior that the old share.

    A vector in which nothing names another parameter is left as it is.
    """
    vector, known = elements[0].vector, set(earlier.names)
    old = [each for each in elements if each.name in known]
    if not any(each.inputs for each in old):
        return elements
    assert vector
    steps = {each.name: each for each in old if each.conditional and each.conditional.is_step}
    moved = [
        each.name
        for each in old
        if vector.previous.get(each.name) != earlier.previous.get(each.name)
    ]
    if steps and moved:
        raise InputError(
            f"a walk can grow only at its end, but {listed(moved, 3)} would follow another element."
        )
    others = [each for each in old if each.name not in steps and prior_signature(each)]
    alike = len(set(map(prior_signature, others))) == 1 and not others[0].joint
    built = []
    for each in elements:
        previous = vector.previous.get(each.name)
        if each.name in known or prior_signature(each) or each.value is not None:
            built.append(each)
        elif steps and previous:
            model = steps.get(previous) or next(reversed(steps.values()))
            assert model.conditional
            arguments = {**model.conditional.arguments, "loc": Expression(f"`{previous}`")}
            step = replace(model.conditional, arguments=arguments)
            steps[each.name] = replace(model, name=each.name, value=None, conditional=step)
            built.append(steps[each.name])
        else:
            built.append(replace(others[0], name=each.name, value=None) if alike else each)
    return built
