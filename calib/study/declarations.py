"""Parameters as a config or a Python call declares them."""

import ast
import math
import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
import pydantic

from calib.errors import InputError, suggest
from calib.problem import priors
from calib.problem.expressions import Expression
from calib.problem.parameters import Parameter
from calib.settings import Settings


def plain(value: Any) -> Any:
    """NumPy scalars and tuples as YAML can hold them."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if isinstance(value, Mapping):
        return {plain(key): plain(each) for key, each in value.items()}
    return value


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


class Declaration(Settings):
    """A prior, a range, choices, a fixed value or a derivation. See docs/own-model.md."""

    prior: Any = None
    low: float | None = None
    high: float | None = None
    log: bool = False
    integer: bool = False
    choices: list[Any] | None = None
    start: Any = None
    value: Any = None
    derive: str | None = None

    @pydantic.model_validator(mode="wrap")
    @classmethod
    def _from_shorthand(cls, given: Any, validate: Any) -> Any:
        if isinstance(given, Declaration):
            return given
        if isinstance(given, Mapping):
            stored = [given.get(key) for key in ("prior", "value", "choices")]
            if "'<python " in repr(
                [each for each in stored if isinstance(each, str | list | dict)]
            ):
                raise ValueError(
                    "this holds a Python object, which is not stored. Pass the parameters again, "
                    "as in calib.resume(out, model, parameters=...)"
                )
            # The model gets now what it will get from config.yaml.
            return validate(plain(given))
        if isinstance(given, np.ndarray) and given.ndim == 1:
            given = given.tolist()
        if isinstance(given, str):
            return validate({"derive": given})
        if isinstance(given, range) and given.step == 1:
            return validate({"low": given.start, "high": given.stop - 1, "integer": True})
        if isinstance(given, range):
            return validate({"choices": list(given)})
        if isinstance(given, list | tuple):
            if len(given) == 2 and all(map(_is_number, given)):
                return validate({"low": given[0], "high": given[1]})
            if all(isinstance(each, str | bool) for each in given):
                return validate({"choices": list(given)})
            raise ValueError(
                "a list of numbers could be choices or one fixed value: "
                "write {choices: [...]} or {value: [...]}"
            )
        return validate({"prior" if hasattr(given, "cdf") else "value": plain(given)})

    @pydantic.model_serializer
    def _as_written(self) -> dict[str, Any]:
        written = {key: plain(getattr(self, key)) for key in sorted(self.model_fields_set)}
        if self.prior is not None and not isinstance(self.prior, str):
            written["prior"] = _prior_as_text(self.prior)
        return written

    def build(self, name: str, base: Parameter | None) -> Parameter:
        """The parameter, as a change to the model's own `base` if there is one."""
        try:
            return self._build(name, base or Parameter(name))
        except InputError as error:
            raise InputError(f"parameters.{name}: {error}") from None

    def _build(self, name: str, base: Parameter) -> Parameter:
        searched = self.prior is not None or self.low is not None or self.high is not None
        kinds = [searched, self.choices is not None, self.value is not None, bool(self.derive)]
        if sum(kinds) > 1:
            raise InputError(
                "give only one of: a prior or range, choices, value, derive. "
                "For a starting point, use start."
            )
        if self.derive:
            return Parameter(name, expression=Expression(self.derive), integer=self.integer)
        if self.value is not None:
            return _fixed(base, self.value)
        if self.choices is not None:
            if not self.choices or len(set(map(str, self.choices))) < len(self.choices):
                raise InputError("choices must be one or more values, all different.")
            prior = priors.integers(0, len(self.choices) - 1)
            base = Parameter(name, prior, choices=tuple(self.choices))
        elif searched or (base.prior and (self.log or self.integer)):
            prior = self._prior(base)
            inside = base.value is not None and prior.low <= base.value <= prior.high
            log = self.log or (base.log and prior.low > 0)
            base = Parameter(name, prior, base.value if inside else None, log, known=base.known)
        elif not base.prior:
            raise InputError("give low and high, a prior, choices, a value or derive.")
        return base if self.start is None else _started(base, self.start)

    def _prior(self, base: Parameter) -> priors.Prior:
        whole = _distribution(self.prior) if self.prior is not None else None
        outer = whole or base.prior
        low = self.low if self.low is not None else outer and outer.low
        high = self.high if self.high is not None else outer and outer.high
        if low is None or high is None:
            raise InputError("a range needs both low and high.")
        assert isinstance(low, float | int) and isinstance(high, float | int)
        if low >= high:
            raise InputError(f"low ({low:g}) must be below high ({high:g}).")
        if self.log and (low < 0 or (low == 0 and not whole)):
            raise InputError(f"log: true needs a low above 0, but it is {low:g}.")
        discrete = self.integer or bool(outer and outer.discrete)
        if discrete and any(
            math.isfinite(edge) and edge % 1 for edge in (self.low or 0, self.high or 0)
        ):
            raise InputError("an integer's low and high must be whole numbers.")
        if whole is None:
            log = self.log or (base.log and low > 0)
            return priors.integers(low, high, log) if discrete else priors.Uniform(low, high, log)
        if self.integer and not whole.discrete:
            whole = priors.Rounded(whole)
        if self.low is None and self.high is None:
            return whole
        cut = priors.Truncated(whole, max(low, whole.low), min(high, whole.high))
        if not cut.mass > 1e-12:
            raise InputError(f"the prior has next to no mass between {low:g} and {high:g}.")
        return cut


def _by_name(parameters: Any) -> Any:
    """A Series, or a table with `name` and columns such as `low` and `high`, serves as a dict."""
    if hasattr(parameters, "columns"):
        table = parameters.set_index("name") if "name" in parameters else parameters
        if table.index.has_duplicates:
            raise ValueError("the table has a duplicate name.")
        return {name: row.dropna().to_dict() for name, row in table.iterrows()}
    return {} if parameters is None else getattr(parameters, "to_dict", lambda: parameters)()


DeclaredParameters = Annotated[dict[str, Declaration], pydantic.BeforeValidator(_by_name)]


def _fixed(base: Parameter, value: Any) -> Parameter:
    if base.choices:
        return replace(_started(base, value), prior=None)
    if not _is_number(value):
        if base.prior or base.value is not None:
            raise InputError(f"the model needs a number, but found {value!r:.60}.")
        return Parameter(base.name, value=0.0, choices=(value,))
    if not math.isfinite(value):
        raise InputError(f"the value must be finite, but is {value}.")
    return Parameter(base.name, value=float(value), integer=isinstance(value, numbers.Integral))


def _started(parameter: Parameter, start: Any) -> Parameter:
    if parameter.choices:
        if start not in parameter.choices:
            raise InputError(f"{start!r} is not among the choices {list(parameter.choices)}.")
        return replace(parameter, value=float(parameter.choices.index(start)))
    prior = parameter.prior
    assert prior
    if not (_is_number(start) and prior.low <= start <= prior.high):
        raise InputError(f"start must be from {prior.low:g} to {prior.high:g}, but is {start!r}.")
    if parameter.discrete and start % 1:
        raise InputError(f"start must be a whole number, but is {start!r}.")
    return replace(parameter, value=float(start), known=None)


def _distribution(given: Any) -> priors.Prior:
    source = _parse_prior(given) if isinstance(given, str) else given
    try:
        prior = priors.Distribution(source)
    except (TypeError, ValueError, AttributeError):
        raise InputError(
            "the prior must be a scipy.stats distribution of one variable, with its arguments, "
            f"such as norm(0, 1). Found {given!r:.80}."
        ) from None
    if not prior.low < prior.high:
        raise InputError(
            f"the prior {given if isinstance(given, str) else _prior_as_text(given)} has invalid "
            "arguments, or only one value. Note that scipy's uniform takes (low, width)."
        )
    is_uniform = getattr(getattr(source, "dist", None), "name", "") == "uniform"
    return priors.Uniform(prior.low, prior.high) if is_uniform else prior


def _parse_prior(text: str) -> Any:
    from scipy import stats

    try:
        call = ast.parse(text.strip(), mode="eval").body
        if not isinstance(call, ast.Call):
            raise ValueError
        name = ast.unparse(call.func).removeprefix("scipy.").removeprefix("stats.")
        positional = [float(ast.literal_eval(each)) for each in call.args]
        named = {str(each.arg): float(ast.literal_eval(each.value)) for each in call.keywords}
    except (SyntaxError, ValueError, TypeError):
        raise InputError(
            f"cannot read the prior {text!r}. Write a scipy.stats name with numbers, "
            "such as gamma(2, scale=0.5)."
        ) from None
    kinds = (stats.rv_continuous, stats.rv_discrete)
    known = [key for key, value in vars(stats).items() if isinstance(value, kinds)]
    if name not in known:
        raise InputError(f"scipy.stats has no distribution {name!r}. {suggest(name, known)}")
    try:
        return getattr(stats, name)(*positional, **named)
    except TypeError:
        shapes = getattr(stats, name).shapes
        takes = ", ".join(filter(None, [shapes, "loc", "scale"]))
        raise InputError(f"wrong arguments in {text!r}: {name} takes {takes}.") from None


def _prior_as_text(source: Any) -> str:
    from scipy import stats

    family = getattr(source, "dist", None)
    name = str(getattr(family, "name", ""))
    if family is None or type(getattr(stats, name, None)) is not type(family):
        return f"<python prior {type(source).__name__}>"
    named = [f"{key}={plain(value)!r}" for key, value in source.kwds.items()]
    return f"{name}({', '.join([*map(repr, plain(source.args)), *named])})"
