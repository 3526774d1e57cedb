"""Reads and checks a country's tables, whose columns docs/studies/cervical.md describes."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calib.errors import InputError, listed, suggest
from calib.locations import SHIPPED
from calib.models.cervical.natural_history import (
    CURVE_KINDS,
    FIRST_AGE,
    HIV_STATUSES,
    LAST_AGE,
    MEASURES,
    NEXT_STATES,
    PER_MONTH,
    STATES,
    STRAINS,
)
from calib.tables import cell_error, find_table, has_table, read_table

AGES = np.arange(FIRST_AGE, LAST_AGE + 1)
RATES = (
    *(f"infection_{strain}" for strain in STRAINS),
    *("cin1_lr", "cin1_hr", "cin23_lr", "cin23_hr", "cancer", "regression"),
)
VITAL_RATES = ("death", "death_hiv", "hiv_incidence")
SURVIVALS = ("survival_local", "survival_regional", "survival_distant")
CONSTANTS = (*SURVIVALS, "cancer_ratio_16", "cancer_ratio_18")
SERIES_MEASURES = ("hpv", "cin23", "incidence")
"""The measures whose targets form series by age, which curve multipliers can steer."""


@dataclass(frozen=True)
class Country:
    """A country's checked tables. `rates` and `population` have one row for each of `AGES`."""

    rates: pd.DataFrame
    population: pd.DataFrame
    constants: dict[str, float]
    targets: pd.DataFrame
    multipliers: pd.DataFrame
    curves: pd.DataFrame
    files: dict[str, Path]
    """The file of each table, by the table's name."""


def read_country(folder: Path) -> Country:
    """Read a country's tables, or raise an `InputError` that names the faulty cell."""
    if not folder.is_dir():
        raise InputError(
            f"model.inputs: {folder} is not a folder. Give the folder that holds a country's "
            "population, constants, targets, multipliers and curves tables."
        )
    names = ("population", "constants", "targets", "multipliers", "curves")
    files = {name: find_table(folder, name) for name in names}
    files["rates"] = _find_rates(folder)
    population = _read_population(files["population"])
    targets = _read_targets(files["targets"], has_hiv=bool(population["hiv_incidence"].any()))
    multipliers = _read_multipliers(files["multipliers"], targets)
    curves = _read_curves(files["curves"], targets, multipliers)
    rates, constants = _read_rates(files["rates"]), _read_constants(files["constants"])
    return Country(
        rates=rates,
        population=population,
        constants=constants,
        targets=targets,
        multipliers=multipliers,
        curves=curves,
        files=files,
    )


def _find_rates(folder: Path) -> Path:
    """Find the rates in the country's folder, else in its parent, else among the shipped inputs."""
    for place in (folder, folder.resolve().parent):
        # Any other fault, such as two rates tables in one folder, must not be passed over.
        if has_table(place, "rates"):
            return find_table(place, "rates")
    return SHIPPED / "cervical" / "rates.csv"


class _CheckedTable:
    """A table's rows, with checks that raise an error which names the first faulty cell."""

    def __init__(self, path: Path, columns: dict[str, Any], **optional: Any) -> None:
        self.path = path
        self.rows = read_table(path, columns, optional=optional)

    def require(self, column: str, good: pd.Series, advice: str) -> None:
        """Require that `good` holds in every row."""
        if not good.all():
            row = good.index[~good][0]
            found = self.rows.at[row, column]
            shown = repr(found) if isinstance(found, str) else f"{found:g}"
            raise cell_error(self.path, row, column, f"found {shown}. {advice}")

    def one_of(self, column: str, valid: Collection[str], fault: str = "") -> None:
        """Require that every cell of a column is one of the `valid` labels."""
        good = self.rows[column].isin(valid)
        if not good.all():
            self.require(column, good, fault + suggest(self.rows[column][~good].iloc[0], valid))

    def unique(self, column: str, advice: str = "An earlier row has it too; keep one.") -> None:
        """Require that no two rows have the same value in a column."""
        self.require(column, ~self.rows[column].duplicated(), advice)

    def age_ranges(self) -> None:
        """Require that `age_from` and `age_to` are in order, and within the model's ages."""
        for column in ("age_from", "age_to"):
            within = self.rows[column].between(FIRST_AGE, LAST_AGE)
            self.require(column, within, f"Ages run from {FIRST_AGE} to {LAST_AGE}.")
        ordered = self.rows["age_from"] <= self.rows["age_to"]
        self.require("age_to", ordered, "It must be at least age_from.")


def _read_by_age(path: Path, columns: Collection[str]) -> pd.DataFrame:
    """Read a table of rates per 1,000 woman-years, indexed by age."""
    table = _CheckedTable(path, {"age": "integer"} | dict.fromkeys(columns, "number"))
    table.unique("age")
    for column in columns:
        advice = f"Give a rate per 1,000 woman-years, from 0 to {PER_MONTH:,}."
        table.require(column, table.rows[column].between(0, PER_MONTH), advice)
    return table.rows.set_index("age")


def _at_ages(path: Path, rows: pd.DataFrame, ages: Collection[int]) -> pd.DataFrame:
    """Return a row for each of `AGES`, taken from the table's row at the matching one of `ages`."""
    if missing := sorted(set(ages) - set(rows.index)):
        raise InputError(
            f"{path} has no row for age {listed(map(str, missing))}. "
            f"Give one for each year of age from {min(ages)} to {max(ages)}."
        )
    return rows.loc[ages].set_axis(AGES)


def _read_rates(path: Path) -> pd.DataFrame:
    """Read the transition rates. Ages beyond the table take its first or its last row."""
    rows = _read_by_age(path, RATES)
    return _at_ages(path, rows, AGES.clip(rows.index.min(), rows.index.max()))


def _read_population(path: Path) -> pd.DataFrame:
    return _at_ages(path, _read_by_age(path, VITAL_RATES), AGES)


def _read_constants(path: Path) -> dict[str, float]:
    table = _CheckedTable(path, {"name": "label", "value": "number"})
    name, value = table.rows["name"], table.rows["value"]
    table.one_of("name", CONSTANTS)
    table.unique("name")
    if missing := [each for each in CONSTANTS if each not in set(name)]:
        raise InputError(f"{path} has no row for {listed(missing)}. Add one.")
    table.require("value", value >= 0, "It cannot be negative.")
    advice = "Give five-year survival as a share from 0 to 1, not as a percent."
    table.require("value", ~name.isin(SURVIVALS) | (value <= 1), advice)
    return dict(zip(name, map(float, value), strict=True))


def _read_targets(path: Path, has_hiv: bool) -> pd.DataFrame:
    table = _CheckedTable(
        path,
        {"name": "text", "measure": "label", "strain": "label", "hiv": "label"}
        | {"age_from": "integer", "age_to": "integer", "value": "number", "weight": "number"},
        source="text",
    )
    rows = table.rows
    measure, strain, hiv, value = (rows[name] for name in ("measure", "strain", "hiv", "value"))
    table.unique("name")
    table.one_of("measure", MEASURES)
    table.one_of("strain", (*STRAINS, "all"))
    table.one_of("hiv", (*HIV_STATUSES, "all"))
    table.age_ranges()
    named = measure.isin(("incidence", "hiv")) | (strain != "all")
    table.require("strain", named, f"This measure needs one strain: {listed(STRAINS)}.")
    for column in ("strain", "hiv"):
        whole = (measure != "hiv") | (rows[column] == "all")
        table.require(column, whole, "HIV prevalence is among all women, so write 'all'.")
    harmless = measure.isin(("incidence", "cause")) & (strain == "lr")
    table.require("strain", ~harmless, "Low-risk strains cause no cancer; remove the row.")
    if not has_hiv:
        advice = "The population table has no HIV incidence; add some, or remove this row."
        table.require("hiv", hiv != "positive", advice)
        table.require("measure", measure != "hiv", advice)
    advice = "Errors are relative, so a target must be above 0. Merge it with a neighbouring group."
    table.require("value", value > 0, advice)
    table.require("value", (measure != "cause") | (value <= 1), "Give a share, from 0 to 1.")
    table.require("value", (measure == "incidence") | (value <= 100), "Give a percent, up to 100.")
    table.require("weight", rows["weight"] >= 0, "It cannot be negative.")
    if not rows["weight"].any():
        raise InputError(f"{path} has no target with a weight above 0. Give at least one.")
    return rows


def _read_multipliers(path: Path, targets: pd.DataFrame) -> pd.DataFrame:
    table = _CheckedTable(
        path,
        {"name": "text", "strain": "label", "from": "label", "to": "label", "applies": "label"}
        | {"low": "number", "mode": "number", "high": "number"},
    )
    rows = table.rows
    table.unique("name")
    table.require("name", ~rows["name"].isin(targets["name"]), "A target has it too; rename one.")
    table.one_of("strain", (*STRAINS, "all"))
    table.one_of("from", NEXT_STATES)
    table.one_of("to", STATES)
    for state, ends in NEXT_STATES.items():
        possible = (rows["from"] != state) | rows["to"].isin(ends)
        table.require("to", possible, f"From {state}, a chain moves only to {listed(ends)}.")
    table.one_of("applies", ("all", "hiv", "immune"))
    table.require("low", rows["low"] >= 0, "A multiplier cannot be negative.")
    inside = rows["mode"].between(rows["low"], rows["high"])
    table.require("mode", inside, "It must lie from low to high.")
    protective = (rows["applies"] != "immune") | (rows["high"] <= 1)
    table.require("high", protective, "Immunity scales a rate by 1 − m, so m is at most 1.")
    return rows


def _read_curves(path: Path, targets: pd.DataFrame, multipliers: pd.DataFrame) -> pd.DataFrame:
    table = _CheckedTable(
        path,
        {"name": "text", "kind": "label", "strain": "label", "hiv": "label"}
        | {"age_from": "integer", "age_to": "integer", "target": "text"},
        published="number",
    )
    rows = table.rows
    table.unique("name")
    taken = rows["name"].isin([*multipliers["name"], *targets["name"]])
    table.require("name", ~taken, "A standard multiplier or a target has it too; rename one.")
    table.one_of("kind", CURVE_KINDS)
    table.one_of("strain", (*STRAINS, "all"))
    table.one_of("hiv", (*HIV_STATUSES, "all"))
    table.age_ranges()
    table.one_of("target", list(targets["name"]), "The targets table has no such name. ")
    table.unique("target", "An earlier curve steers this target; each needs its own.")
    steered = targets.set_index("name").loc[rows["target"]].set_axis(rows.index)
    advice = f"A curve steers a target whose measure is {' or '.join(SERIES_MEASURES)}."
    table.require("target", steered["measure"].isin(SERIES_MEASURES), advice)
    in_time = rows["age_from"] <= steered["age_to"]
    table.require("age_from", in_time, "The curve starts after its target's ages have ended.")
    if "published" in rows:
        table.require("published", ~(rows["published"] <= 0), "Give a multiplier above 0.")
    return rows
