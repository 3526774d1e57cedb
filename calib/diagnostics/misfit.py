"""Finds the targets that a fit is far from.

Far means beyond every honest explanation: the target's stated error, the model's own noise, the
scatter of the data about their own trend, and the chance in a small count. These rules are calib's
own. The `verdicts` benchmark measures their false alarms, and the far fits that they miss.
"""

import re
from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.problem.problem import Problem
from calib.targets.distances import Distance
from calib.targets.keyed.series import series_of
from calib.targets.targets import Targets

_DEVIATIONS = 4.0
"""Chance puts one target this many standard deviations out in one study of 16,000."""
_DEVIATIONS_TOGETHER = 2.5
"""The limit on the root mean square of many targets' errors. It allows for stated errors that are
only half of the true ones.
"""
_DEVIATIONS_IN_LEVEL = 3.0
"""The limit on a series' mean residual. It is stricter, since a fit can usually match a level."""
_SHARE = 0.5
"""The residual allowed, as a share of the larger of target and fit. Few data are off by a factor of
two.
"""
_SHARE_IF_SYSTEMATIC = 0.25
"""The share allowed where scatter is measured and ruled out, or nothing competes with the target.
"""
_SIZE_IN_RANGE = 0.4
"""A value near 0 of an output with both signs has no size, so it takes this share of the range."""
_SHORTEST_SERIES = 5
"""Fewer values say too little about their own scatter."""
_FEWEST_PEERS = 3
_LIKE_IN_SIZE = 10.0
"""Lone targets are each other's peers if their sizes are within this factor."""
_ROUNDING = 1e-9
_MOST_PROBED = 30
"""A user's distance is tried on at most this many groups of targets, the worst first."""
_NUMBERED = re.compile(r"[\W_]*\d[\d\W_]*$")
"""The number that ends a name such as week12. Names that differ only in it form a series."""


@dataclass(frozen=True, eq=False)
class FittedOutputs:
    """What a search showed of each target's output."""

    simulated: Floats
    distance: float
    nearest: Floats
    """The value closest to the target that the fit can be said to give."""
    noise: Floats
    """The standard deviation from one seed to another."""
    least: Floats
    """The least value in the whole search."""
    most: Floats
    """The greatest value in the whole search."""
    values: Floats
    """Every parameter of the best set, as one row. A likelihood's scales may be among them."""

    @classmethod
    def of(cls, simulated: Floats, distance: float, values: Floats) -> "FittedOutputs":
        """Take one simulation at face value, with no noise or range to excuse a residual."""
        noise = np.zeros(len(simulated))
        return cls(
            simulated,
            distance,
            nearest=simulated,
            noise=noise,
            least=simulated,
            most=simulated,
            values=values,
        )


def far_targets(problem: Problem, evidence: FittedOutputs) -> Floats:
    """Return each far target's residual over the largest that would pass, and 0 for the others."""
    targets = problem.targets
    fitted = (targets.weights > 0) & np.isfinite(evidence.nearest)
    errors = np.hypot(errors_of(problem, evidence.nearest, evidence.values), evidence.noise)
    stated = fitted & ~np.isnan(errors)
    residuals = np.where(fitted, np.abs(evidence.nearest - targets.values), 0)
    groups = [each[fitted[each]] for each in target_groups(targets) if fitted[each].any()]
    allowed = np.full(len(targets), np.inf)
    if stated.any():
        allowed[stated] = _allowed_by_errors(errors, residuals, stated, groups)[stated]
    plain = [each[~stated[each]] for each in groups if not stated[each].all()]
    free = int(fitted.sum()) <= len(problem.space)
    for group in plain:
        allowed[group] = _allowed_by_size(
            targets.values[group], evidence, group, residuals[group], free
        )
    if short := [each for each in plain if len(each) < _SHORTEST_SERIES]:
        places = np.concatenate(short)
        allowed[places] = _allowed_by_peers(
            targets.values[places], evidence.nearest[places], allowed[places]
        )
    allowed = np.maximum(allowed, _ROUNDING * np.abs(targets.values) + _ROUNDING**2)
    excess = np.where(residuals > allowed, residuals / allowed, 0)
    if problem.likelihood.function and excess.any():
        excess[~_improbable(problem.distance, evidence, excess, groups)] = 0
    elif problem.distance.function and excess.any():
        excess[~_minded_by_distance(problem.distance, evidence, allowed, excess, groups)] = 0
    return excess


def errors_of(problem: Problem, simulated: Floats, values: Floats) -> Floats:
    """Return each target's standard error on the side of `simulated`, or NaN if none is known."""
    targets, likelihood = problem.targets, problem.likelihood
    errors = likelihood.errors_towards(simulated, values)
    if likelihood.stated:
        return errors
    # A lopsided interval allows more on its long side.
    side = np.where(simulated > targets.values, targets.high, targets.low)
    return np.asarray(np.fmax(errors, np.abs(side - targets.values) / 1.959964))


@lru_cache(maxsize=4)
def target_groups(targets: Targets) -> list[Ints]:
    """Group the targets' positions by series, in order of time or age. Others stand alone.

    >>> names = "y[2,old] y[2,young] y[1,old] y[1,young] peak week1 week2".split()
    >>> sorted(each.tolist() for each in target_groups(Targets.of(names, 1.0)))
    [[2, 0], [3, 1], [4], [5, 6]]
    """
    places = {name: place for place, name in enumerate(targets.names)}
    groups: dict[object, list[int]] = defaultdict(list)
    for series in series_of(row for row in targets.every_row if row.name in places):
        members = [places[row.name] for row in series.rows]
        if not series.columns:
            groups[_NUMBERED.sub("#", series.name)] += members
        elif line := series.line:
            for labels, rows in series.groups(line.column).items():
                groups[series, labels] = [
                    members[row] for row in sorted(rows, key=line.places.__getitem__)
                ]
        else:
            groups[series] = members
    return [np.array(each) for each in groups.values()]


def _allowed_by_errors(
    errors: Floats, residuals: Floats, stated: Bools, groups: list[Ints]
) -> Floats:
    """Return the largest residuals that stated errors allow, one by one or together."""
    deviations = np.full(len(errors), _deviations(int(stated.sum())))
    scores = np.minimum(residuals / errors, deviations)
    for group in (np.flatnonzero(stated), *(each[stated[each]] for each in groups)):
        count = len(group)
        if count > 1 and _rms(scores[group]) > _DEVIATIONS_TOGETHER + 1.5 / np.sqrt(count):
            deviations[group] = _DEVIATIONS_TOGETHER
    return np.asarray(deviations * errors)


def _allowed_by_size(
    values: Floats, evidence: FittedOutputs, group: Ints, residuals: Floats, free: bool
) -> Floats:
    """Return the largest residuals allowed in a series, or lone target, that has no stated error.

    A series is judged as a whole. `free` says that there is a parameter for every target.
    """
    simulated, least, most = evidence.simulated[group], evidence.least[group], evidence.most[group]
    long = len(group) >= _SHORTEST_SERIES
    size = max(_rms(values), _rms(evidence.nearest[group]))
    if not values.any() or (not long and least.min() < 0 < most.max()):
        size = max(size, _SIZE_IN_RANGE * _rms(most - least))
    out_of_reach = bool(((values < least) | (values > most)).all())
    share = _SHARE_IF_SYSTEMATIC if long or (free and out_of_reach) else _SHARE
    limit, chance = share * size, 0.0
    if (typical := _rms(residuals)) > limit:
        chance = _rms(evidence.noise[group])
        if not free and min(values.min(), least.min()) >= 0 and not (values % 1).any():
            # Poisson's variance, and some more, as a count cannot follow a mean near 0.
            chance = max(chance, float(np.sqrt(simulated.mean() + 0.5)))
        if long:
            scatter, bias = _scatter(values, simulated), abs(np.mean(values - simulated))
            # However wide the scatter, it cancels in the series' level.
            if bias < max(limit, _DEVIATIONS_IN_LEVEL * scatter / np.sqrt(len(group))):
                chance = max(chance, scatter)
        # A few large residuals are as few pieces of evidence, however long the series.
        count = np.square(residuals / typical).sum() ** 2 / ((residuals / typical) ** 4).sum()
        limit = max(limit, chance * (1 + (_DEVIATIONS - 1) / np.sqrt(count)))
    if typical <= limit:
        return np.maximum(limit, residuals)
    if len(group) == 1:
        return np.array([limit])
    # The series is far. Name the targets in it that are far for their own size.
    sizes = np.maximum(np.abs(values), np.abs(evidence.nearest[group]))
    return np.asarray(np.clip(share * sizes, min(limit, max(2 * chance, share * limit)), limit))


def _scatter(values: Floats, simulated: Floats) -> float:
    """Estimate the data's standard deviation about the best of three guesses at their trend."""
    multiple = np.linalg.lstsq(simulated[:, None], values)[0] * simulated
    # A second difference has six times the variance of one value.
    rough = min(_rms(np.diff(each, 2)) for each in (values, values - simulated)) / np.sqrt(6)
    return float(min(rough, _rms(values - multiple) * np.sqrt(len(values) / (len(values) - 1))))


def _allowed_by_peers(values: Floats, simulated: Floats, allowed: Floats) -> Floats:
    """Let lone targets scatter as much as those that pass do, by ratio or by difference."""
    residuals, sizes = np.abs(simulated - values), np.maximum(np.abs(values), np.abs(simulated))
    passed, deviations, allowed = residuals <= allowed, _deviations(len(values)), allowed.copy()
    alike = np.sign(values) * np.sign(simulated) > 0
    ratios = np.abs(np.log(np.divide(values, simulated, where=alike, out=np.ones(len(values)))))
    for place in np.flatnonzero(~passed):
        peers = passed & (sizes < _LIKE_IN_SIZE * sizes[place])
        peers &= sizes > sizes[place] / _LIKE_IN_SIZE
        if np.count_nonzero(peers) >= _FEWEST_PEERS:
            allowed[place] = max(allowed[place], deviations * _rms(residuals[peers]))
    if np.count_nonzero(peers := passed & alike) >= _FEWEST_PEERS:
        usual = alike & (ratios <= deviations * _rms(ratios[peers]))
        allowed[usual] = np.maximum(allowed, residuals)[usual]
    return allowed


def _minded_by_distance(
    distance: Distance, evidence: FittedOutputs, allowed: Floats, excess: Floats, groups: list[Ints]
) -> Bools:
    """Find the targets whose residuals a user's distance minds, as it may compare only shapes.

    It must rate them, and the fit as a whole, worse than any residuals that would just pass.
    """
    observed, seen = distance.targets.values, np.zeros(len(excess), dtype=bool)
    for group in _worst_groups(groups, excess):
        residuals = (evidence.nearest - observed)[group]
        moves = [residuals, *_passable_residuals(residuals, allowed[group], observed[group])]
        probes = np.tile(observed, (len(moves), 1))
        probes[:, group] += moves
        with np.errstate(all="ignore"):
            scores = distance.by_function(probes)[0]
        if (known := np.isfinite(scores[1:])).any():
            passable = scores[1:][known].max()
            limit = passable + _ROUNDING * abs(passable)
            seen[group] = np.fmin(scores[0], evidence.distance) > limit
    return seen


def _passable_residuals(residuals: Floats, allowed: Floats, observed: Floats) -> list[Floats]:
    """Make residuals of a group that would just pass, in each form that a distance may mind.

    They are the fit's own, cut down to size; a zigzag, which changes a series' shape and not its
    level; and a shift, which changes its level and not its shape.
    """
    size = np.minimum(allowed, np.abs(residuals).max())
    own = np.clip(residuals, -size, size)
    if len(residuals) == 1:
        return [own]
    # Towards 0 the zigzag stops half way, where logarithms and ratios still work.
    halfway = np.where(observed > 0, -observed / 2, -np.inf)
    zigzag = np.maximum(size * (-1.0) ** np.arange(len(residuals)), halfway)
    return [own, zigzag, size * (np.sign(residuals.sum()) or 1)]


def _worst_groups(groups: list[Ints], excess: Floats) -> list[Ints]:
    """List the groups that hold a far target, the farthest first."""
    far = [each for each in groups if excess[each].any()]
    return sorted(far, key=lambda each: -excess[each].max())[:_MOST_PROBED]


def _improbable(
    distance: Distance, evidence: FittedOutputs, excess: Floats, groups: list[Ints]
) -> Bools:
    """Find the targets whose residuals cost a user's likelihood more than chance would."""
    seen = np.zeros(len(excess), dtype=bool)
    for group in _worst_groups(groups, excess):
        probes = np.tile(evidence.nearest, (2, 1))
        probes[1, group] = distance.targets.values[group]
        with np.errstate(all="ignore"):
            missed, met = distance.by_function(probes, values=evidence.values[[0, 0]])[0].tolist()
        limit = _deviations(len(excess)) ** 2 + _DEVIATIONS_TOGETHER**2 * (len(group) - 1)
        seen[group] = missed - met > limit
    return seen


def _deviations(count: int) -> float:
    """Return the deviation that is as rare among `count` targets as `_DEVIATIONS` is for one."""
    return float(np.sqrt(_DEVIATIONS**2 + 2 * np.log(count)))


def _rms(values: Floats) -> float:
    """Return the root mean square. Scaling first keeps the squares from overflowing."""
    largest = float(np.abs(values).max())
    if not largest:
        return 0.0
    return largest * float(np.sqrt(np.square(values / largest).mean()))
