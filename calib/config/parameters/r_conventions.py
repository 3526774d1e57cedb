"""Takes R's names for a distribution's arguments, and points out numbers that are in R's order.

In scipy a family's shapes are followed by a shift, `loc`, and only then by `scale`. R has no shift,
and puts a rate or a scale in its place. Numbers without names keep scipy's meaning.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from calib.errors import InputError

_GAMMAS = ("gamma", "erlang")

_SYNONYMS = {
    "gamma": {"shape": "a"},
    "erlang": {"shape": "a"},
    "invgamma": {"shape": "a"},
    "weibull_min": {"shape": "c"},
    "beta": {"shape1": "a", "shape2": "b"},
    "norm": {"mean": "loc", "sd": "scale"},
    "lognorm": {"sdlog": "s"},
    "uniform": {"min": "loc"},
    "cauchy": {"location": "loc"},
    "logistic": {"location": "loc"},
    "binom": {"size": "n", "prob": "p"},
    "nbinom": {"size": "n", "prob": "p"},
}
"""For each family, scipy's name for each argument that R only calls something else."""

_R_FORMS = {
    **dict.fromkeys(_GAMMAS, "{0}, rate={1}"),
    "expon": "rate={0}",
    "uniform": "min={0}, max={1}",
    "lognorm": "meanlog={0}, sdlog={1}",
}
"""How to write what R means by a family's numbers, if its last one is no scale."""


def scipy_keywords(family: str, named: Mapping[str, Any]) -> dict[str, Any]:
    """Turn any of R's keywords into scipy's.

    >>> scipy_keywords("gamma", {"shape": 2, "rate": 4})
    {'a': 2, 'scale': 0.25}
    """
    turned: dict[str, Any] = {}
    origins: dict[str, str] = {}
    for key, value in named.items():
        own = _SYNONYMS.get(family, {}).get(key, key)
        with np.errstate(divide="ignore", over="ignore"):
            if key == "rate" and family in (*_GAMMAS, "expon"):
                own, value = "scale", np.divide(1, value).tolist()
            elif (family, key) == ("lognorm", "meanlog"):
                own, value = "scale", np.exp(value).tolist()
            elif (family, key) == ("uniform", "max"):
                low = named.get("min", named.get("loc", 0))
                own, value = "scale", np.subtract(value, low).tolist()
        if own != key and own == "scale" and not np.isfinite(value).all():
            raise InputError(f"{key}={named[key]} gives {family} no finite scale. Correct it.")
        if origins.setdefault(own, key) != key:
            raise InputError(f"{family} takes {origins[own]} or {key}, but not both. Keep one.")
        turned[own] = value
    return turned


def order_remark(source: Any) -> str:
    """Say what a scipy distribution's numbers mean, if they would mean something else in R."""
    family = getattr(source, "dist", None)
    if family is None or not hasattr(family, "numargs") or hasattr(family, "pmf"):
        return ""
    if not (meant := _as_in_r(family, source.args, source.kwds)):
        return ""
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    numbers = [_written(each) for each in source.args]
    named = ", ".join(f"{name}={each}" for name, each in zip(names, numbers, strict=False))
    low, high = (float(np.ravel(each)[0]) for each in source.support())
    span = f"lies between {low:g} and {high:g}" if math.isfinite(high) else f"starts at {low:g}"
    return (
        f"{family.name}({', '.join(numbers)}) is read in scipy's order, as {family.name}({named})"
        f"{'' if math.isnan(low) else f', which {span}'}. For R's meaning, write "
        f"{meant.format(*numbers)}. To keep scipy's, name the numbers."
    )


def _as_in_r(family: Any, given: tuple[Any, ...], named: Mapping[str, Any]) -> str:
    """Give a template of what these numbers would say in R, or "" if they say nothing else."""
    name, numbers = family.name, [np.asarray(each, dtype=float) for each in given]
    if "scale" in named or "loc" in named or len(numbers) <= family.numargs:
        return ""
    shapes, (shift, *scale) = numbers[: family.numargs], numbers[family.numargs :]
    if name == "uniform":
        is_doubtful = bool(scale and shift.any() and (scale[0] > shift).all())
    elif name == "triang":
        is_ordered = scale and (shapes[0] < shift).all() and (shapes[0] < scale[0]).all()
        return "`prior: triangular` with a low, a mode and a high" if is_ordered else ""
    elif name == "truncnorm":
        # scipy counts the bounds in standard deviations from the mean.
        is_standard = not shift.any() and not (scale and (scale[0] != 1).any())
        return "norm({2}, {3}) with low: {0} and high: {1}" if scale and not is_standard else ""
    else:
        # A family on the whole line has its centre there in R too.
        is_doubtful = not scale and bool((shift > 0).all()) and math.isfinite(family.a)
    if not is_doubtful:
        return ""
    places = [f"{{{place}}}" for place in range(len(numbers))]
    return f"{name}({_R_FORMS.get(name, ', '.join([*places[:-1], f'scale={places[-1]}']))})"


def _written(value: Any) -> str:
    array = np.asarray(value, dtype=float)
    shown = ", ".join(f"{each:g}" for each in array.ravel()[:4]) + (", …" if array.size > 4 else "")
    return f"[{shown}]" if array.ndim else shown
