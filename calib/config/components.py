"""Builds a model's or a strategy's settings from what a config says, and writes them back.

Each parser also gives the written form, which config.yaml records and which reads back the same.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

from calib import catalog, limits
from calib.config.parameters.shorthands import plain
from calib.errors import InputError
from calib.problem.blueprint import ModelSettings
from calib.problem.search import Strategy
from calib.settings import Locate, Settings, parse, resolve_path
from calib.user_models.settings import Command, External, Function
from calib.user_models.sources import fingerprint, load_function

S = TypeVar("S", bound=Settings)


FROM_PYTHON = "<python "
"""Begins the text that config.yaml has in place of an object that lived in a script."""


_NO_COUNTS = ("keep", "sweeps", "sizes")
"""Whole-number settings that cost calib no memory. Those named `max_…` are ceilings too."""
_LOWER_LIMITS = {
    **dict.fromkeys(("population", "batch"), limits.GENERATION),
    **dict.fromkeys(("starts", "restarts", "chains"), limits.SEARCHES),
    "repeats": limits.REPEATS,
}


class ChosenModel(NamedTuple):
    """The model that a study, a stage or a scenario runs."""

    written: dict[str, Any]
    """Its settings as config.yaml records them."""
    settings: ModelSettings


def dump(settings: Settings, defaults: bool = True) -> dict[str, Any]:
    """Turn settings into plain data for config.yaml, with or without those at their defaults."""
    written = settings.model_dump(by_alias=True, exclude_defaults=not defaults, warnings=False)
    return dict(_without_objects(plain(written)))


def _without_objects(value: Any) -> Any:
    """Replace what YAML cannot hold by its type and fingerprint. Nothing is ever pickled."""
    if isinstance(value, dict):
        return {key: _without_objects(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_without_objects(each) for each in value]
    if isinstance(value, str | int | float | None):
        return value
    return f"{FROM_PYTHON}{type(value).__name__} {fingerprint(value)[:12]}>"


_WITHOUT_OWN_NOISE = ("auto", "bayes", "smc")
"""The strategies that a user may give the emulator's setting `noise` by mistake."""


def parse_strategy(
    given: Any, where: str, locate: Locate | None
) -> tuple[dict[str, Any], Strategy]:
    """Build a strategy from its name, from its settings with a `name`, or from an instance.

    The written form comes first. `where` is the config's key, for errors.
    """
    if isinstance(given, Mapping) and "noise" in given and given.get("name") in _WITHOUT_OWN_NOISE:
        raise InputError(
            f"{where}.noise is a setting of emulator alone. Give noise={given['noise']} beside "
            "`strategy`, where it holds for every strategy."
        )
    written, strategy = _parse_component("strategy", Strategy, given, where, locate)
    if "_target_" not in written:
        _check_counts(written, where)
    return written, strategy


def _check_counts(value: Any, where: str) -> None:
    """Refuse a shipped strategy's count of draws, particles, points or the like, if it is vast."""
    if isinstance(value, dict):
        for key, each in value.items():
            if key not in _NO_COUNTS and not str(key).startswith("max_"):
                _check_counts(each, f"{where}.{key}")
    elif isinstance(value, list):
        for each in value:
            _check_counts(each, where)
    elif isinstance(value, int):
        most = _LOWER_LIMITS.get(where.rpartition(".")[2], limits.STRATEGY_COUNT)
        limits.check(where, value, most, "for this count", "Lower it.")


def parse_model(given: Any, where: str, locate: Locate | None) -> ChosenModel:
    """Build a model from a function, a reference to one, its settings, or an instance."""
    if _is_function(given):
        given = {"function": given}
    if isinstance(given, Mapping) and not given.keys() & {"name", "_target_"}:
        kind: type[ModelSettings] = Function
        if given.get("external"):
            kind = External
        elif "command" in given:
            kind = Command
        # `external: false` is allowed beside a function or a command, and says nothing.
        own = {key: value for key, value in given.items() if key != "external" or value}
        given = parse(kind, own, where, locate)
    if isinstance(given, Function | Command | External):
        return ChosenModel(dump(given), given)
    return ChosenModel(*_parse_component("model", ModelSettings, given, where, locate))


def changed_model(
    model: ChosenModel, changes: Any, where: str, locate: Locate | None
) -> ChosenModel:
    """Change some of a model's settings. Changes that name another model replace it whole."""
    if _is_function(changes):
        changes = {"function": changes}
    if not isinstance(changes, Mapping) or _names_another(model, changes):
        return parse_model(changes, where, locate)
    naming = {key: model.written[key] for key in ("name", "_target_") if key in model.written}
    kept = {key: getattr(model.settings, key) for key in model.settings.model_fields_set}
    return parse_model({**naming, **kept, **changes}, where, locate)


def _is_function(given: Any) -> bool:
    """Whether this is a function, or a reference to one such as model.py:simulate."""
    return callable(given) or (isinstance(given, str) and ":" in given)


def _names_another(model: ChosenModel, changes: Mapping[str, Any]) -> bool:
    name = model.written.get("name")
    kinds = {"function": Function, "command": Command, "external": External}
    return changes.get("name", name) != name or any(
        changes.get(key) and not isinstance(model.settings, kind) for key, kind in kinds.items()
    )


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
