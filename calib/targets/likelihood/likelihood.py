"""The likelihood of all the targets together.

`outputs` have the axes (simulation, target). They are on the scale of the observed values, to which
`expected` brings the model's own. `values` have every parameter, and default to the starting ones.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from calib.arrays import Bools, Floats
from calib.errors import listed
from calib.priors.parameters import Parameter
from calib.targets.likelihood.families import Binomial, Multinomial
from calib.targets.likelihood.terms import Term
from calib.targets.targets import Targets


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A product of terms, or else a user's own function."""

    targets: Targets
    terms: tuple[Term, ...]
    stated: bool
    """Whether the user named it. Otherwise it is what any `se` or interval implies."""
    parameters: tuple[Parameter, ...] = ()
    function: Callable[[dict[str, Any], dict[str, Any], dict[str, Any]], float] | None = None
    """The user's own log-likelihood, in place of terms. Only `Distance.by_function` calls it."""

    @cached_property
    def lacking(self) -> tuple[str, ...]:
        """The weighted targets that have no likelihood."""
        lacks = (self.targets.weights > 0) & (self.function is None) & ~self.covers
        return tuple(self.targets.named(lacks))

    @property
    def covers(self) -> Bools:
        """The targets that belong to a term."""
        covered = np.zeros(len(self.targets), dtype=bool)
        for term in self.terms:
            covered[term.columns] = True
        return covered

    @property
    def undrawable(self) -> str | None:
        """Why no observations can be drawn, as a clause; None if they can."""
        if self.function:
            name = getattr(self.function, "__name__", "function")
            return f"the likelihood is your own function {name}, from which no data can be drawn"
        if any((term.weights != 1).any() for term in self.terms):
            weights = self.targets.weights
            names = listed(self.targets.named((weights != 1) & (weights > 0)), 3)
            return f"the likelihood of {names} has a weight, so no data can be drawn from it"
        return None

    @property
    def is_fitted(self) -> bool:
        """Whether a scale is a parameter."""
        return any(term.is_fitted for term in self.terms)

    @property
    def ceiling(self) -> float:
        """The log-likelihood at a deviance of 0."""
        return sum(term.ceiling for term in self.terms)

    @property
    def errors(self) -> Floats:
        """A rough standard error for each target, at its observed value; NaN if it has none."""
        return np.asarray(self.spread(self.targets.values[None])[0])

    def expected(self, outputs: Floats) -> Floats:
        """The model's own outputs, with each probability or share made an expected count."""
        scaled = [term for term in self.terms if isinstance(term.family, Binomial | Multinomial)]
        outputs = outputs.copy() if scaled else outputs
        for term in scaled:
            outputs[:, term.columns] = term.expected(outputs[:, term.columns])
        return outputs

    @cached_property
    def scales_of_outputs(self) -> Floats:
        """The slopes of `expected`. NaN for a part of the shares, which are rescaled together."""
        scales = np.ones(len(self.targets))
        for term in self.terms:
            if isinstance(term.family, Binomial | Multinomial):
                partial = isinstance(term.family, Multinomial) and term.partial
                scales[term.columns] = np.nan if partial else term.size
        return scales

    def deviance(self, outputs: Floats, values: Floats | None = None) -> Floats:
        """Twice the log-likelihood that is lost against `ceiling`; NaN for impossible outputs."""
        total, values = np.zeros(len(outputs)), self._or_start(values, len(outputs))
        with np.errstate(all="ignore"):
            for term in self.terms:
                total += term.deviance(outputs[:, term.columns], values)
        return total

    def residuals(self, outputs: Floats, values: Floats | None = None) -> Floats:
        """Residuals whose squares sum to the deviance.

        There is one for each target, and one for the fitted scales.
        """
        values = self._or_start(values, len(outputs))
        found = np.zeros((len(outputs), len(self.targets) + self.is_fitted))
        with np.errstate(all="ignore"):
            for term in self.terms:
                found[:, term.columns] = term.residuals(outputs[:, term.columns], values)
            if self.is_fitted:
                rest = sum(term.normaliser(values) for term in self.terms if term.is_fitted)
                found[:, -1] = np.sqrt(np.maximum(rest, 0))
        return found

    def draw(self, rng: np.random.Generator, outputs: Floats, values: Floats | None) -> Floats:
        """Draw new observations. A target without a likelihood keeps its output."""
        drawn, values = outputs.copy(), self._or_start(values, len(outputs))
        with np.errstate(all="ignore"):
            for term in self.terms:
                drawn[:, term.columns] = term.draw(rng, outputs[:, term.columns], values)
        return drawn

    def spread(self, outputs: Floats, values: Floats | None = None) -> Floats:
        """The standard deviation of each observation, roughly; NaN for one without a likelihood."""
        found, values = np.full(outputs.shape, np.nan), self._or_start(values, len(outputs))
        with np.errstate(all="ignore"):
            for term in self.terms:
                found[:, term.columns] = term.spread(outputs[:, term.columns], values)
        return found

    def errors_towards(self, outputs: Floats, values: Floats | None) -> Floats:
        """Each difference of one simulation over its deviance residual.

        It is NaN for a target without a likelihood.
        """
        found, values = np.full(len(outputs), np.nan), self._or_start(values, 1)
        with np.errstate(all="ignore"):
            for term in self.terms:
                found[term.columns] = term.errors_towards(outputs[None, term.columns], values)[0]
        return found

    def fingerprint(self) -> list[Any]:
        """A value that is equal for likelihoods of one form, whatever their order and names."""
        parts = []
        for term in self.terms:
            names = [self.targets.names[column] for column in term.columns]
            order = np.argsort(names)
            for at, name in enumerate(names):
                numbers = [term.weights[at], term.scale.numbers[at], term.size[at]]
                numbers.append(term.discrepancy.numbers[at] if term.discrepancy else 0)
                numbers += [] if term.root is None else list((term.root @ term.root[at])[order])
                group = names[order[0]] if term.is_joint else ""
                parts.append((name, term.name, group, [f"{each:.8g}" for each in numbers]))
        return sorted(parts)

    def fault(self, outputs: Floats, values: Floats) -> str | None:
        """Why one simulation has no likelihood, if its outputs are of the wrong kind."""
        for term in self.terms:
            held = outputs[None, term.columns]
            wrong = np.isnan(term.possible(held)[0]) & ~np.isnan(held[0])
            if wrong.any():
                name = self.targets.names[term.columns[wrong.argmax()]]
                text = f"Not a possible output: for {name!r}, the {term.name} likelihood needs "
                if not isinstance(term.family, Multinomial):
                    return text + term.family.returns
                group = listed(self.targets.names[column] for column in term.columns)
                return (
                    f"{text}{term.family.returns} over {group}. If that is not the group, name "
                    "the key of its categories in likelihood.over"
                )
            if term.is_fitted and not (term.scales(values[None]) > 0).all():
                return f"Not a possible scale: the {term.family.scale} must be above 0"
        return None

    def with_targets(self, targets: Targets) -> "Likelihood":
        """The same likelihood for other observed values."""
        terms = (replace(term, observed=targets.values[term.columns]) for term in self.terms)
        return replace(self, targets=targets, terms=tuple(terms))

    @cached_property
    def start(self) -> Floats:
        """Every parameter's starting value."""
        return np.array([each.start for each in self.parameters], dtype=float)

    def _or_start(self, values: Floats | None, count: int) -> Floats:
        return np.broadcast_to(self.start, (count, len(self.start))) if values is None else values
