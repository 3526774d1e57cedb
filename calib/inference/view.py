"""A view of a search, which a subclass changes in part."""

from collections.abc import Callable, Mapping

import numpy as np

from calib.arrays import Floats, Ints
from calib.problem.proposal_record import ProposalRecord
from calib.problem.search import Evaluations, Search


class SearchView:
    """Implements `Search`, once `submit` and `enter` are given."""

    def __init__(self, outer: Search) -> None:
        self._outer = outer
        self.problem, self.rng, self.best = outer.problem, outer.rng, outer.best[:0]
        self.budget, self.budgets = outer.budget, outer.budgets
        self.parallel, self.known, self.batch_limit = outer.parallel, outer.known, outer.batch_limit

    @property
    def used(self) -> int:
        return self._outer.used

    @property
    def remaining(self) -> int:
        return self._outer.remaining

    @property
    def stopped(self) -> str | None:
        return self._outer.stopped

    @property
    def replaying(self) -> bool:
        return self._outer.replaying

    def evaluate(
        self, points: Floats, *, noise: Ints | None = None, size: int | None = None
    ) -> Evaluations:
        return self.submit(points, noise=noise, size=size)()

    def submit(
        self,
        points: Floats,
        *,
        noise: Ints | None = None,
        size: int | None = None,
        draws: ProposalRecord | None = None,
    ) -> Callable[[], Evaluations]:
        raise NotImplementedError

    def further(self, index: Ints) -> tuple[tuple[str, ...], Floats]:
        """A view has other data, or other noise, and so only the targets."""
        return (), np.empty((len(index), 0))

    def trace(self, step: int, values: Mapping[str, float]) -> None:
        self._outer.trace(step, values)

    def _keep_best(self, found: Evaluations) -> Evaluations:
        if len(found) and found.distances.min() < self.best.distances.min(initial=float("inf")):
            self.best = found[[int(found.distances.argmin())]]
        return found
