"""The `model` key of a risk study."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
import pydantic
from pydantic import Field, PositiveFloat

from calib.arrays import Floats
from calib.errors import InputError, listed
from calib.models.risk.constants import (
    CONSTANT,
    FINITE,
    NOT_NEGATIVE,
    POSITIVE,
    SHARE,
    Conversion,
    LogLinear,
    RiskCurve,
    Tabulated,
    ValidRange,
)
from calib.models.risk.exposures import (
    CategoricalRisk,
    ContinuousRisk,
    RiskFactor,
    read_people,
    simulate_people,
)
from calib.models.risk.model import MeanRates, Stratum, constants_table
from calib.models.risk.report import describe
from calib.models.risk.strata import Data, Strata, StratifiedTable, read_stratified, shared_strata
from calib.priors.parameters import Parameter
from calib.priors.univariate import Distribution
from calib.problem.blueprint import Blueprint, ModelSettings
from calib.problem.structure import Constants
from calib.settings import Settings, parse, portable_path, resolve_path
from calib.targets.targets import Targets


def _data(given: Any, info: pydantic.ValidationInfo) -> Data:
    """Validate a setting that may be a number, a table's path or a DataFrame."""
    if isinstance(given, pd.DataFrame):
        return given
    if isinstance(given, str | Path):
        return resolve_path(given, info.context)
    if isinstance(given, bool) or not isinstance(given, int | float | np.number):
        raise ValueError(f"give a number or a table's path, not {given!r:.80}")
    return float(given)


def _written(data: Data) -> Any:
    return portable_path(data) if isinstance(data, Path) else data


_Data = Annotated[Any, pydantic.PlainValidator(_data), pydantic.PlainSerializer(_written)]
_RESERVED = ("sex", "age", "year", "weight", "stratum")
"""The columns of a table of people, which no risk may have as its name."""


class Tmred(Settings):
    """The theoretical minimum-risk exposure distribution: the range with the least risk."""

    min: float
    """The lower end of the range."""
    max: float
    """The upper end of the range."""


class Risk(Settings):
    """One risk factor. `sd` or `tmred` makes it continuous. Each value is a number or a table."""

    exposure: _Data | None = None
    """The shares by category, the share exposed, or the mean of a continuous exposure."""
    relative_risk: _Data | None = None
    """The relative risk by category, by level, or for `relative_risk_scalar` units of exposure."""
    constant: _Data | None = None
    """A constant to use in place of the computed one."""
    sd: _Data | None = None
    """The standard deviation of a continuous exposure."""
    distribution: Literal["normal", "lognormal"] = "normal"
    """The distribution of a continuous exposure."""
    tmred: Tmred | None = None
    """The range of exposures with the least risk. The relative risk is 1 at its middle."""
    relative_risk_scalar: PositiveFloat = 1.0
    """The units of exposure to which a log-linear relative risk refers."""
    floor: bool = True
    """Whether a continuous risk's relative risk is at least 1."""

    @property
    def continuous(self) -> bool:
        """Whether the exposure is a measurement, and not a category."""
        return self.sd is not None or self.tmred is not None

    @pydantic.model_validator(mode="after")
    def _check(self) -> "Risk":
        if self.relative_risk is None and (self.constant is None or self.exposure is not None):
            raise ValueError("give relative_risk, or else only a constant")
        if self.continuous and (self.exposure is None) != (self.sd is None):
            raise ValueError("a continuous risk needs both exposure, which is its mean, and sd")
        curved = self.distribution != "normal" or self.relative_risk_scalar != 1 or not self.floor
        if curved and not self.continuous:
            raise ValueError("distribution, relative_risk_scalar and floor need sd and tmred")
        return self

    def read(self, key: str, affected: Mapping[str, str]) -> dict[str, StratifiedTable]:
        """Read each setting that is given as a table by stratum. `key` names the risk in errors."""
        mean = POSITIVE if self.distribution == "lognormal" else FINITE
        ranges: dict[str, ValidRange] = {
            "exposure": mean if self.continuous else SHARE,
            "relative_risk": NOT_NEGATIVE,
            "constant": CONSTANT,
            "sd": POSITIVE,
        }
        return {
            name: read_stratified(getattr(self, name), f"{key}.{name}", allowed, affected)
            for name, allowed in ranges.items()
            if getattr(self, name) is not None
        }

    def factor(self, tables: Mapping[str, StratifiedTable], strata: Strata) -> RiskFactor:
        """Build the risk factor from its tables, on the strata that all tables share."""
        from scipy import stats

        risks = tables["relative_risk"]
        if not self.continuous:
            return CategoricalRisk.of(strata, risks, tables.get("exposure"))
        try:
            curves = [self._curve(risks.parameters, values) for values in risks.on(strata)]
        except InputError as error:
            raise InputError(f"{risks.name}: {error}") from None
        if "exposure" not in tables:
            return ContinuousRisk(curves, None)
        means, sds = (
            _single_values(tables["exposure"], strata),
            _single_values(tables["sd"], strata),
        )
        if self.distribution == "normal":
            return ContinuousRisk(curves, list(map(stats.norm, means, sds)))
        # These give a lognormal distribution the stated mean and standard deviation.
        spread = 1 + (sds / means) ** 2
        shapes, medians = np.sqrt(np.log(spread)), means / np.sqrt(spread)
        pairs = zip(shapes, medians, strict=True)
        return ContinuousRisk(curves, [stats.lognorm(shape, 0.0, scale) for shape, scale in pairs])

    def _curve(self, levels: tuple[str, ...], values: Floats) -> RiskCurve:
        tmred = (self.tmred.min, self.tmred.max) if self.tmred else None
        if len(levels) > 1:
            return Tabulated(FINITE.checked("parameter", levels), values, tmred, self.floor)
        if tmred is None:
            raise InputError("a log-linear relative risk needs tmred, with min and max.")
        return LogLinear(values.item(), tmred, self.relative_risk_scalar, self.floor)


class RiskModel(ModelSettings):
    """The risk model: one annual rate, and the risks that multiply it."""

    rate: _Data
    """The annual rate, as a number or as a table by sex, age and year."""
    risks: dict[str, Risk | None] = Field(default_factory=dict)
    """The risk factors by name. One that is set to null is left out."""
    affected_entity: str | None = None
    """The cause whose rows are read, from tables that hold several."""
    affected_measure: str | None = None
    """The measure whose rows are read, from tables that hold several."""
    population: _Data | None = None
    """A table of people with their exposures, in place of simulated ones."""
    people: int = Field(default=200_000, ge=1, le=10_000_000)
    """The number of simulated people, over all strata."""
    correlation: float = Field(default=0.0, ge=-1, le=1)
    """The correlation between the normal scores of any two exposures of a simulated person."""
    days: PositiveFloat = 365.0
    """The length of the time step for which rates are converted to probabilities."""
    conversion: Conversion = "linear"
    """How a rate becomes a probability: `linear` or `exponential`."""

    def load(self, seed: int) -> Blueprint:
        """Read the tables, and simulate the people unless a table gives them."""
        from scipy import stats

        strata, factors, notices = self.stratify(seed)
        rates = np.array([each.rate for each in strata])
        if not rates.any():
            raise InputError("model.rate is 0 in every stratum, so no constant is needed.")
        uncorrected = np.array([each.mean_rate(0.0) for each in strata])
        model = MeanRates(tuple(each.label for each in strata), rates, uncorrected)
        # 1 − c is exponential, which allows any constant below 1.
        prior = Distribution(stats.weibull_max(1, loc=1))
        given = [self.rate, self.population]
        given += [value for risk in self.risks.values() if risk for _, value in risk]
        return Blueprint(
            model,
            [Parameter(name, prior, 0.0) for name in model.scaled],
            Targets.of(model.outputs, rates, weights=rates > 0),
            distance="relative",
            structure=Constants(model.scaled),
            inputs=[each for each in given if isinstance(each, Path)],
            notices=notices,
            describe=partial(describe, strata, factors, self.days, self.conversion),
        )

    def stratify(self, seed: int) -> tuple[list[Stratum], dict[str, RiskFactor], list[str]]:
        """Return the strata with people, the risks with relative risks, and any notices."""
        risks = {name: risk for name, risk in self.risks.items() if risk}
        for name in risks.keys() & _RESERVED:
            raise InputError(f"risks: {name!r} names a column of people. Give the risk another.")
        named = {"affected_entity": self.affected_entity, "affected_measure": self.affected_measure}
        affected = {key: value for key, value in named.items() if value}
        rate = read_stratified(self.rate, "rate", NOT_NEGATIVE, affected)
        tables = {name: risk.read(f"risks.{name}", affected) for name, risk in risks.items()}
        strata = shared_strata(rate, [each for own in tables.values() for each in own.values()])
        factors = {
            name: risks[name].factor(own, strata)
            for name, own in tables.items()
            if "relative_risk" in own
        }
        supplied = {
            name: _single_values(own["constant"], strata)
            for name, own in tables.items()
            if "constant" in own
        }
        if self.population is None:
            for name in (name for name in factors if "exposure" not in tables[name]):
                raise InputError(f"risks.{name} needs an exposure, or a population that has it.")
            rng = np.random.default_rng(seed)
            groups = simulate_people(strata, factors, self.people, self.correlation, rng)
        elif not (groups := read_people(self.population, strata, factors)):
            raise InputError("population: nobody has a weight and a sex for which there is a rate.")
        empty = [label for place, label in enumerate(strata.labels) if place not in groups]
        notices = (
            [f"These strata have no people, and are left out: {listed(empty)}."] if empty else []
        )
        rates, bounds = _single_values(rate, strata), strata.table.to_dict("index")
        built = [
            Stratum.of(
                place,
                label=strata.labels[place],
                bounds=bounds[place],
                rate=rates[place],
                people=people,
                factors=factors,
                supplied={name: values[place] for name, values in supplied.items()},
            )
            for place, people in groups.items()
        ]
        for name in (name for name in factors if name not in supplied):
            if off := [each.label for each in built if each.departs(name)]:
                notices.append(
                    f"The people's mean relative risk of {name} is over 1% from what its exposure "
                    f"implies in: {listed(off)}. The exact constant is for these people"
                    + ("; simulate more with model.people." if self.population is None else ".")
                )
        return built, factors, notices


def constants_by_stratum(
    rate: Data | str, risks: Mapping[str, Mapping[str, Any]], *, seed: int = 0, **settings: Any
) -> pd.DataFrame:
    """Tabulate each risk's constant, their union and the exact constant, by stratum.

    The arguments are the `risk` model's settings, and a table may be a DataFrame.

    >>> table = constants_by_stratum(0.01, {"smoking": {"exposure": 0.2, "relative_risk": 3}})
    >>> table[["union", "mean_union"]].round(6).to_numpy().tolist()
    [[0.285714, 0.01]]
    """
    model = parse(RiskModel, {"rate": rate, "risks": risks, **settings})
    return constants_table(model.stratify(seed)[0])


def _single_values(table: StratifiedTable, strata: Strata) -> Floats:
    """Return a table's value in each stratum, and refuse one that has several categories."""
    if len(table.parameters) > 1:
        raise InputError(
            f"{table.name} has the parameters {listed(table.parameters)}, but only one value "
            "for each stratum is wanted here."
        )
    return table.on(strata)[:, 0]
