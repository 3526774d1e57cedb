"""Designs that cover the space without looking at results."""

import math
import warnings
from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from pydantic import PositiveInt

from calib.arrays import Floats
from calib.inference.budget import each_budget, remaining_budget, until_stopped
from calib.inference.designs import hypercube_batches, in_batches
from calib.inference.known import closest
from calib.priors.space import Space
from calib.priors.univariate import Prior
from calib.problem.findings import Findings, Section, Table
from calib.problem.problem import Problem
from calib.problem.proposal_record import ProposalRecord
from calib.problem.search import Evaluations, Outcome, Search, Strategy

_LARGEST_GRID = 10**15
_MOST_CELLS = 20_000_000


class _Design(Strategy):
    extendable: ClassVar[bool] = True
    _from_prior: ClassVar[bool] = True

    keep: PositiveInt = 50
    """How many of the best sets to report."""

    def _points(self, search: Search) -> Iterator[Floats]:
        raise NotImplementedError

    def run(self, search: Search) -> Outcome:
        kept, draws = closest(search, self.keep), ProposalRecord() if self._from_prior else None
        for points in self._points(search):
            pool = Evaluations.join([kept, batch := search.submit(points, draws=draws)()])
            kept = pool[np.argsort(pool.distances, kind="stable")[: self.keep]]
            if len(batch) < len(points) or search.stopped:
                break
        complete = search.used == search.budget or not search.stopped
        reason = search.stopped or "Every point of the design was simulated."
        return Outcome(complete, reason, findings=_best_sets(search.problem, kept[kept.succeeded]))


class Random(_Design):
    """Independent draws from the priors."""

    def _points(self, search: Search) -> Iterator[Floats]:
        for count in _batch_sizes(search):
            yield from search.problem.space.draws(search.rng, count, until=until_stopped(search))


class Sobol(_Design):
    """A scrambled Sobol' sequence, mapped through the priors."""

    def _points(self, search: Search) -> Iterator[Floats]:
        from scipy.stats import qmc

        space = search.problem.space
        sequence = qmc.Sobol(len(space), bits=52, rng=search.rng)
        for count in _batch_sizes(search):
            with warnings.catch_warnings():
                # Powers of two balance best, but any length covers the space well.
                warnings.filterwarnings("ignore", "The balance properties")
                unit = sequence.random(
                    count if count > 1 and not space.constraints else max(count, 64)
                )
            yield space.from_unit(unit)


class LatinHypercube(_Design):
    """One point in each equally likely slice of every prior. A larger budget adds a hypercube."""

    def _points(self, search: Search) -> Iterator[Floats]:
        for budget in each_budget(search):
            while count := min(remaining_budget(search, budget), _most_points(search)):
                yield from hypercube_batches(search, count)


class Grid(_Design):
    """Every combination of evenly spaced values, in a shuffled order."""

    extendable: ClassVar[bool] = False
    _from_prior: ClassVar[bool] = False

    points: PositiveInt | dict[str, PositiveInt] | None = None
    """Values per parameter, for all or by name. By default, as many as the budget allows."""

    def default_budget(self, problem: Problem) -> int:
        return math.prod(self._counts(problem.space, 1000)) if self.points else 1000

    def unsuited(self, problem: Problem) -> str | None:
        space = problem.space
        if isinstance(self.points, dict) and (unknown := self.points.keys() - space.names):
            return f"strategy.points names {min(unknown)!r}, which is not a free parameter"
        if len(space) > 20 or math.prod(self._counts(space, 1)) > _LARGEST_GRID:
            return f"a grid over {len(space)} parameters has too many points"
        return None

    def run(self, search: Search) -> Outcome:
        total = math.prod(self._counts(search.problem.space, _grid_size(search)))
        outcome = super().run(search)
        if total <= min(search.budget, _most_points(search)) or (
            total <= _most_points(search) and not search.stopped
        ):
            return outcome
        reason = f"Only {search.used:,} simulations ran; the whole grid has {total:,} points."
        return Outcome(False, reason, findings=outcome.findings)

    def _counts(self, space: Space, budget: int) -> list[int]:
        named = self.points if isinstance(self.points, dict) else {}
        most = [
            prior.high - prior.low + 1 if prior.discrete else math.inf for prior in space.priors
        ]
        given = [
            named.get(name, self.points if isinstance(self.points, int) else 0)
            for name in space.names
        ]
        # Every choice is tried, as choices have no order to space values along.
        counts = [
            int(min(count or (limit if categorical else 2), limit))
            for count, limit, categorical in zip(given, most, space.categorical, strict=True)
        ]
        growing = [axis for axis, count in enumerate(given) if not count]
        while growing := [axis for axis in growing if counts[axis] < most[axis]]:
            axis = min(growing, key=counts.__getitem__)
            remaining_budget = budget // (math.prod(counts) // counts[axis])
            if remaining_budget <= counts[axis]:
                break
            counts[axis] = (
                int(min(remaining_budget, most[axis])) if len(growing) == 1 else counts[axis] + 1
            )
        return counts

    def _points(self, search: Search) -> Iterator[Floats]:
        space = search.problem.space
        counts = self._counts(space, _grid_size(search))
        axes = [_levels(prior, count) for prior, count in zip(space.priors, counts, strict=True)]
        # Dependent priors are spaced by their quantiles given each other, or few points would do.
        bent = space.dependent & ~space.categorical
        for axis in np.flatnonzero(bent):
            axes[axis] = (np.arange(counts[axis]) + 0.5) / counts[axis]
        shape = [len(axis) for axis in axes]
        total = math.prod(shape)
        # Shuffled, so that a search cut short has still looked everywhere.
        order = search.rng.choice(
            total, min(total, 20 * search.budget, _most_points(search)), replace=False
        )
        places = np.unravel_index(order, shape)
        points = np.column_stack([axis[place] for axis, place in zip(axes, places, strict=True)])
        if bent.any():
            unit = np.where(bent, points, space.to_unit(np.where(bent, space.start, points)))
            points = np.where(bent, space.from_unit(unit), points)
            points = points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
        done = {point.tobytes() for part in search.known.scan() for point in part.points}
        if done:
            points = points[[point.tobytes() not in done for point in points]]
        yield from in_batches(points[space.allowed(points)], search)


def _grid_size(search: Search) -> int:
    """With the points from before a replay diverged, which are not run again."""
    return min(search.remaining + search.known.count - search.known.reused, _most_points(search))


def _levels(prior: Prior, count: int) -> Floats:
    """Evenly spaced quantiles, from bound to bound where the prior has bounds."""
    if prior.discrete and prior.high - prior.low < count:
        return np.arange(prior.low, prior.high + 1)
    if count > 1 and math.isfinite(prior.high - prior.low):
        return np.unique(prior.quantile(np.linspace(0, 1, count)))
    return np.unique(prior.quantile((np.arange(count) + 0.5) / count))


def _most_points(search: Search) -> int:
    """The largest design that is laid out at once."""
    return _MOST_CELLS // (len(search.problem.space) + 3)


def _batch_sizes(search: Search) -> Iterator[int]:
    for budget in each_budget(search):
        while count := min(remaining_budget(search, budget), search.batch_limit):
            yield count


def _best_sets(problem: Problem, kept: Evaluations) -> Findings:
    import pandas as pd

    table = pd.DataFrame(problem.space.columns(kept.points))
    table.insert(0, "distance", kept.distances, allow_duplicates=True)
    table.insert(0, "evaluation", kept.index, allow_duplicates=True)
    shown = {str(name): values.tolist() for name, values in table.iloc[:, :12].items()}
    text = "These are the closest simulations, not a posterior. best_sets.csv has every parameter."
    section = Section("Best sets", [text, Table(f"The best {len(kept)}", shown)])
    return Findings(sections=[section], files={"best_sets.csv": table})
