"""Normal scores: coordinates in which the prior is the standard normal distribution.

A score is the standard normal quantile of a value's cumulative prior probability, taken in turn
where parameters depend on each other (Rosenblatt 1952, Annals of Mathematical Statistics). Samplers
work in scores, so that scales and bounds need no care. An integer or a choice owns an interval of
scores, which is its *cell*.
"""

import math
from collections.abc import Callable

import numpy as np

from calib.arrays import Bools, Floats
from calib.priors.space import Space
from calib.priors.univariate import Distribution

_EDGE = 2.0**-53
"""Probabilities are kept this far from 0 and 1, so that scores are finite."""
_TAIL = 5.0
"""Beyond this score a probability near 1 loses digits, so the tail's own is used."""
_REACH = 7.9
"""The largest score whose probability a float can tell from 1."""
_FAR_REACH = 37.0
"""The largest score whose tail has a probability that a float can tell from 0."""
_BISECTIONS = 20


def to_points(space: Space, scores: Floats) -> Floats:
    """The parameter values at these scores. An independent prior is followed far into its tails."""
    from scipy.special import ndtr

    points = space.roots_from_unit(ndtr(scores))
    if np.abs(scores).max(initial=0) <= _TAIL:
        return space.with_children(points, scores)
    for column, side, inverse in _open_tails(space):
        depth = side * scores[:, column]
        if (far := depth > _TAIL).any():
            with np.errstate(all="ignore"):
                points[far, column] = inverse(ndtr(-np.minimum(depth[far], _FAR_REACH)))
    return space.with_children(points, scores)


def to_scores(space: Space, points: Floats) -> Floats:
    """The inverse of `to_points`. An integer or a choice gets the middle of its cell."""
    from scipy.special import ndtr, ndtri

    scores = unit_to_scores(space.roots_to_unit(points))
    if not space.conditional.any():
        return scores
    # A child's score is only as good as its parents', so their tails keep their digits too.
    for column, side, _ in _open_tails(space) if np.abs(scores).max(initial=0) > _TAIL else ():
        prior, far = space.priors[column], side * scores[:, column] > _TAIL
        if isinstance(prior, Distribution) and far.any():
            tail = (prior.survival if side > 0 else prior.cumulative)(points[far, column])
            scores[far, column] = -side * ndtri(np.maximum(tail, ndtr(-_FAR_REACH)))
    children = np.clip(space.child_scores(points), *_child_limits(space))
    return np.where(space.conditional, children, scores)


def log_prior_for_ranking(space: Space, points: Floats) -> Floats:
    """The prior's log density, by which to pick the most probable of some allowed points.

    A hierarchy's own density is highest in its funnel's neck, however poor the fit is there. So
    that of its scores is used.
    """
    if not space.conditional.any():
        return space.log_prior(points)
    return np.asarray(-0.5 * np.square(to_scores(space, points)).sum(axis=1))


def unit_to_scores(unit: Floats) -> Floats:
    """The scores at these cumulative probabilities."""
    from scipy.special import ndtri

    return np.asarray(ndtri(np.clip(unit, _EDGE, 1 - _EDGE)))


def cell_middles(space: Space, scores: Floats) -> Floats:
    """The scores, with that of each independent integer or choice at the middle of its cell."""
    from scipy.special import ndtr

    middles = scores.copy()
    for column in np.flatnonzero(space.discrete & ~space.dependent):
        prior = space.priors[column]
        values = prior.quantile(np.clip(ndtr(scores[:, column]), _EDGE, 1 - _EDGE))
        unit = (prior.cumulative(values) + prior.cumulative(values - 1)) / 2
        middles[:, column] = unit_to_scores(unit)
    return middles


def spread_in_cells(space: Space, points: Floats, places: Floats) -> Floats:
    """As `space.to_unit`, with each integer or choice at these places, 0 to 1, within its cell.

    `places` has the shape of `points`, or further axes before those.
    """
    unit = space.to_unit(points)
    return np.asarray(unit + (2 * places - 1) * _half_widths(space, points, unit))


def out_of_reach(space: Space, scores: Floats) -> Bools:
    """Which scores are so far into a tail that `to_points` can go no farther."""
    reach = {side: np.where(_normal_children(space), np.inf, _REACH) for side in (-1, 1)}
    for column, side, _ in _open_tails(space):
        reach[side][column] = _FAR_REACH - 1
    return np.asarray((scores > reach[1]) | (-scores > reach[-1]))


def _normal_children(space: Space) -> Bools:
    """Which columns are normal or lognormal given their parents, and so have tails without end."""
    normal = [bool(each.conditional and each.conditional.family == "norm") for each in space.free]
    return np.asarray(space.conditional & ~space.discrete & normal)


def _child_limits(space: Space) -> tuple[Floats, Floats]:
    """The least and the greatest score that `to_points` can tell from its neighbours."""
    limit = np.where(_normal_children(space), np.inf, -unit_to_scores(np.zeros(1)))
    return -limit, limit


def _half_widths(space: Space, points: Floats, unit: Floats) -> Floats:
    """Half the probability of each value's cell, or 0 for a real."""
    halves = np.zeros(unit.shape)
    for column in np.flatnonzero(space.discrete):
        if not space.dependent[column]:
            halves[:, column] = space.priors[column].cumulative(points[:, column]) - unit[:, column]
            continue
        # The cell depends on the other values, so its end is found by bisection.
        step, trial = 1 - unit[:, column], unit.copy()
        for _ in range(_BISECTIONS):
            step = step / 2
            trial[:, column] = unit[:, column] + halves[:, column] + step
            inside = space.from_unit(trial)[:, column] == points[:, column]
            halves[:, column] += np.where(inside, step, 0)
    return halves


def _open_tails(space: Space) -> list[tuple[int, int, Callable[[Floats], Floats]]]:
    """Each tail's column, its side (-1 or 1), and the value beyond which a probability lies."""
    tails: list[tuple[int, int, Callable[[Floats], Floats]]] = []
    for column, prior in enumerate(space.priors):
        if isinstance(prior, Distribution) and not (space.dependent[column] or prior.discrete):
            source = prior.source
            tails.append((column, -1, prior.quantile))
            if math.isinf(prior.high):
                tails.append((column, 1, source.isf if hasattr(source, "isf") else source.iccdf))
    return tails
