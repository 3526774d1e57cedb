"""The runs that the surrogate learns from, each weighted by how much it matters at a power."""

import numpy as np

from calib.arrays import Floats
from calib.inference.known import KnownRuns
from calib.inference.particles import Particles
from calib.problem.search import Evaluations, Search
from calib.strategies.bayes.large.inputs import ModelInputs
from calib.strategies.bayes.large.responses import Responses
from calib.strategies.bayes.large.surrogate import TrainingData
from calib.strategies.bayes.particles import LikelihoodParticles
from calib.strategies.bayes.scoring import Scorer

_MOST_CELLS, _MOST_RUNS, _FEWEST_RUNS = 4_000_000, 8000, 500
"""Limits on the runs times the responses, and on the runs, which bound a fit's memory and time."""
_MOST_EMPHASIS = 5.0
"""A run that the surrogate underrated counts for up to this many others."""
_LEAST_WEIGHT = 1e-4
"""A run with less than this share of the usual weight is left out of a fit."""
_MOST_TRUST = 5.0
_MOST_TRIED = 3000
"""The chance of failure is learned from so many of the latest runs."""


class TrainingSet:
    """Holds the runs that matter most, with those that failed."""

    def __init__(
        self, search: Search, scorer: Scorer, inputs: ModelInputs, responses: Responses
    ) -> None:
        self._scorer, self._inputs, self._responses = scorer, inputs, responses
        self._empty = scorer.scored(Particles.empty(search), np.empty(0))
        self.most = int(np.clip(_MOST_CELLS // len(responses), _FEWEST_RUNS, _MOST_RUNS))
        """The most runs in one fit."""
        self.forget()

    def __len__(self) -> int:
        return len(self.particles)

    def forget(self) -> None:
        """Drop all the runs."""
        self.particles = self.latest = self._empty
        self._predictions, self._emphases = np.empty(0), np.empty(0)
        self._trust = 1.0
        self._level = -np.inf
        """The log-likelihood of a typical run of the best wave."""

    @property
    def successes(self) -> int:
        """How many of the runs have a likelihood above 0."""
        return int(np.count_nonzero(self.particles.possible))

    @property
    def runs(self) -> Evaluations:
        """The runs, with their outputs."""
        return self._scorer.store.with_outputs(self.particles).runs

    def add(
        self, new: LikelihoodParticles, predictions: Floats, log_ratios: Floats | float = 0.0
    ) -> None:
        """Add a wave.

        Args:
            new: Its runs.
            predictions: The surrogate's log-likelihoods. A run that fell short of a high one must
                be learned however poor it is, or the chains would go back there.
            log_ratios: By how much each run's density was above the surrogate's.
        """
        emphases = np.exp(np.clip(log_ratios + np.zeros(len(new)), 0, np.log(_MOST_EMPHASIS)))
        if self._responses.is_scalar:
            self._adjust_trust(new, predictions)
            # A log-likelihood's own surrogate errs with the depth, whatever it predicted.
            predictions = new.log_likelihoods
        self.latest, self.particles = new, LikelihoodParticles.join([self.particles, new])
        if new.possible.any():
            self._level = max(self._level, float(np.median(new.log_likelihoods[new.possible])))
        self._predictions = np.append(
            self._predictions, np.fmax(np.fmin(predictions, self._level), new.log_likelihoods)
        )
        self._emphases = np.append(self._emphases, emphases)
        if len(self) > 2 * self.most + _MOST_TRIED:
            is_latest = np.arange(len(self)) >= len(self) - _MOST_TRIED
            rows = np.union1d(self._most_relevant(self._weights(1.0)), np.flatnonzero(is_latest))
            self.particles = self.particles[rows]
            self._predictions, self._emphases = self._predictions[rows], self._emphases[rows]

    def add_known(self, known: KnownRuns, runs: Evaluations) -> None:
        """Add runs from before the search."""
        new = self._scorer.scored(known.particles(runs), np.zeros(len(runs)))
        self.add(new, new.log_likelihoods)

    def data(self, power: float) -> TrainingData:
        """What a surrogate for this power of the likelihood is to be fitted to."""
        weights = self._weights(power)
        rows, tried = self._most_relevant(weights), self.particles[-_MOST_TRIED:]
        chosen = self._scorer.store.with_outputs(self.particles[rows])
        inputs, responses = self._inputs(chosen.scores), self._responses.of(chosen.runs)
        good = np.isfinite(inputs).all(axis=1) & np.isfinite(responses).all(axis=1)
        return TrainingData(
            inputs[good],
            responses[good],
            weights[rows][good],
            np.nan_to_num(self._inputs(tried.scores)),
            tried.possible,
            self._trust,
        )

    def _adjust_trust(self, new: LikelihoodParticles, predictions: Floats) -> None:
        """Widen the trust region after a wave that gained as predicted; narrow it after a loss."""
        if not (new.possible.any() and np.isfinite(self._level)):
            return
        gain, predicted = (
            np.median(each[new.possible]) - self._level
            for each in (new.log_likelihoods, predictions)
        )
        size = new.scores.shape[1]
        if gain > max(0.6 * predicted, size / 2):
            self._trust = min(1.5 * self._trust, _MOST_TRUST)
        elif gain < -2 * size:
            self._trust = min(self._trust, 1) / 2
        else:
            self._trust = 1.0

    def _weights(self, power: float) -> Floats:
        """They fall as the square of a run's depth, since a surrogate's squared error grows so."""
        usual = 2 + self.particles.scores.shape[1] / 2
        depths = np.minimum(power * np.maximum(self._level - self._predictions, 0) / usual, 1e100)
        return np.where(self.particles.possible, self._emphases / (1 + depths) ** 2, 0)

    def _most_relevant(self, weights: Floats) -> np.ndarray[tuple[int, ...], np.dtype[np.int64]]:
        """The rows of the heaviest runs, and of the latest ones among equals."""
        # All that are about as good as a typical draw count alike, so that the tails are kept.
        ranks = np.lexsort((-np.arange(len(weights)), -np.minimum(weights, 0.1)))[: self.most]
        fewest = np.arange(len(ranks)) < 4 * self.particles.scores.shape[1]
        return np.sort(ranks[(weights[ranks] > _LEAST_WEIGHT) | (fewest & (weights[ranks] > 0))])
