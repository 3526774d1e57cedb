"""Particles with an exact likelihood, which can be tempered and regressed on."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.inference.particles import Particles
from calib.inference.tempering import next_temperature
from calib.problem.problem import Problem
from calib.problem.search import Evaluations
from calib.stats.mixture import log_prior
from calib.stats.weighted import effective_sample_size, normalised

_LEAST_POWER = 1e-300
_MOST_RESIDUALS = 200
"""More residuals than this are summed in groups, which bounds the surrogates' cost."""


@dataclass(frozen=True, eq=False)
class LikelihoodParticles(Particles):
    """In a pool, their weights make them a sample of the prior: the likelihood is kept apart.

    The log-likelihoods include any penalty, and are minus infinity where a run failed.
    """

    cells: Floats
    """The scores, with that of an integer or a choice at the middle of its cell."""
    residuals: Floats
    """Half the sum of their squares is most of what the log-likelihood loses. There may be none."""
    rounds: Ints
    """The round that made each run."""
    log_proposals: Floats
    """The log density of the proposal that each was drawn from."""

    @cached_property
    def log_priors(self) -> Floats:
        """The prior's log density over scores."""
        return log_prior(self.scores)

    @cached_property
    def log_posteriors(self) -> Floats:
        """The log of the prior times the likelihood, as a density over scores."""
        return self.log_priors + self.log_likelihoods

    @cached_property
    def possible(self) -> Bools:
        """Which particles have a likelihood above 0."""
        return np.isfinite(self.log_likelihoods)

    @property
    def log_integral(self) -> float:
        """The estimate of the log of the likelihood's integral over the prior."""
        return float(np.logaddexp.reduce(self.log_weights + self.log_likelihoods))

    def tempered_weights(self, power: float = 1.0) -> Floats:
        """Weights under the prior times the likelihood to this power. Some must be `possible`."""
        tempered = power * (self.log_likelihoods - self.log_likelihoods.max())
        return normalised(self.log_weights + tempered)

    def tempered_size(self, power: float = 1.0) -> float:
        """The effective sample size of the `tempered_weights`."""
        return effective_sample_size(self.tempered_weights(power)) if self.possible.any() else 0.0

    def highest_power(self, size: float) -> float:
        """The highest power of the likelihood at which the particles are worth `size` draws."""
        if self.tempered_size() >= size:
            return 1.0
        # Where most of the prior is impossible, even the lowest power may have few draws.
        size = min(size, 0.7 * self.tempered_size(_LEAST_POWER))
        # Among many proposals the size can rise and fall, so the bracket is sought from the top.
        high, low, step = 1.0, 1.0, 2.0
        while self.tempered_size(low) < size:
            high, low, step = low, max(low / step, _LEAST_POWER), 1.1 * step
        return next_temperature(
            self.tempered_size, size, high=high, log_low=math.log(low), bisections=6
        )


def residuals_of(problem: Problem, runs: Evaluations) -> Floats:
    """The residuals of the likelihood and any penalty. If they are many, neighbours are summed."""
    residuals = problem.penalty_terms(runs.points)
    if not problem.likelihood.function:
        own = problem.likelihood.residuals(runs.outputs, problem.space.complete(runs.points))
        residuals = np.hstack([own, residuals])
    residuals = np.where(np.isfinite(residuals), residuals, 0)
    if (count := residuals.shape[1]) <= _MOST_RESIDUALS:
        return residuals
    edges = np.linspace(0, count, _MOST_RESIDUALS + 1).astype(int)
    return np.asarray(np.add.reduceat(residuals, edges[:-1], axis=1) / np.sqrt(np.diff(edges)))
