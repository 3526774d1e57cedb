"""Observed totals by year."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from calib.arrays import Floats
from calib.errors import InputError, listed
from calib.models.demography.population import DIVORCED, MARRIED
from calib.models.demography.sources import Source


def read_series(
    source: Source, columns: Sequence[str], years: range, shares: bool = False
) -> dict[int, Floats]:
    """These columns in each year."""
    return by_year(source, read_totals(source, ["year"], columns, shares), columns, years, shares)


def read_marital(source: Source, years: range) -> dict[int, Floats]:
    """The married and the divorced in each year, from rows of year, MAR and count."""
    table = read_totals(source, ["year", "MAR"], ["count"])
    married, divorced = (
        by_year(source, table[table["MAR"] == code], ["count"], years, about=f" with MAR {code}")
        for code in (MARRIED, DIVORCED)
    )
    return {year: np.concatenate([married[year], divorced[year]]) for year in years}


def read_totals(
    source: Source,
    keys: Sequence[str],
    columns: Sequence[str],
    shares: bool = False,
    optional: bool = False,
) -> pd.DataFrame:
    """A table of totals. Counts may be fractions, but an ambiguous 157,251 is a whole number."""

    def read(kind: str) -> pd.DataFrame:
        required, totals = dict.fromkeys(keys, "integer"), dict.fromkeys(columns, kind)
        if optional:
            return source.read(required, "year", optional=totals)
        return source.read(required | totals, "year", blanks=columns)

    try:
        return read("number")
    except InputError:
        if not shares:
            with suppress(InputError):
                return read("integer")
        raise


def by_year(
    source: Source,
    table: pd.DataFrame,
    columns: Sequence[str],
    years: range,
    shares: bool = False,
    about: str = "",
) -> dict[int, Floats]:
    """Check a table that has been read, and take these columns in each year."""
    for row in table.index[table["year"].duplicated()]:
        found = f"{table.at[row, 'year']}{about}"
        raise source.error(row, "year", f"a duplicate row for {found}. Keep only one.")
    for column in columns:
        values = table[column]
        for row in table.index[(values < 0) | (shares & (values > 1))]:
            fault = "is outside 0 to 1. Write 12% as 0.12" if shares else "is negative. Correct it"
            found = f"the {'share' if shares else 'count'} {values[row]:g}"
            raise source.error(row, column, f"{found} for {table.at[row, 'year']} {fault}.")
    filled = table.dropna(subset=list(columns))
    rows: Mapping[int, Floats] = dict(
        zip(filled["year"].tolist(), filled[list(columns)].to_numpy(float), strict=True)
    )
    if missing := [str(year) for year in years if year not in rows]:
        raise InputError(
            f"{source}: {' or '.join(columns)} is missing for the year {listed(missing)}{about}. "
            f"Every year from {years[0]} to {years[-1]} needs a value: add it, or run fewer years."
        )
    return {year: rows[year] for year in years}
