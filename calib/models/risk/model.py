"""A rate in each stratum, and what risks and constants make of it among people."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from calib.arrays import Floats
from calib.errors import InputError
from calib.models.risk.constants import adjusted_rate, exact_constant, union
from calib.models.risk.factors import Factor
from calib.models.risk.people import Group
from calib.problem.model import Batch


@dataclass(frozen=True, eq=False)
class Stratum:
    label: str
    bounds: Mapping[str, object]
    """Its sex, age_start and so on."""
    rate: float
    people: Group
    relative_risks: Mapping[str, Floats]
    """Each person's, by risk."""
    constants: Mapping[str, float]
    """By risk, computed or supplied. All are 0 where the rate is."""
    exact: float

    @classmethod
    def of(
        cls,
        place: int,
        label: str,
        bounds: Mapping[str, object],
        rate: float,
        people: Group,
        factors: Mapping[str, Factor],
        supplied: Mapping[str, float],
    ) -> "Stratum":
        risks = {
            name: factor.relative_risk(place, people.exposures[name])
            for name, factor in factors.items()
        }
        constants, subject = dict.fromkeys([*factors, *supplied], 0.0), ""
        try:
            for subject in constants if rate else ():
                known = (
                    supplied[subject] if subject in supplied else factors[subject].constant(place)
                )
                constants[subject] = (
                    exact_constant([risks[subject]], people.weights) if known is None else known
                )
            subject = "all risks together"
            exact = exact_constant(list(risks.values()), people.weights, rate)
        except InputError as error:
            raise InputError(f"Stratum {label!r}, {subject}: {error}") from None
        return cls(label, bounds, rate, people, risks, constants, exact)

    @property
    def union(self) -> float:
        return float(union(*self.constants.values()))

    def departs(self, risk: str) -> bool:
        """Whether the people's mean relative risk is over 1% from what its constant cancels."""
        kept = self.mean(self.relative_risks[risk]) * (1 - self.constants[risk])
        return bool(self.rate) and abs(kept - 1) > 0.01

    def rates(self, constant: float) -> Floats:
        """Each person's rate under one joint constant."""
        everyone = np.full(len(self.people.weights), self.rate)
        return np.asarray(adjusted_rate(everyone, [constant], list(self.relative_risks.values())))

    def mean(self, values: Floats) -> float:
        return float(np.average(values, weights=self.people.weights))

    def mean_rate(self, constant: float) -> float:
        return self.mean(self.rates(constant))


def constants_table(strata: list[Stratum]) -> pd.DataFrame:
    """Each stratum's constants, and its people's mean rate under each."""
    table = pd.DataFrame(
        {
            **each.bounds,
            "rate": each.rate,
            **{f"constant_{name}": value for name, value in each.constants.items()},
            "union": each.union,
            "exact": each.exact,
            "mean_uncorrected": each.mean_rate(0.0),
            "mean_union": each.mean_rate(each.union),
            "mean_exact": each.mean_rate(each.exact),
        }
        for each in strata
    )
    return table.assign(union_ratio=table["mean_union"] / table["rate"].where(table["rate"] > 0))


@dataclass(frozen=True, eq=False)
class MeanRates:
    """A `Kernel` from the constant of each stratum with a rate, to every stratum's mean rate."""

    labels: tuple[str, ...]
    rates: Floats
    uncorrected: Floats
    """The people's mean rates without a constant."""
    noisy: bool = field(default=False, init=False)
    size: int | None = field(default=None, init=False)

    @cached_property
    def outputs(self) -> tuple[str, ...]:
        return tuple(f"rate[{label}]" for label in self.labels)

    @cached_property
    def scaled(self) -> dict[str, str]:
        """The output of each parameter."""
        named = zip(self.labels, self.outputs, self.rates, strict=True)
        return {f"constant[{label}]": output for label, output, rate in named if rate}

    def simulate(self, batch: Batch) -> Floats:
        constants = np.zeros((len(batch), len(self.labels)))
        constants[:, self.rates > 0] = batch.columns(tuple(self.scaled))
        return np.where(constants < 1, self.uncorrected * (1 - constants), np.nan)
