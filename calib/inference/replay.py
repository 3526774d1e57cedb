"""Keeps a resumed strategy from repeating itself: its costly steps, and what it told the user."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from types import GenericAlias
from typing import Any, TypeVar, cast

import numpy as np

from calib.files import file_hash
from calib.inference.packing import pack, unpack
from calib.problem.search import Memo, NamedArrays, Search

T = TypeVar("T")


def remember(search: Search, kind: object, compute: Callable[[], T]) -> T:
    """Give the result of `compute()`, which a replay reads from the study's folder instead.

    Either way the result is a copy, and `search.rng` is left as computing leaves it.

    Args:
        search: The search, or any view of it.
        kind: The result's type, such as `Floats`, a dataclass, or `tuple[Mixture, float]`. See
            `pack` for what it may hold.
        compute: It may depend on whatever a strategy's choices may, and may draw from `search.rng`.
            It must change nothing else, not even another generator, since a replay skips it. Within
            `each_budget` it must not depend on a later budget. If it runs the model or traces, it
            is not stored.
    """
    rng, stored = search.rng, GenericAlias(tuple, (kind, dict, int))
    spawned = _spawned(rng)

    def packed() -> NamedArrays:
        return pack((compute(), rng.bit_generator.state, _spawned(rng)), stored)

    memo, code = memo_of(search), _code_of(compute)
    if memo and code:
        arrays = memo.recall(f"{code} {kind} {rng.bit_generator.state} {spawned}", packed)
    else:
        arrays = packed()
    value, rng.bit_generator.state, spawned = unpack(arrays, stored)
    if spawned > _spawned(rng):
        rng.spawn(spawned - _spawned(rng))
    return cast(T, value)


def tell(search: Search, text: str) -> None:
    """Show the user a sentence at once, unless this is a replay of a run that has shown it."""
    if show := getattr(search, "tell", None):
        show(text)


def under_budget(search: Search, budget: int) -> AbstractContextManager[None]:
    """Mark a part of a search that depends on no later budget, so that its steps outlast one."""
    memo = memo_of(search)
    return memo.under(budget) if memo else nullcontext()


def memo_of(search: Search) -> Memo | None:
    """The search's store of steps. One that a user has written need not have any."""
    return getattr(search, "memo", None)


def _spawned(rng: np.random.Generator) -> int:
    """How many generators this one has spawned, which is no part of its state."""
    return int(getattr(rng.bit_generator.seed_seq, "n_children_spawned", 0))


def _code_of(compute: Any) -> str | None:
    """Identify a function by its place in its file, and by that file's hash, if it has one."""
    while isinstance(compute, partial):
        compute = compute.func
    try:
        code = compute.__code__
        return f"{code.co_qualname} {code.co_firstlineno} {file_hash(Path(code.co_filename))}"
    except (AttributeError, OSError):
        return None
