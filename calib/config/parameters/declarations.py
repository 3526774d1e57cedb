"""The `parameters` key: how one parameter is declared, and the `Parameter` that this makes.

A declaration changes the model's own parameter of that name, if there is one. So `{high: 2}` is
complete for a shipped model, and not for a user's function.
"""

import hashlib
import math
import numbers
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
import pydantic
import yaml

from calib.config.parameters import distributions, elicitation, named_arguments
from calib.config.parameters.shorthands import (
    as_number,
    folder_of,
    is_number,
    is_result,
    label_of,
    plain,
    spelled_out,
    unpacked,
)
from calib.config.parameters.table import read_parameters
from calib.errors import InputError
from calib.priors import univariate
from calib.priors.conditional import ConditionalPrior
from calib.priors.expressions import Expression
from calib.priors.parameters import Parameter
from calib.settings import Settings, portable_path, resolve_path

_FIGURES = ("mean", "median", "mode", "sd", "interval")
"""The keys that give a prior by the figures that a paper reports."""
PER_ELEMENT = ("prior", "low", "high", "start", "value", "walk", *_FIGURES)
"""The keys that may have an entry for each element of a vector."""
FROM_KEY = "from"
"""The key that, among the parameters' names, gives a table or an earlier study for them all."""
_BASIC_KEYS = ("prior", "low", "high", "log", "integer", "choices", "start", "value", "derive")


def _validate_each(given: Any, validate: Any) -> Any:
    """Validate one number, or each in a list or dict of them."""
    if isinstance(given, dict):
        return {label: _validate_each(each, validate) for label, each in given.items()}
    if isinstance(given, list):
        return [_validate_each(each, validate) for each in given]
    return given if isinstance(given, float) and math.isinf(given) else validate(given)


_Numbers = Annotated[float | None, pydantic.WrapValidator(_validate_each)]


def _validate_arguments(given: Any, validate: Any) -> Any:
    """As `_validate_each`, but text that names a parameter passes as an expression."""

    def number_or_expression(each: Any) -> Any:
        try:
            return validate(each)
        except pydantic.ValidationError:
            with suppress(InputError):
                if isinstance(each, str) and Expression(each).names:
                    return each
            raise

    return _validate_each(given, number_or_expression)


_Arguments = Annotated[float | None, pydantic.WrapValidator(_validate_arguments)]


def _validate_walk(given: Any, validate: Any) -> Any:
    """Validate the sizes of a walk's steps. Text is read as an expression when they are built."""

    def size(each: Any) -> Any:
        if isinstance(each, bool):
            raise ValueError("give the standard deviation of a step: a number, or a parameter")
        return each if isinstance(each, str) else validate(each)

    return _validate_each(given, size)


def _validate_source(given: Any, info: pydantic.ValidationInfo) -> Any:
    if isinstance(given, str | os.PathLike):
        return resolve_path(os.fspath(given), info.context)
    if not is_result(given):
        raise ValueError(f"give a study's output folder or its Result, not {given!r:.60}")
    return given


def _source_as_text(source: Any) -> str:
    """Name an earlier study for config.yaml: by its folder, or else by a hash of its posterior."""
    if folder := folder_of(source):
        return portable_path(folder)
    content = b"" if source.posterior is None else source.posterior.to_csv().encode()
    return f"<python Result {hashlib.sha256(content).hexdigest()[:12]}>"


def _prior_as_text(prior: Any) -> Any:
    if isinstance(prior, dict):
        return {label: _prior_as_text(each) for label, each in prior.items()}
    if isinstance(prior, list):
        return [_prior_as_text(each) for each in prior]
    return prior if isinstance(prior, str) else distributions.as_text(prior)


class Declaration(Settings):
    """A prior, a range, choices, a fixed value or a derivation. See docs/reference/priors.md.

    For a vector, each of `PER_ELEMENT` may hold a list, or a dict by label.
    """

    prior: Any = None
    """A scipy.stats distribution such as `gamma(2, scale=0.5)`, or a family's bare name such as
    `beta` beside a paper's figures. Its arguments may name parameters, as in `norm(mu, tau)`.
    """
    low: _Arguments = None
    """The lower end of a uniform range, or the point below which a prior is cut off."""
    high: _Arguments = None
    """The upper end of a uniform range, or the point above which a prior is cut off."""
    log: bool = False
    """Whether a range is uniform in the logarithm. Beside a prior, it sets only the search's scale.
    """
    integer: bool = False
    """Whether the values are whole numbers. A range then includes both ends."""
    choices: list[Any] | None = None
    """The values of a categorical parameter, which are equally likely."""
    start: Any = None
    """Where an optimiser begins, and the value in a stage that does not free the parameter."""
    value: Any = None
    """A fixed value."""
    derive: str | None = None
    """A formula in other parameters, such as `beta / gamma`."""
    size: pydantic.PositiveInt | None = None
    """The number of elements of a vector."""
    index: list[Annotated[Any, pydantic.AfterValidator(label_of)]] | None = pydantic.Field(
        default=None, min_length=1
    )
    """The labels of a vector's elements."""
    ordered: Literal["increasing", "decreasing"] | None = None
    """The order that a vector's elements must keep, without ties."""
    smooth: pydantic.PositiveFloat | None = None
    """Ties each element of a vector to its neighbours. See docs/methods/curves.md."""
    walk: Annotated[float | None, pydantic.WrapValidator(_validate_walk)] = None
    """The standard deviation of a normal step from each element of a vector to the next. Only the
    first element has the `prior`.
    """
    group: Any = None
    """Each element's group, in a list or in a dict by label. It picks the element of a coarser
    vector that an expression names, and each group has a `walk` of its own.
    """
    mean: _Arguments = None
    """The prior's mean, beside the bare name of a family."""
    median: _Numbers = None
    """The prior's median, such as a hazard ratio's point estimate."""
    mode: _Numbers = None
    """The most likely value of a `pert` or `triangular` prior."""
    sd: _Arguments = None
    """The prior's standard deviation."""
    interval: Annotated[
        Any, pydantic.AfterValidator(lambda given: _validate_each(given, float))
    ] = None
    """The two ends of the prior's equal-tailed interval."""
    level: float | None = pydantic.Field(default=None, gt=0, lt=1)
    """The probability within `interval`, which is 0.95 by default."""
    source: Annotated[Any, pydantic.AfterValidator(_validate_source)] = pydantic.Field(
        default=None, alias="from"
    )
    """An earlier study, whose posterior is the prior."""
    name: str | None = None
    """What the parameter was called in the study that it comes `from`."""

    @pydantic.model_validator(mode="wrap")
    @classmethod
    def _from_shorthand(cls, given: Any, validate: Any) -> Any:
        if isinstance(given, Declaration):
            return given
        keys = dict(given) if isinstance(given, Mapping) else spelled_out(given)
        stored = [keys.get(key) for key in ("prior", "value", "choices", "from")]
        if "'<python " in repr([each for each in stored if isinstance(each, str | list | dict)]):
            raise ValueError(
                "this holds a Python object, which is not stored. Pass the parameters again, "
                "as in calib.resume(out, model, parameters=...)"
            )
        if (text := distributions.with_names_as_text(keys.get("prior"))) is not None:
            keys["prior"] = text
        if is_result(keys.get("prior")):
            keys["from"] = keys.pop("prior")
        for key in keys.keys() & {*PER_ELEMENT, "index", "choices", "group"}:
            # A fixed value or a choice may be any object, but a vector's is its elements'.
            whole = key == "value" or (key == "start" and "choices" in keys)
            if not whole or keys.keys() & {"size", "index"}:
                keys[key] = unpacked(keys[key])
        # With plain values, the model gets the same objects as it will from config.yaml on a
        # resume.
        return validate(plain(keys))

    @pydantic.model_serializer
    def _as_written(self) -> dict[str, Any]:
        written = {key: plain(getattr(self, key)) for key in sorted(self.model_fields_set)}
        if self.prior is not None:
            written["prior"] = self.family if self._unfrozen else _prior_as_text(self.prior)
        if "source" in written:
            written["from"] = _source_as_text(written.pop("source"))
        return written

    @property
    def stated(self) -> set[str]:
        """The keys that were given, other than as None or false."""
        unsaid = {key for key in ("log", "integer") if not getattr(self, key)}
        return {key for key in self.model_fields_set if getattr(self, key) is not None} - unsaid

    @property
    def replaces_prior(self) -> bool:
        """Whether this gives the parameter a new prior, rather than adjusting its present one."""
        return bool(
            self.stated & {"prior", "low", "high", "choices", "derive", "integer", "source", "walk"}
        )

    @property
    def family(self) -> str | None:
        """The family that `prior` names, if it leaves the arguments to the other keys."""
        return elicitation.family_of(self.prior.name if self._unfrozen else self.prior)

    @property
    def _unfrozen(self) -> bool:
        """Whether `prior` is a scipy family without its arguments, which figures stand in for."""
        return hasattr(self.prior, "shapes") and not self.stated.isdisjoint(_FIGURES)

    def build(
        self, name: str, base: Parameter | None, notices: list[str] | None = None
    ) -> Parameter:
        """Make the parameter, as a change to `base` if there is one. Warnings go in `notices`."""
        base, remarks = base or Parameter(name), list[str]()
        try:
            if conditional := self._conditional(name, base):
                built = self._with_parents(name, conditional)
            else:
                built = self._with_figures_matched(remarks)._build(name, base)
        except InputError as error:
            raise InputError(f"parameters.{name}: {error}") from None
        if notices is not None:
            notices += [f"parameters.{name}: {text}" for text in remarks]
        joint = None if self.replaces_prior else base.joint
        # Bounds on a joint prior go with that prior, while an order among elements stays.
        kept = tuple(each for each in base.conditions if joint or each.names != {name})
        return replace(built, vector=base.vector, joint=joint, place=base.place, conditions=kept)

    def _conditional(self, name: str, base: Parameter) -> ConditionalPrior | None:
        """Make the prior, if it names other parameters or is a step of a walk."""
        if self.walk is not None:
            if not base.vector:
                raise InputError("a walk needs a size or an index.")
            if stray := self.stated & {"log", "choices", "value", "derive"}:
                raise InputError(
                    f"a walk takes no {min(stray)}. Its steps are normal, so let another vector "
                    "walk and derive this one from it, as in exp(log_rate)."
                )
            if previous := base.vector.previous.get(name):
                return self._cut(named_arguments.walk_step(previous, self.walk))
        named = {
            key for key in ("low", "high", "mean", "sd") if isinstance(getattr(self, key), str)
        }
        if named and self.family not in (None, "uniform"):
            figures = self.stated & {*_FIGURES, "level"}
            if figures != {"mean", "sd"}:
                raise InputError(
                    f"{min(named)} is {getattr(self, min(named))!r}, and no number. It can name a "
                    "parameter only in a prior that is given by its mean and sd."
                )
            assert self.family and self.mean is not None and self.sd is not None
            prior = named_arguments.with_moments(self.family, self.mean, self.sd)
        elif named and (self.prior is None or self.family):
            if self.low is None or self.high is None:
                raise InputError("a range needs both low and high.")
            if self.log:
                raise InputError(
                    "a range that names parameters takes no log. Use loguniform(a, b)."
                )
            prior = named_arguments.between(self.low, self.high, self.integer)
        else:
            text = (
                _prior_as_text(self.prior) if named and hasattr(self.prior, "dist") else self.prior
            )
            if not (found := named_arguments.parse_named(text, even_numbers=bool(named))):
                if named:
                    raise InputError(
                        f"{min(named)} can name a parameter only beside a scipy family."
                    )
                return None
            prior = found
        if self.family in (None, "uniform") and (figures := self.stated & {*_FIGURES, "level"}):
            raise InputError(f"{min(figures)} needs `prior` to be the bare name of a family.")

        return self._cut(prior.conditional())

    def _cut(self, prior: ConditionalPrior) -> ConditionalPrior:
        """Round a prior that names parameters, and cut it off, as declared."""
        bounds = {
            key: named_arguments.argument_of(given)
            for key, endless in (("low", -math.inf), ("high", math.inf))
            if (given := getattr(self, key)) not in (None, endless)
        }
        prior = replace(
            prior,
            arguments={**prior.arguments, **bounds},
            rounded=self.integer and not prior.discrete,
        )
        numbers = [each for each in bounds.values() if isinstance(each, float)]
        if len(numbers) == 2 and numbers[0] >= numbers[1]:
            raise InputError(f"low ({numbers[0]:g}) must be below high ({numbers[1]:g}).")
        if prior.discrete and any(each % 1 for each in numbers):
            raise InputError("an integer's low and high must be whole numbers.")
        return prior

    def _with_parents(self, name: str, prior: ConditionalPrior) -> Parameter:
        """Make a parameter whose prior names others. `building.py` later finds its margin."""
        if stray := self.stated & {"choices", "value", "derive", "name"}:
            raise InputError(
                f"a prior takes no {min(stray)} beside it. For a starting point, use start."
            )
        made = Parameter(name, named_arguments.placeholder(prior), log=self.log, conditional=prior)
        return made if self.start is None else _with_start(made, self.start)

    def _with_figures_matched(self, remarks: list[str]) -> "Declaration":
        """Copy this declaration, with a distribution in place of a family and its figures."""
        family, figures = self.family, {key: getattr(self, key) for key in _FIGURES}
        stated = sorted(self.stated & {*_FIGURES, "level"})
        if self.name is not None:
            raise InputError("name goes with `from`, for what an earlier study called it.")
        if family in (None, "uniform", "loguniform", "fixed"):
            if stated:
                raise InputError(
                    f"{stated[0]} needs `prior` to be the bare name of a family: beta, gamma, "
                    "lognormal, normal, pert or triangular."
                )
            as_range = {"prior": None, "log": self.log or family == "loguniform"}
            return self.model_copy(update=as_range) if family else self
        assert family
        bounds: dict[str, Any] = {"low": self.low, "high": self.high}
        if self.interval is not None and not (
            isinstance(self.interval, list) and len(self.interval) == 2
        ):
            raise InputError(f"interval must be [low, high], but is {self.interval!r:.60}.")
        has_spread = self.interval or self.sd is not None or family in elicitation.BOUNDED_FAMILIES
        if not has_spread and None not in bounds.values():
            figures["interval"], bounds = (self.low, self.high), dict.fromkeys(bounds)
            remarks.append(
                f"low and high were taken as the {self.level or 0.95:.0%} interval of its {family} "
                "prior, not as bounds. Give them as `interval` to say so."
            )
        source, remark = elicitation.match_figures(
            family, elicitation.ReportedFigures(**figures, **bounds, level=self.level or 0.95)
        )
        remarks += [remark] if remark else []
        return self.model_copy(update={"prior": source, **bounds})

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
        source = distributions.parse_distribution(self.prior)
        if weighted := distributions.weighted_choices(source):
            low, high = self._bounds(-math.inf, math.inf)
            if not (kept := {key: each for key, each in weighted.items() if low <= key <= high}):
                raise InputError(f"the prior has no value between {low:g} and {high:g}.")
            base = Parameter(
                name, univariate.Masses(0, np.array([*kept.values()])), choices=(*kept,)
            )
        elif self.choices is not None:
            if not self.choices or len(set(map(str, self.choices))) < len(self.choices):
                raise InputError("choices must be one or more values, all different.")
            prior = univariate.integers(0, len(self.choices) - 1)
            base = Parameter(name, prior, choices=tuple(self.choices))
        elif base.conditional and self.log and not self.replaces_prior:
            base = replace(base, log=True)
        elif base.joint and base.prior and self.log and not self.replaces_prior:
            base = replace(base, log=base.prior.low >= 0)
        elif searched or (base.prior and (self.log or self.integer)):
            prior = self._prior(source, base)
            inside = base.value is not None and prior.low <= base.value <= prior.high
            log = self.log or (base.log and prior.low > 0)
            base = Parameter(name, prior, base.value if inside else None, log, known=base.known)
        elif self.walk is not None and self.start is None:
            # The first element of a walk may get its prior or its value from an entry of its own.
            return base
        elif not base.prior:
            raise InputError("give low and high, a prior, choices, a value or derive.")
        return base if self.start is None else _with_start(base, self.start)

    def _bounds(self, low: float, high: float) -> tuple[float, float]:
        return low if self.low is None else self.low, high if self.high is None else self.high

    def _prior(self, source: Any, base: Parameter) -> univariate.Prior:
        """Make the prior: a range, or the distribution `source`, rounded and cut as declared."""
        whole = None if source is None else distributions.scalar_prior(source, self.high)
        outer = whole or base.prior
        low, high = self._bounds(*((outer.low, outer.high) if outer else (math.nan, math.nan)))
        if math.isnan(low) or math.isnan(high):
            raise InputError("a range needs both low and high.")
        if whole is None and math.isinf(high - low):
            raise InputError("a range needs a finite low and high. Without, give a prior.")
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
            return (
                univariate.integers(low, high, log)
                if discrete
                else univariate.Uniform(low, high, log)
            )
        if self.integer and not whole.discrete:
            whole = univariate.Rounded(whole)
        if self.low is None and self.high is None:
            return whole
        cut = univariate.Truncated(whole, max(low, whole.low), min(high, whole.high))
        if not cut.mass > 1e-12:
            raise InputError(f"the prior has next to no mass between {low:g} and {high:g}.")
        return cut


def _as_declarations(given: Any) -> Any:
    """Make declarations by name of a dict, a Series, a table, a path or an earlier study."""
    if hasattr(given, "columns"):
        return _frame_rows(given)
    if isinstance(given, str | os.PathLike) or is_result(given):
        return {FROM_KEY: {"from": given}}
    named = {} if given is None else getattr(given, "to_dict", lambda: given)()
    source = named.get(FROM_KEY) if isinstance(named, Mapping) else None
    if isinstance(source, str):
        # A parameter may itself be named "from", and be derived from the others.
        with suppress(InputError):
            if Expression(source).names <= named.keys():
                return named
    if isinstance(source, str | os.PathLike) or is_result(source):
        return {**named, FROM_KEY: {"from": source}}
    return named


def _frame_rows(frame: pd.DataFrame) -> Any:
    """Read a frame's rows. If they are valid declarations as they stand, they may hold anything."""
    table = frame.set_index("name") if "name" in frame else frame
    if set(table.columns) <= set(_BASIC_KEYS) and not table.index.has_duplicates:
        rows = {name: row.dropna().to_dict() for name, row in table.iterrows()}
        with suppress(ValueError):
            declared = [Declaration.model_validate(row) for row in rows.values()]
            if not any(map(_is_spreadsheet_row, declared)):
                return rows
    return read_parameters(frame)


def _is_spreadsheet_row(row: Declaration) -> bool:
    """Whether a row has a base case beside its range, or empty text for a gap."""
    has_range = not row.stated.isdisjoint({"prior", "low", "high", "choices"})
    return bool(("value" in row.stated and has_range) or row.prior == "")


def _with_bare_source(declared: Any, write: Any) -> Any:
    """Write `from: path` for config.yaml, as a user does, rather than `from: {from: path}`."""
    written = write(declared)
    if source := written.get(FROM_KEY, {}).get("from"):
        written[FROM_KEY] = source
    return written


DeclaredParameters = Annotated[
    dict[str, Declaration],
    pydantic.BeforeValidator(_as_declarations),
    pydantic.WrapSerializer(_with_bare_source),
]
"""The type of the `parameters` setting."""


def _fixed(base: Parameter, value: Any) -> Parameter:
    """Fix a parameter. A value that is no number is held as its only choice."""
    if base.choices:
        return replace(_with_start(base, value), prior=None)
    is_numeric = bool(base.prior or base.value is not None or base.vector)
    if is_numeric:
        value = as_number(value)
    if not is_number(value):
        if is_numeric:
            raise InputError(f"the model needs a number, but found {value!r:.60}.")
        return Parameter(base.name, value=0.0, choices=(value,))
    if not math.isfinite(value):
        raise InputError(f"the value must be finite, but is {value}.")
    return Parameter(base.name, value=float(value), integer=isinstance(value, numbers.Integral))


def _with_start(parameter: Parameter, start: Any) -> Parameter:
    """Set a parameter's starting value, which must be one that its prior allows."""
    if parameter.choices:
        if start not in parameter.choices:
            start = next((each for each in parameter.choices if _yaml_reads_as(each, start)), start)
        if start not in parameter.choices:
            raise InputError(f"{start!r} is not among the choices {list(parameter.choices)}.")
        return replace(parameter, value=float(parameter.choices.index(start)))
    prior, start = parameter.prior, as_number(start)
    assert prior
    if not (is_number(start) and prior.low <= start <= prior.high):
        raise InputError(f"start must be from {prior.low:g} to {prior.high:g}, but is {start!r}.")
    if parameter.discrete and start % 1:
        raise InputError(f"start must be a whole number, but is {start!r}.")
    return replace(parameter, value=float(start), known=None)


def _yaml_reads_as(choice: Any, value: Any) -> bool:
    """Whether YAML 1.1 reads a choice's text as this value, as it reads `on` as true."""
    if not (isinstance(choice, str) and re.fullmatch(r"\w[\w:.]*", choice)):
        return False
    read = yaml.safe_load(f"[{choice} ]")[0]
    return type(read) is type(value) and read == value
