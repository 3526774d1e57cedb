"""Runs a user's Python function."""

import inspect
import os
import pickle
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from calib.errors import InputError
from calib.models.user.sources import load_function, pickled
from calib.problem.model import Call


@dataclass(frozen=True, eq=False)
class FunctionModel:
    """Implements `UserModel`."""

    function: Callable[..., Any] | str | bytes
    """The function, a reference to it from `folder`, or its pickle."""
    folder: Path | None
    files: Mapping[str, Path]
    noisy: bool
    size: int | None
    size_parameter: str | None
    block: int | None
    timeout: float | None
    matrix: bool

    def __reduce__(self) -> tuple[Any, ...]:
        # The function is unpickled only once the worker can import the user's files.
        sent = replace(self, function=pickled(self.function)) if callable(self.function) else self
        return FunctionModel, tuple(vars(sent).values())

    def prepare(self, copies: Path | None) -> Call:
        if folder := copies or self.folder:
            os.chdir(folder)
        if copies:
            sys.path.insert(0, str(copies))
        function = self.function
        if isinstance(function, str):
            function = load_function(function, folder)
        elif isinstance(function, bytes):
            function = pickle.loads(function)
        assert callable(function)
        return _adapted(function, self.matrix)


def _adapted(function: Callable[..., Any], matrix: bool) -> Call:
    with_rng = _takes_rng(function)

    def call(params: dict[str, Any], seed: int) -> Any:
        given: Any = params
        if matrix:
            columns = [each for each in params.values() if isinstance(each, np.ndarray)]
            given = np.column_stack(columns).astype(float)
        return function(given, np.random.default_rng(seed)) if with_rng else function(given)

    return call


def _takes_rng(function: Callable[..., Any]) -> bool:
    try:
        signature = inspect.signature(getattr(function, "py_func", function))
    except ValueError:
        return True
    for arguments in (("params", "rng"), ("params",)):
        try:
            signature.bind(*arguments)
        except TypeError:
            continue
        return len(arguments) == 2
    raise InputError(f"The model must take (params, rng) or (params), but takes {signature}.")
