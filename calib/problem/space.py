"""The region that one stage searches."""

import graphlib
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from calib.arrays import Bools, Floats
from calib.errors import InputError, suggest
from calib.problem.expressions import Expression
from calib.problem.parameters import Parameter

# Keeps quantiles finite under priors without bounds.
_EDGE = 2.0**-53
_DRAWS_BEFORE_GIVING_UP = 1_000_000


class Space:
    """All of a model's parameters, some of them free.

    A *point* has one number per free parameter, on its natural scale. Every method takes and
    gives arrays of shape (points, free parameters).
    """

    def __init__(
        self,
        parameters: Sequence[Parameter],
        free: Collection[str] | None = None,
        constraints: Sequence[Expression] = (),
    ) -> None:
        self.parameters = tuple(parameters)
        self.constraints = tuple(constraints)
        self.all_names = tuple(each.name for each in parameters)
        self._column = {name: column for column, name in enumerate(self.all_names)}
        self.free = tuple(
            each
            for each in parameters
            if each.prior and not each.expression and (free is None or each.name in free)
        )
        self.names = tuple(each.name for each in self.free)
        self.priors = tuple(each.prior for each in self.free if each.prior)
        self.low = np.array([prior.low for prior in self.priors], dtype=float)
        self.high = np.array([prior.high for prior in self.priors], dtype=float)
        self.log = np.array([each.log for each in self.free], dtype=bool)
        self.discrete = np.array([each.discrete for each in self.free], dtype=bool)
        self.categorical = np.array([bool(each.choices) for each in self.free], dtype=bool)
        self._free_columns = np.array([self._column[name] for name in self.names], dtype=np.int64)
        self._held = np.array([each.start for each in parameters], dtype=float)
        self.start: Floats = self._held[self._free_columns]
        self._check_expressions()
        self.derived = self._in_order_of_derivation()

    def __len__(self) -> int:
        return len(self.free)

    def from_unit(self, unit: Floats) -> Floats:
        """The points at these quantiles of the priors. Uniform input gives the prior."""
        inside = np.clip(unit, _EDGE, 1 - _EDGE)
        points = np.empty(unit.shape)
        for column, prior in enumerate(self.priors):
            points[:, column] = prior.quantile(inside[:, column])
        return points

    def to_unit(self, points: Floats) -> Floats:
        """The inverse of `from_unit`. An integer or a choice gives the middle of its cell."""
        unit = np.empty(points.shape)
        for column, prior in enumerate(self.priors):
            unit[:, column] = prior.cumulative(points[:, column])
            if prior.discrete:
                unit[:, column] = (unit[:, column] + prior.cumulative(points[:, column] - 1)) / 2
        return unit

    def snap(self, points: Floats) -> Floats:
        """The points with integers and choices rounded."""
        return np.where(self.discrete, np.rint(points), points) if self.discrete.any() else points

    def allowed(self, points: Floats) -> Bools:
        """Which points are within bounds, meet the constraints and derive finite values."""
        inside = np.isfinite(points) & (points >= self.low) & (points <= self.high)
        allowed = np.asarray(inside.all(axis=1))
        if self.constraints or self.derived:
            values = self.complete(points[allowed])
            meets = np.isfinite(values).all(axis=1)
            for constraint in self.constraints:
                meets &= self._compute(constraint, np.nan_to_num(values)).astype(bool)
            allowed[allowed] = meets
        return allowed

    def log_prior(self, points: Floats) -> Floats:
        """The log density up to a constant, and minus infinity where a point is not allowed."""
        total = np.zeros(len(points))
        for column, prior in enumerate(self.priors):
            total += prior.log_density(points[:, column])
        return np.where(self.allowed(points), total, -np.inf)

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        """Independent draws from the prior, given the constraints."""
        kept = [np.empty((0, len(self)))]
        found = drawn = 0
        while found < count:
            points = self.from_unit(rng.random((max(count - found, min(drawn, 65_536)), len(self))))
            kept.append(points[self.allowed(points)])
            found, drawn = found + len(kept[-1]), drawn + len(points)
            if not found and drawn >= _DRAWS_BEFORE_GIVING_UP:
                rules = [each.text for each in self.constraints] or ["finite derived values"]
                raise InputError(
                    f"None of {drawn:,} draws from the priors meets the constraints: "
                    f"{'; '.join(rules)}. Widen the priors or loosen a constraint."
                )
        return np.concatenate(kept)[:count]

    def complete(self, points: Floats) -> Floats:
        """Every parameter at each point, in the order of `all_names`."""
        values = np.empty((len(points), len(self.parameters)))
        values[:] = self._held
        values[:, self._free_columns] = points
        for parameter in self.derived:
            assert parameter.expression
            try:
                computed = self._compute(parameter.expression, values).astype(float)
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

    def _compute(self, expression: Expression, values: Floats) -> np.ndarray[Any, Any]:
        named = {}
        for name in expression.names:
            parameter, numbers = self.parameters[self._column[name]], values[:, self._column[name]]
            named[name] = parameter.decode(numbers) if parameter.choices else numbers
        return np.broadcast_to(expression(named), len(values))

    def _check_expressions(self) -> None:
        derivations = [each.expression for each in self.parameters if each.expression]
        for expression in (*derivations, *self.constraints):
            for name in sorted(expression.names - self._column.keys()):
                raise InputError(
                    f"The expression {expression.text!r} uses {name!r}, which is not a parameter. "
                    f"{suggest(name, self.all_names)} For fixed text, write {{value: ...}}."
                )
        for constraint in self.constraints:
            if not constraint.is_condition:
                raise InputError(
                    f"The constraint {constraint.text!r} must be a comparison, such as a < b."
                )

    def _in_order_of_derivation(self) -> tuple[Parameter, ...]:
        needs = {
            each.name: sorted(each.expression.names) for each in self.parameters if each.expression
        }
        try:
            order = list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            circle = " -> ".join(error.args[1])
            raise InputError(f"These parameters are derived from each other: {circle}.") from None
        return tuple(self.parameters[self._column[name]] for name in order if name in needs)
