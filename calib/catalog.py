"""The strategies, models and experiments that the YAML files in a conf folder declare."""

import importlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from calib.errors import InputError, suggest
from calib.locations import CONF

REMARKS = ("about", "_purpose_", "_method_")
"""The keys of a YAML file that describe it, in `calib list` and the report, and set nothing."""


def conf_folders(extra: Path | None = None) -> list[Path]:
    """Where the command line looks for configs, in order."""
    if extra and not extra.is_dir():
        raise InputError(f"--config-dir: there is no folder {extra}.")
    folders = [extra and extra.resolve(), Path.cwd() / "conf", CONF]
    return list(dict.fromkeys(each for each in folders if each and each.is_dir()))


def entries(group: str, folders: Sequence[Path] = (CONF,)) -> dict[str, Path]:
    """A group's files by name. An earlier folder hides a later one."""
    found = {
        path.relative_to(folder / group).with_suffix("").as_posix(): path
        for folder in reversed(folders)
        for path in (folder / group).rglob("*.yaml")
    }
    return dict(sorted(found.items()))


def find(group: str, name: str, folders: Sequence[Path] = (CONF,)) -> Path:
    known = entries(group, folders)
    if name not in known:
        raise InputError(f"Unknown {group} {name!r}. {suggest(name, known)}")
    return known[name]


def declared(path: Path) -> dict[str, Any]:
    try:
        text = path.read_text(encoding="utf-8")
    except UnicodeError:
        from calib.tables import read_text

        text = read_text(path)
    content = yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    return content if isinstance(content, dict) else {}


def class_of(group: str, name: str) -> Any:
    """The settings class of a shipped strategy or model."""
    module, _, attribute = declared(find(group, name))["_target_"].rpartition(".")
    return getattr(importlib.import_module(module), attribute)


def names_of(group: str, kind: type) -> list[str]:
    """The shipped names that stand for exactly this class. A user's own class has none."""
    return [
        name
        for name, file in entries(group).items()
        # The class's name is compared first, so that no other strategy has to be imported.
        if declared(file)["_target_"].endswith(f".{kind.__name__}")
        and class_of(group, name) is kind
    ]


def has_setting(strategy: str, key: str) -> bool:
    """Whether a shipped strategy has it. It then keeps its meaning beside a top-level key."""
    return strategy in entries("strategy") and key in class_of("strategy", strategy).model_fields
