"""The people of a study. They are drawn once, and a smaller cohort is the start of a larger one."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from calib.arrays import Floats, Ints

RACES = ("white", "black", "other")
SEXES = ("male", "female")

_ONSET_AGES = (71.0, 94.0)
_WOMEN = 0.65
_RACE_SHARES = (0.85, 0.09, 0.06)
# Months from onset at age 83, by race, after Mayeda et al. 2017.
_MEDIAN_SURVIVAL = 12 * np.array([3.1, 3.7, 4.2])
_DEATH_PER_YEAR_OF_AGE = 0.05
_IRRATIONAL_STEPS = np.array([2**0.5, (1 + 5**0.5) / 2, 3**0.5, 7**0.5]) % 1


class Stratum(NamedTuple):
    """People of one race and sex who die in a range of months, both ends included."""

    race: str
    sex: str
    months_from: int
    months_to: int

    @property
    def name(self) -> str:
        return f"{self.race}_{self.sex}[{self.months_from}-{self.months_to}]"


class Cohort(NamedTuple):
    covariates: Floats
    """Axes: stratum, person, and then age at onset, female, black, other race."""
    death: Ints
    """The month of death, from 1. Axes: stratum, person."""


@lru_cache(maxsize=4)
def draw_cohort(strata: tuple[Stratum, ...], people: int, seed: int) -> Cohort:
    """`people` in each stratum or, without strata, in one sample of the whole population."""
    covariates = np.empty((len(strata) or 1, people, 4))
    death = np.empty(covariates.shape[:2], np.int64)
    if not strata:
        for_age, for_death, for_sex, for_race = _spread(people, [seed])
        age, race = _onset_age(for_age), np.searchsorted(np.cumsum(_RACE_SHARES[:2]), for_race)
        rate = np.log(2) / _MEDIAN_SURVIVAL[race] * np.exp(_DEATH_PER_YEAR_OF_AGE * (age - 83))
        covariates[0] = np.column_stack([age, for_sex < _WOMEN, race == 1, race == 2])
        death[0] = 1 + np.floor(-np.log1p(-for_death) / rate)
    for place, each in enumerate(strata):
        # Keyed by the stratum itself, so that the order of a table's rows does not matter.
        key = [seed, RACES.index(each.race), SEXES.index(each.sex), each.months_from]
        for_age, for_death = _spread(people, [*key, each.months_to])[:2]
        covariates[place, :, 0] = _onset_age(for_age)
        covariates[place, :, 1:] = each.sex == "female", each.race == "black", each.race == "other"
        months = each.months_to - each.months_from + 1
        death[place] = each.months_from + np.floor(for_death * months)
    return Cohort(covariates, death)


def _spread(people: int, key: list[int]) -> Floats:
    """Four uniform numbers per person (axes: number, person), from a Kronecker sequence.

    Its random shift makes each person a fair draw, while even 100 people cover the range evenly.
    """
    shift = np.random.default_rng(key).random((4, 1))
    return np.asarray((shift + _IRRATIONAL_STEPS[:, None] * np.arange(people)) % 1)


def _onset_age(uniform: Floats) -> Floats:
    youngest, oldest = _ONSET_AGES
    return youngest + uniform * (oldest - youngest)
