"""Read and write tables."""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import pandas as pd

from calib.errors import InputError, suggest

__all__ = ["cell_error", "find_table", "read_table", "read_text", "write_table"]


def _key(name: object) -> str:
    return re.sub(r"[\s_-]+", "_", str(name).strip().lower())


def cell_error(source: object, row: int, column: str, problem: str) -> InputError:
    """An error that names the file, row and column."""
    name = "the table" if isinstance(source, pd.DataFrame) else source
    return InputError(f"{name}, row {row}, column {column!r}: {problem}")


def read_text(path: str | Path) -> str:
    """The text of a file."""
    try:
        return Path(path).read_text(encoding="utf-8-sig")
    except (OSError, UnicodeError) as error:
        raise InputError(f"{path}: cannot be read: {error}") from None


def find_table(folder: str | Path, name: str) -> Path:
    """The file in a folder that holds the named table."""
    for path in sorted(Path(folder).glob("*")):
        if path.name.lower() in (f"{name}.csv", f"{name}.tsv", f"{name}.xlsx"):
            return path
    raise InputError(f"{folder}: no table {name}.csv")


def write_table(frame: pd.DataFrame, path: str | Path) -> None:
    """Write a frame as CSV."""
    frame.to_csv(path, index=False)


def read_table(
    source: str | Path | pd.DataFrame,
    columns: Mapping[str, str],
    *,
    optional: Mapping[str, str] | None = None,
    others: str | None = None,
    aliases: Mapping[str, Sequence[str]] | None = None,
    blanks: Collection[str] = (),
) -> pd.DataFrame:
    """Read and check a table."""
    if isinstance(source, pd.DataFrame):
        raw = source.astype(str).fillna("").set_axis(range(1, len(source) + 1))
    else:
        try:
            raw = pd.read_csv(source, dtype=str, keep_default_na=False)
        except (OSError, ValueError) as error:
            raise InputError(f"{source}: cannot be read: {error}") from None
        raw.index += 2
    headers = {_key(each): each for each in raw.columns}
    plan = []
    for name, kind in {**columns, **(optional or {})}.items():
        found = [k for k in map(_key, [name, *(aliases or {}).get(name, ())]) if k in headers]
        if found:
            plan.append((name, kind, headers.pop(found[0])))
        elif name in columns:
            raise InputError(f"{source}: no column {name!r}. {suggest(name, raw.columns)}")
    if others:
        plan += [(str(each).strip(), others, each) for each in headers.values()]
    result = {}
    for name, kind, header in plan:
        cells = raw[header].str.strip()
        if name in columns and name not in blanks and (cells == "").any():
            raise cell_error(source, (cells == "").idxmax(), name, "the cell is empty.")
        try:
            if kind == "label":
                cells = cells.str.lower()
            elif kind == "date":
                cells = pd.to_datetime(cells, format="ISO8601")
            elif kind != "text":
                cells = cells.replace(["", "NA"], "nan").map(float)
                if kind == "integer" and cells.notna().all():
                    cells = cells.astype("int64")
        except ValueError as error:
            if kind != "auto":
                raise InputError(f"{source}, column {name!r}: {error}") from None
        result[name] = cells
    return pd.DataFrame(result)
