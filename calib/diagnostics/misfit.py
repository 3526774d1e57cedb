"""Which targets a fit is far from.

Far means beyond every honest explanation: the target's stated error, the model's own noise, the
scatter of the data about their own trend, and the chance in a small count.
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
"""A root mean square over many targets. Errors that are understated by half stay below it."""
_DEVIATIONS_IN_LEVEL = 3.0
"""Fewer than for one target, since a fit has had its chance to match a series' level."""
_SHARE = 0.5
"""Of the larger of target and fit: a factor of two, which few data are wrong by."""
_SHARE_IF_SYSTEMATIC = 0.25
"""Where scatter is measured and ruled out, or nothing competes with the target."""
_SIZE_IN_RANGE = 0.4
"""A value near 0 of an output with both signs has no size of its own, but this of the range."""
_SHORTEST_SERIES = 5
"""Fewer values say too little about their own scatter."""
_FEWEST_PEERS = 3
_LIKE_IN_SIZE = 10.0
_ROUNDING = 1e-9
_MOST_PROBED = 30
"""Groups of targets on which a user's distance is tried, the worst first."""
_NUMBERED = re.compile(r"[\W_]*\d[\d\W_]*$")


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a search showed of each target."""

    simulated: Floats
    distance: float
    nearest: Floats
    """The value closest to the target that the fit can be said to give."""
    noise: Floats
    """The standard deviation from one seed to another."""
    least: Floats
    most: Floats
    """The range over the whole search."""
    values: Floats
    """Every parameter of the best set, as one row. A likelihood's scales may be among them."""

    @classmethod
    def of(cls, simulated: Floats, distance: float, values: Floats) -> "Evidence":
        """From one simulation alone, which leaves the fewest excuses."""
        noise = np.zeros(len(simulated))
        return cls(simulated, distance, simulated, noise, simulated, simulated, values)


def far_targets(problem: Problem, evidence: Evidence) -> Floats:
    """For each far target, its miss over the largest that would pass. For the others, 0."""
    targets = problem.targets
    fitted = (targets.weights > 0) & np.isfinite(evidence.nearest)
    errors = np.hypot(errors_of(problem, evidence.nearest, evidence.values), evidence.noise)
    stated = fitted & ~np.isnan(errors)
    misses = np.where(fitted, np.abs(evidence.nearest - targets.values), 0)
    groups = [each[fitted[each]] for each in target_groups(targets) if fitted[each].any()]
    allowed = np.full(len(targets), np.inf)
    if stated.any():
        allowed[stated] = _by_errors(errors, misses, stated, groups)[stated]
    plain = [each[~stated[each]] for each in groups if not stated[each].all()]
    free = int(fitted.sum()) <= len(problem.space)
    for group in plain:
        allowed[group] = _by_size(targets.values[group], evidence, group, misses[group], free)
    if short := [each for each in plain if len(each) < _SHORTEST_SERIES]:
        places = np.concatenate(short)
        allowed[places] = _by_peers(
            targets.values[places], evidence.nearest[places], allowed[places]
        )
    allowed = np.maximum(allowed, _ROUNDING * np.abs(targets.values) + _ROUNDING**2)
    excess = np.where(misses > allowed, misses / allowed, 0)
    if problem.likelihood.function and excess.any():
        excess[~_improbable(problem.distance, evidence, excess, groups)] = 0
    elif problem.distance.function and excess.any():
        excess[~_seen_by(problem.distance, evidence, allowed, excess, groups)] = 0
    return excess


def errors_of(problem: Problem, simulated: Floats, values: Floats) -> Floats:
    """Each target's standard error, on the side of `simulated`; NaN where none is known."""
    targets, likelihood = problem.targets, problem.likelihood
    errors = likelihood.errors_towards(simulated, values)
    if likelihood.stated:
        return errors
    # A lopsided interval allows more on its long side.
    side = np.where(simulated > targets.values, targets.high, targets.low)
    return np.asarray(np.fmax(errors, np.abs(side - targets.values) / 1.959964))


@lru_cache(maxsize=4)
def target_groups(targets: Targets) -> list[Ints]:
    """The targets' positions: for each series and group in order of time or age, or alone.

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


def _by_errors(errors: Floats, misses: Floats, stated: Bools, groups: list[Ints]) -> Floats:
    """The largest misses that stated errors allow, one by one or together."""
    deviations = np.full(len(errors), _deviations(int(stated.sum())))
    scores = np.minimum(misses / errors, deviations)
    for group in (np.flatnonzero(stated), *(each[stated[each]] for each in groups)):
        count = len(group)
        if count > 1 and _rms(scores[group]) > _DEVIATIONS_TOGETHER + 1.5 / np.sqrt(count):
            deviations[group] = _DEVIATIONS_TOGETHER
    return np.asarray(deviations * errors)


def _by_size(values: Floats, evidence: Evidence, group: Ints, misses: Floats, free: bool) -> Floats:
    """The largest misses allowed in one series, or lone target, that has no stated error.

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
    if (miss := _rms(misses)) > limit:
        chance = _rms(evidence.noise[group])
        if not free and min(values.min(), least.min()) >= 0 and not (values % 1).any():
            # Poisson's variance, and some more, as a count cannot follow a mean near 0.
            chance = max(chance, float(np.sqrt(simulated.mean() + 0.5)))
        if long:
            scatter, bias = _scatter(values, simulated), abs(np.mean(values - simulated))
            # However wide the scatter, it cancels in the series' level.
            if bias < max(limit, _DEVIATIONS_IN_LEVEL * scatter / np.sqrt(len(group))):
                chance = max(chance, scatter)
        # A few large misses are as few pieces of evidence, however long the series.
        count = np.square(misses / miss).sum() ** 2 / ((misses / miss) ** 4).sum()
        limit = max(limit, chance * (1 + (_DEVIATIONS - 1) / np.sqrt(count)))
    if miss <= limit or len(group) == 1:
        return np.maximum(limit, misses * (miss <= limit))
    sizes = np.maximum(np.abs(values), np.abs(evidence.nearest[group]))
    return np.asarray(np.clip(share * sizes, min(limit, max(2 * chance, share * limit)), limit))


def _scatter(values: Floats, simulated: Floats) -> float:
    """The data's standard deviation about the best of three guesses at their trend."""
    multiple = np.linalg.lstsq(simulated[:, None], values)[0] * simulated
    # A second difference has six times the variance of one value.
    rough = min(_rms(np.diff(each, 2)) for each in (values, values - simulated)) / np.sqrt(6)
    return float(min(rough, _rms(values - multiple) * np.sqrt(len(values) / (len(values) - 1))))


def _by_peers(values: Floats, simulated: Floats, allowed: Floats) -> Floats:
    """Lone targets may scatter as much as those that pass do, by ratio or by difference."""
    misses, sizes = np.abs(simulated - values), np.maximum(np.abs(values), np.abs(simulated))
    passed, deviations, allowed = misses <= allowed, _deviations(len(values)), allowed.copy()
    alike = np.sign(values) * np.sign(simulated) > 0
    ratios = np.abs(np.log(np.divide(values, simulated, where=alike, out=np.ones(len(values)))))
    for place in np.flatnonzero(~passed):
        peers = passed & (sizes < _LIKE_IN_SIZE * sizes[place])
        peers &= sizes > sizes[place] / _LIKE_IN_SIZE
        if np.count_nonzero(peers) >= _FEWEST_PEERS:
            allowed[place] = max(allowed[place], deviations * _rms(misses[peers]))
    if np.count_nonzero(peers := passed & alike) >= _FEWEST_PEERS:
        usual = alike & (ratios <= deviations * _rms(ratios[peers]))
        allowed[usual] = np.maximum(allowed, misses)[usual]
    return allowed


def _seen_by(
    distance: Distance, evidence: Evidence, allowed: Floats, excess: Floats, groups: list[Ints]
) -> Bools:
    """The targets whose misses a user's distance minds: it may compare only means, or shapes.

    It must rate them, and the fit as a whole, worse than it does any miss that would just pass.
    """
    observed, seen = distance.targets.values, np.zeros(len(excess), dtype=bool)
    for group in sorted(groups, key=lambda each: -excess[each].max())[:_MOST_PROBED]:
        if not excess[group].any():
            break
        miss, room = (evidence.nearest - observed)[group], allowed[group]
        room = np.minimum(room, np.abs(miss).max())
        zigzag = room * (-1.0) ** np.arange(len(group))
        # Towards 0, a probe stops half way, where logarithms and ratios still work.
        halfway = np.where(observed[group] > 0, -observed[group] / 2, -np.inf)
        moves = [miss, np.clip(miss, -room, room), np.maximum(zigzag, halfway)]
        moves.append(room * (np.sign(miss.sum()) or 1))
        if len(group) == 1:
            del moves[2:]
        probes = np.tile(observed, (len(moves), 1))
        probes[:, group] += moves
        with np.errstate(all="ignore"):
            scores = distance.by_function(probes)[0]
        if (known := np.isfinite(scores[1:])).any():
            passable = scores[1:][known].max()
            seen[group] = np.fmin(scores[0], evidence.distance) > passable + _ROUNDING * abs(
                passable
            )
    return seen


def _improbable(
    distance: Distance, evidence: Evidence, excess: Floats, groups: list[Ints]
) -> Bools:
    """The targets whose misses cost a user's likelihood more than chance would."""
    seen = np.zeros(len(excess), dtype=bool)
    for group in sorted(groups, key=lambda each: -excess[each].max())[:_MOST_PROBED]:
        if not excess[group].any():
            break
        probes = np.tile(evidence.nearest, (2, 1))
        probes[1, group] = distance.targets.values[group]
        with np.errstate(all="ignore"):
            missed, met = distance.by_function(probes, values=evidence.values[[0, 0]])[0].tolist()
        limit = _deviations(len(excess)) ** 2 + _DEVIATIONS_TOGETHER**2 * (len(group) - 1)
        seen[group] = missed - met > limit
    return seen


def _deviations(count: int) -> float:
    """As rare among `count` targets as `_DEVIATIONS` is for one."""
    return float(np.sqrt(_DEVIATIONS**2 + 2 * np.log(count)))


def _rms(values: Floats) -> float:
    largest = float(np.abs(values).max())
    return largest and largest * float(np.sqrt(np.square(values / largest).mean()))
