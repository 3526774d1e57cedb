"""The keys of a study's config, as typed settings. docs/reference/config.md describes them.

A field's docstring is what an editor shows for that key, through `schema.py`.
"""

from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal

import pandas as pd
import pydantic
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from calib import limits
from calib.config.parameters.declarations import DeclaredParameters
from calib.config.parameters.shorthands import is_result
from calib.config.prediction import PredictSettings
from calib.config.targets.declarations import DeclaredTargets
from calib.config.targets.distance import DistanceSettings
from calib.config.targets.likelihood import LikelihoodSettings
from calib.config.targets.selection import Selection
from calib.problem.problem import Noise
from calib.settings import InputPath, Locate, Settings, portable_path, resolve_path
from calib.targets.targets import Alignment
from calib.tracking.settings import Tracking

_Names = Annotated[
    list[str], pydantic.BeforeValidator(lambda given: [given] if isinstance(given, str) else given)
]
"""A list of names, or one name alone."""


def _read_reuse(given: Any, info: pydantic.ValidationInfo) -> list[Any]:
    if given is None:
        return []
    several = given if isinstance(given, list | tuple) else [given]
    return [_read_source(each, info.context) for each in several]


def _read_source(given: Any, locate: Locate | None) -> Any:
    """One source of earlier runs: a path, a DataFrame, or a Result that has no folder."""
    if isinstance(given, str) and given.startswith("<"):
        # A stored config has this in place of an object. The study's folder has a copy of its runs.
        return given
    if isinstance(given, str | PathLike):
        return resolve_path(str(given), locate)
    if isinstance(given, pd.DataFrame):
        return given
    if is_result(given):
        return given.out or given
    raise ValueError(
        "expected an output folder, a Result, a table or a DataFrame, but found a "
        + type(given).__name__
    )


def _write_source(source: Any) -> str:
    if isinstance(source, Path):
        return portable_path(source)
    return source if isinstance(source, str) else f"<a {type(source).__name__}>"


Reusable = Annotated[
    list[Any],
    pydantic.PlainValidator(_read_reuse),
    pydantic.PlainSerializer(lambda sources: [_write_source(each) for each in sources]),
]


class BackendSettings(Settings):
    """Where simulations run. The name alone will do."""

    name: Literal["local", "ray"] = "local"
    """`local` uses this machine's cores, and `ray` a Ray cluster."""
    workers: int | None = Field(default=None, ge=0, le=limits.WORKERS)
    """How many simulations run at once. 0 runs the model in calib's own process."""
    address: str | None = None
    """The Ray cluster to join."""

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
    """Processor cores."""
    memory: PositiveFloat | None = None
    """Memory, in gigabytes."""
    gpus: NonNegativeFloat = 0.0
    """A whole number of GPUs, or a share of one that several simulations use."""

    @pydantic.field_validator("gpus")
    @classmethod
    def _whole_above_one(cls, gpus: float) -> float:
        if gpus > 1 and gpus % 1:
            raise ValueError("give a whole number, or a share of one GPU")
        return gpus


class _Fitting(Settings):
    """The keys that both the top level and a stage may have."""

    model: Any = None
    """A function such as model.py:simulate, a command, or a shipped model, with its settings."""
    parameters: DeclaredParameters = Field(default_factory=dict)
    """Each parameter's prior, range, choices, fixed value or expression, by its name."""
    targets: DeclaredTargets | None = None
    """The observed data: values by name, the path of a table, or a list of those."""
    keys: _Names | None = None
    """The columns by which the targets are joined to the model's outputs."""
    align: Alignment | dict[str, Any] | None = None
    """How an output with finer time steps meets its targets, for all series or by name."""
    repeats: int | None = Field(default=None, gt=0, le=limits.REPEATS)
    """Makes each evaluation the mean of this many runs."""
    noise: Noise | None = None
    """What the model's noise means: `real` if the data are one run of such a process, or `sampling`
    if the simulated population is merely small.
    """
    distance: DistanceSettings | None = None
    """How far outputs are from the targets: a name, a function, or a name with settings."""
    likelihood: LikelihoodSettings | None = None
    """How the targets were observed: a family, families by series, or a function."""
    free: _Names | None = None
    """The parameters to calibrate, by name, pattern or group. By default, all with a prior."""
    fit: Selection | None = None
    """The targets to fit, by name, pattern or a condition such as `source!=survey`. The others are
    only predicted.
    """
    strategy: Any = None
    """The method of search, from `calib list`: its name, or its settings with a `name`."""
    budget: NonNegativeInt | None = None
    """The most new simulations allowed. Each strategy has a default."""
    time_limit: PositiveFloat | None = None
    """The most seconds of search."""


class StageConfig(_Fitting):
    """One stage, or a group of stages that repeats."""

    name: str = Field(pattern=r"^[A-Za-z][A-Za-z0-9_-]*$", max_length=60)
    """The stage's name, which is also that of its folder."""
    main: bool = False
    """Marks the one stage that takes the study's strategy and budget, and gives its result."""
    enabled: bool = True
    """False leaves the stage out."""
    skip_for: _Names = Field(default_factory=list)
    """The stage is left out if the study's strategy is one of these."""
    source: InputPath | None = Field(None, alias="from")
    """An earlier study's output folder, whose result this stage takes without searching."""
    stages: list["StageConfig"] = Field(default_factory=list)
    """The members of a group."""
    repeat: int = Field(default=1, gt=0, le=limits.ROUNDS)
    """The most rounds that a group runs."""
    tolerance: PositiveFloat = 0.01
    """A group's rounds end when the distance changes by no more than this share."""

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
    """A calib study: a model, its parameters and targets, and a strategy to fit them."""

    experiment: str = Field("study", min_length=1, max_length=200)
    """The study's name, in the report and in MLflow."""
    about: str = ""
    """A sentence on the study, for `calib list` and the report."""
    constraints: _Names = Field(default_factory=list)
    """Conditions on the parameters, such as "a < b"."""
    ranges: _Names | None = None
    """The targets whose `low` and `high`, without a value, are a range, and not two groups or a
    gap. By default one run of the model tells.
    """
    stages: list[StageConfig] = Field(default_factory=list)
    """Searches that run in turn, each from the results of those before it."""
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    """One seed gives one result on any backend, with one kind of processor."""
    reuse: Reusable = Field(default_factory=list)
    """Earlier runs to take in: output folders, or tables of parameters and outputs."""
    trust_model: bool = False
    """Takes stored runs even if they seem to come from another model."""
    parallel: int = Field(default=1, gt=0, le=limits.WORKERS)
    """How many workers the strategy should keep busy."""
    give_up_after: PositiveInt = 50
    """The study ends if this many simulations fail before any succeeds."""
    resources: Resources = Field(default_factory=Resources)
    """What one simulation needs."""
    out: InputPath | None = None
    """A new folder for the ledger, the tables and the report."""
    report: bool = True
    """Whether the report is drawn. `calib report` can draw it later."""
    backend: BackendSettings = Field(default_factory=BackendSettings)
    """Where simulations run: `local` or `ray`."""
    tracking: Tracking = Field(default_factory=Tracking)
    """Where the study is logged: `mlflow`, `off` or a URI."""
    predict: PredictSettings | None = None
    """The scenarios that `calib predict` runs over the calibrated sets."""

    @pydantic.model_validator(mode="after")
    def _check_stages(self) -> "StudyConfig":
        if self.budget == 0 and not self.reuse:
            raise ValueError("budget: Input should be greater than 0, unless `reuse` gives runs")
        # Names become folders, and some file systems ignore letter case.
        names = [stage.name.lower() for stage in every_stage(self.stages)]
        if repeated := sorted({name for name in names if names.count(name) > 1}):
            raise ValueError(f"stages: the name {repeated[0]!r} is used twice")
        if self.stages and sum(stage.main for stage in every_stage(self.stages)) != 1:
            raise ValueError("stages: mark exactly one stage with `main: true`")
        return self


def every_stage(stages: list[StageConfig]) -> Iterator[StageConfig]:
    """Each stage and each group, with a group's members after it."""
    for stage in stages:
        yield stage
        yield from stage.stages


def scales_in(config: StudyConfig) -> set[str]:
    """Name the parameters that a likelihood uses as scales, which the model need not know."""
    likelihoods = (each.likelihood for each in (config, *every_stage(config.stages)))
    return {name for each in likelihoods if each for name in each.scales}


def with_replacements(stored: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Replace entries of a stored config by those from Python that are not None.

    A bare function replaces only the model's function, and the model's other settings stay.
    """
    config = {**stored, **{key: value for key, value in given.items() if value is not None}}
    if callable(config["model"]):
        config["model"] = stored["model"] | {"function": config["model"]}
    return config
