"""Runs a user's Python function."""

import os
import pickle
import random
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from calib.models.user.fingerprints import reachable
from calib.models.user.signature import randomness_of
from calib.models.user.sources import global_generator, load_function, pickled
from calib.models.user.subprocesses import make_findable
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
        function = self.function
        if isinstance(function, str):
            function = load_function(function, folder)
        elif isinstance(function, bytes):
            function = pickle.loads(function)
            make_findable(function)
        assert callable(function)
        return _adapted(function, self.matrix)


def _adapted(function: Callable[..., Any], matrix: bool) -> Call:
    second, is_seed, notice = randomness_of(function)
    generators = [
        each
        for each in reachable(function)
        if isinstance(each, np.random.Generator | np.random.RandomState | random.Random)
        and each not in (global_generator(0), global_generator(1))
    ]

    def call(params: dict[str, Any], seed: int) -> Any:
        for number, generator in enumerate(generators, 1):
            _reseed(generator, seed + (number << 32))
        given: Any = params
        if matrix:
            columns = [each for each in params.values() if isinstance(each, np.ndarray)]
            given = np.column_stack(columns).astype(float)
        if second is None:
            return function(given)
        rng = seed if is_seed else np.random.default_rng(seed)
        return function(given, **{second: rng}) if second else function(given, rng)

    call.notice = notice  # type: ignore[attr-defined]
    return call


def _reseed(generator: Any, seed: int) -> None:
    """Each worker has a copy of a generator that the model keeps, and all would draw alike."""
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = type(generator.bit_generator)(seed).state
    else:
        generator.seed(seed if isinstance(generator, random.Random) else divmod(seed, 2**32))
