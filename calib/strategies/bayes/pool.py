"""The simulations of all rounds, weighted against the sum of their proposals."""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.problem.search import Evaluations
from calib.stats.mixture import log_prior
from calib.stats.resampling import thin
from calib.stats.weighted import effective_sample_size, normalised

_LEAST_POWER = 1e-300


@dataclass(frozen=True, eq=False)
class Pool:
    """One row per simulation. Index it with a mask or positions."""

    scores: Floats
    simulations: Evaluations
    cells: Floats
    """The scores, with an integer's or a choice's at the middle of its interval."""
    residuals: Floats
    """Half the sum of their squares is most of what the log-likelihood loses. Maybe none."""
    log_likelihoods: Floats
    """With any penalty. Minus infinity for a failed run."""
    rounds: Ints
    log_own: Floats
    """The density of the proposal that the row was drawn from."""
    log_total: Floats
    """The sum over rounds of their draws times their density (Cornuet et al. 2012)."""
    log_kept: Floats
    """The chance that the row had of surviving the thinning that keeps memory level."""

    def __len__(self) -> int:
        return len(self.scores)

    def __getitem__(self, rows: Bools | Ints) -> "Pool":
        return Pool(*(getattr(self, each.name)[rows] for each in fields(self)))

    @staticmethod
    def join(parts: list["Pool"]) -> "Pool":
        def joined(name: str) -> Floats:
            return np.concatenate([getattr(part, name) for part in parts])

        return Pool(
            joined("scores"),
            Evaluations.join([part.simulations for part in parts]),
            joined("cells"),
            joined("residuals"),
            joined("log_likelihoods"),
            np.concatenate([part.rounds for part in parts]),
            *map(joined, ("log_own", "log_total", "log_kept")),
        )

    @cached_property
    def log_priors(self) -> Floats:
        return log_prior(self.scores)

    @cached_property
    def log_posteriors(self) -> Floats:
        """The prior times the likelihood, as a density over scores."""
        return self.log_priors + self.log_likelihoods

    @cached_property
    def log_volumes(self) -> Floats:
        """How much of the space each row stands for."""
        return -self.log_total - self.log_kept

    @cached_property
    def possible(self) -> Bools:
        return np.isfinite(self.log_likelihoods)

    @property
    def log_integral(self) -> float:
        """Of the prior times the likelihood."""
        return float(np.logaddexp.reduce(self.log_posteriors + self.log_volumes))

    def weights(self, power: float = 1.0) -> Floats:
        """Under the prior times the likelihood to this power. Some row must be possible."""
        tempered = power * (self.log_likelihoods - self.log_likelihoods.max())
        return normalised(self.log_priors + self.log_volumes + tempered)

    def size(self, power: float = 1.0) -> float:
        return effective_sample_size(self.weights(power)) if self.possible.any() else 0.0

    def highest_power(self, size: float) -> float:
        """The highest power of the likelihood at which the rows are worth `size` draws."""
        if self.size() >= size:
            return 1.0
        # Where most of the prior is impossible, even the lowest power may have few draws.
        size = min(size, 0.7 * self.size(_LEAST_POWER))
        high, low, step = 1.0, 1.0, 2.0
        while self.size(low) < size:
            high, low, step = low, max(low / step, _LEAST_POWER), 1.1 * step
        for _ in range(6):
            middle = math.sqrt(low) * math.sqrt(high)
            low, high = (middle, high) if self.size(middle) >= size else (low, middle)
        return low

    def thinned(self, rng: np.random.Generator, worth: Floats, count: float) -> "Pool":
        """About `count` rows that stand for all, kept with chances in proportion to `worth`."""
        if len(self) <= count:
            return self
        rows, chances = thin(rng, worth, count)
        kept = self[rows]
        return replace(kept, log_kept=kept.log_kept + np.log(chances))
