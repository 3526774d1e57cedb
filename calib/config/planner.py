"""TODO."""

import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from calib import catalog
from calib.config.components import changed_model, dump, parse_model, parse_strategy
from calib.config.earlier_stage import earlier_result
from calib.config.parameters.building import build_parameters, free_names, matching
from calib.config.plan import MODEL_FUNCTION, Plan, Stage, StageGroup, sized
from calib.config.prediction import written_prediction
from calib.config.study import StageConfig, StudyConfig, every_stage, scales_in
from calib.config.suitability import (
    about_errors,
    about_names,
    about_repeats,
    about_smoothness,
    check_suits,
    check_timing,
)
from calib.config.targets.declarations import load_targets, written_targets
from calib.config.targets.distance import DistanceSettings
from calib.config.targets.likelihood import LikelihoodSettings
from calib.errors import InputError, listed, suggest
from calib.files import file_hash
from calib.priors.expressions import Expression
from calib.problem.blueprint import Blueprint, ModelSettings
from calib.problem.model import Model, UserModel
from calib.settings import Locate, parse, portable_path
from calib.strategies.auto import Auto
from calib.targets.distances import deviance_of
from calib.targets.keyed.periods import aligned
from calib.targets.likelihood.unused import unused_details, unused_distance
from calib.targets.likelihood.whole import Likelihood
from calib.targets.targets import Targets
from calib.user_models import sources
from calib.user_models.fingerprints import fingerprint
from calib.user_models.settings import code_files


def make_plan(given: Mapping[str, Any], locate: Locate | None = None) -> Plan:
    return _Planner(parse(StudyConfig, given, locate=locate), locate).plan()


class _Planner:
    def __init__(self, config: StudyConfig, locate: Locate | None) -> None:
        if config.model is None:
            raise InputError("There is no model. Choose experiment=NAME; `calib list` names them.")
        self._config, self._locate = config, locate
        self._written = dump(config)
        self._written["model"], self._model = parse_model(config.model, "model", locate)
        chosen = config.strategy or "smc"
        chosen = named_strategy(chosen) if isinstance(chosen, Mapping) else chosen
        self._written["strategy"], self._strategy = parse_strategy(chosen, "strategy", locate)
        self._blueprints: dict[str, Blueprint] = {}
        self._files: list[Path] = []
        self._functions: dict[str, str] = {}
        self._notices: list[str] = []

    def plan(self) -> Plan:
        config = self._config
        self._written["stages"] = [dump(each, defaults=False) for each in config.stages]
        groups = [
            group
            for stage, written in zip(config.stages, self._written["stages"], strict=True)
            if (group := self._group(stage, written))
        ]
        if not config.stages:
            only = StageConfig.model_construct(name="", main=True)
            groups = [StageGroup("", (self._stage(only, {}),))]
        if not any(stage.main for group in groups for stage in group.stages):
            raise InputError("stages: the main stage cannot be switched off.")
        if config.predict:
            main = next(stage for group in groups for stage in group.stages if stage.main)
            written = written_prediction(config.predict, *main.model_settings, self._locate)
            self._written["predict"] = written
        blueprints = self._blueprints.values()
        files = [*(file for each in blueprints for file in each.inputs), *self._files]
        inputs = {portable_path(file.resolve()): file_hash(file) for file in files}
        inputs |= self._functions
        if function := next((each.fingerprint for each in blueprints if each.fingerprint), ""):
            inputs[MODEL_FUNCTION] = function
        notices = [*(notice for each in blueprints for notice in each.notices), *self._notices]
        notices += about_errors([stage for group in groups for stage in group.stages])
        return Plan(
            config, self._written, _holding_known(groups), inputs, tuple(dict.fromkeys(notices))
        )

    def _group(self, config: StageConfig, written: dict[str, Any]) -> StageGroup | None:
        members = zip(config.stages or [config], written.get("stages") or [written], strict=True)
        stages = tuple(
            self._stage(each, record)
            for each, record in members
            if self._runs(config) and self._runs(each) and self._has_data(each, record)
        )
        return StageGroup(config.name, stages, config.repeat, config.tolerance) if stages else None

    def _runs(self, stage: StageConfig) -> bool:
        return stage.enabled and self._written["strategy"]["name"] not in stage.skip_for

    def _has_data(self, stage: StageConfig, written: dict[str, Any]) -> bool:
        if stage.main or not (reason := self._blueprint(stage, written).unavailable):
            return True
        self._notices.append(f"Stage {stage.name} was left out: {reason}")
        return False

    def _stage(self, own: StageConfig, written: dict[str, Any]) -> Stage:
        top, where = self._config, f"stages.{own.name}"
        blueprint = self._blueprint(own, written)
        if blueprint.unavailable:
            raise InputError(blueprint.unavailable)
        said = own.likelihood or top.likelihood or LikelihoodSettings()
        built = build_parameters(blueprint, top.parameters, own.parameters, scales=scales_in(top))
        parameters = built.parameters
        self._files += built.files
        self._notices += built.notices
        self._notices += about_names(blueprint.model, parameters)
        declared = self._targets(own, blueprint, written if own.targets else self._written)
        targets = _fitted(declared, own.fit or top.fit, blueprint.model)
        named = own.distance or top.distance
        distance = named or DistanceSettings(name=blueprint.distance)
        if isinstance(distance.covariance, Path):
            self._files.append(distance.covariance)
        self._watch(distance.function, f"the distance function{own.name and f' of {own.name}'}")
        self._files += said.files
        self._watch(said.function, f"the likelihood function{own.name and f' of {own.name}'}")
        likelihood = said.build(targets, parameters)
        self._notices += unused_details(likelihood)
        if distance.name == "rmse" and len(set(targets.weights) - {0}) > 1:
            self._notices.append(
                "distance=rmse ignores the targets' weights; weighted_rmse uses them."
            )
        free = free_names(own.free or top.free, parameters, blueprint.groups)
        if own.main and (default := default_auto(top, blueprint.model, likelihood, named)):
            self._written["strategy"], self._strategy = parse_strategy(default, "strategy", None)
        name, strategy = self._written["strategy"]["name"], self._strategy
        if not own.main:
            written["strategy"], strategy = parse_strategy(
                own.strategy, f"{where}.strategy", self._locate
            )
            name = written["strategy"]["name"]
        if own.source:
            strategy, files, notices = earlier_result(
                own.source, own.name, parameters, free, blueprint
            )
            name = "earlier"
            self._files += files
            self._notices += notices
        stage = Stage(
            own.name,
            own.main,
            name,
            strategy,
            blueprint,
            sized(blueprint.model, parameters),
            tuple(parameters),
            built.declared,
            free,
            tuple(map(Expression, top.constraints)),
            targets,
            (own.targets or top.targets) is not None,
            deviance_of(likelihood) if likelihood.stated else distance.build(targets),
            distance.build(targets) if likelihood.stated and named else None,
            distance.pilot,
            top.budget if own.main else own.budget,
            own.time_limit or (top.time_limit if own.main else None),
            Targets.join([declared, blueprint.unfitted])
            if blueprint.unfitted and declared is blueprint.targets
            else declared,
            said,
            own,
            self._model_of(own, written),
            (own.repeats or top.repeats or 1) if blueprint.model.noisy else 1,
        )
        self._notices += about_repeats(stage, own.repeats or top.repeats or 1)
        self._notices += about_smoothness(stage)
        check_timing(stage)
        check_suits(stage)
        by_likelihood = likelihood.stated and not strategy.simulates_data
        if (
            named
            and (by_likelihood or strategy.ignores_distance(stage.problem({}, {})))
            and not own.source
        ):
            self._notices += unused_distance(named.build(targets).name, name)
        return stage

    def _watch(self, function: Any, title: str) -> None:
        """Let a resume notice that a user's function has changed."""
        if callable(function) and sources.reference_to(function).startswith("<"):
            self._functions[title] = fingerprint(function)
        elif function:
            self._files += code_files(function).values()

    def _model_of(
        self, own: StageConfig, written: dict[str, Any]
    ) -> tuple[dict[str, Any], ModelSettings]:
        record, settings = self._written["model"], self._model
        if own.model:
            where = f"stages.{own.name}.model"
            if not isinstance(own.model, Mapping):
                raise InputError(f"{where} must hold the model settings that the stage changes.")
            record, settings = changed_model(record, settings, own.model, where, self._locate)
            written["model"] = {key: record[key] for key in own.model}
        return record, settings

    def _blueprint(self, own: StageConfig, written: dict[str, Any]) -> Blueprint:
        record, settings = self._model_of(own, written)
        key = json.dumps(record, sort_keys=True)
        if key not in self._blueprints:
            self._blueprints[key] = settings.load(self._config.seed)
        return self._blueprints[key]

    def _targets(self, own: StageConfig, blueprint: Blueprint, written: dict[str, Any]) -> Targets:
        top = self._config
        sources, align = own.targets or top.targets, own.align or top.align
        if align not in (None, "exact") and not isinstance(blueprint.model, UserModel):
            raise InputError(
                "align is for your own model. A shipped one aligns its outputs itself."
            )
        if sources is None:
            if blueprint.targets is None:
                raise InputError(
                    "There are no targets. Give `targets`: values by name, or a table."
                )
            return blueprint.targets
        loaded = load_targets(sources, top.keys if own.keys is None else own.keys)
        written["targets"] = written_targets(sources, loaded.parts)
        self._files += [each for each in sources if isinstance(each, Path)]
        # A stage with targets of its own need not have every series that the top level aligns.
        targets, notices = aligned(loaded.targets, align, strict=bool(own.align or not own.targets))
        self._notices += [*loaded.notices, *notices]
        return targets


def _fitted(targets: Targets, patterns: list[str] | None, model: Model) -> Targets:
    if patterns:
        chosen = matching("fit", patterns, targets.names, {})
        targets = targets.where(np.array([name in chosen for name in targets.names]))
    if not isinstance(model, UserModel):
        outputs = set(model.outputs)
        if missing := [name for name in targets.names if name not in outputs]:
            raise InputError(
                f"The model does not return the target {listed(map(repr, missing))}. "
                + suggest(missing[0], model.outputs)
            )
    return targets


def _holding_known(groups: list[StageGroup]) -> tuple[StageGroup, ...]:
    """The stages, with its known value given to each parameter that none of them frees."""
    freed = {name for group in groups for stage in group.stages for name in stage.free}

    def held(stage: Stage) -> Stage:
        parameters = (
            each if each.known is None or each.name in freed else replace(each, value=each.known)
            for each in stage.parameters
        )
        return replace(stage, parameters=tuple(parameters))

    return tuple(replace(group, stages=tuple(map(held, group.stages))) for group in groups)


def named_strategy(settings: Mapping[str, Any]) -> Mapping[str, Any]:
    """Settings that are given to no strategy, or that `auto` does not have, are those of smc."""
    if settings.get("name") != "auto":
        return settings if "_target_" in settings else {"name": "smc", **settings}
    others = {*settings} - {"name", "_target_", *catalog.REMARKS, *Auto.model_fields}
    return {"name": "smc", **{key: settings[key] for key in sorted(others)}} if others else settings


def default_auto(
    config: StudyConfig, model: Model, likelihood: Likelihood, distance: DistanceSettings | None
) -> dict[str, str] | None:
    """The settings of `auto`, if a study names no strategy and smc would not do."""
    # Which stages run was settled under the name smc.
    skips = {name for stage in every_stage(config.stages) for name in stage.skip_for}
    if config.strategy or skips & {"smc", "auto"}:
        return None
    if likelihood.stated:
        return {"name": "auto"}
    if likelihood.lacking or (distance and distance.name != "standard_error"):
        return None
    # Only a run can show that a user's model has noise.
    unknown = isinstance(model, UserModel) or not model.noisy
    return {"name": "auto", "if_noisy": "smc"} if unknown else None
