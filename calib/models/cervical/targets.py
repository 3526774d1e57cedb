"""The targets as series by age: the order in which curves are fitted, and the scores of a fit.

A *shape error* compares the simulated change from one age group to the next with the observed one.
The *incidence check* and the *cause check* are pass marks for the cancer targets.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from calib.arrays import Bools, Floats
from calib.models.cervical.country import SERIES_MEASURES, Country
from calib.problem.structure import Curve, Steps, shape_errors
from calib.targets.penalties import Roughness
from calib.targets.targets import Targets

# Within one age group, curves are fitted in this order of strains and of HIV statuses.
_STRAIN_ORDER = ("16", "hr", "18", "lr", "all")
_HIV_ORDER = ("negative", "positive", "all")
CHECK_LIMIT = 0.10
"""The incidence check and the cause check each pass when their mean error is below this."""


@dataclass(frozen=True)
class AgeSeries:
    """The targets that share a measure, a strain and an HIV status, from young to old."""

    measure: str
    strain: str
    hiv: str
    names: tuple[str, ...]
    ages: tuple[str, ...]


def fitting_order(what: str, strain: str, hiv: str) -> tuple[bool, int, bool, int]:
    """Return a sort key for curves or series within one age group, by their kind or measure.

    Cancer comes last, since it depends on all the rest. Within a strain, HPV comes before CIN2/3.
    """
    last = what in ("cancer", "incidence")
    return last, _STRAIN_ORDER.index(strain), what == "cin23", _HIV_ORDER.index(hiv)


def age_series(targets: pd.DataFrame) -> list[AgeSeries]:
    """Return every series, in an order that does not depend on that of the table's rows."""
    rows = targets[targets["measure"].isin(SERIES_MEASURES)]
    rows = rows.sort_values(["age_from", "age_to", "name"])
    series = [
        AgeSeries(
            measure,
            strain,
            hiv,
            tuple(group["name"]),
            tuple(f"{row.age_from}–{row.age_to}" for row in group.itertuples()),
        )
        for (measure, strain, hiv), group in rows.groupby(["measure", "strain", "hiv"])
    ]
    return sorted(
        series,
        key=lambda each: (
            SERIES_MEASURES.index(each.measure),
            fitting_order(each.measure, each.strain, each.hiv),
        ),
    )


def neighbouring_targets(targets: pd.DataFrame) -> list[tuple[str, str]]:
    """Return every pair of targets that follow each other in a series."""
    return [pair for series in age_series(targets) for pair in pairwise(series.names)]


def curve_steps(country: Country) -> Steps:
    """Return the steps of the `curves` strategy, one for each curve multiplier.

    Series may group ages differently. Groups are taken by their first age, but a cancer curve waits
    for every group that begins within its target's ages, since those feed it.
    """
    ages = country.targets.set_index("name")
    curves = [
        Curve(
            list(rows["name"]),
            list(rows["target"]),
            list(ages.loc[rows["target"], "age_to" if key[0] == "cancer" else "age_from"]),
        )
        for key, rows in sorted(_rows_by_curve(country), key=lambda each: fitting_order(*each[0]))
    ]
    return Steps.of(curves, (each.names for each in age_series(country.targets)))


def roughness_penalty(country: Country, strength: float = 1.0) -> Roughness:
    """Return a penalty of `strength` times the mean squared step in the curves' logarithms.

    A curve whose targets all have weight 0 is left out, since nothing would resist its flattening.
    """
    weighted = country.targets["name"][country.targets["weight"] > 0]
    curves = [
        list(rows["name"])
        for _, rows in _rows_by_curve(country)
        if rows["target"].isin(weighted).any()
    ]
    steps = max(sum(len(each) - 1 for each in curves), 1)
    return Roughness.of(curves, math.sqrt(strength / steps), log=True)


def _rows_by_curve(country: Country) -> list[tuple[tuple[str, str, str], pd.DataFrame]]:
    """Group the curve multipliers by kind, strain and HIV status, each from young to old."""
    rows = country.curves.sort_values(["age_from", "age_to", "name"])
    return list(rows.groupby(["kind", "strain", "hiv"]))


def fit_metrics(rows: pd.DataFrame, targets: Targets, simulated: Floats) -> dict[str, float]:
    """Score one simulation. `rows` are the table's rows for `targets`, in their order.

    A metric is left out when the country has no target for it.
    """
    relative = np.abs(simulated - targets.values) / targets.values
    metrics = {"weighted_error": float(np.average(relative, weights=targets.weights))}
    if pairs := neighbouring_targets(rows):
        errors = shape_errors(pairs, targets, simulated)
        metrics["shape_errors"] = len(errors)
        metrics["shape_errors_within_2_percent"] = int((errors <= 0.02).sum())
        metrics["shape_error_median"] = float(np.median(errors))
        metrics["shape_error_max"] = float(errors.max())
    for measure, error in check_errors(rows, targets, simulated).items():
        metrics[f"{measure}_error"] = float(error)
        metrics[f"{measure}_check"] = int(error < CHECK_LIMIT)
    return metrics


def check_errors(rows: pd.DataFrame, targets: Targets, simulated: Floats) -> dict[str, Floats]:
    """Return the error of each check that has targets. The last axis of `simulated` is the target.

    The error is relative for incidence, and absolute for the shares of causes.
    """
    gaps = np.abs(simulated - targets.values)
    return {
        measure: errors[..., chosen].mean(axis=-1)
        for measure, errors in (("incidence", gaps / targets.values), ("cause", gaps))
        if (chosen := (rows["measure"] == measure).to_numpy()).any()
    }


def passes_checks(rows: pd.DataFrame, targets: Targets, simulated: Floats) -> Bools:
    """Say which simulations pass every check that has targets. A failed simulation passes none."""
    errors = check_errors(rows, targets, simulated).values()
    succeeded = np.isfinite(simulated).all(axis=-1)
    return np.asarray(np.all([succeeded, *(each < CHECK_LIMIT for each in errors)], axis=0))
