"""What is refused, or warned of, among priors that name other parameters.

An argument that can leave its domain is refused if the bounds of a parent show that. Otherwise the
points at which it does are not allowed, just as if they broke a constraint.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from calib.errors import InputError, listed
from calib.priors.conditional import near_ends
from calib.priors.parameters import Parameter, vectors_of
from calib.priors.space import Space

_TRIAL_DRAWS = 2000
_MOST_TRIAL_VALUES = 4_000_000


def titles(parameters: Iterable[Parameter]) -> str:
    """List parameters for a message, with each vector's elements under its own name."""
    return listed(
        dict.fromkeys(each.vector.name if each.vector else each.name for each in parameters)
    )


def require_valid_arguments(space: Space) -> None:
    """Refuse a parent whose own prior reaches beyond what its child's scale or shape may be.

    A parent that a constraint names is left to that constraint.
    """
    if not (hierarchy := space.hierarchy):
        return
    constrained = {name.replace("'", "") for each in space.constraints for name in each.names}
    start, checked = space.complete(space.start[None]), set()
    for column, prior in hierarchy.priors.items():
        for key in ("scale", *prior.shapes):
            if (at := hierarchy.free_column(prior.arguments[key])) is None:
                continue
            parent = space.parameters[at]
            # With several shapes, the domain of one may depend on the others.
            is_separate = (
                key == "scale" or len(prior.shapes) == 1 or prior.family in ("beta", "binom")
            )
            if parent.name in constrained or (at, key, prior.family) in checked or not is_separate:
                continue
            checked.add((at, key, prior.family))
            assert parent.prior
            values = np.repeat(start, 4, axis=0)
            values[:, at] = near_ends(parent.prior.low, parent.prior.high)
            ends = (
                values[:, at] > 0 if key == "scale" else space.given(prior, values).has_valid_shapes
            )
            if not np.broadcast_to(ends, 4).reshape(2, 2).any(axis=1).all():
                role = "standard deviation" if (key, prior.family) == ("scale", "norm") else key
                role = f"shape {key}" if key in prior.shapes else role
                child = space.all_names[column]
                raise InputError(
                    f"parameters.{child}: {parent.name} is the {role} in "
                    f"its prior, {prior.text}, but runs from {parent.prior.low:g} to "
                    f"{parent.prior.high:g}, where some values are invalid. Give {parent.name} a "
                    "prior or bounds that suit, such as low: 0, or check the arguments' order."
                )


def require_no_held_children(space: Space) -> None:
    """Refuse to draw a parent while its child is held, since the held value is evidence on it."""
    if space.hierarchy and (held := space.hierarchy.held_children):
        children = listed([space.all_names[column] for column in held], 3)
        parents = listed([space.all_names[at] for at in sorted(set().union(*held.values()))], 3)
        raise InputError(
            f"free: the prior of {children} names {parents}, but only the latter would be "
            "calibrated, without the evidence of the values that are held. Free both, or hold "
            f"{parents} too."
        )


def invalid_draw_warnings(space: Space) -> list[str]:
    """Warn if some draws of the parents give a prior invalid arguments."""
    if not (space.hierarchy and space.constrained[space.conditional].any()):
        return []
    count = min(_TRIAL_DRAWS, max(_MOST_TRIAL_VALUES // len(space.parameters), 10))
    values = space.complete(space.from_unit(np.random.default_rng(1).random((count, len(space)))))
    meets = np.ones(count, dtype=bool)
    for constraint in space.constraints:
        meets &= space.compute(constraint, np.nan_to_num(values)).astype(bool)
    invalid = ~space.hierarchy.allowed_by_place(values[meets])
    if not invalid.any():
        return []
    children = titles(space.free[place] for place in np.flatnonzero(invalid.any(axis=0)))
    return [
        f"The prior of {children} has invalid arguments, such as a scale below 0, in "
        f"{100 * invalid.any(axis=1).mean():.2g}% of the prior's draws. Those sets are ruled out, "
        "which changes the priors of the parameters that it names."
    ]


def require_unbroken_walks(parameters: Sequence[Parameter]) -> None:
    """Refuse a fixed value within a walk, which the elements before it would not lead up to."""
    by_name = {each.name: each for each in parameters}
    for vector in vectors_of(parameters):
        if not any(_is_step(by_name[name]) for name in vector.names):
            continue
        for name, previous in vector.previous.items():
            if not (by_name[name].prior or by_name[name].expression) and by_name[previous].prior:
                raise InputError(
                    f"parameters.{name}: only the first elements of a walk can be fixed. For a "
                    f"reference within it, derive another vector as {vector.name} - {name}."
                )


def doubtful_declarations(parameters: Sequence[Parameter]) -> Iterator[str]:
    """Point out what is valid, but may not mean what it seems to."""
    for vector, columns in vectors_of(parameters).items():
        elements = [parameters[column] for column in columns]
        first, steps = elements[0], list(filter(_is_step, elements))
        bounded = first.prior and np.isfinite([first.prior.low, first.prior.high]).any()
        if bounded and any(each.conditional and not each.conditional.truncated for each in steps):
            yield (
                f"parameters.{vector.name}: the prior of its first element has a bound, which the "
                "steps of its walk can cross. To keep them within it, give low or high."
            )
        fixed = [each.name for each in elements if not (each.prior or each.expression)]
        if fixed and not steps and any(each.conditional for each in elements):
            yield (
                f"{listed(fixed)}: a fixed value takes the place of the prior, and so is no "
                f"evidence on the parameters that the rest of {vector.name} is pooled by."
            )


def _is_step(parameter: Parameter) -> bool:
    return bool(parameter.conditional and parameter.conditional.is_step)
