"""A country's tables, turned into the arrays that the kernels read."""

from itertools import accumulate

import numpy as np

from calib.arrays import Floats
from calib.errors import InputError
from calib.models.cervical.country import AGES, SURVIVALS, Country
from calib.models.cervical.layout import (
    CANCER,
    CIN1,
    CIN23,
    DISTANT,
    FIRST_AGE,
    HPV,
    KINDS,
    LOCAL,
    LOCAL_DETECTED,
    MEASURES,
    MONTHS,
    NORMAL,
    PER_MONTH,
    REGIONAL,
    REGIONAL_DETECTED,
    STATES,
    STATUSES,
    STRAINS,
    YEARS,
    Readout,
    Vitals,
    Wiring,
)

# Rates per 1,000 woman-years that hold at every age (Goldhaber-Fiebert et al. 2007).
CLEARANCE = 371.7
LOCAL_TO_REGIONAL = 242.3
REGIONAL_TO_DISTANT = 303.8
REGIONAL_DETECTION = 916.1


def wiring_of(country: Country) -> Wiring:
    """A parameter set's columns are the curves, then the standard multipliers, in table order."""
    curves = [
        (
            column,
            KINDS.index(row.kind),
            strain,
            status,
            row.age_from - FIRST_AGE,
            row.age_to - FIRST_AGE,
        )
        for column, row in enumerate(country.curves.itertuples())
        for strain in chosen(row.strain, STRAINS)
        for status in chosen(row.hiv, STATUSES)
    ]
    standard = [
        (
            column,
            strain,
            STATES.index(row["from"]),
            STATES.index(row["to"]),
            row["applies"] == "hiv",
            row["applies"] == "immune",
        )
        for column, row in enumerate(country.multipliers.to_dict("records"), len(country.curves))
        for strain in chosen(row["strain"], STRAINS)
    ]
    return Wiring(
        _base(country),
        np.array(standard, np.int64).reshape(-1, 6),
        np.array(curves, np.int64).reshape(-1, 6),
    )


def chosen(label: str, labels: tuple[str, ...]) -> list[int]:
    """The positions among `labels` that a table's label stands for."""
    return [index for index, each in enumerate(labels) if label in (each, "all")]


def _base(country: Country) -> Floats:
    rates = country.rates
    ratios = (0.0, 1.0, country.constants["cancer_ratio_16"], country.constants["cancer_ratio_18"])
    base = np.zeros((YEARS, 4, 4, 5))
    for index, strain in enumerate(STRAINS):
        risk = "lr" if strain == "lr" else "hr"
        rows = base[:, index]
        rows[:, NORMAL, HPV] = rates[f"infection_{strain}"]
        rows[:, HPV, NORMAL] = CLEARANCE
        rows[:, HPV, CIN1] = rates[f"cin1_{risk}"]
        rows[:, HPV, CIN23] = rows[:, CIN1, CIN23] = rates[f"cin23_{risk}"]
        rows[:, CIN1, [NORMAL, HPV]] = 0.7 * CLEARANCE, 0.3 * CLEARANCE
        rows[:, CIN23, [NORMAL, HPV, CIN1]] = np.outer(rates["regression"], (0.7, 0.15, 0.15))
        rows[:, CIN23, CANCER] = rates["cancer"] * ratios[index]
    base /= PER_MONTH
    staying = 1 - base.sum(axis=3)
    if (staying <= 0).any():
        year, strain_index, state = np.argwhere(staying <= 0)[0]
        raise InputError(
            f"{country.files['rates']}: at age {AGES[year]}, strain {STRAINS[strain_index]} leaves "
            f"{STATES[state]} at {PER_MONTH:,} or more per 1,000 woman-years, which is every "
            f"month. Check these rates and the ratios in {country.files['constants']}."
        )
    base[:, :, range(4), range(4)] = staying
    return np.ascontiguousarray(np.moveaxis(base, 1, -1))


def vitals_of(country: Country, local_detection: float) -> Vitals:
    """`local_detection` is a rate per 1,000 woman-years."""
    advance = _moves(
        {(LOCAL, REGIONAL): LOCAL_TO_REGIONAL, (REGIONAL, DISTANT): REGIONAL_TO_DISTANT}
    )
    detect = _moves(
        {
            (LOCAL, LOCAL_DETECTED): local_detection,
            (REGIONAL, REGIONAL_DETECTED): REGIONAL_DETECTION,
        }
    )
    local, regional, distant = (country.constants[name] ** (1 / 60) for name in SURVIVALS)
    survive = np.diag([local, local, regional, regional, distant])
    monthly = country.population / PER_MONTH
    return Vitals(
        np.array([monthly["death"], monthly["death_hiv"]], np.float64),
        np.array(monthly["hiv_incidence"], np.float64),
        np.array(
            list(accumulate([advance @ detect @ survive] * MONTHS, np.dot, initial=np.eye(5)))
        ),
    )


def _moves(rates: dict[tuple[int, int], float]) -> Floats:
    moves = np.eye(5)
    for (stage, to), rate in rates.items():
        moves[stage, to] = rate / PER_MONTH
        moves[stage, stage] -= rate / PER_MONTH
    return moves


def readout_of(country: Country) -> Readout:
    """The outputs are the targets, in table order."""
    targets = country.targets
    return Readout(
        np.array([MEASURES.index(measure) for measure in targets["measure"]], np.int64),
        np.array([[label in (each, "all") for each in STRAINS] for label in targets["strain"]]),
        np.array([[label in (each, "all") for each in STATUSES] for label in targets["hiv"]]),
        np.array(targets[["age_from", "age_to"]] - FIRST_AGE, np.int64, order="C"),
    )
