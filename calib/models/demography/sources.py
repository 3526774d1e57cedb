"""Where a table is: a file that calib's reader knows, or a key of an HDF5 store."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd

from calib.errors import InputError, suggest
from calib.tables import read_table, read_text
from calib.tables.grid import source_name

_DETECTED = (None, ",", ";", "\t", "\\t", "|")


@dataclass(frozen=True)
class Source:
    path: Path
    table: str = ""
    """Its name in a DEMOS config."""
    key: str | None = None
    """Set for HDF5."""
    index: str | None = None
    delimiter: str | None = None
    text: Sequence[str] = ()
    """Columns to keep as text, such as codes with leading zeros."""

    def __str__(self) -> str:
        return f"{self.path} (table {self.table})" if self.table else str(self.path)

    def read(self, columns: Mapping[str, str], index: str, **options: Any) -> pd.DataFrame:
        """`read_table`, where the table's own index column may stand for the column `index`."""
        content: Path | pd.DataFrame = self.path
        if self.key is not None:
            content = self._from_store(self.key, index)
        elif self.delimiter not in _DETECTED:
            content = self._split()
        if self.index and self.index not in columns:
            options["aliases"] = {**options.get("aliases", {}), index: [self.index]}
        try:
            return read_table(content, columns, **options)
        except InputError as error:
            raise InputError(str(error).replace(source_name(content), str(self), 1)) from None

    def error(self, row: int, column: str, problem: str) -> InputError:
        return InputError(f"{self}, row {row}, column {column!r}: {problem}")

    def _split(self) -> pd.DataFrame:
        text = io.StringIO(read_text(self.path))
        try:
            return pd.read_csv(
                text, sep=self.delimiter, dtype=str, engine="python", index_col=False
            )
        except ValueError as error:
            raise InputError(f"{self} cannot be split at {self.delimiter!r}: {error}") from None

    def _from_store(self, key: str, index: str) -> pd.DataFrame:
        if not self.path.is_file():
            raise InputError(f"{self} does not exist. Check the file's path.")
        if not find_spec("tables"):
            raise InputError(
                f"{self} is HDF5, which needs an extra: pip install 'calib[hdf5]'. "
                "Or save the table as CSV or Parquet."
            )
        try:
            with pd.HDFStore(self.path, mode="r") as store:
                keys = [each.lstrip("/") for each in store]
                frame = store.get(key) if key.lstrip("/") in keys else None
        except (OSError, RuntimeError, TypeError, ValueError):
            raise InputError(
                f"{self} is not an HDF5 file that pandas can read. Write it with DataFrame.to_hdf."
            ) from None
        if not isinstance(frame, pd.DataFrame):
            raise InputError(f"{self} has no table at h5_key {key!r}. {suggest(key, keys)}")
        if frame.index.names == [None] and index not in frame:
            return frame.rename_axis(index)
        return frame
