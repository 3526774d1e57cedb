"""Reads and checks a person table."""

import numpy as np
import pandas as pd

from calib.errors import InputError
from calib.models.demography.population import HEAD, TYPES, Population, Records
from calib.models.demography.sources import Source

_RANGES = {
    "age": (0, 130),
    "sex": (1, 2),
    "worker": (0, 1),
    "edu": (0, 24),
    "race_id": (1, 9),
    "MAR": (1, 5),
    "relate": (0, 17),
}
_IDS = ("household_id", "person_id")


def read_population(persons: Source, households: Source | None = None) -> Population:
    """The people, in an order that does not depend on the file's if they have ids."""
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
    """A population from tables that are known to be sound."""
    if "person_id" not in table:
        table = table.assign(person_id=np.arange(1, len(table) + 1))
    table = table.sort_values(list(_IDS))
    home, home_ids = pd.factorize(table["household_id"])
    about = pd.DataFrame(index=home_ids)
    if households is not None:
        about = households.set_index("household_id").loc[home_ids]
    live = {name: table[name].to_numpy().astype(kind) for name, kind in TYPES.items()}
    people = Records.of(table["person_id"].to_numpy(), live, table.drop(columns=[*_IDS, *TYPES]))
    return Population(people, Records.of(home_ids.to_numpy(), {}, about), home.astype(np.int64))


def _with_ids(source: Source, columns: dict[str, str], index: str) -> pd.DataFrame:
    """Ids are integers if all of them are, and else text."""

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


def _refuse_repeats(source: Source, table: pd.DataFrame, column: str) -> None:
    for row in table.index[table[column].duplicated()][:1]:
        raise source.error(row, column, f"{table.at[row, column]} is used twice. Make ids unique.")
