"""Matches one series of targets with one output, by their keys."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from calib.arrays import Floats, Ints
from calib.errors import listed
from calib.targets.keyed.labels import (
    coded,
    days,
    heading,
    is_remark,
    is_replicate,
    is_time,
    marks_repeats,
    on_a_line,
    time_tolerance,
)
from calib.targets.keyed.lookup import FoundOutput
from calib.targets.keyed.periods import periods_of
from calib.targets.keyed.series import TargetSeries

_ANY_TIME = ("t", "time", "times")
_MOST_PAIRINGS = 120
"""The most ways to try of pairing the key columns whose names differ."""


class Unjoinable(Exception):
    """The output cannot be matched with its targets, whatever its length."""


@dataclass
class Match:
    """Which elements of an output serve which targets."""

    single: dict[str, int] = field(default_factory=dict)
    """For each target that one element serves, that element."""
    blends: dict[str, tuple[Ints, Floats]] = field(default_factory=dict)
    """For each target that is a weighted sum, the elements and their weights."""
    moved: list[tuple[Ints, Floats, list[int]]] = field(default_factory=list)
    """For each group of a series with a timing: its elements, their times, and its rows."""
    paired: list[int] = field(default_factory=list)
    """The output's key columns that were joined, in the targets' order."""
    notices: list[str] = field(default_factory=list)
    hint: str = ""
    """What to say if a target was not served."""


def by_key(series: TargetSeries, found: FoundOutput) -> Match:
    """Match a series with its output, row by row, or by aligning them in time."""
    match = Match()
    pairs = _pair_columns(series, found, match.notices)
    match.paired = list(pairs.values())
    line = series.line if series.align != "exact" else None
    if line and line.column not in pairs:
        raise Unjoinable(_lacks_key(series, found, line.column))
    codes = {
        ours: coded(found.columns[theirs][1], series.labels(ours)) for ours, theirs in pairs.items()
    }
    given = _rows_by_key(series, found, match.paired, [each[0] for each in codes.values()])
    sought = list(zip(*(each[1].tolist() for each in codes.values()), strict=True))
    match.hint = "It has " + "; ".join(_span(*found.columns[each]) for each in match.paired) + "."
    if line is None:
        for row, key in zip(series.rows, sought, strict=True):
            if key in given:
                match.single[row.name] = int(found.elements[given[key]])
        if series.line:
            match.hint += " If its times fall between the targets', set `align`."
        return match
    along = list(pairs).index(line.column)
    groups: dict[tuple[int, ...], list[int]] = {}
    for key, place in given.items():
        groups.setdefault(key[:along] + key[along + 1 :], []).append(place)
    members = [groups.get(key[:along] + key[along + 1 :], []) for key in sought]
    _blend(series, found, found.columns[pairs[line.column]][1], members, match)
    return match


def repeat_notices(output: str, lacking: Sequence[str]) -> list[str]:
    """Warn of each key that an output lacks, and that may stand for more than a repeat."""
    return [
        f"The output {output} has no key {name!r}, so targets that differ only in that are taken "
        "for repeated observations of one value. Name the column `replicate` to confirm it."
        for name in lacking
        if not (is_replicate(name) or is_remark(name))
    ]


def _pair_columns(series: TargetSeries, found: FoundOutput, notices: list[str]) -> dict[int, int]:
    """The output's column for each of the targets' columns that has one."""
    theirs = [heading(name) for name, _ in found.columns]
    pairs = {
        place: theirs.index(heading(name))
        for place, name in enumerate(series.columns)
        if name and heading(name) in theirs
    }
    ours = [place for place in range(len(series.columns)) if place not in pairs]
    spare = [place for place in range(len(theirs)) if place not in pairs.values()]
    met = {
        (mine, other): _share_met(series, found, mine, other) for mine in ours for other in spare
    }
    choices = itertools.permutations([*spare, *[-1] * (len(ours) - len(spare))], len(ours))
    best = max(
        itertools.islice(choices, _MOST_PAIRINGS),
        # Days 1 to 3 and replicates 1 to 3 fit a nameless index alike, and the days must have it.
        key=lambda choice: (
            sum(met.get(pair, 0.0) for pair in zip(ours, choice, strict=True)),
            -sum(
                is_replicate(series.columns[mine]) and other >= 0
                for mine, other in zip(ours, choice, strict=True)
            ),
        ),
    )
    for mine, other in zip(ours, best, strict=True):
        name = series.columns[mine]
        if met.get((mine, other)):
            pairs[mine] = other
            if name and theirs[other] and days(series.labels(mine)[:1]) is None:
                notices.append(
                    f"The output {series.name} has no key {name!r}, so its "
                    f"{found.columns[other][0]!r} is taken for that. If they differ in their unit "
                    "or their start, the fit is wrong. Give both the same name to confirm it."
                )
        elif is_replicate(name):
            continue
        elif name and len(set(series.labels(mine))) == 1 and (pairs or len(ours) > 1):
            notices.append(
                f"The output {series.name} has no key {name!r}, so it is taken to be for "
                f"{series.labels(mine)[0]!r}, as all its targets are."
            )
        elif marks_repeats(name):
            notices += repeat_notices(series.name, [name])
        else:
            raise Unjoinable(_lacks_key(series, found, mine))
    if not pairs:
        raise Unjoinable(_lacks_key(series, found, 0))
    return dict(sorted(pairs.items()))


def _share_met(series: TargetSeries, found: FoundOutput, mine: int, other: int) -> float:
    """How well two columns of different names agree; 0 if they cannot be one key."""
    name, (their_name, labels) = series.columns[mine], found.columns[other]
    sought = list(dict.fromkeys(series.labels(mine)))
    line = on_a_line(sought)
    theirs = on_a_line([*filter(None, dict.fromkeys(labels))], line[1]) if line else None
    if name and their_name:
        # A `week` is no `day`, but `time` may be either.
        vague = heading(name) in _ANY_TIME or heading(their_name) in _ANY_TIME
        if not (theirs and (theirs[1] or (vague and is_time(name) and is_time(their_name)))):
            return 0.0
    share = float((coded(labels, sought)[1] >= 0).mean())
    # An output that ends early, or lies between the targets, meets no label and is still the key.
    plausible = theirs or not (line or is_remark(name) or len(sought) == 1)
    plausible = plausible and not is_replicate(name)
    return share + 0.01 if plausible else share


def _lacks_key(series: TargetSeries, found: FoundOutput, column: int) -> str:
    name = series.columns[column]
    has = listed(repr(key) if key else _span(key, labels) for key, labels in found.columns)
    return (
        f"The targets {series.name} have the key {_span(name, series.labels(column))}, which the "
        f"model's output lacks. Its keys are: {has or 'none'}. Return a column or an index of that "
        "name, or list the targets' true key columns in `keys`."
    )


def _span(name: str, labels: Sequence[str]) -> str:
    distinct = list(dict.fromkeys(filter(None, labels)))
    shown = distinct if len(distinct) < 6 else [*distinct[:3], "…", distinct[-1]]
    return f"{name or 'labels'} ({', '.join(shown) or 'none'})"


def _rows_by_key(
    series: TargetSeries, found: FoundOutput, paired: list[int], codes: list[Ints]
) -> dict[tuple[int, ...], int]:
    """The output's row for each combination of the paired keys."""
    rows: dict[tuple[int, ...], list[int]] = {}
    labels = [found.columns[each][1] for each in paired]
    for place, key in enumerate(zip(*(each.tolist() for each in codes), strict=True)):
        if all(column[place] for column in labels):
            rows.setdefault(key, []).append(place)
    others = [column for place, column in enumerate(found.columns) if place not in paired]
    for places in rows.values():
        if len(places) == 1:
            continue
        apart = [each for each in others if len({each[1][place] for place in places}) > 1]
        # A total stands beside its groups with their key left empty.
        totals = [place for place in places if not any(cells[place] for _, cells in apart)]
        if len(totals) != 1:
            advice = "Return one value for each key."
            if apart:
                advice = (
                    f"It also varies by {listed(_span(*each) for each in apart)}, and the targets "
                    "do not: add that key to them, or combine the groups in the model."
                )
            key_text = ", ".join(column[places[0]] for column in labels)
            raise Unjoinable(f"The model's output has {series.name}[{key_text}] twice. {advice}")
        places[:] = totals
    return {key: places[0] for key, places in rows.items()}


def _blend(
    series: TargetSeries,
    found: FoundOutput,
    labels: list[str],
    members: list[list[int]],
    match: Match,
) -> None:
    """Interpolate, sum or average the elements of each target's own group."""
    line = series.line
    assert line
    filled = np.flatnonzero([bool(each) for each in labels])
    theirs = on_a_line([labels[place] for place in filled], line.dated)
    if theirs is None:
        kind = "dates" if line.dated else "numbers"
        raise Unjoinable(
            f"align={series.align} needs {kind} in the output {series.name}. {match.hint}"
        )
    times = np.full(len(labels), np.nan)
    times[filled] = theirs[0]
    tolerance = time_tolerance(theirs[0])
    starts = line.places if series.align == "interpolate" else periods_of(series).starts
    ordered: dict[int, tuple[Ints, Floats, list[int]]] = {}
    for at, (row, places) in enumerate(zip(series.rows, members, strict=True)):
        if not places:
            continue
        if id(places) not in ordered:
            order = np.array(places)[np.argsort(times[places])]
            ordered[id(places)] = found.elements[order], times[order], []
        (elements, held, own), start, end = ordered[id(places)], starts[at], line.places[at]
        own.append(at)
        if series.timing:
            # This only keeps the target's place, until the timing's values are known.
            first, weights = 0, np.ones(1)
        elif series.align == "interpolate":
            first, weights = _between(held, end, tolerance)
        else:
            first, weights = _within(held, start, end, tolerance)
        if len(weights):
            weights = weights / len(weights) if series.align == "mean" else weights
            match.blends[row.name] = elements[first : first + len(weights)], weights
    match.moved = list(ordered.values()) if series.timing else []
    match.hint += (
        " Interpolation needs a value on each side."
        if series.align == "interpolate"
        else f" A {series.align} needs the whole of the period that ends at the target."
    )


def _between(times: Floats, at: float, tolerance: float) -> tuple[int, Floats]:
    """The first position, and the weights, that interpolate linearly at this time."""
    after = int(np.searchsorted(times, at - tolerance))
    if after < len(times) and times[after] <= at + tolerance:
        return after, np.ones(1)
    if after in (0, len(times)):
        return 0, np.empty(0)
    share = (at - times[after - 1]) / (times[after] - times[after - 1])
    return after - 1, np.array([1 - share, share])


def _within(times: Floats, start: float, end: float, tolerance: float) -> tuple[int, Floats]:
    """The first position, and a weight of 1, for the times within a period that is covered.

    It is covered if one more step of the output, at either end, would fall outside it.
    """
    first, stop = np.searchsorted(times, [start + tolerance, end + tolerance]).tolist()
    steps = np.diff(times) if len(times) > 1 else np.zeros(1)
    # Months differ in length, so the longest of the steps near each end counts.
    begins = np.isinf(start) or times[0] - steps[:12].max() <= start + tolerance
    ends = times[-1] >= end - tolerance or times[-1] + steps[-12:].min() > end + tolerance
    return first, np.ones(stop - first if begins and ends else 0)
