"""What a prediction's report shows of its outputs: fan charts, differences, and their drivers.

An output such as cases[3] belongs to a series, and is drawn as part of a fan. Any other is single.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from calib.diagnostics.series import (
    MOST_PANELS,
    Band,
    EstimatedSeries,
    ObservedSeries,
    SeriesLayout,
    caption_for,
    series_layouts,
    series_panel,
)
from calib.problem.findings import Chart, Findings, Mark, Panel, Section, Table, counted
from calib.report.page import as_text
from calib.targets.likelihood.observations import ObservationModel
from calib.targets.targets import Row, Targets

_MOST_HEADLINES = 4
_MOST_BARS = 6
_MOST_CHARTED = 20
"""The most scenarios in one chart. The tables have them all."""
_MOST_ROWS = 300
_MOST_DRIVER_PANELS = 12
_LEAST_SIGNED = 0.1
"""A driver's sign is shown from this correlation, which is 3 standard errors at 1,000 draws."""
_UNALIGNED = " unaligned"
"""Ends the name of a series that has the model's own time steps, and not the targets'."""
_HEADINGS = {
    "scenario": "Scenario",
    "output": "Output",
    "mean": "Mean",
    "mc_error": "± Monte Carlo error",
    "low": "2.5%",
    "high": "97.5%",
    "p_positive": "P(above 0)",
    "p_negative": "P(below 0)",
    "parameter_sd": "Sd from parameters",
    "noise_sd": "Sd of one run",
    "observation_low": "New data, 2.5%",
    "observation_high": "New data, 97.5%",
}


def number(value: float) -> str:
    """Write a number as the report's tables do."""
    return as_text(float(value))


@dataclass(frozen=True)
class _Outputs:
    """A prediction's outputs, as the report arranges them."""

    names: list[str]
    series: list[SeriesLayout]
    single: list[str]
    leading: list[str]
    """The single outputs, and one to stand for each series, for the headlines and the drivers."""


def describe_outputs(
    tables: Mapping[str, pd.DataFrame],
    declared: Targets,
    scenarios: Sequence[str],
    observations: ObservationModel,
) -> Findings:
    """Describe the `tables` of a `Summaries`, beside the study's `declared` targets."""
    summary, differences = tables["summary"], tables["differences"]
    outputs = _arrange(summary, declared)
    # The charts are on the model's scale, which is a share where the data are counts out of n.
    shares = declared.values / observations.trials(declared.names)
    observed = dict(zip(declared.names, shares, strict=True))
    trials = dict(zip(outputs.names, observations.trials(outputs.names), strict=True))
    of_new_data = [column for column in summary if column.startswith("observation")]
    scaled = summary.assign(**{c: summary[c] / summary["output"].map(trials) for c in of_new_data})
    charts = _charts("predictions", "Predictions", scaled, outputs, scenarios, observed=observed)
    sections = [
        Section("Predictions by scenario", [*charts, *_tables("summary", summary, outputs.single)])
    ]
    if len(differences):
        title = f"Differences from {scenarios[0]}"
        text = (
            f"Each is a scenario less {scenarios[0]}, within a draw, where both had the same "
            "parameter set and seed."
        )
        charts = _charts("differences", title, differences, outputs, scenarios, observed=None)
        figures = _tables("differences", differences, outputs.single)
        sections.append(Section(title, [text, *charts, *figures]))
    sections += _driver_sections(tables["drivers"], outputs.leading, scenarios)
    metrics = {
        f"{kind}/{row.scenario}/{row.output}": row.mean
        for kind, table in (("mean", summary), ("difference", differences))
        for row in table[table["output"].isin(outputs.single[:MOST_PANELS])].itertuples()
    }
    headlines = _headlines(differences if len(differences) else summary, outputs, scenarios)
    return Findings(metrics, headlines, sections=sections)


def driver_panel(title: str, rows: pd.DataFrame) -> Panel:
    """Draw one output's rows of the table of drivers as bars."""
    rows = rows[:_MOST_BARS]
    ticks = []
    for name, correlation in zip(rows["parameter"], rows["partial_correlation"], strict=True):
        sign = " (+)" if correlation > 0 else " (−)"
        ticks.append(name + sign if abs(correlation) > _LEAST_SIGNED else name)
    bars = Mark("bars", np.arange(len(rows)), 100 * rows["share"].to_numpy(dtype=float))
    return Panel([bars], title, y_label="% of the variance", x_ticks=ticks, from_zero=True)


def _arrange(summary: pd.DataFrame, declared: Targets) -> _Outputs:
    names = list(dict.fromkeys(summary["output"]))
    # An output's name has the labels of its keys, but only the targets know what those are called.
    keys = {row.series: row.columns for row in declared.every_row if row.columns}
    rows = []
    for row in map(Row.named, names):
        columns = keys.get(row.series.removesuffix(_UNALIGNED), ())
        if len(columns) != len(row.labels):
            columns = ("",) * len(row.labels)
        rows.append(row._replace(columns=columns))
    series = series_layouts(replace(Targets.of(names, 1.0), rows=tuple(rows)))
    in_series = {place for each in series for place in each.places}
    single = [name for place, name in enumerate(names) if place not in in_series]
    # A series is represented by its last value, among those that the most draws have.
    counts = summary.groupby("output")["draws"].sum()
    last = [
        max((names[place] for place in each.places[::-1]), key=lambda name: counts[name])
        for each in series
    ]
    return _Outputs(names, series, single, single + last)


def _headlines(table: pd.DataFrame, outputs: _Outputs, scenarios: Sequence[str]) -> list[str]:
    """A sentence on each of a few leading outputs, or differences, that are not 0 throughout."""
    nonzero = table[(table["low"] != 0) | (table["high"] != 0) | (table["mean"] != 0)]
    present = set(nonzero["output"])
    rows = nonzero.set_index("output", drop=False).loc[[n for n in outputs.leading if n in present]]
    # Every output gets one sentence before any gets a second.
    turns = rows.groupby(level=0).cumcount().to_numpy()
    chosen = np.sort(turns.argsort(kind="stable")[:_MOST_HEADLINES])
    headlines = [_sentence(row, scenarios) for row in rows.iloc[chosen].itertuples()]
    series = (Row.named(name).series for name in outputs.names)
    if unaligned := next((each for each in series if each.endswith(_UNALIGNED)), None):
        headlines.append(
            f"{unaligned} has the model's own steps. To sum or interpolate further periods like "
            "the targets, add rows without a value to those."
        )
    return headlines


def _sentence(row: Any, scenarios: Sequence[str]) -> str:
    low, high = number(row.low), number(row.high)
    interval = f" (95% interval {low} to {high})" if low != high else ""
    if len(scenarios) == 1:
        return f"{row.output} is {number(row.mean)}{interval}."
    side, chance = ("higher", row.p_positive) if row.mean > 0 else ("lower", row.p_negative)
    certainty = f", and is {side} in {chance:.1%} of the draws" if interval else ""
    change = f"differs from {scenarios[0]} by {number(row.mean)}"
    return f"{row.scenario}: {row.output} {change}{interval}{certainty}."


def _charts(
    stem: str,
    title: str,
    table: pd.DataFrame,
    outputs: _Outputs,
    scenarios: Sequence[str],
    *,
    observed: Mapping[str, float] | None,
) -> list[Chart]:
    """A chart of the series and one of the single outputs. Differences have nothing `observed`."""
    rest = ""
    if len(scenarios) > _MOST_CHARTED:
        rest = f" The first {_MOST_CHARTED} of {len(scenarios):,} scenarios."
        table = table[table["scenario"].isin(scenarios[:_MOST_CHARTED])]
    # A scenario's position is also its colour.
    by_position = {
        scenarios.index(name): rows.set_index("output").reindex(outputs.names)
        for name, rows in table.groupby("scenario", sort=False)
    }
    if not by_position:
        return []
    guides = [Mark("hline", y=[0], colour="guide", dashed=True)] if observed is None else []
    fans = []
    for layout in outputs.series[:MOST_PANELS]:
        estimates = [
            _fan(layout, rows, scenarios[position], position)
            for position, rows in by_position.items()
        ]
        if observed is None:
            fans.append(series_panel(layout, estimates, guides=guides))
            continue
        values = np.array([observed.get(outputs.names[place], np.nan) for place in layout.places])
        seen = ~np.isnan(values)
        outline = _new_data(layout, next(iter(by_position.values()))) if seen.any() else []
        fans.append(
            series_panel(layout, estimates, [ObservedSeries(values, where=seen)], guides=outline)
        )
    present = set(table["output"])
    single = [name for name in outputs.single if name in present]
    shown = single[:MOST_PANELS]
    panels = [_intervals(name, by_position, scenarios, guides) for name in shown]
    caption = f"Lines are medians, with 50% and 95% intervals.{rest} {caption_for(outputs.series)}"
    of_single = f"Means, with 50% and 95% intervals.{rest}"
    charts = [
        Chart(f"{stem}_series", title, fans, caption.strip(), 2 if len(fans) <= 4 else 3),
        Chart(
            stem,
            counted(title, len(shown), len(single)),
            panels,
            of_single,
            4 if len(panels) > 3 else 3,
        ),
    ]
    return [each for each in charts if each.panels]


def _fan(layout: SeriesLayout, rows: pd.DataFrame, label: str, colour: int) -> EstimatedSeries:
    """Return one scenario's median, with its 95% and 50% intervals."""
    quantiles = rows.iloc[list(layout.places)][["low", "q25", "median", "q75", "high"]]
    low, q25, median, q75, high = quantiles.to_numpy(dtype=float).T
    return EstimatedSeries(median, label, [Band(low, high), Band(q25, q75)], colour)


def _new_data(layout: SeriesLayout, rows: pd.DataFrame) -> list[Mark]:
    """Outline a scenario's interval for new data. One more band would hide the scenarios' own."""
    rows = rows.iloc[list(layout.places)]
    if "observation_low" not in rows or rows["observation_low"].isna().all():
        return []
    low, high = rows["observation_low"].to_numpy(), rows["observation_high"].to_numpy()
    label = "95% of new data"
    if not layout.ordered or np.isnan(low).any():
        return [Mark("ranges", layout.x, low, high, label=label, colour="guide")]
    return [
        Mark("line", layout.x, end, label=label, colour="guide", dashed=True) for end in (low, high)
    ]


def _intervals(
    name: str, by_position: Mapping[int, pd.DataFrame], scenarios: Sequence[str], guides: list[Mark]
) -> Panel:
    """Draw one single output as a box plot for each scenario, with its mean as a point."""
    marks = list(guides)
    for x, (position, rows) in enumerate(by_position.items()):
        row, box = rows.loc[name], [x - 0.12, x + 0.12]
        marks += [
            Mark("ranges", [x], [row["low"]], [row["high"]], colour=position),
            Mark("band", box, [row["q25"]] * 2, [row["q75"]] * 2, colour=position),
            Mark("points", [x], [row["mean"]], colour=position),
        ]
    return Panel(marks, name, x_ticks=[scenarios[position] for position in by_position])


def _tables(stem: str, table: pd.DataFrame, single: list[str]) -> list[Table]:
    """Split the table that is stored as `stem`.csv into one of single outputs and one of series."""
    is_single, tables = table["output"].isin(single), []
    for title, rows in (("Single outputs", table[is_single]), ("Series", table[~is_single])):
        columns: dict[str, Any] = {
            heading: rows[key].to_numpy()[:_MOST_ROWS]
            for key, heading in _HEADINGS.items()
            if key in rows and rows[key].notna().any()
        }
        if len(rows) > _MOST_ROWS:
            title += f"; {stem}.csv has all"
        if len(rows):
            tables.append(Table(title, columns))
    return tables


def _driver_sections(
    table: pd.DataFrame, leading: list[str], scenarios: Sequence[str]
) -> list[Section]:
    """The section on what drives the leading outputs, unless nothing does."""
    groups = dict(iter(table[table["output"].isin(leading)].groupby(["output", "scenario"])))
    pairs = [(name, each) for name in leading for each in scenarios if (name, each) in groups]
    several = len(scenarios) > 1
    panels = [
        driver_panel(f"{scenario}: {name}" if several else name, groups[name, scenario])
        for name, scenario in pairs[:_MOST_DRIVER_PANELS]
    ]
    if not panels:
        return []
    title = "What drives the differences" if several else "What drives the predictions"
    text = (
        "A bar is the share of the variance that one parameter explains, alone or through those "
        "that it is correlated with. The sign is that of its partial rank correlation. drivers.csv "
        "has both, for every output."
    )
    return [
        Section(
            title,
            [text, Chart("drivers", counted(title, len(panels), len(pairs)), panels, columns=3)],
        )
    ]
