"""Runs a user's Python function."""

import os
import pickle
import random
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from calib.problem.model import Call
from calib.user_models.fingerprints import reachable
from calib.user_models.signature import randomness_of
from calib.user_models.sources import global_generator, load_function, pickled
from calib.user_models.subprocesses import make_findable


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
    jacobian: Callable[..., Any] | str | bytes | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        # The function is unpickled only once the worker can import the user's files.
        sent = (pickled(each) if callable(each) else each for each in vars(self).values())
        return FunctionModel, tuple(sent)

    def prepare(self, copies: Path | None) -> Call:
        if folder := copies or self.folder:
            os.chdir(folder)
        call = _Adapted(_loaded(self.function, folder), self.matrix)
        if self.jacobian is not None:
            call.jacobian = _Adapted(_loaded(self.jacobian, folder), matrix=False)
        return call


def _loaded(function: Callable[..., Any] | str | bytes, folder: Path | None) -> Any:
    if isinstance(function, str):
        return load_function(function, folder)
    if isinstance(function, bytes):
        make_findable(function := pickle.loads(function))
    return function


class _Adapted:
    """Calls a function in the way that it asks for."""

    def __init__(self, function: Callable[..., Any], matrix: bool) -> None:
        self._function, self._matrix = function, matrix
        self._second, self._is_seed, self.notice = randomness_of(function)
        self._generators = [
            each
            for each in reachable(function)
            if isinstance(each, np.random.Generator | np.random.RandomState | random.Random)
            and each not in (global_generator(0), global_generator(1))
        ]
        self.jacobian: Call | None = None
        self._given: tuple[int, Any] = 0, None

    def __call__(self, params: dict[str, Any], seed: int) -> Any:
        for number, generator in enumerate(self._generators, 1):
            _reseed(generator, seed + (number << 32))
        given: Any = params
        if self._matrix:
            columns = [each for each in params.values() if isinstance(each, np.ndarray)]
            given = np.column_stack(columns).astype(float)
        if (second := self._second) is None:
            return self._function(given)
        rng = seed if self._is_seed else np.random.default_rng(seed)
        self._given = seed, rng
        return self._function(given, **{second: rng}) if second else self._function(given, rng)

    def drew(self) -> bool:
        seed, rng = self._given
        if self._generators or self._is_seed or rng is None:
            return bool(self._generators or self._is_seed)
        used, fresh = rng.bit_generator, np.random.default_rng(seed).bit_generator
        return bool(used.state != fresh.state or used.seed_seq.n_children_spawned)


def _reseed(generator: Any, seed: int) -> None:
    """Each worker has a copy of a generator that the model keeps, and all would draw alike."""
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = type(generator.bit_generator)(seed).state
    else:
        generator.seed(seed if isinstance(generator, random.Random) else divmod(seed, 2**32))
