"""Calls a user's Python function.

`FunctionModel` travels to a worker, where `prepare` loads the function. `random_argument_of`
decides from its signature how it gets its random numbers. `make_findable` lets it use processes of
its own there.
"""

import contextlib
import dis
import importlib
import inspect
import os
import pickle
import random
import re
import sys
import types
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from multiprocessing.reduction import ForkingPickler
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from calib.errors import InputError
from calib.problem.model import Call
from calib.user_models.sources import global_generator, load_function, pickled, reachable

_USUAL_NAMES = ("rng", "generator", "random_state", "seed")
"""An argument with one of these names gets the generator or the seed, wherever it stands."""
_FOR_A_GENERATOR = re.compile(
    r"_*|.*(?:rng|rand|generator).*|gen|rg|rs|rnd|g|r|noise_source|stream", re.IGNORECASE
)
_FOR_A_SEED = re.compile(r"(?:(?:random|rand|rng|rnd|np|run|sim)_?)?seed", re.IGNORECASE)
_GENERATOR_METHODS = frozenset(dir(np.random.Generator))
_GENERATOR_FACTORIES = ("default_rng", "check_random_state")


@dataclass(frozen=True, eq=False)
class FunctionModel:
    """Implements `UserModel` for a Python function."""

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
        """Load the function, from `copies` of its files if given, and move to its folder."""
        if folder := copies or self.folder:
            os.chdir(folder)
        call = _FunctionCall(_loaded(self.function, folder), self.matrix)
        if self.jacobian is not None:
            call.jacobian = _FunctionCall(_loaded(self.jacobian, folder), matrix=False)
        return call


def _loaded(function: Callable[..., Any] | str | bytes, folder: Path | None) -> Any:
    if isinstance(function, str):
        return load_function(function, folder)
    if isinstance(function, bytes):
        make_findable(function := pickle.loads(function))
    return function


class _FunctionCall:
    """Calls a function with the arguments that it asks for, and with its own generators seeded."""

    def __init__(self, function: Callable[..., Any], matrix: bool) -> None:
        self._function, self._matrix = function, matrix
        self._keyword, self._is_seed, self.notice = random_argument_of(function)
        self._generators = [
            each
            for each in reachable(function)
            if isinstance(each, np.random.Generator | np.random.RandomState | random.Random)
            and each not in (global_generator(0), global_generator(1))
        ]
        self.jacobian: Call | None = None
        self._given: tuple[int, Any] = 0, None
        """The last call's seed, and the generator or seed that the function was given."""

    def __call__(self, params: dict[str, Any], seed: int) -> Any:
        for number, generator in enumerate(self._generators, 1):
            # A seed has 31 bits, so each generator gets a stream that no other call has.
            _reseed(generator, seed + (number << 32))
        given: Any = params
        if self._matrix:
            columns = [each for each in params.values() if isinstance(each, np.ndarray)]
            given = np.column_stack(columns).astype(float)
        if (keyword := self._keyword) is None:
            return self._function(given)
        rng = seed if self._is_seed else np.random.default_rng(seed)
        self._given = seed, rng
        return self._function(given, **{keyword: rng}) if keyword else self._function(given, rng)

    def drew(self) -> bool:
        """Whether the last call may have drawn from any but the global generators."""
        if self._generators or self._is_seed:
            return True
        seed, rng = self._given
        if rng is None:
            return False
        used, fresh = rng.bit_generator, np.random.default_rng(seed).bit_generator
        return bool(used.state != fresh.state or used.seed_seq.n_children_spawned)


def _reseed(generator: Any, seed: int) -> None:
    """Seed a generator that the model keeps. Each worker has a copy, and all would draw alike."""
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = type(generator.bit_generator)(seed).state
    else:
        generator.seed(seed if isinstance(generator, random.Random) else divmod(seed, 2**32))


class RandomArgument(NamedTuple):
    """How a function takes its source of random numbers."""

    keyword: str | None
    """The argument's name. It is "" if that goes by position, and None if the function takes none.
    """
    is_seed: bool = False
    """Whether it takes an integer seed, rather than a generator."""
    notice: str = ""
    """A warning for the user, if calib had to guess."""


def random_argument_of(function: Callable[..., Any]) -> RandomArgument:
    """Decide which argument of a function gets the generator or the seed.

    A usual name decides it. Otherwise a second argument gets it if it is required, or if it
    defaults to None and its name or its use shows what it is for.
    """
    plain = getattr(function, "py_func", function)
    try:
        signature = inspect.signature(plain)
    except ValueError:
        # A compiled function may have no signature to inspect.
        return RandomArgument("")

    def takes(*positional: int, **named: int) -> bool:
        with contextlib.suppress(TypeError):
            return bool(signature.bind(*positional, **named))
        return False

    for name in _USUAL_NAMES:
        if name in signature.parameters and takes(0, **{name: 0}):
            return RandomArgument(name, name == "seed")
    arguments = list(signature.parameters.values())
    second = arguments[1] if len(arguments) > 1 else None
    name = second.name if second else ""
    is_seed = bool(_FOR_A_SEED.fullmatch(name))
    is_meant = is_seed or _FOR_A_GENERATOR.fullmatch(name) or _draws_from(plain, name)
    if second and second.default is None and takes(0, **{name: 0}):
        if is_meant:
            return RandomArgument(name, is_seed)
        return RandomArgument(
            None,
            notice=f"The model's optional argument {name!r} keeps its default, None. If it is "
            "meant to get calib's random generator, name it rng.",
        )
    if takes(0):
        return RandomArgument(None)
    if not takes(0, 0):
        raise InputError(f"The model must take (params, rng) or (params), but takes {signature}.")
    notice = (
        f"The model's second argument, {name!r}, gets calib's random generator. If that is meant, "
        "name it rng. If not, give it a default, or make it a fixed parameter: all parameters "
        "come as one dict, in the first argument."
    )
    return RandomArgument("", is_seed, "" if is_meant else notice)


def _draws_from(function: Any, name: str) -> bool:
    """Whether the function's own code uses this argument as a generator is used."""
    while hasattr(function, "func"):
        function = function.func
    function = inspect.unwrap(function)
    code = getattr(function, "__code__", None) or getattr(type(function).__call__, "__code__", None)
    return code is not None and _used_to_draw(code, name)


def _used_to_draw(code: types.CodeType, name: str) -> bool:
    """Search bytecode for `default_rng(name)`, `name.normal` or `random_state=name`."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "PUSH_NULL"]
    for before, step, after in zip(steps, steps[1:], steps[2:], strict=False):
        if not step.opname.startswith("LOAD_") or step.argval != name:
            continue
        keywords = code.co_consts[after.arg or 0] if after.opname == "KW_NAMES" else after.argval
        if (
            before.argval in _GENERATOR_FACTORIES
            or (after.opname in ("LOAD_METHOD", "LOAD_ATTR") and after.argval in _GENERATOR_METHODS)
            or (isinstance(keywords, tuple) and keywords[-1:] in (("random_state",), ("rng",)))
        ):
            return True
    inner = (each for each in code.co_consts if isinstance(each, types.CodeType))
    return any(_used_to_draw(each, name) for each in inner)


# The functions and classes that came to this worker as copies, by module and name.
_copies: dict[tuple[str, str], Any] = {}


def make_findable(function: Callable[..., Any]) -> None:
    """Let a function that came as a copy hand its helpers to processes of its own.

    `multiprocessing` pickles a function by its module and name, under which a copy is not found.
    This changes `__main__`, so call it only in a worker's process, where that is empty.
    """
    main = vars(sys.modules["__main__"])
    for each in reachable(function):
        each = each if isinstance(each, types.FunctionType | type) else type(each)
        _copies.setdefault((each.__module__, each.__qualname__), each)
        if each.__module__ == "__main__" and each.__qualname__.isidentifier():
            main.setdefault(each.__qualname__, each)
            # A process that is spawned, and not forked, runs the script again to find them.
            if os.path.isfile(script := getattr(each, "__globals__", {}).get("__file__", "")):
                main.setdefault("__file__", script)
    ForkingPickler.reducer_override = staticmethod(_reduce_by_name)  # type: ignore[method-assign, assignment]


def _reduce_by_name(value: Any) -> Any:
    """Tell the pickler of `multiprocessing` to send a copy by its name."""
    if isinstance(value, types.FunctionType | type):
        name = value.__module__, value.__qualname__
        if _copies.get(name) is value and value.__module__ != "builtins":
            return _find_copy, name
    return NotImplemented


def _find_copy(module: str, name: str) -> Any:
    found = _copies.get((module, name))
    return found or reduce(getattr, name.split("."), importlib.import_module(module))
