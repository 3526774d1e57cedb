"""The targets as series by age, and the order in which their curves are fitted."""

import math
from dataclasses import dataclass
from itertools import pairwise

import pandas as pd

from calib.models.cervical.country import SERIES_MEASURES, Country
from calib.problem.structure import Curve, Steps
from calib.targets.penalties import Roughness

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
    ages = country.targets.set_index("name")
    curves = [
        Curve(
            list(rows["name"]),
            list(rows["target"]),
            list(ages.loc[rows["target"], "age_to" if key[0] == "cancer" else "age_from"]),
        )
        for key, rows in sorted(_curves(country), key=lambda each: order_of(*each[0]))
    ]
    return Steps.of(curves, (each.names for each in series_of(country.targets)))


def roughness_of(country: Country, strength: float = 1.0) -> Roughness:
    """A penalty of `strength` times the mean squared step in the curves' logarithms.

    A curve whose targets all have weight 0 is left out: nothing would resist flattening.
    """
    weighted = country.targets["name"][country.targets["weight"] > 0]
    curves = [list(e["name"]) for _, e in _curves(country) if e["target"].isin(weighted).any()]
    steps = max(sum(len(each) - 1 for each in curves), 1)
    return Roughness.of(curves, math.sqrt(strength / steps), log=True)


def _curves(country: Country) -> list[tuple[tuple[str, str, str], pd.DataFrame]]:
    rows = country.curves.sort_values(["age_from", "age_to", "name"])
    return list(rows.groupby(["kind", "strain", "hiv"]))
