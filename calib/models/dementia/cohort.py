"""The simulated people, and the table of targets that divides them into strata.

A cohort is drawn once for a study, and a simulation redraws only its moves. A smaller cohort is the
start of a larger one, so that changing the size adds no needless noise.
"""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from calib.arrays import Floats, Ints
from calib.errors import suggest
from calib.tables import cell_error, read_table
from calib.targets.targets import Targets

RACES = ("white", "black", "other")
SEXES = ("male", "female")

# The make-up of the population is assumed, and is not the paper's.
_ONSET_AGES = (71.0, 94.0)
_SHARE_OF_WOMEN = 0.65
_RACE_SHARES = (0.85, 0.09, 0.06)
_MEDIAN_SURVIVAL = 12 * np.array([3.1, 3.7, 4.2])
"""Months from onset at `_REFERENCE_AGE`, by race (Mayeda et al. 2017, Alzheimer's & Dementia)."""
_REFERENCE_AGE = 83
_LOG_HAZARD_RATIO_PER_YEAR = 0.05
"""The assumed effect on mortality of each further year of age at onset."""
_IRRATIONAL_STEPS = np.array([2**0.5, (1 + 5**0.5) / 2, 3**0.5, 7**0.5]) % 1
"""The steps of the Kronecker sequence, one for each of a person's four uniform numbers."""
_LAST_MONTH = 1200
"""The latest month of death that a table may give, which is 100 years after onset."""
_PUBLISHED = ("uncalibrated", "rejection", "mcmc")
"""The methods whose predictions a table may quote from the paper, in columns `paper_<method>`."""


class DeathStratum(NamedTuple):
    """A group of one race and sex, who die within a range of months that includes both its ends."""

    race: str
    sex: str
    months_from: int
    months_to: int

    @property
    def name(self) -> str:
        """The name of the stratum's output and target."""
        return f"{self.race}_{self.sex}[{self.months_from}-{self.months_to}]"


class Cohort(NamedTuple):
    """The fixed traits of the simulated people."""

    covariates: Floats
    """Axes: stratum, person, and then age at onset, female, black, other race."""
    death: Ints
    """The month of death, from 1. Axes: stratum, person."""


@lru_cache(maxsize=4)
def draw_cohort(strata: tuple[DeathStratum, ...], people: int, seed: int) -> Cohort:
    """Draw `people` for each stratum or, without strata, one sample of the whole population."""
    covariates = np.empty((len(strata) or 1, people, 4))
    death = np.empty(covariates.shape[:2], np.int64)
    if not strata:
        for_age, for_death, for_sex, for_race = _kronecker_uniforms(people, [seed])
        age, race = _onset_age(for_age), np.searchsorted(np.cumsum(_RACE_SHARES[:2]), for_race)
        rate = (
            np.log(2)
            / _MEDIAN_SURVIVAL[race]
            * np.exp(_LOG_HAZARD_RATIO_PER_YEAR * (age - _REFERENCE_AGE))
        )
        covariates[0] = np.column_stack([age, for_sex < _SHARE_OF_WOMEN, race == 1, race == 2])
        death[0] = 1 + np.floor(-np.log1p(-for_death) / rate)
    for position, stratum in enumerate(strata):
        # The seed comes from the stratum itself, so the order of a table's rows does not matter.
        key = [seed, RACES.index(stratum.race), SEXES.index(stratum.sex), stratum.months_from]
        for_age, for_death = _kronecker_uniforms(people, [*key, stratum.months_to])[:2]
        covariates[position, :, 0] = _onset_age(for_age)
        covariates[position, :, 1:] = (
            stratum.sex == "female",
            stratum.race == "black",
            stratum.race == "other",
        )
        months = stratum.months_to - stratum.months_from + 1
        death[position] = stratum.months_from + np.floor(for_death * months)
    return Cohort(covariates, death)


def _kronecker_uniforms(people: int, key: list[int]) -> Floats:
    """Return four uniform numbers for each person, from a randomly shifted Kronecker sequence.

    The shift makes each person a fair draw, while even 100 people cover the range evenly. Axes:
    number, person.
    """
    shift = np.random.default_rng(key).random((4, 1))
    return np.asarray((shift + _IRRATIONAL_STEPS[:, None] * np.arange(people)) % 1)


def _onset_age(uniform: Floats) -> Floats:
    youngest, oldest = _ONSET_AGES
    return youngest + uniform * (oldest - youngest)


@dataclass(frozen=True, eq=False)
class StrataTable:
    """The strata of a table, with the mean months that each spent in a nursing home as targets."""

    strata: tuple[DeathStratum, ...]
    targets: Targets
    published: dict[str, Floats]
    """The paper's predictions by method. Only the report uses them."""


def read_strata(path: Path) -> StrataTable:
    """Read and check a table of strata. They are sorted, so that its order changes no result."""
    columns = {"race": "label", "sex": "label", "months_from": "integer", "months_to": "integer"}
    optional = ["weight", "se", "low", "high", *(f"paper_{method}" for method in _PUBLISHED)]
    table = read_table(
        path,
        columns | {"target": "number"},
        optional=dict.fromkeys(optional, "number"),
        aliases={"target": ["value"]},
    )
    rows: dict[DeathStratum, int] = {}
    for row, race, sex, first, last, target in table[[*columns, "target"]].itertuples():
        stratum = DeathStratum(race, sex, int(first), int(last))
        _check_row(path, row, stratum, target)
        if stratum in rows:
            problem = f"{stratum.name} is also in row {rows[stratum]}. Delete one of them."
            raise cell_error(path, row, "race", problem)
        rows[stratum] = row
    strata = sorted(rows, key=_sort_key)
    table = table.loc[[rows[stratum] for stratum in strata]]
    targets = Targets.of(
        [stratum.name for stratum in strata],
        table["target"],
        table["weight"].fillna(1.0) if "weight" in table else 1.0,
        **{column: table[column] for column in ("se", "low", "high") if column in table},
        source=str(path),
    )
    published = {
        method: table[column].to_numpy(float)
        for method in _PUBLISHED
        if (column := f"paper_{method}") in table and table[column].notna().all()
    }
    return StrataTable(tuple(strata), targets, published)


def _sort_key(stratum: DeathStratum) -> tuple[int, ...]:
    return (
        RACES.index(stratum.race),
        SEXES.index(stratum.sex),
        stratum.months_from,
        stratum.months_to,
    )


def _check_row(path: Path, row: int, stratum: DeathStratum, target: float) -> None:
    for column, found, known in (("race", stratum.race, RACES), ("sex", stratum.sex, SEXES)):
        if found not in known:
            raise cell_error(path, row, column, f"{found!r} is unknown. {suggest(found, known)}")
    first, last = stratum.months_from, stratum.months_to
    if first < 1:
        problem = f"found {first}, but months count from 1. Correct it."
        raise cell_error(path, row, "months_from", problem)
    if not first <= last <= _LAST_MONTH:
        problem = f"found {last}. Give a month from months_from ({first}) to {_LAST_MONTH}."
        raise cell_error(path, row, "months_to", problem)
    if not 0 <= target < last:
        problem = (
            f"found {target:g}, but people who die by month {last} spend 0 to {last - 1} months "
            "in the home. Give the mean in months."
        )
        raise cell_error(path, row, "target", problem)
