"""Chooses each wave of `emulator`: most of it near the sets that fit, and some to look for others.

Both parts are drawn from a tempered posterior under an emulator. The near part uses the local
emulator. The wide part uses the global one, and is optimistic wherever that is uncertain.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from calib.arrays import Floats
from calib.inference.replay import remember
from calib.inference.surrogate.loop import remember_sample, sample_size
from calib.inference.tempering import (
    LogLikelihood,
    TemperedSample,
    mixture_of,
    starting_density,
    tempered_smc,
)
from calib.priors.scores import to_scores
from calib.stats.mixture import Mixture
from calib.strategies.surrogates.emulators.acquisition import most_informative, predicted_best
from calib.strategies.surrogates.emulators.fitted import FittedEmulator
from calib.strategies.surrogates.emulators.waves import ValidationRuns, Waves

_POWER, _POWER_IF_NOISY = 0.5, 0.3
"""The power of the likelihood that a wave is drawn from. Through noise, slopes show only over a
distance.
"""
_POWER_IF_REAL = 1.0
"""Noise that the data share must be measured where the posterior is."""
_OPTIMISM = 0.7
"""That of the wide sample. See `FittedEmulator.log_likelihood`."""
_EXPLORING, _EXPLORING_IF_POOR = 0.3, 0.5
"""The wide part's share of a wave: usually, and while the fit is poor and a region unexplored."""
_PRIOR_SHARE = 0.1
_RARE = 0.001
"""A deviance is too large if the likelihood would give it no more often than this."""
_BEST_DRAWS = 50


_CONFIRMING, _FEWEST_CONFIRMING, _MOST_CONFIRMING = 0.1, 6, 40
"""The real runs that a search ends with: a share of the budget, and limits on their number."""


@dataclass(frozen=True, eq=False)
class AcquisitionState:
    """What the emulators make of the runs so far."""

    near: TemperedSample
    """Draws around the sets that fit."""
    wide: TemperedSample
    """Draws from wherever a set might fit, for all that is known."""
    misfit: float
    """The least deviance, over the largest that the likelihood would explain."""

    @cached_property
    def unexplored(self) -> float:
        """The share of the wide sample that lies apart from the near one."""
        return self.near.share_outside(self.wide)


class SequentialDesign:
    """The part of a `SurrogateMethod` that a posterior and a best fit have in common."""

    def __init__(self, waves: Waves) -> None:
        self.runs, self._rng, self._space = waves, waves.search.rng, waves.search.problem.space
        self.states: list[AcquisitionState] = []

    def reserve(self, budget: int) -> int:
        """How many runs confirm the result."""
        count = _CONFIRMING * self.runs.scaled_budget(budget)
        count = min(max(count, _FEWEST_CONFIRMING), _MOST_CONFIRMING)
        # Many workers must not take the runs that the waves need.
        return min(self.runs.for_workers(count), max(budget // 4, _FEWEST_CONFIRMING))

    def start(self, budget: int, limit: int) -> None:
        """Run the first design."""
        self.runs.start(budget, limit)

    def update(self, wave: int = 0) -> AcquisitionState:
        """Refit the emulators, and draw enough from them for a wave of this many runs."""
        rng, space, count = self._rng, self._space, sample_size(self._space, wave)
        local, broad = self.runs.emulator(), self.runs.emulator(local=False)
        # While the best fit is poor, the search widens, as if the errors were understated.
        power = _POWER / max(self.states[-1].misfit, 1) if self.states else _POWER
        search, hopeful = self.runs.search, _tempered(broad, power, _OPTIMISM)
        wide = remember_sample(search, lambda: tempered_smc(rng, space, hopeful, count))
        power = _POWER_IF_REAL if local.real_noise else _POWER_IF_NOISY if local.noisy else _POWER
        near = self._sample(_tempered(local, power), count, wide)
        misfit = remember(search, float, partial(self.misfit, near))
        self.states.append(AcquisitionState(near, wide, misfit))
        return self.states[-1]

    def next_wave(self, count: int) -> ValidationRuns:
        """Choose `count` points from the latest state, and run them."""
        waves = self.runs
        choose = partial(self._choose, waves.emulator(), waves.emulator(local=False), count)
        return waves.run(waves.with_repeats(remember(waves.search, Floats, choose)))

    def _choose(self, local: FittedEmulator, broad: FittedEmulator, count: int) -> Floats:
        waves, rng, state = self.runs, self._rng, self.states[-1]
        poor = state.misfit > 1 and state.unexplored
        exploring = round((_EXPLORING_IF_POOR if poor else _EXPLORING) * count)
        best = predicted_best(rng, local, state.near.points)
        best = best if waves.kind == "distance" else best[:0]
        near = most_informative(rng, local, state.near.points, count - exploring - len(best))
        wide = most_informative(rng, broad, state.wide.points, exploring)
        # With nothing left to explore, what the emulator has ruled out is put to the test. The
        # random term rounds either way, so that a small wave sometimes has such a run.
        one_in = 4 if local.noisy else 2
        if not state.unexplored and (testing := (exploring + int(rng.integers(2))) // one_in):
            anywhere = self._space.sample(rng, len(state.wide.points))
            wide[-testing:] = most_informative(rng, broad, anywhere, testing)
        # Repeats copy the first points and displace the last, so both are near ones.
        first, last = np.array_split(near, 2)
        return np.vstack([best, first, wide, last])

    def posterior(self, count: int, thorough: bool = False) -> TemperedSample:
        """Draws from the posterior under the local emulator."""
        return self._sample(
            self.runs.emulator().log_likelihood, count, self.states[-1].wide, thorough
        )

    def _sample(
        self,
        log_likelihood: LogLikelihood,
        count: int,
        wide: TemperedSample,
        thorough: bool = False,
    ) -> TemperedSample:
        def draw() -> TemperedSample:
            start = self._start(wide)
            return tempered_smc(
                self._rng, self._space, log_likelihood, count, start=start, thorough=thorough
            )

        return remember_sample(self.runs.search, draw)

    def chance_elsewhere(self, posterior: TemperedSample, optimism: float) -> float:
        """The probability that the posterior lies in a region which has had few runs.

        It compares the evidence that the global emulator puts apart from the posterior with the
        posterior's own.
        """
        from scipy.special import expit

        log_likelihood = _tempered(self.runs.emulator(local=False), 1.0, optimism)
        start, count = (
            starting_density([self.states[-1].wide.mixture], 0.5),
            2 * sample_size(self._space),
        )
        other = tempered_smc(self._rng, self._space, log_likelihood, count, start=start)
        if not (outside := posterior.share_outside(other)):
            return 0.0
        return float(expit(math.log(outside) + other.log_evidence - posterior.log_evidence))

    def misfit(self, sample: TemperedSample) -> float:
        """The least deviance among these draws, over the largest that chance would explain."""
        from scipy.stats import chi2

        if self.runs.kind == "distance":
            return 0.0
        emulator = replace(self.runs.emulator(), success=None)
        misfit, points = (
            emulator.misfit,
            sample.points[np.argsort(-sample.log_likelihoods)[:_BEST_DRAWS]],
        )
        perfect = np.tile(np.where(misfit.known, misfit.observed, np.nan), (len(points), 1))
        floors = misfit.deviance(points, misfit.possible(perfect))
        excess = -2 * emulator.log_likelihood(points, optimism=1) - floors
        least = float(np.min(excess, where=np.isfinite(excess), initial=np.inf))
        limit = float(chi2.isf(_RARE, max(misfit.compared.sum(), 1)))
        return max(least, 0) / limit if math.isfinite(least) else 0.0

    def closest(self, count: int) -> Floats:
        """The points of the runs that fit best."""
        good, misfit = self.runs.candidates, self.runs.emulator().misfit
        if not len(good):
            return good.points
        return good.points[np.argsort(misfit.score(good.points, good.outputs))[:count]]

    def _start(self, wide: TemperedSample) -> Mixture:
        """A starting density that forgets no mode which a run or the last wave has shown."""
        closest = self.closest(2 * len(self._space) + 6)
        best = [mixture_of(to_scores(self._space, closest))] if len(closest) > 1 else []
        earlier = [each.near.mixture for each in self.states[-1:]]
        return starting_density([wide.mixture, *best, *earlier], _PRIOR_SHARE)


def _tempered(emulator: FittedEmulator, power: float, optimism: float = 0.0) -> LogLikelihood:
    return lambda points: power * emulator.log_likelihood(points, optimism)
