"""An invented population, roughly like that of a prosperous US county in 2010."""

import numpy as np
import pandas as pd

from calib.arrays import Bools, Floats, Ints
from calib.models.demography.population import (
    CHILD,
    FEMALE,
    HEAD,
    MALE,
    MARRIED,
    NEVER_MARRIED,
    PARTNER,
    SPOUSE,
)

_ROOMMATE = 12
_AGES = (18, 25, 35, 45, 55, 65, 75, 85, 95)
# Each curve gives a value at each of the ages above, and is straight between them.
_HEADS = (0.1, 0.9, 1.6, 2.0, 2.1, 1.6, 0.9, 0.5, 0.05)
_HAS_SPOUSE = (0.08, 0.28, 0.5, 0.53, 0.52, 0.52, 0.47, 0.32, 0.12)
_HAS_PARTNER = (0.2, 0.25, 0.2, 0.14, 0.1, 0.06, 0.03, 0.02, 0.01)
_CHILDREN = (0.3, 1.1, 2.1, 1.75, 0.5, 0.14, 0.08, 0.08, 0.05)
_WORKS = (0.4, 0.74, 0.79, 0.79, 0.73, 0.42, 0.12, 0.03, 0.0)
_WIDOWED = (0.0, 0.0, 0.01, 0.02, 0.06, 0.2, 0.5, 0.78, 0.88)
_DIVORCED = (0.0, 0.04, 0.2, 0.31, 0.37, 0.35, 0.23, 0.1, 0.05)
_SEPARATED = (0.0, 0.02, 0.06, 0.07, 0.06, 0.04, 0.02, 0.01, 0.0)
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
    """A person table of exactly `count` people."""
    # Households average 2.5 people, so these are more than enough.
    people = _members(count // 2 + 500, rng).iloc[:count]
    age, in_couple = people["age"].to_numpy(), people.pop("wed").to_numpy()
    # Widowed, divorced and separated are the codes 2, 3 and 4.
    edges = np.cumsum([_at(age, each) for each in (_WIDOWED, _DIVORCED, _SEPARATED)], axis=0)
    unmarried = np.where(age < 18, NEVER_MARRIED, 2 + (rng.random(count) >= edges).sum(axis=0))
    finished = rng.choice(list(_EDUCATION), count, p=list(_EDUCATION.values()))
    education = np.clip(np.minimum(finished, age - 2), 0, None)
    works = (age >= 18) & _happens(age, _WORKS, rng)
    typical = 9.2 + 0.07 * education - ((np.minimum(age, 70) - 50) / 28) ** 2
    return people.assign(
        MAR=np.where(in_couple, MARRIED, unmarried),
        edu=education,
        worker=works.astype(int),
        earning=np.where(works, np.round(rng.lognormal(typical, 0.8), -2), 0.0),
    )


def _members(households: int, rng: np.random.Generator) -> pd.DataFrame:
    """Who lives in each household, with its head first."""
    ages = np.arange(_AGES[0], _AGES[-1] + 1)
    age = rng.choice(ages, households, p=_at(ages, _HEADS) / _at(ages, _HEADS).sum())
    sex = rng.integers(MALE, FEMALE + 1, households)
    wed = _happens(age, _HAS_SPOUSE, rng)
    coupled = wed | _happens(age, _HAS_PARTNER, rng)
    everyone, couples = np.arange(households), np.flatnonzero(coupled)
    parents = np.repeat(everyone, rng.poisson(_at(age, _CHILDREN) * np.where(coupled, 1, 0.45)))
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


def _at(age: Ints, curve: tuple[float, ...]) -> Floats:
    return np.asarray(np.interp(age, _AGES, curve))


def _happens(age: Ints, curve: tuple[float, ...], rng: np.random.Generator) -> Bools:
    return rng.random(len(age)) < _at(age, curve)
