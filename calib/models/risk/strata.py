"""Reads long tables of values by sex, age and year, and finds the strata that they share.

The layout is that of vivarium's lookup tables. A bin includes its start and excludes its end.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from calib.arrays import Bools, Floats, Ints
from calib.errors import InputError, listed
from calib.models.risk.constants import ValidRange
from calib.tables import cell_error, read_table
from calib.tables.grid import source_name

Data: TypeAlias = float | Path | pd.DataFrame

BINNED_DIMENSIONS = ("age", "year")
_SEXES = {"female": "Female", "male": "Male", "f": "Female", "m": "Male"}
_MOST_STRATA = 20_000


@dataclass(frozen=True, eq=False)
class Strata:
    """Every combination of sex, age bin and year bin. An absent dimension is empty."""

    sexes: tuple[str, ...]
    edges: Mapping[str, Floats]
    """The edges of the bins of age, and of those of year."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of sexes, age bins and year bins. An absent dimension counts as one."""
        return (
            len(self.sexes) or 1,
            *(max(len(self.edges[each]) - 1, 1) for each in BINNED_DIMENSIONS),
        )

    def __len__(self) -> int:
        return int(np.prod(self.shape))

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each stratum, with its sex and the ends of its bins."""
        sex, *bins = np.unravel_index(np.arange(len(self)), self.shape)
        table = pd.DataFrame(index=range(len(self)))
        if self.sexes:
            table["sex"] = np.array(self.sexes)[sex]
        for dimension, places in zip(BINNED_DIMENSIONS, bins, strict=True):
            if len(edges := self.edges[dimension]):
                table[f"{dimension}_start"], table[f"{dimension}_end"] = (
                    edges[places],
                    edges[places + 1],
                )
        return table

    @cached_property
    def labels(self) -> list[str]:
        """The name of each stratum, such as `Female age 40-60 year 2020-2021`."""
        parts = [list(self.sexes)] + [
            [
                f"{dimension} {low:.10g}-{high:.10g}"
                for low, high in itertools.pairwise(self.edges[dimension])
            ]
            for dimension in BINNED_DIMENSIONS
        ]
        return [" ".join(each) or "all" for each in itertools.product(*filter(None, parts))]

    def locate(self, rows: pd.DataFrame, suffix: str = "") -> Ints:
        """Return the stratum of each row. A row beyond the edges falls in the outermost bin."""
        places = [np.zeros(len(rows), dtype=np.int64) for _ in self.shape]
        if self.sexes:
            places[0] = pd.Index(self.sexes).get_indexer(rows["sex"])
        for axis, dimension in enumerate(BINNED_DIMENSIONS, 1):
            if self.shape[axis] > 1:
                inner = self.edges[dimension][1:-1]
                places[axis] = np.searchsorted(inner, rows[dimension + suffix].to_numpy(), "right")
        return np.asarray(np.ravel_multi_index(places, self.shape))


@dataclass(frozen=True, eq=False)
class StratifiedTable:
    """A table of values by stratum, or one number that applies everywhere."""

    name: str
    strata: Strata
    parameters: tuple[str, ...]
    """The categories or levels of exposure. A table that has none has one empty name."""
    values: Floats
    """Axes: stratum, parameter."""

    def on(self, strata: Strata) -> Floats:
        """Return the values in strata that are at least as fine. Axes: stratum, parameter."""
        if self.strata.sexes and (missing := set(strata.sexes) - set(self.strata.sexes)):
            raise InputError(f"{self.name} has a gap: no rows for {min(missing)}. Add them.")
        return np.asarray(self.values[self.strata.locate(strata.table, "_start")])


def shared_strata(rate: StratifiedTable, others: Sequence[StratifiedTable]) -> Strata:
    """Return strata that split at every edge of every table.

    The sexes are the rate's, if it has any.
    """
    every = [each.strata for each in (rate, *others)]
    sexes = rate.strata.sexes or tuple(sorted({sex for each in every for sex in each.sexes}))
    edges = {
        dimension: np.unique(np.concatenate([each.edges[dimension] for each in every]))
        for dimension in BINNED_DIMENSIONS
    }
    return _within_limit(Strata(sexes, edges), "The tables together")


def read_sexes(source: Path | pd.DataFrame, table: pd.DataFrame) -> pd.Series:
    """Return the column `sex` as Female or Male, or name a cell that is neither."""
    sexes = table["sex"].map(_SEXES)
    for row in table.index[sexes.isna()][:1]:
        raise cell_error(
            source, row, "sex", f"found {table.at[row, 'sex']!r}. Write Male or Female."
        )
    return sexes


def read_stratified(
    data: Data, key: str, allowed: ValidRange, affected: Mapping[str, str]
) -> StratifiedTable:
    """Read the setting `key`, keeping the rows that match the `affected` entity and measure."""
    if not isinstance(data, Path | pd.DataFrame):
        everywhere = Strata((), {dimension: np.empty(0) for dimension in BINNED_DIMENSIONS})
        return StratifiedTable(key, everywhere, ("",), allowed.checked(key, [[data]]))
    name = str(data) if isinstance(data, Path) else f"{key} ({source_name(data)})"
    bounds = [f"{dimension}_{end}" for dimension in BINNED_DIMENSIONS for end in ("start", "end")]
    labels = dict.fromkeys(("sex", "affected_entity", "affected_measure"), "label")
    optional = labels | dict.fromkeys(bounds, "number") | {"parameter": "auto"}
    table = _matching(name, read_table(data, {"value": "number"}, optional=optional), affected)
    for row in table.index[allowed.faults(table["value"].to_numpy())][:1]:
        problem = f"{table.at[row, 'value']:g} must be {allowed.wanted}. Correct it."
        raise cell_error(data, row, "value", problem)
    if "sex" in table:
        table["sex"] = read_sexes(data, table)
    edges = {dimension: _edges(data, table, dimension) for dimension in BINNED_DIMENSIONS}
    strata = _within_limit(Strata(tuple(sorted(set(table.get("sex", ())))), edges), name)
    table["parameter"] = [category(each) for each in table.get("parameter", [""] * len(table))]
    parameters = tuple(sorted(set(table["parameter"])))
    return StratifiedTable(
        name, strata, parameters, _values_by_stratum(name, table, strata, parameters)
    )


def category(cell: object) -> str:
    """Spell a category or level alike, whether it was read as text or as a number."""
    if isinstance(cell, float):
        return "" if np.isnan(cell) else f"{cell:.15g}"
    return " ".join(str(cell).lower().split())


def _within_limit(strata: Strata, name: str) -> Strata:
    if len(strata) > _MOST_STRATA:
        raise InputError(f"{name}: {len(strata):,} strata exceed {_MOST_STRATA:,}. Use wider bins.")
    return strata


def _matching(name: str, table: pd.DataFrame, affected: Mapping[str, str]) -> pd.DataFrame:
    """Keep the rows for the affected entity and measure, and refuse a mixture of several."""
    for column in ("affected_entity", "affected_measure"):
        present = sorted(set(table.get(column, ())))
        if present and column in affected:
            table = table[table[column] == category(affected[column])]
            if table.empty:
                raise InputError(
                    f"{name} has no row whose {column} is {affected[column]!r}. "
                    f"It has: {listed(present)}."
                )
        elif len(present) > 1:
            raise InputError(f"{name} has rows for {listed(present)}. Choose one with {column}.")
    return table


def _edges(data: Path | pd.DataFrame, table: pd.DataFrame, dimension: str) -> Floats:
    """Return the distinct ends of a table's bins of age or year."""
    start, end = f"{dimension}_start", f"{dimension}_end"
    if start not in table and end not in table:
        return np.empty(0)
    if start not in table or end not in table:
        raise InputError(f"{source_name(data)} needs both {start} and {end}, or neither.")
    for row in table.index[~(table[start] < table[end])][:1]:
        raise cell_error(
            data,
            row,
            end,
            f"the bin runs from {table.at[row, start]:g} to {table.at[row, end]:g}. Give a start "
            "and a later end, which the bin excludes.",
        )
    return np.unique(table[[start, end]].to_numpy(float))


def _values_by_stratum(
    name: str, table: pd.DataFrame, strata: Strata, parameters: tuple[str, ...]
) -> Floats:
    """Return the values by stratum and parameter, each of which exactly one row must give."""
    values = np.zeros((*strata.shape, len(parameters)))
    given_by = np.zeros(values.shape, dtype=np.int64)

    def first(mask: Bools) -> str:
        stratum, parameter = np.argwhere(mask.reshape(len(strata), -1))[0]
        return f"{strata.labels[stratum]} {parameters[parameter]}".strip()

    for row, cells in zip(table.index, table.to_dict("records"), strict=True):
        bins = (
            slice(*np.searchsorted(edges, [cells[f"{dimension}_start"], cells[f"{dimension}_end"]]))
            if len(edges := strata.edges[dimension])
            else slice(None)
            for dimension in BINNED_DIMENSIONS
        )
        sex = strata.sexes.index(cells["sex"]) if strata.sexes else 0
        block: tuple[int | slice, ...] = (sex, *bins, parameters.index(cells["parameter"]))
        if given_by[block].any():
            earlier, clash = given_by[block].max(), np.zeros(values.shape, dtype=bool)
            clash[block] = given_by[block] == earlier
            raise InputError(
                f"{name}: rows {earlier} and {row} overlap at {first(clash)!r}. Keep one row for "
                "each stratum, as given by sex, age_start, age_end, year_start and year_end."
            )
        values[block], given_by[block] = cells["value"], row
    if not given_by.all():
        raise InputError(f"{name} has a gap: no row covers {first(given_by == 0)!r}. Add one.")
    return values.reshape(len(strata), -1)
