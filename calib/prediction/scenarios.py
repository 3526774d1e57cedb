"""Makes each scenario ready to simulate: its model, and its parameters in every draw.

The first half of this file builds the scenarios. The second reads what a config says that one
changes: it sets a parameter to a value, or computes it by an expression such as "0.8 * beta".
"""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from calib import limits
from calib.arrays import Floats, Ints
from calib.config.components import changed_model
from calib.config.parameters.building import build_parameters
from calib.config.parameters.lengthening import prior_signature
from calib.config.parameters.pairing import paired_constraints
from calib.config.parameters.parents import titles
from calib.config.parameters.shorthands import as_number, is_number, unpacked
from calib.config.plan import sized
from calib.config.prediction import MODEL, PredictSettings, names_a_model
from calib.config.study import scales_in
from calib.errors import InputError, listed, nearest_name, suggest
from calib.prediction.calibration import Calibration
from calib.prediction.children import followers, moved_with_parents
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
"""A parameter at its new fixed value, or the expression that gives its value in each draw."""
_SIMILAR = 0.8
"""The likeness, by difflib's ratio, from which an unknown name counts as a misspelt one."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Scenario:
    """A model, and the values of its parameters in each draw."""

    name: str
    model: Model
    written: Mapping[str, Any]
    """The model's settings, as config.yaml records them."""
    blueprint: Blueprint
    declared: Sequence[Parameter]
    """The parameters before the scenario's changes, with the priors that a likelihood checks."""
    parameters: Sequence[Parameter]
    """The same after the changes, in the same order, followed by any new ones."""
    columns: Mapping[str, Floats]
    """The values of the parameters that vary between the draws."""
    changed: Sequence[str] = ()
    """The names of the parameters, and of the model's settings, that it changes."""

    @cached_property
    def space(self) -> Space:
        """The space whose free parameters are those that vary."""
        return unconstrained_space(self.parameters, self.columns.keys())

    def points(self, draws: Ints) -> Floats:
        """The parameters that vary, with a row for each of these draws."""
        columns = [self.columns[name][draws] for name in self.space.names]
        return np.column_stack([np.empty((len(draws), 0)), *columns])

    def values(self, draws: Ints) -> Floats:
        """All parameters, with a row for each of these draws."""
        return self.space.complete(self.points(draws))


def plan_scenarios(
    calibration: Calibration, settings: PredictSettings, locate: Locate | None
) -> tuple[ParameterDraws, Scenario, list[Scenario]]:
    """Give the parameter draws, a scenario without any change, and the user's scenarios."""
    main, seed = calibration.main, calibration.config.seed
    model, blueprint = main.chosen_model, main.blueprint
    if settings.model is not None:
        model = changed_model(model, settings.model, "predict.model", locate)
        blueprint = model.settings.load(seed)
    parameters, uncertain = _parameters(calibration, settings, blueprint)
    _check_size(settings, varying=len(main.free | uncertain))
    draws = draw_parameters(
        calibration.result,
        parameters,
        uncertain=uncertain,
        constraints=paired_constraints(calibration.config.constraints, parameters),
        count=settings.draws,
        rng=np.random.default_rng([settings.seed, 1]),
    )
    unchanged = Scenario(
        name="",
        model=blueprint.model,
        written=model.written,
        blueprint=blueprint,
        declared=parameters,
        parameters=parameters,
        columns=draws.columns,
    )
    scenarios = []
    for name, given in settings.scenarios.items():
        where = f"predict.scenarios.{name}"
        scenario, changes = replace(unchanged, name=name), dict(given)
        if names_a_model(changes.get(MODEL)):
            other = changes.pop(MODEL)
            own = changed_model(model, other, f"{where}.model", locate)
            blueprint = own.settings.load(seed)
            parameters = _parameters(calibration, settings, blueprint)[0]
            keys = [f"{MODEL}.{key}" for key in other] if isinstance(other, Mapping) else [MODEL]
            scenario = replace(
                scenario,
                model=blueprint.model,
                written=own.written,
                blueprint=blueprint,
                declared=parameters,
                parameters=parameters,
                changed=keys,
            )
        try:
            scenarios.append(_with_changes(scenario, changes, settings.draws, calibration.notices))
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
    return draws, unchanged, scenarios


def _check_size(settings: PredictSettings, varying: int) -> None:
    """Refuse a prediction whose runs, or whose `varying` parameters' draws, would fill memory."""
    draws, scenarios = settings.draws, settings.scenarios.values()
    title = (
        f"A prediction of {draws:,} draws × {settings.repeats:,} repeats × {len(scenarios):,} "
        "scenarios"
    )
    fix = "Lower `draws`: 10,000 give a mean to a hundredth of a standard deviation."
    runs = draws * settings.repeats * len(scenarios)
    limits.check(title, runs, limits.PREDICTION_RUNS, "runs", fix)
    # An expression gives its parameter a value of its own in each draw.
    varying += sum(isinstance(each, str) for changes in scenarios for each in changes.values())
    limits.check(title, draws * varying, limits.DRAWN_VALUES, "drawn values of parameters", fix)


def _parameters(
    calibration: Calibration, settings: PredictSettings, blueprint: Blueprint
) -> tuple[list[Parameter], set[str]]:
    """All parameters, at the values that the study left, and the names of the uncertain ones."""
    config, main, best = calibration.config, calibration.main, calibration.result.best
    if blueprint.unavailable:
        raise InputError(f"The model cannot run with these settings: {blueprint.unavailable}")
    if not blueprint.parameters:
        # A user's function may take the place of a shipped model, and then gets its parameters.
        blueprint = replace(blueprint, parameters=main.blueprint.parameters)
    levels, scales = (config.parameters, main.config.parameters), scales_in(config)
    of_study = build_parameters(blueprint, *levels, scales=scales)
    before = {each.name: each for each in of_study.parameters}
    # A parameter that only a scenario's expression uses is no mistake, even for a shipped model.
    in_expressions = settings.used_in_scenarios
    built = build_parameters(
        blueprint, *levels, settings.parameters, scales=scales | in_expressions
    )
    after = {each.name: each for each in built.parameters}
    redeclared = {
        name
        for name, each in after.items()
        if name in settings.parameters
        or (each.vector and each.vector.name in settings.parameters)
        or name not in before
    }
    # A vector that only grows keeps the calibrated values of the elements that it had.
    grown = {each.vector for name, each in after.items() if each.vector and name not in before}
    redeclared -= {
        name
        for name in redeclared & before.keys()
        if after[name].vector in grown
        and prior_signature(after[name]) == prior_signature(before[name])
        and prior_signature(before[name])
        and not (after[name].joint or after[name].conditions)
    }
    calibration.notices.extend(each for each in built.notices if each not in of_study.notices)
    fitted = [name for name in redeclared & best.keys() if name not in before or before[name].prior]
    if fitted:
        raise InputError(
            f"predict.parameters: {listed(sorted(fitted))} was calibrated, and its draws come from "
            "the study. To set or scale it, do so in a scenario."
        )
    if lost := [name for name in main.free if name not in after]:
        raise InputError(f"With these settings the model has no {listed(lost)}, which was fitted.")
    altered = [
        name
        for name in redeclared & before.keys()
        if after[name].prior or after[name].value != before[name].value
    ]
    if unmoved := [each for each in followers(built.parameters, altered) if each.name in best]:
        calibration.notices.append(
            f"predict.parameters changes what the prior of {titles(unmoved)} names, but the "
            "calibrated values stay as they are. To move them too, make the change in a scenario."
        )
    new = {each for each in grown if before.keys().isdisjoint(each.names)}
    untouched = [name for name in before if name not in redeclared and name not in best]
    for name in sorted(redeclared - before.keys()):
        if after[name].vector not in grown - new and (
            similar := nearest_name(name, untouched, _SIMILAR)
        ):
            calibration.notices.append(
                f"predict.parameters adds {name!r}, and leaves the study's {similar!r} as it is. "
                "Check that this is no slip."
            )
    parameters = [
        each if name in redeclared else _as_calibrated(each, calibration)
        for name, each in after.items()
    ]
    return parameters, {name for name in redeclared if after[name].prior}


def _as_calibrated(parameter: Parameter, calibration: Calibration) -> Parameter:
    """A parameter with the value or the expression that the study's stages found for it."""
    name, best = parameter.name, calibration.result.best
    if name in calibration.derived and name not in calibration.main.declared:
        return replace(parameter, expression=Expression(calibration.derived[name]))
    if parameter.is_constant:
        return replace(parameter, choices=(best[name],)) if name in best else parameter
    could_be_fitted = not parameter.expression and (parameter.prior or name in best)
    if could_be_fitted and name in calibration.values:
        return replace(parameter, value=calibration.values[name])
    return parameter


def _with_changes(
    before: Scenario, given: Mapping[str, Any], count: int, notices: list[str]
) -> Scenario:
    """Apply what a config says of a scenario's parameters to each of `count` draws."""
    allows_new = isinstance(before.model, UserModel)
    changes = _read_changes(given, before.parameters, before.blueprint.groups, allows_new)
    parameters, columns = {each.name: each for each in before.parameters}, dict(before.columns)
    computed = _computed(before, changes, count)
    for name, change in changes.items():
        columns.pop(name, None)
        if isinstance(change, Parameter):
            parameters[name] = change
            continue
        values, old = computed[name], parameters.get(name, Parameter(name))
        if old.prior and old.discrete and not old.choices:
            values = np.rint(values)
        first = float(values[0])
        if old.choices and isinstance(old.choices[0], bool):
            parameters[name] = Parameter(name, value=first, choices=(False, True))
        else:
            integer = old.discrete and not (values % 1).any()
            parameters[name] = Parameter(name, value=first, integer=integer, vector=old.vector)
        if np.ptp(values):
            columns[name] = values
    after = list(parameters.values())
    scenario = replace(
        before,
        model=sized(before.model, after),
        parameters=after,
        columns=columns,
        changed=[*before.changed, *changes],
    )
    if children := followers(before.parameters, changes):
        scenario = _with_followers(before, scenario, children, count)
        notices.append(
            f"Scenario {before.name} moves {titles(children)} too, whose prior names what it "
            "changes. Each value keeps its quantile under that prior."
        )
    _require_valid_values(scenario, count)
    return scenario


def _with_followers(
    before: Scenario, after: Scenario, children: Sequence[Parameter], count: int
) -> Scenario:
    """Move each of these children, in turn, with the parents that the scenario has changed."""
    columns = {**after.columns, **{each.name: np.zeros(count) for each in children}}
    after = replace(after, columns=columns)
    for draws in _blocks(count):
        unchanged = before.space, before.values(draws)
        for each in children:
            changed = after.space, after.values(draws)
            columns[each.name][draws] = moved_with_parents(each, unchanged, changed)
    return after


def _blocks(count: int) -> list[Ints]:
    return np.array_split(np.arange(count), math.ceil(count / ROWS_AT_ONCE))


def _computed(before: Scenario, changes: Mapping[str, Change], count: int) -> dict[str, Floats]:
    """Evaluate the expressions. Each sees the values from `before`, whatever their order."""
    formulas = {name: each for name, each in changes.items() if isinstance(each, Expression)}
    found = {name: np.empty(count) for name in formulas}
    for draws in _blocks(count) if formulas else ():
        values = before.values(draws)
        for name, formula in formulas.items():
            try:
                found[name][draws] = before.space.compute(formula, values)
            except ValueError:
                raise InputError(f"{name}: {formula.text!r} must give a number.") from None
            if not np.isfinite(found[name][draws]).all():
                raise InputError(f"{name}: {formula.text!r} is not finite in every draw.")
    return found


def _require_valid_values(scenario: Scenario, count: int) -> None:
    """Refuse values that are not finite, and shares that do not sum to 1."""
    vectors = vectors_of(scenario.declared)
    for draws in _blocks(count):
        values = scenario.values(draws)
        if not (finite := np.isfinite(values).all(axis=0)).all():
            name = scenario.space.all_names[int(finite.argmin())]
            raise InputError(f"{name} is not finite in every draw.")
        for vector, columns in vectors.items():
            if vector.shares and not np.allclose(values[:, columns].sum(axis=1), 1):
                raise InputError(
                    f"the shares of {vector.name} no longer sum to 1. Change the others too."
                )


def _read_changes(
    given: Mapping[str, Any],
    parameters: Sequence[Parameter],
    groups: Mapping[str, Sequence[str]],
    allows_new: bool,
) -> dict[str, Change]:
    """Read a scenario's changes, by parameter. A key may also name a vector or a group.

    `allows_new` is true for a user's model, which may read a parameter that was never declared.
    """
    known = {each.name: each for each in parameters}
    members = {name: list(names) for name, names in groups.items() if name not in known}
    members |= {vector.name: vector.names for vector in vectors_of(parameters)}
    changes: dict[str, Change] = {}
    for key, entry in given.items():
        for name, value in _by_element(key, entry, members):
            if name not in known:
                _require_plausible_name(name, [*known, *members], allows_new)
            try:
                change = _read_change(known.get(name), name, value, known)
                # A shipped model needs a number where it had one, and text where it had text.
                if (
                    not allows_new
                    and isinstance(change, Parameter)
                    and change.is_constant != known[name].is_constant
                ):
                    raise InputError(f"the model cannot take {value!r:.60}.")
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
            changes[name] = change
    return changes


def _require_plausible_name(name: str, known: list[str], allows_new: bool) -> None:
    """Refuse an unknown name, unless the model takes new ones and it does not look misspelt."""
    if nearest_name(name, known, _SIMILAR) or not allows_new or "[" in name:
        advice = " If it is a new one, give its usual value in `parameters`." if allows_new else ""
        raise InputError(f"there is no parameter {name!r}. {suggest(name, known)}{advice}")


def _by_element(
    key: str, entry: Any, members: Mapping[str, list[str]]
) -> Iterator[tuple[str, Any]]:
    """Spread an entry for a vector or a group over its members. Any other passes as it is."""
    if (names := members.get(key)) is None:
        yield key, entry
        return
    entry = unpacked(entry)
    if isinstance(entry, Mapping):
        values = {f"{key}[{label}]": each for label, each in entry.items()}
    elif not isinstance(entry, list):
        values = dict.fromkeys(names, entry)
    elif len(entry) == len(names):
        values = dict(zip(names, entry, strict=True))
    else:
        raise InputError(f"{key} has {len(names)} elements, but {len(entry)} values are given.")
    for name, value in values.items():
        if isinstance(value, str) and name in names:
            # In "0.8 * rate" for the vector rate, each element refers to itself.
            formula = Expression(value)
            vectors = formula.names & members.keys()
            renamed = {other: _counterpart(name, key, other, members) for other in vectors}
            value = formula.renamed(renamed).text
        yield name, value


def _counterpart(element: str, vector: str, other: str, members: Mapping[str, list[str]]) -> str:
    """The element of the `other` vector or group that has the same label as this one."""
    if (name := other + element.removeprefix(vector)) in members[other]:
        return name
    if other == vector:
        return element
    raise InputError(f"{element} has no element of {other} with its label to go with.")


def _read_change(old: Parameter | None, name: str, value: Any, known: Mapping[str, Any]) -> Change:
    """Read one parameter's new value, in the light of what kind of parameter it was, if any."""
    if hasattr(value, "rvs") or (isinstance(value, Mapping) and "prior" in value):
        raise InputError(
            "a scenario takes no prior. Declare an uncertain parameter in `parameters`, and use it "
            "here in an expression."
        )
    has_choices = old is not None and bool(old.choices) and not old.is_constant
    is_numeric = old is not None and all(map(is_number, old.choices)) and not old.is_constant
    if old and has_choices:
        if not np.isnan(position := old.encode([value])[0]):
            return replace(old, prior=None, value=float(position))
        if not is_numeric:
            choices = listed(map(repr, old.choices))
            raise InputError(f"{value!r} is not among its choices, {choices}.")
    if isinstance(value := as_number(value), str):
        return _formula(value, known) if is_numeric else _read_text(old, name, value, known)
    if is_numeric and isinstance(value, bool):
        value = int(value)
    if is_numeric and not is_number(value):
        raise InputError(f"give a number or an expression, not {value!r:.60}.")
    vector, prior = (old.vector, old.prior) if old else (None, None)
    if not is_number(value) or (np.isinf(value) and not (vector or prior)):
        # What is not a finite number reaches the model as a parameter's only choice.
        return Parameter(name, value=0.0, choices=(value,))
    integer = old.discrete if old and is_numeric else isinstance(value, int)
    if not np.isfinite(value) or (prior and integer and not has_choices and value % 1):
        raise InputError(f"it cannot take the value {value!r}.")
    return Parameter(name, value=float(value), integer=integer and not value % 1, vector=vector)


def _read_text(old: Parameter | None, name: str, text: str, known: Mapping[str, Any]) -> Change:
    """Read text for a parameter that is new, or whose old value is no number."""
    held = old.choices[0] if old else None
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
    # For a new parameter, text is an expression if it names a parameter or has an operator.
    try:
        names = Expression(text).names if old is None else set()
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
