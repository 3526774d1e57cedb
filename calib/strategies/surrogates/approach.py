"""Waves that close in on the sets that fit, while some of each looks for others."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calib.arrays import Floats
from calib.priors.scores import to_scores
from calib.stats.mixture import Mixture
from calib.strategies.surrogates.design import informative
from calib.strategies.surrogates.peak import peak_of
from calib.strategies.surrogates.tempering import Cloud, cloud_size, mixture_of, temper, with_prior
from calib.strategies.surrogates.waves import Trial, Waves

_POWER, _POWER_IF_NOISY = 0.5, 0.3
"""Of the likelihood that a wave is drawn from. Through noise, slopes show only over a distance."""
_POWER_IF_REAL = 1.0
"""Noise that the data share must be measured where the posterior is."""
_HOPE = 0.7
_EXPLORING, _EXPLORING_IF_POOR = 0.3, 0.5
"""Shares of a wave."""
_PRIOR_SHARE = 0.1
_RARE = 0.001
"""A misfit that the likelihood gives no more often than this is too large."""


@dataclass(frozen=True, eq=False)
class Outlook:
    """What the emulators make of the runs so far."""

    near: Cloud
    """Around the sets that fit."""
    wide: Cloud
    """Wherever a set might fit, for all that is known."""
    misfit: float
    """The least deviance, over the largest that the likelihood would explain."""

    @cached_property
    def unexplored(self) -> float:
        return self.near.share_beyond(self.wide)


class Approach:
    def __init__(self, waves: Waves) -> None:
        self.waves, self._rng, self._space = waves, waves.search.rng, waves.search.problem.space
        self.outlooks: list[Outlook] = []

    def look(self, wave: int = 0) -> Outlook:
        rng, space, count = self._rng, self._space, cloud_size(self._space, wave)
        fine, coarse = self.waves.emulation(), self.waves.emulation(local=False)
        # While the best fit is poor, the search widens, as if the errors were understated.
        caution = _POWER / max(self.outlooks[-1].misfit, 1) if self.outlooks else _POWER
        wide = temper(rng, space, lambda at: caution * coarse.log_likelihood(at, _HOPE), count)
        power, guide = _POWER_IF_NOISY if fine.noisy else _POWER, self._guide(wide)
        power = _POWER_IF_REAL if fine.real_noise else power
        near = temper(rng, space, lambda at: power * fine.log_likelihood(at), count, guide)
        self.outlooks.append(outlook := Outlook(near, wide, self.misfit(near)))
        return outlook

    def wave(self, outlook: Outlook, count: int) -> Trial:
        waves, rng = self.waves, self._rng
        fine, coarse = waves.emulation(), waves.emulation(local=False)
        poor = outlook.misfit > 1 and outlook.unexplored
        far = round((_EXPLORING_IF_POOR if poor else _EXPLORING) * count)
        # Repeats copy the first points and displace the last, so both are near ones.
        peak = [peak_of(rng, fine, outlook.near.points)] * (waves.kind == "distance")
        near = informative(rng, fine, outlook.near.points, count - far - len(peak))
        first, last = np.array_split(near, 2)
        wide = informative(rng, coarse, outlook.wide.points, far)
        if not outlook.unexplored and (
            count := (far + int(rng.integers(2))) // (2 + 2 * fine.noisy)
        ):
            # What the emulator has ruled out is put to the test, where it has seen least.
            anywhere = self._space.sample(rng, len(outlook.wide.points))
            wide[-count:] = informative(rng, coarse, anywhere, count)
        return waves.run(waves.with_repeats(np.vstack([*peak, first, wide, last])))

    def posterior(self, count: int, thorough: bool = False) -> Cloud:
        fine, guide = self.waves.emulation(), self._guide(self.outlooks[-1].wide)
        return temper(self._rng, self._space, fine.log_likelihood, count, guide, thorough)

    def elsewhere(self, posterior: Cloud, hope: float) -> float:
        """The chance that the posterior lies in a region that has not been looked at closely."""
        from scipy.special import expit

        coarse, count = self.waves.emulation(local=False), 2 * cloud_size(self._space)
        guide = with_prior([self.outlooks[-1].wide.mixture], 0.5)
        other = temper(
            self._rng, self._space, lambda at: coarse.log_likelihood(at, hope), count, guide
        )
        if not (far := posterior.share_beyond(other)):
            return 0.0
        return float(expit(math.log(far) + other.log_evidence - posterior.log_evidence))

    def misfit(self, cloud: Cloud) -> float:
        """The least deviance among these draws, over the largest that chance would explain."""
        from scipy.stats import chi2

        fine = self.waves.emulation()
        if self.waves.kind == "distance":
            return 0.0
        points = cloud.points[np.argsort(-cloud.logs)[:50]]
        perfect = np.tile(
            np.where(fine.misfit.known, fine.misfit.observed, np.nan), (len(points), 1)
        )
        floors = fine.misfit.deviance(points, fine.misfit.possible(perfect))
        excess = -2 * replace(fine, success=None).log_likelihood(points, 1) - floors
        least = float(np.min(excess, where=np.isfinite(excess), initial=np.inf))
        limit = chi2.isf(_RARE, max(fine.misfit.compared.sum(), 1))
        return max(least, 0) / float(limit) if math.isfinite(least) else 0.0

    def closest(self, count: int) -> Floats:
        """The points of the runs that fit best."""
        good, fine = self.waves.good, self.waves.emulation()
        return good.points[np.argsort(fine.misfit.score(good.points, good.outputs))[:count]]

    def _guide(self, wide: Cloud) -> Mixture:
        """A start that forgets no mode which a run or an earlier wave has shown."""
        best = mixture_of(to_scores(self._space, self.closest(2 * len(self._space) + 6)))
        earlier = [each.near.mixture for each in self.outlooks[-1:]]
        return with_prior([wide.mixture, best, *earlier], _PRIOR_SHARE)
