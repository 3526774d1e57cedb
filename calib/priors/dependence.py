"""Finds which free parameters of one stage depend on each other under the prior."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from calib.arrays import Floats, Ints
from calib.errors import InputError
from calib.priors.joint import Block, Joint
from calib.priors.ordering import OrderedBlock, Pairs, ordered_block, paths
from calib.priors.parameters import Parameter, vectors_of
from calib.priors.univariate import Prior, Truncated

_RARE = 0.02
"""An order that at least this share of draws meet by chance is cheap to enforce by refusal."""
_TRIAL_DRAWS = 2000
ROUNDING = 1e-9
"""How far from 1 the sum of shares may be."""


@dataclass(frozen=True, eq=False)
class FreeShares:
    """The free shares of a vector. `last` is what the `others` leave of the `total`."""

    others: Ints
    last: int
    total: float


def free_shares(
    parameters: Sequence[Parameter], free: set[int], values: Floats
) -> list[FreeShares]:
    """Find each vector's free shares, by their positions, and scale its `values` to a sum of 1."""
    found = []
    for vector, columns in vectors_of(parameters).items():
        if not vector.shares:
            continue
        adjustable = [each for each in columns if parameters[each].prior]
        excess = values[columns].sum() - 1
        if abs(excess) > ROUNDING:
            if excess >= values[adjustable].sum() or not values[adjustable].any():
                raise InputError(
                    f"The shares of {vector.name} must sum to 1, but those that are fixed sum to "
                    f"{excess + 1 - values[adjustable].sum():g}."
                )
            values[adjustable] *= 1 - excess / values[adjustable].sum()
        chosen = [each for each in columns if each in free]
        total = 1 - sum(values[each] for each in columns if each not in free)
        if len(chosen) == 1 or (chosen and total <= 0):
            raise InputError(
                f"{parameters[chosen[0]].name} cannot change while the other shares are held, as "
                f"they sum to 1. Free two or more of {vector.name}."
            )
        if chosen:
            found.append(FreeShares(np.array(chosen[:-1]), chosen[-1], float(total)))
    return found


def joint_blocks(
    parameters: Sequence[Parameter], free: Sequence[int], held: Mapping[int, float]
) -> list[tuple[list[int], Block]]:
    """The free members of each joint prior, and their distribution given its held members."""
    members: dict[Joint, list[int]] = {}
    for column in free:
        if joint := parameters[column].joint:
            members.setdefault(joint, []).append(column)
    blocks = []
    for joint, columns in members.items():
        known = {parameters[at].place: held[at] for at in held if parameters[at].joint is joint}
        blocks.append((columns, joint.given([parameters[at].place for at in columns], known)))
    return blocks


def ordered_blocks(
    parameters: Sequence[Parameter],
    free: Iterable[int],
    held: Mapping[int, float],
    pairs: Pairs,
    declared: Pairs,
) -> list[tuple[list[int], OrderedBlock]]:
    """The rising sequences of independent priors that are worth drawing in order.

    Those are the ones of an ordered vector (`declared`), and any that few draws would meet by
    chance. Whatever they leave of the `pairs` still holds as a constraint.
    """
    priors = {at: prior for at in free if (prior := parameters[at].prior)}
    priors = {
        at: prior
        for at, prior in priors.items()
        if not (parameters[at].joint or parameters[at].choices or parameters[at].conditional)
    }
    usable = {
        (one, other): strict
        for (one, other), strict in pairs.items()
        if one in priors and other in priors and priors[one].discrete == priors[other].discrete
    }
    found = []
    runs = list(paths(usable))
    # An element of an ordered vector may be alone between held neighbours.
    alone = {at for pair in declared for at in pair}.intersection(priors).difference(*runs)
    for path in [*runs, *([at] for at in sorted(alone))]:
        links = list(itertools.pairwise(path))
        own, strict = [priors[at] for at in path], [usable[link] for link in links]
        if links and declared.keys().isdisjoint(links) and _share_in_order(own, strict) >= _RARE:
            continue
        cut = [_between_held(priors[at], at, pairs, held) for at in path]
        possible = all(each.mass > 0 for each in cut if isinstance(each, Truncated))
        if possible and (block := ordered_block(cut, strict)):
            found.append((path, block))
    return found


def _share_in_order(priors: Sequence[Prior], strict: Sequence[bool]) -> float:
    rng = np.random.default_rng(0)
    steps = np.diff([each.quantile(rng.random(_TRIAL_DRAWS)) for each in priors], axis=0)
    return float(((steps > 0) | ((steps == 0) & ~np.array(strict)[:, None])).all(axis=0).mean())


def held_limits(
    column: int, whole: bool, pairs: Pairs, held: Mapping[int, float]
) -> tuple[float, float]:
    """The limits that a parameter's held neighbours set on it. It is an integer if `whole`."""
    low, high = -math.inf, math.inf
    for (one, other), strict in pairs.items():
        if other == column and one in held:
            low = max(low, np.nextafter(held[one], math.inf) if strict else held[one])
        elif one == column and other in held:
            high = min(high, np.nextafter(held[other], -math.inf) if strict else held[other])
    return (float(np.ceil(low)), float(np.floor(high))) if whole else (low, high)


def _between_held(prior: Prior, column: int, pairs: Pairs, held: Mapping[int, float]) -> Prior:
    low, high = held_limits(column, prior.discrete, pairs, held)
    if low <= prior.low and prior.high <= high:
        return prior
    return Truncated(prior, max(low, prior.low), min(high, prior.high))
