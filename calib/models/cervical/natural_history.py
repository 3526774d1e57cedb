"""What the two solvers share: the states, the monthly transitions and the outputs.

A woman has one Markov chain for each of four groups of HPV strains: low risk, other high risk, 16
and 18. Each moves monthly between normal, infected, the lesions CIN1 and CIN2/3, and cancer. Its
probabilities depend on her age, on her HIV status, and on whether she is immune from having cleared
the strain. The first cancer stops all four chains, and then advances through its own stages.

A solver counts the living women once for each year of age, in a *census*. `read_outputs` turns the
censuses into the measures that the targets use.
"""

from typing import NamedTuple, cast

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.compiled import kernel, kernel_with
from calib.models.cervical.simd import Float4, load, store

# This decorates helpers of inner loops. They allocate nothing, so numba need not count references.
inlined = kernel_with(_nrt=False, forceinline=True)

FIRST_AGE, LAST_AGE = 9, 99
YEARS = LAST_AGE - FIRST_AGE + 1
MONTHS = 12 * YEARS
PER_MONTH = 12_000  # a rate per 1,000 woman-years, divided by this, is a monthly probability

STRAINS = ("lr", "hr", "16", "18")
HIV_STATUSES = ("negative", "positive")
STATES = ("normal", "hpv", "cin1", "cin23", "cancer")
# These are NumPy integers, because numba compiles a helper again for each Python integer constant.
NORMAL, HPV, CIN1, CIN23, CANCER = cast(list[int], np.arange(5))
NEXT_STATES = {
    "normal": ("hpv",),
    "hpv": ("normal", "cin1", "cin23"),
    "cin1": ("normal", "hpv", "cin23"),
    "cin23": ("normal", "hpv", "cin1", "cancer"),
}
"""The states to which a chain can move from each state."""
# A curve multiplier raises infection, progression to CIN2/3, or progression to cancer.
CURVE_KINDS = ("hpv", "cin23", "cancer")
HPV_CURVE, CIN23_CURVE, CANCER_CURVE = range(3)
MEASURES = ("hpv", "cin23", "incidence", "hiv", "cause")
HPV_PERCENT, CIN23_PERCENT, INCIDENCE, HIV_PERCENT, CAUSE = range(5)
# The stages of a cancer.
STAGES = 5
LOCAL, LOCAL_DETECTED, REGIONAL, REGIONAL_DETECTED, DISTANT = range(STAGES)

# A census counts the living women of one age and HIV status. It has four columns, one for each
# strain, for those with HPV, four for those with CIN2/3, and four for those whose cancer began
# since the last census. The next column counts all living women.
WITH_HPV, WITH_CIN23, NEW_CANCER, LIVING = 0, 4, 8, 12
CENSUS_COLUMNS = 16  # three are spare, so that columns can be handled four at a time

# An age is observed after the last month that rounds to it. Halves round to even, so the gaps
# are 11 and 13 months in turn.
CENSUS_MONTH: Ints = 12 * np.arange(YEARS) + 6 - np.arange(YEARS) % 2


class VitalRates(NamedTuple):
    """The monthly probabilities that no multiplier changes."""

    death: Floats
    """The probability of death without cancer. Axes: HIV status, year."""
    hiv: Floats
    """The probability of HIV infection, by year."""
    stages: Floats
    """The probability of being alive in a later cancer stage. Axes: month, stage, later stage."""


class Transitions(NamedTuple):
    """The published transition probabilities, and where each multiplier acts on them."""

    base: Floats
    """The monthly probabilities. Axes: year, state, next state, strain."""
    standard: Ints
    """Rows of: the parameter's column, strain, state, next state, HIV only, immune only."""
    curves: Ints
    """Rows of: the parameter's column, kind, strain, HIV status, first year, last year."""


class OutputDefinitions(NamedTuple):
    """What each output counts in the censuses."""

    measure: Ints
    """Each output's position in `MEASURES`."""
    strains: Bools
    """Whether a strain counts. Axes: output, strain."""
    statuses: Bools
    """Whether women of an HIV status count. Axes: output, HIV status."""
    years: Ints
    """Each output's first and last year, counted from `FIRST_AGE`."""


@kernel
def multiplier_products(values: Floats, transitions: Transitions) -> tuple[Floats, Floats]:
    """Return the product of the standard multipliers, and that of the curve multipliers.

    The first has the axes HIV status, immune, state, next state and strain. The second has year,
    HIV status, kind of curve and strain.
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
    """Fill `matrices` with the monthly transition probabilities of one year of age.

    A curve multiplies the moves into its state, and divides the main moves back out of it. Each row
    is then scaled to sum to 1. Axes: HIV status, immune, state, next state, strain.
    """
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

    Each output is the mean over its years of age: a percentage, or for incidence a rate per
    100,000. A small microsimulation may have nobody to count in some years. Those are left out of
    the mean, and an output with no year left is NaN.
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
    """Return the share of all cancers that an output's strains caused."""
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
    """Return an output's numerator and denominator in one year.

    Incidence is divided by the mean of the women alive at this census and at the one before.
    """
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
