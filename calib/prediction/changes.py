"""What a scenario does to the parameters: sets them, or computes them from their usual values."""

import difflib
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from calib.config.parameters.shorthands import as_number, is_number, unpacked
from calib.errors import InputError, listed, suggest
from calib.priors.expressions import Expression
from calib.priors.parameters import Parameter, vectors_of

Change = Parameter | Expression
"""A fixed parameter, or the formula that gives one."""


def changes_of(
    given: Mapping[str, Any],
    parameters: Sequence[Parameter],
    groups: Mapping[str, Sequence[str]],
    open_to_new: bool,
) -> dict[str, Change]:
    """By parameter. `open_to_new` is a user's model, which may read one that was never declared."""
    known = {each.name: each for each in parameters}
    vectors = {each.name: each.names for each in vectors_of(parameters)}
    wholes = {
        name: list(members) for name, members in groups.items() if name not in known
    } | vectors
    changes: dict[str, Change] = {}
    for key, whole in given.items():
        for name, value in _by_element(key, whole, wholes):
            if name not in known:
                _refuse_unknown(name, [*known, *wholes], open_to_new)
            try:
                changes[name] = change = _change(known.get(name), name, value, known)
                if (
                    not open_to_new
                    and isinstance(change, Parameter)
                    and change.is_constant != known[name].is_constant
                ):
                    raise InputError(f"the model cannot take {value!r:.60}.")
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
    return changes


def resembles(name: str, known: Sequence[str]) -> str | None:
    """The known name of which this may be a slip."""
    folded = {each.lower(): each for each in known}
    return next(
        (folded[each] for each in difflib.get_close_matches(name.lower(), folded, 1, 0.8)), None
    )


def _by_element(key: str, value: Any, wholes: Mapping[str, list[str]]) -> Iterator[tuple[str, Any]]:
    if (members := wholes.get(key)) is None:
        yield key, value
        return
    if isinstance(value := unpacked(value), Mapping):
        values = {f"{key}[{label}]": each for label, each in value.items()}
    elif not isinstance(value, list):
        values = dict.fromkeys(members, value)
    elif len(value) == len(members):
        values = dict(zip(members, value, strict=True))
    else:
        raise InputError(f"{key} has {len(members)} elements, but {len(value)} values are given.")
    for name, each in values.items():
        if isinstance(each, str) and name in members:
            formula = Expression(each)
            own = {stem: _fellow(name, key, stem, wholes) for stem in formula.names & wholes.keys()}
            each = formula.renamed(own).text
        yield name, each


def _fellow(element: str, whole: str, other: str, wholes: Mapping[str, list[str]]) -> str:
    """The element of another vector or group that has the same label."""
    if (name := other + element.removeprefix(whole)) in wholes[other]:
        return name
    if other == whole:
        return element
    raise InputError(f"{element} has no element of {other} with its label to go with.")


def _refuse_unknown(name: str, known: list[str], open_to_new: bool) -> None:
    if resembles(name, known) or not open_to_new or "[" in name:
        new = " If it is a new one, give its usual value in `parameters`." * open_to_new
        raise InputError(f"there is no parameter {name!r}. {suggest(name, known)}{new}")


def _change(usual: Parameter | None, name: str, value: Any, known: Mapping[str, Any]) -> Change:
    if hasattr(value, "rvs") or (isinstance(value, Mapping) and "prior" in value):
        raise InputError(
            "a scenario takes no prior. Declare an uncertain parameter in `parameters`, and use it "
            "here in an expression."
        )
    chosen = usual is not None and bool(usual.choices) and not usual.is_constant
    if usual and chosen and not np.isnan(place := usual.encode([value])[0]):
        return replace(usual, prior=None, value=float(place))
    numeric = usual is not None and all(map(is_number, usual.choices)) and not usual.is_constant
    if usual and chosen and not numeric:
        raise InputError(f"{value!r} is not among its choices, {listed(map(repr, usual.choices))}.")
    if isinstance(value := as_number(value), str):
        return _formula(value, known) if numeric else _from_text(usual, name, value, known)
    value = int(value) if numeric and isinstance(value, bool) else value
    vector, calibrated = (usual.vector, usual.prior) if usual else (None, None)
    if not is_number(value) or (np.isinf(value) and not (vector or calibrated)):
        if numeric and not is_number(value):
            raise InputError(f"give a number or an expression, not {value!r:.60}.")
        return Parameter(name, value=0.0, choices=(value,))
    integer = usual.discrete if usual and numeric else isinstance(value, int)
    if not np.isfinite(value) or (calibrated and integer and not chosen and value % 1):
        raise InputError(f"it cannot take the value {value!r}.")
    return Parameter(name, value=float(value), integer=integer and not value % 1, vector=vector)


def _from_text(usual: Parameter | None, name: str, text: str, known: Mapping[str, Any]) -> Change:
    """For a parameter that is new, or whose usual value is no number."""
    held = usual.choices[0] if usual else None
    if isinstance(held, bool):
        if text.lower() in ("true", "false"):
            return Parameter(name, value=0.0, choices=(text.lower() == "true",))
        if not (formula := _formula(text, known)).is_condition:
            raise InputError(
                f"it is true or false, so give one of those or a comparison, not {text!r}."
            )
        return formula
    if held is not None and not isinstance(held, str):
        raise InputError(
            f"it holds a {type(held).__name__}, which an expression cannot change. Give the new "
            "value, or declare it as a vector, with `size` or `index`."
        )
    try:
        names = Expression(text).names if usual is None else set()
    except InputError:
        names = set()
    if names & known.keys() or (names and re.search(r"[*/+(<>]", text)):
        return _formula(text, known)
    return Parameter(name, value=0.0, choices=(text,))


def _formula(text: str, known: Mapping[str, Any]) -> Expression:
    formula = Expression(text)
    for name in sorted(formula.names):
        if name not in known and name.replace("'", "") not in known:
            raise InputError(
                f"the expression {text!r} uses {name!r}, which is not a parameter. "
                + suggest(name, known)
            )
    return formula
