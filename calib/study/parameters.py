"""A stage's parameters, from the model's, the config's and what earlier stages found."""

import fnmatch
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from calib.errors import InputError, suggest
from calib.problem.blueprint import Blueprint
from calib.problem.expressions import Expression
from calib.problem.model import UserModel
from calib.problem.parameters import Parameter
from calib.study.declarations import Declaration, DeclaredParameters


@dataclass(frozen=True)
class Built:
    parameters: list[Parameter]
    declared: frozenset[str]
    """Those whose value the stage sets itself, whatever earlier ones found."""
    files: Sequence[Path] = ()
    """What was read. Their hashes guard a resume."""
    notices: Sequence[str] = ()


def build_parameters(
    blueprint: Blueprint, top: DeclaredParameters, own: DeclaredParameters
) -> Built:
    """The model's parameters, changed by the top level's and then by the stage's own."""
    parameters = _parameters(blueprint, _parameters(blueprint, blueprint.parameters, top), own)
    set_here = (
        key for key, each in own.items() if each.start is not None or each.value is not None
    )
    return Built(parameters, frozenset(set_here))


def carried_over(
    parameters: Sequence[Parameter],
    declared: Collection[str],
    found: Mapping[str, Parameter],
    derived: Mapping[str, str],
) -> list[Parameter]:
    """The parameters with what earlier stages found or derived."""
    carried = []
    for each in parameters:
        if each.name in derived and each.name not in declared:
            each = replace(each, expression=Expression(derived[each.name]))
        elif each.name in found and each.name not in declared:
            each = _handed_on(found[each.name], each)
        carried.append(each)
    return carried


def _handed_on(earlier: Parameter, later: Parameter) -> Parameter:
    """A parameter with the value from an earlier stage, which may have declared it otherwise."""
    if later.expression or not (earlier.prior or later.prior):
        return later
    value = earlier.decode(np.array([earlier.start])).tolist()[0]
    if later.choices and later.prior and value in later.choices:
        return replace(later, value=float(later.choices.index(value)))
    if later.choices and not later.prior:
        return replace(later, value=0.0, choices=(value,))
    if later.choices or not isinstance(value, int | float):
        raise InputError(f"A stage left {later.name} at {value!r}, which a later one cannot take.")
    return replace(later, value=float(value), integer=later.integer and isinstance(value, int))


def _parameters(
    blueprint: Blueprint, base: Sequence[Parameter], declared: Mapping[str, Declaration]
) -> list[Parameter]:
    parameters = {each.name: each for each in base}
    for name, declaration in declared.items():
        parameters[name] = declaration.build(name, parameters.get(name))
    if not isinstance(blueprint.model, UserModel):
        # A shipped model ignores a name that it does not know, unless others derive from it.
        own = [each.name for each in blueprint.parameters]
        used = {
            name
            for each in parameters.values()
            if each.expression
            for name in each.expression.names
        }
        for name in declared.keys() - own - used:
            raise InputError(f"parameters: the model has no {name!r}. {suggest(name, own)}")
    return list(parameters.values())


def free_names(
    patterns: list[str] | None, parameters: list[Parameter], groups: Mapping[str, Sequence[str]]
) -> frozenset[str]:
    names = [each.name for each in parameters]
    chosen = matching("free", patterns, names, groups) if patterns else set(names)
    free = frozenset(each.name for each in parameters if each.prior and each.name in chosen)
    if not free:
        raise InputError("There is nothing to calibrate. Give a parameter a range or a prior.")
    return free


def matching(
    key: str, patterns: list[str], names: Sequence[str], groups: Mapping[str, Sequence[str]]
) -> set[str]:
    chosen: set[str] = set()
    for pattern in patterns:
        if pattern in groups:
            chosen.update(groups[pattern])
            continue
        # Square brackets are part of names such as beta[0].
        found = fnmatch.filter(names, pattern.replace("[", "[[]")) or [
            name for name in names if name.startswith(f"{pattern}[")
        ]
        if not found:
            raise InputError(
                f"{key}: nothing matches {pattern!r}. {suggest(pattern, [*groups, *names])}"
            )
        chosen.update(found)
    return chosen
