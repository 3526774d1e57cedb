"""The metrics and report sections of an influenza study, whichever strategies made the fit."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from calib.errors import listed
from calib.models.metapop.charts import (
    FittedAdmissions,
    admissions_at,
    admissions_of,
    age_chart,
    hold_out_chart,
    overall_totals,
    r_squared,
    regional_chart,
)
from calib.models.metapop.data import FluData
from calib.models.metapop.model import INFECTED, FluModel, ParameterLayout
from calib.problem.blueprint import Fit, StageResult
from calib.problem.findings import Chart, Findings, Section, Table
from calib.stats.weighted import weighted_mean, weighted_quantile

# Beta 10% out can still score 0.99, so a high R² proves little. A low one does show a misfit.
_POOR_R_SQUARED = 0.5
_LOW_COVERAGE = 0.8
"""A warning is given if the 95% predictive band holds less than this share of the data."""
_SHARE_BEYOND_INPUTS = 0.05
"""A warning is given if more than this share of the admissions falls after the daily inputs."""
_SEEDS = (
    "Seeds are compared in people, as most are truly 0. Admissions say far more about the size of "
    "the seeding than about its age group or compartment: with noise, do not read single cells."
)


def describe(model: FluModel, data: FluData, fit: Fit) -> Findings:
    """Describe the fit. Totals are the main stage's, as in fit.csv, and ages the last stage's."""
    freed = {name for stage in fit.stages for name in stage.problem.space.names}
    main = admissions_of(fit.main, data.fitted, fit.seed)
    alike = [each for each in fit.stages if _same_cells(each, model)]
    last = main if alike[-1] is fit.main else admissions_of(alike[-1], data.fitted, fit.seed)
    values = {name: value for stage in alike for name, value in stage.values.items()}
    label = "Emergency visits × rho" if data.derived else "Observed"
    findings = _describe_regions(model, data, fit.main, main, label)
    if data.truth:
        findings += describe_recovery(model.layout, data.truth, values, fit.main, freed)
    findings += _describe_ages(model, data, values, last, label)
    held = [each for each in fit.stages if getattr(each.problem.model, "hold_out", 0)]
    if held:
        findings += _describe_hold_out(held[-1], fit, label)
    return findings + Findings(warnings=_cautions(model, values, fit.main, freed))


def _same_cells(stage: StageResult, model: FluModel) -> bool:
    """Say whether a stage's model has the same regions and ages as this one."""
    other = stage.problem.model
    return isinstance(other, FluModel) and other.layout.groups["ihr"] == model.layout.groups["ihr"]


def _describe_regions(
    model: FluModel, data: FluData, stage: StageResult, curves: FittedAdmissions, label: str
) -> Findings:
    """Report the fit of each region's total, and its share of the loss."""
    area, series, problem = model.layout.area, data.fitted, stage.problem
    fitted = slice(len(series.ends) - model.hold_out)
    observed, simulated = series.totals[fitted], curves.totals[fitted]
    scores = list(map(r_squared, observed.T, simulated.T))
    total = r_squared(*overall_totals(observed, simulated))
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
        regional_chart(area, series, curves, label, model.hold_out),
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
    poor = [
        region
        for region, score in zip(area.regions, scores, strict=True)
        if score < _POOR_R_SQUARED
    ]
    warning = (
        f"The fit is poor, with R² below {_POOR_R_SQUARED}, in {listed(poor)}. Unless the counts "
        "are very small, check the start date, the seeds and ihr, or free the offset or severity."
    )
    if poor:
        warnings.append(warning)
    return Findings(metrics, [headline + "."], warnings, [Section("Fit by region", content)])


def _describe_ages(
    model: FluModel,
    data: FluData,
    values: Mapping[str, float],
    curves: FittedAdmissions,
    label: str,
) -> Findings:
    """Report the fit and the IHR of each region and age, and write admissions.csv."""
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
    content: list[str | Chart | Table] = [age_chart(area, series, curves, label, model.hold_out)]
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


def _describe_hold_out(stage: StageResult, fit: Fit, label: str) -> Findings:
    """Score a stage's predictions of the periods that it did not fit."""
    model = stage.problem.model
    assert isinstance(model, FluModel)
    series, count = model.series, model.hold_out
    curves = admissions_at(model, stage.values, series)
    observed, simulated = overall_totals(series.totals, curves.totals)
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
        hold_out_chart(model.layout.area, series, curves, label, count),
        Table("Held out", columns),
    ]
    earlier = fit.stages[: fit.stages.index(stage)]
    peeked = [each.name for each in earlier if getattr(each.problem.model, "hold_out", 0) < count]
    warning = f"Stage {listed(peeked)} saw the held-out data first, so their score may flatter."
    warnings = [warning] if peeked else []
    return Findings(metrics, [text], warnings, [Section("Held-out data", content)])


def _cautions(
    model: FluModel, values: Mapping[str, float], main: StageResult, freed: Collection[str]
) -> list[str]:
    """Warn of parameters that the data cannot tell apart, and of assumptions that may mislead."""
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
        if share > _SHARE_BEYOND_INPUTS * np.nansum(model.series.totals):
            cautions.append(
                f"At this offset the data run {beyond} days past the daily inputs, whose last week "
                "was repeated. Lengthen the inputs."
            )
    return cautions


def describe_recovery(
    layout: ParameterLayout,
    truth: Mapping[str, float],
    values: Mapping[str, float],
    main: StageResult,
    freed: Collection[str],
) -> Findings:
    """For synthetic data, set the fitted values beside the ones that made the data.

    A posterior is represented by its mean, since its best set is only the luckiest draw.
    """
    posterior = main.outcome.posterior
    if posterior is not None:
        means = weighted_mean(posterior.points, posterior.weights).tolist()
        values = {**values, **dict(zip(main.problem.space.names, means, strict=True))}
    names = [name for name in layout.names if name in freed]
    table = pd.DataFrame(
        {"true": [truth[name] for name in names], "recovered": [values[n] for n in names]},
        names,
    )
    table["relative_error"] = table["recovered"] / table["true"].where(table["true"] > 0) - 1
    metrics, phrases = {}, []
    for group in ("beta", "stretch", "ihr", "severity", "seed_scale"):
        errors = table["relative_error"].reindex(layout.groups[group]).dropna().abs()
        if len(errors):
            metrics[f"{group}_error"] = errors.max()
            phrases.append(f"{group} within {_percent(errors.max())}")
        if len(errors) and group == "ihr":
            metrics["ihr_error_median"] = errors.median()
            phrases[-1] += f" (median {_percent(errors.median())})"
    if "offset" in names:
        found, true = round(values["offset"]), round(truth["offset"])
        table.loc["offset", "relative_error"] = np.nan
        metrics["offset_error"] = abs(found - true)
        phrases.append(f"offset {found} for a true {true}")
    seeds = [n for each in layout.seeded for n in layout.groups[f"seed_{each}"] if n in names]
    if seeds:
        fitted, made = (layout.initial(layout.vector(each))[INFECTED] for each in (values, truth))
        metrics["seed_error"] = float(np.abs(fitted - made).max())
        metrics["seed_total_error"] = abs(fitted.sum() / made.sum() - 1)
        phrases.append(
            f"{fitted.sum():.3g} people seeded for a true {made.sum():.3g}, with no cell more than "
            f"{metrics['seed_error']:.2g} out"
        )
    columns: dict[str, Any] = {
        "Parameter": names,
        "True": table["true"].tolist(),
        "Recovered": table["recovered"].tolist(),
        "Error, %": (100 * table["relative_error"]).round(3).tolist(),
    }
    if posterior is not None:
        ends = weighted_quantile(posterior.points, posterior.weights, [0.025, 0.975])
        for heading, end in zip(("2.5%", "97.5%"), ends, strict=True):
            by_name = dict(zip(main.problem.space.names, end.tolist(), strict=True))
            columns[f"Posterior {heading}"] = [by_name.get(name, np.nan) for name in names]
    text = "The data are synthetic. Default starts, ranges and penalties do not use the truth."
    content: list[str | Table] = [text, Table("Recovered against true values", columns)]
    if seeds:
        content.append(_SEEDS)
    return Findings(
        metrics,
        [f"Recovered from synthetic data: {'; '.join(phrases)}."] if phrases else [],
        sections=[Section("Recovery of the true values", content)],
        files={"recovery.csv": table.reset_index(names="name")},
    )


def _percent(share: float) -> str:
    """Write a share as a percentage with two significant digits."""
    return "0.001%" if share < 1e-5 else f"{float(f'{100 * share:.2g}'):g}%"
