"""Household reorganisation: weddings, cohabitation, break-ups and divorce."""

import numpy as np

from calib.arrays import Floats, Ints
from calib.models.demography.population import (
    DIVORCED,
    FEMALE,
    HEAD,
    MARRIED,
    PARTNER,
    SPOUSE,
    Population,
)
from calib.models.demography.scenario import OUTCOMES_OF
from calib.models.demography.totals import Marital, log_odds_of_last
from calib.models.demography.year import Year

_YOUNGEST = 15
# As numbered by a draw from either multinomial logit.
_COHABIT = _BREAK_UP = 1
_MARRY = 2


def household_reorg(year: Year) -> None:
    population, people, heads = year.population, year.population.people, year.variables.heads
    status, relate = people["MAR"], people["relate"]
    free = (people["age"] >= _YOUNGEST) & (status != MARRIED)
    partners = population.member(free & (relate == PARTNER))
    spouses = population.member((status == MARRIED) & (relate == SPOUSE))
    cohabiting = np.flatnonzero(partners >= 0)
    wed = np.flatnonzero((spouses >= 0) & (status[heads] == MARRIED))
    # Axes: head then the other, couple.
    cohabitants = np.array([heads[cohabiting], partners[cohabiting]])
    couples = np.array([heads[wed], spouses[wed]])
    free[cohabitants] = False
    singles = np.flatnonzero(free)

    of_singles = _in_order(year, "marriage", singles, households=False)
    of_cohabitants = _in_order(year, "cohabitation", cohabiting, households=True)
    of_couples = year.utilities("divorce", wed, households=True)[0]
    divorced = status == DIVORCED
    totals = Marital(
        log_odds_of_last(of_singles),
        people["sex"][singles] == FEMALE,
        divorced[singles],
        log_odds_of_last(of_cohabitants),
        divorced[cohabitants].sum(axis=0),
        of_couples,
        int((status == MARRIED).sum()),
        int(divorced.sum()),
    )
    marriage_shift, divorce_shift = year.shifts("household_reorg", totals, 2)
    of_singles[-1] += marriage_shift
    of_cohabitants[-1] += marriage_shift
    wish, course = year.draw_among(of_singles), year.draw_among(of_cohabitants)
    parting = couples[:, year.draw(of_couples + divorce_shift)]

    marrying = cohabitants[:, course == _MARRY]
    status[marrying], relate[marrying[1]] = MARRIED, SPOUSE
    status[parting] = DIVORCED
    leavers = np.where(year.rng.random(parting.shape[1]) < 0.5, parting[0], parting[1])
    population.found_households(np.concatenate([cohabitants[1, course == _BREAK_UP], leavers]))
    newly_wed = _pair(population, singles[wish == _MARRY], year.rng)
    status[newly_wed] = MARRIED
    _move_in(population, newly_wed, SPOUSE)
    _move_in(population, _pair(population, singles[wish == _COHABIT], year.rng), PARTNER)
    population.mend()
    year.note("household_reorg", (status == MARRIED).sum(), (status == DIVORCED).sum())


def _in_order(year: Year, model: str, rows: Ints, households: bool) -> Floats:
    """Utilities with marrying last, whatever the order in the model's file."""
    written = year.scenario.models[model].outcomes
    order = [written.index(outcome) for outcome in OUTCOMES_OF[model]]
    return year.utilities(model, rows, households)[order]


def _pair(population: Population, willing: Ints, rng: np.random.Generator) -> Ints:
    """Thin the larger sex at random, and match by rank of age. Axes: man then woman, couple."""
    people, shuffled = population.people, rng.permutation(willing)
    female = people["sex"][shuffled] == FEMALE
    count = min(female.sum(), (~female).sum())
    sexes = (shuffled[~female][:count], shuffled[female][:count])
    return np.array([rows[np.argsort(people["age"][rows], kind="stable")] for rows in sexes])


def _move_in(population: Population, pairs: Ints, relation: int) -> None:
    """The higher earner heads the couple: in their own home, else the other's, else a new one."""
    earning, relate = population.people["earning"], population.people["relate"]
    first, second = np.where(earning[pairs[0]] >= earning[pairs[1]], pairs, pairs[::-1])
    has_home, other_has = relate[first] == HEAD, relate[second] == HEAD
    joins = ~has_home & other_has
    population.home[first[joins]] = population.home[second[joins]]
    population.found_households(first[~has_home & ~other_has])
    population.home[second] = population.home[first]
    relate[first], relate[second] = HEAD, relation
