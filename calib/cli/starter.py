"""`calib init`."""

import shlex
from pathlib import Path

from calib.errors import InputError
from calib.files import write_text
from calib.locations import SHIPPED

_TEMPLATE = SHIPPED / "starter"


def init(folder: Path) -> None:
    files = {
        folder / source.relative_to(_TEMPLATE): source
        for source in sorted(_TEMPLATE.rglob("*"))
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
    print(f"\nRun it:\n  cd {shlex.quote(str(folder))}\n  python -m calib experiment=my_study")
