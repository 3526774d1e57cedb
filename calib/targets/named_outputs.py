"""The dicts that a user's distance or likelihood gets, in which whole outputs are found by name."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.targets.keyed.labels import on_a_line
from calib.targets.targets import Row, Targets

RETURNED_NAN = np.copysign(np.nan, -1)
"""Its sign tells a NaN that the model returned from one that pads a shorter output."""
_BRACKETS = re.compile(r"\[(.*?)\](?=\[|$)", re.DOTALL)


class Incomplete(Exception):
    """A function read a target for which the simulation has no value."""


class _ColumnLayout(NamedTuple):
    columns: Ints
    places: tuple[Ints, ...] | None
    """For an array: each column's position along each axis."""
    index: Any


class OutputGatherer:
    """Gathers named columns, the targets and then any `further` outputs, into arrays or Series."""

    def __init__(self, targets: Targets, further: Sequence[str] = ()) -> None:
        self.targets = targets
        self._columns = {name: column for column, name in enumerate((*targets.names, *further))}
        self._rows = {row.name: row for row in targets.every_row}
        self._layouts: dict[str, _ColumnLayout | None] = {}

    def columns_of(self, name: Any) -> Ints | None:
        """The columns that make up the output of this name, or None if there is no such output."""
        if name in self._columns:
            return np.array([self._columns[name]])
        layout = self._layout(name)
        return None if layout is None else layout.columns

    def value(self, name: str, values: Floats, declared: bool) -> Any:
        """A number, an array or a Series. What was `declared` keeps its length, gaps and all."""
        if name in self._columns:
            return float(values[self._columns[name]])
        layout = self._layout(name)
        assert layout
        held = values[layout.columns]
        given = ~np.isnan(held) | np.signbit(held)
        if layout.places is None:
            import pandas as pd

            return pd.Series(held[given], layout.index[given], name=name)
        places = tuple(axis[given] for axis in layout.places)
        shape = [int(axis.max(initial=-1)) + 1 for axis in places]
        for row in self._rows.values() if declared else ():
            if row.series == name and row.is_gap and len(row.labels) == len(shape):
                shape = [max(size, int(at) + 1) for size, at in zip(shape, row.labels, strict=True)]
        array = np.full(shape, np.nan)
        array[places] = held[given]
        return array

    def _layout(self, name: Any) -> _ColumnLayout | None:
        if name not in self._layouts:
            self._layouts[name] = self._lay_out(name) if isinstance(name, str) else None
        return self._layouts[name]

    def _lay_out(self, name: str) -> _ColumnLayout | None:
        members = [each for each in self._columns if each.startswith(f"{name}[")]
        if not members:
            return None
        keyed = [row for row in self._rows.values() if row.series == name and row.columns]
        keys = [self._labels(name, each, keyed[0] if keyed else None) for each in members]
        depth = max(map(len, keys))
        levels = [
            [key[level] if level < len(key) else "" for key in keys] for level in range(depth)
        ]
        columns = np.array([self._columns[each] for each in members])
        if not keyed and all(text.isdecimal() for level in levels for text in level):
            places = tuple(np.array(level, dtype=np.int64) for level in levels)
            # Years are labels, whereas positions begin at 0 or just after a gap or a selection.
            if all(axis.min() == 0 for axis in places) or any(
                row.series == name and set(row.labels) == {"0"} for row in self._rows.values()
            ):
                return _ColumnLayout(columns, places, None)
        return _labelled(columns, levels, keyed[0].columns if keyed else None)

    def _labels(self, name: str, member: str, like: Row | None) -> tuple[str, ...]:
        if (row := self._rows.get(member)) and row.series == name and row.columns:
            return row.labels
        parts = _BRACKETS.findall(member[len(name) :])
        if like and len(like.labels) == len(parts):
            return tuple(parts)
        comma = ", " if any(", " in part for part in parts) else ","
        return tuple(text for part in parts for text in part.split(comma))


def _labelled(columns: Ints, levels: list[list[str]], names: Sequence[str] | None) -> _ColumnLayout:
    import pandas as pd

    typed, ranks = [], []
    for level in levels:
        line = on_a_line(level)
        if line is None:
            typed.append(level)
        elif line[1]:
            typed.append(pd.to_datetime(np.rint(line[0] * 86_400), unit="s"))
        else:
            typed.append(line[0] if (line[0] % 1).any() else line[0].astype(np.int64))  # type: ignore[arg-type]
        ranks.append(pd.factorize(np.array(level))[0] if line is None else line[0])
    order = np.lexsort(ranks[::-1])
    titles = [each or None for each in names] if names and len(names) == len(levels) else None
    index = pd.MultiIndex.from_arrays(typed, names=titles)[order]
    return _ColumnLayout(
        columns[order], None, index if len(levels) > 1 else index.get_level_values(0)
    )


class Outputs(dict[str, Any]):
    """A number for each target. Any other output, or a whole series, is found by its name."""

    def __init__(self, wholes: OutputGatherer, values: Floats, declared: bool = False) -> None:
        super().__init__(zip(wholes.targets.names, values.tolist(), strict=False))
        self._wholes, self._values, self._declared = wholes, values, declared
        self.looked_up: dict[str, Ints] = {}
        """The columns behind each name that is not a target's."""

    def __missing__(self, name: Any) -> Any:
        columns = self._wholes.columns_of(name)
        if columns is None:
            raise KeyError(name)
        self.looked_up[name] = columns
        return self._wholes.value(name, self._values, self._declared)

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or self._wholes.columns_of(name) is not None

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


class ShortOutputs(Outputs):
    """The outputs of a simulation that lacks some targets. Only whole series can be read."""

    def __init__(self, wholes: OutputGatherer, values: Floats, lacking: Bools) -> None:
        super().__init__(wholes, values)
        self._lacking = set(wholes.targets.named(lacking))

    def __getitem__(self, name: str) -> Any:
        if name in self._lacking:
            raise Incomplete
        return super().__getitem__(name)

    def __iter__(self) -> Iterator[str]:
        raise Incomplete

    def _refuse(self) -> Any:
        raise Incomplete

    keys = values = items = copy = _refuse
