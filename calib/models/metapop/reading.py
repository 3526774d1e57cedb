"""Reads numbers by time, region and age, under the names and labels that CDC's files use.

A table has one of three layouts:

- *long*: a row for each number, as CDC publishes;
- *wide*: a column `region:age`, or `region`, for each series;
- *by age*: a row for each region and time, and a column for each age group.

`calib.tables.layouts` does the reading. This module gives the columns their roles, and matches
their labels to the model's regions and age groups, however a table spells them.
"""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from calib.arrays import Floats, Ints
from calib.errors import InputError, listed, suggest
from calib.tables import cell_error
from calib.tables.layouts import UntypedTable

Quantity = Literal["admissions", "ed", "population"]

ALL_AGES = "0+"
NATION = "united states"

# Each state has a FIPS code, a postal code and a name. CDC's tables use any one of the three.
_STATES = """
01 AL Alabama, 02 AK Alaska, 04 AZ Arizona, 05 AR Arkansas, 06 CA California, 08 CO Colorado,
09 CT Connecticut, 10 DE Delaware, 11 DC District of Columbia, 12 FL Florida, 13 GA Georgia,
15 HI Hawaii, 16 ID Idaho, 17 IL Illinois, 18 IN Indiana, 19 IA Iowa, 20 KS Kansas, 21 KY Kentucky,
22 LA Louisiana, 23 ME Maine, 24 MD Maryland, 25 MA Massachusetts, 26 MI Michigan, 27 MN Minnesota,
28 MS Mississippi, 29 MO Missouri, 30 MT Montana, 31 NE Nebraska, 32 NV Nevada,
33 NH New Hampshire, 34 NJ New Jersey, 35 NM New Mexico, 36 NY New York, 37 NC North Carolina,
38 ND North Dakota, 39 OH Ohio, 40 OK Oklahoma, 41 OR Oregon, 42 PA Pennsylvania,
44 RI Rhode Island, 45 SC South Carolina, 46 SD South Dakota, 47 TN Tennessee, 48 TX Texas,
49 UT Utah, 50 VT Vermont, 51 VA Virginia, 53 WA Washington, 54 WV West Virginia, 55 WI Wisconsin,
56 WY Wyoming, 72 PR Puerto Rico, USA US United States
"""
_STATE_NAMES = {
    code: name
    for fips, postal, name in (each.lower().strip().split(" ", 2) for each in _STATES.split(","))
    for code in (fips.lstrip("0"), postal)
}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_TOTALS = ("all", "allages", "total", "overall")
# An age group that ends here or later is open-ended. CDC closes its last one at 130.
_OLDEST = 110
# These are the accepted names of each role's column, the preferred first. Times have aliases too.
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
# CDC's files may mix several measures. Only rows whose labels match these patterns are read.
_FILTERS: dict[Quantity, dict[str, str]] = {
    "admissions": {"target": _NOT_ANOTHER_VIRUS + "(?:hosp|admi)", "pathogen": "flu"},
    "ed": {"target": _NOT_ANOTHER_VIRUS + r"\bed\b", "pathogen": "flu", "demographics_type": "age"},
    "population": {},
}
_SHARES = ("ed_share", "percent_visits")


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def region_key(name: str) -> str:
    """Return a key that is equal for spellings that differ in case, gaps or a number's zeros.

    >>> region_key(" New_Mexico"), region_key("06"), region_key("6.0")
    ('new mexico', '6', '6')
    """
    number = re.fullmatch(r"0*(\d+)(?:[.,]0+)?", _folded(name))
    return number[1] if number else _folded(name)


def state_key(name: str) -> str:
    """Return a key like `region_key`'s, which is also equal for a US state's name and codes.

    >>> state_key("48"), state_key("TX"), state_key("Austin")
    ('texas', 'texas', 'austin')
    """
    return _STATE_NAMES.get(region_key(name), region_key(name))


def is_state(name: str) -> bool:
    """Say whether a name or code is that of a US state, or of the nation."""
    return state_key(name) in _STATE_NAMES.values()


def find_region(name: str, regions: tuple[str, ...]) -> int | None:
    """Return the position of a region in the model's list, or None."""
    for key in (region_key, state_key):
        if key(name) in (keys := list(map(key, regions))):
            return keys.index(key(name))
    return None


def age_key(name: str) -> str:
    """Return one key for all spellings of an age group, even a spreadsheet's date for 5-17.

    >>> [age_key(each) for each in ("65-130", "65+ years", "5 – 17", "17-May", "Total")]
    ['65+', '65+', '5-17', '5-17', '0+']
    """
    text = re.sub(r"[\u2010-\u2015\u2212]|\bto\b|(?<=\d) (?=\d)", "-", _folded(name))
    text = re.sub(r"\s|\b(?:years?|yrs?)\b", "", text)
    ends = [str(_MONTHS.index(end) + 1) if end in _MONTHS else end for end in text.split("-")]
    if len(ends) == 2 and all(end.isdecimal() for end in ends):
        low, high = sorted(map(int, ends))
        return f"{low}+" if high >= _OLDEST else f"{low}-{high}"
    return ALL_AGES if text in _TOTALS else text


def find_age(name: str, ages: tuple[str, ...]) -> int | None:
    """Return an age group's position in the model's list, or one past its end for all ages."""
    keys = [*map(age_key, ages), ALL_AGES]
    return keys.index(age_key(name)) if age_key(name) in keys else None


@dataclass(eq=False)
class TableValues:
    """The numbers of one table that belong to the model's regions, gathered as they are read."""

    path: Path
    regions: tuple[str, ...]
    ages: tuple[str, ...]
    time_column: str = ""
    """The name of the column of times, as a key of `_TIMES`. It is empty for a population."""
    long: bool = False
    """Whether the table has the long layout."""
    parts: list[pd.DataFrame] = field(default_factory=list)
    """The values so far, indexed by the file's rows. Columns: time, region, age, value, header."""
    notices: list[str] = field(default_factory=list)

    def as_array(self) -> tuple[Ints, Floats]:
        """Return the distinct times, as day numbers or as days since 1970, and their values.

        Axes: time, region, age. A last, extra age holds all ages together. A missing value is NaN.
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
            problem = (
                f"this is a second value for {series}{', at one time' if self.time_column else ''}."
            )
            raise cell_error(self.path, row, header, f"{problem} Keep one of them.")
        values = np.full((len(times), len(self.regions), len(self.ages) + 1), np.nan)
        values[position, rows["region"], rows["age"]] = rows["value"]
        return times, values

    def add(self, table: pd.DataFrame, header: str, region: Ints | int, age: Ints | int) -> None:
        """Add the column `header`, given the region and age of each row or of them all."""
        time = table[self.time_column].to_numpy() if self.time_column else np.zeros(len(table))
        days = time.astype("datetime64[D]") if time.dtype.kind == "M" else time
        columns = {"time": days.astype(np.int64), "region": region, "age": age, "header": header}
        self.parts.append(pd.DataFrame({**columns, "value": table[header].astype(float)}))


def read_values(
    path: Path, regions: tuple[str, ...], ages: tuple[str, ...], quantity: Quantity
) -> TableValues:
    """Find a table's layout, and read the values that belong to the model's regions."""
    result = TableValues(path, regions, ages)
    times = [] if quantity == "population" else [*_TIMES]
    known = [*times, *_REGIONS, *_AGES, *_VALUES[quantity], *_FILTERS[quantity]]
    untyped = UntypedTable.open(path, known=known, aliases=_TIMES)
    headers = list(untyped.cells.columns)
    others = [each for each in headers if each not in known]

    keys = {}
    if times:
        if not (time_column := untyped.first_of(times)):
            raise InputError(
                f"{path} has no column of times. Name one day, date, week_ending or "
                f"week_starting. The headers are: {listed(headers, 20)}."
            )
        result.time_column, keys[time_column] = (
            time_column,
            "integer" if time_column == "day" else "date",
        )
    places = [name for name in _REGIONS if name in headers]
    age, value = untyped.first_of(_AGES), untyped.first_of(_VALUES[quantity])
    by_age = {each: at for each in others if (at := find_age(each, ages)) is not None}
    # Columns that are named for age groups win over a column of values, which is then their total.
    if set(by_age.values()) - {len(ages)} and quantity != "ed" and not age:
        value = None
    wide = {} if places or value else dict(_wide_columns(result, others, by_age))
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
            result.add(table, header, region, group)
        return result
    table = _with_regions(result, _influenza_rows(path, table, filters, quantity), places, quantity)
    if value:
        result.long = True
        table = _with_ages(result, table, age, value in _SHARES)
        result.add(table, value, table["_region"].to_numpy(), table["_age"].to_numpy())
        return result
    _refuse_other_ages(result, [header for header in others if header not in by_age])
    for header, group in by_age.items():
        result.add(table, header, table["_region"].to_numpy(), group)
    return result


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


def _refuse_other_ages(result: TableValues, unused: Sequence[str]) -> None:
    """Refuse to skip a column that looks like an age group, since its counts would be lost."""
    for header in unused:
        if re.fullmatch(r"<\d+|\d+(-\d+|\+)", age_key(header)):
            raise InputError(
                f"{result.path}: the column {header!r} is not an age group of the model, which "
                f"has {listed(result.ages, 30)}. Regroup or delete it."
            )


def _wide_columns(
    result: TableValues, headers: Sequence[str], by_age: dict[str, int]
) -> Iterator[tuple[str, tuple[int, int]]]:
    """Yield each header that names a region or a `region:age`, with their positions."""
    regions, ages = result.regions, result.ages
    unread = []
    for header in headers:
        place, colon, group = header.rpartition(":")
        region, age = find_region(header, regions), len(ages)
        if region is None and colon:
            region, found = find_region(place, regions), find_age(group, ages)
            if found is None or region is None:
                valid = [f"{each}:{one}" for each in regions for one in ages]
                raise InputError(
                    f"{result.path}: the column {header!r} is no region:age of model.inputs. "
                    f"{suggest(header, valid)} Otherwise delete it, or give the inputs that "
                    "go with these data."
                )
            age = found
        if region is not None:
            yield header, (region, age)
        elif header not in by_age:
            unread.append(header)
    if unread:
        result.notices.append(
            f"{result.path.name}: columns that name no region are not used: {listed(unread)}."
        )


def _with_regions(
    result: TableValues, table: pd.DataFrame, places: Sequence[str], quantity: Quantity
) -> pd.DataFrame:
    """Keep the rows of the model's regions, with each one's position in the column `_region`."""
    regions = result.regions
    if not places:
        if len(regions) > 1:
            raise InputError(
                f"{result.path} does not say which of {listed(regions)} a row is for. "
                "Add a column region."
            )
        return table.assign(_region=0)
    position = pd.Series(np.nan, table.index)
    for column in places:
        lookup = {name: find_region(name, regions) for name in table[column].unique()}
        position = position.fillna(table[column].map(lookup).astype(float))
    unknown = list(table.loc[position.isna(), places[0]].unique())
    if position.isna().all():
        if quantity == "ed" and set(map(state_key, unknown)) == {NATION}:
            result.notices.append(
                f"{result.path.name} is national, so its timing stands in for {listed(regions)}."
            )
            return pd.concat(table.assign(_region=each) for each in range(len(regions)))
        raise InputError(
            f"{result.path} has no rows for {listed(regions)}. Its regions are "
            f"{listed(unknown, 60)}. Use the same names in the table and the model."
        )
    # A file of every state is usual and needs no notice. Any other name may be a slip.
    if unexpected := [
        name for name in unknown if not (is_state(name) and all(map(is_state, regions)))
    ]:
        result.notices.append(
            f"{result.path.name}: these regions are not in the model, so their rows are not used: "
            f"{listed(unexpected)}."
        )
    return table.assign(_region=position).dropna(subset="_region").astype({"_region": np.int64})


def _with_ages(
    result: TableValues, table: pd.DataFrame, column: str | None, shares: bool
) -> pd.DataFrame:
    """Add the position of each row's age group as the column `_age`."""
    ages = result.ages
    if not column:
        return table.assign(_age=len(ages))
    lookup = {name: find_age(name, ages) for name in table[column].unique()}
    spelled = {age_key(name): name for name in lookup}
    if shares and "1-4" in spelled and lookup[spelled["1-4"]] is None and "0-4" not in spelled:
        lookup[spelled["1-4"]] = find_age("0-4", ages)
        table = table[table[column] != spelled.get("<1")]
        result.notices.append(
            f"{result.path.name}: ages 1-4 stand in for 0-4. The share for infants has another "
            "denominator, and cannot be added."
        )
    position = table[column].map(lookup).astype(float)
    for row in table.index[position.isna()]:
        name = table.loc[[row], column].iloc[0]
        problem = f"{name!r} is not an age group of the model, which has {listed(ages, 30)}."
        raise cell_error(result.path, row, column, f"{problem} Regroup or delete such rows.")
    return table.assign(_age=position.astype(np.int64))


def read_population(path: Path, regions: tuple[str, ...], ages: tuple[str, ...]) -> Floats:
    """Read a table of people, which must cover every cell. Axes: region, age."""
    result = read_values(path, regions, ages, "population")
    people = result.as_array()[1][0, :, :-1]
    if gaps := [f"{regions[r]} {ages[a]}" for r, a in np.argwhere(np.isnan(people))]:
        raise InputError(f"{path} has no population for {listed(gaps)}. Add the missing numbers.")
    return people
