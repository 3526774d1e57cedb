"""Parameters as a config or a Python call declares them."""

import hashlib
import itertools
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

from calib.config.parameters import distributions
from calib.config.parameters import elicitation as reported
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
from calib.priors import univariate as priors
from calib.priors.expressions import Expression
from calib.priors.parameters import Parameter
from calib.settings import Settings, portable_path, resolve_path

_FIGURES = ("mean", "median", "mode", "sd", "interval")
PER_ELEMENT = ("prior", "low", "high", "start", "value", *_FIGURES)
"""The keys that may have an entry for each element of a vector."""
EVERYTHING = "from"
"""Stands among the parameters' names for a table or an earlier study that gives them all."""
_BASIC_KEYS = ("prior", "low", "high", "log", "integer", "choices", "start", "value", "derive")


def _each(given: Any, validate: Any) -> Any:
    """One number, or a list or dict of them."""
    if isinstance(given, dict):
        return {label: _each(each, validate) for label, each in given.items()}
    if isinstance(given, list):
        return [_each(each, validate) for each in given]
    return given if isinstance(given, float) and math.isinf(given) else validate(given)


_Numbers = Annotated[float | None, pydantic.WrapValidator(_each)]


def _source(given: Any, info: pydantic.ValidationInfo) -> Any:
    if isinstance(given, str | os.PathLike):
        return resolve_path(os.fspath(given), info.context)
    if not is_result(given):
        raise ValueError(f"give a study's output folder or its Result, not {given!r:.60}")
    return given


def _source_as_text(source: Any) -> str:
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
    low: _Numbers = None
    high: _Numbers = None
    log: bool = False
    integer: bool = False
    choices: list[Any] | None = None
    start: Any = None
    value: Any = None
    derive: str | None = None
    size: pydantic.PositiveInt | None = None
    index: list[Annotated[Any, pydantic.AfterValidator(label_of)]] | None = pydantic.Field(
        None, min_length=1
    )
    ordered: Literal["increasing", "decreasing"] | None = None
    smooth: pydantic.PositiveFloat | None = None
    mean: _Numbers = None
    median: _Numbers = None
    mode: _Numbers = None
    sd: _Numbers = None
    interval: Annotated[Any, pydantic.AfterValidator(lambda given: _each(given, float))] = None
    level: float | None = pydantic.Field(None, gt=0, lt=1)
    source: Annotated[Any, pydantic.AfterValidator(_source)] = pydantic.Field(None, alias="from")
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
        if is_result(keys.get("prior")):
            keys["from"] = keys.pop("prior")
        for key in keys.keys() & {*PER_ELEMENT, "index", "choices"}:
            # A fixed value or a choice may be any object, but a vector's is its elements'.
            whole = key == "value" or (key == "start" and "choices" in keys)
            if not whole or keys.keys() & {"size", "index"}:
                keys[key] = unpacked(keys[key])
        # The model gets now what it will get from config.yaml.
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
        """The keys that say something."""
        unsaid = {key for key in ("log", "integer") if not getattr(self, key)}
        return {key for key in self.model_fields_set if getattr(self, key) is not None} - unsaid

    @property
    def replaces_prior(self) -> bool:
        return bool(
            self.stated & {"prior", "low", "high", "choices", "derive", "integer", "source"}
        )

    @property
    def family(self) -> str | None:
        """The family that `prior` names, if it leaves the arguments to the other keys."""
        return reported.family_of(self.prior.name if self._unfrozen else self.prior)

    @property
    def _unfrozen(self) -> bool:
        return hasattr(self.prior, "shapes") and not self.stated.isdisjoint(_FIGURES)

    def build(
        self, name: str, base: Parameter | None, notices: list[str] | None = None
    ) -> Parameter:
        """The parameter, as a change to the model's own `base` if there is one."""
        base, remarks = base or Parameter(name), list[str]()
        try:
            built = self._matched(remarks)._build(name, base)
        except InputError as error:
            raise InputError(f"parameters.{name}: {error}") from None
        if notices is not None:
            notices += [f"parameters.{name}: {text}" for text in remarks]
        joint = None if self.replaces_prior else base.joint
        # Bounds on a joint prior go with that prior, while an order among elements stays.
        kept = tuple(each for each in base.conditions if joint or each.names != {name})
        return replace(built, vector=base.vector, joint=joint, place=base.place, conditions=kept)

    def _matched(self, remarks: list[str]) -> "Declaration":
        """This declaration with a distribution in place of a family and its figures."""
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
            plainly = {"prior": None, "log": self.log or family == "loguniform"}
            return self.model_copy(update=plainly) if family else self
        assert family
        bounds: dict[str, Any] = {"low": self.low, "high": self.high}
        if self.interval is not None and not (
            isinstance(self.interval, list) and len(self.interval) == 2
        ):
            raise InputError(f"interval must be [low, high], but is {self.interval!r:.60}.")
        spread = self.interval or self.sd is not None or family in reported.RANGED
        if not spread and None not in bounds.values():
            figures["interval"], bounds = (self.low, self.high), dict.fromkeys(bounds)
            remarks.append(
                f"low and high were taken as the {self.level or 0.95:.0%} interval of its {family} "
                "prior, not as bounds. Give them as `interval` to say so."
            )
        source, remark = reported.matched(
            family, reported.Figures(**figures, **bounds, level=self.level or 0.95)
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
        source = distributions.parsed(self.prior)
        if weighted := distributions.weighted_choices(source):
            low, high = self._bounds(-math.inf, math.inf)
            if not (kept := {key: each for key, each in weighted.items() if low <= key <= high}):
                raise InputError(f"the prior has no value between {low:g} and {high:g}.")
            base = Parameter(name, priors.Masses(0, np.array([*kept.values()])), choices=(*kept,))
        elif self.choices is not None:
            if not self.choices or len(set(map(str, self.choices))) < len(self.choices):
                raise InputError("choices must be one or more values, all different.")
            prior = priors.integers(0, len(self.choices) - 1)
            base = Parameter(name, prior, choices=tuple(self.choices))
        elif base.joint and base.prior and self.log and not self.replaces_prior:
            base = replace(base, log=base.prior.low >= 0)
        elif searched or (base.prior and (self.log or self.integer)):
            prior = self._prior(source, base)
            inside = base.value is not None and prior.low <= base.value <= prior.high
            log = self.log or (base.log and prior.low > 0)
            base = Parameter(name, prior, base.value if inside else None, log, known=base.known)
        elif not base.prior:
            raise InputError("give low and high, a prior, choices, a value or derive.")
        return base if self.start is None else _started(base, self.start)

    def _bounds(self, low: float, high: float) -> tuple[float, float]:
        return low if self.low is None else self.low, high if self.high is None else self.high

    def _prior(self, source: Any, base: Parameter) -> priors.Prior:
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
            return priors.integers(low, high, log) if discrete else priors.Uniform(low, high, log)
        if self.integer and not whole.discrete:
            whole = priors.Rounded(whole)
        if self.low is None and self.high is None:
            return whole
        cut = priors.Truncated(whole, max(low, whole.low), min(high, whole.high))
        if not cut.mass > 1e-12:
            raise InputError(f"the prior has next to no mass between {low:g} and {high:g}.")
        return cut


def _by_name(given: Any) -> Any:
    """A table, a Series, a path or an earlier study serves as a dict."""
    if hasattr(given, "columns"):
        return _rows(given)
    if isinstance(given, str | os.PathLike) or is_result(given):
        return {EVERYTHING: {"from": given}}
    named = {} if given is None else getattr(given, "to_dict", lambda: given)()
    source = named.get(EVERYTHING) if isinstance(named, Mapping) else None
    if isinstance(source, str):
        with suppress(InputError):
            if Expression(source).names <= named.keys():
                return named
    if isinstance(source, str | os.PathLike) or is_result(source):
        return {**named, EVERYTHING: {"from": source}}
    return named


def _rows(frame: pd.DataFrame) -> Any:
    """A frame whose rows are declarations as they stand needs no reader, and may hold anything."""
    table = frame.set_index("name") if "name" in frame else frame
    if set(table.columns) <= set(_BASIC_KEYS) and not table.index.has_duplicates:
        rows = {name: row.dropna().to_dict() for name, row in table.iterrows()}
        with suppress(ValueError):
            declared = [Declaration.model_validate(row) for row in rows.values()]
            # A base case beside a range, and an empty text for a gap, are a spreadsheet's ways.
            ranged = ({"value", key} for key in ("prior", "low", "high", "choices"))
            clashes = itertools.product(ranged, declared)
            if not any(keys <= each.stated or each.prior == "" for keys, each in clashes):
                return rows
    return read_parameters(frame)


def _with_bare_source(declared: Any, write: Any) -> Any:
    written = write(declared)
    if source := written.get(EVERYTHING, {}).get("from"):
        written[EVERYTHING] = source
    return written


DeclaredParameters = Annotated[
    dict[str, Declaration],
    pydantic.BeforeValidator(_by_name),
    pydantic.WrapSerializer(_with_bare_source),
]


def _fixed(base: Parameter, value: Any) -> Parameter:
    if base.choices:
        return replace(_started(base, value), prior=None)
    if base.prior or base.value is not None or base.vector:
        value = as_number(value)
    if not is_number(value):
        if base.prior or base.value is not None or base.vector:
            raise InputError(f"the model needs a number, but found {value!r:.60}.")
        return Parameter(base.name, value=0.0, choices=(value,))
    if not math.isfinite(value):
        raise InputError(f"the value must be finite, but is {value}.")
    return Parameter(base.name, value=float(value), integer=isinstance(value, numbers.Integral))


def _started(parameter: Parameter, start: Any) -> Parameter:
    if parameter.choices:
        if start not in parameter.choices:
            start = next((each for each in parameter.choices if _read_as(each, start)), start)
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


def _read_as(choice: Any, value: Any) -> bool:
    """Whether YAML 1.1 would make this value of a choice, as it makes true of `on`."""
    if not (isinstance(choice, str) and re.fullmatch(r"\w[\w:.]*", choice)):
        return False
    read = yaml.safe_load(f"[{choice} ]")[0]
    return type(read) is type(value) and read == value
