"""Checks a whole config and loads its inputs, so that mistakes show before any simulation.

`_Loader` reads each stage's model, parameters and targets. `_Planner` adds what a search needs:
the strategy, the distance and the limits. Both write what they resolve into `written`, which
becomes config.yaml.
"""

import itertools
import json
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from calib import catalog
from calib.config import suitability
from calib.config.components import ChosenModel, changed_model, dump, parse_model, parse_strategy
from calib.config.earlier_stage import earlier_result
from calib.config.parameters.building import build_parameters, free_names
from calib.config.parameters.pairing import paired_constraints
from calib.config.plan import MODEL_FUNCTION, Plan, Stage, StageGroup, StageInputs, sized
from calib.config.prediction import written_prediction
from calib.config.study import StageConfig, StudyConfig, every_stage, scales_in
from calib.config.targets.declarations import (
    LoadedTargets,
    load_finding_ranges,
    load_targets,
    written_targets,
)
from calib.config.targets.distance import DistanceSettings
from calib.config.targets.likelihood import LikelihoodSettings
from calib.config.targets.ranges import output_names, ranges_in, under_likelihood
from calib.config.targets.reading import Reading
from calib.config.targets.selection import columns_in, selected
from calib.errors import InputError, listed, suggest
from calib.files import file_hash
from calib.priors.space import Space
from calib.problem.blueprint import Blueprint
from calib.problem.model import Model, UserModel
from calib.problem.problem import Noise
from calib.problem.search import Strategy
from calib.settings import Locate, parse, portable_path
from calib.strategies.auto import Auto
from calib.targets.distances import deviance_of
from calib.targets.keyed.periods import aligned
from calib.targets.likelihood.likelihood import Likelihood
from calib.targets.likelihood.unused import unused_details, unused_distance
from calib.targets.targets import Targets
from calib.user_models import sources
from calib.user_models.settings import code_files
from calib.user_models.sources import fingerprint

_DEFAULT_STRATEGY = "smc"


def make_plan(given: Mapping[str, Any], locate: Locate | None = None) -> Plan:
    """Validate a config and load all that it names. `locate` resolves its relative paths."""
    return _Planner(parse(StudyConfig, given, locate=locate), locate).plan()


def load_main_stage(config: StudyConfig) -> tuple[StageInputs, dict[str, str]]:
    """Load the main stage's model, parameters and targets, and hash the files that they read."""
    loader = _Loader(config, None)
    stage = next((each for each in every_stage(config.stages) if each.main), _only_stage())
    inputs = loader.stage_inputs(stage, {})
    loader.watch_likelihood(inputs)
    return inputs, loader.hashes()


def _only_stage() -> StageConfig:
    """The stage of a study that declares none, which takes everything from the top level."""
    return StageConfig.model_construct(name="", main=True)


class _Loader:
    """Loads the inputs of stages, and keeps account of the files and functions that they use.

    In its methods, `stage` is a stage's own config, and `written` that stage's part of config.yaml.
    """

    def __init__(self, config: StudyConfig, locate: Locate | None) -> None:
        if config.model is None:
            raise InputError("There is no model. Choose experiment=NAME; `calib list` names them.")
        self._config, self._locate = config, locate
        self._model = parse_model(config.model, "model", locate)
        self.written: dict[str, Any] = dump(config) | {"model": self._model.written}
        self.blueprints: dict[str, Blueprint] = {}
        """By the model's settings, so that stages with the same ones load the model once."""
        self.files: list[Path] = []
        self.notices: list[str] = []
        self.ranges: set[str] = set()
        """The series of which some target is only a range."""
        self._functions: dict[str, str] = {}
        self._targets_by_source: dict[tuple[int, str], LoadedTargets] = {}

    def stage_inputs(self, stage: StageConfig, written: dict[str, Any]) -> StageInputs:
        top, blueprint = self._config, self.blueprint(stage, written)
        if blueprint.unavailable:
            raise InputError(blueprint.unavailable)
        built = build_parameters(blueprint, top.parameters, stage.parameters, scales=scales_in(top))
        self.files += built.files
        self.notices += built.notices
        self.notices += suitability.name_warnings(blueprint.model, built.parameters)
        free = free_names(stage.free or top.free, built.parameters, blueprint.groups)
        constraints = paired_constraints(top.constraints, built.parameters)
        likelihood = stage.likelihood or top.likelihood or LikelihoodSettings()
        space = partial(Space, built.parameters, free, constraints)
        record = written if stage.targets else self.written
        declared = self._targets(stage, blueprint, record, space)
        if ranges_in(declared):
            declared, notices = under_likelihood(declared, likelihood.families(declared))
            self.notices += notices
        fitted = _fitted_targets(declared, stage.fit or top.fit, blueprint.model)
        if blueprint.unfitted and declared is blueprint.targets:
            declared = Targets.join([declared, blueprint.unfitted])
        return StageInputs(
            config=stage,
            chosen_model=self._model_of(stage, written),
            blueprint=blueprint,
            model=sized(blueprint.model, built.parameters),
            parameters=tuple(built.parameters),
            declared=built.declared,
            free=free,
            constraints=constraints,
            targets=fitted,
            declared_targets=declared,
            own_targets=(stage.targets or top.targets) is not None,
            likelihood=likelihood,
        )

    def blueprint(self, stage: StageConfig, written: dict[str, Any]) -> Blueprint:
        model = self._model_of(stage, written)
        key = json.dumps(model.written, sort_keys=True)
        if key not in self.blueprints:
            self.blueprints[key] = model.settings.load(self._config.seed)
        return self.blueprints[key]

    def watch_distance(self, distance: DistanceSettings, stage: StageConfig) -> None:
        if isinstance(distance.covariance, Path):
            self.files.append(distance.covariance)
        self._watch(distance.function, "distance", stage)

    def watch_likelihood(self, inputs: StageInputs) -> None:
        self.files += inputs.likelihood.files
        self._watch(inputs.likelihood.function, "likelihood", inputs.config)

    def hashes(self) -> dict[str, str]:
        """Hash all that was read or watched, so that a resume can tell whether it has changed."""
        blueprints = self.blueprints.values()
        files = [*(file for each in blueprints for file in each.inputs), *self.files]
        hashes = {portable_path(file.resolve()): file_hash(file) for file in files}
        hashes |= self._functions
        if function := next((each.fingerprint for each in blueprints if each.fingerprint), ""):
            hashes[MODEL_FUNCTION] = function
        return hashes

    def _watch(self, function: Any, role: str, stage: StageConfig) -> None:
        """Note a user's function: by its files, or by its fingerprint if it lives in a script."""
        if callable(function) and sources.reference_to(function).startswith("<"):
            title = f"the {role} function" + (f" of {stage.name}" if stage.name else "")
            self._functions[title] = fingerprint(function)
        elif function:
            self.files += code_files(function).values()

    def _model_of(self, stage: StageConfig, written: dict[str, Any]) -> ChosenModel:
        if not stage.model:
            return self._model
        where = f"stages.{stage.name}.model"
        if not isinstance(stage.model, Mapping):
            raise InputError(f"{where} must hold the model settings that the stage changes.")
        model = changed_model(self._model, stage.model, where, self._locate)
        written["model"] = {key: model.written[key] for key in stage.model}
        return model

    def _targets(
        self,
        stage: StageConfig,
        blueprint: Blueprint,
        written: dict[str, Any],
        space: Callable[[], Space],
    ) -> Targets:
        top = self._config
        given, align = stage.targets or top.targets, stage.align or top.align
        if align not in (None, "exact") and not isinstance(blueprint.model, UserModel):
            raise InputError(
                "align is for your own model. A shipped one aligns its outputs itself."
            )
        if given is None:
            if blueprint.targets is None:
                raise InputError(
                    "There are no targets. Give `targets`: values by name, or a table."
                )
            return blueprint.targets

        def outputs(readings: list[Targets]) -> set[str] | None:
            targets = [aligned(each, align, strict=False)[0] for each in readings]
            return output_names(blueprint.model, space(), targets, top.backend.workers == 0)

        loaded = self._loaded(given, top.keys if stage.keys is None else stage.keys, outputs)
        found = set(ranges_in(loaded.targets))
        self.ranges.update(row.series for row in loaded.targets.rows if row.name in found)
        written["targets"] = written_targets(given, loaded.parts)
        self.files += [each for each in given if isinstance(each, Path)]
        # A stage with targets of its own need not have every series that the top level aligns.
        strict = bool(stage.align or not stage.targets)
        targets, notices = aligned(loaded.targets, align, strict=strict)
        self.notices += [*loaded.notices, *notices]
        return targets

    def _loaded(
        self,
        given: tuple[Any, ...],
        keys: list[str] | None,
        outputs: Callable[[list[Targets]], set[str] | None],
    ) -> LoadedTargets:
        """Load targets once for all the stages that share them, since it may take a model's run."""
        top, shared = self._config, (id(given), repr(keys))
        if shared not in self._targets_by_source:
            fits = (each.fit or () for each in (top, *every_stage(top.stages)))
            columns = columns_in(itertools.chain(*fits))
            reading = Reading(top.ranges or (), fills_gaps=top.ranges is None, columns=columns)
            self._targets_by_source[shared] = (
                load_finding_ranges(given, keys, reading, outputs)
                if top.ranges is None
                else load_targets(given, keys, reading)
            )
        return self._targets_by_source[shared]


class _Planner:
    """Decides which stages run, and gives each its strategy, distance and limits."""

    def __init__(self, config: StudyConfig, locate: Locate | None) -> None:
        self._config, self._locate = config, locate
        self._loader = _Loader(config, locate)
        self._written = self._loader.written
        chosen = config.strategy or _DEFAULT_STRATEGY
        if isinstance(chosen, Mapping):
            chosen = _with_strategy_name(chosen)
        self._written["strategy"], self._strategy = parse_strategy(chosen, "strategy", locate)

    def plan(self) -> Plan:
        config, loader = self._config, self._loader
        groups = self._groups()
        stages = [stage for group in groups for stage in group.stages]
        main = next((stage for stage in stages if stage.main), None)
        if main is None:
            raise InputError("stages: the main stage cannot be switched off.")
        if config.predict:
            written = written_prediction(config.predict, main.chosen_model, self._locate)
            self._written["predict"] = written
        self._record_ranges()
        notices = [
            *(notice for each in loader.blueprints.values() for notice in each.notices),
            *loader.notices,
            *suitability.unused_error_warnings(stages),
        ]
        return Plan(
            config=config,
            written=self._written,
            groups=_with_known_values(groups),
            inputs=loader.hashes(),
            notices=tuple(dict.fromkeys(notices)),
        )

    def _record_ranges(self) -> None:
        """Name the ranges in config.yaml, so that the stored study reads its targets alike."""
        named, found = self._config.ranges or [], self._loader.ranges
        if unused := [name for name in named if name not in found]:
            self._loader.notices.append(
                f"ranges: {unused[0]!r} is no target with a low and a high but no value."
            )
        self._written["ranges"] = sorted({*named, *found})
        if self._config.ranges is None and not found:
            # An empty list is the user's word that there are none, and a new study would keep it.
            del self._written["ranges"]

    def _groups(self) -> list[StageGroup]:
        entries = self._config.stages
        self._written["stages"] = [dump(entry, defaults=False) for entry in entries]
        if not entries:
            return [StageGroup("", (self._stage(_only_stage(), {}),))]
        groups = []
        for entry, written in zip(entries, self._written["stages"], strict=True):
            members = zip(entry.stages or [entry], written.get("stages") or [written], strict=True)
            stages = tuple(
                self._stage(member, record)
                for member, record in members
                if self._is_wanted(entry) and self._is_wanted(member)
                if self._has_data(member, record)
            )
            if stages:
                groups.append(StageGroup(entry.name, stages, entry.repeat, entry.tolerance))
        return groups

    def _is_wanted(self, stage: StageConfig) -> bool:
        return stage.enabled and self._written["strategy"]["name"] not in stage.skip_for

    def _has_data(self, stage: StageConfig, written: dict[str, Any]) -> bool:
        """Whether a shipped model's data support a stage. If not, the user is told why."""
        if stage.main or not (reason := self._loader.blueprint(stage, written).unavailable):
            return True
        self._loader.notices.append(f"Stage {stage.name} was left out: {reason}")
        return False

    def _stage(self, config: StageConfig, written: dict[str, Any]) -> Stage:
        top, loader = self._config, self._loader
        inputs = loader.stage_inputs(config, written)
        targets, blueprint = inputs.targets, inputs.blueprint
        named = config.distance or top.distance
        distance = named or DistanceSettings(name=blueprint.distance)
        loader.watch_distance(distance, config)
        loader.watch_likelihood(inputs)
        likelihood = inputs.likelihood.build(targets, list(inputs.parameters))
        loader.notices += unused_details(likelihood)
        if distance.function and distance.name != "function":
            loader.notices.append(
                f"The distance has both a function and the name {distance.name}, which is not used."
            )
        if distance.name == "rmse" and len(set(targets.weights) - {0}) > 1:
            loader.notices.append(
                "distance=rmse ignores the targets' weights; weighted_rmse uses them."
            )
        noise = config.noise or top.noise
        if config.main and (auto := _auto_as_default(top, likelihood, named, noise)):
            self._written["strategy"], self._strategy = parse_strategy(auto, "strategy", None)
        strategy_name, strategy = self._strategy_of(inputs, written)
        repeats = config.repeats or top.repeats or 1
        stage = Stage(
            **vars(inputs),
            name=config.name,
            main=config.main,
            strategy_name=strategy_name,
            strategy=strategy,
            distance=deviance_of(likelihood) if likelihood.stated else distance.build(targets),
            given_distance=distance.build(targets) if likelihood.stated and named else None,
            pilot=distance.pilot,
            budget=top.budget if config.main else config.budget,
            time_limit=config.time_limit or (top.time_limit if config.main else None),
            repeats=repeats if blueprint.model.noisy else 1,
            # An earlier stage's ABC only finds a start, whatever the noise means.
            noise=noise if config.main or not strategy.simulates_data else config.noise,
        )
        if noise and config.main and not blueprint.model.noisy:
            loader.notices.append(f"noise={noise} is not used, since the model has no noise.")
        loader.notices += suitability.repeat_warnings(stage, repeats)
        loader.notices += suitability.smoothness_warnings(stage)
        suitability.require_within_limits(stage)
        suitability.require_valid_timing(stage)
        suitability.require_sound_hierarchy(stage)
        loader.notices += suitability.hierarchy_warnings(stage)
        suitability.require_suited(stage)
        if named and not config.source:
            by_likelihood = likelihood.stated and not strategy.simulates_data
            if by_likelihood or strategy.ignores_distance(stage.problem()):
                loader.notices += unused_distance(named.build(targets).name, strategy_name)
        return stage

    def _strategy_of(self, inputs: StageInputs, written: dict[str, Any]) -> tuple[str, Strategy]:
        """A stage's strategy, and its name."""
        config = inputs.config
        if config.main:
            return self._written["strategy"]["name"], self._strategy
        where = f"stages.{config.name}.strategy"
        written["strategy"], strategy = parse_strategy(config.strategy, where, self._locate)
        if not config.source:
            return written["strategy"]["name"], strategy
        earlier, files, notices = earlier_result(config.source, inputs)
        self._loader.files += files
        self._loader.notices += notices
        return "earlier", earlier


def _fitted_targets(targets: Targets, patterns: list[str] | None, model: Model) -> Targets:
    """The targets that `fit` selects. A shipped model must have an output for each."""
    if patterns:
        targets = selected(targets, patterns)
    if not isinstance(model, UserModel):
        outputs = set(model.outputs)
        if missing := [name for name in targets.names if name not in outputs]:
            raise InputError(
                f"The model does not return the target {listed(map(repr, missing))}. "
                + suggest(missing[0], model.outputs)
            )
    return targets


def _with_known_values(groups: list[StageGroup]) -> tuple[StageGroup, ...]:
    """Set each parameter that no stage frees to its known value, if a shipped model has one."""
    freed = {name for group in groups for stage in group.stages for name in stage.free}

    def held(stage: Stage) -> Stage:
        parameters = (
            each if each.known is None or each.name in freed else replace(each, value=each.known)
            for each in stage.parameters
        )
        return replace(stage, parameters=tuple(parameters))

    return tuple(replace(group, stages=tuple(map(held, group.stages))) for group in groups)


def _with_strategy_name(settings: Mapping[str, Any]) -> Mapping[str, Any]:
    """Give settings to smc if they name no strategy, or if they name `auto` and are not its own.

    smc was the only default in release 1, so a config of that time may set smc's keys this way.
    """
    if settings.get("name") != "auto":
        return settings if "_target_" in settings else {"name": _DEFAULT_STRATEGY, **settings}
    others = set(settings) - {"name", "_target_", *catalog.REMARKS, *Auto.model_fields}
    if not others:
        return settings
    return {"name": _DEFAULT_STRATEGY, **{key: settings[key] for key in sorted(others)}}


def _auto_as_default(
    config: StudyConfig,
    likelihood: Likelihood,
    distance: DistanceSettings | None,
    noise: Noise | None,
) -> dict[str, str] | None:
    """The settings of `auto`, for a study that names no strategy and that ABC would not suit.

    None means that the study keeps the strategy that it has.
    """
    # Which stages run has been decided under the name smc, and another name must not change that.
    skips = {name for stage in every_stage(config.stages) for name in stage.skip_for}
    if config.strategy or skips & {_DEFAULT_STRATEGY, "auto"}:
        return None
    if likelihood.stated or noise == "sampling" or not (likelihood.lacking or distance):
        return {"name": "auto"}
    # Without noise, this distance asks for the same posterior as the errors do.
    if not likelihood.lacking and distance and distance.name == "standard_error":
        return {"name": "auto", "if_noisy": _DEFAULT_STRATEGY}
    return None
