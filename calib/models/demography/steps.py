"""The steps of a year, one function for each of DEMOS's modules.

A step finds who is eligible and computes their utilities, which are the linear predictors of its
logits. It then asks for the intercept shifts, and draws the outcomes once.
"""

from dataclasses import dataclass

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.errors import InputError
from calib.models.demography.coefficients import BINARY, MULTINOMIAL
from calib.models.demography.population import (
    ADULT,
    CHILD,
    DIVORCED,
    FEMALE,
    HEAD,
    MALE,
    MARRIED,
    NEVER_MARRIED,
    PARTNER,
    SPOUSE,
    WIDOWED,
    Population,
    Roster,
)
from calib.models.demography.specification import MODEL_OUTCOMES, Specification
from calib.models.demography.totals import (
    BinaryTotals,
    ExponentialTotals,
    MaritalTotals,
    MultinomialTotals,
    log_odds_of_last,
    logistic,
    softmax,
)
from calib.models.demography.variables import Variables
from calib.problem.structure import Choose, Totals

# This says which codes of `relate` are kids: own, adopted, step and foster children, grandchildren
# and children-in-law.
_KIDS = np.isin(np.arange(18), (2, 3, 4, 7, 9, 14))
_MIXED_RACE = 9
# Earnings are drawn within groups of similar workers. Each group but the lowest starts at one of
# these ages, and at one of these codes of education.
_AGE_GROUPS, _EDUCATION_GROUPS = (21, 31, 41, 51, 71), (16, 18)
_YOUNGEST = 15
"""The lowest age at which anyone marries or cohabits."""
# These are the outcomes as `Year.draw_among` numbers them, for singles and for cohabiting couples.
_COHABIT = _BREAK_UP = 1
_MARRY = 2


@dataclass(frozen=True, eq=False)
class Projection:
    """A population as it is being simulated, with its expected and drawn totals by target name."""

    population: Population
    expected: dict[str, float]
    drawn: dict[str, float]


@dataclass(frozen=True, eq=False)
class Year:
    """What one step works with in one year."""

    number: int
    specification: Specification
    run: Projection
    choose: Choose
    rng: np.random.Generator
    variables: Variables

    @property
    def population(self) -> Population:
        """The population, which a step changes in place."""
        return self.run.population

    def utilities(self, model: str, rows: Ints, households: bool = False) -> Floats:
        """Return a model's linear predictor for these people or households. Axes: outcome, row."""
        return self.variables.utilities(self.specification.models[model], rows, households)

    def denominator(self, name: str, eligible: int) -> float:
        """Return the number that divides a count to give the unit of a calibration's targets."""
        goal = self.specification.goals.get(name)
        return max(eligible, 1) if goal and goal.shares else 1

    def shifts(self, name: str, totals: Totals, count: int = 1) -> Floats:
        """Ask for a calibration's shifts, and record the totals that they are expected to give.

        The shifts are 0 if the study does not calibrate `name`.
        """
        if name not in self.specification.goals:
            return np.zeros(count)
        calibration = self.specification.goals[name].in_year(self.number)
        shifts = self.choose(calibration, totals)
        expected = totals.expected(shifts).tolist()
        self.run.expected.update(zip(calibration.targets, expected, strict=True))
        return shifts

    def record_drawn(self, name: str, *drawn: float) -> None:
        """Record the totals that the draw really gave."""
        if name in self.specification.goals:
            targets = self.specification.goals[name].in_year(self.number).targets
            self.run.drawn.update(zip(targets, map(float, drawn), strict=True))

    def draw(self, utilities: Floats) -> Bools:
        """Draw the outcomes of a binary logit."""
        return self.rng.random(len(utilities)) < logistic(utilities)

    def draw_among(self, utilities: Floats) -> Ints:
        """Draw the outcomes of a multinomial logit: 0 for the base, and the others from 1."""
        tails = np.cumsum(softmax(utilities)[::-1], axis=0)
        return np.asarray((self.rng.random(utilities.shape[1]) < tails).sum(axis=0))

    def calibrated_draw(self, model: str, utilities: Floats) -> Bools:
        """Shift and draw a binary logit that is calibrated on its own."""
        totals = BinaryTotals(utilities, self.denominator(model, len(utilities)))
        happens = self.draw(utilities + self.shifts(model, totals)[0])
        self.record_drawn(model, happens.sum() / totals.denominator)
        return happens


def aging(year: Year) -> None:
    """Make everyone a year older."""
    year.population.people.live["age"] += 1


def employment(year: Year) -> None:
    """Move adults into and out of work, and give the entrants earnings."""
    people = year.population.people
    adult, works = people["age"] >= ADULT, people["worker"] == 1
    idle, workers = np.flatnonzero(adult & ~works), np.flatnonzero(adult & works)
    staying_out = year.utilities("enter_labor_force", idle)[0]
    leaving = year.utilities("exit_labor_force", workers)[0]
    # Either model's outcome is to be out of work, so one shift serves both.
    in_work = BinaryTotals(np.concatenate([staying_out, leaving]), direction=-1)
    shift = year.shifts("employment", in_work)[0]
    entrants = idle[~year.calibrated_draw("enter_labor_force", staying_out + shift)]
    leavers = workers[year.calibrated_draw("exit_labor_force", leaving + shift)]
    year.record_drawn("employment", len(workers) + len(entrants) - len(leavers))
    people["earning"][entrants] = _earnings(people, workers, entrants, year.rng)
    people["earning"][leavers] = 0
    people["worker"][entrants], people["worker"][leavers] = 1, 0


def _earnings(people: Roster, workers: Ints, entrants: Ints, rng: np.random.Generator) -> Floats:
    """Draw lognormal earnings with the mean and variance of similar workers, or else of all."""
    levels, ages = len(_EDUCATION_GROUPS) + 1, len(_AGE_GROUPS) + 1

    def groups(rows: Ints) -> Ints:
        age_groups = np.digitize(people["age"][rows], _AGE_GROUPS)
        return age_groups * levels + np.digitize(people["edu"][rows], _EDUCATION_GROUPS)

    earned, among, size = people["earning"][workers], groups(workers), levels * ages
    # Axes: count, sum or sum of squares; group.
    sums = np.array([np.bincount(among, each, size) for each in (None, earned, earned**2)])
    sums = np.where(sums[1] > 0, sums, sums.sum(axis=1, keepdims=True))
    count, total, squares = sums[:, groups(entrants)]
    if not (total > 0).all():
        return np.zeros(len(entrants))
    variance = np.log(np.maximum(squares * count / total**2, 1))
    return np.asarray(rng.lognormal(np.log(total / count) - variance / 2, np.sqrt(variance)))


def kids_moving(year: Year) -> None:
    """Let children of 16 and over leave home. The target counts only the adults among them."""
    people = year.population.people
    kids = np.flatnonzero(_KIDS[people["relate"]] & (people["age"] >= 16))
    utilities, grown = year.utilities("kids_move", kids)[0], people["age"][kids] >= ADULT
    adults = max(int((people["age"] >= ADULT).sum()), 1)
    at_home = BinaryTotals(utilities[grown], adults, direction=-1)
    moves = year.draw(utilities + year.shifts("kids_move", at_home)[0])
    year.record_drawn("kids_move", (grown & ~moves).sum() / adults)
    # A head is never eligible, so someone always remains.
    year.population.start_households(kids[moves])


def fatality(year: Year) -> None:
    """Draw deaths, and make the surviving spouses widowed."""
    population, people = year.population, year.population.people
    dies = year.calibrated_draw("mortality", year.utilities("mortality", np.arange(len(people)))[0])
    relate = people["relate"]
    for dead, survivor in ((HEAD, SPOUSE), (SPOUSE, HEAD)):
        bereaved = population.first_member(dies & (relate == dead)) >= 0
        people["MAR"][bereaved[population.home] & (relate == survivor)] = WIDOWED
    population.remove_people(dies)
    population.restore_heads()


def birth(year: Year) -> None:
    """Draw a birth for each household that has a woman aged 14 to 45."""
    population, people = year.population, year.population.people
    fertile = (people["sex"] == FEMALE) & (people["age"] >= 14) & (people["age"] <= 45)
    homes = np.flatnonzero(population.first_member(fertile) >= 0)
    homes = homes[year.calibrated_draw("birth", year.utilities("birth", homes, households=True)[0])]
    race = people["race_id"][year.variables.heads]
    mixed = population.first_member(people["race_id"] != race[population.home]) >= 0
    baby = {
        "sex": year.rng.integers(MALE, FEMALE + 1, len(homes)),
        "race_id": np.where(mixed[homes], _MIXED_RACE, race[homes]),
        "relate": CHILD,
        "MAR": NEVER_MARRIED,
    }
    population.add_people(homes, baby)


def attribute(name: str, year: Year) -> None:
    """Write a model's outcome for the eligible: 0 or 1, an outcome's number, or exp(η)."""
    own, model = year.specification.attributes[name], year.specification.models[name]
    records = year.population.households if own.households else year.population.people
    rows = np.arange(len(records))
    if own.eligible:
        rows = year.variables.where(own.eligible, own.households)
    utilities = year.utilities(name, rows, own.households)
    denominator, count = year.denominator(name, len(rows)), len(model.outcomes)
    if model.template == BINARY:
        records[name][rows] = year.calibrated_draw(name, utilities[0])
    elif model.template == MULTINOMIAL:
        shifts = year.shifts(name, MultinomialTotals(utilities, denominator), count)
        records[name][rows] = chosen = year.draw_among(utilities + shifts[:, None])
        year.record_drawn(name, *np.bincount(chosen, minlength=count + 1)[1:] / denominator)
    else:
        if (largest := utilities.max(initial=0)) > ExponentialTotals.LARGEST:
            raise InputError(
                f"{model.source}: the model {name} predicts {largest:,.0f}, too much for a "
                "logarithm. Fit the regression to the logarithm of the quantity."
            )
        shift = year.shifts(name, ExponentialTotals(utilities[0], denominator))[0]
        records[name][rows] = predicted = np.exp(utilities[0] + shift)
        year.record_drawn(name, predicted.sum() / denominator)


def household_reorg(year: Year) -> None:
    """Form and end couples: weddings, cohabitation, break-ups and divorces."""
    population, people, heads = year.population, year.population.people, year.variables.heads
    status, relate = people["MAR"], people["relate"]
    unmarried = (people["age"] >= _YOUNGEST) & (status != MARRIED)
    partners = population.first_member(unmarried & (relate == PARTNER))
    spouses = population.first_member((status == MARRIED) & (relate == SPOUSE))
    cohabiting = np.flatnonzero(partners >= 0)
    wed = np.flatnonzero((spouses >= 0) & (status[heads] == MARRIED))
    # Axes: the head and then the other partner; couple.
    cohabitants = np.array([heads[cohabiting], partners[cohabiting]])
    couples = np.array([heads[wed], spouses[wed]])
    unmarried[cohabitants] = False
    singles = np.flatnonzero(unmarried)

    of_singles = _ordered_utilities(year, "marriage", singles, households=False)
    of_cohabitants = _ordered_utilities(year, "cohabitation", cohabiting, households=True)
    of_couples = year.utilities("divorce", wed, households=True)[0]
    divorced = status == DIVORCED
    totals = MaritalTotals(
        singles=log_odds_of_last(of_singles),
        female=people["sex"][singles] == FEMALE,
        single_divorced=divorced[singles],
        cohabiting=log_odds_of_last(of_cohabitants),
        cohabiting_divorced=divorced[cohabitants].sum(axis=0),
        couples=of_couples,
        married=int((status == MARRIED).sum()),
        divorced=int(divorced.sum()),
    )
    marriage_shift, divorce_shift = year.shifts("household_reorg", totals, 2)
    of_singles[-1] += marriage_shift
    of_cohabitants[-1] += marriage_shift
    single_choices, couple_choices = year.draw_among(of_singles), year.draw_among(of_cohabitants)
    parting = couples[:, year.draw(of_couples + divorce_shift)]

    marrying = cohabitants[:, couple_choices == _MARRY]
    status[marrying], relate[marrying[1]] = MARRIED, SPOUSE
    status[parting] = DIVORCED
    leavers = np.where(year.rng.random(parting.shape[1]) < 0.5, parting[0], parting[1])
    population.start_households(
        np.concatenate([cohabitants[1, couple_choices == _BREAK_UP], leavers])
    )
    newly_wed = _pair(population, singles[single_choices == _MARRY], year.rng)
    status[newly_wed] = MARRIED
    _move_in(population, newly_wed, SPOUSE)
    _move_in(population, _pair(population, singles[single_choices == _COHABIT], year.rng), PARTNER)
    population.restore_heads()
    year.record_drawn("household_reorg", (status == MARRIED).sum(), (status == DIVORCED).sum())


def _ordered_utilities(year: Year, model: str, rows: Ints, households: bool) -> Floats:
    """Return a model's utilities with marrying last, whatever the order in its file."""
    written = year.specification.models[model].outcomes
    order = [written.index(outcome) for outcome in MODEL_OUTCOMES[model]]
    return year.utilities(model, rows, households)[order]


def _pair(population: Population, willing: Ints, rng: np.random.Generator) -> Ints:
    """Match men and women by their ranks of age, after thinning the larger sex at random.

    Axes: man then woman; couple.
    """
    people, shuffled = population.people, rng.permutation(willing)
    female = people["sex"][shuffled] == FEMALE
    count = min(female.sum(), (~female).sum())
    sexes = (shuffled[~female][:count], shuffled[female][:count])
    return np.array([rows[np.argsort(people["age"][rows], kind="stable")] for rows in sexes])


def _move_in(population: Population, pairs: Ints, relation: int) -> None:
    """House each new couple, with the higher earner as head.

    They live in the head's home if they headed one, else in the other's, and else in a new one.
    """
    earning, relate = population.people["earning"], population.people["relate"]
    first, second = np.where(earning[pairs[0]] >= earning[pairs[1]], pairs, pairs[::-1])
    has_home, other_has = relate[first] == HEAD, relate[second] == HEAD
    joins = ~has_home & other_has
    population.home[first[joins]] = population.home[second[joins]]
    population.start_households(first[~has_home & ~other_has])
    population.home[second] = population.home[first]
    relate[first], relate[second] = HEAD, relation
