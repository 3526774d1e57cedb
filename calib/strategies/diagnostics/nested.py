"""A search within a search: the same model and ledger, with other targets and its own budget."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from calib.arrays import Floats, Ints
from calib.inference.view import SearchView
from calib.problem.problem import Problem
from calib.problem.proposal_record import ProposalRecord
from calib.problem.search import Evaluations, Known, Search


class NestedSearch(SearchView):
    """Its simulations also count against the outer budget."""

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

        found = self._serve(points, ask, size is None or size >= (self.problem.model.size or 0))
        return lambda: found

    def enter(self, points: Floats, outputs: Floats) -> Evaluations:
        return self._serve(
            points, lambda rows: self._outer.enter(points[rows], outputs[rows]), True
        )

    def trace(self, step: int, values: Mapping[str, float]) -> None:
        """Many nested searches would only overwrite each other's figures."""

    def _serve(
        self, points: Floats, ask: Callable[[slice], Evaluations], full_size: bool
    ) -> Evaluations:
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
