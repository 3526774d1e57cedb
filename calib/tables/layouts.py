"""Reads a long or wide table, in which the role of each column must first be found.

Such a table is read twice. The first reading keeps every cell as text, so that the caller can tell
the keys, such as a time or a region, from the values. The second gives each column the type that
its role needs. Tables of targets and the shipped models' data are both read in this way, each with
its own names for the roles.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from calib.tables.grid import Source
from calib.tables.headers import key
from calib.tables.reading import read_table


@dataclass(frozen=True, eq=False)
class UntypedTable:
    """A table that has been read as text, and can be read again with types.

    >>> frame = pd.DataFrame({"Week End": ["2024-11-09"], "Count": ["1,234"]})
    >>> table = UntypedTable.open(frame, known=["date", "count"], aliases={"date": ["week_end"]})
    >>> table.first_of(["value", "count"])
    'count'
    >>> table.typed({"date": "date", "count": "count"})["count"].tolist()
    [1234]
    """

    source: Source
    cells: pd.DataFrame
    """Every column as text. A required or known one has that name, and any other its header."""
    aliases: Mapping[str, Sequence[str]]

    @classmethod
    def open(
        cls,
        source: Source,
        *,
        required: Iterable[str] = (),
        known: Iterable[str] = (),
        aliases: Mapping[str, Sequence[str]] | None = None,
        blanks: Collection[str] = (),
    ) -> "UntypedTable":
        """Read every column as text.

        Args:
            source: A file's path, or a DataFrame.
            required: The columns that the table must have.
            known: The columns that it may have. They help to find the header below any titles.
            aliases: Other accepted headers for those names, the preferred first.
            blanks: The required columns whose cells may be empty.
        """
        cells = read_table(
            source,
            dict.fromkeys(required, "text"),
            optional=dict.fromkeys(known, "text"),
            others="text",
            aliases=aliases,
            blanks=blanks,
        )
        return cls(source, cells, aliases or {})

    def first_of(self, names: Iterable[str], fold: Callable[[str], str] = key) -> str | None:
        """Return the column that has the earliest of these names for a role, if there is one.

        `fold` reduces a header to the spelling in which the names are given.
        """
        by_name = {fold(column): column for column in reversed(self.cells.columns)}
        return next((by_name[name] for name in names if name in by_name), None)

    def typed(self, kinds: Mapping[str, str], filled: Collection[str] = ()) -> pd.DataFrame:
        """Read these columns again, each as its kind. Only the `filled` may have no empty cell."""
        blanks = [column for column in kinds if column not in filled]
        return read_table(self.source, kinds, aliases=self.aliases, blanks=blanks)
