"""Parses YAML and JSON within the limits on their depth, their values and their aliases.

A few lines of YAML can stand for billions of values, since an alias repeats all that its anchor
holds. So the parser's events are counted first, which takes no memory.
"""

import json
import sys
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import yaml

from calib import limits
from calib.errors import InputError

SAFE_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
TEXT_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
"""This loader keeps every scalar as text."""

_RESOLVER = yaml.resolver.Resolver()
_USE_A_TABLE = "Put long lists in a table, and name its file."


class _Extent(NamedTuple):
    """The size of a part of a document, with its aliases written out."""

    values: int
    characters: int
    levels: int
    digest: int
    """A hash, which is equal for parts that are written alike."""


_NOTHING = _Extent(0, 0, 0, 0)


@dataclass
class _OpenCollection:
    """A list or mapping whose end the parser has not reached."""

    anchor: str | None
    entries: dict[int, int] | None
    """The digest of each value so far, by that of its key. It is None for a list."""
    held: _Extent = _NOTHING
    key: tuple[int, Any] | None = None
    """The digest and the event of a key that awaits its value."""

    def add(self, member: _Extent, event: Any, name: object) -> None:
        """Count a finished member, and refuse a key that had another value before."""
        values, characters, levels, digest = self.held
        self.held = _Extent(
            values + member.values,
            characters + member.characters,
            max(levels, member.levels),
            hash((digest, member.digest)),
        )
        if self.entries is None:
            return
        if self.key is None:
            self.key = member.digest, event
            return
        (digest, key), self.key = self.key, None
        word = getattr(key, "value", "")
        if self.entries.setdefault(digest, member.digest) != member.digest and word != "<<":
            raise InputError(f"{_place(name, key)}: found duplicate key {word}. Keep one.")


def count_yaml(text: str, name: object, most: int) -> int:
    """Count the values of a YAML text, and refuse it if it passes a limit or sets a key twice.

    Faults of syntax are left for the loader to report.

    >>> count_yaml("a: &pair [1, 2]\\nb: *pair", "the text", 100)
    9
    """
    anchors: dict[str, _Extent] = {}
    unclosed: list[_OpenCollection] = []
    values = characters = repeated = 0
    try:
        for event in yaml.parse(text, SAFE_LOADER):
            if isinstance(event, yaml.CollectionStartEvent):
                is_mapping = isinstance(event, yaml.MappingStartEvent)
                unclosed.append(_OpenCollection(event.anchor, {} if is_mapping else None))
                extent, values = None, values + 1
            elif isinstance(event, yaml.CollectionEndEvent):
                closed = unclosed.pop()
                count, length, levels, digest = closed.held
                extent = _Extent(count + 1, length, levels + 1, digest)
                if closed.anchor:
                    anchors[closed.anchor] = extent
            elif isinstance(event, yaml.ScalarEvent):
                extent = _Extent(1, len(event.value), 0, hash((event.value, _needs_quotes(event))))
                values, characters = values + 1, characters + extent.characters
                if event.anchor:
                    anchors[event.anchor] = extent
            elif isinstance(event, yaml.AliasEvent):
                if any(each.anchor == event.anchor for each in unclosed):
                    raise InputError(
                        f"{_place(name, event)}: the alias *{event.anchor} stands within its own "
                        "anchor, and so has no end. Remove it."
                    )
                extent = anchors.get(str(event.anchor), _NOTHING)
                values, characters = values + extent.values, characters + extent.characters
                repeated += extent.values
                unit, fix = "values from aliases", "Use fewer aliases within aliases."
                limits.check(name, repeated, limits.COMPOSED_VALUES, unit, fix)
                limits.check(name, characters, limits.TEXT_BYTES, "characters with aliases", fix)
            else:
                continue
            if len(unclosed) + (extent.levels if extent else 0) > limits.DEPTH:
                raise limits.too_deep(_place(name, event) + ",")
            limits.check(name, values, most, "values", _USE_A_TABLE)
            if extent and unclosed:
                unclosed[-1].add(extent, event, name)
    except yaml.YAMLError:
        pass
    return values


def _needs_quotes(scalar: Any) -> bool:
    """Whether a scalar is text only by its quotes, as '1' is. It is then another key than 1."""
    if not scalar.style:
        return False
    tag = _RESOLVER.resolve(yaml.ScalarNode, scalar.value, (True, False))
    return bool(tag != _RESOLVER.DEFAULT_SCALAR_TAG)


def _place(name: object, event: Any) -> str:
    return f"{name}, line {event.start_mark.line + 1}"


def parse_yaml(text: str, name: object, *, stored: bool = False) -> Any:
    """Parse YAML, or raise an InputError that has its `name`.

    A config that calib `stored` may have any number of values, so that its study always opens.
    """
    count_yaml(text, name, sys.maxsize if stored else limits.DOCUMENT_VALUES)
    try:
        return yaml.load(text, SAFE_LOADER)
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{name} is not valid YAML: {error}") from None


def parse_json(text: str, name: object) -> Any:
    """Parse JSON that a person wrote. A fault of syntax raises `json.JSONDecodeError`."""
    limits.check(name, text.count(","), limits.DOCUMENT_VALUES, "values", _USE_A_TABLE)
    try:
        content = json.loads(text, object_pairs_hook=partial(_without_repeats, name))
    except RecursionError:
        raise limits.too_deep(name) from None
    except (json.JSONDecodeError, InputError):
        raise
    except ValueError as error:
        raise InputError(f"{name} is not valid JSON: {error}") from None
    limits.check_nested(str(name), content, limits.DOCUMENT_VALUES)
    return content


def _without_repeats(name: object, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Make a mapping of a JSON object, and refuse a key that has two values."""
    entries: dict[str, Any] = {}
    for key, value in pairs:
        if key in entries and entries[key] != value:
            raise InputError(f"{name}: found duplicate key {key}. Keep one.")
        entries[key] = value
    return entries
