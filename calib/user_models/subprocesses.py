"""Lets a function that came to a worker as a copy hand its helpers to processes of its own."""

import importlib
import os
import sys
import types
from collections.abc import Callable
from functools import reduce
from multiprocessing.reduction import ForkingPickler
from typing import Any

from calib.user_models.fingerprints import reachable

# Pickle finds a function by its module and name, under which a copy does not stand.
_copies: dict[tuple[str, str], Any] = {}


def make_findable(function: Callable[..., Any]) -> None:
    """Only for a worker's own process, whose `__main__` is empty."""
    main = vars(sys.modules["__main__"])
    for each in reachable(function):
        each = each if isinstance(each, types.FunctionType | type) else type(each)
        _copies.setdefault((each.__module__, each.__qualname__), each)
        if each.__module__ == "__main__" and each.__qualname__.isidentifier():
            main.setdefault(each.__qualname__, each)
            # A process that is spawned, and not forked, runs the script again to find them.
            if os.path.isfile(script := getattr(each, "__globals__", {}).get("__file__", "")):
                main.setdefault("__file__", script)
    ForkingPickler.reducer_override = staticmethod(_by_name)  # type: ignore[method-assign, assignment]


def _by_name(value: Any) -> Any:
    if isinstance(value, types.FunctionType | type):
        name = value.__module__, value.__qualname__
        if _copies.get(name) is value and value.__module__ != "builtins":
            return _find, name
    return NotImplemented


def _find(module: str, name: str) -> Any:
    found = _copies.get((module, name))
    return found or reduce(getattr, name.split("."), importlib.import_module(module))
