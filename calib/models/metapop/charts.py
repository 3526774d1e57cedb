"""A fit's admissions, with their predictive bands, and the charts that set them beside the data."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from calib.arrays import Floats
from calib.diagnostics.series import (
    Band,
    EstimatedSeries,
    ObservedSeries,
    SeriesLayout,
    series_panel,
)
from calib.models.metapop.area import Area
from calib.models.metapop.model import FluModel
from calib.models.metapop.series import CountSeries
from calib.problem.blueprint import StageResult
from calib.problem.findings import Chart, Panel
from calib.stats.resampling import systematic_resample
from calib.stats.weighted import weighted_quantile

BANDS = (0.025, 0.25, 0.75, 0.975)
"""The quantiles at the ends of the 95% and 50% predictive bands."""
_FEWEST_DRAWS, _DRAWS = 200, 1000
_MOST_NUMBERS = 10_000_000
"""The bands take `_DRAWS` posterior draws, or fewer if those would hold more numbers than this."""
_MOST_IN_GRID = 8
"""The chart by age shows at most this many regions."""
_MOST_TOTALS = 35
"""The chart of totals shows at most this many regions."""


@dataclass(frozen=True, eq=False)
class FittedAdmissions:
    """The model's admissions. Arrays end in the axes period, region and, but for totals, age."""

    by_age: Floats
    """The expected admissions, or their posterior mean."""
    bands: Floats | None = None
    """For a posterior, the quantiles `BANDS` of new counts."""
    total_bands: Floats | None = None
    """The same quantiles of each region's total."""
    overall_bands: Floats | None = None
    """The same quantiles of the sum over all regions."""

    @property
    def totals(self) -> Floats:
        """The expected admissions of all ages together."""
        return np.asarray(self.by_age.sum(axis=2))


def admissions_at(
    model: FluModel, values: Mapping[str, float], series: CountSeries
) -> FittedAdmissions:
    """Return the admissions at one parameter set."""
    return FittedAdmissions(model.layout.admissions(model.layout.vector(values), series.days))


def admissions_of(stage: StageResult, series: CountSeries, seed: int) -> FittedAdmissions:
    """Return the admissions at a stage's best set, or their posterior predictive distribution."""
    model, space, posterior = stage.problem.model, stage.problem.space, stage.outcome.posterior
    assert isinstance(model, FluModel)
    if posterior is None:
        return admissions_at(model, stage.values, series)
    # The noise is drawn afresh, since accepted simulations were chosen for being near the data.
    rng = np.random.default_rng(seed)
    count = int(np.clip(_MOST_NUMBERS // series.by_age.size, _FEWEST_DRAWS, _DRAWS))
    rows, copies = np.unique(systematic_resample(posterior.weights, count, rng), return_counts=True)
    columns = [space.all_names.index(name) for name in model.layout.names]
    sets = space.complete(posterior.points[rows])[:, columns]
    expected = np.repeat([model.layout.admissions(each, series.days) for each in sets], copies, 0)
    counts, even = rng.poisson(expected.clip(0)).astype(float), np.ones(count)
    sums = (counts, counts.sum(axis=3), counts.sum(axis=(2, 3)))
    return FittedAdmissions(
        expected.mean(axis=0), *(weighted_quantile(each, even, BANDS) for each in sums)
    )


def r_squared(observed: Floats, simulated: Floats) -> float:
    """Return R² over the observed values that are not missing, or NaN if they do not vary.

    >>> r_squared(np.array([1.0, 3.0, np.nan]), np.array([1.0, 2.0, 9.0]))
    0.5
    """
    known = np.isfinite(observed)
    if known.sum() < 2 or not np.ptp(observed[known]):
        return np.nan
    observed, simulated = observed[known], simulated[known]
    return float(1 - np.square(observed - simulated).sum() / (observed.var() * len(observed)))


def overall_totals(observed: Floats, simulated: Floats) -> tuple[Floats, Floats]:
    """Sum totals by period and region over the regions that have any data."""
    reporting = np.isfinite(observed).any(axis=0)
    return observed[:, reporting].sum(axis=1), simulated[:, reporting].sum(axis=1)


def regional_chart(
    area: Area, series: CountSeries, curves: FittedAdmissions, label: str, hold_out: int
) -> Chart:
    """Chart each region's total, and that of all regions."""
    shown, caption = _worst_regions(series, curves, _MOST_TOTALS)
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
    columns = int(np.clip(np.ceil(np.sqrt(len(panels))), 2, 4))
    return Chart("calibration_regional_aggregate", "Admissions by region", panels, caption, columns)


def age_chart(
    area: Area, series: CountSeries, curves: FittedAdmissions, label: str, hold_out: int
) -> Chart:
    """Chart every cell, with a row for each region and a column for each age."""
    shown, caption = _worst_regions(series, curves, _MOST_IN_GRID)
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


def hold_out_chart(
    area: Area, series: CountSeries, curves: FittedAdmissions, label: str, count: int
) -> Chart:
    """Chart the totals of a fit that did not see the last `count` periods."""
    chart = regional_chart(area, series, curves, label, count)
    title = f"A fit without the last {count} {series.unit}s"
    return Chart("hold_out", title, chart.panels, chart.caption, chart.columns)


def _worst_regions(
    series: CountSeries, curves: FittedAdmissions, most: int
) -> tuple[list[int], str]:
    """Return the regions of lowest R², in order, and a caption if any others are left out."""
    scores = list(map(r_squared, series.totals.T, curves.totals.T))
    shown = sorted(np.argsort(scores)[:most].tolist())
    cut = f"These are the {most} regions of lowest R²; admissions.csv has all {len(scores)}."
    return shown, cut if len(scores) > most else ""


def _panel(
    series: CountSeries,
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
