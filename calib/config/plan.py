"""A study that is ready to run: its stages, with their models, parameters and targets loaded.

`planner.py` makes a plan from a config.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from calib.config.components import ChosenModel
from calib.config.parameters.building import carried_over
from calib.config.study import StageConfig, StudyConfig
from calib.config.targets.likelihood import LikelihoodSettings
from calib.errors import InputError, suggest
from calib.priors.expressions import Expression
from calib.priors.parameters import Parameter
from calib.priors.space import Space
from calib.problem.blueprint import Blueprint
from calib.problem.model import Model, UserModel
from calib.problem.problem import Noise, Problem
from calib.problem.search import Strategy
from calib.targets.distances import Distance
from calib.targets.penalties import with_smoothness
from calib.targets.targets import Targets

MODEL_FUNCTION = "the model function, or data that it refers to"
"""The key, among a plan's inputs, of a model function that was passed from Python."""


@dataclass(frozen=True, eq=False, kw_only=True)
class StageInputs:
    """A stage's model, parameters and targets, without anything that concerns its search.

    This is all that a prediction needs of a study's config.
    """

    config: StageConfig
    chosen_model: ChosenModel
    blueprint: Blueprint
    model: Model
    parameters: tuple[Parameter, ...]
    declared: frozenset[str]
    """The parameters whose value this stage sets itself, whatever earlier ones found."""
    free: frozenset[str]
    """The parameters that this stage calibrates."""
    constraints: tuple[Expression, ...]
    targets: Targets
    """The targets that this stage fits."""
    declared_targets: Targets
    """All of its targets, with those that `fit` leaves out."""
    own_targets: bool
    """Whether the study declares the targets. Otherwise they come with a shipped model."""
    likelihood: LikelihoodSettings


@dataclass(frozen=True, eq=False, kw_only=True)
class Stage(StageInputs):
    """A stage that is ready to run. A study without stages has one, whose name is empty."""

    name: str
    main: bool
    strategy_name: str
    strategy: Strategy
    distance: Distance
    """What ranks the evaluations. Under a stated likelihood, it is the deviance."""
    given_distance: Distance | None
    """A distance that the study names beside its likelihood, for a strategy that simulates data."""
    pilot: int | None
    """How many draws from the prior the distance learns its scale from, if the study says."""
    budget: int | None
    time_limit: float | None
    repeats: int
    """How many runs each evaluation is the mean of."""
    noise: Noise | None
    """What the model's noise means, if the study says."""

    def problem(
        self, found: Mapping[str, Parameter] | None = None, derived: Mapping[str, str] | None = None
    ) -> Problem:
        """The stage's problem, given any values that earlier stages `found` or `derived`."""
        parameters = carried_over(self.parameters, self.declared, found or {}, derived or {})
        return Problem(
            model=self.model,
            space=Space(parameters, self.free, self.constraints),
            targets=self.targets,
            distance=self.distance,
            penalty=with_smoothness(self.blueprint.penalty, parameters, self.free),
            structure=self.blueprint.structure,
            given_distance=self.given_distance,
            pilot=self.pilot,
            repeats=self.repeats,
            noise=self.noise,
        )


@dataclass(frozen=True)
class StageGroup:
    """Stages that run in turn, up to `repeat` times. A lone stage is a group of one."""

    name: str
    stages: tuple[Stage, ...]
    repeat: int = 1
    tolerance: float = 0.0
    """The rounds end when the last stage's distance changes by no more than this share."""


@dataclass(frozen=True, eq=False)
class Plan:
    """A validated config, with all that it names loaded."""

    config: StudyConfig
    written: dict[str, Any]
    """The content of config.yaml."""
    groups: tuple[StageGroup, ...]
    inputs: dict[str, str]
    """A hash of every file that was read, and of every function that was passed from Python."""
    notices: tuple[str, ...]
    """Warnings about the config."""

    @property
    def stages(self) -> Iterator[Stage]:
        """Every stage, in order."""
        return (stage for group in self.groups for stage in group.stages)

    @property
    def main(self) -> Stage:
        """The stage that takes the study's strategy and budget, and gives its result."""
        return next(stage for stage in self.stages if stage.main)

    def main_budget(self) -> int:
        """The main stage's budget over all its rounds: the study's, or its strategy's default."""
        main = self.main
        if main.budget is not None:
            return main.budget
        rounds = next(group.repeat for group in self.groups if main in group.stages)
        return rounds * main.strategy.default_budget(main.problem())


def sized(model: Model, parameters: list[Parameter]) -> Model:
    """Give a user's model the size that the parameter named by `model.size` holds."""
    if not isinstance(model, UserModel) or not model.size_parameter:
        return model
    sizes = {each.name: each for each in parameters if each.integer and each.value}
    if model.size_parameter not in sizes:
        raise InputError(
            f"model.size must name a fixed integer parameter, but is {model.size_parameter!r}. "
            + suggest(model.size_parameter, sizes)
        )
    return replace(model, size=int(sizes[model.size_parameter].start))  # type: ignore[type-var]
