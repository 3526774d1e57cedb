"""Each scenario as something to simulate: a model, and its parameters in every draw."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from calib.arrays import Floats, Ints
from calib.config.components import changed_model
from calib.config.parameters.building import build_parameters
from calib.config.plan import sized
from calib.config.prediction import MODEL, PredictSettings, names_a_model
from calib.config.study import scales_in
from calib.errors import InputError, listed
from calib.prediction.calibration import Calibration
from calib.prediction.changes import Change, changes_of, resembles
from calib.prediction.loose import loose_space
from calib.prediction.sets import ROWS_AT_ONCE, Sets, draw_sets
from calib.priors.expressions import Expression
from calib.priors.parameters import Parameter, vectors_of
from calib.priors.space import Space
from calib.problem.blueprint import Blueprint
from calib.problem.model import Model, UserModel
from calib.settings import Locate


@dataclass(frozen=True, eq=False)
class Scenario:
    name: str
    model: Model
    written: Mapping[str, Any]
    """The model's settings."""
    blueprint: Blueprint
    declared: Sequence[Parameter]
    """With their priors, as a likelihood checks them. New ones follow them in `parameters`."""
    parameters: Sequence[Parameter]
    columns: Mapping[str, Floats]
    """Those that vary between the draws."""
    changed: Sequence[str] = ()
    """Parameters, and settings of the model."""

    @cached_property
    def space(self) -> Space:
        return loose_space(self.parameters, self.columns.keys())

    def points(self, draws: Ints) -> Floats:
        columns = [self.columns[name][draws] for name in self.space.names]
        return np.column_stack([np.empty((len(draws), 0)), *columns])

    def values(self, draws: Ints) -> Floats:
        """Of every parameter."""
        return self.space.complete(self.points(draws))


def plan_scenarios(
    calibration: Calibration, settings: PredictSettings, locate: Locate | None
) -> tuple[Sets, Scenario, list[Scenario]]:
    """The sets, what runs without any change, and each scenario."""
    main, seed = calibration.plan.main, calibration.plan.config.seed
    model, blueprint = main.model_settings, main.blueprint
    if settings.model is not None:
        model = changed_model(*model, settings.model, "predict.model", locate)
        blueprint = model[1].load(seed)
    parameters, uncertain = _parameters(calibration, settings, blueprint)
    rng = np.random.default_rng([settings.seed, 1])
    sets = draw_sets(
        calibration.result, parameters, uncertain, main.constraints, settings.draws, rng
    )
    usual = Scenario("", blueprint.model, model[0], blueprint, parameters, parameters, sets.columns)
    scenarios = []
    for name, given in settings.scenarios.items():
        where, own, changes = f"predict.scenarios.{name}", replace(usual, name=name), dict(given)
        if names_a_model(changes.get(MODEL)):
            other = changes.pop(MODEL)
            written, changed = changed_model(*model, other, f"{where}.model", locate)
            loaded = changed.load(seed)
            parameters = _parameters(calibration, settings, loaded)[0]
            keys = [f"{MODEL}.{key}" for key in other] if isinstance(other, Mapping) else [MODEL]
            own = Scenario(
                name, loaded.model, written, loaded, parameters, parameters, sets.columns, keys
            )
        try:
            scenarios.append(_changed(own, changes, settings.draws))
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
    return sets, usual, scenarios


def _parameters(
    calibration: Calibration, settings: PredictSettings, blueprint: Blueprint
) -> tuple[list[Parameter], set[str]]:
    """All, at the values that the study left; and the names of those that are drawn afresh."""
    plan, best = calibration.plan, calibration.result.best
    if blueprint.unavailable:
        raise InputError(f"The model cannot run with these settings: {blueprint.unavailable}")
    if not blueprint.parameters:
        blueprint = replace(blueprint, parameters=plan.main.blueprint.parameters)
    levels, scales = (plan.config.parameters, plan.main.config.parameters), scales_in(plan.config)
    # What only a scenario's expression uses is no mistake, even for a shipped model.
    used = scales | {name for name in settings.parameters if name in repr(settings.scenarios)}
    before = {e.name: e for e in build_parameters(blueprint, *levels, scales=scales).parameters}
    built = build_parameters(blueprint, *levels, settings.parameters, scales=used).parameters
    anew = {
        each.name
        for each in built
        if {each.name, each.vector and each.vector.name} & {*settings.parameters}
        or each.name not in before
    }
    if fitted := sorted(name for name in anew & best.keys() if before.get(name, built[0]).prior):
        raise InputError(
            f"predict.parameters: {listed(fitted)} was calibrated, and its draws come from the "
            "study. To set or scale it, do so in a scenario."
        )
    if lost := [name for name in plan.main.free if name not in {each.name for each in built}]:
        raise InputError(f"With these settings the model has no {listed(lost)}, which was fitted.")
    usual = [name for name, each in before.items() if name not in anew and name not in best]
    for name in sorted(anew - before.keys()):
        if like := resembles(name, usual):
            calibration.notices.append(
                f"predict.parameters adds {name!r}, and leaves the study's {like!r} as it is. "
                "Check that this is no slip."
            )
    parameters = [each if each.name in anew else _as_left(each, calibration) for each in built]
    return parameters, {each.name for each in built if each.name in anew and each.prior}


def _as_left(parameter: Parameter, calibration: Calibration) -> Parameter:
    name, best = parameter.name, calibration.result.best
    if name in calibration.derived and name not in calibration.plan.main.declared:
        return replace(parameter, expression=Expression(calibration.derived[name]))
    if parameter.is_constant:
        return replace(parameter, choices=(best[name],)) if name in best else parameter
    if (
        name in calibration.values
        and not parameter.expression
        and (parameter.prior or name in best)
    ):
        return replace(parameter, value=calibration.values[name])
    return parameter


def _changed(usual: Scenario, given: Mapping[str, Any], count: int) -> Scenario:
    is_users = isinstance(usual.model, UserModel)
    changes = changes_of(given, usual.parameters, usual.blueprint.groups, is_users)
    parameters, columns = {each.name: each for each in usual.parameters}, dict(usual.columns)
    computed = _computed(usual, changes, count)
    for name, change in changes.items():
        columns.pop(name, None)
        if isinstance(change, Parameter):
            parameters[name] = change
            continue
        values, old = computed[name], parameters.get(name, Parameter(name))
        values = np.rint(values) if old.prior and old.discrete and not old.choices else values
        whole = old.discrete and not (values % 1).any()
        parameters[name] = Parameter(name, value=float(values[0]), integer=whole, vector=old.vector)
        if old.choices and isinstance(old.choices[0], bool):
            parameters[name] = Parameter(name, value=float(values[0]), choices=(False, True))
        if np.ptp(values):
            columns[name] = values
    listing = list(parameters.values())
    scenario = replace(
        usual,
        model=sized(usual.model, listing),
        parameters=listing,
        columns=columns,
        changed=[*usual.changed, *changes],
    )
    _check(scenario, count)
    return scenario


def _blocks(count: int) -> list[Ints]:
    return np.array_split(np.arange(count), math.ceil(count / ROWS_AT_ONCE))


def _computed(usual: Scenario, changes: Mapping[str, Change], count: int) -> dict[str, Floats]:
    """Every expression sees the values from before the scenario."""
    formulas = {name: each for name, each in changes.items() if isinstance(each, Expression)}
    found = {name: np.empty(count) for name in formulas}
    for draws in _blocks(count) if formulas else ():
        values = usual.values(draws)
        for name, formula in formulas.items():
            try:
                found[name][draws] = usual.space.compute(formula, values)
            except ValueError:
                raise InputError(f"{name}: {formula.text!r} must give a number.") from None
            if not np.isfinite(found[name][draws]).all():
                raise InputError(f"{name}: {formula.text!r} is not finite in every draw.")
    return found


def _check(scenario: Scenario, count: int) -> None:
    shares = {v.name: at for v, at in vectors_of(scenario.declared).items() if v.shares}
    for draws in _blocks(count):
        values = scenario.values(draws)
        for column in np.flatnonzero(~np.isfinite(values).all(axis=0)):
            raise InputError(f"{scenario.space.all_names[column]} is not finite in every draw.")
        for name, columns in shares.items():
            if not np.allclose(values[:, columns].sum(axis=1), 1):
                raise InputError(f"the shares of {name} no longer sum to 1. Change the others too.")
