"""The runs that a surrogate learns from: those known, a first design, and each wave."""

from typing import ClassVar

import numpy as np

from calib.arrays import Bools
from calib.errors import InputError
from calib.inference.budget import remaining_budget
from calib.inference.designs import hypercube_batches
from calib.inference.known import KnownRuns
from calib.inference.noise import repeated_pairs
from calib.problem.proposal_record import ProposalRecord
from calib.problem.search import Evaluations, Search
from calib.stats.replicates import Replicates

FIRST_SHARE = 0.2
"""The share of all runs that the first design takes."""
FEWEST_IN_A_WAVE = 5
SPARE_RUNS = 8
"""A surrogate needs this many runs beyond one for each parameter, to be both fitted and tested."""
_LAST_WAVE = 1.4
"""A wave takes all that is available if that is less than this many times its size."""
_MOST_CELLS, _MOST_KNOWN = 4_000_000, 20_000
"""The most values, and the most rows, to hold of the known runs."""


class TrainingRuns:
    """Holds the runs, and spreads the first ones over the prior.

    Args:
        search: Its known runs are read at once.
        surrogate: What to call the surrogate, at the start of an error message.
        fewest: With fewer runs in all than this, an `InputError` is raised.
        usual: The budget that the error recommends.
    """

    keeps_closest: ClassVar[bool] = True
    """Whether known runs may be picked for their outputs. That would distort a learned density."""

    def __init__(self, search: Search, surrogate: str, fewest: int, usual: int) -> None:
        size, known = len(search.problem.space), search.known
        outside = (known.outside if self.keeps_closest else None) or search.best[:0]
        if search.budgets[0] - search.used + known.count + len(outside) < fewest:
            raise InputError(
                f"{surrogate} of {size} parameters needs a budget of at least {fewest} "
                f"runs, and usually {usual:,} or more to be trusted. Raise the budget."
            )
        self.search = search
        self.all = Evaluations.join([outside, _sample_of_known(search, self.keeps_closest)])
        """Every run so far, with those that failed and those outside the priors."""
        self._outside = len(outside)
        self.has_noise = False
        """Whether the model is taken to be noisy whatever its repeats show."""
        self._from_prior = KnownRuns(search).from_prior if known.draws else 0

    @property
    def dimension(self) -> int:
        """The number of parameters that the surrogate has to learn the effects of."""
        return len(self.search.problem.space)

    @property
    def good(self) -> Evaluations:
        """The runs that gave every output that is needed."""
        return self.all[self._has_outputs(self.all)]

    @property
    def candidates(self) -> Evaluations:
        """The `good` runs that lie within the priors, and so may be a result."""
        inside = self.all[self._outside :]
        return inside[self._has_outputs(inside)]

    @property
    def ready(self) -> bool:
        """Whether enough runs have succeeded to fit a surrogate."""
        return len(self.good) >= min(self.dimension + SPARE_RUNS // 2, SPARE_RUNS)

    @property
    def noisy(self) -> bool:
        """Whether the model has noise. Its own word holds, unless repeats show that it has none."""
        good = self.good
        varies = Replicates.at_points(good.points, good.outputs).varies
        return self.search.problem.model.noisy and (self.has_noise or varies is not False)

    def repeats(self) -> tuple[Evaluations, Evaluations]:
        """Pairs of runs at one point."""
        return repeated_pairs(self.good)

    def first_design(self, budget: int, limit: int, most: float, begun: bool) -> None:
        """Run Latin hypercubes over the prior, until the runs are `ready`.

        Args:
            budget: The design may use all of it if too many runs fail.
            limit: The value of `search.used` that it otherwise stays within.
            most: The largest design that is worth having.
            begun: Whether waves have been run, so that no more is needed.
        """
        count = self.design_size(budget, most) - self._from_prior
        if self.ready:
            count = 0 if begun else min(count, (budget - self.search.used) / 4)
        else:
            count = max(count, SPARE_RUNS)
        self.spread(count, budget, limit)

    def design_size(self, budget: int, most: float) -> float:
        """The size of a whole first design, which is `most` at most if the parameters allow."""
        total = budget - self.search.used + len(self.all)
        return max(min(FIRST_SHARE * total, most), min(2 * self.dimension + SPARE_RUNS, total / 2))

    def spread(self, count: float, budget: int, limit: int) -> None:
        """Run about `count` points of a Latin hypercube, and more until the runs are `ready`."""
        search = self.search
        while count := min(
            self.for_workers(count), remaining_budget(search, limit if self.ready else budget)
        ):
            if not len(self._add(self._run_hypercube(int(count)))):
                return
            count = 0 if self.ready else max(len(self.all) // 2, FEWEST_IN_A_WAVE)

    def for_workers(self, count: float) -> int:
        """About this many runs, as a multiple of the workers, so that none is idle at the end."""
        parallel = self.search.parallel
        return parallel * max(round(count / parallel), 1) if count >= 1 else 0

    def fit_within(self, count: float, available: int) -> int:
        """The size of a wave of about `count` runs, which leaves no small remainder."""
        size = self.for_workers(count)
        return available if available < _LAST_WAVE * size else size

    def _run_hypercube(self, count: int) -> Evaluations:
        """Unless a run has been repeated already, one of these is, to see if there is noise."""
        search, pending = self.search, []
        repeat = self.noisy and count > FEWEST_IN_A_WAVE and not len(self.repeats()[0])
        for points in hypercube_batches(search, count - 1 if repeat else count):
            pending.append(search.submit(points, draws=ProposalRecord()))
            if repeat and len(points):
                pending.append(search.submit(points[:1]))
                repeat = False
        return Evaluations.join([search.best[:0], *(wait() for wait in pending)])

    def _add(self, found: Evaluations) -> Evaluations:
        self.all = Evaluations.join([self.all, found])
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
    share, most_closest = min(most / max(known.count, 1), 1), most // 20 if keeps_closest else 0
    kept, closest = [search.best[:0]], search.best[:0]
    for part in known.scan():
        chosen = search.rng.random(len(part)) < share
        kept.append(part[chosen])
        closest = Evaluations.join([closest, part[~chosen]])
        closest = closest[np.argsort(closest.distances, kind="stable")[:most_closest]]
    return Evaluations.join([*kept, closest])
