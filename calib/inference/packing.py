"""Turns a value into plain arrays and back, without pickle.

The arrays hold numbers, and an outline in JSON. Which dataclass to build comes only from the type
hints that the caller gives, so stored data never names code.
"""

import json
import types
from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np

from calib.problem.search import NamedArrays

_OUTLINE = "outline"


def pack(value: Any, kind: Any) -> NamedArrays:
    """Copy a value of the type `kind` into arrays.

    It may be built of numeric arrays, numbers, text, None, lists, tuples, dictionaries and
    dataclasses. Each dataclass must be of exactly a class that its type hint names.

    Raises:
        TypeError: If it holds anything else.
    """
    arrays: NamedArrays = {}
    outline = json.dumps(_outline(value, kind, arrays))
    return arrays | {_OUTLINE: np.frombuffer(outline.encode(), dtype=np.uint8)}


def unpack(arrays: NamedArrays, kind: Any) -> Any:
    """Rebuild the value that was packed.

    >>> unpack(pack([(1, np.ones(2)), None], list), list)
    [(1, array([1., 1.])), None]
    """
    return _built(json.loads(arrays[_OUTLINE].tobytes()), kind, arrays)


def _outline(value: Any, kind: Any, arrays: NamedArrays) -> Any:
    """Describe a value for JSON, and add its arrays to `arrays`."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufc":
        # The order of the axes in memory decides how a sum or a product is rounded, so it is kept.
        axes = np.argsort([-abs(stride) for stride in value.strides], kind="stable")
        arrays[name := str(len(arrays))] = np.array(value.transpose(axes.tolist()), order="C")
        if isinstance(value, np.generic):
            return {"scalar": name}
        return {"array": name, "axes": np.argsort(axes).tolist()}
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) in (list, tuple):
        hints = _item_hints(kind, type(value), len(value))
        items = [_outline(each, hint, arrays) for each, hint in zip(value, hints, strict=True)]
        return {type(value).__name__: items}
    if type(value) is dict:
        return {"dict": _outline(list(value.items()), _pairs_hint(kind), arrays)}
    if is_dataclass(value) and type(value) in (options := _options(kind)):
        named = _field_hints(options[place := options.index(type(value))]).items()
        found = {name: _outline(getattr(value, name), hint, arrays) for name, hint in named}
        return {"option": place, "fields": found}
    raise TypeError(f"A {type(value).__name__} cannot be stored as {kind}.")


def _built(outline: Any, kind: Any, arrays: NamedArrays) -> Any:
    if not isinstance(outline, dict):
        return outline
    if "scalar" in outline:
        return arrays[outline["scalar"]][()]
    if "array" in outline:
        return arrays[outline["array"]].transpose(outline["axes"])
    if "dict" in outline:
        return dict(_built(outline["dict"], _pairs_hint(kind), arrays))
    if "fields" in outline:
        chosen, found = _options(kind)[outline["option"]], outline["fields"]
        named = _field_hints(chosen).items()
        return chosen(**{name: _built(found[name], hint, arrays) for name, hint in named})
    container = list if "list" in outline else tuple
    items = outline[container.__name__]
    hints = _item_hints(kind, container, len(items))
    return container(_built(each, hint, arrays) for each, hint in zip(items, hints, strict=True))


def _options(kind: Any) -> tuple[Any, ...]:
    """The members of a union, or else the type alone."""
    return get_args(kind) if get_origin(kind) in (Union, types.UnionType) else (kind,)


def _arguments(kind: Any, container: type) -> tuple[Any, ...]:
    """The arguments of the first option that a container matches, such as `int` in `list[int]`."""
    for option in _options(kind):
        if isinstance(origin := get_origin(option), type) and issubclass(container, origin):
            return get_args(option)
    return ()


def _item_hints(kind: Any, container: type, count: int) -> tuple[Any, ...]:
    arguments = _arguments(kind, container) or (Any,)
    return arguments[:1] * count if len(arguments) == 1 or arguments[1] is ... else arguments


def _pairs_hint(kind: Any) -> Any:
    """The hint for a dictionary's list of items."""
    pair = types.GenericAlias(tuple, _arguments(kind, dict) or (Any, Any))
    return types.GenericAlias(list, (pair,))


@cache
def _field_hints(kind: type) -> dict[str, Any]:
    hints = get_type_hints(kind)
    return {each.name: hints[each.name] for each in fields(kind) if each.init}
