"""Each stratum's constants and mean rates, and the kernel that a strategy calibrates."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from calib.arrays import Floats
from calib.errors import InputError
from calib.models.risk.constants import adjusted_rate, exact_constant, union
from calib.models.risk.exposures import People, RiskFactor
from calib.problem.model import Batch

_LARGEST_DEPARTURE = 0.01
"""A notice is given if the people's mean relative risk is further than this from the tables'."""


@dataclass(frozen=True, eq=False)
class Stratum:
    """One combination of sex, age and year, with its rate, its people and its constants."""

    label: str
    bounds: Mapping[str, object]
    """The stratum's sex, age_start and so on."""
    rate: float
    people: People
    relative_risks: Mapping[str, Floats]
    """Each person's relative risk, by the name of the risk."""
    constants: Mapping[str, float]
    """Each risk's own constant, computed or supplied. All are 0 where the rate is 0."""
    exact: float
    """The constant for all risks together among these people, which allows for their correlation.
    """

    @classmethod
    def of(
        cls,
        position: int,
        *,
        label: str,
        bounds: Mapping[str, object],
        rate: float,
        people: People,
        factors: Mapping[str, RiskFactor],
        supplied: Mapping[str, float],
    ) -> "Stratum":
        """Compute the constants of the stratum at `position`, other than those `supplied`."""
        risks = {
            name: factor.relative_risk(position, people.exposures[name])
            for name, factor in factors.items()
        }

        def constant_of(name: str) -> float:
            known = supplied[name] if name in supplied else factors[name].constant(position)
            return exact_constant([risks[name]], people.weights) if known is None else known

        constants, subject = dict.fromkeys([*factors, *supplied], 0.0), ""
        try:
            if rate:
                for subject in constants:
                    constants[subject] = constant_of(subject)
            subject = "all risks together"
            exact = exact_constant(list(risks.values()), people.weights, rate)
        except InputError as error:
            raise InputError(f"Stratum {label!r}, {subject}: {error}") from None
        return cls(
            label, bounds, rate, people, relative_risks=risks, constants=constants, exact=exact
        )

    @property
    def union(self) -> float:
        """The constant for all risks together, if their exposures were independent."""
        return float(union(*self.constants.values()))

    def departs(self, risk: str) -> bool:
        """Say whether the people's mean relative risk is not the one that its constant cancels."""
        kept = self.mean(self.relative_risks[risk]) * (1 - self.constants[risk])
        return bool(self.rate) and abs(kept - 1) > _LARGEST_DEPARTURE

    def rates(self, constant: float) -> Floats:
        """Return each person's rate under one constant for all risks."""
        everyone = np.full(len(self.people.weights), self.rate)
        return np.asarray(adjusted_rate(everyone, [constant], list(self.relative_risks.values())))

    def mean(self, values: Floats) -> float:
        """Return the weighted mean of a value over the people."""
        return float(np.average(values, weights=self.people.weights))

    def mean_rate(self, constant: float) -> float:
        """Return the people's mean rate under one constant for all risks."""
        return self.mean(self.rates(constant))


def constants_table(strata: list[Stratum]) -> pd.DataFrame:
    """Tabulate each stratum's constants, and its people's mean rate under each."""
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
    """The kernel. It takes a constant for each stratum with a rate, and gives all mean rates."""

    labels: tuple[str, ...]
    rates: Floats
    uncorrected: Floats
    """The people's mean rates without a constant."""
    noisy: bool = field(default=False, init=False)
    size: int | None = field(default=None, init=False)

    @cached_property
    def outputs(self) -> tuple[str, ...]:
        """The name of each stratum's mean rate."""
        return tuple(f"rate[{label}]" for label in self.labels)

    @cached_property
    def scaled(self) -> dict[str, str]:
        """The output that each constant scales, by the constant's name."""
        named = zip(self.labels, self.outputs, self.rates, strict=True)
        return {f"constant[{label}]": output for label, output, rate in named if rate}

    def simulate(self, batch: Batch) -> Floats:
        """Run every set of constants in a batch. A constant of 1 or more fails its simulation."""
        constants = np.zeros((len(batch), len(self.labels)))
        constants[:, self.rates > 0] = batch.columns(tuple(self.scaled))
        return np.where(constants < 1, self.uncorrected * (1 - constants), np.nan)
