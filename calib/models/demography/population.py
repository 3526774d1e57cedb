"""People in households, and a synthetic population for the shipped example.

The columns and their codes are DEMOS's, which follow the US Census Bureau's microdata.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from calib.arrays import Bools, Floats, Ints

ColumnArray: TypeAlias = np.ndarray[Any, Any]

# The codes of the columns `sex`, `MAR` (marital status) and `relate` (relation to the head).
MALE, FEMALE = 1, 2
MARRIED, WIDOWED, DIVORCED, NEVER_MARRIED = 1, 2, 3, 5
HEAD, SPOUSE, CHILD, PARTNER = 0, 1, 2, 13
ADULT = 18

COLUMN_TYPES: Mapping[str, type] = {
    "age": np.int16,
    "sex": np.int8,
    "worker": np.int8,
    "earning": np.float64,
    "edu": np.int8,
    "race_id": np.int8,
    "MAR": np.int8,
    "relate": np.int8,
}
"""The columns that every person has. Their types are narrow, to hold millions of people."""


@dataclass(eq=False)
class Roster:
    """The people or the households, as columns to which rows can be added and from which removed.

    Columns that no step changes stay in the user's table, and are never copied.
    """

    live: dict[str, ColumnArray]
    """The columns that steps may change."""
    given: pd.DataFrame
    """The other columns of the starting rows."""
    ids: ColumnArray
    """The ids of the starting rows."""
    serial: ColumnArray
    """Each row's position among all the rows that there have ever been."""
    origin: ColumnArray
    """The row of `given` that holds each row's other columns, or -1."""
    issued: int
    """The number of rows that there have ever been."""

    @classmethod
    def of(cls, ids: ColumnArray, live: dict[str, ColumnArray], given: pd.DataFrame) -> "Roster":
        """Make the roster of the starting rows."""
        rows = np.arange(len(ids), dtype=np.int32)
        given = given.reset_index(drop=True)
        return cls(live, given, ids, serial=rows, origin=rows, issued=len(ids))

    def __len__(self) -> int:
        return len(self.serial)

    def __contains__(self, name: str) -> bool:
        return name in self.live or name in self.given

    def __getitem__(self, name: str) -> ColumnArray:
        if name in self.live:
            return self.live[name]
        values = self.given[name].to_numpy()
        blank = np.array(["" if values.dtype == object else 0], dtype=values.dtype)
        return np.concatenate([values, blank])[self.origin]

    def copy(self) -> "Roster":
        """Copy the columns that steps may change, and share the rest."""
        return replace(self, live={name: values.copy() for name, values in self.live.items()})

    def keep(self, kept: Bools) -> None:
        """Remove every row but the `kept`."""
        self.live = {name: values[kept] for name, values in self.live.items()}
        self.serial, self.origin = self.serial[kept], self.origin[kept]

    def add(self, origin: ColumnArray, values: Mapping[str, Any]) -> Ints:
        """Append rows, with 0 in the columns that `values` lacks, and return their positions."""
        count, before = len(origin), len(self)
        for name, held in self.live.items():
            added = np.broadcast_to(values.get(name, 0), count).astype(held.dtype)
            self.live[name] = np.concatenate([held, added])
        serial = np.arange(self.issued, self.issued + count, dtype=np.int32)
        self.serial = np.concatenate([self.serial, serial])
        self.origin = np.concatenate([self.origin, origin.astype(np.int32)])
        self.issued += count
        return np.arange(before, before + count)

    def identifiers(self) -> ColumnArray:
        """Return each row's id. The starting rows keep theirs, and later ones get unused ids."""
        later = np.arange(1, self.issued - len(self.ids) + 1)
        if self.ids.dtype == object:
            prefix = "new-"
            while any(each.startswith(prefix) for each in self.ids):
                prefix += "new-"
            later = np.array([f"{prefix}{each}" for each in later], dtype=object)
        else:
            later += self.ids.max()
        return np.concatenate([self.ids, later])[self.serial]

    def frame(self, ids: Mapping[str, ColumnArray]) -> pd.DataFrame:
        """Return all columns as a table, after these columns of ids."""
        others = self.given.drop(columns=list(self.live), errors="ignore").reindex(self.origin)
        columns = {
            name: values.astype(np.int64) if values.dtype.kind == "i" else values
            for name, values in self.live.items()
        }
        return pd.concat([pd.DataFrame({**ids, **columns}), others.reset_index(drop=True)], axis=1)


@dataclass(eq=False)
class Population:
    """People and their households. Between steps, every household has exactly one head."""

    people: Roster
    households: Roster
    home: Ints
    """Each person's row among the households."""

    def copy(self) -> "Population":
        """Return a copy that can be simulated without changing this one."""
        return Population(self.people.copy(), self.households.copy(), self.home.copy())

    def first_member(self, chosen: Bools) -> Ints:
        """Return the row of each household's first chosen member, or -1 where it has none."""
        rows = np.flatnonzero(chosen)[::-1]
        found = np.full(len(self.households), -1)
        found[self.home[rows]] = rows
        return found

    def heads(self) -> Ints:
        """Return the row of each household's head, or -1 where it has none."""
        return self.first_member(self.people["relate"] == HEAD)

    def start_households(self, founders: Ints) -> None:
        """Make each of these people the head of a new household, otherwise like their old one."""
        old = self.home[founders]
        inherited = {name: values[old] for name, values in self.households.live.items()}
        self.home[founders] = self.households.add(self.households.origin[old], inherited)
        self.people["relate"][founders] = HEAD

    def add_people(self, homes: Ints, values: Mapping[str, Any]) -> None:
        """Add one person to each of these households."""
        self.people.add(np.full(len(homes), -1), values)
        self.home = np.concatenate([self.home, homes])

    def remove_people(self, gone: Bools) -> None:
        """Remove these people. Call `restore_heads` afterwards."""
        self.people.keep(~gone)
        self.home = self.home[~gone]

    def restore_heads(self) -> None:
        """Replace a lost head by the spouse, partner or oldest member, and drop empty homes."""
        relate = self.people["relate"]
        headed = self.heads() >= 0
        rows = np.flatnonzero(~headed[self.home])
        rank = np.select([relate[rows] == SPOUSE, relate[rows] == PARTNER], [0, 1], 2)
        rows = rows[np.lexsort((-self.people["age"][rows], rank, self.home[rows]))]
        homes, first = np.unique(self.home[rows], return_index=True)
        relate[rows[first]] = HEAD
        headed[homes] = True
        if not headed.all():
            self.households.keep(headed)
            self.home = (np.cumsum(headed) - 1)[self.home]

    def frames(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the person table and the household table."""
        homes = self.households.identifiers()
        ids = {"person_id": self.people.identifiers(), "household_id": homes[self.home]}
        sizes = np.bincount(self.home, minlength=len(homes))
        households = self.households.frame({"household_id": homes}).assign(persons=sizes)
        return self.people.frame(ids), households


# The synthetic population. Its figures are invented, to resemble a prosperous US county in 2010.
_ROOMMATE = 12
_AGES = (18, 25, 35, 45, 55, 65, 75, 85, 95)
# Each curve gives a value at each of `_AGES`, and is linear between them. `_HEADS` is the relative
# number of heads, `_CHILDREN` a couple's mean number at home, and the others are probabilities.
_HEADS = (0.1, 0.9, 1.6, 2.0, 2.1, 1.6, 0.9, 0.5, 0.05)
_HAS_SPOUSE = (0.08, 0.28, 0.5, 0.53, 0.52, 0.52, 0.47, 0.32, 0.12)
_HAS_PARTNER = (0.2, 0.25, 0.2, 0.14, 0.1, 0.06, 0.03, 0.02, 0.01)
_CHILDREN = (0.3, 1.1, 2.1, 1.75, 0.5, 0.14, 0.08, 0.08, 0.05)
_WORKS = (0.4, 0.74, 0.79, 0.79, 0.73, 0.42, 0.12, 0.03, 0.0)
_WIDOWED = (0.0, 0.0, 0.01, 0.02, 0.06, 0.2, 0.5, 0.78, 0.88)
_DIVORCED = (0.0, 0.04, 0.2, 0.31, 0.37, 0.35, 0.23, 0.1, 0.05)
_SEPARATED = (0.0, 0.02, 0.06, 0.07, 0.06, 0.04, 0.02, 0.01, 0.0)
# These are the shares of each code of `race_id`, and of `edu` when education has ended.
_RACES = (0.77, 0.03, 0.005, 0.001, 0.004, 0.06, 0.005, 0.09, 0.035)
_EDUCATION = {
    10: 0.04,
    14: 0.07,
    16: 0.18,
    17: 0.03,
    18: 0.07,
    19: 0.15,
    20: 0.08,
    21: 0.24,
    22: 0.14,
}


def synthesise(count: int, rng: np.random.Generator) -> pd.DataFrame:
    """Draw a person table of exactly `count` people."""
    # Households average 2.5 people, so these are more than enough.
    people = _household_members(count // 2 + 500, rng).iloc[:count]
    age, in_couple = people["age"].to_numpy(), people.pop("wed").to_numpy()
    # Widowed, divorced and separated are the codes 2, 3 and 4.
    edges = np.cumsum([_at_age(age, each) for each in (_WIDOWED, _DIVORCED, _SEPARATED)], axis=0)
    unmarried = np.where(age < 18, NEVER_MARRIED, 2 + (rng.random(count) >= edges).sum(axis=0))
    finished = rng.choice(list(_EDUCATION), count, p=list(_EDUCATION.values()))
    education = np.clip(np.minimum(finished, age - 2), 0, None)
    works = (age >= 18) & _happens(age, _WORKS, rng)
    # Log earnings rise with education, and peak at age 50.
    typical = 9.2 + 0.07 * education - ((np.minimum(age, 70) - 50) / 28) ** 2
    return people.assign(
        MAR=np.where(in_couple, MARRIED, unmarried),
        edu=education,
        worker=works.astype(int),
        earning=np.where(works, np.round(rng.lognormal(typical, 0.8), -2), 0.0),
    )


def _household_members(households: int, rng: np.random.Generator) -> pd.DataFrame:
    """Draw who lives in each household, with its head first."""
    ages = np.arange(_AGES[0], _AGES[-1] + 1)
    age = rng.choice(ages, households, p=_at_age(ages, _HEADS) / _at_age(ages, _HEADS).sum())
    sex = rng.integers(MALE, FEMALE + 1, households)
    wed = _happens(age, _HAS_SPOUSE, rng)
    coupled = wed | _happens(age, _HAS_PARTNER, rng)
    everyone, couples = np.arange(households), np.flatnonzero(coupled)
    parents = np.repeat(everyone, rng.poisson(_at_age(age, _CHILDREN) * np.where(coupled, 1, 0.45)))
    sharing = np.flatnonzero(rng.random(households) < np.where(coupled, 0.06, 0.25))
    age_gap = rng.normal(np.where(sex[couples] == MALE, -2, 2), 4)
    age_at_birth = rng.uniform(17, np.clip(age[parents] + 1, 18, 41))

    def group(homes: Ints, relate: Ints | int, ages: Floats | Ints) -> pd.DataFrame:
        sexes = rng.integers(MALE, FEMALE + 1, len(homes))
        columns = {"age": np.clip(ages, 0, 99).astype(int), "sex": sexes, "relate": relate}
        return pd.DataFrame({"household_id": homes, **columns, "wed": False})

    groups = [
        group(everyone, HEAD, age).assign(sex=sex, wed=wed),
        group(
            couples, np.where(wed[couples], SPOUSE, PARTNER), np.maximum(age[couples] + age_gap, 18)
        ).assign(sex=MALE + FEMALE - sex[couples], wed=wed[couples]),
        group(parents, CHILD, age[parents] + 1 - age_at_birth),
        group(sharing, _ROOMMATE, 18 + rng.gamma(1.5, 12, len(sharing))),
    ]
    people = pd.concat(groups).sort_values("household_id", kind="stable", ignore_index=True)
    race = rng.choice(np.arange(1, 10), households, p=_RACES)
    return people.assign(
        race_id=race[people["household_id"]], household_id=people["household_id"] + 1
    )


def _at_age(age: Ints, curve: tuple[float, ...]) -> Floats:
    return np.asarray(np.interp(age, _AGES, curve))


def _happens(age: Ints, curve: tuple[float, ...], rng: np.random.Generator) -> Bools:
    return rng.random(len(age)) < _at_age(age, curve)
