"""Reads and checks the tables of people, households and observed totals."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calib import limits
from calib.arrays import Floats
from calib.errors import InputError, listed, suggest
from calib.models.demography.population import (
    COLUMN_TYPES,
    DIVORCED,
    HEAD,
    MARRIED,
    Population,
    Roster,
)
from calib.tables import read_table, read_text
from calib.tables.grid import source_name

_DETECTED = (None, ",", ";", "\t", "\\t", "|")
"""The delimiters that calib's reader finds by itself."""
_RANGES = {
    "age": (0, 130),
    "sex": (1, 2),
    "worker": (0, 1),
    "edu": (0, 24),
    "race_id": (1, 9),
    "MAR": (1, 5),
    "relate": (0, 17),
}
"""The lowest and highest code of each column of a person table."""
_IDS = ("household_id", "person_id")


@dataclass(frozen=True)
class TableSource:
    """Where a table is: in a file that calib's reader knows, or at a key of an HDF5 store."""

    path: Path
    table: str = ""
    """The table's name in a DEMOS config."""
    key: str | None = None
    """The table's key, if the file is an HDF5 store."""
    index: str | None = None
    """The column that a DEMOS config names as the index."""
    delimiter: str | None = None
    text: Sequence[str] = ()
    """Columns to keep as text, such as codes with leading zeros."""

    def __str__(self) -> str:
        return f"{self.path} (table {self.table})" if self.table else str(self.path)

    def read(self, columns: Mapping[str, str], index: str, **options: Any) -> pd.DataFrame:
        """Call `read_table`, and let the table's own index column stand for the column `index`."""
        content: Path | pd.DataFrame = self.path
        if self.key is not None:
            content = self._from_store(self.key, index)
        elif self.delimiter not in _DETECTED:
            content = self._split()
        if self.index and self.index not in columns:
            options["aliases"] = {**options.get("aliases", {}), index: [self.index]}
        try:
            return read_table(content, columns, **options)
        except InputError as error:
            raise InputError(str(error).replace(source_name(content), str(self), 1)) from None

    def error(self, row: int, column: str, problem: str) -> InputError:
        """Make an error that names a cell of this table."""
        return InputError(f"{self}, row {row}, column {column!r}: {problem}")

    def _split(self) -> pd.DataFrame:
        """Split a text file at a delimiter that calib's reader would not find."""
        text = io.StringIO(read_text(self.path))
        try:
            return pd.read_csv(
                text, sep=self.delimiter, dtype=str, engine="python", index_col=False
            )
        except ValueError as error:
            raise InputError(f"{self} cannot be split at {self.delimiter!r}: {error}") from None

    def _from_store(self, key: str, index: str) -> pd.DataFrame:
        """Read the table from its HDF5 store. An unnamed index becomes the column `index`."""
        if not self.path.is_file():
            raise InputError(f"{self} does not exist. Check the file's path.")
        if not find_spec("tables"):
            raise InputError(
                f"{self} is HDF5, which needs an extra: pip install 'calib[hdf5]'. "
                "Or save the table as CSV or Parquet."
            )
        try:
            with pd.HDFStore(self.path, mode="r") as store:
                keys = [each.lstrip("/") for each in store]
                frame = None
                if key.lstrip("/") in keys:
                    arrays = store.get_node(key)._f_walknodes("Leaf")
                    size = sum(each.size_in_memory for each in arrays)
                    limits.check(self, size, limits.TABLE_BYTES, "bytes after expansion")
                    frame = store.get(key)
        except limits.OversizedInputError:
            raise
        except (OSError, RuntimeError, TypeError, ValueError):
            raise InputError(
                f"{self} is not an HDF5 file that pandas can read. Write it with DataFrame.to_hdf."
            ) from None
        if not isinstance(frame, pd.DataFrame):
            raise InputError(f"{self} has no table at h5_key {key!r}. {suggest(key, keys)}")
        if frame.index.names == [None] and index not in frame:
            return frame.rename_axis(index)
        return frame


def read_series(
    source: TableSource, columns: Sequence[str], years: range, shares: bool = False
) -> dict[int, Floats]:
    """Read these columns' values in each of the years."""
    return by_year(source, read_totals(source, ["year"], columns, shares), columns, years, shares)


def read_marital(source: TableSource, years: range) -> dict[int, Floats]:
    """Read the married and the divorced in each year, from rows of year, MAR and count."""
    table = read_totals(source, ["year", "MAR"], ["count"])
    married, divorced = (
        by_year(source, table[table["MAR"] == code], ["count"], years, about=f" with MAR {code}")
        for code in (MARRIED, DIVORCED)
    )
    return {year: np.concatenate([married[year], divorced[year]]) for year in years}


def read_totals(
    source: TableSource,
    keys: Sequence[str],
    columns: Sequence[str],
    shares: bool = False,
    optional: bool = False,
) -> pd.DataFrame:
    """Read a table of counts or shares by integer keys. `optional` columns may be absent."""
    required = dict.fromkeys(keys, "integer")
    totals = dict.fromkeys(columns, "number" if shares else "count")
    if optional:
        return source.read(required, "year", optional=totals)
    return source.read(required | totals, "year", blanks=columns)


def by_year(
    source: TableSource,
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


def read_population(persons: TableSource, households: TableSource | None = None) -> Population:
    """Read the people, and optionally their households' own columns.

    If the people have ids, their order does not depend on the file's.
    """
    columns = dict.fromkeys(_RANGES, "integer") | {"earning": "number"}
    table = _with_ids(persons, columns, "person_id")
    for name, (low, high) in _RANGES.items():
        for row in table.index[~table[name].between(low, high)][:1]:
            found = table.at[row, name]
            raise persons.error(row, name, f"{found} is not from {low} to {high}. Recode it.")
    if "person_id" in table:
        _refuse_repeats(persons, table, "person_id")
    heads = (table["relate"] == HEAD).groupby(table["household_id"]).transform("sum")
    for row in table.index[heads != 1][:1]:
        raise persons.error(
            row,
            "relate",
            f"household {table.at[row, 'household_id']} has {heads[row]} heads. Give exactly one "
            "member of each household relate 0, and leave out people in group quarters.",
        )
    if households is None:
        return population_of(table)
    homes = _with_ids(households, {}, "household_id")
    _refuse_repeats(households, homes, "household_id")
    if homes["household_id"].dtype != table["household_id"].dtype:
        homes["household_id"] = homes["household_id"].astype(str)
        table["household_id"] = table["household_id"].astype(str)
    for row in table.index[~table["household_id"].isin(homes["household_id"])][:1]:
        found = table.at[row, "household_id"]
        raise persons.error(row, "household_id", f"{found} is not in {households}. Add it there.")
    return population_of(table, homes)


def population_of(table: pd.DataFrame, households: pd.DataFrame | None = None) -> Population:
    """Build a population from tables that are known to be sound."""
    if "person_id" not in table:
        table = table.assign(person_id=np.arange(1, len(table) + 1))
    table = table.sort_values(list(_IDS))
    home, home_ids = pd.factorize(table["household_id"])
    about = pd.DataFrame(index=home_ids)
    if households is not None:
        about = households.set_index("household_id").loc[home_ids]
    live = {name: table[name].to_numpy().astype(kind) for name, kind in COLUMN_TYPES.items()}
    people = Roster.of(
        table["person_id"].to_numpy(), live, table.drop(columns=[*_IDS, *COLUMN_TYPES])
    )
    return Population(people, Roster.of(home_ids.to_numpy(), {}, about), home.astype(np.int64))


def _with_ids(source: TableSource, columns: dict[str, str], index: str) -> pd.DataFrame:
    """Read a table whose columns of ids are integers if all their cells are, and else text."""

    def read(household: str, person: str) -> pd.DataFrame:
        optional = {name: "text" for name in source.text if name not in (*columns, *_IDS)}
        if index == "person_id":
            optional["person_id"] = person
        required = {"household_id": household, **columns}
        return source.read(required, index, optional=optional, others="auto")

    for kinds in (("integer", "integer"), ("text", "integer"), ("integer", "text")):
        try:
            table = read(*kinds)
            break
        except InputError:
            continue
    else:
        table = read("text", "text")
    if "person_id" in table and index == "person_id":
        for row in table.index[table["person_id"].isna() | (table["person_id"] == "")][:1]:
            raise source.error(row, "person_id", "the cell is empty. Give each person an id.")
    return table


def _refuse_repeats(source: TableSource, table: pd.DataFrame, column: str) -> None:
    for row in table.index[table[column].duplicated()][:1]:
        raise source.error(row, column, f"{table.at[row, column]} is used twice. Make ids unique.")
