"""The cohort solver: expected values, without noise.

It carries the mass of living, cancer-free women by HIV status, and each strain's distribution
given that status. That treats a woman's strains as independent given her status, although they
also share the date of her HIV infection. Prevalences are hardly affected, since the strains
meet only in the rare event of cancer.
"""

import numpy as np

from calib.arrays import Floats
from calib.compiled import kernel
from calib.models.cervical.layout import (
    CANCER,
    CENSUS_MONTH,
    CIN1,
    CIN23,
    COLUMNS,
    HPV,
    LIVING,
    LOCAL,
    MONTHS,
    NEW_CANCER,
    NORMAL,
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
    moves = np.empty((statuses, 4, 2, 4, 5))
    free = np.zeros(2)  # living women without cancer, by HIV status
    free[0] = 1.0
    chains = np.zeros((2, 4, 2, 4))  # (HIV status, strain, immune, state), as shares of `free`
    chains[:, :, 0, NORMAL] = 1.0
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
            for strain in range(4):
                causes[status, strain] += ill[groups, status, NEW_CANCER + strain]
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
    start = left = free[status]
    end = start
    for strain in range(4):
        end *= 1 - _onset(moves, chains, status, strain)
    for strain in range(4):
        risk = _onset(moves, chains, status, strain)
        scale = 1 / (1 - risk)
        hpv_before = cin23_before = hpv_after = cin23_after = cleared = 0.0
        for immune in range(2):
            normal = chains[status, strain, immune, NORMAL]
            hpv = chains[status, strain, immune, HPV]
            cin1 = chains[status, strain, immune, CIN1]
            cin23 = chains[status, strain, immune, CIN23]
            for to in range(4):
                arriving = (
                    hpv * moves[status, strain, immune, HPV, to]
                    + cin1 * moves[status, strain, immune, CIN1, to]
                    + cin23 * moves[status, strain, immune, CIN23, to]
                )
                if to == NORMAL:
                    # Whoever clears the strain joins the immune women, who come second.
                    cleared += arriving
                    arriving = cleared * immune
                if to <= HPV:
                    arriving += normal * moves[status, strain, immune, NORMAL, to]
                chains[status, strain, immune, to] = arriving * scale
            hpv_before += hpv
            cin23_before += cin23
            hpv_after += chains[status, strain, immune, HPV]
            cin23_after += chains[status, strain, immune, CIN23]

        # Another strain's cancer freezes this chain: before its move if that strain comes
        # earlier in the month, and after it otherwise.
        caused = left * risk
        earlier, later = start - left, left - caused - end
        ill[group, status, WITH_HPV + strain] = earlier * hpv_before + later * hpv_after
        ill[group, status, WITH_CIN23 + strain] = earlier * cin23_before + later * cin23_after
        ill[group, status, NEW_CANCER + strain] = caused
        left -= caused
    ill[group, status, LIVING] = start - left
    free[status] = left


@inlined
def _onset(moves: Floats, chains: Floats, status: int, strain: int) -> float:
    risk: float = (
        chains[status, strain, 0, CIN23] * moves[status, strain, 0, CIN23, CANCER]
        + chains[status, strain, 1, CIN23] * moves[status, strain, 1, CIN23, CANCER]
    )
    return risk


@inlined
def _infect_with_hiv(risk: float, free: Floats, chains: Floats) -> None:
    infected = free[0] * risk
    free[0] -= infected
    free[1] += infected
    newcomers = infected / free[1] if infected > 0 else 0.0
    for strain in range(4):
        for immune in range(2):
            for state in range(4):
                gap = chains[0, strain, immune, state] - chains[1, strain, immune, state]
                chains[1, strain, immune, state] += newcomers * gap


@inlined
def _count_free(free: Floats, chains: Floats, census: Floats, year: int) -> None:
    for status in range(2):
        census[year, status, LIVING] = free[status]
        for strain in range(4):
            hpv = chains[status, strain, 0, HPV] + chains[status, strain, 1, HPV]
            cin23 = chains[status, strain, 0, CIN23] + chains[status, strain, 1, CIN23]
            census[year, status, WITH_HPV + strain] = free[status] * hpv
            census[year, status, WITH_CIN23 + strain] = free[status] * cin23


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
    for column in range(COLUMNS):
        for group in range(groups):
            infected = ill[group, 0, column] * (1 - outlook[group, STAGES])
            ill[group, 0, column] -= infected
            ill[group, 1, column] += infected
        for status in range(2):
            # A sum for each stage, so that the five can stay in registers.
            sums = (0.0, 0.0, 0.0, 0.0, 0.0)
            for group in range(groups):
                women = ill[group, status, column]
                sums = (
                    sums[0] + women * outlook[group, 0],
                    sums[1] + women * outlook[group, 1],
                    sums[2] + women * outlook[group, 2],
                    sums[3] + women * outlook[group, 3],
                    sums[4] + women * outlook[group, 4],
                )
            for stage in range(STAGES):
                census[year, status, column] += sums[stage]
                ill[stage, status, column] = 0.0 if NEW_CANCER <= column < LIVING else sums[stage]
