"""`calib init`."""

import shlex
import shutil
import textwrap
from pathlib import Path
from typing import Any

import yaml

from calib import catalog
from calib.errors import InputError, suggest
from calib.files import write_text
from calib.locations import SHIPPED

_EXAMPLES = ("starter", "sick_sicker", "boarding_school")


def init(folder: Path, example: str = "starter") -> None:
    if example not in _EXAMPLES:
        raise InputError(f"--example: there is no {example!r}. {suggest(example, _EXAMPLES)}")
    files = {
        folder / source.relative_to(SHIPPED / example): source
        for source in sorted((SHIPPED / example).rglob("*"))
        if source.is_file() and "__pycache__" not in source.parts
    }
    if folder.is_file():
        raise InputError(f"{folder} is a file. Name a folder.")
    for path in files:
        if path.exists():
            raise InputError(f"{path} exists already, so nothing was written. Name another folder.")
    for path, source in files.items():
        write_text(path, source.read_text(encoding="utf-8"))
        print(f"Wrote {path}")
    if example == "starter":
        print(f"\nRun it:\n  cd {shlex.quote(str(folder))}\n  python -m calib experiment=my_study")


_PURPOSES = (
    "Start here",
    "A posterior",
    "One best fit",
    "Curves, totals and constants",
    "Exploring and checking",
)
"""As in docs/choosing.md."""
_FIRST_CHOICES = ("bayes", "emulator", "neural", "least_squares", "curves", "newton", "sensitivity")
_OWN = "Your own"


def list_names(config_dir: Path | None) -> None:
    folders = catalog.conf_folders(config_dir)
    width = shutil.get_terminal_size((200, 24)).columns
    for group, title in (("experiment", "Experiments"), ("strategy", "Strategies")):
        files = catalog.entries(group, folders)
        indent = max(map(len, files), default=0) + 4
        print(f"{title}, for {group}=NAME")
        entries = {name: _declared(file) for name, file in files.items()}
        purposes = {name: str(e.get("_purpose_", _OWN)) for name, e in entries.items()}
        for purpose in dict.fromkeys([*_PURPOSES, *purposes.values()]):
            names = [name for name in entries if purposes[name] == purpose]
            if names and group == "strategy":
                print(f"\n{purpose}")
            for name in sorted(names, key=lambda each: each not in _FIRST_CHOICES):
                line = f"  {name}".ljust(indent) + " ".join(
                    str(entries[name].get("about", "")).split()
                )
                print(textwrap.fill(line, max(width, indent + 30), subsequent_indent=" " * indent))
        print()


def _declared(file: Path) -> dict[str, Any]:
    try:
        return catalog.declared(file)
    except (yaml.YAMLError, InputError):
        return {"about": "(run `calib check` on it to see why it cannot be read here)"}
