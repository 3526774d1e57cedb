"""The figures of an influenza study."""

import numpy as np

from calib.arrays import Floats
from calib.diagnostics.series import (
    Band,
    EstimatedSeries,
    ObservedSeries,
    SeriesLayout,
    series_panel,
)
from calib.models.metapop.curves import Curves, r_squared
from calib.models.metapop.inputs import Area
from calib.models.metapop.series import Series
from calib.problem.findings import Chart, Panel

_MOST_IN_GRID = 8
_MOST_TOTALS = 35


def regional(area: Area, series: Series, curves: Curves, label: str, hold_out: int) -> Chart:
    """Each region's total, and that of all regions."""
    shown, caption = _worst(series, curves, _MOST_TOTALS)
    rows = [
        (
            area.regions[region],
            series.totals[:, region],
            curves.totals[:, region],
            None if curves.total_bands is None else curves.total_bands[..., region],
        )
        for region in shown
    ]
    observed = series.totals.sum(axis=1)
    if len(area.regions) > 1 and np.isfinite(observed).any():
        rows.append(("All regions", observed, curves.totals.sum(axis=1), curves.overall_bands))
    panels = [_panel(series, *row, label, hold_out) for row in rows]
    columns = 2 if len(panels) <= 4 else 3 if len(panels) <= 9 else 4
    return Chart("calibration_regional_aggregate", "Admissions by region", panels, caption, columns)


def grid(area: Area, series: Series, curves: Curves, label: str, hold_out: int) -> Chart:
    """A row for each region, and a column for each age."""
    shown, caption = _worst(series, curves, _MOST_IN_GRID)
    panels = [
        _panel(
            series,
            f"{area.regions[region]}, {name}",
            series.by_age[:, region, age],
            curves.by_age[:, region, age],
            None if curves.bands is None else curves.bands[..., region, age],
            label,
            hold_out,
        )
        for region in shown
        for age, name in enumerate(area.ages)
    ]
    if not series.has_ages:
        caption = f"The data are not by age, so only the model is shown. {caption}".strip()
    name = f"calibration_{len(area.regions) * len(area.ages)}_panel"
    return Chart(name, "Admissions by region and age", panels, caption, min(len(area.ages), 8))


def held_out(area: Area, series: Series, curves: Curves, label: str, count: int) -> Chart:
    chart = regional(area, series, curves, label, count)
    title = f"A fit without the last {count} {series.unit}s"
    return Chart("hold_out", title, chart.panels, chart.caption, chart.columns)


def _worst(series: Series, curves: Curves, most: int) -> tuple[list[int], str]:
    scores = list(map(r_squared, series.totals.T, curves.totals.T))
    shown = sorted(np.argsort(scores)[:most].tolist())
    cut = f"These are the {most} regions of lowest R²; admissions.csv has all {len(scores)}."
    return shown, cut if len(scores) > most else ""


def _panel(
    series: Series,
    name: str,
    observed: Floats,
    simulated: Floats,
    bands: Floats | None,
    label: str,
    hold_out: int,
) -> Panel:
    fitted = np.arange(len(series.ends)) < len(series.ends) - hold_out
    score = r_squared(observed[fitted], simulated[fitted])
    layout = SeriesLayout(
        title=name if np.isnan(score) else f"{name}: R² {score:.3f}",
        x=np.asarray(series.ends, dtype=float),
        x_label=f"Days from {series.start_date}" if series.start_date else "Day",
        y_label=f"Admissions per {series.unit}",
    )
    estimate = EstimatedSeries(simulated, "Model")
    if bands is not None:
        wide = Band(bands[0], bands[3], "50% and 95% predictive bands")
        estimate = EstimatedSeries(simulated, "Posterior mean", [wide, Band(bands[1], bands[2])])
    data = [
        ObservedSeries(observed, label, where=fitted),
        ObservedSeries(observed, "Held out", "flag", where=~fitted),
    ]
    return series_panel(layout, [estimate], data, from_zero=True)
