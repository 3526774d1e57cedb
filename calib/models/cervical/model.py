"""The cervical model's kernel, and the arrays that it makes of a country's tables."""

from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from calib.arrays import Bools, Floats
from calib.errors import InputError
from calib.models.cervical.cohort import solve_cohort
from calib.models.cervical.country import AGES, SURVIVALS, Country
from calib.models.cervical.microsim import solve_microsim
from calib.models.cervical.natural_history import (
    CANCER,
    CIN1,
    CIN23,
    CURVE_KINDS,
    DISTANT,
    FIRST_AGE,
    HIV_STATUSES,
    HPV,
    LOCAL,
    LOCAL_DETECTED,
    MEASURES,
    MONTHS,
    NORMAL,
    PER_MONTH,
    REGIONAL,
    REGIONAL_DETECTED,
    STATES,
    STRAINS,
    YEARS,
    OutputDefinitions,
    Transitions,
    VitalRates,
)
from calib.problem.model import Batch

# These rates, per 1,000 woman-years, hold at every age (Goldhaber-Fiebert et al. 2007).
CLEARANCE = 371.7
LOCAL_TO_REGIONAL = 242.3
REGIONAL_TO_DISTANT = 303.8
REGIONAL_DETECTION = 916.1


@dataclass(frozen=True, eq=False)
class CervicalModel:
    """The kernel: a microsimulation of `size` women, or the cohort solver when `size` is None."""

    parameters: tuple[str, ...]
    outputs: tuple[str, ...]
    transitions: Transitions
    vital_rates: VitalRates
    definitions: OutputDefinitions
    size: int | None = None

    @classmethod
    def of(
        cls, country: Country, women: int | None = None, local_detection: float = 0.0
    ) -> "CervicalModel":
        """Build a country's model. Without a number of `women`, it uses the cohort solver."""
        return cls(
            parameters=(*country.curves["name"], *country.multipliers["name"]),
            outputs=tuple(country.targets["name"]),
            transitions=_transitions(country),
            vital_rates=_vital_rates(country, local_detection),
            definitions=_output_definitions(country),
            size=women,
        )

    @property
    def noisy(self) -> bool:
        """Whether the outputs depend on the seed, as only the microsimulation's do."""
        return self.size is not None

    def simulate(self, batch: Batch) -> Floats:
        """Run every parameter set of a batch. Axes: simulation, output."""
        sets = np.array(batch.columns(self.parameters), np.float64)
        out = np.empty((len(batch), len(self.outputs)))
        if self.size is None:
            solve_cohort(sets, self.transitions, self.vital_rates, self.definitions, out)
        else:
            seeds, women = np.array(batch.seeds, np.int64), int(batch.size or self.size)
            solve_microsim(
                sets, seeds, women, self.transitions, self.vital_rates, self.definitions, out
            )
        out[~self._meaningful(sets)] = np.nan
        return out

    def _meaningful(self, sets: Floats) -> Bools:
        """Which sets keep every probability at 0 or more, as a config's bounds may not."""
        immune = self.transitions.standard[self.transitions.standard[:, 5] == 1, 0]
        return np.asarray((sets >= 0).all(axis=1) & (sets[:, immune] <= 1).all(axis=1))


def _transitions(country: Country) -> Transitions:
    """Map the parameters to transitions. The curves come first, then the standard multipliers."""
    curves = [
        (
            column,
            CURVE_KINDS.index(row.kind),
            strain,
            status,
            row.age_from - FIRST_AGE,
            row.age_to - FIRST_AGE,
        )
        for column, row in enumerate(country.curves.itertuples())
        for strain in _positions(row.strain, STRAINS)
        for status in _positions(row.hiv, HIV_STATUSES)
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
        for strain in _positions(row["strain"], STRAINS)
    ]
    return Transitions(
        _base_probabilities(country),
        np.array(standard, np.int64).reshape(-1, 6),
        np.array(curves, np.int64).reshape(-1, 6),
    )


def _positions(label: str, labels: tuple[str, ...]) -> list[int]:
    """Return the positions among `labels` that a table's label stands for, which may be `all`."""
    return [index for index, each in enumerate(labels) if label in (each, "all")]


def _base_probabilities(country: Country) -> Floats:
    """Return the monthly probabilities before any multiplier.

    Axes: year, state, next state, strain.
    """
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
        # Of the lesions that regress, 70% clear the infection too.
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


def _vital_rates(country: Country, local_detection: float) -> VitalRates:
    """Return the probabilities of death, HIV and cancer's stages.

    `local_detection` is the rate at which local cancer is detected, per 1,000 woman-years.
    """
    advance = _stage_matrix(
        {(LOCAL, REGIONAL): LOCAL_TO_REGIONAL, (REGIONAL, DISTANT): REGIONAL_TO_DISTANT}
    )
    detect = _stage_matrix(
        {
            (LOCAL, LOCAL_DETECTED): local_detection,
            (REGIONAL, REGIONAL_DETECTED): REGIONAL_DETECTION,
        }
    )
    # The table gives survival over five years, which are 60 months.
    local, regional, distant = (country.constants[name] ** (1 / 60) for name in SURVIVALS)
    survive = np.diag([local, local, regional, regional, distant])
    monthly = country.population / PER_MONTH
    powers = accumulate([advance @ detect @ survive] * MONTHS, np.dot, initial=np.eye(5))
    return VitalRates(
        death=np.array([monthly["death"], monthly["death_hiv"]], np.float64),
        hiv=np.array(monthly["hiv_incidence"], np.float64),
        stages=np.array(list(powers)),
    )


def _stage_matrix(rates: dict[tuple[int, int], float]) -> Floats:
    """Return the monthly transition matrix of cancer's stages, from rates per 1,000 woman-years."""
    moves = np.eye(5)
    for (stage, to), rate in rates.items():
        moves[stage, to] = rate / PER_MONTH
        moves[stage, stage] -= rate / PER_MONTH
    return moves


def _output_definitions(country: Country) -> OutputDefinitions:
    """Define one output for each target, in the table's order."""
    targets = country.targets
    return OutputDefinitions(
        np.array([MEASURES.index(measure) for measure in targets["measure"]], np.int64),
        np.array([[label in (each, "all") for each in STRAINS] for label in targets["strain"]]),
        np.array([[label in (each, "all") for each in HIV_STATUSES] for label in targets["hiv"]]),
        np.array(targets[["age_from", "age_to"]] - FIRST_AGE, np.int64, order="C"),
    )
