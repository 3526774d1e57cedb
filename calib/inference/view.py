"""A base for views of a search, through which one strategy runs another on changed terms."""

from collections.abc import Callable, Mapping

import numpy as np

from calib.arrays import Floats, Ints
from calib.inference.replay import memo_of, tell
from calib.problem.proposal_record import ProposalRecord
from calib.problem.search import Evaluations, Known, Search


class SearchView:
    """Implements `Search` by passing on to another, once a subclass gives `submit` and `enter`."""

    def __init__(self, outer: Search) -> None:
        self._outer = outer
        self.problem, self.rng, self.best = outer.problem, outer.rng, outer.best[:0]
        self.budget, self.budgets = outer.budget, outer.budgets
        self.parallel, self.known, self.batch_limit = outer.parallel, outer.known, outer.batch_limit
        self.memo = memo_of(outer)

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
    def out_of_time(self) -> bool:
        return self._outer.out_of_time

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
        """A view has other data or other noise than the runs in the ledger, so it gives no more."""
        return (), np.empty((len(index), 0))

    def trace(self, step: int, values: Mapping[str, float]) -> None:
        self._outer.trace(step, values)

    def tell(self, text: str) -> None:
        tell(self._outer, text)

    def _keep_best(self, found: Evaluations) -> Evaluations:
        """Note the closest of these runs if it beats `best`, and give them all back."""
        if len(found) and found.distances.min() < self.best.distances.min(initial=float("inf")):
            self.best = found[[int(found.distances.argmin())]]
        return found


class ContinuedSearch(SearchView):
    """A search that goes on from where another stands, with other runs as its known ones."""

    def __init__(self, outer: Search, known: Known) -> None:
        super().__init__(outer)
        self.known = known

    def submit(
        self,
        points: Floats,
        *,
        noise: Ints | None = None,
        size: int | None = None,
        draws: ProposalRecord | None = None,
    ) -> Callable[[], Evaluations]:
        results = self._outer.submit(points, noise=noise, size=size, draws=draws)
        return lambda: self._keep_best(results())

    def enter(self, points: Floats, outputs: Floats) -> Evaluations:
        return self._keep_best(self._outer.enter(points, outputs))

    def further(self, index: Ints) -> tuple[tuple[str, ...], Floats]:
        return self._outer.further(index)
