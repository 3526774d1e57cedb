"""A study's config, as typed objects. docs/reference/config.md describes every key."""

from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal

import pandas as pd
import pydantic
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from calib.config.parameters.declarations import DeclaredParameters
from calib.config.prediction import PredictSettings
from calib.config.targets.declarations import DeclaredTargets
from calib.config.targets.distance import DistanceSettings
from calib.config.targets.likelihood import LikelihoodSettings
from calib.settings import InputPath, Settings, portable_path, resolve_path
from calib.targets.targets import Alignment
from calib.tracking.settings import Tracking

_Names = Annotated[
    list[str], pydantic.BeforeValidator(lambda given: [given] if isinstance(given, str) else given)
]


def _sources(given: Any, info: pydantic.ValidationInfo) -> list[Any]:
    sources = []
    for each in given if isinstance(given, list | tuple) else [] if given is None else [given]:
        # What lived in Python stands in a stored config as "<...>"; its runs are in the folder.
        if isinstance(each, PathLike) or (isinstance(each, str) and not each.startswith("<")):
            each = resolve_path(str(each), info.context)
        elif not (isinstance(each, str | pd.DataFrame) or hasattr(each, "_origin")):
            raise ValueError(
                "expected an output folder, a Result, a table or a DataFrame, but found a "
                + type(each).__name__
            )
        sources.append(getattr(each, "out", None) or each if hasattr(each, "_origin") else each)
    return sources


def _written(sources: list[Any]) -> list[str]:
    return [
        portable_path(each)
        if isinstance(each, Path)
        else (each if isinstance(each, str) else f"<a {type(each).__name__}>")
        for each in sources
    ]


Reusable = Annotated[
    list[Any], pydantic.PlainValidator(_sources), pydantic.PlainSerializer(_written)
]


class BackendSettings(Settings):
    name: Literal["local", "ray"] = "local"
    workers: NonNegativeInt | None = None
    address: str | None = None

    @pydantic.model_validator(mode="wrap")
    @classmethod
    def _check(cls, given: Any, validate: Any) -> Any:
        backend = validate({"name": given} if isinstance(given, str) else given)
        if backend.address and backend.name != "ray":
            raise ValueError("an address needs backend=ray")
        if backend.workers == 0 and backend.name != "local":
            raise ValueError("workers=0, which runs the model in this process, needs backend=local")
        return backend


class Resources(Settings):
    """What one simulation needs."""

    cores: PositiveInt = 1
    memory: PositiveFloat | None = None
    """In gigabytes."""
    gpus: NonNegativeFloat = 0.0
    """A whole number, or a share of one that several simulations use."""

    @pydantic.field_validator("gpus")
    @classmethod
    def _whole_above_one(cls, gpus: float) -> float:
        if gpus > 1 and gpus % 1:
            raise ValueError("give a whole number, or a share of one GPU")
        return gpus


class _Fitting(Settings):
    """What a stage takes from the top level unless it gives its own."""

    model: Any = None
    parameters: DeclaredParameters = Field(default_factory=dict)
    targets: DeclaredTargets | None = None
    keys: _Names | None = None
    align: Alignment | dict[str, Any] | None = None
    repeats: PositiveInt | None = None
    distance: DistanceSettings | None = None
    likelihood: LikelihoodSettings | None = None
    free: _Names | None = None
    fit: _Names | None = None
    strategy: Any = None
    budget: NonNegativeInt | None = None
    time_limit: PositiveFloat | None = None


class StageConfig(_Fitting):
    """One stage, or a group of `stages` that repeats."""

    name: str = Field(pattern=r"^[A-Za-z][A-Za-z0-9_-]*$", max_length=60)
    main: bool = False
    enabled: bool = True
    skip_for: _Names = Field(default_factory=list)
    source: InputPath | None = Field(None, alias="from")
    stages: list["StageConfig"] = Field(default_factory=list)
    repeat: PositiveInt = 1
    tolerance: PositiveFloat = 0.01

    @pydantic.model_validator(mode="after")
    def _check(self) -> "StageConfig":
        if self.name in ("evaluations", "plots", "superseded"):
            raise ValueError(f"the name {self.name!r} is taken by a folder of the output")
        given = {key for key in self.model_fields_set if getattr(self, key)}
        if self.stages and (stray := given & {*_Fitting.model_fields, "main", "source"}):
            raise ValueError(f"{min(stray)} belongs to a stage, not to a group of stages")
        if self.budget == 0:
            raise ValueError("a stage's budget must be above 0")
        if self.repeat > 1 and not self.stages:
            raise ValueError("repeat belongs to a group, which lists its own stages")
        if any(each.stages for each in self.stages):
            raise ValueError("a group cannot hold another group")
        if self.main and (stray := given & {"strategy", "budget", "source"}):
            raise ValueError(f"the main stage takes no {min(stray)}: set it at the top level")
        return self


class StudyConfig(_Fitting):
    experiment: str = Field("study", min_length=1, max_length=200)
    about: str = ""
    constraints: _Names = Field(default_factory=list)
    stages: list[StageConfig] = Field(default_factory=list)
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    reuse: Reusable = Field(default_factory=list)
    trust_model: bool = False
    parallel: PositiveInt = 1
    give_up_after: PositiveInt = 50
    resources: Resources = Field(default_factory=Resources)
    out: InputPath | None = None
    report: bool = True
    backend: BackendSettings = Field(default_factory=BackendSettings)
    tracking: Tracking = Field(default_factory=Tracking)
    predict: PredictSettings | None = None

    @pydantic.model_validator(mode="after")
    def _check_stages(self) -> "StudyConfig":
        if self.budget == 0 and not self.reuse:
            raise ValueError("budget: Input should be greater than 0, unless `reuse` gives runs")
        names = [stage.name.lower() for stage in every_stage(self.stages)]
        if repeated := sorted({name for name in names if names.count(name) > 1}):
            raise ValueError(f"stages: the name {repeated[0]!r} is used twice")
        if self.stages and sum(stage.main for stage in every_stage(self.stages)) != 1:
            raise ValueError("stages: mark exactly one stage with `main: true`")
        return self


def every_stage(stages: list[StageConfig]) -> Iterator[StageConfig]:
    for stage in stages:
        yield stage
        yield from stage.stages


def scales_in(config: StudyConfig) -> set[str]:
    """The parameters that a likelihood names, which the model itself need not know."""
    likelihoods = (each.likelihood for each in (config, *every_stage(config.stages)))
    return {name for each in likelihoods if each for name in each.scales}


def with_replacements(stored: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """A stored config with entries from Python. A bare function keeps the model's settings."""
    config = {**stored, **{key: value for key, value in given.items() if value is not None}}
    if callable(config["model"]):
        config["model"] = stored["model"] | {"function": config["model"]}
    return config
