"""Gives values to parameters whose priors name others, when a prediction changes those others.

A new group or step is drawn given each draw's own parents. Under a scenario, a child keeps its
quantile given its parents, as it would if the model had been written in the non-centred form.
"""

from collections.abc import Collection, Sequence

import numpy as np

from calib.arrays import Bools, Floats
from calib.errors import InputError, listed
from calib.priors.conditional import ConditionalPrior
from calib.priors.parameters import Parameter
from calib.priors.space import Space


def parents_first(parameters: Sequence[Parameter]) -> list[Parameter]:
    """The parameters that are derived or whose priors name others, each after its parents."""
    by_name = {each.name: each for each in parameters}
    return [by_name[name] for name in Space(parameters, free=()).parents_first]


def draw_children(
    space: Space, points: Floats, children: Sequence[Parameter], rng: np.random.Generator
) -> Bools:
    """Draw these children's columns of `points` in turn, and say in which rows all were valid."""
    valid = np.ones(len(points), dtype=bool)
    for each in children:
        assert each.conditional
        with np.errstate(all="ignore"):
            given = space.given(each.conditional, space.complete(points))
            drawn = given.from_scores(rng.standard_normal(len(points)))
        points[:, space.names.index(each.name)] = np.where(given.valid, drawn, 0)
        valid &= given.valid
    return valid


def followers(parameters: Sequence[Parameter], changed: Collection[str]) -> list[Parameter]:
    """The children that a change to these parameters moves, parents first.

    Setting one element of a walk leaves the others as they are, as it does in any vector.
    """
    if not any(each.conditional for each in parameters):
        return []
    space, moved, found = Space(parameters, free=()), set(changed), []
    for each in parents_first(parameters):
        named, prior = space.named_by(each), None if each.expression else each.conditional
        previous = prior.expressions["loc"].names if prior and prior.is_step else set()
        pinned = previous.intersection(changed)
        if each.name in changed or moved.isdisjoint(named - pinned):
            continue
        if pinned:
            raise InputError(
                f"it sets both {min(pinned)} and the size of the step from there to {each.name}. "
                "Set the later elements too, or change only one of the two."
            )
        moved.add(each.name)
        found += [each] if prior else []
    return found


def moved_with_parents(
    child: Parameter, before: tuple[Space, Floats], after: tuple[Space, Floats]
) -> Floats:
    """A child's values that keep its quantiles. Each pair is a space, and all values in it."""
    prior = child.conditional
    assert prior
    with np.errstate(all="ignore"):
        own = before[1][:, before[0].all_names.index(child.name)]
        was, given = before[0].given(prior, before[1]), after[0].given(prior, after[1])
        values = given.from_scores(was.to_scores(own))
        # A scenario may take the differences between groups away altogether.
        pooled = (given.scale == 0) & _has_centre(prior)
        values = np.where(pooled, np.exp(given.loc) if prior.is_log else given.loc, values)
    if not (was.allows(own) & (given.valid | pooled) & np.isfinite(values)).all():
        raise InputError(
            f"{child.name} cannot follow {listed(sorted(prior.names))}, since its prior, "
            f"{prior.text}, is not valid in every draw. Set {child.name} too, or change less."
        )
    return values


def _has_centre(prior: ConditionalPrior) -> bool:
    """Whether a scale of 0 leaves one valid value, which is the location."""
    return not (prior.truncated or prior.discrete)
