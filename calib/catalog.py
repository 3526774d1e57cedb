"""Finds the strategies, models and experiments that the YAML files in conf folders declare.

A group is one of those kinds, and has the subfolder of its name. Nothing heavy is imported here, so
that `calib list` is quick.
"""

import importlib
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import yaml

from calib import limits
from calib.documents import SAFE_LOADER, parse_yaml
from calib.errors import InputError, suggest
from calib.locations import CONF

REMARKS = ("about", "_purpose_", "_method_")
"""The keys of a YAML file that describe it, in `calib list` and the report, and set nothing."""


def conf_folders(extra: Path | None = None) -> list[Path]:
    """List the folders that the command line takes configs from. An earlier one hides a later."""
    if extra and not extra.is_dir():
        raise InputError(f"--config-dir: there is no folder {extra}.")
    folders = [extra and extra.resolve(), Path.cwd() / "conf", CONF]
    return list(dict.fromkeys(each for each in folders if each and each.is_dir()))


def entries(group: str, folders: Sequence[Path] = (CONF,)) -> dict[str, Path]:
    """Find a group's files, by name. An earlier folder hides a later one."""
    found = {
        name: path
        for folder in reversed(folders)
        for name, path in (_shipped(group) if folder == CONF else _files(folder / group)).items()
    }
    return dict(sorted(found.items()))


def _files(folder: Path) -> dict[str, Path]:
    return {
        path.relative_to(folder).with_suffix("").as_posix(): path for path in folder.rglob("*.yaml")
    }


@cache
def _shipped(group: str) -> dict[str, Path]:
    """The shipped files do not change while calib runs, and a user's may."""
    return _files(CONF / group)


def find(group: str, name: str, folders: Sequence[Path] = (CONF,)) -> Path:
    """Find the file of a name in a group, or raise an InputError that suggests a name."""
    known = entries(group, folders)
    if name not in known:
        raise InputError(f"Unknown {group} {name!r}. {suggest(name, known)}")
    return known[name]


def declared(path: Path) -> dict[str, Any]:
    """Read a YAML file as it stands, without Hydra."""
    limits.check(path, path.stat().st_size, limits.TEXT_BYTES, "bytes")
    try:
        text = path.read_text(encoding="utf-8")
    except UnicodeError:
        from calib.tables import read_text

        text = read_text(path)
    # The shipped files are read often, and are known to be within the limits.
    content = yaml.load(text, SAFE_LOADER) if path.is_relative_to(CONF) else parse_yaml(text, path)
    return content if isinstance(content, dict) else {}


def class_of(group: str, name: str) -> Any:
    """Import the settings class of a shipped strategy or model."""
    module, _, attribute = declared(find(group, name))["_target_"].rpartition(".")
    return getattr(importlib.import_module(module), attribute)


def class_named(group: str, class_name: str) -> Any:
    """Import the shipped strategy or model whose class has this name, or give None."""
    names = _with_class_name(group, class_name)
    return class_of(group, names[0]) if names else None


def names_of(group: str, kind: type) -> list[str]:
    """The shipped names that stand for exactly this class. A user's own class has none."""
    return [
        name for name in _with_class_name(group, kind.__name__) if class_of(group, name) is kind
    ]


def _with_class_name(group: str, class_name: str) -> list[str]:
    """The shipped names whose `_target_` ends in this class name. Nothing is imported."""
    targets = {name: declared(file)["_target_"] for name, file in entries(group).items()}
    return [name for name, target in targets.items() if target.endswith(f".{class_name}")]


def has_setting(strategy: str, key: str) -> bool:
    """Whether a shipped strategy has a setting, which then prevails over a top-level key."""
    return strategy in entries("strategy") and key in class_of("strategy", strategy).model_fields
