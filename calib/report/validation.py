"""Reports the predictions of the targets that were left out of the fit."""

from typing import Any

import numpy as np
import pandas as pd

from calib.diagnostics.predictive import beyond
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
from calib.errors import listed
from calib.problem.findings import Chart, Findings, Panel, Section, Table
from calib.targets.targets import Targets

_POOR_COVERAGE = 0.75
"""The report warns if the 95% intervals hold less than this share of the targets."""
_FEW_MISSING = 0.01
"""The share of runs that may lack a value without a warning."""
_HEADINGS = {
    "name": "Target",
    "observed": "Observed",
    "median": "Predicted",
    "low": "2.5%",
    "high": "97.5%",
    "inside": "Inside",
    "interval_score": "Interval score",
}
ONE_SET = "They rest on one parameter set, and so hold no parameter uncertainty."


def describe_validation(table: pd.DataFrame, declared: Targets, basis: str) -> Findings:
    """Report how well the unfitted targets were predicted.

    Args:
        table: The result of `validation_table`.
        declared: All the targets, so that the charts can show the fitted ones too.
        basis: A sentence on what the predictions rest on.
    """
    files, missing = {"validation.csv": table}, table["name"][table["median"].isna()].tolist()
    warnings = []
    if missing:
        warnings.append(f"The model gave no value for {listed(missing)}, left out by `fit`.")
    if (table := table.dropna(subset="median")).empty:
        return Findings(warnings=warnings, files=files)
    if len(gappy := table[table["missing"] > _FEW_MISSING]):
        warnings.append(
            f"Up to {gappy['missing'].max():.0%} of the runs gave no possible value for "
            f"{listed(gappy['name'], 4)}. The validation rests on the others, and may be biased."
        )
    observed, count = table["observed"].to_numpy(), len(table)
    central = ~beyond(observed, table["q25"].to_numpy(), table["q75"].to_numpy())
    metrics = {
        "validation_targets": count,
        "validation_coverage": float(table["inside"].mean()),
        "validation_coverage_50": float(central.mean()),
        "validation_interval_score": float(table["interval_score"].mean()),
    }
    headline = (
        f"Validation: {table['inside'].sum():,} of the {count:,} targets that were not fitted lie "
        f"within their 95% intervals, and {central.sum():,} within their 50% intervals."
    )
    if (table["low"] == table["high"]).all():
        error = (table["median"] - observed).abs().mean()
        headline = (
            f"Validation: the {count:,} targets that were not fitted are missed by {error:.4g} on "
            "average. With one parameter set and no likelihood, there are no intervals."
        )
        del metrics["validation_coverage"], metrics["validation_coverage_50"]
        metrics["validation_error"] = float(error)
    elif count - table["inside"].sum() > max(1, (1 - _POOR_COVERAGE) * count):
        outside = listed(table["name"][~table["inside"]])
        warnings.append(f"The model predicts the unfitted targets badly. Outside: {outside}.")
    text = f"These intervals are predictions of new data. {basis}"
    if bare := table["name"][~table["observation_noise"]].tolist():
        text += f" No observation noise is known, or added, for {listed(bare)}."
    text += " A lower weighted interval score is better; it is in the targets' own units."
    columns: dict[str, Any] = {title: table[key].to_numpy() for key, title in _HEADINGS.items()}
    content: list[str | Chart | Table] = [headline, text, _chart(table, declared)]
    section = Section("Validation", [*content, Table("Targets that were not fitted", columns)])
    return Findings(metrics, [headline], warnings, sections=[section], files=files)


def _chart(table: pd.DataFrame, declared: Targets) -> Chart:
    """Give a panel to each series that has a prediction, and to each predicted lone target."""
    rows = table.set_index("name").reindex(declared.names)
    predicted = rows["median"].notna().to_numpy()
    layouts = [each for each in series_layouts(declared) if predicted[list(each.places)].any()]
    in_series = {place for each in layouts for place in each.places}
    layouts += [
        SeriesLayout(declared.names[place], np.zeros(1), places=[place], ticks=[" "])
        for place in np.flatnonzero(predicted).tolist()
        if place not in in_series
    ]
    panels = [_panel(each, rows, declared) for each in layouts[:MOST_PANELS]]
    columns = 2 if len(panels) <= 4 and in_series else 4
    title = "Predicted against unfitted data"
    return Chart("validation", title, panels, caption_for(layouts), columns)


def _panel(layout: SeriesLayout, rows: pd.DataFrame, declared: Targets) -> Panel:
    places = list(layout.places)
    quantiles = rows.iloc[places][["low", "q25", "median", "q75", "high"]]
    low, q25, median, q75, high = quantiles.to_numpy(dtype=float).T
    unfitted, observed = ~np.isnan(median), declared.values[places]
    bands = [Band(low, high, "95% interval", "guide"), Band(q25, q75, "50% interval")]
    data = [
        ObservedSeries(observed, "not fitted", "before", where=unfitted),
        ObservedSeries(observed, "fitted", where=~unfitted),
    ]
    return series_panel(layout, [EstimatedSeries(median, "predicted", bands, where=unfitted)], data)
