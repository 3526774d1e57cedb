"""Resolves the vectors that expressions name whole, once every parameter has been declared.

In `norm(state_mean, sd)` or `exp(log_r)`, a vector stands for its element with the same label as
the one that is being declared, or with the label of that one's `group`. A single parameter that
names a vector becomes a vector like it.
"""

import graphlib
from collections.abc import Mapping, Sequence
from dataclasses import replace

from calib import limits
from calib.errors import InputError, listed, suggest
from calib.priors.expressions import Expression
from calib.priors.parameters import Parameter, Vector


def paired(parameters: Sequence[Parameter]) -> list[Parameter]:
    """The parameters, with expressions that name only single parameters and elements."""
    vectors = {each.vector.name: each.vector for each in parameters if each.vector}
    if not vectors:
        return list(parameters)
    parameters = _expanded(parameters, vectors)
    counterparts: dict[tuple[str, str], dict[str, str]] = {}
    resolved = []
    for each in parameters:
        names = {}
        for name in sorted(_named(each) & vectors.keys()):
            assert each.vector
            if (pair := (each.vector.name, name)) not in counterparts:
                counterparts[pair] = _counterparts(each.vector, vectors[name])
            if each.name not in counterparts[pair]:
                raise _mismatch(each.vector, vectors[name])
            names[name] = counterparts[pair][each.name]
        resolved.append(_renamed(each, names) if names else each)
    return resolved


def paired_constraints(
    texts: Sequence[str], parameters: Sequence[Parameter]
) -> tuple[Expression, ...]:
    """Read constraints. One that names whole vectors holds for each of their elements."""
    vectors = {each.vector.name: each.vector for each in parameters if each.vector}
    constraints = []
    for constraint in map(Expression, texts):
        if not (named := [vectors[name] for name in constraint.ordered_names if name in vectors]):
            constraints.append(constraint)
            continue
        finest = max(named, key=lambda each: len(each.labels))
        pairs = {each.name: _counterparts(finest, each) for each in named}
        if short := [name for name, own in pairs.items() if len(own) < len(finest.labels)]:
            raise InputError(
                f"constraints: in {constraint.text!r}, vectors pair by their labels, but "
                f"{finest.name} and {short[0]} have different ones. Name their elements."
            )
        constraints += [
            constraint.renamed({name: own[element] for name, own in pairs.items()})
            for element in finest.names
        ]
    return tuple(constraints)


def _named(parameter: Parameter) -> set[str]:
    return {name for each in parameter.inputs for name in each.names}


def _renamed(parameter: Parameter, names: Mapping[str, str]) -> Parameter:
    if parameter.expression:
        return replace(parameter, expression=parameter.expression.renamed(names))
    assert parameter.conditional
    prior = parameter.conditional.rewritten(lambda each: each.renamed(names))
    return replace(parameter, conditional=prior)


def _expanded(parameters: Sequence[Parameter], vectors: dict[str, Vector]) -> list[Parameter]:
    """Make a vector of each single parameter that names one, and add it to the `vectors`."""
    single = {each.name: each for each in parameters if not each.vector}
    needs = {name: _named(each) for name, each in single.items() if each.inputs}
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        circle = " -> ".join(error.args[1])
        raise InputError(f"These parameters name each other in a cycle: {circle}.") from None
    new: dict[str, Vector] = {}
    for name in filter(needs.__contains__, order):
        named = [vectors[each] for each in sorted(needs[name] & vectors.keys())]
        if named and "[" not in name:
            finest = max(named, key=lambda each: len(each.labels))
            own = Vector(name, finest.labels, finest.indexed, groups=finest.groups)
            new[name] = vectors[name] = own
    count = len(parameters) + sum(len(each.labels) - 1 for each in new.values())
    limits.check("parameters", count, limits.PARAMETERS, "parameters in all", "Give fewer.")
    expanded = []
    for each in parameters:
        stem = each.name.partition("[")[0]
        if vector := new.get(each.name):
            # An element may have been declared by itself, before the vector's labels were known.
            expanded += [
                replace(single.get(name, each), name=name, vector=vector) for name in vector.names
            ]
        elif stem in new and each.name not in new[stem].names:
            raise InputError(
                f"parameters: there is no {each.name!r}. {suggest(each.name, new[stem].names)}"
            )
        elif stem not in new:
            if not each.vector and (whole := sorted(_named(each) & vectors.keys())):
                raise InputError(
                    f"parameters.{each.name} is one number, but names the whole vector "
                    f"{whole[0]!r}. Name its elements: {listed(vectors[whole[0]].names)}."
                )
            expanded.append(each)
    return expanded


def _counterparts(vector: Vector, other: Vector) -> dict[str, str]:
    """The element of the `other` vector that goes with each of this one, where there is any."""
    theirs = dict(zip(map(str, other.labels), other.names, strict=True))
    labels, groups = list(map(str, vector.labels)), list(map(str, vector.groups))
    by_group = bool(groups) and theirs.keys() >= set(groups)
    if theirs.keys() == set(labels):
        if by_group and groups != labels and other.name != vector.name:
            raise InputError(
                f"parameters.{vector.name}: {other.name} could pair with it by label or by group. "
                "Give the groups labels of their own."
            )
    elif by_group:
        labels = groups
    # The sizes of a walk's steps need none for its first element.
    elif theirs.keys() != {
        label for name, label in zip(vector.names, labels, strict=True) if name in vector.previous
    }:
        return {}
    pairs = zip(vector.names, labels, strict=True)
    return {name: theirs[label] for name, label in pairs if label in theirs}


def _mismatch(vector: Vector, other: Vector) -> InputError:
    own, theirs = list(map(str, vector.labels)), list(map(str, other.labels))
    if vector.groups and len(theirs) < len(own):
        missing = dict.fromkeys(each for each in map(str, vector.groups) if each not in theirs)
        fault = f"{other.name} has no element for the group {listed(missing)}"
    elif missing_labels := [each for each in own if each not in set(theirs)]:
        fault = f"{other.name} has no element {listed(missing_labels)}"
    else:
        fault = f"only {other.name} has {listed([each for each in theirs if each not in set(own)])}"
    return InputError(
        f"parameters.{vector.name}: vectors pair by their labels, but {fault}. Give both the same "
        f"index, name one element such as {other.names[0]}, or give {vector.name} a `group` that "
        f"holds a label of {other.name} for each element."
    )
