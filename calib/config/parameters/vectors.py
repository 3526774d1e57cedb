"""Expands one declaration into the elements of a vector, each of which is a `Parameter`.

The elements may be independent, ordered, or members of a joint prior such as a Dirichlet.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from calib import limits
from calib.config.parameters import distributions, named_arguments
from calib.config.parameters.declarations import PER_ELEMENT, Declaration
from calib.config.parameters.lengthening import lengthened
from calib.config.parameters.shorthands import label_of
from calib.errors import InputError, listed
from calib.priors import univariate
from calib.priors.dependence import ROUNDING
from calib.priors.expressions import Expression
from calib.priors.joint import Dirichlet, Elliptical, Joint
from calib.priors.mixture_prior import KernelDensity, NormalComponents
from calib.priors.parameters import Parameter, Vector


def declared_vector(
    name: str,
    declaration: Declaration,
    *,
    earlier: Vector | None,
    known: Mapping[str, Parameter],
    notices: list[str],
    members: Sequence[Parameter] = (),
) -> list[Parameter] | None:
    """Build a vector's elements, or give None if the declaration is of one parameter.

    Args:
        name: The vector's name.
        declaration: Its declaration.
        earlier: The vector as it was declared before, if it was.
        known: The parameters so far. An element among them is changed, and not replaced.
        notices: Where to add warnings.
        members: The elements, if they come from an earlier posterior.
    """
    try:
        source: Any = declaration.prior
        if named := named_arguments.parse_named(source):
            source, joint, margins = named, None, named.elements()
        else:
            source = source if declaration.family else distributions.parse_distribution(source)
            joint, margins = _joint_prior(source)
        per_element = _per_element(declaration, source, margins, earlier)
        vector = _vector_shape(name, declaration, per_element, earlier)
        if vector is None:
            return None
        if joint:
            vector = replace(vector, shares=isinstance(joint, Dirichlet))
            members = [
                Parameter(each, distributions.scalar_prior(margin), _centre(joint, place))
                for place, (each, margin) in enumerate(zip(vector.names, margins, strict=True))
            ]
            members = [replace(each, joint=joint, place=at) for at, each in enumerate(members)]
        elif earlier and earlier.shares and (members or not declaration.replaces_prior):
            if earlier.labels != vector.labels:
                raise InputError(f"the shares are {listed(earlier.names)}. Give no other index.")
            vector = earlier
        if members and len(members) != len(vector.labels):
            raise InputError(f"the earlier posterior has {len(members)} elements of it.")
        vector = replace(vector, smooth=declaration.smooth or (earlier and earlier.smooth) or None)
        vector = _with_groups(
            vector, declaration.group, None if declaration.replaces_prior else earlier
        )
        if declaration.walk is not None and (members or declaration.smooth or declaration.ordered):
            other = "ordered" if declaration.ordered else "joint prior" if members else "smooth"
            raise InputError(f"a walk ties each element to the one before, so it takes no {other}.")
        own = _element_declarations(declaration, source, per_element, vector)
    except InputError as error:
        raise InputError(f"parameters.{name}: {error}") from None
    built = []
    for place, (each, part) in enumerate(zip(vector.names, own, strict=True)):
        base = known.get(each)
        if members:
            element = narrowed(replace(members[place], name=each), part)
        elif not part.stated:
            element = base or Parameter(each)
        else:
            # A vector that is declared anew has only the order that it states.
            renewed = base and declaration.replaces_prior and replace(base, conditions=())
            before = replace(renewed or base or Parameter(each), vector=vector)
            element = part.build(each, before, notices)
        built.append(replace(element, vector=vector))
    if earlier and not (members or declaration.replaces_prior):
        try:
            built = lengthened(built, earlier)
        except InputError as error:
            raise InputError(f"parameters.{name}: {error}") from None
    starts = [each.start for each in built] if vector.shares else []
    stated = declaration.start is not None or declaration.value is not None
    if starts and stated and abs(sum(starts) - 1) > 1e6 * ROUNDING:
        raise InputError(f"parameters.{name}: shares must sum to 1, but sum to {sum(starts):g}.")
    return _with_order(name, built, declaration) if declaration.ordered else built


def narrowed(member: Parameter, declaration: Declaration) -> Parameter:
    """Apply a declaration's bounds, start and scale to a member of a joint prior."""
    name, prior = member.name, member.prior
    assert prior
    if stray := declaration.stated - {"prior", "source", "name", "low", "high", "start", "log"}:
        raise InputError(f"parameters.{name}: a joint or earlier prior takes no {min(stray)}.")
    low = prior.low if declaration.low is None else max(declaration.low, prior.low)
    high = prior.high if declaration.high is None else min(declaration.high, prior.high)
    if (low, high) != (prior.low, prior.high):
        if member.choices or (prior.discrete and (low % 1 > 0 or high % 1 > 0)):
            raise InputError(f"parameters.{name}: low and high must be among its values.")
        cut = univariate.Truncated(prior, low, high)
        if not cut.mass > 1e-6:
            raise InputError(
                f"parameters.{name}: the prior has next to no mass between {low:g} and {high:g}."
            )
        # Cutting a margin would not cut the joint prior, so draws beyond the bounds are refused.
        rules = [
            Expression(f"`{name}` {sign} {float(bound)!r}")
            for sign, bound, own in ((">=", low, prior.low), ("<=", high, prior.high))
            if bound != own
        ]
        value = member.value if low <= member.start <= high else None
        member = replace(member, prior=cut, value=value, conditions=(*member.conditions, *rules))
    if declaration.log and low < 0:
        raise InputError(f"parameters.{name}: log: true needs a low above 0, but it is {low:g}.")
    member = replace(member, log=member.log or declaration.log)
    return Declaration(start=declaration.start).build(name, member)


def _joint_prior(source: Any) -> tuple[Joint | None, list[Any]]:
    """Make a joint prior and its margins. Independent elements have margins and no joint prior."""
    if source is None or isinstance(source, str | list | dict):
        return None, []
    from scipy import stats

    family = distributions.joint_family(source)
    if family == "dirichlet":
        alpha = np.array(source.alpha, dtype=float)
        if len(alpha) < 2 or not np.isfinite(alpha).all():
            raise InputError("a Dirichlet prior needs two or more finite concentrations.")
        return Dirichlet(alpha), [stats.beta(each, alpha.sum() - each) for each in alpha]
    if family:
        normal = family == "multivariate_normal"
        centre, shape = (source.mean, source.cov) if normal else (source.loc, source.shape)
        _require_covariance(shape := np.array(shape, dtype=float))
        joint = Elliptical(np.array(centre, dtype=float), shape, math.inf if normal else source.df)
        pairs = zip(joint.centre, np.sqrt(np.diag(shape)), strict=True)
        return joint, [stats.norm(*each) if normal else stats.t(source.df, *each) for each in pairs]
    if type(source).__name__ == "gaussian_kde" and source.d > 1:
        covariances = np.broadcast_to(source.covariance, (source.n, source.d, source.d))
        kernels = KernelDensity(NormalComponents(source.weights, source.dataset.T, covariances))
        return kernels, [
            stats.gaussian_kde(row, source.factor, source.weights) for row in source.dataset
        ]
    return None, distributions.elements(source) or []


def _require_covariance(matrix: Any) -> None:
    """Refuse a matrix that is not symmetric and positive definite, whatever its scales."""
    spreads = np.sqrt(np.abs(np.diag(matrix)))
    with np.errstate(all="ignore"):
        scaled = matrix / np.outer(spreads, spreads)
    if np.isfinite(scaled).all() and not np.allclose(scaled, scaled.T, atol=1e-6):
        raise InputError("the covariance matrix must be symmetric.")
    if not (np.isfinite(scaled).all() and np.linalg.eigvalsh(scaled).min() > 1e-14):
        raise InputError(
            "the covariance matrix is singular, so some element follows from the others. Leave "
            "that one out, and derive it."
        )


def _centre(joint: Joint, place: int) -> float | None:
    """Start a share at its mean, since medians would not sum to 1. Others get None."""
    if isinstance(joint, Dirichlet):
        return float(joint.concentrations[place] / joint.concentrations.sum())
    return None


def _per_element(
    declaration: Declaration, source: Any, margins: list[Any], earlier: Vector | None
) -> dict[str, Any]:
    """Find the keys that have an entry for each element, in a list or in a dict by label."""
    given = {key: getattr(declaration, key) for key in PER_ELEMENT} | {"prior": margins or source}
    value = given["value"]
    if not (declaration.size or declaration.index or earlier):
        # A fixed value may be any list, and so may a choice.
        given["value"] = None
        given["start"] = given["start"] if declaration.choices is None else None
    elif hasattr(value, "tolist"):
        given["value"] = value.to_dict() if hasattr(value, "to_dict") else value.tolist()
    if isinstance(declaration.interval, list) and not isinstance(declaration.interval[0], list):
        del given["interval"]
    return {key: each for key, each in given.items() if isinstance(each, list | dict)}


def _vector_shape(
    name: str, declaration: Declaration, per_element: dict[str, Any], earlier: Vector | None
) -> Vector | None:
    """Work out the vector's labels and check each key against them, or give None for no vector."""
    keyed = next((list(each) for each in per_element.values() if isinstance(each, dict)), None)
    length = next((len(each) for each in per_element.values()), None)
    largest = max(declaration.size or 0, len(declaration.index or ()), length or 0)
    limits.check("the vector", largest, limits.VECTOR_ELEMENTS, "elements", "Give it fewer.")
    if declaration.index:
        vector = Vector(name, tuple(declaration.index), indexed=True)
    elif earlier and declaration.size in (None, len(earlier.labels)):
        vector = replace(earlier, shares=False)
    elif keyed and not declaration.size:
        vector = Vector(name, tuple(keyed), indexed=True)
    elif size := declaration.size or length:
        vector = Vector(name, tuple(range(size)))
    elif declaration.stated & {"ordered", "smooth", "group"} or per_element:
        raise InputError("a vector needs a size or an index.")
    else:
        return None
    if declaration.size not in (None, len(vector.labels)):
        raise InputError(
            f"size is {declaration.size}, but the index has {len(vector.labels)} labels."
        )
    if len(set(vector.names)) < len(vector.labels):
        raise InputError("the labels of the index must all be different.")
    if declaration.smooth and declaration.choices:
        raise InputError("choices have no order, so they cannot be smooth.")
    if declaration.derive and declaration.ordered:
        raise InputError("a derived vector cannot be ordered. Order the one that it comes from.")
    for key, entries in per_element.items():
        if isinstance(entries, dict) and set(map(str, entries)) != set(map(str, vector.labels)):
            raise InputError(
                f"{key} has the labels {listed(map(str, entries))}, but the vector has "
                f"{listed(map(str, vector.labels))}."
            )
        if len(entries) != len(vector.labels):
            raise InputError(
                f"{key} has {len(entries)} elements, but the vector has {len(vector.labels)}."
            )
    return vector


def _with_groups(vector: Vector, given: Any, earlier: Vector | None) -> Vector:
    """Give each element its group, from a list, or from a dict that adds to any `earlier` ones."""
    kept = dict(zip(earlier.labels, earlier.groups, strict=False)) if earlier else {}
    if given is None and not kept:
        return vector
    if given is None or isinstance(given, dict):
        by_text = {str(label): each for label, each in (*kept.items(), *(given or {}).items())}
        if missing := [str(each) for each in vector.labels if str(each) not in by_text]:
            raise InputError(f"group has no entry for {listed(missing)}.")
        given = [by_text[str(label)] for label in vector.labels]
    if not isinstance(given, list) or len(given) != len(vector.labels):
        raise InputError(
            f"group must have a label for each of the {len(vector.labels)} elements, in a list or "
            f"in a dict by element, but is {given!r:.60}."
        )
    try:
        return replace(vector, groups=tuple(map(label_of, given)))
    except ValueError as error:
        raise InputError(f"group: {error}.") from None


def _element_declarations(
    declaration: Declaration, source: Any, per_element: dict[str, Any], vector: Vector
) -> list[Declaration]:
    """Make a declaration for each element."""
    shared = dict.fromkeys(("size", "index", "ordered", "smooth", "group")) | {"prior": source}
    by_text = {
        key: {str(label): each for label, each in entries.items()}
        if isinstance(entries, dict)
        else dict(zip(map(str, vector.labels), entries, strict=True))
        for key, entries in per_element.items()
    }
    return [
        declaration.model_copy(
            update=shared | {key: by_text[key][str(label)] for key in per_element}
        )
        for label in vector.labels
    ]


def _with_order(name: str, elements: list[Parameter], declaration: Declaration) -> list[Parameter]:
    """Constrain each element to lie above, or below, the one before it."""
    if any(each.choices for each in elements):
        raise InputError(f"parameters.{name}: choices have no order. Give a range or a prior.")
    if any(each.conditional for each in elements):
        raise InputError(
            f"parameters.{name}: a vector whose prior names parameters cannot be ordered. Give the "
            "gaps between its elements such a prior, and derive the elements from those."
        )
    sign = 1 if declaration.ordered == "increasing" else -1
    stated = declaration.start is not None or declaration.value is not None
    ordered = elements[:1]
    for before, after in itertools.pairwise(elements):
        if stated and sign * (after.start - before.start) <= 0:
            raise InputError(
                f"parameters.{name}: it is {declaration.ordered}, but {before.name} starts at "
                f"{before.start:g} and {after.name} at {after.start:g}."
            )
        rule = Expression(f"`{before.name}` {'<' if sign > 0 else '>'} `{after.name}`")
        others = [each for each in after.conditions if each.names != rule.names]
        ordered.append(replace(after, conditions=(*others, rule)))
    return ordered
