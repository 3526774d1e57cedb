"""What a scenario does to the parameters: sets them, or computes them from their usual values."""

import difflib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from calib.errors import InputError, listed, suggest
from calib.problem.expressions import Expression
from calib.problem.parameters import Parameter, vectors_of
from calib.study.shorthands import as_number, is_number, unpacked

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
                changes[name] = _change(known.get(name), name, value, known)
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
    return changes


def _by_element(key: str, value: Any, wholes: Mapping[str, list[str]]) -> Iterator[tuple[str, Any]]:
    if (members := wholes.get(key)) is None:
        yield key, value
    elif isinstance(value, str):
        formula = Expression(value)
        alike = [name for name in formula.names if len(wholes.get(name, ())) == len(members)]
        for place, name in enumerate(members):
            yield name, formula.renamed({each: wholes[each][place] for each in alike}).text
    elif isinstance(value := unpacked(value), Mapping):
        yield from ((f"{key}[{label}]", each) for label, each in value.items())
    elif not isinstance(value, list):
        yield from ((name, value) for name in members)
    elif len(value) == len(members):
        yield from zip(members, value, strict=True)
    else:
        raise InputError(f"{key} has {len(members)} elements, but {len(value)} values are given.")


def _refuse_unknown(name: str, known: list[str], open_to_new: bool) -> None:
    slip = difflib.get_close_matches(name.lower(), [each.lower() for each in known], 1, 0.8)
    if slip or not open_to_new or "[" in name:
        new = " If it is a new one, give its usual value in `parameters`." * open_to_new
        raise InputError(f"there is no parameter {name!r}. {suggest(name, known)}{new}")


def _change(usual: Parameter | None, name: str, value: Any, known: Mapping[str, Any]) -> Change:
    if hasattr(value, "rvs") or (isinstance(value, Mapping) and "prior" in value):
        raise InputError(
            "a scenario takes no prior. Declare an uncertain parameter in `parameters`, and use it "
            "here in an expression."
        )
    if usual and usual.choices and not usual.is_constant:
        if np.isnan(place := usual.encode([value])[0]):
            raise InputError(
                f"{value!r} is not among its choices, {listed(map(repr, usual.choices))}."
            )
        return replace(usual, prior=None, value=float(place))
    numeric = usual is not None and not usual.choices
    if isinstance(value := as_number(value), str):
        if numeric:
            return _formula(value, known)
        with suppress(InputError):
            if usual is None and (formula := _formula(value, known)).names:
                return formula
    value = int(value) if numeric and isinstance(value, bool) else value
    if not is_number(value):
        if numeric:
            raise InputError(f"give a number or an expression, not {value!r:.60}.")
        return Parameter(name, value=0.0, choices=(value,))
    if not np.isfinite(value) or (usual and usual.prior and usual.discrete and value % 1):
        raise InputError(f"it cannot take the value {value!r}.")
    whole = not value % 1 and (usual.discrete if usual and numeric else isinstance(value, int))
    return Parameter(
        name, value=float(value), integer=whole, vector=usual.vector if usual else None
    )


def _formula(text: str, known: Mapping[str, Any]) -> Expression:
    formula = Expression(text)
    for name in sorted(formula.names):
        if name not in known and name.replace("'", "") not in known:
            raise InputError(
                f"the expression {text!r} uses {name!r}, which is not a parameter. "
                + suggest(name, known)
            )
    return formula
