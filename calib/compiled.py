"""Compiles calib's kernels with numba, all with the same options."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def kernel_with(**options: Any) -> Callable[[F], F]:
    """Make a decorator like `kernel`, with further numba options such as `inline="always"`."""
    # Without the GIL, threads share a batch. Division by zero gives NaN or infinity, which the
    # evaluator records as a failed simulation.
    compiler = numba.njit(nogil=True, cache=True, error_model="numpy", **options)
    return cast(Callable[[F], F], compiler)


def kernel(function: F) -> F:
    """Compile a function with numba, and cache the result on disk."""
    return kernel_with()(function)
