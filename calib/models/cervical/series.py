"""The targets as series by age, and the order in which their curves are fitted."""

from dataclasses import dataclass
from itertools import pairwise

import pandas as pd

from calib.models.cervical.country import SERIES_MEASURES, Country
from calib.problem.steps import Step, Steps

_STRAIN_ORDER = ("16", "hr", "18", "lr", "all")
_HIV_ORDER = ("negative", "positive", "all")


@dataclass(frozen=True)
class Series:
    """The targets that share measure, strain and HIV status, from young to old."""

    measure: str
    strain: str
    hiv: str
    names: tuple[str, ...]
    ages: tuple[str, ...]


def order_of(what: str, strain: str, hiv: str) -> tuple[bool, int, bool, int]:
    """The place of a curve's kind, or a series' measure, within one age group."""
    last = what in ("cancer", "incidence")
    return last, _STRAIN_ORDER.index(strain), what == "cin23", _HIV_ORDER.index(hiv)


def series_of(targets: pd.DataFrame) -> list[Series]:
    """Every series, whatever the order of the table's rows."""
    rows = targets[targets["measure"].isin(SERIES_MEASURES)]
    rows = rows.sort_values(["age_from", "age_to", "name"])
    series = [
        Series(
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
            order_of(each.measure, each.strain, each.hiv),
        ),
    )


def neighbours_of(targets: pd.DataFrame) -> list[tuple[str, str]]:
    """Every pair of targets that follow each other in a series."""
    return [pair for series in series_of(targets) for pair in pairwise(series.names)]


def steps_of(country: Country) -> Steps:
    """One step for each curve.

    Series may group ages differently. Groups are taken by their first age, but a cancer curve
    waits for every group that begins within its target's ages, since those feed it.
    """
    previous = {name: before for before, name in neighbours_of(country.targets)}
    ages = country.targets.set_index("name")
    curves = sorted(
        country.curves.itertuples(),
        key=lambda row: (
            ages.at[row.target, "age_to" if row.kind == "cancer" else "age_from"],
            order_of(row.kind, row.strain, row.hiv),
            row.name,
        ),
    )
    return Steps(
        [
            Step(parameter=row.name, target=row.target, previous=previous.get(row.target))
            for row in curves
        ]
    )
