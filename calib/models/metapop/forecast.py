"""Forecasts from a cut-off date, and the flat baseline that they have to beat.

Both are scored by the weighted interval score (Bracher, Ray, Gneiting and Reich 2021, PLOS
Computational Biology), as at the FluSight hub.
"""

from typing import Any

import numpy as np

from calib.arrays import Floats
from calib.diagnostics.validation import REPLICATES, validation_table
from calib.errors import InputError
from calib.models.metapop.model import FluModel
from calib.models.metapop.series import CountSeries
from calib.problem.blueprint import Fit
from calib.problem.findings import Findings, Section, Table
from calib.targets.spacing import WEEK
from calib.targets.targets import Targets

_KNOT_DAYS = 2 * WEEK
"""The number of days that each step of the drift in transmission takes."""


def with_horizon(series: CountSeries, last_day: int, horizon: int) -> CountSeries:
    """Return the periods up to `last_day`, and then `horizon` more, which may have no data."""
    if not len(known := series.ends[series.ends <= last_day]):
        raise InputError(f"model.cut_off comes before the first data, of {series.labels[0]}.")
    ends = np.append(known, known[-1] + series.length * np.arange(1, horizon + 1))
    return series.over(ends, series.length)


def drift_knots(seen: CountSeries, whole: CountSeries, days: int) -> tuple[int, ...]:
    """Return days a fortnight apart that span the data and any forecast. The last data are one."""
    last = int(seen.ends[-1])
    first = last - (last - int(seen.days[0, 0])) // _KNOT_DAYS * _KNOT_DAYS
    return tuple(range(first, min(int(whole.ends[-1]), days) + _KNOT_DAYS, _KNOT_DAYS))


def forecast_targets(model: FluModel) -> Targets | None:
    """Return the forecast periods that have data, as targets for validation."""
    ahead = np.nonzero(model.present)[2] >= model.observed.shape[2] - model.ahead
    values = model.observed[model.present]
    known = np.flatnonzero(ahead & np.isfinite(values))
    return Targets.of([model.outputs[at] for at in known], values[known]) if len(known) else None


def baseline(history: Floats, horizon: int, rng: np.random.Generator) -> Floats:
    """Draw paths that stay at the last value on average, as the FluSight hub's baseline does.

    Each step is one of the past changes, with either sign. Axes: path, period.

    >>> np.median(baseline(np.array([1.0, 5.0, 8.0]), 2, np.random.default_rng(0)), axis=0)
    array([8., 8.])
    """
    changes = np.diff(history := history[np.isfinite(history)])
    steps = rng.choice(np.append(changes, -changes), (REPLICATES // 2, horizon)).cumsum(axis=1)
    return np.asarray(np.maximum(history[-1] + np.vstack([steps, -steps]), 0))


def describe_forecast(model: FluModel, fit: Fit) -> Findings:
    """Compare the forecast with the baseline. The report's validation shows the forecast itself."""
    last = model.series.labels[-model.ahead - 1]
    if (own := fit.main.validation) is None:
        return Findings(
            headlines=[f"There are no data after {last}. `calib predict` gives the forecast."]
        )
    rng, paths = np.random.default_rng(0), np.full((REPLICATES, *model.observed.shape), np.nan)
    for cell in np.ndindex(model.observed.shape[:2]):
        if np.isfinite(history := model.observed[cell][: -model.ahead]).sum() > 1:
            paths[(slice(None), *cell, slice(-model.ahead, None))] = baseline(
                history, model.ahead, rng
            )
    places = {name: place for place, name in enumerate(model.outputs)}
    replicates = paths[:, model.present][:, [places[name] for name in own["name"]]]
    other = validation_table(
        own["name"], own["observed"].to_numpy(), replicates, own["observation_noise"]
    )
    scores = [each["interval_score"].mean() for each in (own, other)]
    central = (other["q25"] <= other["observed"]) & (other["observed"] <= other["q75"])
    metrics = {
        "baseline_interval_score": scores[1],
        "baseline_coverage": other["inside"].mean(),
        "baseline_coverage_50": central.mean(),
    }
    headline = (
        f"From {last}, the forecast's weighted interval score is {scores[0]:,.0f}, and that of "
        f"repeating the last {model.series.unit} is {scores[1]:,.0f}: "
        + ("the model wins." if scores[0] < scores[1] else "the baseline wins.")
    )
    columns: dict[str, Any] = {"Target": list(own["name"]), "Observed": own["observed"].to_numpy()}
    for name, table in (("Model", own), ("Baseline", other)):
        keys = {"median": "median", "2.5%": "low", "97.5%": "high", "score": "interval_score"}
        columns |= {
            f"{name}: {title}": table[key].round().to_numpy() for title, key in keys.items()
        }
    text = "The baseline stays at the last value, and spreads by the season's past changes."
    section = Section(
        "The forecast and its baseline", [headline, text, Table("By period", columns)]
    )
    return Findings(metrics, [headline], sections=[section])
