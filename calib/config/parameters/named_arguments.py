"""Reads a prior whose arguments name other parameters, such as `norm(r_mean, 2 * r_sd)`.

As in `distributions.py`, the text is parsed and never run. Whether the names exist, and which of
them are vectors, is known only once every parameter has been declared: see `pairing.py`.
"""

import ast
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calib.config.parameters import distributions, r_conventions
from calib.errors import InputError, suggest
from calib.priors import univariate
from calib.priors.conditional import Argument, ConditionalPrior
from calib.priors.expressions import Expression, with_identifiers

_CONSTANTS = {"inf": "1e999", "pi": repr(math.pi)}
"""The words that stand for numbers, unless they are in backquotes."""
_MOMENTS = {
    "normal": ("norm", {"loc": "{m}", "scale": "{s}"}),
    "gamma": ("gamma", {"a": "({m} / {s}) ** 2", "scale": "{s} ** 2 / {m}"}),
    "beta": (
        "beta",
        {
            "a": "{m} * ({m} * (1 - {m}) / {s} ** 2 - 1)",
            "b": "(1 - {m}) * ({m} * (1 - {m}) / {s} ** 2 - 1)",
        },
    ),
    "lognormal": (
        "lognorm",
        {
            "s": "sqrt(log(1 + ({s} / {m}) ** 2))",
            "meanlog": "log({m}) - log(1 + ({s} / {m}) ** 2) / 2",
        },
    ),
}
"""Each family's name in scipy, and its arguments at a mean `m` and a standard deviation `s`."""


@dataclass(frozen=True)
class NamedPrior:
    """A call of a scipy.stats family. A list among its arguments has an entry for each element."""

    text: str
    family: str
    arguments: Mapping[str, Argument | list[Argument]]
    """By scipy's names or R's."""
    remark: str = ""
    """A warning, if arguments without a keyword would mean something else in R."""

    def elements(self) -> list["NamedPrior"]:
        """One prior for each entry of its lists, or none if it has no list."""
        lists = {key: each for key, each in self.arguments.items() if isinstance(each, list)}
        if len({len(each) for each in lists.values()}) > 1:
            raise InputError(f"the lists in {self.text!r:.200} must have the same length.")
        return [
            replace(self, arguments={**self.arguments, **dict(zip(lists, row, strict=True))})
            for row in zip(*lists.values(), strict=True)
        ]

    def conditional(self) -> ConditionalPrior:
        """The prior of one parameter, with every argument under scipy's name."""
        from scipy import stats

        own = {key: each for key, each in self.arguments.items() if not isinstance(each, list)}
        if len(own) < len(self.arguments):
            raise InputError(f"{self.text!r:.200} has a list, which only a whole vector can take.")
        given = r_conventions.scipy_expressions(self.family, own)
        keys = _keywords(family := getattr(stats, self.family))
        if not set(keys[: family.numargs]) <= given.keys() <= set(keys):
            raise InputError(
                f"wrong arguments in {self.text!r}: {self.family} takes {', '.join(keys)}."
            )
        arguments = {key: given[key] for key in keys[: family.numargs]}
        arguments |= {"loc": given.get("loc", 0.0), "scale": given.get("scale", 1.0)}
        if self.family == "lognorm" and arguments["loc"] == 0:
            centre = own.get("meanlog", r_conventions.combined("log({0})", arguments["scale"]))
            logs = {"loc": centre, "scale": arguments["s"]}
            return ConditionalPrior("norm", logs, self.text, is_log=True)
        return ConditionalPrior(self.family, arguments, self.text)


def parse_named(given: Any, even_numbers: bool = False) -> NamedPrior | None:
    """Read a prior's text. One that names no parameter gives None, unless `even_numbers`."""
    if isinstance(given, NamedPrior) or not isinstance(given, str):
        return given if isinstance(given, NamedPrior) else None
    source, quoted = with_identifiers(" ".join(given.split()).replace("\N{MINUS SIGN}", "-"))
    try:
        call = ast.parse(re.sub(r"\bnp\.", "", source), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return None
    if not isinstance(call, ast.Call) or not (even_numbers or _names_any(call)):
        return None
    from scipy import stats

    name = distributions.family_called(call)
    family = getattr(stats, name)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        raise InputError(
            f"the arguments of {name} must be numbers, but {given!r:.200} names a parameter. Only "
            "a family of one variable can, such as norm(mean, sd). Derive correlated values as a "
            "mean plus deviations, and shares as gamma variables over their sum."
        )
    keys = _keywords(family)
    if len(call.args) > len(keys):
        raise InputError(f"wrong arguments in {given!r}: {name} takes {', '.join(keys)}.")
    nodes = [*zip(keys, call.args, strict=False), *((str(k.arg), k.value) for k in call.keywords)]
    if len(dict(nodes)) < len(nodes):
        raise InputError(f"{given!r} has an argument twice. Keep one.")
    arguments = {
        key: [_argument(each, quoted) for each in node.elts]
        if isinstance(node, ast.List | ast.Tuple)
        else _argument(node, quoted)
        for key, node in nodes
    }
    written = [_text(each, quoted) for each in call.args]
    remark = r_conventions.named_order_remark(family, written, list(arguments))
    return NamedPrior(given, name, arguments, remark)


def argument_of(given: float | str) -> Argument:
    """Read a key's number, or its expression. One that names no parameter is computed."""
    if not isinstance(given, str):
        return float(given)
    expression = Expression(given)
    try:
        return expression if expression.names else float(expression({}))
    except ValueError:
        raise InputError(f"{given!r} must be a number, a parameter or an expression.") from None


def with_moments(family: str, mean: float | str, sd: float | str) -> NamedPrior:
    """The member of a family that has this mean and standard deviation."""
    if family not in _MOMENTS:
        raise InputError(
            f"the figures of a {family} prior must be numbers. " + suggest(family, _MOMENTS)
        )
    name, formulas = _MOMENTS[family]
    arguments = {
        key: argument_of(each.format(m=f"({mean})", s=f"({sd})")) for key, each in formulas.items()
    }
    return NamedPrior(f"{family} with mean {mean} and sd {sd}", name, arguments)


def between(low: float | str, high: float | str, whole: bool) -> NamedPrior:
    """The uniform prior between two bounds, on the integers if it is `whole`."""
    text = f"uniform from {low} to {high}"
    if whole:
        ends = {"loc": f"ceil({low}) - 0.5", "scale": f"floor({high}) - ceil({low}) + 1"}
    else:
        ends = {"loc": f"{low}", "scale": f"({high}) - ({low})"}
    return NamedPrior(text, "uniform", {key: argument_of(each) for key, each in ends.items()})


def walk_step(previous: str, size: float | str) -> ConditionalPrior:
    """A normal step from the element called `previous`, whose standard deviation is `size`."""
    scale = argument_of(size)
    if isinstance(scale, float) and not 0 < scale < math.inf:
        raise InputError(f"walk is the standard deviation of a step, and cannot be {scale:g}.")
    arguments = {"loc": Expression(f"`{previous}`"), "scale": scale}
    return ConditionalPrior("norm", arguments, f"walk with steps of sd {size}", is_step=True)


def placeholder(prior: ConditionalPrior) -> univariate.Prior:
    """What stands for a margin until the parents are known. It has only the declared bounds."""
    low, high = (prior.arguments.get(key) for key in ("low", "high"))
    low = low if isinstance(low, float) else -math.inf
    high = high if isinstance(high, float) else math.inf
    middle, slack = np.clip(np.zeros(2), low, high), 0.5 * prior.discrete
    margin = univariate.Interpolated(middle, np.array([0.0, 1.0]), low - slack, high + slack)
    return univariate.Rounded(margin) if prior.discrete else margin


def _keywords(family: Any) -> list[str]:
    """The names of a family's arguments, in scipy's order."""
    shapes = (family.shapes or "").replace(",", " ").split()
    return [*shapes, "loc"] if hasattr(family, "pmf") else [*shapes, "loc", "scale"]


def _names_any(call: ast.Call) -> bool:
    """Whether a call has a name in it that is no function and no constant."""
    functions = {
        id(part)
        for node in ast.walk(call)
        if isinstance(node, ast.Call)
        for part in ast.walk(node.func)
    }
    return any(
        isinstance(node, ast.Name) and id(node) not in functions and node.id not in _CONSTANTS
        for node in ast.walk(call)
    )


def _text(node: ast.expr, quoted: Mapping[str, str]) -> str:
    """Write an argument as an expression again."""

    def restored(word: re.Match[str]) -> str:
        return f"`{quoted[word[0]]}`" if word[0] in quoted else _CONSTANTS.get(word[0], word[0])

    return re.sub(r"'[^']*'|\w+", restored, ast.unparse(node))


def _argument(node: ast.expr, quoted: Mapping[str, str]) -> Argument:
    return argument_of(_text(node, quoted))
