"""Reads numbers by time, region and age from a table in any of three layouts.

Long: a row per number, as CDC publishes. Wide: a column `region:age`, or `region`, per series.
By age: a row per region and time, and a column per age group.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from calib.arrays import Floats, Ints
from calib.errors import InputError, listed, suggest
from calib.models.metapop.labels import NATION, age_key, find_age, find_region, is_state, state_key
from calib.tables import cell_error
from calib.tables.layouts import UntypedTable

Quantity = Literal["admissions", "ed", "population"]

_TIMES = {
    "week_ending": ["week_end", "week_ending_date", "weekendingdate", "target_end_date"],
    "week_starting": ["week_start", "week_beginning"],
    "date": [],
    "day": [],
    "week": [],
}
_REGIONS = ("region", "location_name", "location", "geography", "jurisdiction", "state")
_AGES = ("age", "age_group", "demographics_values")
_VALUES: dict[Quantity, tuple[str, ...]] = {
    "admissions": ("admissions", "value", "observation", "count"),
    "ed": ("ed_visits", "ed_share", "percent_visits", "visits", "value", "observation", "count"),
    "population": ("population", "value", "count"),
}
_NOT_ANOTHER_VIRUS = "^(?!.*(?:covid|rsv)).*"
# CDC's files may mix several measures. Only rows whose label has one of these words are read.
_FILTERS: dict[Quantity, dict[str, str]] = {
    "admissions": {"target": _NOT_ANOTHER_VIRUS + "(?:hosp|admi)", "pathogen": "flu"},
    "ed": {"target": _NOT_ANOTHER_VIRUS + r"\bed\b", "pathogen": "flu", "demographics_type": "age"},
    "population": {},
}
_SHARES = ("ed_share", "percent_visits")


@dataclass(eq=False)
class Records:
    """The numbers of one file that belong to the model's regions."""

    path: Path
    regions: tuple[str, ...]
    ages: tuple[str, ...]
    clock: str = ""
    """The kind of time column: a key of `_TIMES`."""
    long: bool = False
    parts: list[pd.DataFrame] = field(default_factory=list)
    """Indexed by the file's rows. Columns: time, region, age, value, header."""
    notices: list[str] = field(default_factory=list)

    def arranged(self) -> tuple[Ints, Floats]:
        """The distinct times, as day numbers or days since 1970, and their values.

        Axes: time, region, age. A last, extra age holds all ages. NaN is no value.
        """
        rows = pd.concat(self.parts)
        times, position = np.unique(rows["time"].to_numpy(np.int64), return_inverse=True)
        filled = rows["value"].notna().to_numpy()
        rows, position = rows[filled], position[filled]
        for row, header, value in rows.loc[rows["value"] < 0, ["header", "value"]].itertuples():
            advice = "Leave the cell empty if it means no value."
            raise cell_error(self.path, row, header, f"{value:g} is negative. {advice}")
        repeated = rows[rows.duplicated(["time", "region", "age"])]
        for row, region, age, header in repeated[["region", "age", "header"]].itertuples():
            series = f"{self.regions[region]}, {(*self.ages, 'all ages')[age]}"
            problem = f"this is a second value for {series}{', at one time' if self.clock else ''}."
            raise cell_error(self.path, row, header, f"{problem} Keep one of them.")
        values = np.full((len(times), len(self.regions), len(self.ages) + 1), np.nan)
        values[position, rows["region"], rows["age"]] = rows["value"]
        return times, values

    def add(self, table: pd.DataFrame, header: str, region: Ints | int, age: Ints | int) -> None:
        time = table[self.clock].to_numpy() if self.clock else np.zeros(len(table))
        days = time.astype("datetime64[D]") if time.dtype.kind == "M" else time
        columns = {"time": days.astype(np.int64), "region": region, "age": age, "header": header}
        self.parts.append(pd.DataFrame({**columns, "value": table[header].astype(float)}))


def read_records(
    path: Path, regions: tuple[str, ...], ages: tuple[str, ...], quantity: Quantity
) -> Records:
    """Find a table's layout, and read the values that belong to the model's regions."""
    records = Records(path, regions, ages)
    times = [] if quantity == "population" else [*_TIMES]
    known = [*times, *_REGIONS, *_AGES, *_VALUES[quantity], *_FILTERS[quantity]]
    untyped = UntypedTable.open(path, known=known, aliases=_TIMES)
    headers = list(untyped.cells.columns)
    others = [each for each in headers if each not in known]

    keys = {}
    if times:
        if not (clock := untyped.first_of(times)):
            raise InputError(
                f"{path} has no column of times. Name one day, date, week_ending or "
                f"week_starting. The headers are: {listed(headers, 20)}."
            )
        records.clock, keys[clock] = clock, "integer" if clock == "day" else "date"
    places = [name for name in _REGIONS if name in headers]
    age, value = untyped.first_of(_AGES), untyped.first_of(_VALUES[quantity])
    by_age = {each: at for each in others if (at := find_age(each, ages)) is not None}
    # Columns that are named for age groups win over a column of values, which is then their total.
    if set(by_age.values()) - {len(ages)} and quantity != "ed" and not age:
        value = None
    wide = {} if places or value else dict(_wide_columns(records, others, by_age))
    numbers = [value] if value else list(wide or by_age)
    if not numbers:
        raise InputError(
            f"{path} has no column of {quantity}. Name it {' or '.join(_VALUES[quantity][:2])}, or "
            f"give each series a column such as {regions[0]}:{ages[0]}. "
            f"The headers are: {listed(headers, 20)}."
        )

    filters = {name: words for name, words in _FILTERS[quantity].items() if name in headers}
    keys |= dict.fromkeys([*places, *filters, *([age] if age and value else [])], "text")
    # Of several columns that name the region, only the first must be filled.
    filled = [column for column in keys if column not in places[1:]]
    table = untyped.typed(keys | dict.fromkeys(numbers, "count"), filled)
    if wide:
        for header, (region, group) in wide.items():
            records.add(table, header, region, group)
        return records
    table = _with_regions(
        records, _influenza_rows(path, table, filters, quantity), places, quantity
    )
    if value:
        records.long = True
        table = _with_ages(records, table, age, value in _SHARES)
        records.add(table, value, table["_region"].to_numpy(), table["_age"].to_numpy())
        return records
    _refuse_other_ages(records, [header for header in others if header not in by_age])
    for header, group in by_age.items():
        records.add(table, header, table["_region"].to_numpy(), group)
    return records


def _influenza_rows(
    path: Path, table: pd.DataFrame, filters: Mapping[str, str], quantity: Quantity
) -> pd.DataFrame:
    """Keep the rows whose labels match each column's pattern in `filters`."""
    for name, pattern in filters.items():
        wanted = table[name].str.contains(pattern, case=False)
        if not wanted.any():
            found = listed(map(repr, table[name].unique()))
            raise InputError(f"{path}: no row's {name} is for flu {quantity}. It has {found}.")
        table = table[wanted]
    return table


def _refuse_other_ages(records: Records, unused: Sequence[str]) -> None:
    """Refuse to skip a column that looks like an age group, since its counts would be lost."""
    for header in unused:
        if re.fullmatch(r"<\d+|\d+(-\d+|\+)", age_key(header)):
            raise InputError(
                f"{records.path}: the column {header!r} is not an age group of the model, which "
                f"has {listed(records.ages, 30)}. Regroup or delete it."
            )


def _wide_columns(
    records: Records, headers: Sequence[str], by_age: dict[str, int]
) -> Iterator[tuple[str, tuple[int, int]]]:
    regions, ages = records.regions, records.ages
    unread = []
    for header in headers:
        place, colon, group = header.rpartition(":")
        region, age = find_region(header, regions), len(ages)
        if region is None and colon:
            region, found = find_region(place, regions), find_age(group, ages)
            if found is None or region is None:
                valid = [f"{each}:{one}" for each in regions for one in ages]
                raise InputError(
                    f"{records.path}: the column {header!r} is no region:age of model.inputs. "
                    f"{suggest(header, valid)} Otherwise delete it, or give the inputs that "
                    "go with these data."
                )
            age = found
        if region is not None:
            yield header, (region, age)
        elif header not in by_age:
            unread.append(header)
    if unread:
        records.notices.append(
            f"{records.path.name}: columns that name no region are not used: {listed(unread)}."
        )


def _with_regions(
    records: Records, table: pd.DataFrame, places: Sequence[str], quantity: Quantity
) -> pd.DataFrame:
    """The rows of the model's regions, with each one's position in `_region`."""
    regions = records.regions
    if not places:
        if len(regions) > 1:
            raise InputError(
                f"{records.path} does not say which of {listed(regions)} a row is for. "
                "Add a column region."
            )
        return table.assign(_region=0)
    position = pd.Series(np.nan, table.index)
    for column in places:
        lookup = {name: find_region(name, regions) for name in table[column].unique()}
        position = position.fillna(table[column].map(lookup).astype(float))
    strangers = list(table.loc[position.isna(), places[0]].unique())
    if position.isna().all():
        if quantity == "ed" and set(map(state_key, strangers)) == {NATION}:
            records.notices.append(
                f"{records.path.name} is national, so its timing stands in for {listed(regions)}."
            )
            return pd.concat(table.assign(_region=each) for each in range(len(regions)))
        raise InputError(
            f"{records.path} has no rows for {listed(regions)}. Its regions are "
            f"{listed(strangers, 60)}. Use the same names in the table and the model."
        )
    # A file of every state is usual. Any other name may be a slip.
    if odd := [name for name in strangers if not (is_state(name) and all(map(is_state, regions)))]:
        records.notices.append(
            f"{records.path.name}: these regions are not in the model, so their rows are not used: "
            f"{listed(odd)}."
        )
    return table.assign(_region=position).dropna(subset="_region").astype({"_region": np.int64})


def _with_ages(
    records: Records, table: pd.DataFrame, column: str | None, shares: bool
) -> pd.DataFrame:
    """The rows with each one's age group in `_age`."""
    ages = records.ages
    if not column:
        return table.assign(_age=len(ages))
    lookup = {name: find_age(name, ages) for name in table[column].unique()}
    spelled = {age_key(name): name for name in lookup}
    if shares and "1-4" in spelled and lookup[spelled["1-4"]] is None and "0-4" not in spelled:
        lookup[spelled["1-4"]] = find_age("0-4", ages)
        table = table[table[column] != spelled.get("<1")]
        records.notices.append(
            f"{records.path.name}: ages 1-4 stand in for 0-4. The share for infants has another "
            "denominator, and cannot be added."
        )
    position = table[column].map(lookup).astype(float)
    for row in table.index[position.isna()]:
        name = table.loc[[row], column].iloc[0]
        problem = f"{name!r} is not an age group of the model, which has {listed(ages, 30)}."
        raise cell_error(records.path, row, column, f"{problem} Regroup or delete such rows.")
    return table.assign(_age=position.astype(np.int64))
