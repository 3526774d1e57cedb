"""Rounds of runs, each drawn from a tempered posterior under the likelihood learned so far.

Each round's networks are trained only on the region around the last round's draws. A run's weight
there follows from its parameters and never from its outputs, so it cannot bias the likelihood.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from calib import limits
from calib.arrays import Floats, Ints
from calib.inference.budget import remaining_budget
from calib.inference.prior import log_penalty
from calib.inference.replay import remember
from calib.inference.surrogate.inputs import InputScaling
from calib.inference.surrogate.loop import remember_sample, sample_size
from calib.inference.surrogate.training_runs import TrainingRuns
from calib.inference.tempering import TemperedSample, starting_density, tempered_smc
from calib.problem.search import Evaluations, Search
from calib.strategies.neural.likelihood import LearnedLikelihood, Training, TrainingRegion, learn
from calib.strategies.neural.sizes import fewest_runs, usual_runs
from calib.targets.keyed.series import series_of

_POWER = 0.5
"""The power of the likelihood that a round is drawn from, since slopes show only over a distance.
"""
_EFFORT, _LAST_EFFORT = 15.0, 80.0
"""The effort of `train`: for networks that guide a round, and for those that give the posterior."""
_SHORT, _LONG = 0.1, 0.25
"""A round's share of the budget: while the search still narrows, and after that."""
_NARROWING = 0.4
"""The search still narrows while the last round's runs have a mean weight of less than this."""
_LEAST_WEIGHT = 0.05
"""The least weight of a run within the region, so that the networks learn where the data are
unlikely.
"""
_CLOSEST = 3
"""The region always holds this many runs nearest the data, whatever the networks say."""
_FEWEST_DRAWS, _MOST_DRAWS = 800, 3000
_FEWEST_OUTPUTS, _MOST_OUTPUTS = 12, 25
"""Limits on how many outputs are modelled one by one, which the budget sets between these. Each
pair has a correlation, so the runs needed grow with the square of their number.
"""
_MOST_CELLS, _MOST_RUNS = 10_000_000, 100_000
_REPEATS = 16
"""The number of repeats that must be alike before a model is refused for having no noise."""
_PRIOR_SHARE = 0.2


class Rounds(TrainingRuns):
    """The runs, and the likelihood that is learned from them."""

    keeps_closest = False

    def __init__(self, search: Search) -> None:
        problem = search.problem
        space, self.rng = problem.space, search.rng
        super().__init__(
            search, "A learned likelihood", fewest_runs(len(space)), usual_runs(len(space))
        )
        self.fitted: Ints = np.flatnonzero(problem.targets.weights > 0)
        self._inputs, self._noise = InputScaling(space), self.rng.spawn(1)[0]
        self.data = self._observed(self.all)
        """The fitted outputs of each run, with any error of the observations."""
        self.samples: list[TemperedSample] = []
        """The draws that each round was chosen from."""
        widest = min(math.isqrt(search.budgets[0] + len(self.all)) // 4, _MOST_OUTPUTS)
        self._widest = max(widest, _FEWEST_OUTPUTS, 2 * len(self._inputs))
        self._learned: LearnedLikelihood | None = None
        self._guide: tuple[LearnedLikelihood, TemperedSample, Floats] | None = None
        self._effort, self._latest = 0.0, 0

    @property
    def ready(self) -> bool:
        """Whether enough runs have succeeded to train on."""
        return bool(
            np.isfinite(self.data).all(axis=1).sum()
            >= fewest_runs(len(self.search.problem.space)) // 2
        )

    def lacks_noise(self, limit: int) -> bool:
        """Whether the model has no noise.

        If a first repeat showed none, more are run, up to `limit`.
        """
        if self.search.problem.likelihood.terms or self.samples or self.noisy:
            return False
        # Runs that died out are alike with any noise, so each kind of result is tried once.
        good = self.good
        rows = np.unique(np.nan_to_num(good.outputs), axis=0, return_index=True)[1]
        rows = self.rng.permutation(np.resize(rows, max(len(rows), _REPEATS)))
        self._add(
            self.search.evaluate(
                good.points[rows[: min(_REPEATS, remaining_budget(self.search, limit))]]
            )
        )
        return not self.noisy and len(self.repeats()[0]) >= _REPEATS / 2

    def learned(self, last: bool = False) -> LearnedLikelihood:
        """The likelihood from the runs so far. The `last` one is trained for longer."""
        effort = _LAST_EFFORT if last else _EFFORT
        if self._learned is None or self._effort < effort:
            region, weights = self._region()
            data = np.vstack([self.data, self.search.problem.targets.values[self.fitted]])
            train = partial(
                learn,
                self.rng,
                region,
                self.all.points,
                data,
                weights,
                series=self._series(),
                widest=self._widest,
                effort=effort,
            )
            training = remember(self.search, Training, lambda: Training.of(train()))
            self._learned = training.likelihood(region, self.all.points, weights)
            self._effort = effort
        return self._learned

    def forget(self) -> None:
        """Have the networks trained anew, on the region of the last `update`."""
        self._learned = None

    def update(self) -> None:
        """Train the networks, and draw from around the posterior, where the next are trained."""
        learned = self.learned()
        sample = self.sample(lambda points: _POWER * learned.log_likelihood(points), 0)
        closest = learned.points[np.argsort(learned.encoded.gaps, kind="stable")[:_CLOSEST]]
        self._guide = learned, sample, closest
        self.samples.append(sample)

    def sample(
        self, log_likelihood: Callable[[Floats], Floats], count: int, thorough: bool = False
    ) -> TemperedSample:
        """Draw about `count` points from the prior, with any penalty, times this likelihood."""
        problem = self.search.problem
        count = min(max(count, _FEWEST_DRAWS, sample_size(problem.space)), _MOST_DRAWS)

        def penalised(points: Floats) -> Floats:
            return log_likelihood(points) + log_penalty(problem, points)

        def draw() -> TemperedSample:
            mixtures = [each.mixture for each in self.samples[-2:]]
            start = starting_density(mixtures, _PRIOR_SHARE) if mixtures else None
            return tempered_smc(
                self.rng, problem.space, penalised, count, start=start, thorough=thorough
            )

        return remember_sample(self.search, draw)

    def round_size(self, budget: int, available: int) -> int:
        """The size of the next round, when `available` runs remain for all of them."""
        narrowing = self._region()[1][-self._latest :].mean() < _NARROWING
        size = min((_SHORT if narrowing else _LONG) * budget, limits.GENERATION)
        return self.fit_within(size, available)

    def run(self, sample: TemperedSample, count: int) -> Evaluations:
        """Run the model at these draws. If they are too few, some are run more than once."""
        points = np.resize(self.rng.permutation(sample.points), (count, sample.points.shape[1]))
        limit, parts = self.search.batch_limit, list[Evaluations]()
        for start in range(0, count, limit):
            found = self.search.evaluate(points[start : start + limit])
            parts = [*parts[-1:], self._add(found[found.index != -1])]
        self._latest = count
        return Evaluations.join(parts)

    def _add(self, found: Evaluations) -> Evaluations:
        super()._add(found)
        most = min(max(_MOST_CELLS // found.outputs.shape[1], _MOST_DRAWS), _MOST_RUNS)
        self.all, self.data = (
            self.all[-most:],
            np.vstack([self.data, self._observed(found)])[-most:],
        )
        self._learned = None if len(found) else self._learned
        return found

    def _observed(self, runs: Evaluations) -> Floats:
        """These runs' fitted outputs, with errors drawn from any likelihood. NaN if one failed."""
        data, good = np.full(runs.outputs.shape, np.nan), self._has_outputs(runs)
        if good.any():
            data[good] = self.search.problem.observe(
                runs.points[good], runs.outputs[good], self._noise
            )
        return data[:, self.fitted]

    def _region(self) -> tuple[TrainingRegion, Floats]:
        """The region to train on, and each run's weight."""
        points, good = self.all.points, np.isfinite(self.data).all(axis=1)
        if self._guide is None:
            return TrainingRegion.around(self._inputs, points), np.ones(len(points))
        learned, sample, closest = self._guide
        region = TrainingRegion.around(self._inputs, sample.points).reaching(closest)
        # Too few runs may lie there to learn from.
        order = np.argsort(np.linalg.norm(region(points[good]), axis=1), kind="stable")
        enough = np.flatnonzero(good)[order[: fewest_runs(points.shape[1])]]
        region = region.reaching(points[enough])
        weights, inside = np.zeros(len(points)), region.beyond(region(points)) == 0
        edge = np.quantile(learned.log_likelihood(sample.points), 0.05)
        shortfalls = np.minimum(learned.log_likelihood(points[inside]) - edge, 0)
        weights[inside] = np.maximum(np.exp(_POWER / 2 * shortfalls), _LEAST_WEIGHT)
        weights[enough] = 1
        return region, weights

    def _series(self) -> list[Ints]:
        """The positions of each series' fitted targets.

        The targets that belong to no series come last as one group, since a user may have named
        the points of a series one by one.
        """
        targets = self.search.problem.targets
        places = {targets.names[at]: place for place, at in enumerate(self.fitted.tolist())}
        found = [
            [places[row.name] for row in each.rows if row.name in places]
            for each in series_of(targets.every_row)
        ]
        several = [each for each in found if len(each) > 1]
        single = sorted({*places.values()}.difference(*several))
        return [np.array(each, dtype=np.int64) for each in (*several, single)]
