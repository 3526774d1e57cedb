"""Builds a config with Hydra, from conf folders and the words on a command line."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from calib import catalog
from calib.cli.loading import Origins, load, load_file, resolved
from calib.config.parameters.declarations import EVERYTHING
from calib.config.parameters.posterior_as_prior import open_posterior
from calib.config.parameters.table import read_parameters
from calib.config.study import StudyConfig
from calib.errors import InputError, suggest
from calib.locations import CONF
from calib.records import read_config
from calib.settings import parse

_GROUPS = ("strategy", "backend", "tracking", "model")


@dataclass(frozen=True)
class Override:
    key: str
    text: str
    """The value as typed."""
    remove: bool = False
    add: bool = False

    def __str__(self) -> str:
        return f"{self.key}={self.text}"

    @property
    def value(self) -> Any:
        parsed = _parse_value(self.text)
        if parsed is None or parsed.is_sweep_override():
            # Hydra's grammar has no room for the brackets, commas and accents of many paths.
            return self.text
        value = parsed.value()
        return self.text if self.key == "out" and isinstance(value, int | float) else value


def _parse_value(text: str) -> Any:
    try:
        return OverridesParser.create().parse_overrides([f"key={text}"])[0]
    except HydraException:
        return None


def parse_overrides(words: Sequence[str]) -> list[Override]:
    overrides = []
    for word in words:
        key, equals, text = word.partition("=")
        if not key.lstrip("+~") or not (equals or word.startswith("~")):
            raise InputError(f"Cannot read {word!r}. Write key=value, such as experiment=NAME.")
        name = key.lstrip("+~")
        # A new name must bring its own class and settings.
        name = "strategy" if name == "strategy.name" else name
        overrides.append(Override(name, text, key.startswith("~"), key.startswith("+")))
    return overrides


def swept(overrides: Sequence[Override]) -> dict[int, list[Override]]:
    """The values of each override that lists several, by its position."""
    found = {}
    for position, override in enumerate(overrides):
        parsed = _parse_value(override.text)
        if parsed is not None and parsed.is_sweep_override():
            if not parsed.is_discrete_sweep():
                raise InputError(f"{override}: list the values, or use range(start, stop, step).")
            texts = list(parsed.sweep_string_iterator())
            found[position] = [replace(override, text=text) for text in texts]
    return found


def combinations(overrides: Sequence[Override]) -> Iterator[tuple[list[Override], list[Override]]]:
    """Each run of a sweep: all of its overrides, and those that vary."""
    varying = swept(overrides)
    for chosen in itertools.product(*varying.values()):
        replaced = dict(zip(varying, chosen, strict=True))
        yield [replaced.get(place, each) for place, each in enumerate(overrides)], list(chosen)


def compose(
    overrides: Sequence[Override], folders: Sequence[Path], file: Path | None = None
) -> tuple[dict[str, Any], Origins]:
    """The plain config of one run, from an experiment or from a stored config `file`."""
    chosen = {each.key: each.text.strip("'\"") for each in overrides}
    origins = Origins()
    if file:
        config = read_config(file) if file.with_name("study.json").exists() else load_file(file)
        origins.default = file.resolve().parent
    elif "experiment" in chosen:
        name = chosen["experiment"]
        origins.default = catalog.find("experiment", name, folders).parent
        config = {"experiment": name} | load(
            "calib", folders, origins, f"experiment@_global_={name}"
        )
        overrides = [each for each in overrides if each.key != "experiment"]
    else:
        known = suggest("", catalog.entries("experiment", folders))
        raise InputError(f"Choose a study with experiment=NAME. {known}")
    early = [each for each in overrides if each.key.startswith("settings.")]
    for override in early:
        _assign(config, override.key.split("."), override.value, override.remove)
    overrides = [each for each in overrides if each not in early]
    _choose_strategy(config, chosen.get("strategy"), folders, origins)
    apply(config, [each for each in overrides if each.key != "strategy"], origins)
    return config if file else resolved(config), origins


def _choose_strategy(
    config: dict[str, Any], typed: str | None, folders: Sequence[Path], origins: Origins
) -> None:
    """Settings for one strategy must not follow the study to another, as Hydra would have it."""
    own = config.get("strategy") or {}
    own = _mapping({"name": own} if isinstance(own, str) else own, "strategy")
    per_strategy = _mapping(config.pop("settings", None), "settings")
    known = catalog.entries("strategy", folders)
    for name in per_strategy.keys() - known.keys():
        raise InputError(f"settings: there is no strategy {name!r}. {suggest(name, known)}")
    if not (typed or own or "smc" in per_strategy) and known["smc"].is_relative_to(CONF):
        # The default depends on the targets, which the plan reads.
        config["strategy"] = None
        return
    name = typed or own.get("name", "smc")
    base = {}
    if typed or name in known:
        catalog.find("strategy", name, folders)
        base = load(f"strategy/{name}", folders, origins)["strategy"]
    if name != own.get("name"):
        own = {}
    # An experiment that renames the default strategy has inherited its class.
    own = {
        key: value for key, value in own.items() if key not in base.keys() & {"name", "_target_"}
    }
    kept = _mapping(per_strategy.get(name), f"settings.{name}")
    for key in kept.keys() & {"budget", "distance", "likelihood"}:
        config[key] = kept.pop(key)
    if "model" in kept:
        model = config.get("model")
        model = {"function": model} if isinstance(model, str) else _mapping(model, "model")
        config["model"] = model | _mapping(kept.pop("model"), f"settings.{name}.model")
    config["strategy"] = base | own | kept


def _mapping(given: Any, key: str) -> dict[str, Any]:
    if not isinstance(given, dict | None):
        raise InputError(f"{key}: expected keys and values, but found {given!r:.80}.")
    return {str(name): value for name, value in (given or {}).items()}


def apply(config: dict[str, Any], overrides: Sequence[Override], origins: Origins) -> None:
    """Change a config as the command line asks: whole groups first, then single keys."""
    for override in sorted(overrides, key=lambda each: each.key not in _GROUPS):
        value = override.value
        origins.add(value, Path.cwd())
        if override.key in ("backend", "tracking") and not isinstance(value, dict):
            name = {"false": "off", "true": "mlflow"}.get(override.text.lower(), override.text)
            catalog.find(override.key, name, catalog.conf_folders())
            held = config.get(override.key)
            declared = catalog.declared(catalog.entries(override.key, catalog.conf_folders())[name])
            same = isinstance(held, dict) and held.get("name") == declared.get("name")
            value = held if same else declared
        path = _full_key(config, override.key)
        if not override.add:
            _refuse_new_name(config, path, origins)
        _assign(config, path, value, override.remove)


def _refuse_new_name(config: dict[str, Any], path: list[str], origins: Origins) -> None:
    """A user's model would take a mistyped parameter as one more, and never read it."""
    model, names = config.get("model"), config.get("parameters")
    is_shipped = isinstance(model, dict) and "name" in model
    if not (path[0] == "parameters" and path[1:] and names) or is_shipped:
        return
    if isinstance(names, str) or EVERYTHING in names:
        names = _names_from(names, origins)
    if names and path[1] != EVERYTHING and {path[1], path[1].partition("[")[0]}.isdisjoint(names):
        hint = suggest(path[1], map(str, names))
        raise InputError(
            f"There is no parameter {path[1]!r}. {hint} To add it, type +{'.'.join(path)}=…"
        )


def _names_from(parameters: Any, origins: Origins) -> list[str]:
    """The names of parameters that come from a table or an earlier study, and of the others."""
    declared = parse(StudyConfig, {"parameters": parameters}, locate=origins).parameters
    source = declared[EVERYTHING].source
    if source is None:
        return list(declared)
    rows = open_posterior(source).everything() if source.is_dir() else read_parameters(source)
    return [*rows, *declared]


def _full_key(config: dict[str, Any], key: str) -> list[str]:
    """A strategy's own setting may be typed without `strategy.`, as in match=level."""
    path = key.split(".")
    name = (config.get("strategy") or {}).get("name", "smc")
    if path[0] == "repeats" and catalog.has_setting(name, "repeats"):
        return ["strategy", *path]
    if path[0] in StudyConfig.model_fields or path[0] in config:
        return path
    name = "smc" if name == "auto" else name
    own = (
        catalog.class_of("strategy", name).model_fields
        if name in catalog.entries("strategy")
        else {}
    )
    if path[0] not in own:
        raise InputError(
            f"Unknown key {key!r}. {suggest(path[0], [*StudyConfig.model_fields, *own])}"
        )
    return ["strategy", *path]


def _assign(config: dict[str, Any], path: list[str], value: Any, remove: bool) -> None:
    node: Any = config
    for depth, step in enumerate(path):
        place: Any = (
            _position(node, step, ".".join(path[:depth])) if isinstance(node, list) else step
        )
        if depth == len(path) - 1:
            break
        child = node[place] if isinstance(node, list) else node.get(place)
        if (
            path[depth - 1 : depth] == ["parameters"]
            and isinstance(child, list)
            and len(child) == 2
        ):
            child = dict(zip(("low", "high"), child, strict=True))
        elif step == "parameters" and isinstance(child, str):
            child = {EVERYTHING: child}
        elif not isinstance(child, dict | list):
            named = isinstance(child, str) and step in ("distance", "likelihood", *_GROUPS)
            child = {"function" if ":" in child else "name": child} if named else {}
        node[place] = node = child
    if not remove:
        node[place] = value
    elif isinstance(node, list) or place in node:
        del node[place]
    else:
        raise InputError(f"Cannot remove {'.'.join(path)}. {suggest(place, node)}")


def _position(items: list[Any], step: str, where: str) -> int:
    """Stages can be addressed by name, and any list by position."""
    names = [str(each.get("name")) if isinstance(each, dict) else "" for each in items]
    if step in names:
        return names.index(step)
    if step.isdecimal() and int(step) < len(items):
        return int(step)
    raise InputError(f"{where} has no entry {step!r}. {suggest(step, filter(None, names))}")
