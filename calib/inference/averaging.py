"""A view of a search in which each evaluation is the mean of several runs.

It averages a model's sampling noise away, by as many runs as a strategy finds that it needs. The
key `repeats` does the same in the engine, by a number that the user chooses.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from calib.arrays import Floats, Ints
from calib.inference.view import SearchView
from calib.problem.proposal_record import ProposalRecord
from calib.problem.search import Evaluations, Search
from calib.stats.replicates import Replicates


class AveragingSearch(SearchView):
    """Counts `used` and `remaining` in means, from where the outer search stood.

    A mean has the ledger's row of its first run, and fails if that run gave no outputs. So the
    chance of failure is that of one run.
    """

    def __init__(self, outer: Search, runs: int) -> None:
        super().__init__(outer)
        self.runs, self._first = runs, outer.used
        self.budgets = tuple(self.means_within(each) for each in outer.budgets if each > outer.used)
        self.budget, self.batch_limit = self.budgets[-1], max(outer.batch_limit // runs, 1)
        self.parallel = -(-outer.parallel // runs)

    def means_within(self, limit: int) -> int:
        """The value of `used` that keeps the outer search within this many simulations."""
        return (limit - self._first) // self.runs

    def runs_for(self, means: int) -> int:
        """The outer search's `used` when this one's is `means`."""
        return self._first + means * self.runs

    @property
    def used(self) -> int:
        return -(-(self._outer.used - self._first) // self.runs)

    @property
    def remaining(self) -> int:
        return self._outer.remaining // self.runs

    def submit(
        self,
        points: Floats,
        *,
        noise: Ints | None = None,
        size: int | None = None,
        draws: ProposalRecord | None = None,
    ) -> Callable[[], Evaluations]:
        # Repeats are no independent draws, so the ledger records no density for them.
        if noise is not None:
            noise = (self.runs * noise[:, None] + np.arange(self.runs)).ravel()
        results = self._outer.submit(np.repeat(points, self.runs, axis=0), noise=noise, size=size)
        return cache(lambda: self._keep_best(self._means(results())))

    def enter(self, points: Floats, outputs: Floats) -> Evaluations:
        raise NotImplementedError("A strategy's own evaluations have no noise to average.")

    def _means(self, found: Evaluations) -> Evaluations:
        found, problem = found[: len(found) // self.runs * self.runs], self.problem
        firsts = found[:: self.runs]
        means = Replicates.in_blocks(found.outputs, self.runs).means
        means = np.where(np.isnan(firsts.outputs), np.nan, means)
        distances, good = np.full(len(firsts), np.inf), np.isfinite(means).any(axis=1)
        points = firsts.points[good]
        if good.any() and problem.distance.function:
            # A user's function may read outputs that are no targets.
            names, others = self._outer.further(found.index[np.repeat(good, self.runs)])
            outputs = np.hstack([means[good], Replicates.in_blocks(others, self.runs).means])
            scores = problem.distance.by_function(outputs, names, problem.space.complete(points))[0]
            distances[good] = problem.penalised(points, scores)
        elif good.any():
            distances[good] = problem.score(points, means[good])
        return replace(firsts, outputs=means, distances=distances)
