"""The emulators that are fitted to a search's runs, and their trials by each wave."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from calib.arrays import Floats
from calib.problem.search import Evaluations, Search
from calib.strategies.surrogates.emulation import Emulation
from calib.strategies.surrogates.further import with_further
from calib.strategies.surrogates.learning import Learner
from calib.strategies.surrogates.misfit import Kind, Misfit
from calib.strategies.surrogates.runs import FEWEST_IN_A_WAVE, FIRST_SHARE, Runs, fewest_runs

_FIRST_RUNS, _FIRST_RUNS_PER_PARAMETER = 100, 25
"""More than these are not spread over the prior before an emulator has had a say."""
_WAVES = 10
_GROWTH = 0.4
"""A wave adds at most this share to the runs, so that a large budget need not be spent."""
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


class Waves(Runs):
    def __init__(
        self,
        search: Search,
        kind: Kind,
        real_noise: bool = False,
        remoteness: Callable[[Misfit, Floats], Floats] = Misfit.of_outputs,
    ) -> None:
        """`remoteness` says how far outputs are from those that the emulator must get right."""
        super().__init__(
            search, "An emulator", fewest_runs(size := len(search.problem.space)), 20 * size
        )
        self.kind = kind
        self._real_noise, self._remoteness = real_noise, remoteness
        self._further: tuple[str, ...] | None = None
        self.trials: list[Trial] = []
        self._learners = {local: Learner(search.problem, local) for local in (True, False)}
        self._fits: dict[bool, Emulation] = {}
        self._guide: Emulation | None = None

    def begin(self, budget: int, limit: int) -> None:
        most = max(_FIRST_RUNS, _FIRST_RUNS_PER_PARAMETER * len(self.search.problem.space))
        self.spread(budget, limit, most, bool(self.trials))

    def size(self, budget: int, left: int) -> int:
        """Of the next wave, when `left` runs remain for all."""
        usual = min((1 - FIRST_SHARE) * budget / _WAVES, _GROWTH * len(self.runs))
        count = self.whole(max(usual, FEWEST_IN_A_WAVE))
        return left if left < 1.4 * count else count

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
        count *= len(points) >= FEWEST_IN_A_WAVE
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
            self._fits = {}
        return super()._add(found)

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
