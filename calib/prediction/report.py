"""What a prediction's report shows of its outputs: fans, differences and their drivers."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from calib.diagnostics.series import (
    MOST_PANELS,
    Band,
    Estimate,
    Observed,
    SeriesLayout,
    caption_for,
    series_layouts,
    series_panel,
)
from calib.problem.findings import Chart, Findings, Mark, Panel, Section, Table
from calib.report.page import as_text
from calib.targets.likelihood.observations import Observations
from calib.targets.targets import Row, Targets

_MOST_SAID, _MOST_BARS, _MOST_ROWS, _MOST_DRIVEN = 4, 6, 300, 12
_LEAST_SIGNED = 0.1
"""A smaller correlation is within three standard errors of 0, at 1,000 draws."""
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
    return as_text(float(value))


def describe_outputs(
    tables: Mapping[str, pd.DataFrame],
    declared: Targets,
    scenarios: Sequence[str],
    observer: Observations,
) -> Findings:
    summary, differences = tables["summary"], tables["differences"]
    names = list(dict.fromkeys(summary["output"]))
    strips = _strips(names, declared)
    in_series = {place for each in strips for place in each.places}
    single = [name for place, name in enumerate(names) if place not in in_series]
    # A series is spoken for by the last value that the most draws have.
    counts = summary.groupby("output")["draws"].sum()
    chief = single + [
        max((names[at] for at in e.places[::-1]), key=counts.__getitem__) for e in strips
    ]
    # The charts are on the model's scale: a share, where the data are counts out of so many.
    observed = dict(
        zip(declared.names, declared.values / observer.trials(declared.names), strict=True)
    )
    trials = summary["output"].map(dict(zip(names, observer.trials(names), strict=True)))
    scaled = summary.assign(
        **{k: summary[k] / trials for k in summary if k.startswith("observation")}
    )
    content: list[str | Chart | Table] = [
        *_charts("predictions", "Predictions", scaled, names, strips, single, scenarios, observed),
        *_tables("summary", summary, single),
    ]
    sections = [Section("Predictions by scenario", content)]
    said = differences if len(differences) else summary
    if len(differences):
        text = (
            f"Each is a scenario less {scenarios[0]}, within a draw, where both had the same "
            "parameter set and seed."
        )
        title = f"Differences from {scenarios[0]}"
        charts = _charts("differences", title, differences, names, strips, single, scenarios, None)
        sections.append(
            Section(title, [text, *charts, *_tables("differences", differences, single)])
        )
    moved = said[(said["low"] != 0) | (said["high"] != 0) | (said["mean"] != 0)]
    rows = moved.set_index("output", drop=False).loc[[n for n in chief if n in {*moved["output"]}]]
    # Every output gets a turn before any gets a second.
    turns = rows.groupby(level=0).cumcount().to_numpy().argsort(kind="stable")[:_MOST_SAID]
    headlines = [_sentence(row, scenarios) for row in rows.iloc[np.sort(turns)].itertuples()]
    if longer := [each for each in names if Row.named(each).series.endswith(" unaligned")]:
        headlines.append(
            f"{Row.named(longer[0]).series} has the model's own steps. To sum or interpolate "
            "further periods like the targets, add rows without a value to those."
        )
    sections += _drivers(tables["drivers"], chief, scenarios)
    metrics = {
        f"{kind}/{row.scenario}/{row.output}": row.mean
        for kind, table in (("mean", summary), ("difference", differences))
        for row in table[table["output"].isin(single[:MOST_PANELS])].itertuples()
    }
    return Findings(metrics, headlines, sections=sections)


def driver_panel(title: str, rows: pd.DataFrame) -> Panel:
    rows = rows[:_MOST_BARS]
    partial = rows["partial_correlation"].to_numpy(dtype=float)
    signs = np.where(np.abs(partial) > _LEAST_SIGNED, np.sign(partial), 0)
    ticks = [
        name + ("", " (+)", " (−)")[int(at)]
        for name, at in zip(rows["parameter"], signs, strict=True)
    ]
    bars = Mark("bars", np.arange(len(rows)), 100 * rows["share"].to_numpy(dtype=float))
    return Panel([bars], title, y_label="% of the variance", x_ticks=ticks, from_zero=True)


def _sentence(row: Any, scenarios: Sequence[str]) -> str:
    low, high = number(row.low), number(row.high)
    interval = f" (95% interval {low} to {high})" * (low != high)
    if len(scenarios) == 1:
        return f"{row.output} is {number(row.mean)}{interval}."
    side, chance = ("higher", row.p_positive) if row.mean > 0 else ("lower", row.p_negative)
    sure = f", and is {side} in {chance:.1%} of the draws" * (low != high)
    change = f"differs from {scenarios[0]} by {number(row.mean)}"
    return f"{row.scenario}: {row.output} {change}{interval}{sure}."


def _strips(names: list[str], declared: Targets) -> list[SeriesLayout]:
    """With the keys' names, for the series that have targets."""
    keys = {row.series: row.columns for row in declared.every_row if row.columns}
    rows = []
    for row in map(Row.named, names):
        columns = keys.get(row.series.removesuffix(" unaligned"), ())
        fitting = len(columns) == len(row.labels)
        rows.append(row._replace(columns=columns if fitting else ("",) * len(row.labels)))
    return series_layouts(replace(Targets.of(names, 1.0), rows=tuple(rows)))


def _charts(
    stem: str,
    title: str,
    table: pd.DataFrame,
    names: list[str],
    strips: list[SeriesLayout],
    single: list[str],
    scenarios: Sequence[str],
    observed: Mapping[str, float] | None,
) -> list[Chart]:
    """Without anything `observed`, they are differences."""
    own = {
        scenarios.index(name): rows.set_index("output").reindex(names)
        for name, rows in table.groupby("scenario", sort=False)
    }
    fans = []
    for strip in strips[:MOST_PANELS]:
        estimates = [_fan(strip, rows, scenarios[at], at) for at, rows in own.items()]
        if observed is None:
            zero = Mark("hline", y=[0], colour="guide", dashed=True)
            fans.append(series_panel(strip, estimates, guides=[zero]))
        else:
            values = np.array([observed.get(names[place], np.nan) for place in strip.places])
            seen = ~np.isnan(values)
            guides = _new_data(strip, next(iter(own.values()))) if seen.any() else []
            data = Observed(values, where=seen)
            fans.append(series_panel(strip, estimates, [data], guides=guides))
    caption = f"Lines are medians, with 50% and 95% intervals. {caption_for(strips)}".strip()
    shown = [name for name in single if name in {*table["output"]}][:MOST_PANELS]
    panels = [_intervals(name, own, scenarios, observed is None) for name in shown]
    charts = [
        Chart(f"{stem}_series", title, fans, caption, 2 if len(fans) <= 4 else 3),
        Chart(
            stem, title, panels, "Means, with 50% and 95% intervals.", 4 if len(panels) > 3 else 3
        ),
    ]
    return [each for each in charts if each.panels]


def _fan(layout: SeriesLayout, rows: pd.DataFrame, label: str, colour: int) -> Estimate:
    """Return one scenario's median, with its 95% and 50% intervals."""
    quantiles = rows.iloc[list(layout.places)][["low", "q25", "median", "q75", "high"]]
    low, q25, median, q75, high = quantiles.to_numpy(dtype=float).T
    return Estimate(median, label, [Band(low, high), Band(q25, q75)], colour)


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
    name: str, own: Mapping[int, pd.DataFrame], scenarios: Sequence[str], zero: bool
) -> Panel:
    marks = [Mark("hline", y=[0], colour="guide", dashed=True)] * zero
    for x, (at, rows) in enumerate(own.items()):
        row = rows.loc[name]
        marks += [
            Mark("ranges", [x], [row["low"]], [row["high"]], colour=at),
            Mark("band", [x - 0.12, x + 0.12], [row["q25"]] * 2, [row["q75"]] * 2, colour=at),
            Mark("points", [x], [row["mean"]], colour=at),
        ]
    return Panel(marks, name, x_ticks=[scenarios[at] for at in own])


def _tables(stem: str, table: pd.DataFrame, single: list[str]) -> list[Table]:
    alone, tables = table["output"].isin(single), []
    for title, rows in (("Single outputs", table[alone]), ("Series", table[~alone])):
        given = {heading: rows[key] for key, heading in _HEADINGS.items() if key in rows}
        columns: dict[str, Any] = {
            h: e.to_numpy()[:_MOST_ROWS] for h, e in given.items() if e.notna().any()
        }
        title += f"; {stem}.csv has all" * (len(rows) > _MOST_ROWS)
        tables += [Table(title, columns)] * bool(len(rows))
    return tables


def _drivers(table: pd.DataFrame, chief: list[str], scenarios: Sequence[str]) -> list[Section]:
    groups = dict(iter(table[table["output"].isin(chief)].groupby(["output", "scenario"])))
    shown = [key for name in chief for each in scenarios if (key := (name, each)) in groups]
    if not (shown := shown[:_MOST_DRIVEN]):
        return []
    what = "differences" if len(scenarios) > 1 else "predictions"
    text = (
        "A bar is the share of the variance that one parameter explains, alone or through those "
        "that it is correlated with. The sign is that of its partial rank correlation. drivers.csv "
        "has both, for every output."
    )
    panels = [
        driver_panel(": ".join(key[::-1]) if len(scenarios) > 1 else key[0], groups[key])
        for key in shown
    ]
    chart = Chart("drivers", f"What drives the {what}", panels, columns=3)
    return [Section(f"What drives the {what}", [text, chart])]
