"""The cohort solver, a Markov cohort model that gives expected values without noise.

The original model is a microsimulation. calib adds this solver, since a deterministic model is far
easier to calibrate.

It carries the share of women who are alive and free of cancer, by HIV status, and each strain's
distribution over states given that status. That treats a woman's strains as independent given her
status, although they also share the date of her HIV infection. Prevalences are hardly affected,
since the strains meet only in the rare event of cancer.
"""

import numpy as np

from calib.arrays import Floats
from calib.compiled import kernel
from calib.models.cervical.natural_history import (
    CANCER,
    CENSUS_COLUMNS,
    CENSUS_MONTH,
    CIN1,
    CIN23,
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
    OutputDefinitions,
    Transitions,
    VitalRates,
    fill_transition_matrices,
    inlined,
    multiplier_products,
    read_outputs,
)
from calib.models.cervical.simd import Float4, load, pack, store, unpack

_LONGEST_GAP = 13  # months from one census to the next


@kernel
def solve_cohort(
    sets: Floats,
    transitions: Transitions,
    vital_rates: VitalRates,
    definitions: OutputDefinitions,
    out: Floats,
) -> None:
    """Fill `out` (set, output) from `sets` (set, parameter)."""
    for row in range(len(sets)):
        census, causes = _follow_cohort(sets[row], transitions, vital_rates)
        read_outputs(census, causes, 1.0, definitions, out[row])


@kernel
def _follow_cohort(
    values: Floats, transitions: Transitions, vital_rates: VitalRates
) -> tuple[Floats, Floats]:
    """Return the censuses and the cancers by cause, as shares of the starting cohort."""
    death, hiv, stages = vital_rates
    statuses = 2 if hiv.max() > 0 else 1
    standard, curves = multiplier_products(values, transitions)
    matrices = np.empty((statuses, 2, 4, 5, 4))
    cancer_free = np.zeros(2)  # living women without cancer, by HIV status
    cancer_free[0] = 1.0
    chains = np.zeros(
        (2, 2, 4, 4)
    )  # (HIV status, immune, state, strain), as shares of `cancer_free`
    for status in range(2):
        store(chains, (status, 0, NORMAL), pack(1, 1, 1, 1))
    # This holds the living women with cancer. Axes: group, HIV status, census column. The first
    # groups are the stages at the last census, and the others are the women whose cancer began in
    # each month since.
    with_cancer = np.zeros((STAGES + _LONGEST_GAP, 2, CENSUS_COLUMNS))
    survival = np.empty((len(with_cancer), STAGES + 1))
    census = np.zeros((YEARS, 2, CENSUS_COLUMNS))
    causes = np.zeros((2, 4))

    censuses_taken, groups = 0, STAGES
    for month in range(MONTHS):
        year = month // 12
        if month % 12 == 0:
            fill_transition_matrices(transitions.base, standard, curves, year, matrices)
        for status in range(statuses):
            _step_strains(matrices, status, cancer_free, chains, with_cancer, groups)
            store(
                causes,
                (status,),
                load(causes, (status,)) + load(with_cancer, (groups, status, NEW_CANCER)),
            )
        groups += 1
        if hiv[year] > 0:
            _infect_with_hiv(hiv[year], cancer_free, chains)
        for status in range(statuses):
            cancer_free[status] *= 1 - death[status, year]
        if censuses_taken < YEARS and month == CENSUS_MONTH[censuses_taken]:
            _count_cancer_free(cancer_free, chains, census, censuses_taken)
            _fill_survival(hiv, stages, month, groups, survival)
            _count_with_cancer(with_cancer, survival, groups, census, censuses_taken)
            censuses_taken, groups = censuses_taken + 1, STAGES
    return census, causes


@inlined
def _step_strains(
    matrices: Floats,
    status: int,
    cancer_free: Floats,
    chains: Floats,
    with_cancer: Floats,
    group: int,
) -> None:
    """Move the four chains of one HIV status on by a month, and put new cancers in `group`.

    The chains are left conditional on the woman's being still free of cancer.
    """
    hpv_before, cin23_before = _prevalence(chains, status, HPV), _prevalence(chains, status, CIN23)
    risk = _flow(matrices, chains, status, 0, CIN23, CANCER) + _flow(
        matrices, chains, status, 1, CIN23, CANCER
    )
    scale = 1 / (1 - risk)
    # Whoever clears a strain is immune to it from then on.
    cleared = _arrivals(matrices, chains, status, 0, NORMAL) + _arrivals(
        matrices, chains, status, 1, NORMAL
    )
    for immune in range(2):
        normal = _flow(matrices, chains, status, immune, NORMAL, NORMAL)
        infected = _flow(matrices, chains, status, immune, NORMAL, HPV)
        hpv = _arrivals(matrices, chains, status, immune, HPV) + infected
        cin1 = _arrivals(matrices, chains, status, immune, CIN1)
        cin23 = _arrivals(matrices, chains, status, immune, CIN23)
        store(chains, (status, immune, NORMAL), (normal + cleared if immune else normal) * scale)
        store(chains, (status, immune, HPV), hpv * scale)
        store(chains, (status, immune, CIN1), cin1 * scale)
        store(chains, (status, immune, CIN23), cin23 * scale)

    # The strains move in turn, so each acts only on the women to whom no earlier one gave cancer.
    first, second, third, fourth = unpack(1 - risk)
    start = cancer_free[status]
    at_risk = start * pack(1, first, first * second, first * second * third)
    cancer_free[status] = end = start * (first * second * third * fourth)
    caused = at_risk * risk
    # A cancer stops the other chains: before their move if its strain came earlier, else after it.
    earlier, later = start - at_risk, at_risk - caused - end
    hpv_after, cin23_after = _prevalence(chains, status, HPV), _prevalence(chains, status, CIN23)
    store(with_cancer, (group, status, WITH_HPV), earlier * hpv_before + later * hpv_after)
    store(with_cancer, (group, status, WITH_CIN23), earlier * cin23_before + later * cin23_after)
    store(with_cancer, (group, status, NEW_CANCER), caused)
    store(with_cancer, (group, status, LIVING), pack(start - end, 0, 0, 0))


@inlined
def _prevalence(chains: Floats, status: int, state: int) -> Float4:
    """Return each strain's share in a state, whether immune or not."""
    return load(chains, (status, 0, state)) + load(chains, (status, 1, state))


@inlined
def _flow(
    matrices: Floats, chains: Floats, status: int, immune: int, state: int, to: int
) -> Float4:
    """Return each strain's share that moves from one state to another in a month."""
    return load(chains, (status, immune, state)) * load(matrices, (status, immune, state, to))


@inlined
def _arrivals(matrices: Floats, chains: Floats, status: int, immune: int, to: int) -> Float4:
    """Return the flow into a state from the three infected states."""
    total = _flow(matrices, chains, status, immune, HPV, to)
    for state in range(CIN1, CIN23 + 1):
        total = total + _flow(matrices, chains, status, immune, state, to)
    return total


@inlined
def _infect_with_hiv(risk: float, cancer_free: Floats, chains: Floats) -> None:
    """Move a month's new HIV infections to the positive group, whose chains become a mixture."""
    infected = cancer_free[0] * risk
    cancer_free[0] -= infected
    cancer_free[1] += infected
    newcomers = infected / cancer_free[1] if infected > 0 else 0.0
    for immune in range(2):
        for state in range(4):
            negative, positive = load(chains, (0, immune, state)), load(chains, (1, immune, state))
            store(chains, (1, immune, state), positive + newcomers * (negative - positive))


@inlined
def _count_cancer_free(cancer_free: Floats, chains: Floats, census: Floats, year: int) -> None:
    """Enter the women without cancer in a year's census."""
    for status in range(2):
        census[year, status, LIVING] = cancer_free[status]
        store(
            census, (year, status, WITH_HPV), cancer_free[status] * _prevalence(chains, status, HPV)
        )
        store(
            census,
            (year, status, WITH_CIN23),
            cancer_free[status] * _prevalence(chains, status, CIN23),
        )


@inlined
def _fill_survival(hiv: Floats, stages: Floats, month: int, groups: int, survival: Floats) -> None:
    """Fill in each group's probability of being alive in each stage after `month`.

    The last column is its probability of escaping HIV. With cancer, stage and HIV status change
    independently, so the groups can jump straight to a census.
    """
    escaping = 1.0
    for months in range(1, groups - STAGES + 1):
        escaping *= 1 - hiv[(month + 1 - months) // 12]
        survival[groups - months, STAGES] = escaping
        for to in range(STAGES):
            survival[groups - months, to] = stages[months, LOCAL, to]
    for stage in range(STAGES):
        survival[stage, STAGES] = escaping
        for to in range(STAGES):
            survival[stage, to] = stages[groups - STAGES, stage, to]


@inlined
def _count_with_cancer(
    with_cancer: Floats, survival: Floats, groups: int, census: Floats, year: int
) -> None:
    """Merge the groups of women with cancer into their present stages, in the census."""
    nobody = pack(0, 0, 0, 0)
    for column in range(0, CENSUS_COLUMNS, 4):
        for group in range(groups):
            negative = load(with_cancer, (group, 0, column))
            infected = negative * (1 - survival[group, STAGES])
            store(with_cancer, (group, 0, column), negative - infected)
            store(with_cancer, (group, 1, column), load(with_cancer, (group, 1, column)) + infected)
        for status in range(2):
            local = local_detected = regional = regional_detected = distant = nobody
            for group in range(groups):
                women = load(with_cancer, (group, status, column))
                local = local + women * survival[group, LOCAL]
                local_detected = local_detected + women * survival[group, LOCAL_DETECTED]
                regional = regional + women * survival[group, REGIONAL]
                regional_detected = regional_detected + women * survival[group, REGIONAL_DETECTED]
                distant = distant + women * survival[group, DISTANT]
            by_stage = (local, local_detected, regional, regional_detected, distant)
            for stage in range(STAGES):
                at = (year, status, column)
                store(census, at, load(census, at) + by_stage[stage])
                store(
                    with_cancer,
                    (stage, status, column),
                    nobody if column == NEW_CANCER else by_stage[stage],
                )
