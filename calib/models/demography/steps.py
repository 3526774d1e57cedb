"""The steps of a year, other than forming and ending couples."""

import numpy as np

from calib.arrays import Floats, Ints
from calib.errors import InputError
from calib.models.demography.coefficients import BINARY, MULTINOMIAL
from calib.models.demography.population import (
    ADULT,
    CHILD,
    FEMALE,
    HEAD,
    MALE,
    NEVER_MARRIED,
    SPOUSE,
    WIDOWED,
    Records,
)
from calib.models.demography.totals import Binary, Exponential, Multinomial
from calib.models.demography.year import Year

# Own, adopted, step and foster children, grandchildren and children-in-law.
_KIDS = np.isin(np.arange(18), (2, 3, 4, 7, 9, 14))
_MIXED_RACE = 9
# The first age and education of each group of similar workers, after the lowest.
_AGE_GROUPS, _EDUCATION_GROUPS = (21, 31, 41, 51, 71), (16, 18)


def aging(year: Year) -> None:
    year.population.people.live["age"] += 1


def employment(year: Year) -> None:
    people = year.population.people
    adult, works = people["age"] >= ADULT, people["worker"] == 1
    idle, workers = np.flatnonzero(adult & ~works), np.flatnonzero(adult & works)
    staying_out = year.utilities("enter_labor_force", idle)[0]
    leaving = year.utilities("exit_labor_force", workers)[0]
    # Either model's outcome is to be out of work, so one shift serves both.
    in_work = Binary(np.concatenate([staying_out, leaving]), direction=-1)
    shift = year.shifts("employment", in_work)[0]
    entrants = idle[~year.calibrated_draw("enter_labor_force", staying_out + shift)]
    leavers = workers[year.calibrated_draw("exit_labor_force", leaving + shift)]
    year.note("employment", len(workers) + len(entrants) - len(leavers))
    people["earning"][entrants] = _earnings(people, workers, entrants, year.rng)
    people["earning"][leavers] = 0
    people["worker"][entrants], people["worker"][leavers] = 1, 0


def _earnings(people: Records, workers: Ints, entrants: Ints, rng: np.random.Generator) -> Floats:
    """Lognormal, with the mean and variance of similar workers, or of all if there are none."""
    levels = len(_EDUCATION_GROUPS) + 1

    def groups(rows: Ints) -> Ints:
        ages = np.digitize(people["age"][rows], _AGE_GROUPS)
        return ages * levels + np.digitize(people["edu"][rows], _EDUCATION_GROUPS)

    earned, among, size = people["earning"][workers], groups(workers), levels * 6
    sums = np.array([np.bincount(among, each, size) for each in (None, earned, earned**2)])
    sums = np.where(sums[1] > 0, sums, sums.sum(axis=1, keepdims=True))
    count, total, squares = sums[:, groups(entrants)]
    if not (total > 0).all():
        return np.zeros(len(entrants))
    variance = np.log(np.maximum(squares * count / total**2, 1))
    return np.asarray(rng.lognormal(np.log(total / count) - variance / 2, np.sqrt(variance)))


def kids_moving(year: Year) -> None:
    people = year.population.people
    kids = np.flatnonzero(_KIDS[people["relate"]] & (people["age"] >= 16))
    utilities, grown = year.utilities("kids_move", kids)[0], people["age"][kids] >= ADULT
    adults = max(int((people["age"] >= ADULT).sum()), 1)
    at_home = Binary(utilities[grown], adults, direction=-1)
    moves = year.draw(utilities + year.shifts("kids_move", at_home)[0])
    year.note("kids_move", (grown & ~moves).sum() / adults)
    # A head is never eligible, so someone always remains.
    year.population.found_households(kids[moves])


def fatality(year: Year) -> None:
    population, people = year.population, year.population.people
    dies = year.calibrated_draw("mortality", year.utilities("mortality", np.arange(len(people)))[0])
    relate = people["relate"]
    for dead, survivor in ((HEAD, SPOUSE), (SPOUSE, HEAD)):
        bereaved = population.member(dies & (relate == dead)) >= 0
        people["MAR"][bereaved[population.home] & (relate == survivor)] = WIDOWED
    population.remove_people(dies)
    population.mend()


def birth(year: Year) -> None:
    population, people = year.population, year.population.people
    fertile = (people["sex"] == FEMALE) & (people["age"] >= 14) & (people["age"] <= 45)
    homes = np.flatnonzero(population.member(fertile) >= 0)
    homes = homes[year.calibrated_draw("birth", year.utilities("birth", homes, households=True)[0])]
    race = people["race_id"][year.variables.heads]
    mixed = population.member(people["race_id"] != race[population.home]) >= 0
    baby = {
        "sex": year.rng.integers(MALE, FEMALE + 1, len(homes)),
        "race_id": np.where(mixed[homes], _MIXED_RACE, race[homes]),
        "relate": CHILD,
        "MAR": NEVER_MARRIED,
    }
    population.add_people(homes, baby)


def attribute(name: str, year: Year) -> None:
    """Give the eligible a model's outcome: 0 or 1, an outcome's number, or exp(η)."""
    own, model = year.scenario.attributes[name], year.scenario.models[name]
    records = year.population.households if own.households else year.population.people
    rows = np.arange(len(records))
    if own.eligible:
        rows = year.variables.where(own.eligible, own.households)
    utilities = year.utilities(name, rows, own.households)
    denominator, count = year.denominator(name, len(rows)), len(model.outcomes)
    if model.template == BINARY:
        records[name][rows] = year.calibrated_draw(name, utilities[0])
    elif model.template == MULTINOMIAL:
        shifts = year.shifts(name, Multinomial(utilities, denominator), count)
        records[name][rows] = chosen = year.draw_among(utilities + shifts[:, None])
        year.note(name, *np.bincount(chosen, minlength=count + 1)[1:] / denominator)
    else:
        if (largest := utilities.max(initial=0)) > Exponential.LARGEST:
            raise InputError(
                f"{model.source}: the model {name} predicts {largest:,.0f}, too much for a "
                "logarithm. Fit the regression to the logarithm of the quantity."
            )
        shift = year.shifts(name, Exponential(utilities[0], denominator))[0]
        records[name][rows] = predicted = np.exp(utilities[0] + shift)
        year.note(name, predicted.sum() / denominator)
