"""Arithmetic and comparisons in configs. The text is parsed, and never run as Python."""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np

from calib.errors import InputError, suggest

_MOST_CHARACTERS = 2000

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.float_power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Not: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}

# Each function, with its least and most arguments.
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int, int]] = {
    **{
        name: (getattr(np, name), 1, 1)
        for name in ["abs", "exp", "log", "log10", "sqrt", "floor", "ceil", "round", "sin", "cos"]
    },
    "logit": (lambda share: np.log(np.divide(share, 1 - share)), 1, 1),
    "expit": (lambda score: 1 / (1 + np.exp(-score)), 1, 1),
    "min": (lambda *terms: reduce(np.minimum, terms), 2, 100),
    "max": (lambda *terms: reduce(np.maximum, terms), 2, 100),
}

_Term = Callable[[Mapping[str, Any]], Any]


def _counted(term: Any) -> Any:
    """A comparison as 0 or 1. NumPy would add two of them as `or`."""
    return np.asarray(term, float) if np.asarray(term).dtype == bool else term


class Expression:
    """A formula over named values or arrays. Backquotes hold a name with spaces or signs.

    >>> float(Expression("2 * beta[0] + `R zero`")({"beta[0]": 3.0, "R zero": 1.0}))
    7.0
    """

    def __init__(self, text: str) -> None:
        self.text = text
        self.names: set[str] = set()
        self._quoted: dict[str, str] = {}
        if len(text) > _MOST_CHARACTERS:
            raise InputError(f"An expression may have {_MOST_CHARACTERS} characters at most.")
        try:
            tree = ast.parse(re.sub(r"`([^`]+)`", self._stand_in, text).strip(), mode="eval").body
            self._term = self._compile(tree)
        except (SyntaxError, RecursionError, MemoryError, OverflowError):
            raise InputError(
                f"Cannot read the expression {text!r}. "
                "Put backquotes round a name that has spaces or signs."
            ) from None
        self.is_condition = isinstance(tree, ast.Compare | ast.BoolOp) or (
            isinstance(tree, ast.UnaryOp) and isinstance(tree.op, ast.Not)
        )

    def __call__(self, values: Mapping[str, Any]) -> Any:
        try:
            with np.errstate(all="ignore"):
                return self._term(values)
        except TypeError:
            raise InputError(f"The expression {self.text!r} does arithmetic on text.") from None

    def __reduce__(self) -> tuple[type["Expression"], tuple[str]]:
        return Expression, (self.text,)

    def __repr__(self) -> str:
        return f"Expression({self.text!r})"

    def _stand_in(self, match: re.Match[str]) -> str:
        key = f"_quoted_{len(self._quoted)}"
        self._quoted[key] = match[1]
        return key

    def _compile(self, node: ast.expr) -> _Term:
        match node:
            case ast.Constant(value=str() as word):
                return lambda _: word
            case ast.Constant(value=int() | float() as written):
                number = float(written)
                return lambda _: number
            case ast.Name() | ast.Subscript(value=ast.Name(), slice=ast.Constant()):
                name = self._quoted.get(ast.unparse(node), ast.unparse(node))
                self.names.add(name)
                return operator.itemgetter(name)
            case ast.BinOp() if type(node.op) in _OPERATORS:
                combine = _OPERATORS[type(node.op)]
                return self._apply(
                    lambda *terms: combine(*map(_counted, terms)), node.left, node.right
                )
            case ast.UnaryOp() if type(node.op) in _OPERATORS:
                sign = _OPERATORS[type(node.op)]
                return self._apply(lambda term: sign(_counted(term)), node.operand)
            case ast.BoolOp():
                join = _OPERATORS[type(node.op)]
                return self._apply(lambda *terms: reduce(join, terms), *node.values)
            case ast.Compare() if all(type(each) in _OPERATORS for each in node.ops):
                tests = [_OPERATORS[type(each)] for each in node.ops]
                return self._apply(
                    lambda *terms: reduce(
                        np.logical_and, map(operator.call, tests, terms, terms[1:])
                    ),
                    node.left,
                    *node.comparators,
                )
            case ast.IfExp():
                return self._apply(np.where, node.test, node.body, node.orelse)
            case ast.Call(func=ast.Name(id=called), keywords=[]):
                if called not in _FUNCTIONS:
                    raise InputError(
                        f"The expression {self.text!r} calls {called!r}, which is not allowed. "
                        + suggest(called, _FUNCTIONS)
                    )
                function, least, most = _FUNCTIONS[called]
                if least <= len(node.args) <= most:
                    return self._apply(function, *node.args)
        raise InputError(
            f"The expression {self.text!r} cannot use {ast.unparse(node)!r}. It may hold names, "
            f"numbers, + - * / **, comparisons, and, or, if-else and {', '.join(_FUNCTIONS)}."
        )

    def _apply(self, function: Callable[..., Any], *operands: ast.expr) -> _Term:
        terms = [self._compile(each) for each in operands]
        return lambda values: function(*(term(values) for term in terms))
