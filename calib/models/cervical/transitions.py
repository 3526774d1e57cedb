"""The monthly transition probabilities of one parameter set."""

import numpy as np

from calib.arrays import Floats
from calib.compiled import kernel
from calib.models.cervical.fours import Four, load, store
from calib.models.cervical.layout import (
    CANCER,
    CANCER_CURVE,
    CIN1,
    CIN23,
    CIN23_CURVE,
    HPV,
    HPV_CURVE,
    NORMAL,
    YEARS,
    Wiring,
    inlined,
)


@kernel
def scale_factors(values: Floats, wiring: Wiring) -> tuple[Floats, Floats]:
    """The products of the standard multipliers, and of the curve multipliers.

    Their axes are (HIV status, immune, state, next state, strain) and
    (year, HIV status, kind, strain).
    """
    standard = np.ones((2, 2, 4, 5, 4))
    for row in range(len(wiring.standard)):
        column, strain, state, to, hiv_only, immune_only = wiring.standard[row]
        factor = 1 - values[column] if immune_only else values[column]
        for status in range(hiv_only, 2):
            for immune in range(immune_only, 2):
                standard[status, immune, state, to, strain] *= factor
    curves = np.ones((YEARS, 2, 3, 4))
    for row in range(len(wiring.curves)):
        column, kind, strain, status, first, last = wiring.curves[row]
        for year in range(first, last + 1):
            curves[year, status, kind, strain] *= values[column]
    return standard, curves


@inlined
def fill_year(base: Floats, standard: Floats, curves: Floats, year: int, moves: Floats) -> None:
    """Fill `moves` (HIV status, immune, state, next state, strain) for one year of age."""
    for status in range(len(moves)):
        hpv = load(curves, (year, status, HPV_CURVE))
        cin23 = load(curves, (year, status, CIN23_CURVE))
        cancer = load(curves, (year, status, CANCER_CURVE))
        for immune in range(2):
            rows = moves[status, immune]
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
def _scale(rows: Floats, state: int, to: int, factor: Four) -> None:
    store(rows, (state, to), load(rows, (state, to)) * factor)
