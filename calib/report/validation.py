"""Predictions of the targets that were left out of the fit, apart from the fitted ones."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from calib.diagnostics.predictive import beyond
from calib.errors import listed
from calib.problem.findings import Chart, Findings, Mark, Panel, Section, Table
from calib.report.series import MOST_PANELS, Strip, caption_for, strips_of
from calib.targets.targets import Targets

_POOR_COVERAGE, _FEW_MISSING = 0.75, 0.01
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
    """`declared` are all targets, for the charts. `basis` says what the predictions rest on."""
    files, missing = {"validation.csv": table}, table["name"][table["median"].isna()].tolist()
    warnings = [f"The model gave no value for {listed(missing)}, left out by `fit`."] * bool(
        missing
    )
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
    return Findings(metrics, [headline], warnings, [section], files)


def _chart(table: pd.DataFrame, declared: Targets) -> Chart:
    rows = table.set_index("name").reindex(declared.names)
    predicted = rows["median"].notna().to_numpy()
    strips = [each for each in strips_of(declared) if predicted[each.places].any()]
    drawn = {place for each in strips for place in each.places}
    strips += [
        Strip(declared.names[place], "", [place], np.zeros(1), "", [" "], False, False)
        for place in np.flatnonzero(predicted).tolist()
        if place not in drawn
    ]
    panels = [_panel(each, rows, declared) for each in strips[:MOST_PANELS]]
    columns = 2 if len(panels) <= 4 and drawn else 4
    return Chart(
        "validation", "Predicted against unfitted data", panels, caption_for(strips), columns
    )


def _panel(strip: Strip, rows: pd.DataFrame, declared: Targets) -> Panel:
    own, observed = rows.iloc[strip.places], declared.values[strip.places]
    new = own["median"].notna().to_numpy()
    x, own = strip.x[new], own[new]
    low, q25, median, q75, high = own[["low", "q25", "median", "q75", "high"]].to_numpy().T
    joined = strip.ordered and len(x) > 1 and bool((np.diff(np.flatnonzero(new)) == 1).all())
    kind: Literal["band", "ranges"] = "band" if joined else "ranges"
    marks = [
        Mark(kind, x, low, high, "95% interval", "guide"),
        Mark(kind, x, q25, q75, "50% interval"),
        Mark("line" if joined else "points", x, median, label="predicted"),
        Mark("points", x, observed[new], label="not fitted", colour="before"),
    ]
    if not new.all():
        marks.append(
            Mark("points", strip.x[~new], observed[~new], label="fitted", colour="observed")
        )
    return strip.panel(marks)
