"""What an influenza study's report says, whichever strategies made the fit."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from calib.errors import listed
from calib.models.metapop import charts
from calib.models.metapop.curves import Curves, curves_at, curves_of, overall, r_squared
from calib.models.metapop.data import Data
from calib.models.metapop.model import FluModel
from calib.models.metapop.recovery import recovery
from calib.problem.blueprint import Fit, StageResult
from calib.problem.findings import Chart, Findings, Section, Table

# Beta 10% out can still score 0.99, so a high R² proves little. A low one does show a misfit.
_POOR = 0.5
_LOW_COVERAGE = 0.8


def describe(model: FluModel, data: Data, fit: Fit) -> Findings:
    """Totals come from the main stage, as fit.csv does, and ages from the last stage."""
    freed = {name for stage in fit.stages for name in stage.problem.space.names}
    main = curves_of(fit.main, data.fitted, fit.seed)
    alike = [each for each in fit.stages if _same_cells(each, model)]
    last = main if alike[-1] is fit.main else curves_of(alike[-1], data.fitted, fit.seed)
    values = {name: value for stage in alike for name, value in stage.values.items()}
    label = "Emergency visits × rho" if data.derived else "Observed"
    findings = _totals(model, data, fit.main, main, label)
    if data.truth:
        findings += recovery(model.layout, data.truth, values, fit.main, freed)
    findings += _ages(model, data, values, last, label)
    held = [each for each in fit.stages if getattr(each.problem.model, "hold_out", 0)]
    if held:
        findings += _hold_out(held[-1], fit, label)
    return findings + Findings(warnings=_cautions(model, values, fit.main, freed))


def _same_cells(stage: StageResult, model: FluModel) -> bool:
    other = stage.problem.model
    return isinstance(other, FluModel) and other.layout.groups["ihr"] == model.layout.groups["ihr"]


def _totals(
    model: FluModel, data: Data, stage: StageResult, curves: Curves, label: str
) -> Findings:
    area, series, problem = model.layout.area, data.fitted, stage.problem
    fitted = slice(len(series.ends) - model.hold_out)
    observed, simulated = series.totals[fitted], curves.totals[fitted]
    scores = list(map(r_squared, observed.T, simulated.T))
    total = r_squared(*overall(observed, simulated))
    squares = problem.targets.weights * np.square(stage.simulated - problem.targets.values)
    fitted_squares = pd.Series(squares, problem.targets.names).reindex(model.outputs, fill_value=0)
    losses = model.groups.total(fitted_squares.to_numpy())
    metrics = {"r_squared": total}
    for region, score, loss in zip(area.regions, scores, losses, strict=True):
        metrics |= {f"r_squared_{region}": score, f"loss_{region}": float(loss)}
    penalty = float(np.square(problem.penalty_terms(problem.space.point(stage.values)[None])).sum())
    columns: dict[str, Any] = {
        "Region": list(area.regions),
        "Observed admissions": np.nansum(observed, axis=0),
        "Simulated": np.sum(simulated, axis=0, where=np.isfinite(observed)),
        "R²": scores,
        "Loss": losses,
        "Share of the loss, %": np.round(100 * losses / (losses.sum() or 1), 1),
    }
    how = "weekly" if series.unit == "week" else "daily"
    headline = f"R² of the {how} totals is {total:.3f}"
    if len(scores) > 1:
        each = listed(
            f"{name} {score:.3f}" for name, score in zip(area.regions, scores, strict=True)
        )
        headline += f" ({each})"
    text = (
        "The loss is the weighted sum of squared errors. Unless model.weights is none, each "
        "region's part is normalised, so that a large region cannot dominate. "
        f"Penalties add {penalty:.3g}. A high R² alone does not show that the parameters are right."
    )
    content: list[str | Chart | Table] = [
        charts.regional(area, series, curves, label, model.hold_out),
        Table("The loss by region", columns),
        text,
    ]
    warnings = []
    if curves.total_bands is not None:
        low, high = curves.total_bands[[0, -1]]
        inside = ((series.totals >= low) & (series.totals <= high))[np.isfinite(series.totals)]
        metrics["band_coverage"] = float(inside.mean())
        content.append(
            f"The 95% predictive band holds {inside.mean():.0%} of the observed totals. It allows "
            "for the posterior and for Poisson noise, but not for faults of the model."
        )
        if inside.mean() < _LOW_COVERAGE:
            warnings.append(f"{content[-1]} The posterior is too narrow for these data.")
    poor = [region for region, score in zip(area.regions, scores, strict=True) if score < _POOR]
    warning = (
        f"The fit is poor, with R² below {_POOR}, in {listed(poor)}. Unless the counts are very "
        "small, check the start date, the seeds and ihr, or free the offset or severity."
    )
    warnings += [warning] * bool(poor)
    return Findings(metrics, [headline + "."], warnings, [Section("Fit by region", content)])


def _ages(
    model: FluModel, data: Data, values: Mapping[str, float], curves: Curves, label: str
) -> Findings:
    layout, series = model.layout, data.fitted
    area = layout.area
    cells = pd.MultiIndex.from_product([area.regions, area.ages], names=["region", "age"])
    observed, simulated = (each.reshape(len(each), -1) for each in (series.by_age, curves.by_age))
    columns: dict[str, Any] = {
        "Region": list(cells.get_level_values(0)),
        "Age": list(cells.get_level_values(1)),
        "IHR": layout.ihr(layout.vector(values)).ravel(),
    }
    metrics = {}
    if series.has_ages:
        fitted = slice(len(observed) - model.hold_out)
        columns["R²"] = scores = list(map(r_squared, observed[fitted].T, simulated[fitted].T))
        if np.isfinite(scores).any():
            metrics["r_squared_by_age_median"] = float(np.nanmedian(scores))
    content: list[str | Chart | Table] = [charts.grid(area, series, curves, label, model.hold_out)]
    if data.rho is not None:
        columns["rho"] = np.where(np.isnan(data.rho), data.rho[:, -1:], data.rho)[:, :-1].ravel()
        content.append(
            "The targets are emergency visits times rho, which is admissions over visits, each "
            "summed over the times that have both."
        )
    content.append(Table("Admissions per symptomatic infection (IHR), before immunity", columns))
    table = pd.DataFrame(
        {
            "time": np.repeat(series.labels, len(cells)),
            "region": np.tile(columns["Region"], len(observed)),
            "age": np.tile(columns["Age"], len(observed)),
            "observed": observed.ravel(),
            "simulated": simulated.ravel(),
        }
    )
    if curves.bands is not None:
        table = table.assign(low=curves.bands[0].ravel(), high=curves.bands[-1].ravel())
    sections = [Section("Fit by region and age", content)]
    return Findings(metrics, sections=sections, files={"admissions.csv": table})


def _hold_out(stage: StageResult, fit: Fit, label: str) -> Findings:
    model = stage.problem.model
    assert isinstance(model, FluModel)
    series, count = model.series, model.hold_out
    curves = curves_at(model, stage.values, series)
    observed, simulated = overall(series.totals, curves.totals)
    known = np.isfinite(observed[-count:])
    seen, forecast = observed[-count:][known], simulated[-count:][known]
    if not seen.any():
        return Findings(warnings=[f"The last {count} {series.unit}s have no admissions to score."])
    metrics = {
        "hold_out_fitted_r_squared": r_squared(observed[:-count], simulated[:-count]),
        "hold_out_r_squared": r_squared(seen, forecast),
        "hold_out_mean_absolute_error": float(np.abs(seen - forecast).mean()),
        "hold_out_relative_error": float(np.abs(seen - forecast).sum() / seen.sum()),
    }
    text = (
        f"Fitted to the first {len(observed) - count} {series.unit}s (R² "
        f"{metrics['hold_out_fitted_r_squared']:.3f}), the model gives {forecast.sum():,.0f} "
        f"admissions in the last {count} against {seen.sum():,.0f} observed: R² "
        f"{metrics['hold_out_r_squared']:.2f}, and a mean error of "
        f"{metrics['hold_out_relative_error']:.0%}."
    )
    columns: dict[str, Any] = {
        "Week ending" if series.unit == "week" else "Day": series.labels[-count:],
        "Observed": observed[-count:],
        "Forecast": simulated[-count:],
    }
    content: list[str | Chart | Table] = [
        f"{text} An R² below 0 means that the held-out values' own mean would have been closer.",
        charts.held_out(model.layout.area, series, curves, label, count),
        Table("Held out", columns),
    ]
    earlier = fit.stages[: fit.stages.index(stage)]
    peeked = [each.name for each in earlier if getattr(each.problem.model, "hold_out", 0) < count]
    warning = f"Stage {listed(peeked)} saw the held-out data first, so their score may flatter."
    return Findings(metrics, [text], [warning] * bool(peeked), [Section("Held-out data", content)])


def _cautions(
    model: FluModel, values: Mapping[str, float], main: StageResult, freed: Collection[str]
) -> list[str]:
    layout, cautions = model.layout, []
    if "offset" in freed and any(name.startswith("seed_") for name in freed):
        cautions.append(
            "The offset and the seed size are both free, and they cannot be told apart: more seeds "
            "look like an earlier start. Fix one of them."
        )
    if layout.area.beta is None and not set(layout.groups["beta"]) <= set(freed):
        cautions.append(
            "model.inputs has no beta. Unless `parameters` fixes it, a beta that no stage frees "
            "is held at a rough guess."
        )
    severities = [values[name] for name in layout.groups["severity"]]
    if any(name in freed for name in layout.groups["ihr"]) and set(severities) != {1.0}:
        cautions.append(
            "Severity is not 1, and multiplies the ihr values of best.csv. The report's table has "
            "the products."
        )
    by_tolerance = main.outcome.posterior is not None and main.problem.likelihood.lacking
    if by_tolerance and not model.noisy:
        cautions.append(
            "The simulations had no noise, so this posterior narrows without limit as the "
            "tolerance falls, and understates the uncertainty. Set model.stochastic=true."
        )
    beyond = int(model.series.ends[-1] - round(values["offset"])) + 1 - layout.area.days
    if beyond > 0:
        # An assumption about a few last days is no cause for alarm.
        share = np.nansum(model.series.totals[model.series.ends > model.series.ends[-1] - beyond])
        if share > 0.05 * np.nansum(model.series.totals):
            cautions.append(
                f"At this offset the data run {beyond} days past the daily inputs, whose last week "
                "was repeated. Lengthen the inputs."
            )
    return cautions
