"""The runs of a search by waves, and the emulators that are fitted to them."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calib.arrays import Bools, Floats
from calib.errors import InputError
from calib.problem.draws import Draws
from calib.problem.search import Evaluations, Search
from calib.strategies.known import Weighing
from calib.strategies.sampling import hypercube_batches, room
from calib.strategies.surrogates.emulation import Emulation
from calib.strategies.surrogates.further import with_further
from calib.strategies.surrogates.learning import Learner
from calib.strategies.surrogates.misfit import Kind, Misfit

_FIRST_SHARE = 0.2
_FIRST_RUNS, _FIRST_RUNS_PER_PARAMETER = 100, 25
"""More than these are not spread over the prior before an emulator has had a say."""
_WAVES = 10
_FEWEST_IN_A_WAVE = 5
_GROWTH = 0.4
"""A wave adds at most this share to the runs, so that a large budget need not be spent."""
_SPARE_RUNS = 8
"""Beyond one for each parameter, without which no emulator can be both fitted and tried."""
_MOST_CELLS, _MOST_KNOWN = 4_000_000, 20_000
_ROUNDING = 1e-9
_REPEATED = 0.1
"""The share of a noisy model's runs that repeat another."""
_HELD_OUT, _MOST_HELD_OUT = 5, 200
"""Where no new run can try an emulator, one known run in so many does."""


@dataclass(frozen=True, eq=False)
class Trial:
    """Runs, beside what an emulator that had not seen them foretold. Axes: run, output."""

    runs: Evaluations
    """Those that gave outputs."""
    emulated: Floats
    scores: Floats
    """The misses, in predicted standard deviations; 0 for an output that is not compared."""
    real: Floats
    foretold: Floats
    """The score of each run's real outputs, and of its emulated ones."""
    surprises: int
    """The runs that failed where the emulator was sure of success."""

    @classmethod
    def of(cls, emulation: Emulation, runs: Evaluations, failed: Floats) -> "Trial":
        misfit, (means, variances) = emulation.misfit, emulation.predict(runs.points)
        emulated, spreads = emulation.outputs(means), np.sqrt(variances + emulation.noise)
        misses = np.nan_to_num(emulation.links(runs.outputs) - means) * misfit.compared
        # An output that never varied before is held to its target's error.
        least = 1e-3 * misfit.typical_errors * emulation.slopes
        scores = misses / np.maximum(spreads, np.where(emulation.nuggets > 0, 1e-300, least))
        real, foretold = (misfit.score(runs.points, each) for each in (runs.outputs, emulated))
        sure = np.count_nonzero(emulation.log_success(failed) > math.log(0.9))
        return cls(runs, emulated, scores, real, foretold, int(sure))


def fewest_runs(parameters: int) -> int:
    return parameters + _SPARE_RUNS


def one_thread() -> AbstractContextManager[Any]:
    """More threads only slow such small matrices, and would change the last digits."""
    import scipy.linalg  # noqa: F401  Its library must be loaded to be limited.
    from threadpoolctl import threadpool_limits

    limits: AbstractContextManager[Any] = threadpool_limits(1, "blas")
    return limits


class Waves:
    def __init__(
        self,
        search: Search,
        kind: Kind,
        real_noise: bool = False,
        remoteness: Callable[[Misfit, Floats], Floats] = Misfit.of_outputs,
    ) -> None:
        """`remoteness` says how far outputs are from those that the emulator must get right."""
        self.search, self.kind = search, kind
        self._real_noise, self._remoteness = real_noise, remoteness
        size, known = len(search.problem.space), search.known
        if search.budgets[0] - search.used + known.count < fewest_runs(size):
            raise InputError(
                f"An emulator of {size} parameters needs a budget of at least {fewest_runs(size)} "
                f"runs, and usually {20 * size} or more to be trusted. Raise the budget."
            )
        self._further: tuple[str, ...] | None = None
        self.runs = _sample_of_known(search)
        self.trials: list[Trial] = []
        self._learners = {local: Learner(search.problem, local) for local in (True, False)}
        self._fits: dict[bool, Emulation] = {}
        self._guide: Emulation | None = None
        self._from_prior = Weighing(search).from_prior if known.draws else 0

    @property
    def good(self) -> Evaluations:
        return self.runs[self._has_outputs(self.runs)]

    @property
    def ready(self) -> bool:
        """Whether enough runs have succeeded to fit an emulator."""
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

    def begin(self, budget: int, limit: int) -> None:
        """Spread runs over the prior, until `ready` or until `search.used` reaches `limit`."""
        search, size = self.search, len(self.search.problem.space)
        total = budget - search.used + len(self.runs)
        count = min(_FIRST_SHARE * total, max(_FIRST_RUNS, _FIRST_RUNS_PER_PARAMETER * size))
        count = max(count, min(2 * size + _SPARE_RUNS, total / 2)) - self._from_prior
        if self.ready:
            count = 0 if self.trials else min(count, (budget - search.used) / 4)
        else:
            count = max(count, _SPARE_RUNS)
        while count := min(self.whole(count), room(search, limit if self.ready else budget)):
            again = int(self.noisy and count > _FEWEST_IN_A_WAVE and not len(self.repeats()[0]))
            batches = []
            for points in hypercube_batches(search, int(count) - again):
                batches.append(search.submit(points, draws=Draws()))
                if again and len(points):
                    batches.append(search.submit(points[:1]))
                    again = 0
            if not len(
                self._add(Evaluations.join([search.best[:0], *(each() for each in batches)]))
            ):
                return
            count = 0 if self.ready else max(len(self.runs) // 2, _FEWEST_IN_A_WAVE)

    def size(self, budget: int, left: int) -> int:
        """Of the next wave, when `left` runs remain for all."""
        usual = min((1 - _FIRST_SHARE) * budget / _WAVES, _GROWTH * len(self.runs))
        count = self.whole(max(usual, _FEWEST_IN_A_WAVE))
        return left if left < 1.4 * count else count

    def whole(self, count: float) -> int:
        """About so many runs, with no worker left out of the last turn."""
        parallel = self.search.parallel
        return parallel * max(round(count / parallel), 1) if count >= 1 else 0

    def emulation(self, local: bool = True) -> Emulation:
        """Fitted to the runs so far."""
        if local not in self._fits:
            if self._further is None:
                self._further, self.runs = with_further(self.search, self.kind, self.runs)
            if self._guide is None and self.noisy:
                self._guide = self._fit(self._learners[True], self.runs, None)
            guide = self._guide if self.noisy else None
            self._fits[local] = self._fit(self._learners[local], self.runs, guide)
            if local and self.noisy:
                self._guide = self._fits[local]
        return self._fits[local]

    def run(self, points: Floats) -> Trial:
        """Foretell these runs, and then make them."""
        emulation, found = self.emulation(), self.search.evaluate(points)
        return self._try(emulation, self._add(found[found.index != -1]))

    def hold_out(self) -> Trial:
        """Try an emulator of most of the known runs on the rest."""
        self.emulation()
        step = max(_HELD_OUT, len(self.runs) // _MOST_HELD_OUT)
        held = np.zeros(len(self.runs), dtype=bool)
        held[np.flatnonzero(self._has_outputs(self.runs))[step - 1 :: step]] = True
        learner, rest = Learner(self.search.problem, True), self.runs[~held]
        emulation = self._fit(learner, rest, None)
        if self.noisy:
            emulation = self._fit(learner, rest, emulation)
        return self._try(emulation, self.runs[held])

    def with_repeats(self, points: Floats) -> Floats:
        """Copies of the first few take the place of the last, to measure any noise.

        A model that has shown none is tried again now and then, as it may have it only in places.
        """
        count = math.ceil(_REPEATED * len(points))
        if not self.noisy:
            count = self.search.problem.model.noisy and len(self.trials) in (0, 2)
        count *= len(points) >= _FEWEST_IN_A_WAVE
        return np.vstack([points[: len(points) - count], points[:count]])

    def _try(self, emulation: Emulation, found: Evaluations) -> Trial:
        good = self._has_outputs(found)
        trial = Trial.of(emulation, found[good], found.points[~good])
        self.trials.append(trial)
        return trial

    def _add(self, found: Evaluations) -> Evaluations:
        if self._further:
            found = with_further(self.search, self.kind, found, self._further)[1]
        if len(found):
            self.runs, self._fits = Evaluations.join([self.runs, found]), {}
        return found

    def _has_outputs(self, runs: Evaluations) -> Bools:
        weights = self.search.problem.targets.weights
        needed = np.append(weights, np.ones(runs.outputs.shape[1] - len(weights))) > 0
        return np.asarray(np.isfinite(runs.outputs[:, needed]).all(axis=1))

    def _fit(self, learner: Learner, runs: Evaluations, guide: Emulation | None) -> Emulation:
        """A `guide` says how far off each run is, as its own noise would flatter some."""
        succeeded = self._has_outputs(runs)
        seen = good = runs[succeeded]
        if guide:
            smooth = guide.expected(good.points)
            seen = replace(good, outputs=np.where(np.isfinite(good.outputs), smooth, np.nan))
        misfit = Misfit(self.search.problem, self.kind, seen, self._further or ())
        remoteness, failed = self._remoteness(misfit, seen.outputs), runs.points[~succeeded]
        if guide and guide.real_noise:
            remoteness = -2 * guide.log_likelihood(good.points)
        return learner.fit(good, failed, misfit, remoteness, self.noisy, self._real_noise)


def _sample_of_known(search: Search) -> Evaluations:
    """All the known runs; or, if memory would not stay level, the closest and a random share."""
    problem, known = search.problem, search.known
    most = min(_MOST_CELLS // (len(problem.targets) + len(problem.space)), _MOST_KNOWN)
    most = max(most, _MOST_KNOWN // 10)
    share, kept = min(most / max(known.count, 1), 1), [search.best[:0]]
    closest = kept[0]
    for part in known.scan():
        lots = search.rng.random(len(part)) < share
        kept.append(part[lots])
        closest = Evaluations.join([closest, part[~lots]])
        closest = closest[np.argsort(closest.distances, kind="stable")[: most // 20]]
    return Evaluations.join([*kept, closest])
