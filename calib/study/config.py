"""A study's config, as typed objects. docs/reference.md describes every key."""

from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import pandas as pd
import pydantic
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from calib import catalog
from calib.errors import InputError
from calib.models.user.external import External
from calib.models.user.fingerprints import fingerprint
from calib.models.user.settings import Command, Function
from calib.models.user.sources import load_function
from calib.problem.blueprint import ModelSettings
from calib.problem.search import Strategy
from calib.problem.targets import Alignment
from calib.settings import InputPath, Locate, Settings, parse, portable_path, resolve_path
from calib.study.declarations import DeclaredParameters, plain
from calib.study.declared_likelihood import LikelihoodSettings
from calib.study.declared_targets import DeclaredTargets
from calib.study.observations import DistanceSettings
from calib.study.predict_settings import MODEL, PredictSettings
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
S = TypeVar("S", bound=Settings)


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
    align: Alignment | dict[str, Alignment] | None = None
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


def dump(settings: Settings, defaults: bool = True) -> dict[str, Any]:
    """Settings as plain data for config.yaml."""
    written = settings.model_dump(by_alias=True, exclude_defaults=not defaults, warnings=False)
    return dict(_as_text_if_foreign(plain(written)))


def _as_text_if_foreign(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _as_text_if_foreign(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_as_text_if_foreign(each) for each in value]
    simple = isinstance(value, str | int | float | None)
    return value if simple else f"<python {type(value).__name__} {fingerprint(value)[:12]}>"


def parse_strategy(
    given: Any, where: str, locate: Locate | None
) -> tuple[dict[str, Any], Strategy]:
    """A strategy from its name, its settings with `name`, or an instance; and its written form."""
    return _parse_component("strategy", Strategy, given, where, locate)


def parse_model(
    given: Any, where: str, locate: Locate | None
) -> tuple[dict[str, Any], ModelSettings]:
    """A model from its settings, a function or an instance; and its written form."""
    if callable(given) or (isinstance(given, str) and ":" in given):
        given = {"function": given}
    if isinstance(given, Mapping) and not given.keys() & {"name", "_target_"}:
        kind = External if given.get("external") else Command if "command" in given else Function
        own = {key: value for key, value in given.items() if key != "external" or value}
        given = parse(kind, own, where, locate)
    if isinstance(given, Function | Command | External):
        return dump(given), given
    return _parse_component("model", ModelSettings, given, where, locate)


def changed_model(
    record: Mapping[str, Any],
    settings: ModelSettings,
    changes: Any,
    where: str,
    locate: Locate | None,
) -> tuple[dict[str, Any], ModelSettings]:
    """A model with some other settings, or another model altogether; and its written form."""
    if callable(changes) or (isinstance(changes, str) and ":" in changes):
        changes = {"function": changes}
    kinds = {"function": Function, "command": Command, "external": External}
    if not isinstance(changes, Mapping) or changes.get("name", record.get("name")) != record.get(
        "name"
    ):
        return parse_model(changes, where, locate)
    if any(changes.get(key) and not isinstance(settings, kind) for key, kind in kinds.items()):
        return parse_model(changes, where, locate)
    naming = {key: record[key] for key in ("name", "_target_") if key in record}
    kept = {key: getattr(settings, key) for key in settings.model_fields_set}
    return parse_model({**naming, **kept, **changes}, where, locate)


def written_prediction(
    predict: PredictSettings, record: Mapping[str, Any], model: ModelSettings, locate: Locate | None
) -> dict[str, Any]:
    """The `predict` key with its models checked, and their files named wherever it is read."""

    def checked(changes: Any, where: str) -> tuple[Any, dict[str, Any], ModelSettings]:
        whole, settings = changed_model(record, model, changes, where, locate)
        keys = changes if isinstance(changes, Mapping) and "command" not in changes else whole
        return {key: whole[key] for key in keys if key in whole}, whole, settings

    written = dump(predict, defaults=False)
    if predict.model is not None:
        written[MODEL], record, model = checked(predict.model, "predict.model")
    for name, changes in predict.scenarios.items():
        if names_a_model(changes.get(MODEL)):
            where = f"predict.scenarios.{name}.model"
            written["scenarios"][name][MODEL] = checked(changes[MODEL], where)[0]
    return written


def names_a_model(given: Any) -> bool:
    """Otherwise it is the value of a parameter that is called `model`."""
    by_file = isinstance(given, str) and ":" in given
    return by_file or callable(given) or isinstance(given, Mapping | ModelSettings)


def _parse_component(
    group: str, base: type[S], given: Any, where: str, locate: Locate | None
) -> tuple[dict[str, Any], S]:
    if isinstance(given, base):
        target = f"{type(given).__module__}.{type(given).__qualname__}"
        files = catalog.entries(group).items()
        shipped = [name for name, file in files if catalog.declared(file)["_target_"] == target]
        naming = (
            {"name": shipped[0]} if shipped else {"name": type(given).__name__, "_target_": target}
        )
        return naming | dump(given), given
    settings = {"name": given} if isinstance(given, str) else given
    if not isinstance(settings, Mapping) or "name" not in settings:
        raise InputError(f"{where}: give a {group}'s name. `calib list` shows them.")
    naming = {key: str(settings[key]) for key in ("name", "_target_") if key in settings}
    own = {key: value for key, value in settings.items() if key not in (*naming, "about")}
    file = catalog.entries(group).get(naming["name"])
    if "_target_" not in naming or (
        file and catalog.declared(file)["_target_"] == naming["_target_"]
    ):
        # The name alone is stored, so that a class may move without breaking old configs.
        naming.pop("_target_", None)
        kind = catalog.class_of(group, naming["name"])
    else:
        naming["_target_"], kind = _users_class(naming["_target_"], locate)
        if not (isinstance(kind, type) and issubclass(kind, base)):
            raise InputError(f"{where}._target_ must be a subclass of {base.__name__}.")
    built = parse(kind, own, where, locate)
    return naming | dump(built), built


def _users_class(target: str, locate: Locate | None) -> tuple[str, Any]:
    place, _, name = target.rpartition(":" if ":" in target else ".")
    if place.endswith(".py"):
        path = resolve_path(place, (lambda _: locate(target)) if locate else None)
        if not path.is_file():
            raise InputError(f"_target_: there is no file {path}.")
        place = str(path)
    return f"{place}:{name}", load_function(f"{place}:{name}")
