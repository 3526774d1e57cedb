"""Builds a config from an experiment's YAML and the words on a command line.

Hydra composes the files, and parses each typed value. calib applies the overrides itself, since it
allows what Hydra does not: a key that the file lacks, a stage by its name, a strategy's setting
without `strategy.`, and a change to a key that the file has in its short form.
"""

import itertools
import logging
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from calib import catalog, limits
from calib.cli.loading import Origins, load, load_file, resolved
from calib.config.parameters.declarations import FROM_KEY
from calib.config.parameters.posterior_as_prior import open_posterior
from calib.config.parameters.table import read_parameters
from calib.config.study import StudyConfig
from calib.errors import InputError, suggest
from calib.locations import CONF
from calib.records import STUDY, read_config, relocation_of
from calib.settings import parse
from calib.study.record import runnable_config

_GROUPS = ("strategy", "backend", "tracking", "model")
"""The keys whose whole value is replaced before any override of a key within them."""


_CHOSEN_FIRST = ("experiment", "strategy")
"""The keys that choose files, and so are used before any other."""


@dataclass(frozen=True)
class Override:
    """One word of the command line: key=value, +key=value to add a key, or ~key to remove one."""

    key: str
    text: str
    """The value as typed."""
    remove: bool = False
    add: bool = False

    def __str__(self) -> str:
        return f"{self.key}={self.text}"

    @property
    def value(self) -> Any:
        """The value as Hydra's grammar reads it, or else the text as it was typed."""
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
    """Split words into their keys and values."""
    overrides = []
    for word in words:
        key, equals, text = word.partition("=")
        if not key.lstrip("+~") or not (equals or word.startswith("~")):
            raise InputError(f"Cannot read {word!r}. Write key=value, such as experiment=NAME.")
        name = key.lstrip("+~")
        steps = (1 if each in "[{(" else -1 for each in re.findall(r"[][{}()]", text))
        if name.count(".") + max(itertools.accumulate(steps), default=0) >= limits.DEPTH:
            raise limits.too_deep(f"The override {name:.60}")
        # A new name must bring its own class and settings.
        name = "strategy" if name == "strategy.name" else name
        overrides.append(Override(name, text, key.startswith("~"), key.startswith("+")))
    return overrides


def swept(overrides: Sequence[Override]) -> dict[int, list[Override]]:
    """Expand each override that lists several values, as seed=1,2,3 does. They go by position."""
    found: dict[int, list[Override]] = {}
    for position, override in enumerate(overrides):
        parsed = _parse_value(override.text)
        if parsed is not None and parsed.is_sweep_override():
            if not parsed.is_discrete_sweep():
                raise InputError(f"{override}: list the values, or use range(start, stop, step).")
            runs = math.prod(map(len, found.values())) * _length(parsed)
            name = f"With {override!s:.60}, the sweep"
            limits.check(name, runs, limits.SWEEP_RUNS, "runs", "List fewer values.")
            texts = list(parsed.sweep_string_iterator())
            found[position] = [replace(override, text=text) for text in texts]
    return found


def _length(sweep: Any) -> float:
    """Count the values of a sweep without listing them."""
    values = sweep.value()
    if not sweep.is_range_sweep():
        return len(values.list)
    return float((values.stop - values.start) / values.step) if values.step else math.inf


def combinations(overrides: Sequence[Override]) -> Iterator[tuple[list[Override], list[Override]]]:
    """Give, for each run of a sweep, all of its overrides and those of them that vary."""
    varying = swept(overrides)
    for chosen in itertools.product(*varying.values()):
        replaced = dict(zip(varying, chosen, strict=True))
        yield [replaced.get(place, each) for place, each in enumerate(overrides)], list(chosen)


def compose(
    overrides: Sequence[Override], folders: Sequence[Path], file: Path | None = None
) -> tuple[dict[str, Any], Origins]:
    """Build the plain config of one run, from an experiment or from a config `file`.

    The second result knows which folder each relative path in it starts from.
    """
    chosen = {each.key: each.text.strip("'\"") for each in overrides}
    _warn_of_repeats((each.key, each) for each in overrides if each.key in _CHOSEN_FIRST)
    origins = Origins()
    if file:
        config = _stored(file) if file.with_name(STUDY).exists() else load_file(file)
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
    # The key `settings` is used up in choosing the strategy, so it is changed before that.
    early = [each for each in overrides if each.key.startswith("settings.")]
    for override in early:
        _assign(config, override.key.split("."), override.value, override.remove)
    overrides = [each for each in overrides if each not in early]
    _choose_strategy(config, chosen.get("strategy"), folders, origins)
    apply(config, [each for each in overrides if each.key != "strategy"], origins)
    return config if file else resolved(config), origins


def _stored(file: Path) -> dict[str, Any]:
    """Read a config in an output folder, with the paths that hold where that is now."""
    if file.name == "config.yaml":
        config = runnable_config(file.parent)
        # A new study may have other targets, whose ranges are yet to be found.
        return config | {"ranges": read_config(file).get("ranges")}
    return dict(relocation_of(file.parent).absolute(read_config(file)))


def _choose_strategy(
    config: dict[str, Any], typed: str | None, folders: Sequence[Path], origins: Origins
) -> None:
    """Fill in `strategy` from the strategy's own file, the experiment, and its `settings` for it.

    If another strategy is `typed`, the experiment's settings for its own are dropped. Hydra would
    merge them into the other's.
    """
    own = config.get("strategy") or {}
    own = _mapping({"name": own} if isinstance(own, str) else own, "strategy")
    per_strategy = _mapping(config.pop("settings", None), "settings")
    known = catalog.entries("strategy", folders)
    for name in per_strategy:
        if name not in known:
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
    """Change a config in place, as the command line asks: whole groups first, then single keys."""
    applied = []
    for override in sorted(overrides, key=lambda each: each.key not in _GROUPS):
        value = override.value
        origins.add(value, Path.cwd())
        if override.key in ("backend", "tracking") and not isinstance(value, dict):
            value = _named_choice(override, config.get(override.key))
        path = _full_key(config, override.key)
        if not override.add:
            _refuse_new_parameter(config, path, origins)
        _assign(config, path, value, override.remove)
        applied.append((".".join(path), override))
    _warn_of_repeats(applied)


def _warn_of_repeats(overrides: Iterable[tuple[str, Override]]) -> None:
    """Warn of a key that is typed with two values. The last one holds, as it does in Hydra."""
    texts: dict[str, str] = {}
    for key, override in overrides:
        if override.remove:
            texts.pop(key, None)
            continue
        if (earlier := texts.get(key, override.text)) != override.text:
            _warn_once(f"{key} is given twice, so {override.text} is used and {earlier} is not.")
        texts[key] = override.text


# Every run of a sweep has the same words.
@cache
def _warn_once(text: str) -> None:
    logging.getLogger(__name__).warning(text)


def _named_choice(override: Override, present: Any) -> dict[str, Any]:
    """The settings that backend=NAME or tracking=NAME stands for.

    If the config has that name already, its other settings, such as an address, are kept.
    """
    name = {"false": "off", "true": "mlflow"}.get(override.text.lower(), override.text)
    declared = catalog.declared(catalog.find(override.key, name, catalog.conf_folders()))
    if isinstance(present, dict) and present.get("name") == declared.get("name"):
        return present
    return declared


def _refuse_new_parameter(config: dict[str, Any], path: list[str], origins: Origins) -> None:
    """Refuse a misspelt parameter, which a user's model would take as one more and never read."""
    model, names = config.get("model"), config.get("parameters")
    is_shipped = isinstance(model, dict) and "name" in model
    if not (path[0] == "parameters" and path[1:] and names) or is_shipped:
        return
    if isinstance(names, str) or FROM_KEY in names:
        names = _names_from(names, origins)
    if names and path[1] != FROM_KEY and {path[1], path[1].partition("[")[0]}.isdisjoint(names):
        hint = suggest(path[1], map(str, names))
        raise InputError(
            f"There is no parameter {path[1]!r}. {hint} To add it, type +{'.'.join(path)}=…"
        )


def _names_from(parameters: Any, origins: Origins) -> list[str]:
    """Name all parameters of a config that takes some from a table or an earlier study."""
    declared = parse(StudyConfig, {"parameters": parameters}, locate=origins).parameters
    source = declared[FROM_KEY].source
    if source is None:
        return list(declared)
    rows = open_posterior(source).declarations() if source.is_dir() else read_parameters(source)
    return [*rows, *declared]


def _full_key(config: dict[str, Any], key: str) -> list[str]:
    """Split a key at its dots.

    A strategy's setting may be typed without `strategy.`, as match=level.
    """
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
    """Set or remove the value at a path, and make the levels above it if need be."""
    node: Any = config
    for depth in range(len(path) - 1):
        place = _place_in(node, path, depth)
        child = node[place] if isinstance(node, list) else node.get(place)
        node[place] = _long_form(child, path[depth], path[depth - 1] if depth else "")
        node = node[place]
    place = _place_in(node, path, len(path) - 1)
    if not remove:
        node[place] = value
    elif isinstance(node, list) or place in node:
        del node[place]
    else:
        raise InputError(f"Cannot remove {'.'.join(path)}. {suggest(place, node)}")


def _long_form(value: Any, key: str, parent: str) -> Any:
    """Spell out a value that was written in a short form, so that a key within it can be set."""
    if parent == "parameters" and isinstance(value, list) and len(value) == 2:
        return {"low": value[0], "high": value[1]}
    if key == "parameters" and isinstance(value, str):
        return {FROM_KEY: value}
    if isinstance(value, str) and key in ("distance", "likelihood", *_GROUPS):
        return {"function" if ":" in value else "name": value}
    return value if isinstance(value, dict | list) else {}


def _place_in(node: Any, path: list[str], depth: int) -> Any:
    """The key or the position that a step of a path means. A stage may be given by its name."""
    step = path[depth]
    if not isinstance(node, list):
        return step
    names = [str(each.get("name")) if isinstance(each, dict) else "" for each in node]
    if step in names:
        return names.index(step)
    if step.isdecimal() and int(step) < len(node):
        return int(step)
    where = ".".join(path[:depth])
    raise InputError(f"{where} has no entry {step!r}. {suggest(step, filter(None, names))}")
