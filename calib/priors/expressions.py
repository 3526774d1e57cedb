"""Arithmetic and comparisons in configs. The text is parsed, and never run as Python."""

import ast
import itertools
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, reduce
from typing import Any

import numpy as np

from calib import limits
from calib.errors import InputError, suggest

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

# Each function, with the fewest and the most arguments that it takes.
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

# This matches quoted text, a name in backquotes, or an element such as rate[65+].
_NAME = re.compile(r"""'[^']*'|"[^"]*"|`([^`]+)`|((?<![\w.])[^\W\d]\w*)\s*\[([^\[\]]+)\]""")

_Term = Callable[[Mapping[str, Any]], Any]


def _counted(term: Any) -> Any:
    """Turn a comparison into 0 or 1, since NumPy would add two booleans as `or`."""
    return np.asarray(term, float) if np.asarray(term).dtype == bool else term


def _height(tree: ast.expr) -> int:
    """Count the most operations that lie within each other, as the two in a + b + c do."""
    level, height = [tree], -1
    while level:
        inner = (each for node in level for each in ast.iter_child_nodes(node))
        level, height = [each for each in inner if isinstance(each, ast.expr)], height + 1
    return height


def _written_name(match: re.Match[str]) -> str | None:
    return match[2] + "[" + match[3].strip().replace('"', "'") + "]" if match[2] else match[1]


def with_identifiers(text: str) -> tuple[str, dict[str, str]]:
    """Put an identifier in place of each name that Python could not parse, and give those names.

    >>> with_identifiers("2 * rate[65+]")
    ('2 * _quoted_0_', {'_quoted_0_': 'rate[65+]'})
    """
    quoted: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        if not (name := _written_name(match)):
            return match[0]
        quoted[key := f"_quoted_{len(quoted)}_"] = name
        return key

    return _NAME.sub(stand_in, text), quoted


class Expression:
    """A formula over named values or arrays. Backquotes hold a name with spaces or signs.

    >>> float(Expression("2 * beta[0] + `R zero`")({"beta[0]": 3.0, "R zero": 1.0}))
    7.0
    >>> Expression("rate[65+] > rate[15-64] >= floor").rising
    [('rate[15-64]', 'rate[65+]', True), ('floor', 'rate[15-64]', False)]
    """

    def __init__(self, text: str) -> None:
        self.text = text
        self.names: set[str] = set()
        self.ordered_names: list[str] = []
        """The same names, in the order in which they are first used."""
        title, fix = f"The expression {text[:40]!r}…", "Derive its parts as further parameters."
        limits.check(title, len(text), limits.EXPRESSION_CHARACTERS, "characters", fix)
        source, self._quoted = with_identifiers(text)
        source = source.strip()
        steps = (1 if each == "(" else -1 for each in re.findall(r"[()]", source))
        depth = max(itertools.accumulate(steps), default=0)
        limits.check(title, depth, limits.EXPRESSION_DEPTH, "levels of brackets", fix)
        try:
            tree = ast.parse(source, mode="eval").body
            limits.check(title, _height(tree), limits.EXPRESSION_DEPTH, "nested operations", fix)
            self._term = self._compile(tree)
        except (RecursionError, MemoryError):
            raise InputError(f"{title} is nested too deeply to be read. {fix}") from None
        except OverflowError:
            raise InputError(f"{title} has a number that is too large for a float.") from None
        except SyntaxError:
            raise InputError(
                f"Cannot read the expression {text!r}. "
                "Put backquotes round a name that has spaces or signs."
            ) from None
        self.is_condition = isinstance(tree, ast.Compare | ast.BoolOp) or (
            isinstance(tree, ast.UnaryOp) and isinstance(tree.op, ast.Not)
        )
        self.bare_name = self._name(tree) if isinstance(tree, ast.Name) else None
        """The name that it consists of, if it is no more than one."""
        self.rising = list(self._rising(tree))
        """The orderings that it demands: a lower name, a higher one, and whether it is strict."""

    def __call__(self, values: Mapping[str, Any]) -> Any:
        try:
            with np.errstate(all="ignore"):
                return self._term(values)
        except TypeError:
            raise InputError(f"The expression {self.text!r} does arithmetic on text.") from None

    def renamed(self, names: Mapping[str, str]) -> "Expression":
        """The same formula, with these of its names replaced."""
        return Expression(self._text_with(names))

    @cached_property
    def pattern(self) -> str:
        """Its text with numbers for names, which formulas share if they differ only in those."""
        return self._text_with({name: str(at) for at, name in enumerate(self.ordered_names)})

    def _text_with(self, names: Mapping[str, str]) -> str:
        def replaced(match: re.Match[str]) -> str:
            name = _written_name(match) or match[0]
            return f"`{names[name]}`" if name in names and name in self.names else match[0]

        # A word before a bracket is a function, though a parameter may have the same name.
        return re.sub(rf"{_NAME.pattern}|\w+\b(?!\s*\()", replaced, self.text)

    def __reduce__(self) -> tuple[type["Expression"], tuple[str]]:
        return Expression, (self.text,)

    def __repr__(self) -> str:
        return f"Expression({self.text!r})"

    def _name(self, node: ast.Name) -> str:
        return self._quoted.get(node.id, node.id)

    def _shown(self, node: ast.expr) -> str:
        return re.sub(r"\w+", lambda word: self._quoted.get(word[0], word[0]), ast.unparse(node))

    def _rising(self, node: ast.expr) -> Iterator[tuple[str, str, bool]]:
        if isinstance(node, ast.BoolOp) and isinstance(node.op, ast.And):
            for part in node.values:
                yield from self._rising(part)
        elif isinstance(node, ast.Compare):
            sides = itertools.pairwise([node.left, *node.comparators])
            for test, (left, right) in zip(node.ops, sides, strict=True):
                if isinstance(test, ast.Gt | ast.GtE):
                    left, right = right, left
                ordering = isinstance(test, ast.Lt | ast.LtE | ast.Gt | ast.GtE)
                if ordering and isinstance(left, ast.Name) and isinstance(right, ast.Name):
                    yield self._name(left), self._name(right), isinstance(test, ast.Lt | ast.Gt)

    def _compile(self, node: ast.expr) -> _Term:
        """Turn a node into a function of the values, or refuse it if it is not allowed."""
        match node:
            case ast.Constant(value=str() as word):
                return lambda _: word
            case ast.Constant(value=int() | float() as written):
                number = float(written)
                return lambda _: number
            case ast.Name():
                if (name := self._name(node)) not in self.names:
                    self.names.add(name)
                    self.ordered_names.append(name)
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
            f"The expression {self.text!r} cannot use {self._shown(node)!r}. It may hold names, "
            f"numbers, + - * / **, comparisons, and, or, if-else and {', '.join(_FUNCTIONS)}."
            + (
                " Put backquotes round a name with a dot."
                if isinstance(node, ast.Attribute)
                else ""
            )
        )

    def _apply(self, function: Callable[..., Any], *operands: ast.expr) -> _Term:
        terms = [self._compile(each) for each in operands]
        return lambda values: function(*(term(values) for term in terms))
