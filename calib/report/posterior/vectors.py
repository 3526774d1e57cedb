"""Draws each hierarchy as a forest plot, and each random walk as a band over its index.

A vector that is derived from one of those is drawn in the same way, beside it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from calib.arrays import Floats
from calib.priors.parameters import Vector, vectors_of
from calib.problem.findings import Chart, Mark, Panel
from calib.report.posterior.sample import LEVELS, PriorAndPosterior
from calib.stats.weighted import weighted_quantile

_MOST_ROWS = 64
"""A hierarchy with more groups is drawn without their names, in the order of their medians."""
_MOST_PANELS, _MOST_CHARTS = 24, 8
_POOLED_DRAWS = 1000
"""The draws from which the interval of a pooled mean is taken."""


@dataclass(frozen=True, eq=False)
class _Drawn:
    """A vector that gets a panel."""

    vector: Vector
    is_walk: bool
    sources: frozenset[str]
    """The elements with a prior that names others, which it consists of or is derived from."""
    derived: bool

    @property
    def title(self) -> str:
        return self.vector.name + (" (derived)" if self.derived else "")


def describe_vectors(sample: PriorAndPosterior) -> tuple[list[Chart], set[str]]:
    """Chart the hierarchies and walks, and name the parameters that the charts show."""
    alike: dict[tuple[object, ...], list[_Drawn]] = {}
    for each in _drawn_vectors(sample):
        # The groups of a walk have a panel each, and so take a chart to themselves.
        own = each.vector.name if each.is_walk and each.vector.groups else each.vector.labels
        alike.setdefault((each.is_walk, own), []).append(each)
    charts: list[Chart] = []
    shown: set[str] = set()
    for members in list(alike.values())[:_MOST_CHARTS]:
        members = members[:_MOST_PANELS]
        kind = "walk" if members[0].is_walk else "hierarchy"
        before = sum(each.name.startswith(f"posterior_{kind}") for each in charts)
        name = f"posterior_{kind}" + (f"_{before + 1}" if before else "")
        charts.append((_walk_chart if members[0].is_walk else _forest_chart)(sample, members, name))
        shown.update(element for each in members for element in each.vector.names)
    return charts, shown


def _drawn_vectors(sample: PriorAndPosterior) -> Iterator[_Drawn]:
    space = sample.space
    by_name = {each.name: each for each in space.parameters}
    free = set(space.names)
    sources: dict[str, set[str]] = {}
    for each in map(by_name.__getitem__, space.parents_first):
        if each.expression:
            sources[each.name] = set().union(
                *(sources.get(one, ()) for one in space.named_by(each))
            )
        elif each.name in free and each.vector:
            sources[each.name] = {each.name}
    for vector in vectors_of(space.parameters):
        found = frozenset(name for element in vector.names for name in sources.get(element, ()))
        if len(found) > 1 or (found and found <= set(vector.names) and len(vector.names) > 1):
            is_walk = any(prior.is_step for name in found if (prior := by_name[name].conditional))
            yield _Drawn(vector, is_walk, found, derived=found.isdisjoint(vector.names))


def _quantiles(sample: PriorAndPosterior, names: Sequence[str], levels: Sequence[float]) -> Floats:
    """The posterior's quantiles of these parameters, even held ones. Axes: level, parameter."""
    space = sample.space
    column_of = {each.name: column for column, each in enumerate(sample.parameters)}
    held = dict(zip(space.all_names, space.complete(space.start[None])[0], strict=True))
    found = np.tile([held[name] for name in names], (len(levels), 1))
    varies = [name in column_of for name in names]
    values = sample.values[:, [column_of[name] for name in names if name in column_of]]
    found[:, varies] = weighted_quantile(values, sample.weights, levels)
    return found


def _walk_chart(sample: PriorAndPosterior, members: Sequence[_Drawn], name: str) -> Chart:
    panels = [panel for each in members for panel in _walk_panels(sample, each)]
    caption = (
        "The bands hold for each element alone. One draw of the walk is rougher than the median."
    )
    if len(panels) > _MOST_PANELS:
        caption += f" These are the first {_MOST_PANELS} of {len(panels):,} groups."
    title = "Random walk: " + ", ".join(each.vector.name for each in members)
    return Chart(name, title, panels[:_MOST_PANELS], caption, columns=2 if len(panels) <= 4 else 3)


def _walk_panels(sample: PriorAndPosterior, drawn: _Drawn) -> Iterator[Panel]:
    vector = drawn.vector
    quantiles = _quantiles(sample, vector.names, [LEVELS[0], 0.25, 0.5, 0.75, LEVELS[2]])
    groups = np.array([str(each) for each in vector.groups] or [""] * len(vector.labels))
    for group in dict.fromkeys(groups.tolist()):
        places = np.flatnonzero(groups == group)
        labels = [vector.labels[at] for at in places]
        low, lower, median, upper, high = quantiles[:, places]
        x, ticks = np.arange(len(places), dtype=float), [str(each) for each in labels]
        if not any(isinstance(each, str) for each in labels):
            numbers = np.array(labels, dtype=float)
            x, ticks = (numbers, []) if (np.diff(numbers) > 0).all() else (x, ticks)
        marks = [
            Mark("band", x, low, high, label="90% interval, darker for 50%"),
            Mark("band", x, lower, upper),
            Mark("line", x, median, label="posterior median"),
        ]
        title = f"{drawn.title}: {group}" if group else drawn.title
        yield Panel(marks, title, x_label="" if ticks else "index", x_ticks=ticks)


def _forest_chart(sample: PriorAndPosterior, members: Sequence[_Drawn], name: str) -> Chart:
    panels = [_forest(sample, each) for each in members]
    caption = (
        "Each group's estimate is drawn towards the pooled value, most where its data are few."
    )
    if any(each.derived for each in members):
        caption += " For a derived vector, the pooled value is derived in the same way."
    title = "Hierarchy: " + ", ".join(each.vector.name for each in members)
    return Chart(name, title, panels, caption, columns=min(len(panels), 3))


def _forest(sample: PriorAndPosterior, drawn: _Drawn) -> Panel:
    """Draw each group's interval, with one pooled value for all or else one beside each."""
    low, median, high = _quantiles(sample, drawn.vector.names, LEVELS)
    pooled, label = _pooled(sample, drawn)
    pooled_rows = np.isfinite(pooled[1])
    common = pooled[:, pooled_rows][:, :1]
    is_shared = bool(common.size and np.allclose(pooled[:, pooled_rows], common, rtol=1e-9, atol=0))
    rows, ticks = np.arange(len(median), dtype=float), [str(each) for each in drawn.vector.labels]
    if len(rows) > _MOST_ROWS:
        rows, ticks = np.argsort(np.argsort(median)).astype(float), []
    marks = [
        Mark("spans", low, rows, high, label="90% interval"),
        Mark("points", median, rows, label="posterior median"),
    ]
    if is_shared:
        last = [len(rows) if ticks else -0.03 * len(rows)]
        ticks += [label] if ticks else []
        marks += [
            Mark("vline", common[1], colour="before", dashed=True),
            Mark("spans", common[0], last, common[2], colour="before"),
            Mark("points", common[1], last, label=label, colour="before"),
        ]
    elif common.size:
        beside = rows[pooled_rows] + (0.3 if ticks else 0)
        marks.append(Mark("points", pooled[1, pooled_rows], beside, label=label, colour="before"))
    y_label = "" if ticks else f"{len(rows):,} groups, by their medians"
    return Panel(marks, drawn.title, y_label=y_label, y_ticks=ticks)


def _pooled(sample: PriorAndPosterior, drawn: _Drawn) -> tuple[Floats, str]:
    """The quantiles of each element, had all been at the centres of their priors, and a label.

    An element that has no such prior, and is derived from none, gets NaN.
    """
    space = sample.space
    points = sample.thinned[:_POOLED_DRAWS, : len(space)].copy()
    values, kinds = space.complete(points), set()
    with np.errstate(all="ignore"):
        for place, each in enumerate(space.free):
            if each.name in drawn.sources and each.conditional:
                points[:, place], kind = space.given(each.conditional, values).centre()
                kinds.add(kind)
        column_of = {name: column for column, name in enumerate(space.all_names)}
        columns = [column_of[name] for name in drawn.vector.names]
        centred = space.complete(points)[:, columns]
        quantiles = np.quantile(centred, LEVELS, axis=0)
    quantiles[:, (centred == values[:, columns]).all(axis=0)] = np.nan
    return quantiles, f"pooled {kinds.pop() if len(kinds) == 1 else 'centre'}"
