"""The space of parameters that one stage searches, with its prior and its constraints."""

import graphlib
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.errors import InputError, listed, suggest
from calib.priors.conditional import ConditionalPrior, Conditioned
from calib.priors.constraint_transform import ConstraintTransform
from calib.priors.dependence import ROUNDING, free_shares, held_limits, joint_blocks, ordered_blocks
from calib.priors.expressions import Expression
from calib.priors.hierarchy import Hierarchy, LocationScaleGroup
from calib.priors.joint import Block
from calib.priors.ordering import Pairs
from calib.priors.parameters import Parameter, vectors_of
from calib.priors.univariate import Prior, estimated_margin

# Keeps quantiles finite under priors without bounds.
_EDGE = 2.0**-53
_DRAWS_BEFORE_GIVING_UP = 1_000_000
_SCARCE = 1e-3
"""When constraints allow less than this share of the draws, they are handed over as they come."""

_MARGIN_DRAWS = 2048
"""The draws from which the margin of a prior that names parameters is estimated."""
_MOST_MARGIN_VALUES = 8_000_000
"""Thousands of parameters get fewer such draws, to spare memory."""

Until = Callable[[], bool] | None
"""Says when to give up drawing, while constraints refuse the draws."""


class Space:
    """All of a model's parameters, some of them free.

    A *point* has one number per free parameter, on its natural scale. Every method takes and
    gives arrays of shape (points, free parameters). Of shares that sum to 1 the last is not among
    the free parameters but among the derived ones, so that the prior has a density.
    """

    def __init__(
        self,
        parameters: Sequence[Parameter],
        free: Collection[str] | None = None,
        constraints: Sequence[Expression] = (),
    ) -> None:
        self.parameters = tuple(parameters)
        self._conditions = tuple(rule for each in parameters for rule in each.conditions)
        self.constraints = (*constraints, *self._conditions)
        self.all_names = tuple(each.name for each in parameters)
        self._column = {
            f"{vector.name}[{label!r}]": column
            for vector, columns in vectors_of(parameters).items()
            for label, column in zip(vector.labels, columns, strict=True)
        } | {name: column for column, name in enumerate(self.all_names)}
        self._held = np.array([each.start for each in parameters], dtype=float)
        varying = {
            column
            for column, each in enumerate(parameters)
            if each.prior and not each.expression and (free is None or each.name in free)
        }
        self._shares = free_shares(parameters, varying, self._held)
        columns = sorted(varying - {each.last for each in self._shares})
        self._free_columns = np.array(columns, dtype=np.int64)
        self._set_priors({})
        self.names = tuple(each.name for each in self.free)
        self.log = np.array([each.log for each in self.free], dtype=bool)
        self.discrete = np.array([each.discrete for each in self.free], dtype=bool)
        self.categorical = np.array([bool(each.choices) for each in self.free], dtype=bool)
        self._check_expressions()
        order = self._parents_first()
        self.parents_first = tuple(self.all_names[column] for column in order)
        """The parameters that name others, each after those that it names."""
        self._derivations = tuple(parameters[at] for at in order if parameters[at].expression)
        self.derived = (*(parameters[each.last] for each in self._shares), *self._derivations)
        self._fixed = {
            column: float(self._held[column])
            for column, each in enumerate(parameters)
            if column not in varying and not each.expression
        }
        self._pairs, declared = self._rising(self.constraints), self._rising(self._conditions)
        self._ordered = ordered_blocks(parameters, columns, self._fixed, self._pairs, declared)
        self.blocks: list[tuple[Ints, Block]] = [
            (self._places(members), block)
            for members, block in (*joint_blocks(parameters, columns, self._fixed), *self._ordered)
        ]
        """Each set of columns that `from_unit` maps together, with its distribution."""
        for members, ordered in self._ordered:
            if not self._starts_in_order(members):
                self._held[members] = ordered.centre
        self.hierarchy = self._hierarchy(order)
        """The priors that name parameters, if there are any."""
        self.conditional: Bools = np.isin(
            columns, [*self.hierarchy.priors] if self.hierarchy else []
        )
        """Which free parameters have a prior that names other free ones, as a walk's steps do."""
        self.dependent: Bools = self.conditional.copy()
        """Which are not drawn from their own `priors` alone. Those are then only their margins."""
        for places, _ in self.blocks:
            self.dependent[places] = True
        self._alone = np.flatnonzero(~self.dependent).tolist()
        if self.hierarchy:
            self._resolve(self.hierarchy)
        self.start: Floats = self._held[self._free_columns]

    def __len__(self) -> int:
        return len(self.free)

    def from_unit(self, unit: Floats) -> Floats:
        """The points at these quantiles of the priors. Uniform input gives the prior.

        Some may break a constraint: those that are `allowed` follow the restricted prior.
        """
        points = self.roots_from_unit(unit)
        if not self.conditional.any():
            return points
        from scipy.special import ndtri

        return self.with_children(points, ndtri(np.clip(unit, _EDGE, 1 - _EDGE)))

    def roots_from_unit(self, unit: Floats) -> Floats:
        """As `from_unit`, but the `conditional` columns are left at 0."""
        inside = np.clip(unit, _EDGE, 1 - _EDGE)
        points = np.zeros(unit.shape)
        for column in self._alone:
            points[:, column] = self.priors[column].quantile(inside[:, column])
        for columns, block in self.blocks:
            points[:, columns] = block.from_unit(inside[:, columns])
        return points

    def with_children(self, points: Floats, scores: Floats) -> Floats:
        """The points, with each `conditional` column drawn at its normal score, given the rest."""
        if not (self.hierarchy and self.hierarchy.priors):
            return points
        values = self._underived(points)
        self.hierarchy.fill(values, scores)
        return values[:, self._free_columns]

    def child_scores(self, points: Floats) -> Floats:
        """The normal scores of the `conditional` columns, and 0 in the others."""
        scores = np.zeros(points.shape)
        if self.hierarchy:
            self.hierarchy.set_scores(self._underived(points), scores)
        return scores

    def to_unit(self, points: Floats) -> Floats:
        """The inverse of `from_unit`. An integer or a choice gives the middle of its cell."""
        unit = self.roots_to_unit(points)
        if not self.conditional.any():
            return unit
        from scipy.special import ndtr

        return np.where(self.conditional, ndtr(self.child_scores(points)), unit)

    def roots_to_unit(self, points: Floats) -> Floats:
        """As `to_unit`, but the `conditional` columns are left at a half."""
        unit = np.full(points.shape, 0.5)
        for column in self._alone:
            prior = self.priors[column]
            unit[:, column] = prior.cumulative(points[:, column])
            if prior.discrete:
                unit[:, column] = (unit[:, column] + prior.cumulative(points[:, column] - 1)) / 2
        for columns, block in self.blocks:
            unit[:, columns] = block.to_unit(points[:, columns])
        return unit

    @cached_property
    def location_scale_groups(self) -> Sequence[LocationScaleGroup]:
        """The `conditional` columns whose parents set only a location or a scale, parents first."""
        return self.hierarchy.location_scale_groups(self._underived) if self.hierarchy else ()

    @cached_property
    def parents(self) -> Bools:
        """Which free parameters some `conditional` one's prior reads, even through derived ones."""
        priors = self.hierarchy.priors.values() if self.hierarchy else ()
        named = (each for prior in priors for each in prior.expressions.values())
        return np.isin(
            self._free_columns, [*self.hierarchy.read_by(named)] if self.hierarchy else []
        )

    @property
    def restricted(self) -> bool:
        """Whether `from_unit` may give points that are not `allowed`."""
        return bool(self.constraints or self.derived or self.constrained.any())

    @cached_property
    def constraint_transform(self) -> ConstraintTransform:
        """The map of shares and ordered reals to a box, for searches that ignore the prior."""
        real = set(self._free_columns[~self.discrete].tolist())
        real -= {column for each in self._shares for column in each.others.tolist()}
        drawn = {column for members, _ in self._ordered for column in members}
        pairs = [
            pair
            for pair in (*self._rising(self._conditions), *filter(drawn.issuperset, self._pairs))
            if real.issuperset(pair)
        ]
        low, high = self.low.copy(), self.high.copy()
        for column in {column for pair in pairs for column in pair}:
            least, most = held_limits(column, False, self._pairs, self._fixed)
            at = self._places([column])
            low[at], high[at] = np.maximum(low[at], least), np.minimum(high[at], most)
        return ConstraintTransform(
            low,
            high,
            self.log,
            [(one, other) for one, other in map(self._places, pairs)],
            [(self._places(each.others), each.total) for each in self._shares],
        )

    @cached_property
    def constrained(self) -> Bools:
        """Which free parameters can make a point disallowed while within their bounds."""
        rules = [*self.constraints, *(each.expression for each in self._derivations)]
        named = {self._column[name] for rule in rules if rule for name in rule.names}
        named.update(column for each in self._shares for column in each.others.tolist())
        if self.hierarchy:
            named |= self.hierarchy.restricting(self._priors_by_column)
        return np.isin(self._free_columns, list(named))

    @property
    def room(self) -> ConstraintTransform:
        """The released name of `constraint_transform`."""
        return self.constraint_transform

    @property
    def ruled(self) -> Bools:
        """The released name of `constrained`."""
        return self.constrained

    def snap(self, points: Floats) -> Floats:
        """The points with integers and choices rounded."""
        return np.where(self.discrete, np.rint(points), points) if self.discrete.any() else points

    def allowed(self, points: Floats) -> Bools:
        """Which points are within bounds, meet the constraints and derive finite values.

        A prior that names parameters must have valid arguments there, and hold its own parameter.
        """
        inside = np.isfinite(points) & (points >= self.low) & (points <= self.high)
        allowed = np.asarray(inside.all(axis=1))
        if self.constraints or self.derived or self.hierarchy:
            values = self.complete(points[allowed])
            meets = np.isfinite(values).all(axis=1)
            if self.hierarchy:
                meets &= self.hierarchy.allows(values)
            for shares in self._shares:
                meets &= values[:, shares.others].sum(axis=1) <= shares.total + 1e-4 * ROUNDING
            values = values if meets.all() else np.nan_to_num(values)
            for constraint in self.constraints:
                meets &= self.compute(constraint, values).astype(bool)
            allowed[allowed] = meets
        return allowed

    def log_prior(self, points: Floats) -> Floats:
        """The log density up to a constant, and minus infinity where a point is not allowed."""
        total, allowed = np.zeros(len(points)), self.allowed(points)
        for column in self._alone:
            total += self.priors[column].log_density(points[:, column])
        for columns, block in self.blocks:
            total += block.log_density(points[:, columns])
        if self.hierarchy:
            total[allowed] += self.hierarchy.log_density(self.complete(points[allowed]))
        return np.where(allowed, total, -np.inf)

    def sample(self, rng: np.random.Generator, count: int, *, until: Until = None) -> Floats:
        """Independent draws from the prior, given the constraints.

        While constraints refuse draws, `until` can end the drawing, with fewer than `count`.
        """
        return np.concatenate([np.empty((0, len(self))), *self.draws(rng, count, until=until)])

    def draws(
        self, rng: np.random.Generator, count: int, *, until: Until = None
    ) -> Iterator[Floats]:
        """As `sample`, but in parts if they are slow to come, so that simulations can begin."""
        kept: list[Floats] = []
        found = drawn = 0
        while found < count and not (drawn and until and until()):
            points = self.from_unit(rng.random((max(count - found, min(drawn, 65_536)), len(self))))
            if len(allowed := points[self.allowed(points)][: count - found]):
                kept.append(allowed)
            found, drawn = found + len(allowed), drawn + len(points)
            if not found and drawn >= _DRAWS_BEFORE_GIVING_UP:
                rules = [each.text for each in self.constraints] or ["finite derived values"]
                rules += ["valid arguments of priors"] if self.conditional.any() else []
                raise InputError(
                    f"None of {drawn:,} draws from the priors meets the constraints: "
                    f"{'; '.join(rules)}. Widen the priors or loosen a constraint."
                )
            if kept and drawn >= _DRAWS_BEFORE_GIVING_UP and found < _SCARCE * drawn:
                yield np.concatenate(kept)
                kept = []
        if kept:
            yield np.concatenate(kept)

    def complete(self, points: Floats) -> Floats:
        """The value of every parameter at each point, in the order of `all_names`."""
        values = self._underived(points)
        for parameter in self._derivations:
            assert parameter.expression
            try:
                computed = self.compute(parameter.expression, values).astype(float)
            except ValueError:
                raise InputError(f"parameters.{parameter.name} must derive a number.") from None
            values[:, self._column[parameter.name]] = (
                np.rint(computed) if parameter.integer else computed
            )
        return values

    def columns(self, points: Floats) -> dict[str, np.ndarray[Any, Any]]:
        """The free and derived parameters at each point, as a user reads them."""
        values = self.complete(points)
        shown = {each.name for each in self.free + self.derived}
        return {
            each.name: each.decode(values[:, column])
            for column, each in enumerate(self.parameters)
            if each.name in shown
        }

    def point(self, values: Mapping[str, float]) -> Floats:
        """One point, of shape (free parameters,), from values by name."""
        return np.array([values[name] for name in self.names], dtype=float)

    def _underived(self, points: Floats) -> Floats:
        """As `complete`, but without the parameters that expressions derive."""
        values = np.empty((len(points), len(self.parameters)))
        values[:] = self._held
        values[:, self._free_columns] = points
        for shares in self._shares:
            # What rounding leaves of a minute share must not be 0 or less.
            left = shares.total - values[:, shares.others].sum(axis=1)
            values[:, shares.last] = np.maximum(left, np.finfo(float).tiny)
        return values

    def _set_priors(self, priors: Mapping[int, Prior]) -> None:
        """Give the parameters in these columns other priors, and list those of the free ones."""
        self.parameters = tuple(
            replace(each, prior=priors[at]) if at in priors else each
            for at, each in enumerate(self.parameters)
        )
        self.free = tuple(self.parameters[column] for column in self._free_columns)
        self.priors = tuple(each.prior for each in self.free if each.prior)
        self.low = np.array([prior.low for prior in self.priors], dtype=float)
        self.high = np.array([prior.high for prior in self.priors], dtype=float)

    @property
    def _priors_by_column(self) -> dict[int, Prior]:
        return dict(zip(self._free_columns.tolist(), self.priors, strict=True))

    def _hierarchy(self, order: Sequence[int]) -> Hierarchy | None:
        if not any(each.conditional and not each.expression for each in self.parameters):
            return None
        return Hierarchy(
            self.parameters,
            self._column,
            order=order,
            places={column: at for at, column in enumerate(self._free_columns.tolist())},
            last_shares={each.last: each.others for each in self._shares},
            held=self.complete(self._held[None, self._free_columns])[0],
        )

    def _resolve(self, hierarchy: Hierarchy) -> None:
        """Give each free parameter whose prior names others its margin here, and its start."""
        fixed = {}
        for column, prior in hierarchy.fixed.items():
            try:
                fixed[column] = own = prior.fixed()
            except InputError as error:
                raise InputError(f"parameters.{self.all_names[column]}: {error}") from None
            if (
                self.parameters[column].value is None
                or not own.low <= self._held[column] <= own.high
            ):
                self._held[column] = own.quantile(np.array([0.5]))[0]
        self._set_priors(fixed)
        if not hierarchy.priors:
            return
        start = self._underived(self._held[None, self._free_columns])
        hierarchy.start(start)
        self._held[self._free_columns] = start[0, self._free_columns]
        count = min(_MARGIN_DRAWS, max(_MOST_MARGIN_VALUES // len(self.parameters), 32))
        points = self.from_unit(np.random.default_rng(0).random((count, len(self))))
        allowed = hierarchy.allowed_by_place(self.complete(points)) & np.isfinite(points)
        margins = {}
        for column, (low, high) in hierarchy.bounds(self._priors_by_column).items():
            (at,), prior = self._places([column]), hierarchy.priors[column]
            if not len(draws := points[allowed[:, at], at]):
                raise InputError(
                    f"parameters.{self.all_names[column]}: the prior {prior.text} has invalid "
                    f"arguments in all of {count:,} draws of {listed(sorted(prior.names))}. A "
                    "scale must be above 0, and a shape within its family's range."
                )
            margins[column] = estimated_margin(draws, low, high, prior.discrete)
        self._set_priors(margins)

    def _places(self, columns: Iterable[int]) -> Ints:
        """Where these of all the parameters stand in a point."""
        return np.searchsorted(self._free_columns, list(columns))

    def _rising(self, rules: Iterable[Expression]) -> Pairs:
        """The pairs of parameters that these rules put in order."""
        pairs: dict[tuple[int, int], bool] = {}
        for lower, higher, strict in (each for rule in rules for each in rule.rising):
            pair = self._column[lower], self._column[higher]
            if not any(self.parameters[column].choices for column in pair):
                pairs[pair] = strict or pairs.get(pair, False)
        return pairs

    def _starts_in_order(self, members: Collection[int]) -> bool:
        known = {*members, *self._fixed}
        return all(
            self._held[one] < self._held[other]
            or (not strict and self._held[one] == self._held[other])
            for (one, other), strict in self._pairs.items()
            if known.issuperset((one, other)) and (one in members or other in members)
        )

    def compute(self, expression: Expression, values: Floats) -> np.ndarray[Any, Any]:
        """Evaluate an expression at each row of `values`, which has every parameter."""
        named = {}
        for name in expression.names:
            parameter, numbers = self.parameters[self._column[name]], values[:, self._column[name]]
            named[name] = parameter.decode(numbers) if parameter.choices else numbers
        return np.broadcast_to(expression(named), len(values))

    def given(self, prior: ConditionalPrior, values: Floats) -> Conditioned:
        """A prior at its parents' values in each row of `values`, which has every parameter."""
        computed = {
            key: self.compute(each, values).astype(float) for key, each in prior.expressions.items()
        }
        return prior.given({**prior.arguments, **computed})

    def named_by(self, parameter: Parameter) -> set[str]:
        """The parameters that another's expression or prior names, as `all_names` spells them."""
        names = (name for each in parameter.inputs for name in each.names)
        return {self.all_names[self._column[name]] for name in names}

    def _check_expressions(self) -> None:
        derivations = [each.expression for each in self.parameters if each.expression]
        for expression in (*derivations, *self.constraints):
            for name in sorted(expression.names - self._column.keys()):
                if elements := [each for each in self.all_names if each.startswith(f"{name}[")]:
                    raise InputError(
                        f"The expression {expression.text!r} uses the whole vector {name!r}. "
                        f"Name its elements: {listed(elements)}."
                    )
                raise InputError(
                    f"The expression {expression.text!r} uses {name!r}, which is not a parameter. "
                    f"{suggest(name, self.all_names)} For fixed text, write {{value: ...}}."
                )
        for each in self.parameters:
            for name in sorted(
                each.conditional.names - self._column.keys() if each.conditional else ()
            ):
                whole = {one.name for one in vectors_of(self.parameters)}
                raise InputError(
                    f"parameters.{each.name}: its prior names {name!r}, which is not a parameter. "
                    + suggest(name, [*whole, *self.all_names])
                )
        for constraint in self.constraints:
            if not constraint.is_condition:
                raise InputError(
                    f"The constraint {constraint.text!r} must be a comparison, such as a < b."
                )

    def _parents_first(self) -> list[int]:
        """The columns of the parameters that name others, each after those that it names."""
        needs = {
            each.name: sorted(self.named_by(each))
            for each in self.parameters
            if each.expression or each.conditional
        }
        try:
            order = list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            circle = " -> ".join(error.args[1])
            if all(self.parameters[self._column[name]].expression for name in error.args[1]):
                raise InputError(
                    f"These parameters are derived from each other: {circle}."
                ) from None
            raise InputError(
                f"The priors of these parameters name each other in a cycle: {circle}. Give one of "
                "them a prior that names none of the others."
            ) from None
        return [self._column[name] for name in order if name in needs]
