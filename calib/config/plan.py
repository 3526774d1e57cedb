"""Checks a whole config and loads its inputs, before any simulation."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from calib.config.parameters.building import carried_over
from calib.config.study import StageConfig, StudyConfig
from calib.config.targets.likelihood import LikelihoodSettings
from calib.errors import InputError, suggest
from calib.priors.expressions import Expression
from calib.priors.parameters import Parameter
from calib.priors.space import Space
from calib.problem.blueprint import Blueprint, ModelSettings
from calib.problem.model import Model, UserModel
from calib.problem.problem import Problem
from calib.problem.search import Strategy
from calib.targets.distances import Distance
from calib.targets.penalties import with_smoothness
from calib.targets.targets import Targets

MODEL_FUNCTION = "the model function, or data that it refers to"
"""Stands among the inputs for a function that was passed from Python."""


@dataclass(frozen=True, eq=False)
class Stage:
    """A stage that is ready to run. A study without stages has one, whose name is empty."""

    name: str
    main: bool
    strategy_name: str
    strategy: Strategy
    blueprint: Blueprint
    model: Model
    parameters: tuple[Parameter, ...]
    declared: frozenset[str]
    """The parameters whose value this stage sets itself, whatever earlier ones found."""
    free: frozenset[str]
    constraints: tuple[Expression, ...]
    targets: Targets
    own_targets: bool
    """Whether the study declares them. Otherwise they come with a shipped model."""
    distance: Distance
    given_distance: Distance | None
    pilot: int | None
    budget: int | None
    time_limit: float | None
    declared_targets: Targets
    """With those that it does not fit."""
    likelihood: LikelihoodSettings
    config: StageConfig
    model_settings: tuple[dict[str, Any], ModelSettings]
    """As written, and as parsed."""
    repeats: int

    def problem(self, found: Mapping[str, Parameter], derived: Mapping[str, str]) -> Problem:
        """The stage's problem, given what earlier stages found."""
        parameters = carried_over(self.parameters, self.declared, found, derived)
        space = Space(parameters, self.free, self.constraints)
        blueprint = self.blueprint
        return Problem(
            self.model,
            space,
            self.targets,
            self.distance,
            with_smoothness(blueprint.penalty, parameters, self.free),
            blueprint.structure,
            self.given_distance,
            self.pilot,
            self.repeats,
        )


@dataclass(frozen=True)
class StageGroup:
    """Stages that run in turn, up to `repeat` times."""

    name: str
    stages: tuple[Stage, ...]
    repeat: int = 1
    tolerance: float = 0.0


@dataclass(frozen=True, eq=False)
class Plan:
    config: StudyConfig
    written: dict[str, Any]
    """The content of config.yaml."""
    groups: tuple[StageGroup, ...]
    inputs: dict[str, str]
    """The SHA-256 of every file that was read."""
    notices: tuple[str, ...]

    @property
    def stages(self) -> Iterator[Stage]:
        return (stage for group in self.groups for stage in group.stages)

    @property
    def main(self) -> Stage:
        return next(stage for stage in self.stages if stage.main)


def sized(model: Model, parameters: list[Parameter]) -> Model:
    """A user's model with the size that its size parameter holds."""
    if not isinstance(model, UserModel) or not model.size_parameter:
        return model
    sizes = {each.name: each for each in parameters if each.integer and each.value}
    if model.size_parameter not in sizes:
        raise InputError(
            f"model.size must name a fixed integer parameter, but is {model.size_parameter!r}. "
            + suggest(model.size_parameter, sizes)
        )
    return replace(model, size=int(sizes[model.size_parameter].start))  # type: ignore[type-var]
