"""The monthly transition probabilities of one parameter set."""

import numpy as np

from calib.arrays import Floats
from calib.compiled import kernel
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

    Their axes are (HIV status, strain, immune, state, next state) and
    (year, HIV status, strain, kind).
    """
    standard = np.ones((2, 4, 2, 4, 5))
    for row in range(len(wiring.standard)):
        column, strain, state, to, hiv_only, immune_only = wiring.standard[row]
        factor = 1 - values[column] if immune_only else values[column]
        for status in range(hiv_only, 2):
            for immune in range(immune_only, 2):
                standard[status, strain, immune, state, to] *= factor
    curves = np.ones((YEARS, 2, 4, 3))
    for row in range(len(wiring.curves)):
        column, kind, strain, status, first, last = wiring.curves[row]
        for year in range(first, last + 1):
            curves[year, status, strain, kind] *= values[column]
    return standard, curves


@inlined
def fill_year(base: Floats, standard: Floats, curves: Floats, year: int, moves: Floats) -> None:
    """Fill `moves` (HIV status, strain, immune, state, next state) for one year of age."""
    for status in range(len(moves)):
        for strain in range(4):
            hpv = curves[year, status, strain, HPV_CURVE]
            cin23 = curves[year, status, strain, CIN23_CURVE]
            cancer = curves[year, status, strain, CANCER_CURVE]
            for immune in range(2):
                rows = moves[status, strain, immune]
                for state in range(4):
                    for to in range(5):
                        factor = standard[status, strain, immune, state, to]
                        rows[state, to] = base[year, strain, state, to] * factor
                rows[NORMAL, HPV] *= hpv
                rows[HPV, NORMAL] /= hpv
                rows[HPV, CIN23] *= cin23
                rows[CIN1, CIN23] *= cin23
                rows[CIN23, CIN1] /= cin23
                rows[CIN23, NORMAL] /= cin23
                rows[CIN23, CANCER] *= cancer
                for state in range(4):
                    total = 0.0
                    for to in range(5):
                        total += rows[state, to]
                    scale = 1 / total
                    for to in range(5):
                        rows[state, to] *= scale
