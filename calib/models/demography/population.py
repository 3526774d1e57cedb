"""People in households, and the moves that keep each household with one head."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from calib.arrays import Bools, Ints

Column: TypeAlias = np.ndarray[Any, Any]

MALE, FEMALE = 1, 2
MARRIED, WIDOWED, DIVORCED, NEVER_MARRIED = 1, 2, 3, 5
HEAD, SPOUSE, CHILD, PARTNER = 0, 1, 2, 13
ADULT = 18

TYPES: Mapping[str, type] = {
    "age": np.int16,
    "sex": np.int8,
    "worker": np.int8,
    "earning": np.float64,
    "edu": np.int8,
    "race_id": np.int8,
    "MAR": np.int8,
    "relate": np.int8,
}


@dataclass(eq=False)
class Records:
    """The people or the households. Columns that no step changes stay in the user's table."""

    live: dict[str, Column]
    given: pd.DataFrame
    ids: Column
    """Those of the starting rows."""
    serial: Column
    """Each row's place among all that there have ever been."""
    origin: Column
    """The row of `given` that holds each row's other columns, or -1."""
    issued: int

    @classmethod
    def of(cls, ids: Column, live: dict[str, Column], given: pd.DataFrame) -> "Records":
        rows = np.arange(len(ids), dtype=np.int32)
        return cls(live, given.reset_index(drop=True), ids, rows, rows, len(ids))

    def __len__(self) -> int:
        return len(self.serial)

    def __contains__(self, name: str) -> bool:
        return name in self.live or name in self.given

    def __getitem__(self, name: str) -> Column:
        if name in self.live:
            return self.live[name]
        values = self.given[name].to_numpy()
        blank = np.array(["" if values.dtype == object else 0], dtype=values.dtype)
        return np.concatenate([values, blank])[self.origin]

    def copy(self) -> "Records":
        return replace(self, live={name: values.copy() for name, values in self.live.items()})

    def keep(self, kept: Bools) -> None:
        self.live = {name: values[kept] for name, values in self.live.items()}
        self.serial, self.origin = self.serial[kept], self.origin[kept]

    def add(self, origin: Column, values: Mapping[str, Any]) -> Ints:
        """Append rows, with 0 in the columns that `values` lacks; give their positions."""
        count, before = len(origin), len(self)
        for name, held in self.live.items():
            added = np.broadcast_to(values.get(name, 0), count).astype(held.dtype)
            self.live[name] = np.concatenate([held, added])
        serial = np.arange(self.issued, self.issued + count, dtype=np.int32)
        self.serial = np.concatenate([self.serial, serial])
        self.origin = np.concatenate([self.origin, origin.astype(np.int32)])
        self.issued += count
        return np.arange(before, before + count)

    def identifiers(self) -> Column:
        """The starting rows keep their ids, and later ones have ids that were never used."""
        later = np.arange(1, self.issued - len(self.ids) + 1)
        if self.ids.dtype == object:
            prefix = "new-"
            while any(each.startswith(prefix) for each in self.ids):
                prefix += "new-"
            later = np.array([f"{prefix}{each}" for each in later], dtype=object)
        else:
            later += self.ids.max()
        return np.concatenate([self.ids, later])[self.serial]

    def frame(self, ids: Mapping[str, Column]) -> pd.DataFrame:
        others = self.given.drop(columns=list(self.live), errors="ignore").reindex(self.origin)
        columns = {
            name: values.astype(np.int64) if values.dtype.kind == "i" else values
            for name, values in self.live.items()
        }
        return pd.concat([pd.DataFrame({**ids, **columns}), others.reset_index(drop=True)], axis=1)


@dataclass(eq=False)
class Population:
    """Between steps, every household has members, and exactly one of them is its head."""

    people: Records
    households: Records
    home: Ints
    """Each person's row among the households."""

    def copy(self) -> "Population":
        return Population(self.people.copy(), self.households.copy(), self.home.copy())

    def member(self, chosen: Bools) -> Ints:
        """For each household, the row of its first chosen member, or -1."""
        rows = np.flatnonzero(chosen)[::-1]
        found = np.full(len(self.households), -1)
        found[self.home[rows]] = rows
        return found

    def heads(self) -> Ints:
        return self.member(self.people["relate"] == HEAD)

    def found_households(self, founders: Ints) -> None:
        """Make each of these people the head of a new household, otherwise like their old one."""
        old = self.home[founders]
        inherited = {name: values[old] for name, values in self.households.live.items()}
        self.home[founders] = self.households.add(self.households.origin[old], inherited)
        self.people["relate"][founders] = HEAD

    def add_people(self, homes: Ints, values: Mapping[str, Any]) -> None:
        self.people.add(np.full(len(homes), -1), values)
        self.home = np.concatenate([self.home, homes])

    def remove_people(self, gone: Bools) -> None:
        self.people.keep(~gone)
        self.home = self.home[~gone]

    def mend(self) -> None:
        """Promote the spouse, partner or oldest member where a head is gone; drop empty homes."""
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
        """The person table and the household table."""
        homes = self.households.identifiers()
        ids = {"person_id": self.people.identifiers(), "household_id": homes[self.home]}
        sizes = np.bincount(self.home, minlength=len(homes))
        households = self.households.frame({"household_id": homes}).assign(persons=sizes)
        return self.people.frame(ids), households
