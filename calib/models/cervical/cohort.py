"""The cohort solver: expected values, without noise.

It carries the mass of living, cancer-free women by HIV status, and each strain's distribution
given that status. That treats a woman's strains as independent given her status, although they
also share the date of her HIV infection. Prevalences are hardly affected, since the strains
meet only in the rare event of cancer.
"""

import numpy as np

from calib.arrays import Floats
from calib.compiled import kernel
from calib.models.cervical.fours import Four, load, pack, store, unpack
from calib.models.cervical.layout import (
    CANCER,
    CENSUS_MONTH,
    CIN1,
    CIN23,
    COLUMNS,
    DISTANT,
    HPV,
    LIVING,
    LOCAL,
    LOCAL_DETECTED,
    MONTHS,
    NEW_CANCER,
    NORMAL,
    REGIONAL,
    REGIONAL_DETECTED,
    STAGES,
    WITH_CIN23,
    WITH_HPV,
    YEARS,
    Readout,
    Vitals,
    Wiring,
    inlined,
)
from calib.models.cervical.outputs import read_outputs
from calib.models.cervical.transitions import fill_year, scale_factors

_LONGEST_GAP = 13  # months from one census to the next


@kernel
def solve_cohort(sets: Floats, wiring: Wiring, vitals: Vitals, how: Readout, out: Floats) -> None:
    """Fill `out` (set, output) from `sets` (set, parameter)."""
    for row in range(len(sets)):
        census, causes = _follow(sets[row], wiring, vitals)
        read_outputs(census, causes, 1.0, how, out[row])


@kernel
def _follow(values: Floats, wiring: Wiring, vitals: Vitals) -> tuple[Floats, Floats]:
    death, hiv, stages = vitals
    statuses = 2 if hiv.max() > 0 else 1
    standard, curves = scale_factors(values, wiring)
    moves = np.empty((statuses, 2, 4, 5, 4))
    free = np.zeros(2)  # living women without cancer, by HIV status
    free[0] = 1.0
    chains = np.zeros((2, 2, 4, 4))  # (HIV status, immune, state, strain), as shares of `free`
    for status in range(2):
        store(chains, (status, 0, NORMAL), pack(1, 1, 1, 1))
    # Living women with cancer: (group, HIV status, column). The first groups are the stages at the
    # last census, and the others are the women whose cancer began in each month since.
    ill = np.zeros((STAGES + _LONGEST_GAP, 2, COLUMNS))
    outlook = np.empty((len(ill), STAGES + 1))
    census = np.zeros((YEARS, 2, COLUMNS))
    causes = np.zeros((2, 4))

    observed, groups = 0, STAGES
    for month in range(MONTHS):
        year = month // 12
        if month % 12 == 0:
            fill_year(wiring.base, standard, curves, year, moves)
        for status in range(statuses):
            _step_strains(moves, status, free, chains, ill, groups)
            store(
                causes, (status,), load(causes, (status,)) + load(ill, (groups, status, NEW_CANCER))
            )
        groups += 1
        if hiv[year] > 0:
            _infect_with_hiv(hiv[year], free, chains)
        for status in range(statuses):
            free[status] *= 1 - death[status, year]
        if observed < YEARS and month == CENSUS_MONTH[observed]:
            _count_free(free, chains, census, observed)
            _fill_outlook(hiv, stages, month, groups, outlook)
            _count_ill(ill, outlook, groups, census, observed)
            observed, groups = observed + 1, STAGES
    return census, causes


@inlined
def _step_strains(
    moves: Floats, status: int, free: Floats, chains: Floats, ill: Floats, group: int
) -> None:
    hpv_before, cin23_before = _share(chains, status, HPV), _share(chains, status, CIN23)
    risk = _flow(moves, chains, status, 0, CIN23, CANCER) + _flow(
        moves, chains, status, 1, CIN23, CANCER
    )
    scale = 1 / (1 - risk)
    # Whoever clears a strain is immune to it from then on.
    cleared = _arrivals(moves, chains, status, 0, NORMAL) + _arrivals(
        moves, chains, status, 1, NORMAL
    )
    for immune in range(2):
        normal = _flow(moves, chains, status, immune, NORMAL, NORMAL)
        infected = _flow(moves, chains, status, immune, NORMAL, HPV)
        hpv = _arrivals(moves, chains, status, immune, HPV) + infected
        cin1 = _arrivals(moves, chains, status, immune, CIN1)
        cin23 = _arrivals(moves, chains, status, immune, CIN23)
        store(chains, (status, immune, NORMAL), (normal + cleared if immune else normal) * scale)
        store(chains, (status, immune, HPV), hpv * scale)
        store(chains, (status, immune, CIN1), cin1 * scale)
        store(chains, (status, immune, CIN23), cin23 * scale)

    # The strains take turns, and each meets only the women whom the earlier ones spared.
    first, second, third, fourth = unpack(1 - risk)
    start = free[status]
    met = start * pack(1, first, first * second, first * second * third)
    free[status] = end = start * (first * second * third * fourth)
    caused = met * risk
    # Another strain's cancer freezes a chain before its move or after it, as their turns fall.
    earlier, later = start - met, met - caused - end
    hpv_after, cin23_after = _share(chains, status, HPV), _share(chains, status, CIN23)
    store(ill, (group, status, WITH_HPV), earlier * hpv_before + later * hpv_after)
    store(ill, (group, status, WITH_CIN23), earlier * cin23_before + later * cin23_after)
    store(ill, (group, status, NEW_CANCER), caused)
    store(ill, (group, status, LIVING), pack(start - end, 0, 0, 0))


@inlined
def _share(chains: Floats, status: int, state: int) -> Four:
    return load(chains, (status, 0, state)) + load(chains, (status, 1, state))


@inlined
def _flow(moves: Floats, chains: Floats, status: int, immune: int, state: int, to: int) -> Four:
    return load(chains, (status, immune, state)) * load(moves, (status, immune, state, to))


@inlined
def _arrivals(moves: Floats, chains: Floats, status: int, immune: int, to: int) -> Four:
    """The flow into a state from the three infected ones."""
    total = _flow(moves, chains, status, immune, HPV, to)
    for state in range(CIN1, CIN23 + 1):
        total = total + _flow(moves, chains, status, immune, state, to)
    return total


@inlined
def _infect_with_hiv(risk: float, free: Floats, chains: Floats) -> None:
    infected = free[0] * risk
    free[0] -= infected
    free[1] += infected
    newcomers = infected / free[1] if infected > 0 else 0.0
    for immune in range(2):
        for state in range(4):
            negative, positive = load(chains, (0, immune, state)), load(chains, (1, immune, state))
            store(chains, (1, immune, state), positive + newcomers * (negative - positive))


@inlined
def _count_free(free: Floats, chains: Floats, census: Floats, year: int) -> None:
    for status in range(2):
        census[year, status, LIVING] = free[status]
        store(census, (year, status, WITH_HPV), free[status] * _share(chains, status, HPV))
        store(census, (year, status, WITH_CIN23), free[status] * _share(chains, status, CIN23))


@inlined
def _fill_outlook(hiv: Floats, stages: Floats, month: int, groups: int, outlook: Floats) -> None:
    """Each group's chance of being alive in each stage after `month`, then of escaping HIV.

    With cancer, stage and HIV status change independently, so the groups can leap to a census.
    """
    escaping = 1.0
    for months in range(1, groups - STAGES + 1):
        escaping *= 1 - hiv[(month + 1 - months) // 12]
        outlook[groups - months, STAGES] = escaping
        for to in range(STAGES):
            outlook[groups - months, to] = stages[months, LOCAL, to]
    for stage in range(STAGES):
        outlook[stage, STAGES] = escaping
        for to in range(STAGES):
            outlook[stage, to] = stages[groups - STAGES, stage, to]


@inlined
def _count_ill(ill: Floats, outlook: Floats, groups: int, census: Floats, year: int) -> None:
    """Gather the groups into stages, and add them to the census."""
    nobody = pack(0, 0, 0, 0)
    for column in range(0, COLUMNS, 4):
        for group in range(groups):
            negative = load(ill, (group, 0, column))
            infected = negative * (1 - outlook[group, STAGES])
            store(ill, (group, 0, column), negative - infected)
            store(ill, (group, 1, column), load(ill, (group, 1, column)) + infected)
        for status in range(2):
            local = local_detected = regional = regional_detected = distant = nobody
            for group in range(groups):
                women = load(ill, (group, status, column))
                local = local + women * outlook[group, LOCAL]
                local_detected = local_detected + women * outlook[group, LOCAL_DETECTED]
                regional = regional + women * outlook[group, REGIONAL]
                regional_detected = regional_detected + women * outlook[group, REGIONAL_DETECTED]
                distant = distant + women * outlook[group, DISTANT]
            by_stage = (local, local_detected, regional, regional_detected, distant)
            for stage in range(STAGES):
                at = (year, status, column)
                store(census, at, load(census, at) + by_stage[stage])
                store(
                    ill,
                    (stage, status, column),
                    nobody if column == NEW_CANCER else by_stage[stage],
                )
