"""The axes of the cervical model, and the arrays that its kernels read."""

from typing import NamedTuple, cast

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.compiled import kernel_with

# For helpers in inner loops. They allocate nothing, so numba need not count references to arrays.
inlined = kernel_with(_nrt=False, forceinline=True)

FIRST_AGE, LAST_AGE = 9, 99
YEARS = LAST_AGE - FIRST_AGE + 1
MONTHS = 12 * YEARS
PER_MONTH = 12_000  # a rate per 1,000 woman-years, divided by this, is a monthly probability

STRAINS = ("lr", "hr", "16", "18")
STATUSES = ("negative", "positive")
STATES = ("normal", "hpv", "cin1", "cin23", "cancer")
# NumPy integers, because numba compiles a helper again for each Python integer passed to it.
NORMAL, HPV, CIN1, CIN23, CANCER = cast(list[int], np.arange(5))
TRANSITIONS = {
    "normal": ("hpv",),
    "hpv": ("normal", "cin1", "cin23"),
    "cin1": ("normal", "hpv", "cin23"),
    "cin23": ("normal", "hpv", "cin1", "cancer"),
}
KINDS = ("hpv", "cin23", "cancer")
HPV_CURVE, CIN23_CURVE, CANCER_CURVE = range(3)
MEASURES = ("hpv", "cin23", "incidence", "hiv", "cause")
HPV_PERCENT, CIN23_PERCENT, INCIDENCE, HIV_PERCENT, CAUSE = range(5)
STAGES = 5
LOCAL, LOCAL_DETECTED, REGIONAL, REGIONAL_DETECTED, DISTANT = range(STAGES)

# A census counts living women at one age and HIV status. Its columns: with HPV, with CIN2/3 and
# with a cancer begun since the last census, each by strain; then all of them.
WITH_HPV, WITH_CIN23, NEW_CANCER, LIVING = 0, 4, 8, 12
COLUMNS = 16  # three are spare, so that columns can be handled four at a time

# An age is observed after the last month that rounds to it. Halves round to even, so the gaps
# are 11 and 13 months in turn.
CENSUS_MONTH: Ints = 12 * np.arange(YEARS) + 6 - np.arange(YEARS) % 2


class Vitals(NamedTuple):
    """Monthly probabilities that no multiplier touches."""

    death: Floats  # (HIV status, year), without cancer
    hiv: Floats  # (year,)
    stages: Floats  # (months, stage, later stage), of being alive there after so many months


class Wiring(NamedTuple):
    """The published transitions, and where each column of a parameter set acts on them."""

    base: Floats  # (year, state, next state, strain), monthly probabilities
    standard: Ints  # rows of: column, strain, state, next state, HIV only, immune only
    curves: Ints  # rows of: column, kind, strain, HIV status, first year, last year


class Readout(NamedTuple):
    """How each output is read from the censuses."""

    measure: Ints  # (output,)
    strains: Bools  # (output, strain)
    statuses: Bools  # (output, HIV status)
    years: Ints  # (output, 2), the first and the last
