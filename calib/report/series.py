"""Lays the targets out as series: against their time or age, with a panel for each group."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calib.arrays import Floats
from calib.problem.findings import Mark, Panel
from calib.targets.keyed.labels import is_age, is_time, lower_end
from calib.targets.keyed.series import Series, series_of
from calib.targets.targets import Targets

MOST_PANELS = 24


@dataclass(frozen=True, eq=False)
class Strip:
    """One panel's targets."""

    title: str
    output: str
    places: list[int]
    """Among the targets, from left to right."""
    x: Floats
    x_label: str
    ticks: Sequence[str]
    dated: bool
    ordered: bool
    """A line through named categories would suggest an order that they do not have."""

    def panel(self, marks: Sequence[Mark]) -> Panel:
        return Panel(
            marks, self.title, self.x_label, self.output, x_ticks=self.ticks, x_dates=self.dated
        )


def strips_of(targets: Targets) -> list[Strip]:
    """
    >>> names = ["cases[10]", "peak", "cases[2]", "deaths[0]"]
    >>> [(each.title, each.places) for each in strips_of(Targets.of(names, 1.0))]
    [('cases', [2, 0])]
    """
    places = {name: place for place, name in enumerate(targets.names)}
    fitted = series_of(row for row in targets.every_row if row.name in places and row.labels)
    return [strip for each in fitted if len(each.rows) > 1 for strip in _strips(each, places)]


def caption_for(strips: Sequence[Strip]) -> str:
    return f"The first {MOST_PANELS} of {len(strips)} series." * (len(strips) > MOST_PANELS)


def _by_lower_end(label: str) -> float:
    """Sorts "<5" before "5-9" and "10-14", and leaves other text as it stands."""
    return np.inf if (end := lower_end(label)) is None else end


def _strips(series: Series, places: dict[str, int]) -> list[Strip]:
    def merit(column: int) -> tuple[bool, ...]:
        name, labels = series.columns[column], set(series.labels(column))
        on_line = series.line is not None and series.line.column == column
        return len(labels) > 1, is_time(name), is_age(name), on_line

    along = max(range(len(series.columns)), key=merit)
    labels, line = series.labels(along), series.line
    ticks: list[str] = []
    ordered = True
    if line and line.column == along:
        x = line.places
    else:
        ticks = list(dict.fromkeys(labels))
        if ordered := None not in map(lower_end, ticks):
            ticks.sort(key=_by_lower_end)
        ordered |= is_time(series.columns[along])
        order = {tick: place for place, tick in enumerate(ticks)}
        x = np.array([order[each] for each in labels], dtype=float)
    names = [name for column, name in enumerate(series.columns) if column != along]
    strips = []
    groups = series.groups(along)
    for group in sorted(groups, key=lambda labels: [*map(_by_lower_end, labels)]):
        rows = groups[group]
        rows.sort(key=lambda row: x[row])
        said = ", ".join(f"{name} {text}".strip() for name, text in zip(names, group, strict=True))
        strips.append(
            Strip(
                f"{series.name}: {said}" if said else series.name,
                series.name,
                [places[series.rows[row].name] for row in rows],
                x[rows],
                series.columns[along] or ("position" if series.shape else ""),
                ticks,
                bool(line and line.dated and not ticks),
                ordered and len(rows) > 1,
            )
        )
    return strips
