"""The files and charts of a risk study."""

import warnings
from collections.abc import Mapping
from typing import Literal

import numpy as np
import pandas as pd

from calib.models.risk.constants import Conversion, to_probability
from calib.models.risk.exposures import CategoricalRisk, RiskFactor
from calib.models.risk.model import Stratum, constants_table
from calib.problem.blueprint import Fit
from calib.problem.findings import Chart, Colour, Findings, Mark, Panel, Section, Table, counted

_CORRECTIONS: Mapping[str, tuple[str, Colour]] = {
    "uncorrected": ("uncorrected", "before"),
    "union": ("by union", 2),
    "exact": ("exact", "after"),
}
"""The label and colour of each way to correct a rate: not at all, by the union, and exactly."""
_MOST_BARS, _MOST_ROWS = 24, 500


def describe(
    strata: list[Stratum],
    factors: Mapping[str, RiskFactor],
    days: float,
    conversion: Conversion,
    fit: Fit,
) -> Findings:
    """Compare the people's mean rates under each correction with the input rates."""
    table, people = constants_table(strata), [_people(each, factors) for each in strata]
    with warnings.catch_warnings(record=True) as clipped:
        warnings.simplefilter("always")
        for rows in people:
            rows["probability"] = to_probability(rows["rate_exact"], days, conversion)
    table["mean_probability"] = [
        each.mean(rows["probability"].to_numpy()) for each, rows in zip(strata, people, strict=True)
    ]
    sizes = [each.people.weights.sum() for each in strata]
    means = {
        correction: float(np.average(table[f"mean_{correction}"], weights=sizes))
        for correction in _CORRECTIONS
    }
    rate = float(np.average(table["rate"], weights=sizes))
    metrics = {"input_rate": rate} | {
        f"mean_rate_{correction}": mean for correction, mean in means.items()
    }
    metrics["union_ratio"] = means["union"] / rate
    headline = (
        f"The people's mean rate is {means['uncorrected'] / rate:.3f} times the input rate without "
        f"a constant, {means['union'] / rate:.3f} times by union, and {means['exact'] / rate:.3f} "
        "times with the exact constant."
    )
    warning = (
        f"In {len(clipped)} of the strata, some probabilities over {days:g} days exceeded 1 and "
        "were clipped. Lower model.days, or set model.conversion=exponential."
    )
    labels = [each.label for each in strata]
    shown = table.filter(regex="^(rate|constant_.*|union|exact|union_ratio)$")[:_MOST_ROWS]
    columns = {"stratum": labels[:_MOST_ROWS], **shown.to_dict("list")}
    constants = Table(counted("Constants", len(shown), len(table)), columns)
    section = Section("Mean rates", [_chart(table, labels), constants])
    files = {"constants.csv": table, "people.parquet": pd.concat(people, ignore_index=True)}
    return Findings(
        metrics, [headline], warnings=[warning] if clipped else [], sections=[section], files=files
    )


def _people(stratum: Stratum, factors: Mapping[str, RiskFactor]) -> pd.DataFrame:
    """Return one stratum's rows of people.parquet."""
    columns: dict[str, object] = {"stratum": stratum.label, "weight": stratum.people.weights}
    for name, exposures in stratum.people.exposures.items():
        columns[name] = exposures
        if isinstance(factor := factors[name], CategoricalRisk):
            columns[name] = np.array(factor.categories)[exposures.astype(int)]
        columns[f"relative_risk_{name}"] = stratum.relative_risks[name]
    for correction, constant in zip(_CORRECTIONS, (0.0, stratum.union, stratum.exact), strict=True):
        columns[f"rate_{correction}"] = stratum.rates(constant)
    return pd.DataFrame(columns)


def _chart(table: pd.DataFrame, labels: list[str]) -> Chart:
    places, rates = np.arange(len(table)), table["rate"]
    few = len(table) <= _MOST_BARS

    def marks(divisor: pd.Series | float) -> list[Mark]:
        kind: Literal["bars", "points"] = "bars" if few else "points"
        return [
            Mark(kind, places, table[f"mean_{correction}"] / divisor, label=label, colour=colour)
            for correction, (label, colour) in _CORRECTIONS.items()
        ]

    inputs = Mark("points", places, rates, label="input rate", colour="observed")
    level = Mark("hline", y=[1], colour="observed", dashed=True)
    # A year that every stratum shares would only lengthen the labels.
    years = table.get("year_start")
    if years is not None and years.nunique() == 1:
        labels = [label.partition("year")[0].strip() or label for label in labels]
    ratios = [*marks(rates.where(rates > 0)), level]
    panels = [
        Panel([*marks(1.0), inputs], "Mean rate", "", "per person-year", x_ticks=labels),
        Panel(ratios, "Mean rate over the input rate", "", "ratio", x_ticks=labels),
    ]
    caption = "The union assumes that exposures are independent; the exact constant does not."
    return Chart("mean_rates", "The mean rate uncorrected, by union and exact", panels, caption, 2)
