"""The cohort solver: expected values, without noise.

It carries the mass of living, cancer-free women by HIV status, and each strain's distribution
given that status. That treats a woman's strains as independent given her status, although they
also share the date of her HIV infection. Prevalences are hardly affected, since the strains
meet only in the rare event of cancer.
"""

import numpy as np

from calib.arrays import Floats
from calib.compiled import kernel, kernel_with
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
    WITH_CIN23,
    WITH_HPV,
    YEARS,
    Readout,
    Vitals,
    Wiring,
)
from calib.models.cervical.outputs import read_outputs
from calib.models.cervical.transitions import fill_year, scale_factors

inlined = kernel_with(_nrt=False, forceinline=True)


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
    onsets = np.zeros((MONTHS, 2, COLUMNS))  # women whose cancer begins in each month
    census = np.zeros((YEARS, 2, COLUMNS))

    observed = 0
    for month in range(MONTHS):
        year = month // 12
        if month % 12 == 0:
            fill_year(wiring.base, standard, curves, year, moves)
        for status in range(statuses):
            _step_strains(moves, status, free, chains, onsets, month)
        if hiv[year] > 0:
            _infect_with_hiv(hiv[year], free, chains)
        for status in range(statuses):
            free[status] *= 1 - death[status, year]
        if observed < YEARS and month == CENSUS_MONTH[observed]:
            _count_free(free, chains, census, observed)
            observed += 1
    _count_ill(onsets, hiv, stages, census)

    causes = np.zeros((2, 4))
    for month in range(MONTHS):
        for status in range(2):
            for strain in range(4):
                causes[status, strain] += onsets[month, status, NEW_CANCER + strain]
    return census, causes


@inlined
def _step_strains(
    moves: Floats, status: int, free: Floats, chains: Floats, onsets: Floats, month: int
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
            normal, hpv = (
                chains[status, strain, immune, NORMAL],
                chains[status, strain, immune, HPV],
            )
            cin1, cin23 = (
                chains[status, strain, immune, CIN1],
                chains[status, strain, immune, CIN23],
            )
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
        onsets[month, status, WITH_HPV + strain] = earlier * hpv_before + later * hpv_after
        onsets[month, status, WITH_CIN23 + strain] = earlier * cin23_before + later * cin23_after
        onsets[month, status, NEW_CANCER + strain] = caused
        left -= caused
    onsets[month, status, LIVING] = start - left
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


@kernel
def _count_ill(onsets: Floats, hiv: Floats, stages: Floats, census: Floats) -> None:
    """Add the living women with cancer to each census.

    Their stage and their HIV status change independently, and no multiplier touches either, so
    they can leap from one census to the next.
    """
    ill = np.zeros((5, 2, COLUMNS))  # by stage, at the last census
    previous = -1
    for year in range(YEARS):
        last = CENSUS_MONTH[year]
        after = np.zeros((5, 2, COLUMNS))
        negative = 1.0  # the chance of escaping HIV from a month until the census
        for month in range(last, previous, -1):
            negative *= 1 - hiv[month // 12]
            _carry(onsets, month, stages, last + 1 - month, LOCAL, negative, after)
        for stage in range(5):
            _carry(ill, stage, stages, last - previous, stage, negative, after)
        for stage in range(5):
            for status in range(2):
                for column in range(COLUMNS):
                    census[year, status, column] += after[stage, status, column]
                for strain in range(4):
                    after[stage, status, NEW_CANCER + strain] = 0.0
        ill, previous = after, last


@inlined
def _carry(
    women: Floats, row: int, stages: Floats, months: int, stage: int, negative: float, after: Floats
) -> None:
    """Add to `after` what is left of `women[row]`, who start in one stage, `months` later."""
    for to in range(stage, 5):
        share = stages[months, stage, to]
        if share > 0:
            for column in range(COLUMNS):
                without, with_hiv = women[row, 0, column], women[row, 1, column]
                after[to, 0, column] += share * (without * negative)
                after[to, 1, column] += share * (with_hiv + without * (1 - negative))
