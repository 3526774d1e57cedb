"""The runs that a surrogate learns from: those known, a first design, and each wave."""

from contextlib import AbstractContextManager
from typing import Any, ClassVar

import numpy as np

from calib.arrays import Bools
from calib.errors import InputError
from calib.inference.budget import remaining_budget
from calib.inference.designs import hypercube_batches
from calib.inference.known import KnownRuns
from calib.problem.proposal_record import ProposalRecord
from calib.problem.search import Evaluations, Search

FIRST_SHARE = 0.2
FEWEST_IN_A_WAVE = 5
_SPARE_RUNS = 8
"""Beyond one for each parameter, without which no emulator can be both fitted and tried."""
_MOST_CELLS, _MOST_KNOWN = 4_000_000, 20_000
_ROUNDING = 1e-9


def fewest_runs(parameters: int) -> int:
    return parameters + _SPARE_RUNS


def one_thread() -> AbstractContextManager[Any]:
    """More threads only slow such small matrices, and would change the last digits."""
    import scipy.linalg  # noqa: F401  Its library must be loaded to be limited.
    from threadpoolctl import threadpool_limits

    limits: AbstractContextManager[Any] = threadpool_limits(1, "blas")
    return limits


class Runs:
    keeps_closest: ClassVar[bool] = True
    """Whether known runs may be picked for their outputs, which would distort a density."""

    def __init__(self, search: Search, surrogate: str, fewest: int, usual: int) -> None:
        size, known = len(search.problem.space), search.known
        if search.budgets[0] - search.used + known.count < fewest:
            raise InputError(
                f"{surrogate} of {size} parameters needs a budget of at least {fewest} "
                f"runs, and usually {usual:,} or more to be trusted. Raise the budget."
            )
        self.search, self.runs = search, _sample_of_known(search, self.keeps_closest)
        self._from_prior = KnownRuns(search).from_prior if known.draws else 0

    @property
    def good(self) -> Evaluations:
        return self.runs[self._has_outputs(self.runs)]

    @property
    def ready(self) -> bool:
        """Whether enough runs have succeeded to fit a surrogate."""
        size = len(self.search.problem.space)
        return len(self.good) >= min(size + _SPARE_RUNS // 2, _SPARE_RUNS)

    @property
    def noisy(self) -> bool:
        """A model keeps its own word, unless repeats show that it has no noise."""
        one, two = self.repeats()
        alike = np.allclose(one.outputs, two.outputs, rtol=_ROUNDING, atol=0, equal_nan=True)
        return self.search.problem.model.noisy and not (len(one) and alike)

    def repeats(self) -> tuple[Evaluations, Evaluations]:
        """Pairs of runs at one point."""
        runs = self.good
        runs = runs[np.lexsort(runs.points.T)]
        twice = np.flatnonzero(~np.diff(runs.points, axis=0).any(axis=1))
        return runs[twice], runs[twice + 1]

    def spread(self, budget: int, limit: int, most: float, begun: bool) -> None:
        """Spread runs over the prior, until `ready` or until `search.used` reaches `limit`.

        A search that has `begun` needs no more, and none needs more than `most`.
        """
        search, size = self.search, len(self.search.problem.space)
        total = budget - search.used + len(self.runs)
        count = min(FIRST_SHARE * total, most)
        count = max(count, min(2 * size + _SPARE_RUNS, total / 2)) - self._from_prior
        if self.ready:
            count = 0 if begun else min(count, (budget - search.used) / 4)
        else:
            count = max(count, _SPARE_RUNS)
        while count := min(
            self.whole(count), remaining_budget(search, limit if self.ready else budget)
        ):
            again = int(self.noisy and count > FEWEST_IN_A_WAVE and not len(self.repeats()[0]))
            batches = []
            for points in hypercube_batches(search, int(count) - again):
                batches.append(search.submit(points, draws=ProposalRecord()))
                if again and len(points):
                    batches.append(search.submit(points[:1]))
                    again = 0
            if not len(
                self._add(Evaluations.join([search.best[:0], *(each() for each in batches)]))
            ):
                return
            count = 0 if self.ready else max(len(self.runs) // 2, FEWEST_IN_A_WAVE)

    def whole(self, count: float) -> int:
        """About so many runs, with no worker left out of the last turn."""
        parallel = self.search.parallel
        return parallel * max(round(count / parallel), 1) if count >= 1 else 0

    def _add(self, found: Evaluations) -> Evaluations:
        self.runs = Evaluations.join([self.runs, found])
        return found

    def _has_outputs(self, runs: Evaluations) -> Bools:
        weights = self.search.problem.targets.weights
        needed = np.append(weights, np.ones(runs.outputs.shape[1] - len(weights))) > 0
        return np.asarray(np.isfinite(runs.outputs[:, needed]).all(axis=1))


def _sample_of_known(search: Search, keeps_closest: bool) -> Evaluations:
    """All the known runs; or, if memory would not stay level, a random share and the closest."""
    problem, known = search.problem, search.known
    most = min(_MOST_CELLS // (len(problem.targets) + len(problem.space)), _MOST_KNOWN)
    most = max(most, _MOST_KNOWN // 10)
    share, kept = min(most / max(known.count, 1), 1), [search.best[:0]]
    closest = kept[0]
    for part in known.scan():
        lots = search.rng.random(len(part)) < share
        kept.append(part[lots])
        closest = Evaluations.join([closest, part[~lots]])
        closest = closest[
            np.argsort(closest.distances, kind="stable")[: most // 20 * keeps_closest]
        ]
    return Evaluations.join([*kept, closest])
