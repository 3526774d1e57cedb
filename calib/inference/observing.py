"""Makes a stated likelihood part of the simulator, so that ABC aims at the exact posterior.

Each simulation is observed once: data are drawn from the likelihood around its outputs, and those
are compared with the targets. This follows Wilkinson (2013, Statistical Applications in Genetics
and Molecular Biology).
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from calib.arrays import Floats, Ints
from calib.errors import InputError
from calib.inference.budget import pilot_size, until_stopped
from calib.inference.view import SearchView
from calib.problem.problem import Problem
from calib.problem.proposal_record import ProposalRecord
from calib.problem.search import Evaluations, Posterior, Search, pilot_from
from calib.spool import Spool
from calib.targets.distances import Distance, make_distance


def cannot_observe(problem: Problem) -> str | None:
    """Why no data can be drawn from a stated likelihood, as a clause; None if they can."""
    return problem.likelihood.undrawable if problem.likelihood.stated else None


def observed(search: Search) -> Search:
    """The search as ABC sees it: under a stated likelihood, an `ObservingSearch`."""
    return ObservingSearch(search) if search.problem.likelihood.stated else search


def may_be_noisy(search: Search) -> bool:
    """Whether two runs at one set can differ, by the model's noise or the likelihood's."""
    return isinstance(search, ObservingSearch) or search.problem.model.noisy


def comparing_distance(problem: Problem) -> Distance:
    """The distance for drawn data: the user's, or else the Euclidean one in standard errors."""
    if not problem.likelihood.stated:
        return problem.distance
    targets = problem.targets
    if problem.given_distance or problem.likelihood.function:
        return problem.given_distance or make_distance("euclidean", targets)
    factors = np.sqrt(targets.weights) * np.nan_to_num(1 / problem.likelihood.errors)
    return Distance("standard_error", targets, factors)


class ObservingSearch(SearchView):
    """A search whose outputs are data drawn from the likelihood, and whose `problem` has none.

    The noise has a random stream of its own. It depends only on the study's seed and on the
    evaluations so far, so a replay draws it again.
    """

    def __init__(self, outer: Search) -> None:
        super().__init__(outer)
        self._first, self._stated = outer.used, outer.problem
        (self._noise,) = outer.rng.spawn(1)
        self._expected = Spool()
        """The outputs without that noise, a row for each evaluation."""
        # The errors are in the drawn data, and must not count again as intervals.
        none = np.full(len(self._stated.targets), np.nan)
        targets = replace(self._stated.targets, se=none, low=none, high=none, statements={})
        distance = comparing_distance(self._stated)
        self.problem = replace(
            self._stated, targets=targets, distance=distance, given_distance=None
        )
        if outer.known.count:
            self._known_noise = int(self._noise.integers(2**63))
            self.known = replace(outer.known, scan=self._observed_known)
        if not distance.ready:
            self._run_pilot()
        self.known = replace(self.known, scan=lambda: map(self._scored, self._observed_known()))
        # Reading the known runs once scores them, and so sets `best`.
        for _ in self.known.scan():
            pass

    def submit(
        self,
        points: Floats,
        *,
        noise: Ints | None = None,
        size: int | None = None,
        draws: ProposalRecord | None = None,
    ) -> Callable[[], Evaluations]:
        results = self._outer.submit(points, noise=noise, size=size, draws=draws)
        return cache(lambda: self._scored(self._drawn(results())))

    def enter(self, points: Floats, outputs: Floats) -> Evaluations:
        return self._scored(self._drawn(self._outer.enter(points, outputs)))

    def unobserved(self, posterior: Posterior) -> Posterior:
        """The posterior with the model's own outputs and their deviances, for the drawn data."""
        assert posterior.index is not None
        index, outputs = posterior.index, np.empty(posterior.outputs.shape)
        if (own := index >= self._first).any():
            shape = index.max() + 1 - self._first, len(self.problem.targets)
            outputs[own] = self._expected.as_array(shape)[index[own] - self._first]
        for part in self._outer.known.scan():
            rows = np.isin(index, part.index)
            outputs[rows] = part.outputs[np.searchsorted(part.index, index[rows])]
        distances = self._stated.score(posterior.points, outputs)
        return replace(posterior, outputs=outputs, distances=distances)

    def _drawn(self, found: Evaluations) -> Evaluations:
        """Store these runs' outputs, and give the runs with drawn data in their place."""
        if (new := found.index >= self._first).any():
            outputs = np.ascontiguousarray(found.outputs[new])
            place = (int(found.index[new][0]) - self._first) * outputs[0].nbytes
            self._expected.write(outputs.data, at=place)
        return self._with_noise(found, self._noise)

    def _observed_known(self) -> Iterator[Evaluations]:
        """The known runs with drawn data, which are the same each time that they are read."""
        for part in self._outer.known.scan():
            if len(part):
                rng = np.random.default_rng([self._known_noise, int(part.index[0]) % 2**62])
                yield self._with_noise(part, rng)

    def _with_noise(self, found: Evaluations, rng: np.random.Generator) -> Evaluations:
        outputs, good = np.full(found.outputs.shape, np.nan), found.succeeded
        if good.any():
            outputs[good] = self._stated.observe(found.points[good], found.outputs[good], rng)
        return replace(found, outputs=outputs)

    def _scored(self, found: Evaluations) -> Evaluations:
        distances, good = np.full(len(found), np.inf), found.succeeded
        if good.any():
            distances[good] = self.problem.score(found.points[good], found.outputs[good])
            if not len(self.best) and np.isinf(distances).all():
                self._refuse_failing_function(found.outputs[good])
        return self._keep_best(replace(found, distances=distances))

    def _refuse_failing_function(self, outputs: Floats) -> None:
        distance = self.problem.distance
        if distance.function and len(causes := distance.by_function(outputs)[1]) == len(outputs):
            raise InputError(
                f"{causes[0]}. Under a likelihood it is given only the targets, as drawn data. "
                "Correct it, or leave `distance` out."
            )

    def _run_pilot(self) -> None:
        """Give a distance that learns its scale some data from the prior."""
        problem = self.problem
        count = pilot_size(problem.distance, self.budgets[0], problem.pilot, self.known.count > 0)
        count = min(count, self.remaining)
        if (earlier := pilot_from(self.known, count)) is not None:
            self.problem = replace(problem, distance=problem.distance.fitted(earlier))
            return
        draws = problem.space.draws(self.rng, count, until=until_stopped(self))
        parts = [self._drawn(self._outer.submit(each, draws=ProposalRecord())()) for each in draws]
        pilot = Evaluations.join([self.best, *parts])
        self.problem = replace(problem, distance=problem.distance.fitted(pilot.outputs))
        self._scored(pilot)
