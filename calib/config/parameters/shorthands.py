"""Turns a parameter's short forms and Python objects into plain keys and values."""

import datetime
import decimal
import numbers
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calib import limits
from calib.config.parameters import distributions
from calib.errors import InputError
from calib.priors.expressions import Expression

STORED_POSTERIOR = "posterior.parquet"
_EXPONENTIAL = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)[eE][+-]?\d+")
"""A number such as 1e-4, which YAML 1.1 reads as text for want of a decimal point."""


def plain(value: Any) -> Any:
    """Replace NumPy scalars and tuples, at any depth, with what YAML can hold."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if isinstance(value, Mapping):
        return {plain(key): plain(each) for key, each in value.items()}
    return value


def is_number(value: Any) -> bool:
    """Whether a value is a real number, and not a boolean."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def as_number(value: Any) -> Any:
    """Convert a Decimal, an array of no axes, or text such as "1e-4" to a float. Others pass."""
    disguised = (
        isinstance(value, decimal.Decimal)
        or (isinstance(value, np.ndarray) and not value.ndim and value.dtype.kind in "iuf")
        or (isinstance(value, str) and _EXPONENTIAL.fullmatch(value))
    )
    return float(value) if disguised else value


def unpacked(value: Any) -> Any:
    """Convert an array or a range to a list, and a Series to a dict if it has labels."""
    if isinstance(value, range | np.ndarray):
        count = value.size if isinstance(value, np.ndarray) else len(value[: sys.maxsize])
        limits.check("the list", count, limits.ARGUMENT_VALUES, "values", "Give fewer.")
    if isinstance(value, pd.Series) and not value.index.equals(pd.RangeIndex(len(value))):
        return dict(zip(map(label_of, value.index.tolist()), value.tolist(), strict=True))
    if isinstance(value, np.ndarray | pd.Series | pd.Index):
        return value.tolist()
    return list(value) if isinstance(value, range | type({}.keys())) else value


def label_of(given: Any) -> Any:
    """Validate the label of a vector's element. A date or an interval becomes text."""
    if isinstance(given, datetime.date | pd.Interval | pd.Period | bool):
        return str(given).removesuffix(" 00:00:00")
    if not isinstance(given, str | int | float):
        raise ValueError(f"a label must be text or a number, but found {given!r:.60}")
    return given


def is_result(given: Any) -> bool:
    """Whether this is a study's `Result`, whose class lies in a layer above this one."""
    return hasattr(given, "posterior") and isinstance(getattr(given, "summary", None), dict)


def folder_of(source: Any) -> Path | None:
    """The folder that holds an earlier study's posterior, or None if it is only in memory."""
    if isinstance(source, Path):
        return source
    stored = source.out and (source.out / STORED_POSTERIOR).is_file()
    return Path(source.out).resolve() if stored else None


def spelled_out(given: Any) -> dict[str, Any]:
    """Expand a short form into the keys of a `Declaration`.

    >>> spelled_out((0, 1)), spelled_out("a / b")
    ({'low': 0, 'high': 1}, {'derive': 'a / b'})
    """
    if isinstance(given, pd.Series) and any(map(distributions.looks_like_distribution, given)):
        return {"prior": given}
    if isinstance(given, np.ndarray) and given.ndim == 1:
        given = unpacked(given)
    if isinstance(given, str):
        try:
            Expression(given)
        except InputError:
            if distributions.names_a_distribution(given):
                return {"prior": given}
        return {"derive": given}
    if isinstance(given, range) and given.step == 1:
        return {"low": given.start, "high": given.stop - 1, "integer": True}
    if isinstance(given, range):
        return {"choices": unpacked(given)}
    if isinstance(given, list | tuple):
        ends = [as_number(each) for each in given]
        if len(given) == 2 and all(map(is_number, ends)):
            return {"low": ends[0], "high": ends[1]}
        if all(isinstance(each, str | bool | np.bool_) for each in given):
            return {"choices": list(given)}
        if all(map(distributions.looks_like_distribution, given)):
            return {"prior": given}
        raise ValueError(
            "a list of numbers could be choices or one fixed value: "
            "write {choices: [...]} or {value: [...]}"
        )
    if is_result(given):
        return {"from": given}
    return {"prior" if distributions.looks_like_distribution(given) else "value": given}
