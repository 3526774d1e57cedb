"""The axes of the cervical model, and the arrays that its kernels read."""

from typing import NamedTuple, cast

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.compiled import kernel, kernel_with
from calib.models.cervical.simd import Float4, load, store

# For helpers in inner loops. They allocate nothing, so numba need not count references to arrays.
inlined = kernel_with(_nrt=False, forceinline=True)

FIRST_AGE, LAST_AGE = 9, 99
YEARS = LAST_AGE - FIRST_AGE + 1
MONTHS = 12 * YEARS
PER_MONTH = 12_000  # a rate per 1,000 woman-years, divided by this, is a monthly probability

STRAINS = ("lr", "hr", "16", "18")
HIV_STATUSES = ("negative", "positive")
STATES = ("normal", "hpv", "cin1", "cin23", "cancer")
# NumPy integers, because numba compiles a helper again for each Python integer passed to it.
NORMAL, HPV, CIN1, CIN23, CANCER = cast(list[int], np.arange(5))
NEXT_STATES = {
    "normal": ("hpv",),
    "hpv": ("normal", "cin1", "cin23"),
    "cin1": ("normal", "hpv", "cin23"),
    "cin23": ("normal", "hpv", "cin1", "cancer"),
}
CURVE_KINDS = ("hpv", "cin23", "cancer")
HPV_CURVE, CIN23_CURVE, CANCER_CURVE = range(3)
MEASURES = ("hpv", "cin23", "incidence", "hiv", "cause")
HPV_PERCENT, CIN23_PERCENT, INCIDENCE, HIV_PERCENT, CAUSE = range(5)
STAGES = 5
LOCAL, LOCAL_DETECTED, REGIONAL, REGIONAL_DETECTED, DISTANT = range(STAGES)

# A census counts living women at one age and HIV status. Its columns: with HPV, with CIN2/3 and
# with a cancer begun since the last census, each by strain; then all of them.
WITH_HPV, WITH_CIN23, NEW_CANCER, LIVING = 0, 4, 8, 12
CENSUS_COLUMNS = 16  # three are spare, so that columns can be handled four at a time

# An age is observed after the last month that rounds to it. Halves round to even, so the gaps
# are 11 and 13 months in turn.
CENSUS_MONTH: Ints = 12 * np.arange(YEARS) + 6 - np.arange(YEARS) % 2


class VitalRates(NamedTuple):
    """Monthly probabilities that no multiplier touches."""

    death: Floats  # (HIV status, year), without cancer
    hiv: Floats  # (year,)
    stages: Floats  # (months, stage, later stage), of being alive there after so many months


class Transitions(NamedTuple):
    """The published transitions, and where each column of a parameter set acts on them."""

    base: Floats  # (year, state, next state, strain), monthly probabilities
    standard: Ints  # rows of: column, strain, state, next state, HIV only, immune only
    curves: Ints  # rows of: column, kind, strain, HIV status, first year, last year


class OutputDefinitions(NamedTuple):
    """How each output is read from the censuses."""

    measure: Ints  # (output,)
    strains: Bools  # (output, strain)
    statuses: Bools  # (output, HIV status)
    years: Ints  # (output, 2), the first and the last


@kernel
def multiplier_products(values: Floats, transitions: Transitions) -> tuple[Floats, Floats]:
    """The products of the standard multipliers, and of the curve multipliers.

    Their axes are (HIV status, immune, state, next state, strain) and
    (year, HIV status, kind, strain).
    """
    standard = np.ones((2, 2, 4, 5, 4))
    for row in range(len(transitions.standard)):
        column, strain, state, to, hiv_only, immune_only = transitions.standard[row]
        factor = 1 - values[column] if immune_only else values[column]
        for status in range(hiv_only, 2):
            for immune in range(immune_only, 2):
                standard[status, immune, state, to, strain] *= factor
    curves = np.ones((YEARS, 2, 3, 4))
    for row in range(len(transitions.curves)):
        column, kind, strain, status, first, last = transitions.curves[row]
        for year in range(first, last + 1):
            curves[year, status, kind, strain] *= values[column]
    return standard, curves


@inlined
def fill_transition_matrices(
    base: Floats, standard: Floats, curves: Floats, year: int, matrices: Floats
) -> None:
    """Fill `matrices` (HIV status, immune, state, next state, strain) for one year of age."""
    for status in range(len(matrices)):
        hpv = load(curves, (year, status, HPV_CURVE))
        cin23 = load(curves, (year, status, CIN23_CURVE))
        cancer = load(curves, (year, status, CANCER_CURVE))
        for immune in range(2):
            rows = matrices[status, immune]
            for state in range(4):
                for to in range(5):
                    factor = load(standard, (status, immune, state, to))
                    store(rows, (state, to), load(base, (year, state, to)) * factor)
            _scale(rows, NORMAL, HPV, hpv)
            _scale(rows, HPV, NORMAL, 1 / hpv)
            _scale(rows, HPV, CIN23, cin23)
            _scale(rows, CIN1, CIN23, cin23)
            _scale(rows, CIN23, CIN1, 1 / cin23)
            _scale(rows, CIN23, NORMAL, 1 / cin23)
            _scale(rows, CIN23, CANCER, cancer)
            for state in range(4):
                total = load(rows, (state, 0))
                for to in range(1, 5):
                    total = total + load(rows, (state, to))
                for to in range(5):
                    _scale(rows, state, to, 1 / total)


@inlined
def _scale(rows: Floats, state: int, to: int, factor: Float4) -> None:
    store(rows, (state, to), load(rows, (state, to)) * factor)


@kernel
def read_outputs(
    census: Floats, causes: Floats, women: float, definitions: OutputDefinitions, out: Floats
) -> None:
    """Fill `out` from `census` (year, HIV status, column) and `causes` (HIV status, strain).

    A small microsimulation may have nobody to count in some years. Those are left out of the
    mean, and an output with no year left is NaN.
    """
    for output in range(len(out)):
        if definitions.measure[output] == CAUSE:
            out[output] = _cause_share(causes, definitions, output)
            continue
        total, years = 0.0, 0
        for year in range(definitions.years[output, 0], definitions.years[output, 1] + 1):
            cases, at_risk = _cases_and_population(census, women, definitions, output, year)
            if at_risk > 0:
                total += cases / at_risk
                years += 1
        out[output] = (1e5 if definitions.measure[output] == INCIDENCE else 100.0) * total / years


@inlined
def _cause_share(causes: Floats, definitions: OutputDefinitions, output: int) -> float:
    caused = every = 0.0
    for status in range(2):
        if definitions.statuses[output, status]:
            for strain in range(4):
                every += causes[status, strain]
                caused += causes[status, strain] * definitions.strains[output, strain]
    return caused / every


@inlined
def _cases_and_population(
    census: Floats, women: float, definitions: OutputDefinitions, output: int, year: int
) -> tuple[float, float]:
    measure = definitions.measure[output]
    if measure == HIV_PERCENT:
        return census[year, 1, LIVING], census[year, 0, LIVING] + census[year, 1, LIVING]
    first = WITH_HPV if measure == HPV_PERCENT else WITH_CIN23
    if measure == INCIDENCE:
        first = NEW_CANCER
    cases = living = before = 0.0
    for status in range(2):
        if definitions.statuses[output, status]:
            living += census[year, status, LIVING]
            before += census[year - 1, status, LIVING] if year else women * (status == 0)
            for strain in range(4):
                cases += census[year, status, first + strain] * definitions.strains[output, strain]
    return cases, (living + before) / 2 if measure == INCIDENCE else living
