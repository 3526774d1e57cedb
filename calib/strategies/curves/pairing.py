"""Finds the series of targets that each vector of multipliers steers."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from calib.errors import listed, suggest
from calib.priors.parameters import Vector, vectors_of
from calib.problem.problem import Problem
from calib.problem.structure import Curve, Steps
from calib.targets.keyed.labels import coded, heading, label, lower_end
from calib.targets.keyed.series import series_of


class Unpaired(Exception):
    """No vector could be paired. The message is a clause on why the strategy does not suit."""


class _Match(NamedTuple):
    """A series of targets whose keys are a vector's labels."""

    series: str
    group: str
    """The series' name with its labels in the other keys, as in `cases[female]`."""
    targets: dict[str, str]
    """The target that each of the vector's parameters steers."""
    whole: bool
    """Whether no label is left over on either side."""


def paired_steps(problem: Problem, pairs: Mapping[str, str] | None) -> Steps:
    """Build the steps for the vectors that `pairs` names, each with its series.

    Without `pairs`, each free vector takes the one series that has its labels.
    """
    space = problem.space
    vectors = {each.name: each for each in vectors_of(space.parameters)}
    if pairs is None:
        free = [each for each in vectors.values() if not {*each.names}.isdisjoint(space.names)]
        chosen = [(each, match) for each in free if (match := _only_match(problem, each))]
    else:
        if unknown := pairs.keys() - vectors.keys():
            name = min(unknown)
            raise Unpaired(f"pairs names {name!r}, which is no vector. {suggest(name, vectors)}")
        chosen = [
            (vectors[name], _named_match(problem, vectors[name], series))
            for name, series in pairs.items()
        ]
    if not chosen:
        raise Unpaired(
            "it needs a vector parameter whose index is the keys of a series of targets, or else "
            "strategy.steps, a list of {parameter, target, previous}"
        )
    groups = [match.group for _, match in chosen]
    if shared := [vector.name for vector, match in chosen if groups.count(match.group) > 1]:
        raise Unpaired(f"{listed(shared)} would steer the same targets. Give strategy.pairs")
    curves = [_curve(*each) for each in chosen]
    return Steps.of(curves, [each.targets for each in curves])


def _only_match(problem: Problem, vector: Vector) -> _Match | None:
    """Find the one series that a vector could steer, if any. An exact match is preferred."""
    matches = list(_matches(problem, vector))
    matches = [each for each in matches if each.whole] or matches
    if len(matches) > 1:
        raise Unpaired(
            f"{vector.name} could steer {listed(each.group for each in matches)}. Say which in "
            f"strategy.pairs, such as {{{vector.name}: {matches[0].group!r}}}, with the curve that "
            "comes first within an age first"
        )
    return next(iter(matches), None)


def _named_match(problem: Problem, vector: Vector, name: str) -> _Match:
    """Find the series that the user named for a vector."""
    matches = list(_matches(problem, vector))
    found = [each for each in matches if _plain(name) in (_plain(each.series), _plain(each.group))]
    if len(found) == 1:
        return found[0]
    groups = [each.group for each in found or matches]
    hint = f"Name one of {listed(groups)}" if groups else "Give it the targets' keys as its `index`"
    fault = f"{name!r} is several series" if found else f"no series {name!r} has its labels"
    raise Unpaired(
        f"{vector.name} has the labels {listed(map(label, vector.labels))}, and {fault}. {hint}"
    )


def _plain(name: str) -> str:
    """Normalise a name, so that case and spacing do not matter."""
    return heading(name).replace(",_", ",")


def _matches(problem: Problem, vector: Vector) -> Iterator[_Match]:
    """Yield each group of a series in which most of the vector's labels are keys."""
    targets = problem.targets
    fitted, labels = {*targets.named(targets.weights > 0)}, [*map(label, vector.labels)]
    for series in series_of(targets.every_row):
        for column in range(len(series.columns)):
            for others, places in series.groups(column).items():
                rows = [series.rows[place] for place in places]
                ours, theirs = coded(labels, [row.labels[column] for row in rows])
                steered = dict(zip(theirs.tolist(), (row.name for row in rows), strict=True))
                found = {
                    name: steered[code]
                    for name, code in zip(vector.names, ours.tolist(), strict=True)
                    if steered.get(code) in fitted
                }
                if found and 2 * (theirs >= 0).sum() > min(len(labels), len(rows)):
                    group = f"{series.name}[{', '.join(others)}]" if others else series.name
                    whole = len(rows) == len(labels) and bool((theirs >= 0).all())
                    yield _Match(series.name, group, found, whole)


def _curve(vector: Vector, match: _Match) -> Curve:
    """Order a vector's steps: by age if every label begins with a number, or else as they stand."""
    starts = [lower_end(label(each)) for each in vector.labels]
    ages = [age for age in starts if age is not None]
    if len(ages) < len(starts):
        ages = [float(place) for place in range(len(starts))]
    steering = [place for place, name in enumerate(vector.names) if name in match.targets]
    order = sorted(steering, key=lambda place: ages[place])
    names = [vector.names[place] for place in order]
    return Curve(names, [match.targets[name] for name in names], [ages[place] for place in order])
