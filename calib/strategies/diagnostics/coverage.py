"""Tests whether a posterior is honest, by simulation-based calibration.

Draw a truth from the prior, simulate data from it, and calibrate to those data. If the method is
right, the truth's rank in the posterior is uniform, and intervals cover it as often as they claim.
See Cook, Gelman and Rubin (2006, Journal of Computational and Graphical Statistics).
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, NoReturn

import numpy as np
import pydantic
from pydantic import Field

from calib import catalog
from calib.arrays import Floats, Ints
from calib.errors import InputError
from calib.inference.averaging import AveragingSearch
from calib.inference.budget import cut_short, until_stopped
from calib.inference.view import SearchView
from calib.problem.problem import Problem
from calib.problem.proposal_record import ProposalRecord
from calib.problem.search import Evaluations, Known, Outcome, Posterior, Search, Strategy
from calib.settings import parse
from calib.stats.weighted import weighted_quantile
from calib.strategies.diagnostics.coverage_report import (
    ENOUGH_DATASETS,
    Recovery,
    describe_coverage,
)
from calib.strategies.diagnostics.measuring import concluded, enough, require_budget


class NestedSearch(SearchView):
    """A search within a search. It has the same model and ledger, but other targets.

    It has a budget of its own, and its simulations also count against the outer one.
    """

    def __init__(
        self, outer: Search, problem: Problem, budget: int, rng: np.random.Generator
    ) -> None:
        super().__init__(outer)
        self._first, self.problem, self.rng = outer.used, problem, rng
        self.budget, self.budgets, self.parallel, self.known = budget, (budget,), 1, Known()

    @property
    def used(self) -> int:
        return self._outer.used - self._first

    @property
    def remaining(self) -> int:
        return min(self.budget - self.used, self._outer.remaining)

    @property
    def stopped(self) -> str | None:
        if self.used >= self.budget:
            return f"The budget of {self.budget:,} simulations was spent."
        return self._outer.stopped

    def submit(
        self,
        points: Floats,
        *,
        noise: Ints | None = None,
        size: int | None = None,
        draws: ProposalRecord | None = None,
    ) -> Callable[[], Evaluations]:
        def ask(rows: slice) -> Evaluations:
            shared = None if noise is None else noise[rows]
            return self._outer.evaluate(points[rows], noise=shared, size=size)

        found = self._serve(
            points, ask, full_size=size is None or size >= (self.problem.model.size or 0)
        )
        return lambda: found

    def enter(self, points: Floats, outputs: Floats) -> Evaluations:
        return self._serve(
            points, lambda rows: self._outer.enter(points[rows], outputs[rows]), full_size=True
        )

    def trace(self, step: int, values: Mapping[str, float]) -> None:
        """Record nothing, since many nested searches would only overwrite each other's figures."""

    def tell(self, text: str) -> None:
        """Show nothing, since advice on a nested search is none on the study."""

    def _serve(
        self, points: Floats, ask: Callable[[slice], Evaluations], full_size: bool
    ) -> Evaluations:
        """Ask for as many points as the budget allows, and score them against the new targets."""
        end, left = len(points), self.remaining
        if not left:
            return self.best[:0]
        if end > left:
            space = self.problem.space
            costly = np.flatnonzero(space.allowed(space.snap(np.asarray(points, dtype=float))))
            end = int(costly[left]) if len(costly) > left else end
        batch = ask(slice(end))
        distances = np.full(len(batch), np.inf)
        found = np.isfinite(batch.outputs[:, self.problem.targets.weights > 0]).all(axis=1)
        if found.any():
            distances[found] = self.problem.score(batch.points[found], batch.outputs[found])
        # A strategy tells its generations apart by comparing the index with `used`.
        index = np.where(batch.index < 0, -1, batch.index - self._first)
        batch = replace(batch, index=index, distances=distances)
        return self._keep_best(batch) if full_size else batch


_USUAL_DATASETS, _FEWEST_DATASETS = 100, 2
_USUAL_EACH, _MODEST_EACH, _SCANT_EACH, _FEWEST_EACH = 2000, 500, 100, 10
"""The simulations for one data set: by default, before data sets are given up, before there are too
few of those for a verdict, and at the very least.
"""
_FOR_THE_TRUTH = 0.2
"""Under sampling noise, the share of a data set's simulations that are averaged to make it."""
_SHARE_WITH_POSTERIOR = 0.8
"""The verdict is not firm unless this share of the planned data sets gave a posterior."""


class Coverage(Strategy):
    """Runs a posterior method on many simulated data sets, which share the budget equally."""

    advises: ClassVar[bool] = True
    simulates_data: ClassVar[bool] = True

    method: Any = "rejection"
    """The strategy to test: its name or, from Python, an instance."""
    options: dict[str, Any] = Field(default_factory=dict)
    """The settings of that strategy."""
    datasets: int | None = Field(default=None, ge=_FEWEST_DATASETS)
    """How many data sets to simulate. The default is 100, or fewer on a small budget."""
    level: float = Field(default=0.9, gt=0, lt=1)
    """The probability that the intervals claim to cover."""
    measurement_error: bool | None = None
    """Whether to add normal errors of the targets' `se`. By default they are added if the model has
    no noise, or if the method takes them for a likelihood. A stated likelihood's noise always is.
    """

    @pydantic.model_validator(mode="after")
    def _check_method(self) -> "Coverage":
        self._method()
        return self

    @pydantic.field_serializer("method")
    def _write_method(self, method: str | Strategy) -> str:
        return method if isinstance(method, str) else f"<python object {method!r}>"

    def default_budget(self, problem: Problem) -> int:
        return (self.datasets or _USUAL_DATASETS) * (_USUAL_EACH + 1)

    def unsuited(self, problem: Problem) -> str | None:
        likelihood = problem.likelihood
        if self._by_likelihood(problem) and likelihood.undrawable:
            return likelihood.undrawable
        if likelihood.stated and self.measurement_error is False:
            return "strategy.measurement_error cannot be off, as the likelihood states that error"
        if self.measurement_error and not likelihood.terms:
            return "strategy.measurement_error needs targets with an se, or with low and high"
        reason = self._method().unsuited(problem)
        return reason and f"for {self._name}, {reason}"

    def run(self, search: Search) -> Outcome:
        method, left = self._method(), search.budget - search.used
        count = self.datasets or _datasets_for(left)
        require_budget(search, count * (_FEWEST_EACH + 1), "coverage")
        each = left // count - 1
        self._rehearse(search, method, each, count)
        recoveries: list[Recovery] = []
        tried = 0
        # Data sets that the model fails on are replaced, as far as the budget goes.
        while len(recoveries) < count and search.remaining > each:
            tried += 1
            if recovery := self._recover(search, method, each):
                recoveries.append(recovery)
        found, needed = len(recoveries), max(ENOUGH_DATASETS, _SHARE_WITH_POSTERIOR * count)
        message = f"{self._name} gave a posterior for {found} of {tried} simulated data sets."
        check = enough("datasets", message, found, math.ceil(needed))
        if not recoveries:
            return concluded(search, check)
        findings = describe_coverage(search, recoveries, self._name, each, self.level)
        return concluded(search, check, findings)

    @property
    def _name(self) -> str:
        return self.method if isinstance(self.method, str) else type(self.method).__name__

    def _method(self) -> Strategy:
        if isinstance(self.method, str):
            kind: type[Strategy] = catalog.class_of("strategy", self.method)
            return parse(kind, self.options, "options")
        if not isinstance(self.method, Strategy) or self.options:
            raise InputError(
                "method must be a strategy's name, with its settings in options, "
                "or an instance that holds its own."
            )
        return self.method

    def _by_likelihood(self, problem: Problem) -> bool:
        """Whether the data come from the likelihood: a stated one, or one the method assumes."""
        method, likelihood = self._method(), problem.likelihood
        assumed = method.uses_errors and not method.simulates_data and not likelihood.lacking
        return likelihood.stated or (assumed and self.measurement_error is not False)

    def _observe(self, problem: Problem, truth: Evaluations, rng: np.random.Generator) -> Floats:
        """Make the observed data of a truth, from its simulation and any measurement error."""
        if self._by_likelihood(problem):
            return np.asarray(problem.observe(truth.points, truth.outputs, rng)[0])
        by_default = self.measurement_error is None and not problem.model.noisy
        if self.measurement_error or by_default:
            return rng.normal(truth.outputs[0], np.nan_to_num(problem.targets.standard_errors))
        return np.asarray(truth.outputs[0])

    def _rehearse(self, search: Search, method: Strategy, each: int, count: int) -> None:
        """Let the method refuse its share of the budget before anything is simulated."""
        try:
            method.run(_Rehearsal(search, search.problem, each, np.random.default_rng(0)))
        except _FirstSimulation:
            return
        except InputError as error:
            raise InputError(
                f"coverage leaves {self._name} {each:,} simulations for each of {count} data sets. "
                f"{error}"
            ) from None

    def _recover(self, search: Search, method: Strategy, each: int) -> Recovery | None:
        """Simulate one data set, and calibrate to it. Return None if either fails.

        A data set may be dropped for its data, but never for its truth, which keeps the test fair.
        """
        problem, (rng,) = search.problem, search.rng.spawn(1)
        source = search
        if problem.noise == "sampling" and problem.model.noisy:
            # Data do not share sampling noise, so the truth's outputs are the mean of many runs.
            source = AveragingSearch(search, runs := max(int(_FOR_THE_TRUTH * each), 1))
            each -= runs - 1
        truth = source.evaluate(problem.space.sample(rng, 1, until=until_stopped(search)))
        if problem.distance.further:
            raise InputError(
                "coverage can imagine only the targets, but the distance function reads more of "
                f"{min(problem.distance.further)}. Return its summaries from the model, as targets."
            )
        if not len(truth):
            return None
        observed = self._observe(problem, truth, rng)
        if not np.isfinite(observed[problem.targets.weights > 0]).all():
            return None
        observed = np.where(np.isfinite(observed), observed, problem.targets.values)
        if (imagined := problem.with_observed(observed)) is None:
            return None
        outcome = method.run(NestedSearch(search, imagined, each, rng))
        if cut_short(search):
            return None
        if (posterior := outcome.posterior) is None:
            if outcome.converged:
                raise InputError(
                    f"strategy.method: {self._name} gives no posterior, so it has no coverage. "
                    "Choose one that does, such as bayes, rejection, mcmc, smc or imabc."
                )
            return None
        tail = (1 - self.level) / 2
        low, median, high = weighted_quantile(
            posterior.points, posterior.weights, [tail, 0.5, 1 - tail]
        )
        ranks = _ranks(posterior, truth.points[0], rng)
        return Recovery(
            truth=truth.points[0],
            ranks=ranks,
            low=low,
            median=median,
            high=high,
            converged=outcome.converged,
        )


def _datasets_for(budget: int) -> int:
    """Choose the number of data sets. A small budget gives these up first, and then simulations."""
    least = min(ENOUGH_DATASETS, max(_FEWEST_DATASETS, budget // _SCANT_EACH))
    return min(_USUAL_DATASETS, max(least, budget // _MODEST_EACH))


def _ranks(posterior: Posterior, truth: Floats, rng: np.random.Generator) -> Floats:
    """Return the posterior weight below the truth. Ties, as among integers, are split at random."""
    below = posterior.weights @ (posterior.points < truth)
    equal = posterior.weights @ (posterior.points == truth)
    return np.asarray(np.clip(below + rng.random(len(truth)) * equal, 0, 1))


class _FirstSimulation(Exception):
    """The method has accepted its budget, and asked for a simulation."""


class _Rehearsal(NestedSearch):
    """A search that ends a method at its first request, so that it can only refuse or begin."""

    def _serve(
        self, points: Floats, ask: Callable[[slice], Evaluations], full_size: bool
    ) -> NoReturn:
        raise _FirstSimulation
