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
)

from calib import limits
from calib.errors import InputError
from calib.models.metapop.area import Area, read_area
from calib.models.metapop.data import FluData, observed_data, synthetic_data
from calib.models.metapop.forecast import (
    describe_forecast,
    drift_knots,
    forecast_targets,
    with_horizon,
)
from calib.models.metapop.loss import SeedPenalty, Weighting, ridge_penalty, target_weights
from calib.models.metapop.model import INFECTED, FluModel, ParameterLayout
from calib.models.metapop.report import describe
from calib.models.metapop.starts import default_parameters
from calib.priors.parameters import Parameter
from calib.problem.blueprint import Blueprint, ModelSettings
from calib.settings import InputPath
from calib.targets.targets import Targets

_FEWEST_PERIODS = 3
"""A stage with fewer periods of data than this is left out."""


def _as_list(given: Any) -> Any:
    return [given] if isinstance(given, str | int) else given


def _as_mapping(given: Any) -> Any:
    """Let `seeds` be one compartment or a list of them, each then with the default penalty."""
    given = _as_list(given or {})
    pairs = given.items() if isinstance(given, dict) else ((name, None) for name in given)
    return {name: {} if penalty is None else penalty for name, penalty in pairs}


def _none_as_text(given: Any) -> Any:
    """Accept the forms that YAML and the command line make of the word `none`."""
    return "none" if given in (None, False, "off", "None") else given


def _as_day(given: Any) -> Any:
    if isinstance(given, int | None):
        return given
    return datetime.date.fromisoformat(str(given)).isoformat()


_Compartment = Literal["E", "IP", "IA", "ISR", "ISH"]
_OrNone = BeforeValidator(_none_as_text)


class Metapop(ModelSettings):
    """The influenza model: an area, its data, and how the two are compared."""

    inputs: InputPath
    """The JSON or YAML file that describes the area."""
    overrides: dict[str, Any] = Field(default_factory=dict)
    """Values that replace those of the area's file."""
    regions: Annotated[list[str] | None, BeforeValidator(_as_list)] = None
    """The regions, in place of those in the area's file."""
    population: InputPath | None = None
    """A table of people by region and age, which replaces `initial.S`."""

    observed: InputPath | None = None
    """A table of hospital admissions. Without it, the data are synthetic."""
    ed: InputPath | None = None
    """A table of emergency visits, as counts or shares."""
    signal: Literal["auto", "admissions", "ed"] = "auto"
    """Whether to fit `admissions`, or `ed` scaled to them. `auto` takes visits if there are any."""
    hold_out: NonNegativeInt = 0
    """The number of last days or weeks of the data to score but not fit."""
    cut_off: Annotated[NonNegativeInt | str | None, BeforeValidator(_as_day)] = None
    """The last date or day to fit, for a forecast."""
    horizon: int = Field(default=4, ge=1, le=limits.HORIZON)
    """The number of periods to forecast after `cut_off`."""
    drift: NonNegativeFloat = 0.0
    """The standard deviation of each fortnight's step in the logarithm of transmission."""

    noise: Annotated[Literal["poisson", "none"], _OrNone] = "poisson"
    """The noise of synthetic data."""
    true_offset: int = Field(default=0, ge=-366, le=366)
    """The offset, in days, with which synthetic data are made."""
    ed_per_admission: PositiveFloat | None = None
    """If it is given, synthetic data also have this many emergency visits for each admission."""

    loss: Literal["regional", "regional_shape", "location_age"] = "regional"
    """Whether to compare regions' totals, only their shapes, or each region and age."""
    weights: Annotated[Weighting, _OrNone] = "normalised"
    """How the squared errors are weighted. All but `none` give every region the same say."""
    stochastic: bool = False
    """Whether simulated counts have Poisson noise."""
    start: Literal["data", "inputs"] = "data"
    """Whether the search starts from values that the data suggest, or from the file's."""
    beta_by_age: bool = False
    """Whether there is one beta for each region and age, and not one for each region."""
    beta_penalty: NonNegativeFloat = 1e-6
    """The weight with which the sum of the squared betas is added to the loss."""
    seeds: Annotated[dict[_Compartment, SeedPenalty], BeforeValidator(_as_mapping)] = Field(
        default_factory=dict
    )
    """The compartments whose initial numbers are parameters: a list, or a penalty for each."""

    def load(self, seed: int) -> Blueprint:
        """Read the area and its data. The seed gives the noise of synthetic data."""
        overrides = self.overrides | ({"regions": self.regions} if self.regions else {})
        area = read_area(self.inputs, overrides, self.population)
        layout = self._layout(area)
        data = self._data(layout, seed)
        whole = series = data.fitted
        if self.cut_off is not None:
            data = data.until(self._last_day(area))
            series, whole = data.fitted, with_horizon(whole, self._last_day(area), self.horizon)
        if self.drift:
            layout = replace(layout, drift=self.drift, knots=drift_knots(series, whole, area.days))
        model = FluModel(
            layout,
            series,
            by_age=self.loss == "location_age",
            hold_out=self.hold_out,
            rescaled=self.loss == "regional_shape",
            noisy=self.stochastic,
        )
        if reason := _unavailable(model):
            return Blueprint(model, unavailable=reason)
        weights = target_weights(model, self.weights)
        seen = series.where(np.arange(len(series.ends)) < len(series.ends) - self.hold_out)
        given = layout.given(self.true_offset if data.truth else 0)
        groups = {name: own for name, own in layout.groups.items() if own != (name,)}
        if self.seeds:
            groups["seeds"] = tuple(n for each in self.seeds for n in groups[f"seed_{each}"])
        parameters = default_parameters(
            layout, seen, given, trusted=self.start == "inputs", synthetic=bool(data.truth)
        )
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
            penalty=ridge_penalty(
                layout, self.beta_penalty, self.seeds.items(), float(weights.min())
            ),
            inputs=[file for file in files if file],
            notices=[*area.notices, *data.notices],
            describe=report,
            unfitted=unfitted,
        )

    def _last_day(self, area: Area) -> int:
        """Return `cut_off` as a day number."""
        if self.hold_out or self.loss == "regional_shape":
            raise InputError("model.cut_off goes with neither hold_out nor loss=regional_shape.")
        if isinstance(self.cut_off, int):
            return self.cut_off
        if not (self.cut_off and area.start_date):
            raise InputError("model.cut_off is a date, so model.inputs needs a start_date.")
        return (datetime.date.fromisoformat(self.cut_off) - area.start_date).days

    def _layout(self, area: Area) -> ParameterLayout:
        if not (self.seeds or area.initial[INFECTED].any()):
            raise InputError(
                f"{self.inputs}: no one is infected at the start, so there can be no epidemic. "
                "Put some people in initial.E, or fit them with model.seeds."
            )
        varies = area.beta is not None and bool(np.ptp(area.beta, axis=1).any())
        return ParameterLayout(area, self.beta_by_age or varies, tuple(self.seeds))

    def _data(self, layout: ParameterLayout, seed: int) -> FluData:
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
    """Say why the data cannot support this model's loss, or return None if they can."""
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
