"""`calib init`."""

import shlex
from pathlib import Path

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
