"""The `model` key of an influenza study."""

import datetime
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
)

from calib.errors import InputError
from calib.models.metapop.data import Data, observed_data, synthetic_data
from calib.models.metapop.forecast import (
    describe_forecast,
    forecast_targets,
    knots_of,
    with_horizon,
)
from calib.models.metapop.inputs import Area, read_area
from calib.models.metapop.layout import INFECTED, Layout
from calib.models.metapop.model import FluModel
from calib.models.metapop.penalties import SeedPenalty, penalty_of
from calib.models.metapop.report import describe
from calib.models.metapop.starts import parameters_of
from calib.models.metapop.weights import Weighting, weights_of
from calib.priors.parameters import Parameter
from calib.problem.blueprint import Blueprint, ModelSettings
from calib.settings import InputPath
from calib.targets.targets import Targets

_FEWEST_PERIODS = 3


def _as_list(given: Any) -> Any:
    return [given] if isinstance(given, str | int) else given


def _as_mapping(given: Any) -> Any:
    given = _as_list(given or {})
    pairs = given.items() if isinstance(given, dict) else ((name, None) for name in given)
    return {name: {} if penalty is None else penalty for name, penalty in pairs}


def _none_as_text(given: Any) -> Any:
    return "none" if given in (None, False, "off", "None") else given


def _as_day(given: Any) -> Any:
    if isinstance(given, int | None):
        return given
    return datetime.date.fromisoformat(str(given)).isoformat()


_Compartment = Literal["E", "IP", "IA", "ISR", "ISH"]
_OrNone = BeforeValidator(_none_as_text)


class Metapop(ModelSettings):
    """An area, its data, and how the two are compared. docs/studies/flu.md describes every key."""

    inputs: InputPath
    overrides: dict[str, Any] = Field(default_factory=dict)
    regions: Annotated[list[str] | None, BeforeValidator(_as_list)] = None
    population: InputPath | None = None

    observed: InputPath | None = None
    ed: InputPath | None = None
    signal: Literal["auto", "admissions", "ed"] = "auto"
    hold_out: NonNegativeInt = 0
    cut_off: Annotated[NonNegativeInt | str | None, BeforeValidator(_as_day)] = None
    horizon: PositiveInt = 4
    drift: NonNegativeFloat = 0.0

    noise: Annotated[Literal["poisson", "none"], _OrNone] = "poisson"
    true_offset: int = Field(0, ge=-366, le=366)
    ed_per_admission: PositiveFloat | None = None

    loss: Literal["regional", "regional_shape", "location_age"] = "regional"
    weights: Annotated[Weighting, _OrNone] = "normalised"
    stochastic: bool = False
    start: Literal["data", "inputs"] = "data"
    beta_by_age: bool = False
    beta_penalty: NonNegativeFloat = 1e-6
    seeds: Annotated[dict[_Compartment, SeedPenalty], BeforeValidator(_as_mapping)] = Field(
        default_factory=dict
    )

    def load(self, seed: int) -> Blueprint:
        overrides = self.overrides | ({"regions": self.regions} if self.regions else {})
        area = read_area(self.inputs, overrides, self.population)
        layout = self._layout(area)
        data = self._data(layout, seed)
        whole = series = data.fitted
        if self.cut_off is not None:
            data = data.until(self._last_day(area))
            series, whole = data.fitted, with_horizon(whole, self._last_day(area), self.horizon)
        if self.drift:
            layout = replace(layout, drift=self.drift, knots=knots_of(series, whole, area.days))
        model = FluModel(
            layout,
            series,
            self.loss == "location_age",
            self.hold_out,
            self.loss == "regional_shape",
            self.stochastic,
        )
        if reason := _unavailable(model):
            return Blueprint(model, unavailable=reason)
        weights = weights_of(model, self.weights)
        seen = series.where(np.arange(len(series.ends)) < len(series.ends) - self.hold_out)
        given = layout.given(self.true_offset if data.truth else 0)
        groups = {name: own for name, own in layout.groups.items() if own != (name,)}
        if self.seeds:
            groups["seeds"] = tuple(n for each in self.seeds for n in groups[f"seed_{each}"])
        parameters = parameters_of(layout, seen, given, self.start == "inputs", bool(data.truth))
        if model.by_age:
            # Here ihr itself is fitted, and must not be read through an earlier stage's multiplier.
            fixed = groups.pop("severity")
            parameters = [
                Parameter(p.name, value=1.0) if p.name in fixed else p for p in parameters
            ]
        files = (self.inputs, area.population, self.observed, self.ed)
        targets = Targets.of(model.outputs, model.observed[model.present], weights)
        report, unfitted = partial(describe, model, data), None
        if self.cut_off is not None:
            model = replace(model, series=whole, ahead=self.horizon)
            report, unfitted = partial(describe_forecast, model), forecast_targets(model)
        return Blueprint(
            model,
            parameters,
            targets,
            distance="sum_of_squares",
            groups=groups,
            penalty=penalty_of(layout, self.beta_penalty, self.seeds.items(), float(weights.min())),
            inputs=[file for file in files if file],
            notices=[*area.notices, *data.notices],
            describe=report,
            unfitted=unfitted,
        )

    def _last_day(self, area: Area) -> int:
        if self.hold_out or self.loss == "regional_shape":
            raise InputError("model.cut_off goes with neither hold_out nor loss=regional_shape.")
        if isinstance(self.cut_off, int):
            return self.cut_off
        if not (self.cut_off and area.start_date):
            raise InputError("model.cut_off is a date, so model.inputs needs a start_date.")
        return (datetime.date.fromisoformat(self.cut_off) - area.start_date).days

    def _layout(self, area: Area) -> Layout:
        if not (self.seeds or area.initial[INFECTED].any()):
            raise InputError(
                f"{self.inputs}: no one is infected at the start, so there can be no epidemic. "
                "Put some people in initial.E, or fit them with model.seeds."
            )
        varies = area.beta is not None and bool(np.ptp(area.beta, axis=1).any())
        return Layout(area, self.beta_by_age or varies, tuple(self.seeds))

    def _data(self, layout: Layout, seed: int) -> Data:
        visits = self.ed or (self.observed if self.signal == "ed" else None)
        if self.observed:
            data = observed_data(layout.area, self.observed, visits)
        elif self.ed:
            raise InputError("model.ed needs admissions for its ratio rho. Give model.observed.")
        elif self.start == "inputs":
            raise InputError(
                "model.start=inputs would start a fit to synthetic data from the truth. "
                "Give model.observed, or use model.start=data."
            )
        else:
            noise_seed = seed if self.noise == "poisson" else None
            data = synthetic_data(layout, self.true_offset, self.ed_per_admission, noise_seed)
        if self.signal == "ed" and not data.visits:
            raise InputError("model.signal=ed needs model.ed, or else model.ed_per_admission.")
        if data.visits and self.signal != "admissions":
            unseen = self.hold_out
            if self.cut_off is not None:
                unseen = int((data.visits.ends > self._last_day(layout.area)).sum())
            return data.from_visits(unseen, str(visits))
        return data


def _unavailable(model: FluModel) -> str | None:
    series = model.series
    if model.by_age and not series.has_ages:
        return (
            "the data are not by age, as model.loss=location_age needs. Give admissions by age, or "
            "emergency visits by age in model.ed; totals alone suit flu_beta."
        )
    periods = int(model.present.any(axis=(0, 1)).sum())
    if periods < _FEWEST_PERIODS or not np.nansum(model.observed):
        held = f" before the {model.hold_out} held out" if model.hold_out else ""
        totals = "" if model.by_age else " A region's total needs a value for every age."
        return (
            f"the data have {periods} usable {series.unit}s{held}, and a fit needs "
            f"{_FEWEST_PERIODS} or more, not all 0.{totals}"
        )
    return None
