"""Each scenario as something to simulate: a model, and its parameters in every draw."""

import difflib
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from calib.arrays import Floats, Ints
from calib.config.components import changed_model
from calib.config.parameters.building import build_parameters
from calib.config.parameters.shorthands import as_number, is_number, unpacked
from calib.config.plan import sized
from calib.config.prediction import MODEL, PredictSettings, names_a_model
from calib.config.study import scales_in
from calib.errors import InputError, listed, suggest
from calib.prediction.calibration import Calibration
from calib.prediction.parameter_draws import (
    ROWS_AT_ONCE,
    ParameterDraws,
    draw_parameters,
    unconstrained_space,
)
from calib.priors.expressions import Expression
from calib.priors.parameters import Parameter, vectors_of
from calib.priors.space import Space
from calib.problem.blueprint import Blueprint
from calib.problem.model import Model, UserModel
from calib.settings import Locate

Change = Parameter | Expression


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
        return unconstrained_space(self.parameters, self.columns.keys())

    def points(self, draws: Ints) -> Floats:
        columns = [self.columns[name][draws] for name in self.space.names]
        return np.column_stack([np.empty((len(draws), 0)), *columns])

    def values(self, draws: Ints) -> Floats:
        """Of every parameter."""
        return self.space.complete(self.points(draws))


def plan_scenarios(
    calibration: Calibration, settings: PredictSettings, locate: Locate | None
) -> tuple[ParameterDraws, Scenario, list[Scenario]]:
    """The sets, what runs without any change, and each scenario."""
    main, seed = calibration.plan.main, calibration.plan.config.seed
    model, blueprint = main.model_settings, main.blueprint
    if settings.model is not None:
        model = changed_model(*model, settings.model, "predict.model", locate)
        blueprint = model[1].load(seed)
    parameters, uncertain = _parameters(calibration, settings, blueprint)
    rng = np.random.default_rng([settings.seed, 1])
    sets = draw_parameters(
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


def changes_of(
    given: Mapping[str, Any],
    parameters: Sequence[Parameter],
    groups: Mapping[str, Sequence[str]],
    open_to_new: bool,
) -> dict[str, Change]:
    """By parameter. `open_to_new` is a user's model, which may read one that was never declared."""
    known = {each.name: each for each in parameters}
    vectors = {each.name: each.names for each in vectors_of(parameters)}
    wholes = {
        name: list(members) for name, members in groups.items() if name not in known
    } | vectors
    changes: dict[str, Change] = {}
    for key, whole in given.items():
        for name, value in _by_element(key, whole, wholes):
            if name not in known:
                _refuse_unknown(name, [*known, *wholes], open_to_new)
            try:
                changes[name] = change = _change(known.get(name), name, value, known)
                if (
                    not open_to_new
                    and isinstance(change, Parameter)
                    and change.is_constant != known[name].is_constant
                ):
                    raise InputError(f"the model cannot take {value!r:.60}.")
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
    return changes


def resembles(name: str, known: Sequence[str]) -> str | None:
    """The known name of which this may be a slip."""
    folded = {each.lower(): each for each in known}
    return next(
        (folded[each] for each in difflib.get_close_matches(name.lower(), folded, 1, 0.8)), None
    )


def _by_element(key: str, value: Any, wholes: Mapping[str, list[str]]) -> Iterator[tuple[str, Any]]:
    if (members := wholes.get(key)) is None:
        yield key, value
        return
    if isinstance(value := unpacked(value), Mapping):
        values = {f"{key}[{label}]": each for label, each in value.items()}
    elif not isinstance(value, list):
        values = dict.fromkeys(members, value)
    elif len(value) == len(members):
        values = dict(zip(members, value, strict=True))
    else:
        raise InputError(f"{key} has {len(members)} elements, but {len(value)} values are given.")
    for name, each in values.items():
        if isinstance(each, str) and name in members:
            formula = Expression(each)
            own = {stem: _fellow(name, key, stem, wholes) for stem in formula.names & wholes.keys()}
            each = formula.renamed(own).text
        yield name, each


def _fellow(element: str, whole: str, other: str, wholes: Mapping[str, list[str]]) -> str:
    """The element of another vector or group that has the same label."""
    if (name := other + element.removeprefix(whole)) in wholes[other]:
        return name
    if other == whole:
        return element
    raise InputError(f"{element} has no element of {other} with its label to go with.")


def _refuse_unknown(name: str, known: list[str], open_to_new: bool) -> None:
    if resembles(name, known) or not open_to_new or "[" in name:
        new = " If it is a new one, give its usual value in `parameters`." * open_to_new
        raise InputError(f"there is no parameter {name!r}. {suggest(name, known)}{new}")


def _change(usual: Parameter | None, name: str, value: Any, known: Mapping[str, Any]) -> Change:
    if hasattr(value, "rvs") or (isinstance(value, Mapping) and "prior" in value):
        raise InputError(
            "a scenario takes no prior. Declare an uncertain parameter in `parameters`, and use it "
            "here in an expression."
        )
    chosen = usual is not None and bool(usual.choices) and not usual.is_constant
    if usual and chosen and not np.isnan(place := usual.encode([value])[0]):
        return replace(usual, prior=None, value=float(place))
    numeric = usual is not None and all(map(is_number, usual.choices)) and not usual.is_constant
    if usual and chosen and not numeric:
        raise InputError(f"{value!r} is not among its choices, {listed(map(repr, usual.choices))}.")
    if isinstance(value := as_number(value), str):
        return _formula(value, known) if numeric else _from_text(usual, name, value, known)
    value = int(value) if numeric and isinstance(value, bool) else value
    vector, calibrated = (usual.vector, usual.prior) if usual else (None, None)
    if not is_number(value) or (np.isinf(value) and not (vector or calibrated)):
        if numeric and not is_number(value):
            raise InputError(f"give a number or an expression, not {value!r:.60}.")
        return Parameter(name, value=0.0, choices=(value,))
    integer = usual.discrete if usual and numeric else isinstance(value, int)
    if not np.isfinite(value) or (calibrated and integer and not chosen and value % 1):
        raise InputError(f"it cannot take the value {value!r}.")
    return Parameter(name, value=float(value), integer=integer and not value % 1, vector=vector)


def _from_text(usual: Parameter | None, name: str, text: str, known: Mapping[str, Any]) -> Change:
    """For a parameter that is new, or whose usual value is no number."""
    held = usual.choices[0] if usual else None
    if isinstance(held, bool):
        if text.lower() in ("true", "false"):
            return Parameter(name, value=0.0, choices=(text.lower() == "true",))
        if not (formula := _formula(text, known)).is_condition:
            raise InputError(
                f"it is true or false, so give one of those or a comparison, not {text!r}."
            )
        return formula
    if held is not None and not isinstance(held, str):
        raise InputError(
            f"it holds a {type(held).__name__}, which an expression cannot change. Give the new "
            "value, or declare it as a vector, with `size` or `index`."
        )
    try:
        names = Expression(text).names if usual is None else set()
    except InputError:
        names = set()
    if names & known.keys() or (names and re.search(r"[*/+(<>]", text)):
        return _formula(text, known)
    return Parameter(name, value=0.0, choices=(text,))


def _formula(text: str, known: Mapping[str, Any]) -> Expression:
    formula = Expression(text)
    for name in sorted(formula.names):
        if name not in known and name.replace("'", "") not in known:
            raise InputError(
                f"the expression {text!r} uses {name!r}, which is not a parameter. "
                + suggest(name, known)
            )
    return formula
