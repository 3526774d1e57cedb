"""Walks the Python objects that a model refers to, and hashes them for a resume."""

import functools
import hashlib
import inspect
import numbers
import types
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any

import numpy as np

from calib.user_models.sources import is_users

_SIMPLE = (bytes, numbers.Number, str, PurePath, range, type(None))


def fingerprint(value: Any) -> str:
    """A hash of data, or of a function's code with the data and user's code that it refers to.

    It is the same in every process. Objects of installed packages count only by their type.

    >>> def times(factors): return lambda x: sum(x * each for each in factors)
    >>> fingerprint(times([1, 2])) == fingerprint(times([1, 2])) != fingerprint(times([1, 3]))
    True
    """
    digest = hashlib.sha256()
    for each in reachable(value):
        if isinstance(each, bytes):
            digest.update(each)
        elif isinstance(each, _SIMPLE):
            digest.update(f"{each!r};".encode(errors="replace"))
        elif isinstance(each, np.ndarray) and not each.dtype.hasobject:
            digest.update(each.tobytes())
        elif type(each).__module__.startswith("pandas") and hasattr(each, "to_csv"):
            digest.update(each.to_csv().encode(errors="replace"))
    return digest.hexdigest()


def reachable(value: Any) -> Iterator[Any]:
    """A value and all of the user's that it refers to, in an order that no process changes."""
    # Holding each object keeps its id from passing to another.
    seen: dict[int, Any] = {}
    waiting = [value]
    while waiting:
        value = waiting.pop()
        if isinstance(value, _SIMPLE):
            yield value
        elif id(value) not in seen:
            seen[id(value)] = value
            yield value
            waiting += _parts(value)


def _parts(value: Any) -> list[Any]:
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, tuple | list):
        return [len(value), *value]
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if isinstance(value, np.ndarray):
        return [value.tolist()] if value.dtype.hasobject else [value.shape]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    owner = getattr(value, "__self__", None) if inspect.isroutine(value) else None
    if isinstance(owner, np.random.Generator | np.random.RandomState):
        return [value.__name__, owner]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.FunctionType):
        own = is_users(value.__code__.co_filename, in_memory=True)
        return _function_parts(value) if own else [value.__qualname__]
    kind = value if isinstance(value, type) else type(value)
    package = kind.__module__.partition(".")[0]
    if package == "numba" and hasattr(value, "py_func"):
        return [value.py_func]
    if package == "scipy" and hasattr(value, "dist"):
        return [value.dist.name, value.args, value.kwds, value.random_state]
    methods = [
        each
        for ancestor in kind.__mro__
        for each in vars(ancestor).values()
        if isinstance(each, types.FunctionType)
        and is_users(each.__code__.co_filename, in_memory=True)
    ]
    has_state = (methods or package == "types") and not isinstance(value, type)
    return [kind.__qualname__, *methods, getattr(value, "__dict__", None) if has_state else None]


def _function_parts(function: types.FunctionType) -> list[Any]:
    names = sorted(set(_names(function.__code__)))
    outer = [function.__globals__[name] for name in names if name in function.__globals__]
    for cell in function.__closure__ or ():
        try:
            outer.append(cell.cell_contents)
        except ValueError:
            continue
    for module in [each for each in outer if isinstance(each, types.ModuleType)]:
        if is_users(getattr(module, "__file__", None)):
            outer += [vars(module).get(name) for name in names]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, *outer]


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _names(inner)
