"""Finds an output by its name, wherever a result holds it, with all the keys of its values.

A *long* table has one column of values, and a column that says which output each row is of. This
module also names the values that no target takes, since the ledger keeps those too.
"""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calib.arrays import Ints
from calib.targets.keyed.labels import heading, is_number, is_remark, is_usual_key, label, texts
from calib.targets.keyed.series import TargetSeries
from calib.targets.outputs import Leaf

NAME_COLUMNS = ("name", "variable", "output", "outcome", "measure", "indicator", "target", "series")
"""What the column of names in a long table may be called."""

KeyColumn = tuple[str, list[str]]
"""A key's name, which may be empty, and a label for each value."""


@dataclass(frozen=True, eq=False)
class FoundOutput:
    """The values of one output."""

    elements: Ints
    """Their positions among all the result's numbers."""
    columns: list[KeyColumn]
    leaf: Leaf
    """The first leaf that holds any of them."""
    has_bare_axis: bool = False
    """Whether some values differ only in their position."""

    def __len__(self) -> int:
        return len(self.elements)


class Lookup:
    """Searches the leaves of one result, given the names of the targets' `outputs` and `keys`."""

    def __init__(self, leaves: list[Leaf], outputs: Collection[str], keys: Collection[str]) -> None:
        self.leaves = leaves
        self._outputs, self._keys = {*map(heading, outputs)}, {*map(heading, keys)} - {""}
        self.numeric = [leaf for leaf in leaves if leaf.values is not None]
        ends = np.cumsum([0, *(math.prod(leaf.shape) for leaf in self.numeric)])
        self.elements = {
            leaf: np.arange(ends[place], ends[place + 1]) for place, leaf in enumerate(self.numeric)
        }
        self.read: dict[Leaf, list[str]] = {}
        """The leaves whose cells have served as keys."""
        self._columns: dict[Leaf, list[KeyColumn]] = {}

    def find(self, name: str, only: bool = False) -> FoundOutput | None:
        """The output of this name. If it is the `only` one sought, it need not bear the name."""
        for spell in (str, heading):
            if parts := self._named(spell(name), spell) or list(self._in_long(spell(name), spell)):
                return _stacked(parts)
        bare = [leaf for leaf in self._values if not leaf.path and leaf.title is None]
        return self.whole(bare[0]) if only and bare else None

    def whole(self, leaf: Leaf, further: Collection[str] = ()) -> FoundOutput:
        """All of one leaf as an output, with `further` labels that hold for all its values."""
        elements = self.elements[leaf]
        columns = [("", [each] * len(elements)) for each in further] + self.columns(leaf)
        keyed = {key.axis for key in leaf.keys}
        if self._neighbours(leaf):
            keyed.update(range(len(leaf.shape)))
        elif leaf.index is not None and not leaf.is_counted:
            keyed.add(0)
        bare = any(size > 1 and axis not in keyed for axis, size in enumerate(leaf.shape))
        return FoundOutput(elements, columns, leaf, bare)

    def names_in(self, leaf: Leaf) -> list[str]:
        """What a target could call the values of a leaf."""
        if not leaf.path:
            return list(leaf.element_names) if leaf.title is None else [label(leaf.title)]
        if self.is_long(leaf):
            for name, labels in self.columns(leaf):
                if heading(name) in NAME_COLUMNS:
                    return labels
        return [label(leaf.path[-1])] if leaf.in_table else [leaf.name]

    def key_names(self, leaf: Leaf) -> list[str]:
        """The names of a leaf's keys. No cell is read for this."""
        names = [label(each.path[-1]) for each in self._neighbours(leaf)]
        names += [key.name or "its labels" for key in leaf.keys if key.axis is not None]
        if leaf.index is not None and not leaf.is_counted:
            names += [str(each or "its index") for each in getattr(leaf.index, "names", [""])]
        return names

    def columns(self, leaf: Leaf) -> list[KeyColumn]:
        """A leaf's keys: those of its own index and axes, and the key columns beside it."""
        if leaf not in self._columns:
            columns = [(label(each.path[-1]), self._cells(each)) for each in self._neighbours(leaf)]
            own = [] if leaf.is_counted else leaf.levels()
            for key in leaf.keys:
                places = np.indices(leaf.shape)[key.axis] if key.axis is not None else None
                labels = texts(key.labels)
                spread = [0] * len(self.elements[leaf]) if places is None else places.flat
                own.append((key.name, [labels[place] for place in spread]))
            if leaf.in_table and any(
                is_usual_key(name) or self._asked(name) for name, _ in columns
            ):
                # Beside key columns, an index of nameless integers is left over from a selection.
                own = [each for each in own if each[0] or not all(map(str.isdecimal, each[1]))]
            named = {heading(name) for name, _ in columns} - {""}
            self._columns[leaf] = [each for each in own if heading(each[0]) not in named] + columns
        return self._columns[leaf]

    def is_key(self, leaf: Leaf) -> bool:
        """Whether a leaf is a column of keys, and so no output."""
        name = label(leaf.path[-1]) if leaf.path else ""
        if leaf.cells is None or len(leaf.shape) > 1 or heading(name) in self._outputs:
            return False
        if self._asked(name) or (is_usual_key(name) and bool(leaf.shape or leaf.in_table)):
            return True
        return leaf.in_table and leaf.values is None

    def _asked(self, name: str) -> bool:
        return heading(name) in self._keys

    @cached_property
    def _key_leaves(self) -> list[Leaf]:
        named = [leaf for leaf in self.leaves if leaf.path]
        names = [each for each in named if each.values is None and len(each.shape) == 1]
        return [
            leaf
            for leaf in named
            if self.is_key(leaf)
            or (leaf in names and heading(label(leaf.path[-1])) in NAME_COLUMNS)
        ]

    @cached_property
    def _values(self) -> list[Leaf]:
        keys = set(self._key_leaves)
        return [leaf for leaf in self.numeric if leaf not in keys]

    def _neighbours(self, leaf: Leaf) -> list[Leaf]:
        """The key columns of a table, or of a dict of vectors, that a leaf stands in."""
        shape = leaf.shape
        is_matrix = len(shape) > 1 and leaf.is_vector and not leaf.keys
        if is_matrix and leaf.path and heading(label(leaf.path[-1])) in self._outputs:
            shape = (math.prod(shape),)
        return [
            each
            for each in self._key_leaves
            if (each.path[:-1], each.shape) == (leaf.path[:-1], shape)
            and leaf.path
            and each is not leaf
        ]

    def _cells(self, leaf: Leaf) -> list[str]:
        if leaf not in self.read:
            self.read[leaf] = texts(leaf.cells if leaf.shape else [leaf.cells])
        return self.read[leaf]

    def is_long(self, leaf: Leaf) -> bool:
        """Whether a leaf holds the values of a table that has a column of names."""
        names = (heading(label(each.path[-1])) for each in self._neighbours(leaf))
        return any(name in NAME_COLUMNS for name in names) and self.is_the_value(leaf)

    def is_the_value(self, leaf: Leaf) -> bool:
        """Whether a leaf is the one column of values in its table."""
        if not leaf.path or not (leaf.in_table or self._neighbours(leaf)):
            return False
        beside = [each for each in self._values if each.path[:-1] == leaf.path[:-1]]
        called = [each for each in beside if heading(label(each.path[-1])) == "value"]
        return (called or beside) == [leaf]

    @cached_property
    def _steps(self) -> dict[Leaf, list[str]]:
        """Each leaf's path as text, with the parts of a tuple as steps of their own."""
        return {
            leaf: [
                text
                for step in leaf.path or ([] if leaf.title is None else [leaf.title])
                for text in texts(step if isinstance(step, tuple) else [step])
            ]
            for leaf in self._values
        }

    def _named(self, name: str, spell: Callable[[str], str]) -> list[FoundOutput]:
        """The leaves that have this name in their path, once both are spelled by `spell`."""
        hits = {
            leaf: [*map(spell, steps)].index(name)
            for leaf, steps in self._steps.items()
            if name in map(spell, steps)
        }
        depth = min(hits.values(), default=0)
        hits = {leaf: at for leaf, at in hits.items() if at == depth}
        # A table under this name may have other columns beside the one that is meant.
        meant = [
            leaf
            for leaf in hits
            if len(self._steps[leaf]) > depth + 1
            and (self.is_the_value(leaf) or spell(self._steps[leaf][-1]) == name)
        ]
        parts = []
        for leaf in meant or hits:
            steps = self._steps[leaf]
            parts.append(self.whole(leaf, steps[:depth] + steps[depth + 1 : -1 if meant else None]))
        return parts

    def _in_long(self, name: str, spell: Callable[[str], str]) -> Iterator[FoundOutput]:
        """The rows of each long table that have this name in a column."""
        for leaf in self._values:
            if leaf.path and not self.is_the_value(leaf):
                continue
            whole = self.whole(leaf, self._steps[leaf][:-1])
            for place, (column, labels) in enumerate(whole.columns):
                alike = {each for each in set(labels) if spell(each) == name}
                if alike and not self._asked(column):
                    rows = [row for row, each in enumerate(labels) if each in alike]
                    others = whole.columns[:place] + whole.columns[place + 1 :]
                    columns = [(key, [cells[row] for row in rows]) for key, cells in others]
                    yield FoundOutput(whole.elements[rows], columns, leaf, whole.has_bare_axis)
                    break


def _stacked(parts: list[FoundOutput]) -> FoundOutput:
    """Several leaves as one output. A key that one of them lacks is empty there."""
    if len(parts) == 1:
        return parts[0]
    columns: dict[tuple[str, int], KeyColumn] = {}
    count, start = sum(map(len, parts)), 0
    for part in parts:
        names = [heading(name) for name, _ in part.columns]
        for place, (name, labels) in enumerate(part.columns):
            same = names[place], names[:place].count(names[place])
            if same not in columns:
                columns[same] = name, [""] * count
            columns[same][1][start : start + len(part)] = labels
        start += len(part)
    elements = np.concatenate([part.elements for part in parts])
    bare = any(part.has_bare_axis for part in parts)
    return FoundOutput(elements, list(columns.values()), parts[0].leaf, bare)


def name_by_keys(
    lookup: Lookup, keys: Sequence[str], names: list[str | None], only_long: bool
) -> None:
    """Name the elements of every output that has keys by those, with `keys` first."""
    order = list(dict.fromkeys(map(heading, filter(None, keys))))
    used = set()
    for leaf in lookup.numeric:
        if only_long and not lookup.is_long(leaf):
            continue
        if lookup.is_key(leaf) or (found := lookup.whole(leaf)).has_bare_axis:
            continue
        stems, columns = [leaf.name or label(leaf.title or "output")] * len(found), []
        is_long = lookup.is_long(leaf)
        for name, labels in found.columns:
            if is_long and heading(name) in NAME_COLUMNS and heading(name) not in order:
                stems, is_long = labels, False
            else:
                columns.append((name, labels))
        if not found.columns or not all(map(_is_steady, columns)):
            continue
        asked = {heading(name): (name, labels) for name, labels in columns}
        first = [asked[name] for name in order if name in asked]
        _rename(found, stems, first, [each for each in columns if each not in first], names)
        used.add((leaf.path[:-1], leaf.shape))
    for leaf in lookup.read:
        if leaf in lookup.elements and (leaf.path[:-1], leaf.shape) in used:
            for element in lookup.elements[leaf].tolist():
                names[element] = None


def name_series(
    series: TargetSeries, found: FoundOutput, paired: list[int], names: list[str | None]
) -> None:
    """Name an output's elements as its targets are named."""
    stem = series.name if series.align == "exact" else f"{series.name} unaligned"
    first = [found.columns[place] for place in paired]
    others = [column for place, column in enumerate(found.columns) if place not in paired]
    if not all(map(_is_steady, first)):
        stem, first, others = f"{series.name} by row", [("", [*map(str, range(len(found)))])], []
    _rename(found, [stem] * len(found), first, others, names)


def _rename(
    found: FoundOutput,
    stems: list[str],
    first: list[KeyColumn],
    others: list[KeyColumn],
    names: list[str | None],
) -> None:
    """Use the `first` columns, and as many of the `others` as tell the elements apart."""
    keys = list(zip(stems, *(labels for _, labels in first), strict=True))
    for _, labels in sorted(others, key=lambda column: is_remark(column[0])):
        longer = [(*key, text) for key, text in zip(keys, labels, strict=True)]
        if len(set(longer)) > len(set(keys)):
            keys = longer
    for element, (stem, *labels) in zip(found.elements.tolist(), keys, strict=True):
        names[element] = f"{stem}[{', '.join(filter(None, labels))}]" if any(labels) else stem


def _is_steady(column: KeyColumn) -> bool:
    """Whether every run has these labels. The times of events, or a solver's own steps, differ."""
    labels = set(column[1]) - {""}
    if len(labels) < 3 or not all(map(is_number, labels)):
        return True
    times = np.sort(np.array(list(labels), dtype=float))
    steps = np.diff(times)
    return bool(np.ptp(steps) <= 1e-3 * steps.min() or np.allclose(times, times.round(3), 0, 1e-9))
