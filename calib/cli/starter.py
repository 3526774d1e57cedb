"""The verbs for getting started: `list`, `init` and `schema`.

`list` must stay quick, so nothing heavy is imported at the top of this module.
"""

import itertools
import os
import shlex
import shutil
import textwrap
from pathlib import Path
from typing import Any

import yaml

from calib import catalog
from calib.errors import InputError, suggest
from calib.locations import SHIPPED

SCHEMA_FILE = "calib.schema.json"
_EXAMPLES = ("starter", "sick_sicker", "boarding_school", "cluster")
_PURPOSES = (
    "Start here",
    "A posterior",
    "One best fit",
    "Curves, totals and constants",
    "Exploring and checking",
)
"""The headings under which strategies are listed, in the order of docs/choosing.md."""
_FIRST_CHOICES = ("bayes", "emulator", "neural", "least_squares", "curves", "newton", "sensitivity")
"""These strategies come first under their headings."""
_NO_PURPOSE = "Your own"


def list_names(config_dir: Path | None) -> None:
    """Print the experiments and the strategies, each with its `about`."""
    folders = catalog.conf_folders(config_dir)
    width = shutil.get_terminal_size((200, 24)).columns
    for group, title in (("experiment", "Experiments"), ("strategy", "Strategies")):
        files = catalog.entries(group, folders)
        indent = max(map(len, files), default=0) + 4
        print(f"{title}, for {group}=NAME")
        entries = {name: _read_entry(file) for name, file in files.items()}
        purposes = {name: str(each.get("_purpose_", _NO_PURPOSE)) for name, each in entries.items()}
        for purpose in dict.fromkeys([*_PURPOSES, *purposes.values()]):
            names = [name for name in entries if purposes[name] == purpose]
            if names and group == "strategy":
                print(f"\n{purpose}")
            for name in sorted(names, key=lambda each: each not in _FIRST_CHOICES):
                about = " ".join(str(entries[name].get("about", "")).split())
                line = f"  {name}".ljust(indent) + about
                print(textwrap.fill(line, max(width, indent + 30), subsequent_indent=" " * indent))
        print()


def init(folder: Path, example: str = "starter") -> None:
    """Write an example's files into a folder, with the schema that its configs link to."""
    from calib.files import write_text

    if example not in _EXAMPLES:
        raise InputError(f"--example: there is no {example!r}. {suggest(example, _EXAMPLES)}")
    if folder.is_file():
        raise InputError(f"{folder} is a file. Name a folder.")
    files = {
        folder / source.relative_to(SHIPPED / example): source.read_text(encoding="utf-8")
        for source in sorted((SHIPPED / example).rglob("*"))
        if source.is_file() and "__pycache__" not in source.parts
    }
    for path in files:
        if path.exists():
            raise InputError(f"{path} exists already, so nothing was written. Name another folder.")
    for path, text in files.items():
        is_study = path.suffix == ".yaml" and path.parent.name == "experiment"
        write_text(path, _with_schema_line(text, path, folder / SCHEMA_FILE) if is_study else text)
        print(f"Wrote {path}")
    if example != "cluster":
        schema(folder / SCHEMA_FILE)
    if example == "starter":
        print(f"\nRun it:\n  cd {shlex.quote(str(folder))}\n  python -m calib experiment=my_study")


def schema(out: Path | None) -> None:
    """Write the config's JSON Schema to a file, or print it."""
    import json

    from calib.config.schema import config_schema
    from calib.files import write_text

    text = json.dumps(config_schema(), indent=1) + "\n"
    if out is None:
        print(text, end="")
        return
    write_text(out, text)
    print(f"Wrote {out}")


def _read_entry(file: Path) -> dict[str, Any]:
    try:
        return catalog.declared(file)
    except (yaml.YAMLError, InputError):
        return {"about": "(run `calib check` on it to see why it cannot be read here)"}


def _with_schema_line(text: str, config: Path, schema_file: Path) -> str:
    """Add the comment by which an editor finds the schema of a config."""
    relative = Path(os.path.relpath(schema_file, config.parent)).as_posix()
    lines = text.splitlines(keepends=True)
    # Hydra reads a header such as "# @package" only at the very top.
    header = list(itertools.takewhile(lambda line: line.startswith("# @"), lines))
    return "".join(
        [*header, f"# yaml-language-server: $schema={relative}\n", *lines[len(header) :]]
    )
