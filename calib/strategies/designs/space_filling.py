"""Designs that cover the parameter space, without looking at any result."""

import math
import warnings
from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from pydantic import PositiveInt

from calib.arrays import Floats
from calib.inference.budget import cut_short, each_budget, remaining_budget, until_stopped
from calib.inference.designs import hypercube_batches, in_batches
from calib.inference.known import closest
from calib.priors.space import Space
from calib.priors.univariate import Prior
from calib.problem.checks import Check
from calib.problem.findings import Findings, Section, Table
from calib.problem.problem import Problem
from calib.problem.proposal_record import ProposalRecord
from calib.problem.search import Evaluations, Outcome, Search, Strategy

_LARGEST_GRID = 10**15
"""A grid's points are numbered with 64-bit integers, and this many fit with ease."""
_MOST_CELLS = 20_000_000
"""The most numbers that a design lays out at once, which take 160 MB."""


_MOST_GRID_PARAMETERS = 20
_SMALLEST_SOBOL_BATCH = 64
"""Under constraints, a batch of this size seldom comes back without an allowed point."""
_MOST_COLUMNS_SHOWN = 12


class _Design(Strategy):
    """Simulates the points of a design, and reports the closest. A subclass supplies `_batches`."""

    extendable: ClassVar[bool] = True
    _from_prior: ClassVar[bool] = True
    """Whether the points are a sample of the prior, which a later study can reuse as such."""

    keep: PositiveInt = 50
    """How many of the best sets to report."""

    def run(self, search: Search) -> Outcome:
        kept = closest(search, self.keep)
        draws = ProposalRecord() if self._from_prior else None
        for points in self._batches(search):
            batch = search.submit(points, draws=draws)()
            pool = Evaluations.join([kept, batch])
            kept = pool[np.argsort(pool.distances, kind="stable")[: self.keep]]
            if len(batch) < len(points) or search.stopped:
                break
        complete = search.used == search.budget or not search.stopped
        check = Check("complete", complete, f"{search.used:,} simulations ran.")
        return Outcome.from_checks(
            search.stopped or "Every point of the design was simulated.",
            [check, *cut_short(search)],
            findings=_best_sets(search.problem, kept[kept.succeeded]),
        )

    def _batches(self, search: Search) -> Iterator[Floats]:
        """Yield the design's points, in batches that the search can take at once."""
        raise NotImplementedError


class Random(_Design):
    """Simulates independent draws from the priors."""

    def _batches(self, search: Search) -> Iterator[Floats]:
        for count in _batch_sizes(search):
            yield from search.problem.space.draws(search.rng, count, until=until_stopped(search))


class Sobol(_Design):
    """Simulates a scrambled Sobol' sequence, mapped through the priors.

    See Sobol' (1967, USSR Computational Mathematics and Mathematical Physics).
    """

    def _batches(self, search: Search) -> Iterator[Floats]:
        from scipy.stats import qmc

        space = search.problem.space
        sequence = qmc.Sobol(len(space), bits=52, rng=search.rng)
        for count in _batch_sizes(search):
            if count == 1 or space.constraints or space.constrained[space.conditional].any():
                count = max(count, _SMALLEST_SOBOL_BATCH)
            with warnings.catch_warnings():
                # Powers of two balance best, but any length covers the space well.
                warnings.filterwarnings("ignore", "The balance properties")
                unit = sequence.random(count)
            yield space.from_unit(unit)


class LatinHypercube(_Design):
    """Simulates one point in each equally likely slice of every prior.

    A raised budget adds another hypercube. See McKay, Beckman and Conover (1979, Technometrics).
    """

    def _batches(self, search: Search) -> Iterator[Floats]:
        for budget in each_budget(search):
            while count := min(remaining_budget(search, budget), _most_points(search)):
                yield from hypercube_batches(search, count)


class Grid(_Design):
    """Simulates every combination of evenly spaced values, in a shuffled order."""

    extendable: ClassVar[bool] = False
    _from_prior: ClassVar[bool] = False

    points: PositiveInt | dict[str, PositiveInt] | None = None
    """How many values each parameter takes, for all or by name. By default, the budget decides."""

    def default_budget(self, problem: Problem) -> int:
        return math.prod(self._counts(problem.space, 1000)) if self.points else 1000

    def unsuited(self, problem: Problem) -> str | None:
        space = problem.space
        if isinstance(self.points, dict) and (unknown := self.points.keys() - space.names):
            return f"strategy.points names {min(unknown)!r}, which is not a free parameter"
        if len(space) > _MOST_GRID_PARAMETERS or math.prod(self._counts(space, 1)) > _LARGEST_GRID:
            return f"a grid over {len(space)} parameters has too many points"
        return None

    def run(self, search: Search) -> Outcome:
        total = math.prod(self._counts(search.problem.space, _grid_size(search)))
        outcome = super().run(search)
        # Constraints may thin out a grid that is larger than the budget, so that it still ends.
        whole = total <= _most_points(search) and (total <= search.budget or not search.stopped)
        return outcome.with_checks(
            Check(
                "whole_grid",
                whole,
                f"The whole grid has {total:,} points, and the budget is {search.budget:,}.",
                value=total,
                limit=search.budget,
                remedy="Raise the budget, or lower strategy.points.",
                more_runs_help=True,
            )
        )

    def _counts(self, space: Space, budget: int) -> list[int]:
        """Choose each parameter's number of values. Those that are not given grow in turn."""
        named = self.points if isinstance(self.points, dict) else {}
        for_all = self.points if isinstance(self.points, int) else 0
        given = [named.get(name, for_all) for name in space.names]
        most = [
            prior.high - prior.low + 1 if prior.discrete else math.inf for prior in space.priors
        ]
        # Every choice is tried, as choices have no order to space values along.
        counts = [
            int(min(count or (limit if categorical else 2), limit))
            for count, limit, categorical in zip(given, most, space.categorical, strict=True)
        ]
        growing = [axis for axis, count in enumerate(given) if not count]
        while growing := [axis for axis in growing if counts[axis] < most[axis]]:
            axis = min(growing, key=lambda each: counts[each])
            affordable = budget // (math.prod(counts) // counts[axis])
            if affordable <= counts[axis]:
                break
            if len(growing) == 1:
                counts[axis] = int(min(affordable, most[axis]))
            else:
                counts[axis] += 1
        return counts

    def _batches(self, search: Search) -> Iterator[Floats]:
        space = search.problem.space
        counts = self._counts(space, _grid_size(search))
        axes = [_levels(prior, count) for prior, count in zip(space.priors, counts, strict=True)]
        # Dependent priors are spaced by their quantiles given each other, or few points would do.
        dependent = space.dependent & ~space.categorical
        for axis in np.flatnonzero(dependent):
            axes[axis] = (np.arange(counts[axis]) + 0.5) / counts[axis]
        shape = [len(axis) for axis in axes]
        total = math.prod(shape)
        # The order is shuffled, so that a search that is cut short has still looked everywhere.
        # Twenty times the budget leaves enough points after constraints have refused some.
        order = search.rng.choice(
            total, min(total, 20 * search.budget, _most_points(search)), replace=False
        )
        places = np.unravel_index(order, shape)
        points = np.column_stack([axis[place] for axis, place in zip(axes, places, strict=True)])
        if dependent.any():
            unit = np.where(
                dependent, points, space.to_unit(np.where(dependent, space.start, points))
            )
            points = np.where(dependent, space.from_unit(unit), points)
            points = points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
        done = {point.tobytes() for part in search.known.scan() for point in part.points}
        if done:
            points = points[[point.tobytes() not in done for point in points]]
        yield from in_batches(points[space.allowed(points)], search)


def _grid_size(search: Search) -> int:
    """Count the points that the grid may have, with those from before a replay diverged."""
    return min(search.remaining + search.known.count - search.known.reused, _most_points(search))


def _levels(prior: Prior, count: int) -> Floats:
    """Return evenly spaced quantiles, from bound to bound where the prior has bounds."""
    if prior.discrete and prior.high - prior.low < count:
        return np.arange(prior.low, prior.high + 1)
    if count > 1 and math.isfinite(prior.high - prior.low):
        return np.unique(prior.quantile(np.linspace(0, 1, count)))
    return np.unique(prior.quantile((np.arange(count) + 0.5) / count))


def _most_points(search: Search) -> int:
    """Return the size of the largest design that is laid out at once."""
    return _MOST_CELLS // (len(search.problem.space) + 3)


def _batch_sizes(search: Search) -> Iterator[int]:
    for budget in each_budget(search):
        while count := min(remaining_budget(search, budget), search.batch_limit):
            yield count


def _best_sets(problem: Problem, kept: Evaluations) -> Findings:
    """List the closest simulations in the report, and in best_sets.csv."""
    import pandas as pd

    table = pd.DataFrame(problem.space.columns(kept.points))
    table.insert(0, "distance", kept.distances, allow_duplicates=True)
    table.insert(0, "evaluation", kept.index, allow_duplicates=True)
    first_columns = table.iloc[:, :_MOST_COLUMNS_SHOWN]
    shown = {str(name): values.tolist() for name, values in first_columns.items()}
    text = "These are the closest simulations, not a posterior. best_sets.csv has every parameter."
    section = Section("Best sets", [text, Table(f"The best {len(kept)}", shown)])
    return Findings(sections=[section], files={"best_sets.csv": table})
