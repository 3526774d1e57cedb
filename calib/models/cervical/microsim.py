"""The microsimulation, which follows one woman at a time.

The original draws every chain's move in every month. calib goes from each event straight to the
next, by inverting the cumulative hazard, which gives the same distribution with far fewer draws.

Every woman has a random stream for each strain and one for HIV and death, all fixed by the seed and
her number. Two parameter sets with one seed therefore share each chain's history up to the first
age at which its rates differ, and a smaller run is the start of a larger one.
"""

import math

import numpy as np

from calib.arrays import Floats, Ints
from calib.compiled import kernel
from calib.models.cervical.natural_history import (
    CANCER,
    CENSUS_COLUMNS,
    CENSUS_MONTH,
    LIVING,
    LOCAL,
    MONTHS,
    NEW_CANCER,
    NORMAL,
    STAGES,
    WITH_CIN23,
    WITH_HPV,
    YEARS,
    OutputDefinitions,
    Transitions,
    VitalRates,
    fill_transition_matrices,
    inlined,
    multiplier_products,
    read_outputs,
)
from calib.models.streams import bits_at

# This is the first census that sees an event of each month. The month `MONTHS` stands for never.
NEXT_CENSUS: Ints = np.searchsorted(CENSUS_MONTH, np.arange(MONTHS + 1))
# This is each state's first census column. States that no census counts go to spare columns, which
# is quicker than a branch.
STATE_COLUMN: Ints = np.array(
    [CENSUS_COLUMNS, WITH_HPV, CENSUS_COLUMNS, WITH_CIN23, CENSUS_COLUMNS]
)

# A hazard table has a row for each year. Its columns are the hazard summed over earlier years, the
# monthly hazard, its inverse, and for a chain the cumulative shares of its first four destinations.
SUMMED, MONTHLY, INVERSE, SHARES = range(4)
HAZARD_COLUMNS = SHARES + 4
LARGEST_HAZARD = 50.0
"""A finite hazard for an event that is certain: 1 − exp(−50) rounds to 1."""
DEATH_WITHOUT_HIV, DEATH_WITH_HIV, HIV_INFECTION = range(3)
"""The positions of the hazard tables that are not those of a chain."""


@inlined
def _draw(stream: np.uint64, index: int) -> tuple[float, float]:
    """A unit exponential and a uniform number, from 36 and 28 of a stream's bits at `index`."""
    bits = bits_at(stream, index)
    high, low = np.int64(bits >> np.uint64(28)), np.int64(bits & np.uint64(2**28 - 1))
    return -math.log((high + 0.5) * 2.0**-36), float((low + 0.5) * 2.0**-28)


@kernel
def solve_microsim(
    sets: Floats,
    seeds: Ints,
    women: int,
    transitions: Transitions,
    vital_rates: VitalRates,
    definitions: OutputDefinitions,
    out: Floats,
) -> None:
    """Fill `out` (set, output) from `sets` (set, parameter), with a seed for each set."""
    vital_hazards = np.zeros((3, YEARS + 1, HAZARD_COLUMNS))
    for year in range(YEARS):
        _set_hazard(vital_hazards[DEATH_WITHOUT_HIV], year, vital_rates.death[0, year])
        _set_hazard(vital_hazards[DEATH_WITH_HIV], year, vital_rates.death[1, year])
        _set_hazard(vital_hazards[HIV_INFECTION], year, vital_rates.hiv[year])
    cancer_hazard = _cancer_hazard(vital_rates.stages)
    for row in range(len(sets)):
        hazards = _chain_hazards(sets[row], transitions)
        census, causes = _follow_women(hazards, vital_hazards, cancer_hazard, seeds[row], women)
        read_outputs(census, causes, float(women), definitions, out[row])


@kernel
def _set_hazard(table: Floats, year: int, probability: float) -> None:
    """Fill a year's row of a hazard table from a monthly probability. Years must come in order."""
    hazard = -math.log1p(-probability) if probability < 1 else LARGEST_HAZARD
    table[year, MONTHLY] = hazard
    table[year, INVERSE] = 1 / hazard
    table[year + 1, SUMMED] = table[year, SUMMED] + 12 * hazard


@inlined
def _chain_index(status: int, strain: int, immune: int, state: int) -> int:
    """Return the position of a chain's hazard table, among the 64."""
    return ((status * 2 + immune) * 4 + state) * 4 + strain


@kernel
def _chain_hazards(values: Floats, transitions: Transitions) -> Floats:
    """Return a table of the hazard of leaving for each HIV status, immunity, state and strain."""
    standard, curves = multiplier_products(values, transitions)
    matrices = np.empty((2, 2, 4, 5, 4))
    rows = matrices.reshape(16, 5, 4)
    hazards = np.zeros((64, YEARS + 1, HAZARD_COLUMNS))
    for year in range(YEARS):
        fill_transition_matrices(transitions.base, standard, curves, year, matrices)
        for chain in range(64):
            row, strain = divmod(chain, 4)
            leaving = 0.0
            for to in range(5):
                if to != row % 4:
                    leaving += rows[row, to, strain]
                if to < CANCER:
                    hazards[chain, year, SHARES + to] = leaving
            for to in range(CANCER):
                hazards[chain, year, SHARES + to] /= leaving
            _set_hazard(hazards[chain], year, leaving)
    return hazards


@kernel
def _cancer_hazard(stages: Floats) -> Floats:
    """Return the cumulative hazard of death, over the month of onset and each month after it.

    A cancer's stage affects nothing but death, so the stages need not be drawn one by one.
    """
    summed = np.zeros(MONTHS)
    for month in range(MONTHS):
        for stage in range(STAGES):
            summed[month] += stages[month + 1, LOCAL, stage]
        summed[month] = -np.log(summed[month])
    return summed


@inlined
def _next_event(hazards: Floats, table: int, start: int, wait: float) -> int:
    """Return the month in which a table's hazard, counted from `start`, adds up to `wait`."""
    year = start // 12
    due = hazards[table, year, SUMMED] + (start - 12 * year) * hazards[table, year, MONTHLY] + wait
    if not due < hazards[table, YEARS, SUMMED]:
        return MONTHS
    while hazards[table, year + 1, SUMMED] <= due:
        year += 1
    months = int((due - hazards[table, year, SUMMED]) * hazards[table, year, INVERSE])
    return max(start, 12 * year + min(months, 11))


@kernel
def _follow_women(
    hazards: Floats, vital_hazards: Floats, cancer_hazard: Floats, seed: int, women: int
) -> tuple[Floats, Floats]:
    """Simulate every woman's life, and return the censuses and the counts of cancers by cause."""
    changes = np.zeros((YEARS + 1, 2, CENSUS_COLUMNS + 4))  # each census less the one before
    causes = np.zeros((2, 4))
    history = np.empty((4, MONTHS + 1, 2), np.int64)  # (strain, event, month and new state)
    events = np.empty(4, np.int64)
    run = bits_at(np.uint64(seed), 1)
    for woman in range(women):
        life = bits_at(run, 5 * woman + 4)
        hiv = _next_event(vital_hazards, HIV_INFECTION, 0, _draw(life, 0)[0])
        death = _next_event(vital_hazards, DEATH_WITHOUT_HIV, 0, _draw(life, 1)[0])
        if hiv <= death:
            death = _next_event(vital_hazards, DEATH_WITH_HIV, hiv, _draw(life, 2)[0])

        # Strains move before death does, so the month of death still counts for them.
        stop, cause = min(death + 1, MONTHS), -1
        for strain in range(4):
            stream = bits_at(run, 5 * woman + strain)
            count = events[strain] = _run_chain(hazards, strain, stream, hiv, stop, history)
            if count and history[strain, count - 1, 1] == CANCER:
                stop, cause = history[strain, count - 1, 0], strain

        if cause >= 0:
            survived = int(np.searchsorted(cancer_hazard, _draw(life, 3)[0]))
            death = min(stop + survived, MONTHS)
            causes[int(hiv < stop), cause] += 1
            if NEXT_CENSUS[stop] < YEARS:
                until = min(death, CENSUS_MONTH[NEXT_CENSUS[stop]] + 1)
                _count_in_censuses(changes, NEW_CANCER + cause, stop, until, hiv)
            for strain in range(4):
                frozen_from = stop + (strain <= cause)
                while events[strain] and history[strain, events[strain] - 1, 0] >= frozen_from:
                    events[strain] -= 1

        _count_in_censuses(changes, LIVING, 0, death, hiv)
        for strain in range(4):
            until = death
            for event in range(events[strain] - 1, -1, -1):
                month, state = history[strain, event, 0], history[strain, event, 1]
                _count_in_censuses(changes, STATE_COLUMN[state] + strain, month, until, hiv)
                until = month

    for year in range(1, YEARS):
        for status in range(2):
            for column in range(CENSUS_COLUMNS):
                changes[year, status, column] += changes[year - 1, status, column]
    return changes[:YEARS, :, :CENSUS_COLUMNS].copy(), causes


@inlined
def _run_chain(
    hazards: Floats, strain: int, stream: np.uint64, hiv: int, stop: int, history: Ints
) -> int:
    """Record one chain's events before the month `stop`, and return their number."""
    state, immune, start, count, draws = NORMAL, 0, 0, 0, 0
    following = _draw(stream, 0)
    for status in range(2):
        # HIV comes after the strains in its month, and so changes their rates from the next.
        end = stop if status else min(stop, hiv + 1)
        while start < end:
            chain = _chain_index(status, strain, immune, state)
            # Drawing one event ahead lets the logarithm overlap with the search.
            wait, choice = following
            draws += 1
            following = _draw(stream, draws)
            month = _next_event(hazards, chain, start, wait)
            if month >= end:
                break
            state = 0
            for to in range(CANCER):
                state += choice >= hazards[chain, month // 12, SHARES + to]
            immune |= state == NORMAL
            history[strain, count, 0], history[strain, count, 1] = month, state
            count += 1
            if state == CANCER:
                return count
            start = month + 1
        start = end
    return count


@inlined
def _count_in_censuses(changes: Floats, column: int, start: int, end: int, hiv: int) -> None:
    """Count a woman in every census that follows a month from `start` to just before `end`.

    She counts as HIV-positive from the month `hiv` on.
    """
    split = NEXT_CENSUS[min(max(hiv, start), end)]
    changes[NEXT_CENSUS[start], 0, column] += 1
    changes[split, 0, column] -= 1
    changes[split, 1, column] += 1
    changes[NEXT_CENSUS[end], 1, column] -= 1
