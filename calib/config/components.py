"""Models and strategies, from what a config says of them, and back."""

from collections.abc import Mapping
from typing import Any, TypeVar

from calib import catalog
from calib.config.parameters.shorthands import plain
from calib.errors import InputError
from calib.problem.blueprint import ModelSettings
from calib.problem.search import Strategy
from calib.settings import Locate, Settings, parse, resolve_path
from calib.user_models.external import External
from calib.user_models.fingerprints import fingerprint
from calib.user_models.settings import Command, Function
from calib.user_models.sources import load_function

S = TypeVar("S", bound=Settings)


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


def _parse_component(
    group: str, base: type[S], given: Any, where: str, locate: Locate | None
) -> tuple[dict[str, Any], S]:
    """A strategy or a model, as `group` says, and the form in which config.yaml records it.

    A shipped class is recorded by its name alone, so that it may move to another module without
    breaking stored configs.
    """
    if isinstance(given, base):
        return _naming_of(group, type(given)) | dump(given), given
    settings = {"name": given} if isinstance(given, str) else given
    if not isinstance(settings, Mapping) or "name" not in settings:
        raise InputError(f"{where}: give a {group}'s name. `calib list` shows them.")
    naming = {"name": str(settings["name"])}
    if "_target_" in settings:
        target, kind = _load_target(str(settings["_target_"]), locate)
        if not (isinstance(kind, type) and issubclass(kind, base)):
            raise InputError(f"{where}._target_ must be a subclass of {base.__name__}.")
        if naming["name"] not in catalog.names_of(group, kind):
            naming["_target_"] = target
    else:
        kind = catalog.class_of(group, naming["name"])
    not_settings = ("name", "_target_", *catalog.REMARKS)
    own = {key: value for key, value in settings.items() if key not in not_settings}
    built = parse(kind, own, where, locate)
    return naming | dump(built), built


def _naming_of(group: str, kind: type) -> dict[str, str]:
    """The keys by which config.yaml names a class that was passed from Python."""
    if shipped := catalog.names_of(group, kind):
        return {"name": shipped[0]}
    return {"name": kind.__name__, "_target_": f"{kind.__module__}.{kind.__qualname__}"}


def _load_target(target: str, locate: Locate | None) -> tuple[str, Any]:
    """Import what a `_target_` names, and give it with its reference as `place:name`."""
    place, _, name = target.rpartition(":" if ":" in target else ".")
    if place.endswith(".py"):
        path = resolve_path(place, (lambda _: locate(target)) if locate else None)
        if not path.is_file():
            raise InputError(f"_target_: there is no file {path}.")
        place = str(path)
    return f"{place}:{name}", load_function(f"{place}:{name}")
