"""Gives runs their likelihoods, for both samplers and for the climbs."""

import math
from collections.abc import Callable

import numpy as np

from calib.arrays import Floats
from calib.inference.climbs import Probes
from calib.inference.importance import OutputStore
from calib.inference.particles import Particles
from calib.inference.prior import log_penalty
from calib.priors.scores import cell_middles, log_prior_for_ranking, to_points
from calib.problem.search import Evaluations, Search
from calib.strategies.bayes.particles import LikelihoodParticles, residuals_of

_HOPELESS = -1e100
"""A lower log-likelihood stands for a likelihood of 0, and its square would overflow."""


class Scorer:
    """Scores one search's runs, and keeps the best of them."""

    def __init__(self, search: Search) -> None:
        self._search, self._highest = search, -math.inf
        self.best = search.best[:0]
        """The simulation of highest posterior density."""
        self.store = OutputStore(len(search.problem.targets))
        """It holds the outputs of the particles that have been scored, if the targets are many."""

    def log_likelihoods(self, runs: Evaluations) -> Floats:
        """They include any penalty, and are minus infinity where a run failed."""
        problem, logs = self._search.problem, np.empty(0)
        if len(runs):
            logs = problem.log_likelihood(runs) + log_penalty(problem, runs.points)
            logs[~np.isfinite(logs) | (logs < _HOPELESS)] = -np.inf
            self._note_best(runs[np.isfinite(logs)], logs[np.isfinite(logs)])
        return logs

    def scored(
        self, particles: Particles, log_proposals: Floats, round_: int = -1
    ) -> LikelihoodParticles:
        """Give their likelihoods to particles that one round drew with these log densities."""
        problem, runs = self._search.problem, particles.runs
        scored = LikelihoodParticles(
            scores=particles.scores,
            runs=runs,
            log_likelihoods=self.log_likelihoods(runs),
            log_weights=particles.log_weights,
            cells=cell_middles(problem.space, particles.scores),
            residuals=residuals_of(problem, runs),
            rounds=np.full(len(runs), round_),
            log_proposals=log_proposals,
        )
        return self.store.without_outputs(scored)

    def submit_probes(self, scores: Floats) -> Callable[[], Probes]:
        """Queue runs for the climbs, and give a function that waits for them."""
        problem = self._search.problem
        results = self._search.submit(to_points(problem.space, scores))

        def wait() -> Probes:
            runs = results()
            residuals = residuals_of(problem, runs)
            return Probes(scores[: len(runs)], self.log_likelihoods(runs), residuals)

        return wait

    def _note_best(self, runs: Evaluations, log_likelihoods: Floats) -> None:
        heights = log_likelihoods + log_prior_for_ranking(self._search.problem.space, runs.points)
        heights[~np.isfinite(heights)] = -np.inf
        if heights.max(initial=-np.inf) > self._highest:
            self._highest, self.best = heights.max(), runs[[int(heights.argmax())]]
