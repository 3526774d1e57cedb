"""The free parameters whose priors name other free ones: hierarchies and random walks.

Each is drawn from its distribution given its parents, after them. Its normal score is then
independent of theirs, so scores are the non-centred form of Papaspiliopoulos, Roberts and Sköld
(2007, Statistical Science). Elements with the same form of prior are computed together.

Here `values` has the axes (point, parameter), over all of the model's parameters, and a *column* is
a position among those. A *place* is a position in a point.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.priors.conditional import Argument, ConditionalPrior, Conditioned, Range
from calib.priors.expressions import Expression
from calib.priors.formulas import Formula, pattern
from calib.priors.parameters import Parameter
from calib.priors.univariate import Distribution, Prior

_LARGEST_SCORE = 1e8
"""A value on or beyond a bound has no finite score, and gets this one."""


@dataclass(frozen=True, eq=False)
class LocationScaleGroup:
    """Continuous, untruncated parameters whose parents set only their location and their scale.

    An element's variate is `standard.quantile(ndtr(score))`, and its value is
    `location + scale * variate`.
    """

    columns: Ints
    """Its elements' columns in a point. A walk's are in order, without its first element."""
    parents: Bools
    """What each location or scale reads, through any derived parameters. Axes: element, column."""
    standard: Prior
    """The distribution of the variates."""
    is_log: bool
    """Whether the location and the scale give the logarithm of the value."""
    is_walk: bool
    """Whether the values are `location + cumsum(scale * variate, axis=1)`. The location is then
    the value that the walk continues from.
    """
    _location: Formula = field(repr=False)
    _scale: Formula = field(repr=False)
    _values: Callable[[Floats], Floats] | None = field(repr=False)
    """Gives what the formulas read, unless they read the points themselves."""

    def location_and_scale(self, points: Floats) -> tuple[Floats, Floats]:
        """Two arrays that broadcast to (point, element). Only the parents' columns matter."""
        values = self._values(points) if self._values else points
        return self._location(values), self._scale(values)


@dataclass(frozen=True, eq=False)
class _Derivation:
    """Derived parameters of one pattern, which some prior reads."""

    columns: Ints
    formula: Formula
    integer: bool

    def fill(self, values: Floats) -> None:
        computed = self.formula(values)
        values[:, self.columns] = np.rint(computed) if self.integer else computed


@dataclass(frozen=True, eq=False)
class _Siblings:
    """Parameters whose priors have one form, and none of which is another's parent.

    The steps of a walk count as such, since a cumulative sum draws them at once.
    """

    columns: Ints
    places: Ints
    prior: ConditionalPrior
    """The first one's prior."""
    arguments: Mapping[str, Formula]

    def given(self, values: Floats) -> Conditioned:
        return self.prior.given({key: each(values) for key, each in self.arguments.items()})

    def drawn(self, values: Floats, scores: Floats) -> Floats:
        """Their values at their own `scores`. Where the arguments are invalid, those are 0."""
        at = self.given(values)
        if _is_plain_step(self.prior):
            drawn = at.loc[:, :1] + np.cumsum(at.scale * scores, axis=1)
            return np.where(np.isfinite(drawn), drawn, 0)
        return np.where(at.valid, at.from_scores(scores), 0)


@dataclass(frozen=True, eq=False)
class _Values:
    """Gives the values at some points, with only certain `derivations` made."""

    underived: Callable[[Floats], Floats]
    derivations: Sequence[_Derivation]

    def __call__(self, points: Floats) -> Floats:
        values = self.underived(points)
        for each in self.derivations:
            each.fill(values)
        return values


def _is_plain_step(prior: ConditionalPrior) -> bool:
    return prior.is_step and not (prior.truncated or prior.rounded)


class Hierarchy:
    """The priors that name parameters, in a stage that frees some parameters and holds the rest.

    Args:
        parameters: All of the model's parameters.
        column_of: Each one's column, by any of its names.
        order: The columns of all that are derived or have a conditional prior, parents first.
        places: Each free parameter's place, by its column.
        last_shares: The columns of the other free shares, by that of each vector's last.
        held: Every parameter's value at the start.
    """

    def __init__(
        self,
        parameters: Sequence[Parameter],
        column_of: Mapping[str, int],
        *,
        order: Sequence[int],
        places: Mapping[int, int],
        last_shares: Mapping[int, Ints],
        held: Floats,
    ) -> None:
        self._parameters, self._column, self._places = parameters, column_of, places
        self._held = held
        self._reads: dict[int, set[int]] = {column: {column} for column in places}
        """The free parameters on which each value that varies depends, through any derivations."""
        self._reads |= {last: set(others.tolist()) for last, others in last_shares.items()}
        self.priors: dict[int, ConditionalPrior] = {}
        """The priors that have a free parent, parents first. A held argument is a number here."""
        self.fixed: dict[int, ConditionalPrior] = {}
        """The priors of free parameters whose parents are all held."""
        self.held_children: dict[int, set[int]] = {}
        """The free parents of each held parameter that has any."""
        for column in order:
            if expression := parameters[column].expression:
                if read := self.read_by([expression]):
                    self._reads[column] = read
            elif prior := parameters[column].conditional:
                read = self.read_by(prior.expressions.values())
                if column in places and read:
                    self.priors[column] = self._with_numbers(prior)
                elif column in places:
                    self.fixed[column] = prior.rewritten(self._number_if_held)
                elif read:
                    self.held_children[column] = read
        self._steps = self._in_steps(order)
        self._siblings = [each for each in self._steps if isinstance(each, _Siblings)]

    def read_by(self, arguments: Iterable[Argument]) -> set[int]:
        """The columns of the free parameters on which these arguments depend."""
        names = (name for each in arguments if isinstance(each, Expression) for name in each.names)
        return {column for name in names for column in self._reads.get(self._column[name], ())}

    def fill(self, values: Floats, scores: Floats) -> None:
        """Set the children's `values` from their `scores`, which are in the shape of points."""
        with np.errstate(all="ignore"):
            for step in self._steps:
                if isinstance(step, _Derivation):
                    step.fill(values)
                else:
                    values[:, step.columns] = step.drawn(values, scores[:, step.places])

    def start(self, values: Floats) -> None:
        """Put each child at its median given its parents, unless it has a start that they allow."""
        unset = np.array([each.value is None for each in self._parameters])
        with np.errstate(all="ignore"):
            for step in self._steps:
                if isinstance(step, _Derivation):
                    step.fill(values)
                    continue
                own = values[:, step.columns]
                kept = ~unset[step.columns]
                if not _is_plain_step(step.prior):
                    at = step.given(values)
                    kept = kept & (at.allows(own) | ~at.valid)
                values[:, step.columns] = np.where(
                    kept, own, step.drawn(values, np.zeros(own.shape))
                )

    def set_scores(self, values: Floats, scores: Floats) -> None:
        """Set the children's `scores` from `values` that are not yet derived. It undoes `fill`."""
        with np.errstate(all="ignore"):
            for step in self._steps:
                if isinstance(step, _Derivation):
                    step.fill(values)
                else:
                    own = step.given(values).to_scores(values[:, step.columns])
                    scores[:, step.places] = np.clip(
                        np.nan_to_num(own), -_LARGEST_SCORE, _LARGEST_SCORE
                    )

    def allows(self, values: Floats) -> Bools:
        """At which complete `values` every prior has valid arguments, and holds its child."""
        return np.asarray(self.allowed_by_place(values).all(axis=1))

    def allowed_by_place(self, values: Floats) -> Bools:
        """As `allows`, for each parameter of a point."""
        allowed = np.ones((len(values), len(self._places)), dtype=bool)
        with np.errstate(all="ignore"):
            for each in self._siblings:
                allowed[:, each.places] = each.given(values).allows(values[:, each.columns])
        return allowed

    def log_density(self, values: Floats) -> Floats:
        """The log density of the children given their parents, at complete and allowed `values`."""
        total = np.zeros(len(values))
        with np.errstate(all="ignore"):
            for each in self._siblings:
                total += each.given(values).log_density(values[:, each.columns]).sum(axis=1)
        return total

    def bounds(self, priors: Mapping[int, Prior]) -> dict[int, Range]:
        """Bounds for each child, whatever its parents are within the bounds of their `priors`."""
        known = {column: (each.low, each.high) for column, each in priors.items()}
        for column, prior in self.priors.items():
            ranges = {key: self._range(each, known) for key, each in prior.arguments.items()}
            known[column] = prior.bounds(ranges)
        return {column: known[column] for column in self.priors}

    def restricting(self, priors: Mapping[int, Prior]) -> set[int]:
        """The columns that can make a point disallowed while all are within their bounds."""
        known = {column: (each.low, each.high) for column, each in priors.items()}
        columns = set()
        for column, prior in self.priors.items():
            named = prior.expressions
            is_safe = (
                named.keys() <= {"loc", "scale"}
                and all(self.free_column(each) is not None for each in named.values())
                and self._range(prior.arguments["scale"], known)[0] >= 0
                and prior.family == "norm"
            )
            if not is_safe:
                columns |= {column, *self.read_by(named.values())}
        return columns

    def free_column(self, argument: Argument) -> int | None:
        """The column of the free parameter that an argument is, if it is no more than that."""
        name = argument.bare_name if isinstance(argument, Expression) else None
        column = self._column[name] if name else -1
        return column if column in self._places and not self._parameters[column].choices else None

    def location_scale_groups(
        self, underived: Callable[[Floats], Floats]
    ) -> list[LocationScaleGroup]:
        """Describe the siblings that have such priors. `underived` gives the values at points."""
        held = {
            column: float(value)
            for column, value in enumerate(self._held)
            if column not in self._reads
        }
        groups = []
        for each in self._siblings:
            prior = each.prior
            if (
                prior.discrete
                or prior.truncated
                or not prior.expressions.keys() <= {"loc", "scale"}
            ):
                continue
            own = [self.priors[column].arguments for column in each.columns.tolist()]
            locations = [(own[0] if prior.is_step else one)["loc"] for one in own]
            parents = np.zeros((len(own), len(self._places)), dtype=bool)
            for row, centre, one in zip(parents, locations, own, strict=True):
                row[[self._places[at] for at in self.read_by([centre, one["scale"]])]] = True
            formulas = self._formula(locations), each.arguments["scale"]
            location, scale = (one.on_points(self._places, held) for one in formulas)
            values = None
            if location is None or scale is None:
                location, scale = formulas
                values = _Values(underived, self._derivations_for(formulas))
            standard = Distribution(prior.source(*(prior.arguments[key] for key in prior.shapes)))
            groups.append(
                LocationScaleGroup(
                    each.places,
                    parents,
                    standard,
                    prior.is_log,
                    prior.is_step,
                    location,
                    scale,
                    values,
                )
            )
        return groups

    def _range(self, argument: Argument, known: Mapping[int, Range]) -> Range:
        if not isinstance(argument, Expression):
            return argument, argument
        column = self.free_column(argument)
        return (-math.inf, math.inf) if column is None else known[column]

    def _number_if_held(self, argument: Expression) -> Argument:
        if self.read_by([argument]):
            return argument
        return float(self._formula([argument])(self._held[None]).item())

    def _with_numbers(self, prior: ConditionalPrior) -> ConditionalPrior:
        """Compute the arguments that are held. A step goes on naming the element before it."""
        previous = prior.arguments["loc"] if prior.is_step else None
        return prior.rewritten(
            lambda each: each if each is previous else self._number_if_held(each)
        )

    def _formula(self, arguments: Sequence[Argument]) -> Formula:
        return Formula.of(arguments, self._parameters, self._column)

    def _named(self, expressions: Iterable[Expression]) -> set[int]:
        return {self._column[name] for each in expressions for name in each.names}

    def _derivations_for(self, formulas: Iterable[Formula]) -> list[_Derivation]:
        """The derivations that these formulas need, in order."""
        needed = {at for each in formulas for own in each.columns.values() for at in own.tolist()}
        found = []
        for step in reversed(self._steps):
            if isinstance(step, _Derivation) and not needed.isdisjoint(step.columns.tolist()):
                found.append(step)
                needed.update(at for own in step.formula.columns.values() for at in own.tolist())
        return found[::-1]

    def _in_steps(self, order: Sequence[int]) -> list[_Derivation | _Siblings]:
        """Sort the children, and what must be derived for them, into sets to compute at once."""
        inputs = {at: self._named(each.expressions.values()) for at, each in self.priors.items()}
        needed = set().union(*inputs.values())
        for column in reversed(order):
            if column in needed and (expression := self._parameters[column].expression):
                inputs[column] = self._named([expression])
                needed |= inputs[column]
        keys: dict[int, tuple[Any, ...]] = {}
        members: dict[tuple[Any, ...], list[int]] = {}
        for column in filter(inputs.__contains__, order):
            # A key begins with the level, which is above that of everything that must come first.
            level = 1 + max((keys[at][0] for at in inputs[column] if at in keys), default=0)
            key = (level, self._form(column))
            if (prior := self.priors.get(column)) and _is_plain_step(prior):
                (before,) = self._named([prior.expressions["loc"]])
                others = self._named(each for at, each in prior.expressions.items() if at != "loc")
                continues = (
                    before in keys
                    and keys[before][1] == key[1]
                    and members[keys[before]][-1] == before
                    and all(keys[at][0] < keys[before][0] for at in others if at in keys)
                )
                key = keys[before] if continues else (*key, column)
            keys[column] = key
            members.setdefault(key, []).append(column)
        return [self._step(members[key]) for key in sorted(members, key=lambda key: key[0])]

    def _form(self, column: int) -> tuple[Any, ...]:
        """What parameters must have in common to be computed together."""
        parameter = self._parameters[column]
        if parameter.expression:
            return pattern(parameter.expression), parameter.integer
        prior = self.priors[column]
        arguments = tuple(
            (key, each if key in prior.shapes and key not in prior.expressions else pattern(each))
            for key, each in prior.arguments.items()
        )
        vector = parameter.vector and parameter.vector.name
        return vector, prior.family, prior.is_log, prior.rounded, prior.is_step, arguments

    def _step(self, columns: list[int]) -> _Derivation | _Siblings:
        own = [self._parameters[column] for column in columns]
        if expressions := [each.expression for each in own if each.expression]:
            return _Derivation(np.array(columns), self._formula(expressions), own[0].integer)
        priors = [self.priors[column] for column in columns]
        arguments = {
            key: self._formula([each.arguments[key] for each in priors])
            for key in priors[0].arguments
        }
        places = np.array([self._places[column] for column in columns])
        return _Siblings(np.array(columns), places, priors[0], arguments)
