"""Calibration constants for rates that risks multiply: rate × (1 − c) × relative risks.

An observed rate already averages over the exposed and the unexposed, so relative risks alone would
shift its mean. The constant c cancels the shift.

>>> smoking, diet = dichotomous_constant(0.2, 3), dichotomous_constant(0.5, 2)
>>> round(union(smoking, diet), 6)
0.52381
>>> round(adjusted_rate(0.01, constants=[smoking, diet], relative_risks=[3, 1]), 6)
0.014286
"""

from calib.models.risk.constants import (
    LogLinear,
    Tabulated,
    adjusted_rate,
    categorical_constant,
    continuous_constant,
    dichotomous_constant,
    exact_constant,
    to_probability,
    union,
)
from calib.models.risk.settings import constants_by_stratum

__all__ = [
    "LogLinear",
    "Tabulated",
    "adjusted_rate",
    "categorical_constant",
    "constants_by_stratum",
    "continuous_constant",
    "dichotomous_constant",
    "exact_constant",
    "to_probability",
    "union",
]
