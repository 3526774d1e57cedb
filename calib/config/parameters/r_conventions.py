"""Takes R's names for a distribution's arguments, and points out numbers that are in R's order.

In scipy a family's shapes are followed by a shift, `loc`, and only then by `scale`. R has no shift,
and puts a rate or a scale in its place. Numbers without names keep scipy's meaning.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from calib.errors import InputError
from calib.priors.conditional import Argument
from calib.priors.expressions import Expression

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


def scipy_expressions(family: str, named: Mapping[str, Argument]) -> dict[str, Argument]:
    """As `scipy_keywords`, for arguments that may name parameters.

    >>> scipy_expressions("gamma", {"shape": 2.0, "rate": Expression("b")})
    {'a': 2.0, 'scale': Expression('1 / (b)')}
    """
    turned: dict[str, Argument] = {}
    origins: dict[str, str] = {}
    for key, value in named.items():
        own = _SYNONYMS.get(family, {}).get(key, key)
        if key == "rate" and family in (*_GAMMAS, "expon"):
            own, value = "scale", combined("1 / {0}", value)
        elif (family, key) == ("lognorm", "meanlog"):
            own, value = "scale", combined("exp({0})", value)
        elif (family, key) == ("uniform", "max"):
            own, value = (
                "scale",
                combined("{0} - {1}", value, named.get("min", named.get("loc", 0))),
            )
        if origins.setdefault(own, key) != key:
            raise InputError(f"{family} takes {origins[own]} or {key}, but not both. Keep one.")
        turned[own] = value
    return turned


def combined(template: str, *parts: Argument) -> Argument:
    """Put arguments into a formula. The result is a number if they all are."""
    texts = (
        each.text if isinstance(each, Expression) else repr(each).replace("inf", "1e999")
        for each in parts
    )
    formula = Expression(template.format(*(f"({each})" for each in texts)))
    return formula if formula.names else float(formula({}))


def named_order_remark(family: Any, given: Sequence[str], keys: Sequence[str]) -> str:
    """As `order_remark`, for the texts of the arguments that were `given` without a keyword.

    `keys` has the names of those arguments, followed by any keywords.
    """
    name, count = family.name, family.numargs
    if hasattr(family, "pmf") or not count < len(given) == len(keys) or given[count] == "0":
        return ""
    if len(given) != count + 1 + (name == "uniform") or not math.isfinite(family.a):
        return ""
    places = [f"{{{place}}}" for place in range(len(given))]
    meant = _R_FORMS.get(name, ", ".join([*places[:-1], f"scale={places[-1]}"]))
    named = ", ".join(f"{key}={each}" for key, each in zip(keys, given, strict=True))
    return (
        f"{name}({', '.join(given)}) is read in scipy's order, as {name}({named}), where loc is a "
        f"shift. For R's meaning, write {name}({meant.format(*given)}). To keep scipy's, name the "
        "arguments."
    )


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
