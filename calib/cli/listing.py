"""`calib list`."""

import shutil
import textwrap
from pathlib import Path

import yaml

from calib import catalog
from calib.errors import InputError


def show(config_dir: Path | None) -> None:
    folders = catalog.conf_folders(config_dir)
    width = shutil.get_terminal_size((200, 24)).columns
    for group, title in (("experiment", "Experiments"), ("strategy", "Strategies")):
        files = catalog.entries(group, folders)
        indent = max(map(len, files), default=0) + 4
        print(f"{title}, for {group}=NAME")
        for name, file in files.items():
            line = f"  {name}".ljust(indent) + _about(file)
            print(textwrap.fill(line, max(width, indent + 30), subsequent_indent=" " * indent))
        print()


def _about(file: Path) -> str:
    try:
        return " ".join(str(catalog.declared(file).get("about", "")).split())
    except (yaml.YAMLError, InputError):
        return "(run `calib check` on it to see why it cannot be read here)"
