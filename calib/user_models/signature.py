"""Which argument of a user's function, if any, gets the generator or the seed."""

import contextlib
import dis
import inspect
import re
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from calib.errors import InputError

_USUAL = ("rng", "generator", "random_state", "seed")
_FOR_A_GENERATOR = re.compile(
    r"_*|.*(?:rng|rand|generator).*|gen|rg|rs|rnd|g|r|noise_source|stream", re.IGNORECASE
)
_FOR_A_SEED = re.compile(r"(?:(?:random|rand|rng|rnd|np|run|sim)_?)?seed", re.IGNORECASE)
_DRAWS = frozenset(dir(np.random.Generator))
_MAKERS = ("default_rng", "check_random_state")


class Randomness(NamedTuple):
    keyword: str | None
    """Empty if it goes by position; None if the function takes none."""
    is_seed: bool = False
    notice: str = ""


def randomness_of(function: Callable[..., Any]) -> Randomness:
    plain = getattr(function, "py_func", function)
    try:
        signature = inspect.signature(plain)
    except ValueError:
        return Randomness("")

    def takes(*positional: int, **named: int) -> bool:
        with contextlib.suppress(TypeError):
            return bool(signature.bind(*positional, **named))
        return False

    for name in _USUAL:
        if name in signature.parameters and takes(0, **{name: 0}):
            return Randomness(name, name == "seed")
    second = [*signature.parameters.values(), None, None][1]
    name = second.name if second else ""
    is_seed = bool(_FOR_A_SEED.fullmatch(name))
    is_meant = is_seed or _FOR_A_GENERATOR.fullmatch(name) or _draws_from(plain, name)
    if second and second.default is None and takes(0, **{name: 0}):
        if is_meant:
            return Randomness(name, is_seed)
        return Randomness(
            None,
            notice=f"The model's optional argument {name!r} keeps its default, None. If it is "
            "meant to get calib's random generator, name it rng.",
        )
    if takes(0):
        return Randomness(None)
    if not takes(0, 0):
        raise InputError(f"The model must take (params, rng) or (params), but takes {signature}.")
    notice = (
        f"The model's second argument, {name!r}, gets calib's random generator. If that is meant, "
        "name it rng. If not, give it a default, or make it a fixed parameter: all parameters "
        "come as one dict, in the first argument."
    )
    return Randomness("", is_seed, "" if is_meant else notice)


def _draws_from(function: Any, name: str) -> bool:
    """Whether the function's own code uses this argument as a generator is used."""
    while hasattr(function, "func"):
        function = function.func
    function = inspect.unwrap(function)
    code = getattr(function, "__code__", None) or getattr(type(function).__call__, "__code__", None)
    return code is not None and _used_to_draw(code, name)


def _used_to_draw(code: types.CodeType, name: str) -> bool:
    steps = [step for step in dis.get_instructions(code) if step.opname != "PUSH_NULL"]
    for before, step, after in zip(steps, steps[1:], steps[2:], strict=False):
        if not step.opname.startswith("LOAD_") or step.argval != name:
            continue
        keywords = code.co_consts[after.arg or 0] if after.opname == "KW_NAMES" else after.argval
        if (
            before.argval in _MAKERS
            or (after.opname in ("LOAD_METHOD", "LOAD_ATTR") and after.argval in _DRAWS)
            or (isinstance(keywords, tuple) and keywords[-1:] in (("random_state",), ("rng",)))
        ):
            return True
    inner = (each for each in code.co_consts if isinstance(each, types.CodeType))
    return any(_used_to_draw(each, name) for each in inner)
