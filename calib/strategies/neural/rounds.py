"""Rounds of runs, each drawn from what the networks made of those before."""

import math
from collections.abc import Callable

import numpy as np

from calib.arrays import Floats, Ints
from calib.inference.budget import remaining_budget
from calib.inference.prior import log_penalty
from calib.problem.search import Evaluations, Search
from calib.strategies.neural.frame import Frame
from calib.strategies.neural.likelihood import Learned, learn
from calib.strategies.neural.sizes import fewest_runs, usual_runs
from calib.strategies.surrogates.inputs import Inputs
from calib.strategies.surrogates.runs import Runs
from calib.strategies.surrogates.tempering import Cloud, cloud_size, temper, with_prior
from calib.targets.keyed.series import series_of

_POWER = 0.5
"""Of the likelihood that a round is drawn from: slopes show only over a distance."""
_EFFORT, _LAST_EFFORT = 15.0, 80.0
"""Of training: to guide a round, and for the posterior."""
_SHORT, _LONG = 0.1, 0.25
"""Shares of the budget: a round while the search still narrows, and one after."""
_NARROWING = 0.4
"""It narrows while fewer than this share of the last round's runs stay relevant."""
_LEAST_WEIGHT = 0.05
"""Of a run within the frame, where the data are unlikely. It keeps the networks knowing that."""
_CLOSEST = 3
"""The runs nearest the data, which the frame keeps whatever the networks say."""
_FEWEST_DRAWS, _MOST_DRAWS = 800, 3000
_FEWEST_OUTPUTS, _MOST_OUTPUTS = 12, 25
"""That are modelled one by one. Each pair has a correlation, so more need the square in runs."""
_MOST_CELLS, _MOST_RUNS = 10_000_000, 100_000
_REPEATS = 16
_PRIOR_SHARE = 0.2


class Rounds(Runs):
    keeps_closest = False

    def __init__(self, search: Search) -> None:
        problem = search.problem
        space, self.rng = problem.space, search.rng
        super().__init__(
            search, "A learned likelihood", fewest_runs(len(space)), usual_runs(len(space))
        )
        self.fitted: Ints = np.flatnonzero(problem.targets.weights > 0)
        self._inputs, self._noise = Inputs(space), self.rng.spawn(1)[0]
        self.data = self._observed(self.runs)
        """The fitted outputs of each run, with any error of the observations."""
        self.clouds: list[Cloud] = []
        """Where each round looked."""
        widest = min(math.isqrt(search.budgets[0] + len(self.runs)) // 4, _MOST_OUTPUTS)
        self._widest = max(widest, _FEWEST_OUTPUTS, 2 * len(self._inputs))
        self._learned: Learned | None = None
        self._guide: tuple[Learned, Cloud, Floats] | None = None
        self._effort, self._latest = 0.0, 0

    @property
    def ready(self) -> bool:
        return bool(
            np.isfinite(self.data).all(axis=1).sum()
            >= fewest_runs(len(self.search.problem.space)) // 2
        )

    def lacks_noise(self, limit: int) -> bool:
        """If a first repeat showed none, more are run, until `search.used` reaches `limit`."""
        if self.search.problem.likelihood.terms or self.clouds or self.noisy:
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

    def learned(self, last: bool = False) -> Learned:
        """From the runs so far. The `last` is trained for longer."""
        effort = _LAST_EFFORT if last else _EFFORT
        if self._learned is None or self._effort < effort:
            frame, weights = self._region()
            data = np.vstack([self.data, self.search.problem.targets.values[self.fitted]])
            self._learned = learn(
                self.rng,
                frame,
                self.runs.points,
                data,
                weights,
                self._series(),
                self._widest,
                effort,
            )
            self._effort = effort
        return self._learned

    def forget(self) -> None:
        """Have the networks trained anew, on the region of the last look."""
        self._learned = None

    def look(self) -> Cloud:
        """Draws from around the posterior. The next networks are trained on that region."""
        learned = self.learned()
        cloud = self.sample(lambda points: _POWER * learned.log_likelihood(points), 0)
        closest = learned.points[np.argsort(learned.encoded.gaps, kind="stable")[:_CLOSEST]]
        self._guide = learned, cloud, closest
        self.clouds.append(cloud)
        return cloud

    def sample(
        self, log_likelihood: Callable[[Floats], Floats], count: int, thorough: bool = False
    ) -> Cloud:
        problem = self.search.problem
        count = min(max(count, _FEWEST_DRAWS, cloud_size(problem.space)), _MOST_DRAWS)
        guide = (
            with_prior([e.mixture for e in self.clouds[-2:]], _PRIOR_SHARE) if self.clouds else None
        )

        def whole(points: Floats) -> Floats:
            return log_likelihood(points) + log_penalty(problem, points)

        return temper(self.rng, problem.space, whole, count, guide, thorough)

    def size(self, budget: int, left: int) -> int:
        """Of the next round, when `left` runs remain for all."""
        weights = self._region()[1][-self._latest :]
        count = self.whole((_SHORT if weights.mean() < _NARROWING else _LONG) * budget)
        return left if left < 1.4 * count else count

    def run(self, cloud: Cloud, count: int) -> Evaluations:
        """At these draws. If there are too few, some are run again, with new noise."""
        points = np.resize(self.rng.permutation(cloud.points), (count, cloud.points.shape[1]))
        limit, parts = self.search.batch_limit, list[Evaluations]()
        for start in range(0, count, limit):
            found = self.search.evaluate(points[start : start + limit])
            parts = [*parts[-1:], self._add(found[found.index != -1])]
        self._latest = count
        return Evaluations.join(parts)

    def _add(self, found: Evaluations) -> Evaluations:
        super()._add(found)
        most = min(max(_MOST_CELLS // found.outputs.shape[1], _MOST_DRAWS), _MOST_RUNS)
        self.runs, self.data = (
            self.runs[-most:],
            np.vstack([self.data, self._observed(found)])[-most:],
        )
        self._learned = None if len(found) else self._learned
        return found

    def _observed(self, runs: Evaluations) -> Floats:
        data, good = np.full(runs.outputs.shape, np.nan), self._has_outputs(runs)
        if good.any():
            data[good] = self.search.problem.observe(
                runs.points[good], runs.outputs[good], self._noise
            )
        return data[:, self.fitted]

    def _region(self) -> tuple[Frame, Floats]:
        """With each run's weight, which follows from its parameters and never from its outputs."""
        points, good = self.runs.points, np.isfinite(self.data).all(axis=1)
        if self._guide is None:
            return Frame.around(self._inputs, points), np.ones(len(points))
        learned, cloud, closest = self._guide
        frame = Frame.around(self._inputs, cloud.points).reaching(closest)
        # Too few runs may lie there to learn from.
        order = np.argsort(np.linalg.norm(frame(points[good]), axis=1), kind="stable")
        enough = np.flatnonzero(good)[order[: fewest_runs(points.shape[1])]]
        frame = frame.reaching(points[enough])
        weights, inside = np.zeros(len(points)), frame.beyond(frame(points)) == 0
        edge = np.quantile(learned.log_likelihood(cloud.points), 0.05)
        shortfalls = np.minimum(learned.log_likelihood(points[inside]) - edge, 0)
        weights[inside] = np.maximum(np.exp(_POWER / 2 * shortfalls), _LEAST_WEIGHT)
        weights[enough] = 1
        return frame, weights

    def _series(self) -> list[Ints]:
        """The fitted targets that follow each other. Single ones may be a series by their order."""
        targets = self.search.problem.targets
        places = {targets.names[at]: place for place, at in enumerate(self.fitted.tolist())}
        found = [
            [places[row.name] for row in each.rows if row.name in places]
            for each in series_of(targets.every_row)
        ]
        several = [each for each in found if len(each) > 1]
        single = sorted({*places.values()}.difference(*several))
        return [np.array(each, dtype=np.int64) for each in (*several, single)]
